"""Projections onto {Ax = b}, for maps that cannot be decomposed. They move x by Aᴴu, where AAᴴu = Ax − b."""

import math

import numpy as np

from opsplit.core.arrays import Array, in_double, norm
from opsplit.core.device import contiguous
from opsplit.core.errors import ProxError
from opsplit.core.workspace import Workspace
from opsplit.linalg.interface import EPS, LinearMap, require_solution
from opsplit.linalg.iterative import gram_of, gram_spectrum, guarded, inexact_workspace
from opsplit.linalg.krylov import lsqr
from opsplit.linalg.preconditioners import Factors
from opsplit.linalg.spectrum import random_vector
from opsplit.linalg.warm import WarmSolver


class _Projection:
    lipschitz = curvature = 0.0
    convex = True

    def __init__(self, A: LinearMap, b: Array, size: float, precision: float) -> None:
        dtype = np.result_type(A.variable_type(b), float)
        self.A, self.b, self.size = A, contiguous(in_double(b)), size
        nearest = self._project(np.zeros_like(b, dtype, "C", shape=(A.shape[1], *b.shape[1:])), 1.0)
        attained = A.apply(nearest)
        require_solution(A.name, attained, b, size * norm(nearest), precision)
        if norm(attained - b) > 1e3 * self._noise(nearest):  # b is inconsistent, though only by rounding error
            self.b = attained

    def _noise(self, x: Array) -> float:
        return self.A.precision * (self.size * norm(x) + norm(self.b))

    def _project(self, x: Array, step: float) -> Array:
        # LSQR's own test grows looser with each iteration. With inexact products that shows, so it goes twice.
        for _ in range(1 if self.A.is_exact else 2):
            x = x - lsqr(self.A, self.size, self.A.apply(x) - self.b, 0.0, self._noise(x)).x
        return x

    def prox(self, x: Array, step: float, /) -> Array:
        return guarded(self._project, self.b, x, step)


class IterativeProjection(_Projection):
    """By LSQR when called directly, and by warm-started conjugate gradients in a run."""

    def __init__(self, A: LinearMap, b: Array, precision: float) -> None:
        super().__init__(A, b, math.sqrt(gram_spectrum(A).ceiling), precision)

    def _gain(self) -> float:
        """Return the norm of the pseudo-inverse, overestimated by a solve that has to find every direction."""
        A = self.A
        b = A.apply(random_vector(A.shape[1], A.dtype))
        return lsqr(A, self.size, b, 0.0, A.precision * norm(b)).gain or 1.0

    def workspace(self) -> Workspace:
        solver = WarmSolver(gram_of(self.A, rows=True), np.zeros_like(self.b), shift=0.0)

        def prox(x: Array, step: float) -> Array:
            # Redundant equations make AAᴴ singular, and conjugate gradients that go below the noise then diverge.
            noise = self._noise(x) * max(30 * EPS / self.A.precision, 1)
            try:
                gain = self.A.once("gain", self._gain)
                solver.solve(self.A.apply(x) - self.b, (self.size or 1.0) ** -2, gain, noise)
            except ProxError:
                solver.error = 0.0
                return self._project(x, step)
            point: Array = x - solver.totals[2]
            return point

        return inexact_workspace(prox, self.b, solver)


class FactoredProjection(_Projection):
    """By one sparse factorisation of AAᴴ, shifted a little since redundant equations make it singular."""

    def __init__(self, A: LinearMap, b: Array, size: float, precision: float, factors: Factors) -> None:
        self.step = 1e14 / size**2
        self.inverse = factors.at(self.step)
        super().__init__(A, b, size, precision)

    def _project(self, x: Array, step: float) -> Array:
        """Refine away the shift and the rounding. LSQR takes over if that stalls, as for inconsistent equations."""
        start, last = x, math.inf
        for _ in range(100):
            move = self.A.adjoint(self.step * self.inverse(self.A.apply(x) - self.b))
            x, length = x - move, norm(move)
            scale = max(norm(x), norm(start))
            if length <= 1e-9 * scale and (length <= 1e-4 * last < math.inf or length > last / 2 or length == 0):
                return x
            if not length < 0.9 * last:
                break
            last = length
        return super()._project(start, step)

    def workspace(self) -> Workspace:
        return Workspace(self.prox)
