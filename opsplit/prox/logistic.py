"""The logistic loss of a design matrix. Its prox is found by Newton's method."""

from __future__ import annotations

import math
from functools import partial

import numpy as np
from numpy.typing import ArrayLike

from opsplit.core import checks
from opsplit.core.arrays import Array, Shape, in_double, in_precision_of
from opsplit.core.blocks import Summand
from opsplit.core.caching import cached_property
from opsplit.core.costs import count_factorisation
from opsplit.core.device import NotOnDevice, device_of
from opsplit.core.errors import OpsplitTypeError
from opsplit.core.properties import AnyLayout, Properties
from opsplit.core.workspace import Workspace
from opsplit.linalg import LinearMap, MatrixLike, as_map
from opsplit.linalg.action import Action, Space
from opsplit.linalg.basis import Basis
from opsplit.linalg.gram_bound import gram_bound
from opsplit.linalg.iterative import gram_of, gram_spectrum
from opsplit.prox.base import SmoothOperator, shape_of
from opsplit.prox.flattening import in_any_shape
from opsplit.prox.losses import LogisticLoss, Loss, logistic_losses, logistic_odds, signs
from opsplit.prox.newton import FactoredNewton, Newton
from opsplit.prox.newton_cg import IterativeNewton
from opsplit.prox.smooth import Zero
from opsplit.prox.weighted_newton import WeightedNewton

_EPS = float(np.finfo(float).eps)
_SHORT = 100  # up to this side, the Gram matrix costs no more products than Lanczos steps do
_MOST_EXACT = 50_000_000  # rows times columns, up to which a run's prox is exact however A is stored


def _row_space(matrix: Array) -> tuple[Basis, Array, float]:
    """Return a basis V of the row space that is orthonormal to rounding, AV and ‖A‖."""
    count_factorisation()
    A = in_double(matrix)
    wide = A.shape[0] < A.shape[1]
    left, s, right = np.linalg.svd(A.T if wide else A, full_matrices=False)
    rows = (left.T if wide else right)[: max(1, int(np.count_nonzero(s > _EPS * math.sqrt(max(A.shape)) * s[0])))]
    return Basis(np.asfortranarray(rows)), A @ rows.T, float(s[0])


def _squared_norm(A: LinearMap) -> float:
    """Return ‖A‖², or an upper bound if neither side is short."""
    if (side := min(A.shape)) > _SHORT:
        return gram_spectrum(A).ceiling
    wide = side == A.shape[0]
    if isinstance(A.source, np.ndarray):
        short = in_double(A.source if wide else A.source.T)
        gram = short @ short.T
    else:
        gram = np.stack([gram_of(A, rows=wide)(unit)[0] for unit in np.eye(side)])
    return float(np.linalg.eigvalsh(gram).max(initial=0))


