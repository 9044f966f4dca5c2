"""The proxes of least squares and of quadratics, for maps that cannot be decomposed.

Called directly, a prox starts from x and goes on to rounding error. In a run it starts from its last answer, and
stops as soon as its error is small beside the run's residual.
"""

import math
from collections.abc import Callable
from functools import cached_property

import numpy as np

from opsplit.core.arrays import Array, in_double, in_precision_of, norm
from opsplit.core.session import Session
from opsplit.linalg.interface import LARGEST_NORM, LinearMap, overflowing, step_too_long
from opsplit.linalg.krylov import MOST_ITERATIONS, ConjugateGradients, Inverse, Product, lsqr
from opsplit.linalg.preconditioners import Preconditioner
from opsplit.linalg.spectrum import Spectrum, bound_spectrum, random_vector

EPS = float(np.finfo(float).eps)
_SHARE = 0.1  # of the run's residual, allowed as the error of a prox
_REDUCTION = 0.5  # of its own residual, which a solve achieves in any case
_FIRST_REDUCTION = 1e-2  # the same, before the run has a residual
_EXTREME = 1e11  # a step·L beyond which rounding hides the identity in I + step·G


class Accuracy:
    """What a run asks of an inexact prox, and what it got."""

    def __init__(self) -> None:
        self.allowed, self.error = math.inf, 0.0

    def target(self, gain: float, floor: float) -> Callable[[float], float]:
        """Return the goal of a solve whose error is at most `gain` times its residual, and whose noise is `floor`."""
        reduction = _FIRST_REDUCTION if self.allowed == math.inf else _REDUCTION
        return lambda initial: max(floor, min(self.allowed / gain, reduction * initial))

    def tighten(self, residual: float) -> None:
        self.allowed = _SHARE * residual

    def session(self, prox: Callable[[Array, float], Array]) -> Session:
        """Return the session of a prox that works in 64 bits on finite vectors."""
        return Session(lambda x, step: guarded(prox, x, step), tighten=self.tighten, error=lambda: self.error)


def guarded(prox: Callable[[Array, float], Array], x: Array, step: float) -> Array:
    """Return the prox in the precision of x. NaN passes through, as it does through a factorisation."""
    if not math.isfinite(norm(x)):
        return np.full_like(x, np.nan)
    return in_precision_of(x, prox(in_double(x), step))


def gram_of(A: LinearMap, *, rows: bool) -> Product:
    """Return p ↦ (AAᴴp, Aᴴp) for the rows, or p ↦ (AᴴAp,) for the columns."""

    def of_rows(p: Array) -> tuple[Array, ...]:
        spread = A.adjoint(p)
        return A.apply(spread), spread

    return of_rows if rows else lambda p: (A.adjoint(A.apply(p)),)


def _limit(stiffness: float) -> int:
    """An extreme step is a question about the function's shape, which is not worth a long search."""
    return MOST_ITERATIONS if stiffness <= _EXTREME else 200


def _inverses(preconditioner: Preconditioner | None) -> Callable[[float], Inverse | None]:
    return (lambda _: None) if preconditioner is None else preconditioner.for_run()


def _primal_session(
    product: Product, pull: Array, preconditioner: Preconditioner | None, gain: Callable[[float], float]
) -> Session:
    """Return the session that solves (I + step·G)y = x + step·pull, where ‖(I + step·G)⁻¹‖ ≤ gain(step)."""
    accuracy, inverse = Accuracy(), _inverses(preconditioner)
    solver: ConjugateGradients | None = None

    def prox(x: Array, step: float) -> Array:
        nonlocal solver
        solver = solver or ConjugateGradients(product, x.astype(np.result_type(x, pull)))
        target = accuracy.target(gain(step), EPS * norm(solver.u))
        accuracy.error = gain(step) * solver.solve(x + step * pull, step, target, inverse(step))
        return solver.u.copy()

    return accuracy.session(prox)


