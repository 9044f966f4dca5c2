"""The three-operator splitting of Davis and Yin."""

from __future__ import annotations

import math

from opsplit.core.arrays import Array, inner
from opsplit.core.part import Part
from opsplit.core.properties import both_convex
from opsplit.core.protocols import OwnTerm, Run, Update
from opsplit.core.state import State
from opsplit.core.theory import Theorem
from opsplit.schemes import requirements, theorems


class DavisYin(Part):
    """Davis and Yin's splitting, for f + g + h, with f the sum of the smooth terms and g and h the others in order.

        y = prox(g, x, γ)      z = prox(h, 2y − x − γ∇f(y), γ)      x⁺ = x + z − y

    With no f it is Douglas-Rachford, and with no g it is forward-backward. It converges on convex terms for γ < 2/L. If
    there is no g, or one that declares `lipschitz`, then no term need be convex: within the bound of `FourOperator(1)`,
    every cluster point is stationary.
    """

    trusted = True
    own_terms = True
    needs_short_step = True

    def initial(self, run: Run, step: float, /) -> Array:
        return sum((step * g.dual for g in requirements.nonsmooth_terms(run, 2)[:-1]), run.x0)

    def bind(self, run: Run, /) -> Update:
        *_, g, h = None, None, *requirements.nonsmooth_terms(run, 2)

        def update(x: Array, step: float) -> tuple[Array, Array, Array]:
            y = x if g is None else g.prox(x, step)
            forward = 2 * y - x - step * run.f.gradient(y)
            z = forward if h is None else h.prox(forward, step)
            return x + (z - y), y, z

        return update

    def averaged_below(self, run: Run, share: float, /) -> float:
        return theorems.forward_step(run.f.properties.lipschitz, share)

    def backtracked(self, run: Run, /) -> Theorem:
        if _first(run) is None and not both_convex(run.f, run.g):
            name = f"The descent lemma, by backtracking: if the iterates are bounded, {theorems.STATIONARY}"
            return Theorem(name, math.inf)
        missing = None if both_convex(run.f, run.g) else f"DavisYin needs {theorems.ALL_CONVEX}"
        return Theorem(
            f"Davis and Yin 2017, with the backtracking of Pedregosa and Gidel 2018: {theorems.WITH_MULTIPLIERS}",
            math.inf,
            missing,
        )

    def theorems(self, run: Run, /) -> list[Theorem]:
        missing = theorems.convex_and_smooth(run)
        convex = Theorem(f"Davis and Yin 2017: {theorems.WITH_MULTIPLIERS}", self.averaged_below(run, 1.0), missing)
        g = _first(run)
        return [convex, theorems.four_operator(run, None if g is None else g.properties, run.f.properties.lipschitz, 1)]

    def merit(self, run: Run, state: State, /) -> float:
        """Return that of `FourOperator` if g declares `lipschitz`, and otherwise the objective."""
        y, z = state.y, state.z
        if (g := _first(run)) is None or not g.properties.smooth:
            return run.f(z) + run.g(z)
        h, gradient = requirements.nonsmooth_terms(run, 2)[1], run.f.gradient(y) + (state.x_before - y) / state.step
        return run.f(y) + g(y) + h(z) + inner(gradient + (z - y) / (2 * state.step), z - y)


def _first(run: Run) -> OwnTerm | None:
    """Return g, if there is one."""
    nonsmooth = [h for h in run.terms if not h.smooth]
    return nonsmooth[0] if len(nonsmooth) > 1 else None
