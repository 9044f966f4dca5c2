"""The proxes of least squares and of quadratics, for maps that cannot be decomposed.

Called directly, a prox starts from x and goes on to rounding error. In a run it starts from its last answer, and
stops as soon as its error is small beside the run's residual.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from opsplit.core.arrays import Array, in_double, in_precision_of, norm
from opsplit.core.caching import cached_property
from opsplit.core.device import contiguous
from opsplit.core.workspace import Prox, Workspace
from opsplit.linalg.interface import EPS, LARGEST_NORM, LinearMap, overflowing, step_too_long
from opsplit.linalg.krylov import MOST_ITERATIONS, Inverse, Product, conjugate_gradients, lsqr
from opsplit.linalg.preconditioners import Preconditioner
from opsplit.linalg.spectrum import Spectrum, bound_spectrum, random_vector
from opsplit.linalg.warm import WarmSolver

_EXTREME = 1e11  # a step·L beyond which rounding hides the identity in I + step·G


def guarded(prox: Prox, data: Array, x: Array, step: float) -> Array:
    """Return the prox of a flat x, in its precision. `prox` gets it in 64 bits, with as many columns as `data` has.

    NaN passes through, as it does through a factorisation.
    """
    if not math.isfinite(norm(x)):
        return np.full_like(x, np.nan)
    return in_precision_of(x, prox(in_double(x).reshape(-1, *data.shape[1:]), step)).reshape(-1)


def inexact_workspace(prox: Prox, data: Array, solver: WarmSolver) -> Workspace:
    """Return the workspace of a prox that `solver` computes, and that is `guarded`."""
    return Workspace(partial(guarded, prox, data), tighten=solver.tighten, error=lambda: solver.error)


def gram_of(A: LinearMap, *, rows: bool) -> Product:
    """Return p ↦ (AAᴴp, Aᴴp) for the rows, or p ↦ (AᴴAp,) for the columns."""

    def of_rows(p: Array) -> tuple[Array, ...]:
        spread = A.adjoint(p)
        return _in_space_of(p, A.apply(spread)), spread

    return of_rows if rows else lambda p: (_in_space_of(p, A.adjoint(A.apply(p))),)


def _in_space_of(p: Array, product: Array) -> Array:
    """A map that is linear over the reals only may take a complex vector to a real one."""
    return product.astype(p.dtype) if p.dtype.kind == "c" and product.dtype.kind != "c" else product


def gram_spectrum(A: LinearMap, ceiling: float = math.inf) -> Spectrum:
    """Return bounds on the squared singular values, given one on the largest."""
    if not A.shape[0]:
        return Spectrum(0.0, 0.0, 0.0)
    return A.once(("gram spectrum", ceiling), partial(_gram_spectrum, A, ceiling))


def _gram_spectrum(A: LinearMap, ceiling: float) -> Spectrum:
    wide = A.shape[0] <= A.shape[1]
    start, gram = random_vector(min(A.shape), A.dtype), gram_of(A, rows=wide)
    if (size := norm((A.adjoint if wide else A.apply)(start)) / norm(start)) > LARGEST_NORM:
        raise overflowing(size)
    return bound_spectrum(lambda p: gram(p)[0], start, 0.0, ceiling, A.precision)


def iteration_limit(condition: float) -> int:
    """Return the most iterations for a system with this step·L. An extreme step is only a probe, and gets few."""
    return MOST_ITERATIONS if condition <= _EXTREME else 200


def _inverses(preconditioner: Preconditioner | None) -> Callable[[float], Inverse | None]:
    return (lambda _: None) if preconditioner is None else preconditioner.for_run()


def _primal_workspace(
    system: "IterativeLeastSquares | IterativeQuadratic",
    linear: Array,
    linear_size: float,
    gain: Callable[[float], float],
) -> Workspace:
    """Return the workspace that solves (I + step·G)y = x + step·linear, where ‖(I + step·G)⁻¹‖ ≤ gain(step).

    `linear_size` is the size of the terms that were summed to give `linear`, which sets its rounding error.
    """
    solver, inverse = WarmSolver(system.product, np.zeros_like(linear)), _inverses(system.preconditioner)

    def prox(x: Array, step: float) -> Array:
        rhs = x + step * linear
        size = norm(solver.totals[0]) or norm(rhs) / (1 + step * system.lipschitz)
        solver.solve(rhs, step, gain(step), EPS * size, inverse(step))
        point = solver.totals[0].copy()
        damping = min(gain(step), 1 / (1 + step * system.curvature)) if system.curvature > 0 else gain(step)
        rounding = step * (linear_size + system.lipschitz * max(solver.peak, norm(point)))
        solver.allow_for(damping * rounding, point, system.precision)
        return point

    return inexact_workspace(prox, linear, solver)


class IterativeLeastSquares:
    """½‖Ax − b‖², through the smaller of two systems.

    For a wide or square A, the misfit u = Ay − b solves (I + γAAᴴ)u = Ax − b, and y = x − γAᴴu. For a tall one,
    y solves (I + γAᴴA)y = x + γAᴴb. `preconditioner` is for the system that applies, and `ceiling` bounds ‖A‖².
    """

    convex = True

    def __init__(
        self, A: LinearMap, b: Array, preconditioner: Preconditioner | None = None, ceiling: float = math.inf
    ) -> None:
        self.A, self.preconditioner, self.ceiling, self.precision = A, preconditioner, ceiling, A.precision
        self.b = contiguous(b, np.result_type(b, A.dtype, float)).copy()
        self.wide = A.shape[0] <= A.shape[1]
        self.product = gram_of(A, rows=self.wide)

    @cached_property
    def _spectrum(self) -> Spectrum:
        return gram_spectrum(self.A, self.ceiling)

    @property
    def lipschitz(self) -> float:
        return self._spectrum.ceiling

    @property
    def curvature(self) -> float:
        return 0.0 if self.A.shape[0] < self.A.shape[1] else self._spectrum.floor

    def prox(self, x: Array, step: float, /) -> Array:
        return guarded(self._exact, self.b, x, step)

    def _exact(self, x: Array, step: float) -> Array:
        A, size, condition = self.A, math.sqrt(self.lipschitz), step * self.lipschitz
        misfit = A.apply(x) - self.b
        noise = EPS * (size * norm(x) + norm(self.b))
        point: Array
        if self.preconditioner is None or not 1 < condition <= _EXTREME:
            point = x - lsqr(A, size, misfit, 1 / math.sqrt(step), noise, iteration_limit(condition)).x
            return point
        rhs = misfit if self.wide else A.adjoint(misfit)
        totals = [np.zeros_like(rhs), np.zeros_like(rhs), np.zeros(x.shape, rhs.dtype)]
        goal = noise * (1 if self.wide else size) / math.sqrt(condition)
        conjugate_gradients(self.product, 1.0, step, rhs, totals, goal, self.preconditioner.near(step, math.inf))
        point = x - (totals[2] if self.wide else step * totals[0])
        return point

    def workspace(self) -> Workspace:
        A, size = self.A, math.sqrt(self.lipschitz)
        if not self.wide:
            return _primal_workspace(self, A.adjoint(self.b), size * norm(self.b), lambda _: 1.0)
        solver, inverse = WarmSolver(self.product, np.zeros_like(self.b)), _inverses(self.preconditioner)

        def moved(x: Array, Ax: Array, step: float) -> Array:
            gain = math.sqrt(step) / 2  # the largest value of γs/(1 + γs²)
            solver.solve(Ax - self.b, step, gain, EPS * norm(x) / gain, inverse(step))
            point: Array = x - solver.totals[2]
            misfit = max(solver.peak, norm(solver.totals[0]))
            solver.allow_for(size * (step * misfit + gain * (norm(x) + norm(point))), point, self.precision)
            return point

        def tracked_prox(x: Array, Ax: Array, step: float) -> tuple[Array, Array]:
            if not math.isfinite(norm(Ax)):
                return x * np.nan, Ax
            return moved(x, Ax, step), Ax - solver.totals[1]

        workspace = inexact_workspace(lambda x, step: moved(x, A.apply(x), step), self.b, solver)
        tracks = A.worth_tracking and self.b.ndim == 1
        return replace(workspace, image=A.apply, tracked_prox=tracked_prox) if tracks else workspace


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
        self.Q, self.q, self.preconditioner, self.precision = Q, in_double(q), preconditioner, Q.precision
        self._spectrum = Q.once(
            ("spectrum", floor, ceiling),
            lambda: bound_spectrum(Q.hermitian, random_vector(q.size, Q.dtype), floor, ceiling, Q.precision),
        )
        self.curvature = self._spectrum.floor
        self.lipschitz = max(self._spectrum.ceiling, -self.curvature)
        self.convex = True if self.curvature >= 0 else False if self._spectrum.lowest < 0 else None

    def product(self, p: Array) -> tuple[Array, ...]:
        return (_in_space_of(p, self.Q.hermitian(p)),)

    def _gain(self, step: float) -> float:
        """Return a bound on ‖(I + step·H)⁻¹‖, or an estimate for a step too near the limit to have one."""
        if 1 + step * self._spectrum.lowest <= 0:
            raise step_too_long(step, self._spectrum.lowest)
        least = 1 + step * self.curvature
        return 1 / (least if least > 0 else 1 + step * min(self._spectrum.lowest, 0))

    def prox(self, x: Array, step: float, /) -> Array:
        self._gain(step)
        return guarded(self._exact, self.q, x, step)

    def _exact(self, x: Array, step: float) -> Array:
        condition, inverse = step * self.lipschitz, None
        if self.preconditioner is not None and 1 < condition <= _EXTREME:
            inverse = self.preconditioner.near(step, -1 / self.curvature if self.curvature < 0 else math.inf)
        gradient = self.Q.hermitian(x) + self.q
        noise = EPS * (self.lipschitz * norm(x) + norm(self.q))
        goal = noise / math.sqrt(max(condition, 1)) if condition <= _EXTREME else noise
        totals = [np.zeros_like(gradient)]
        conjugate_gradients(self.product, 1.0, step, gradient, totals, goal, inverse, iteration_limit(condition))
        point: Array = x - step * totals[0]
        return point

    def workspace(self) -> Workspace:
        linear = -self.q.astype(np.result_type(self.q, self.Q.dtype))
        return _primal_workspace(self, linear, norm(linear), self._gain)
