"""The proximal difference-of-convex algorithm, with the extrapolation of Wen, Chen and Pong."""

from __future__ import annotations

import math

import numpy as np

from opsplit.core import checks
from opsplit.core.arrays import Array
from opsplit.core.part import Part
from opsplit.core.properties import both_convex
from opsplit.core.protocols import Run, Update
from opsplit.core.state import State
from opsplit.core.theory import Theorem
from opsplit.schemes import requirements, theorems

_RESTART = 200  # iterations after which the momentum is dropped in any case, which keeps β below 1


class ProximalDCA(Part):
    """The proximal DC algorithm, for f + g − p, with f the sum of the smooth terms and −p that of the concave ones.

        y = z + β(z − z⁻)      z⁺ = prox(g, y − γ(∇f(y) − ξ), γ)      ξ ∈ ∂p(z)

    For γ < 1/L, every cluster point is critical.

    Args:
        extrapolation: Take FISTA's β, which goes back to 0 when the momentum points uphill and at fixed intervals. The
            state x is then (z, z⁻), and the theorem needs f and g to be convex. The merit, which is the objective plus
            ‖z − z⁻‖²/(2γ), falls by (1 − β²)‖z − z⁻‖²/(2γ). If False, β is 0 and x is z, and the objective falls
            whether f and g are convex or not.
    """

    trusted = True
    own_terms = True
    takes_concave = True
    needs_short_step = True

    def __init__(self, extrapolation: bool = True) -> None:
        self.extrapolation = checks.flag("extrapolation", extrapolation)

    @property
    def stateful(self) -> bool:
        return self.extrapolation

    def initial(self, run: Run, step: float, /) -> Array:
        return np.stack([run.x0, run.x0]) if self.extrapolation else run.x0

    def bind(self, run: Run, /) -> Update:
        requirements.require_one_prox(run)
        t, count = 1.0, 0
        beta = 0.0

        def descend(y: Array, z: Array, step: float) -> Array:
            return run.g.prox(y - step * (run.f.gradient(y) - run.p.subgradient(z)), step)

        def plain(x: Array, step: float) -> tuple[Array, Array, Array]:
            z = descend(x, x, step)
            return z, x, z

        def extrapolated(x: Array, step: float) -> tuple[Array, Array, Array]:
            nonlocal t, count, beta
            last, before = x
            y = last + beta * (last - before)
            z, count = descend(y, last, step), count + 1
            if count % _RESTART == 0 or run.inner(y - z, z - last) > 0:
                t = 1.0
            earlier, t = t, (1 + math.sqrt(1 + 4 * t * t)) / 2
            beta = (earlier - 1) / t
            return np.stack([z, last]), y, z

        return extrapolated if self.extrapolation else plain

    def merit(self, run: Run, state: State, /) -> float:
        z = state.z
        objective = run.f(z) + run.g(z) - run.p(z)
        return objective + run.norm(z - state.x[1]) ** 2 / (2 * state.step) if self.extrapolation else objective

    def backtracked(self, run: Run, /) -> Theorem:
        name = f"{self._source}, by backtracking: if the iterates are bounded, {theorems.limit_points(run)}"
        return Theorem(name, math.inf, self._missing(run))

    def theorems(self, run: Run, /) -> list[Theorem]:
        L = run.f.properties.lipschitz
        missing = theorems.EACH_SMOOTH if L is None else self._missing(run)
        return [Theorem(f"{self._source}: {theorems.limit_points(run)}", theorems.over(1, L or 0), missing)]

    @property
    def _source(self) -> str:
        return "Wen, Chen and Pong 2018" if self.extrapolation else "The descent lemma"

    def _missing(self, run: Run) -> str | None:
        if self.extrapolation and not both_convex(run.f, run.g):
            return "all but the concave terms to be declared convex, or extrapolation=False"
        return None
