"""The catalogue of operators, and the calculus that makes new ones from them."""

from collections.abc import Callable

from opsplit.core.part import by_name
from opsplit.core.protocols import ProxOperator
from opsplit.prox.calculus import AddQuadratic, Scaled, Tilt, Translate
from opsplit.prox.callables import FromFunctions, FromProjection
from opsplit.prox.convex_sets import Box, L1Ball, Point
from opsplit.prox.nonconvex_sets import Sparse, Union
from opsplit.prox.norms import L1
from opsplit.prox.quadratic import Affine, LeastSquares, Quadratic
from opsplit.prox.smooth import SquaredDistance, SquaredNorm, Zero

__all__ = [
    "L1",
    "Affine",
    "Box",
    "L1Ball",
    "LeastSquares",
    "Point",
    "Quadratic",
    "Sparse",
    "SquaredDistance",
    "SquaredNorm",
    "Union",
    "Zero",
    "add_quadratic",
    "from_functions",
    "from_projection",
    "tilt",
    "translate",
]

# A rule is its class, so that what it returns can be compared, pickled and written to a spec.
translate = Translate
tilt = Tilt
add_quadratic = AddQuadratic
from_functions = FromFunctions
from_projection = FromProjection

BUILT_IN: dict[str, Callable[..., ProxOperator]] = by_name(Scaled, *(globals()[name] for name in __all__))
