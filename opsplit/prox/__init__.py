"""The catalogue of operators, and the calculus that makes new ones from them."""

from collections.abc import Callable

from opsplit.core.part import by_name
from opsplit.core.protocols import ProxOperator
from opsplit.prox.convex_sets import Box, Point
from opsplit.prox.nonconvex_sets import Sparse
from opsplit.prox.norms import L1
from opsplit.prox.quadratic import Affine, LeastSquares, Quadratic
from opsplit.prox.smooth import SquaredDistance, SquaredNorm, Zero

__all__ = [
    "L1",
    "Affine",
    "Box",
    "LeastSquares",
    "Point",
    "Quadratic",
    "Sparse",
    "SquaredDistance",
    "SquaredNorm",
    "Zero",
]

BUILT_IN: dict[str, Callable[..., ProxOperator]] = by_name(
    L1, Affine, Box, LeastSquares, Point, Quadratic, Sparse, SquaredDistance, SquaredNorm, Zero
)