class Logistic(Loss, SmoothOperator):
    """Σ weightsᵢ log(1 + exp(−labelsᵢ aᵢᵀx)) over the rows aᵢ of A, with labels of −1 and +1.

    Its prox is Newton's method, run until the optimality condition holds to rounding, and warm-started in a run. For
    a dense p × q matrix and r = min(p, q), a Newton step costs pr² operations, after one decomposition that costs
    pqr. Other maps take conjugate gradients. With those, a very large unweighted term solves its prox only as
    accurately as the run needs. On a device it has no prox, but runs as a term of a `Problem` if its data are there.

    Args:
        A: A real dense or sparse matrix, or a linear operator, with a row for each sample.
        labels: −1 or +1 for each sample.
        weights: One number, at least 0, or one for each sample. The default is 1.

    Raises:
        ProxError: From the prox, if Newton's method does not reach its accuracy.
    """

    discrete_arguments = ("labels",)

    def __init__(self, A: MatrixLike, labels: ArrayLike, weights: ArrayLike | None = None) -> None:
        self._map = as_map("A", A)
        self.A = self._map.source
        rows = self._map.shape[0]
        if self._map.dtype.kind == "c":
            raise OpsplitTypeError("A must be real for Logistic, but it is complex.")
        if rows:
            self.labels = signs(checks.vector("labels", labels, rows, f"A has shape {self._map.shape}", real=True))
        else:
            self.labels, weights = self._map.right_side("labels", labels)[0].reshape(0), None
        self._weigh(weights, labels=self.labels)
        shape_of(labels=self.labels, weights=self.weights)

    @cached_property
    def _reduced(self) -> tuple[Basis, Array, float]:
        """For a dense A: a basis V of its row space, the M for which the margins are M·Vᵀx, and ‖A‖²/4."""
        basis, columns, largest = self._map.once("row space", partial(_row_space, self.A))
        return basis, self.labels[:, None] * columns, largest**2 / 4

    @cached_property
    def _lipschitz(self) -> float:
        """An upper bound on ‖A‖²/4, with each row times the root of its weight."""
        A = self._map
        if np.ndim(self.weights):
            columns, rows = (Space((length,), is_complex=False) for length in A.shape[::-1])
            return gram_bound(Action(A, columns, rows), in_double(self.weights), 1.0) / 4
        return self._heaviest * A.once("squared norm", partial(_squared_norm, A)) / 4

    def _declare(self) -> Properties:
        return Properties(
            convex=True,
            lipschitz=lambda: self._lipschitz,
            smooth=True,
            indicator=False,
            shape=AnyLayout(self._map.shape[1:]),
            dtype=self._map.dtype,
            host_only=not self._is_on_device,
            mapped=self._is_on_device or None,
        )

    @property
    def _is_on_device(self) -> bool:
        """Its prox needs host memory, so there a run takes the map and the loss apart."""
        return bool(device_of(self.A) or device_of(self.labels))

    @cached_property
    def _loss(self) -> LogisticLoss:
        return LogisticLoss(self.labels, self.weights)

    def _summands(self, shape: Shape) -> list[Summand]:
        return [Summand(self._loss, self._map, shape=self.labels.shape) if self.labels.size else Summand(Zero())]

    def _margins(self, x: Array) -> Array:
        margins: Array = self.labels * self._map.apply(in_double(x).reshape(-1))
        return margins

    def _value(self, x: Array) -> float:
        return float(self._weighted(logistic_losses(self._margins(x))).sum())

    def _gradient(self, x: Array) -> Array:
        return self._map.adjoint(self._weighted(-self.labels * logistic_odds(self._margins(x))[0])).reshape(x.shape)

    def _prox(self, x: Array, step: float) -> Array:
        return self.workspace().prox(x, step)

    def workspace(self) -> Workspace:
        """Return a prox that starts from its last answer, for one run."""
        if self._is_on_device:
            return Workspace(self._no_prox)
        if not self.labels.size:
            return Workspace(Zero().prox)
        return in_any_shape(self._in_row_space() if isinstance(self.A, np.ndarray) else self._by_products())

    def _no_prox(self, x: Array, step: float) -> Array:
        raise NotOnDevice(f"{checks.brief(self)} has no prox on a device. Put it in a Problem, where it needs none.")

    def _weighted_newton(self, A: LinearMap) -> WeightedNewton:
        weights = np.full(self.labels.shape, self.weights, float)
        return WeightedNewton(A, self.labels, weights, self._lipschitz)

    def _by_products(self) -> Workspace:
        plain = self.weights is None
        newton = IterativeNewton(self._map, self.labels, self._lipschitz) if plain else self._weighted_newton(self._map)

        def prox(x: Array, step: float) -> Array:
            return in_precision_of(x, newton.prox(in_double(x), step).copy())

        if not plain or math.prod(self._map.shape) <= _MOST_EXACT:
            return Workspace(prox)
        return Workspace(prox, tighten=newton.tighten, error=lambda: newton.error)

    def _in_row_space(self) -> Workspace:
        basis, M, lipschitz = self._reduced
        newton: Newton
        if self.weights is None:
            newton = FactoredNewton(M, lipschitz)
        else:
            newton = self._weighted_newton(as_map("A", self.labels[:, None] * M))

        def tracked_prox(x: Array, c: Array, step: float) -> tuple[Array, Array]:
            moved = newton.prox(c, step)
            point = basis.combine(moved) if moved.size == x.size else x + basis.combine(moved - c)
            return in_precision_of(x, point), moved

        def prox(x: Array, step: float) -> Array:
            return tracked_prox(x, basis.coordinates(x), step)[0]

        worth_tracking = basis.rows.size > 500_000  # then a pass over the basis costs more than Newton's method
        return Workspace(prox, basis.coordinates, tracked_prox) if worth_tracking else Workspace(prox)
