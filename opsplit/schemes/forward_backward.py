"""The proximal gradient method, as a baseline."""

from __future__ import annotations

import math

from opsplit.core.arrays import Array
from opsplit.core.errors import OpsplitTypeError
from opsplit.core.part import Part
from opsplit.core.properties import both_convex, properties_of
from opsplit.core.protocols import Run, Update
from opsplit.core.state import State
from opsplit.core.terms import gradient_of
from opsplit.core.theory import Theorem
from opsplit.core.traits import gradient_method
from opsplit.schemes import requirements, theorems


class ForwardBackward(Part):
    """Proximal gradient steps, for f + g, where f has `gradient(x)`.

        x⁺ = z = prox(g, x − γ∇f(x), γ)

    A state's y is x, the point where the gradient is taken. If ∇f is L-Lipschitz and γ < 1/L, every cluster point is
    stationary. On convex terms it converges for γ < 2/L. Where L is unknown, use the step `Backtracking()`.
    """

    trusted = True
    needs_short_step = True

    def bind(self, run: Run, /) -> Update:
        requirements.require_one_prox(run)
        if gradient_method(run.f) is None:
            raise OpsplitTypeError(
                f"ForwardBackward needs the gradient of f, but {run.f!r} has no gradient(x) method. "
                "Put the smooth term first, or use DouglasRachford(), which needs only proxes."
            )

        def update(x: Array, step: float) -> tuple[Array, Array, Array]:
            z = run.g.prox(x - step * gradient_of(run.f, x), step)
            return z, x, z

        return update

    def merit(self, run: Run, state: State, /) -> float:
        return run.f(state.z) + run.g(state.z)

    def averaged_below(self, run: Run, share: float, /) -> float:
        return theorems.forward_step(properties_of(run.f).lipschitz, share)

    def backtracked(self, run: Run, /) -> Theorem:
        if both_convex(run.f, run.g):
            return Theorem(f"Convex forward-backward splitting with backtracking: {theorems.OPTIMAL}", math.inf)
        return Theorem(
            f"The descent lemma, by backtracking: if the iterates are bounded, {theorems.STATIONARY}", math.inf
        )

    def theorems(self, run: Run, /) -> list[Theorem]:
        convex = f"Convex forward-backward splitting: {theorems.OPTIMAL}"
        descent = f"The descent lemma: {theorems.STATIONARY}"
        if (L := properties_of(run.f).lipschitz) is None:
            return [Theorem(descent, missing=theorems.SMOOTH)]
        return [
            Theorem(convex, theorems.over(2, L), None if both_convex(run.f, run.g) else theorems.CONVEX),
            Theorem(descent, theorems.over(1, L)),
        ]