class IterativeLeastSquares:
    """½‖Ax − b‖², through the smaller of two systems.

    For a wide A, the misfit u = Ay − b solves (I + γAAᴴ)u = Ax − b, and y = x − γAᴴu. Otherwise y itself solves
    (I + γAᴴA)y = x + γAᴴb. `preconditioner` is for the one that applies, and `ceiling` is a known bound on ‖A‖².
    """

    convex = True

    def __init__(
        self, A: LinearMap, b: Array, preconditioner: Preconditioner | None = None, ceiling: float = math.inf
    ) -> None:
        self.A, self.preconditioner, self.ceiling = A, preconditioner, ceiling
        self.b = b.astype(np.result_type(b, A.dtype, float))
        self.wide = A.shape[0] < A.shape[1]
        self.gram = gram_of(A, rows=self.wide)

    @cached_property
    def _spectrum(self) -> Spectrum:
        start = random_vector(min(self.A.shape), self.A.dtype)
        if (size := norm((self.A.adjoint if self.wide else self.A.apply)(start)) / norm(start)) > LARGEST_NORM:
            raise overflowing(size)
        return bound_spectrum(lambda p: self.gram(p)[0], start, 0.0, self.ceiling, self.A.precision)

    @property
    def lipschitz(self) -> float:
        return self._spectrum.ceiling

    @property
    def curvature(self) -> float:
        return 0.0 if self.wide else self._spectrum.floor

    def prox(self, x: Array, step: float, /) -> Array:
        return guarded(self._exact, x, step)

    def _exact(self, x: Array, step: float) -> Array:
        A, size, stiffness = self.A, math.sqrt(self.lipschitz), step * self.lipschitz
        misfit = A.apply(x) - self.b
        noise = EPS * (size * norm(x) + norm(self.b))
        point: Array
        if self.preconditioner is None or not 1 < stiffness <= _EXTREME:
            point = x - lsqr(A, size, misfit, 1 / math.sqrt(step), noise, _limit(stiffness)).x
            return point
        rhs = misfit if self.wide else A.adjoint(misfit)
        solver = ConjugateGradients(self.gram, np.zeros_like(rhs))
        floor = noise / math.sqrt(stiffness) if self.wide else noise * size / math.sqrt(stiffness)
        solver.solve(rhs, step, lambda _: floor, self.preconditioner.near(step, math.inf))
        point = x - (solver.images[1] if self.wide else step * solver.u)
        return point

    def session(self) -> Session:
        if not self.wide:
            return _primal_session(self.gram, self.A.adjoint(self.b), self.preconditioner, lambda _: 1.0)
        accuracy, inverse = Accuracy(), _inverses(self.preconditioner)
        solver = ConjugateGradients(self.gram, np.zeros_like(self.b))

        def prox(x: Array, step: float) -> Array:
            gain = math.sqrt(step) / 2  # the largest value of γs/(1 + γs²)
            target = accuracy.target(gain, EPS * norm(x) / gain)
            accuracy.error = gain * solver.solve(self.A.apply(x) - self.b, step, target, inverse(step))
            point: Array = x - solver.images[1]
            return point

        return accuracy.session(prox)


class IterativeQuadratic:
    """½xᴴQx + Re qᴴx, whose prox solves (I + γH)y = x − γq for the Hermitian part H of Q.

    `floor` and `ceiling` are known bounds on the eigenvalues of H.
    """

    def __init__(
        self,
        Q: LinearMap,
        q: Array,
        preconditioner: Preconditioner | None = None,
        floor: float = -math.inf,
        ceiling: float = math.inf,
    ) -> None:
        self.Q, self.q, self.preconditioner = Q, in_double(q), preconditioner
        self._spectrum = bound_spectrum(Q.hermitian, random_vector(q.size, Q.dtype), floor, ceiling, Q.precision)
        self.curvature = self._spectrum.floor
        self.lipschitz = max(self._spectrum.ceiling, -self.curvature)
        self.convex = True if self.curvature >= 0 else False if self._spectrum.lowest < 0 else None

    def _product(self, p: Array) -> tuple[Array, ...]:
        return (self.Q.hermitian(p),)

    def _gain(self, step: float) -> float:
        """Return a bound on ‖(I + step·H)⁻¹‖, or an estimate for a step too near the limit to have one."""
        if 1 + step * self._spectrum.lowest <= 0:
            raise step_too_long(step, self._spectrum.lowest)
        least = 1 + step * self.curvature
        return 1 / (least if least > 0 else 1 + step * min(self._spectrum.lowest, 0))

    def prox(self, x: Array, step: float, /) -> Array:
        self._gain(step)
        return guarded(self._exact, x, step)

    def _exact(self, x: Array, step: float) -> Array:
        stiffness, inverse = step * self.lipschitz, None
        if self.preconditioner is not None and 1 < stiffness <= _EXTREME:
            inverse = self.preconditioner.near(step, -1 / self.curvature if self.curvature < 0 else math.inf)
        gradient = self.Q.hermitian(x) + self.q
        noise = EPS * (self.lipschitz * norm(x) + norm(self.q))
        floor = noise / math.sqrt(max(stiffness, 1)) if stiffness <= _EXTREME else noise
        solver = ConjugateGradients(self._product, np.zeros_like(gradient))
        solver.solve(gradient, step, lambda initial: min(floor, initial / 2), inverse, _limit(stiffness))
        point: Array = x - step * solver.u
        return point

    def session(self) -> Session:
        pull = -self.q.astype(np.result_type(self.q, self.Q.dtype))
        return _primal_session(self._product, pull, self.preconditioner, self._gain)
