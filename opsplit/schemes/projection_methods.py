"""Two ways to find a common point of any number of sets, by visiting each in turn. The step plays no part."""

from __future__ import annotations

import math

from opsplit.core.arrays import Array
from opsplit.core.part import Part
from opsplit.core.properties import both_convex
from opsplit.core.protocols import Run, Update
from opsplit.core.theory import Theorem
from opsplit.schemes import requirements, theorems


class _Cyclic(Part):
    own_terms = True
    _promise: str

    def averaged_below(self, run: Run, share: float, /) -> float:
        """m firmly nonexpansive maps, one after another, are m/(m + 1)-averaged."""
        return math.inf if len(run.terms) / (len(run.terms) + 1) < share else 0.0

    def theorems(self, run: Run, /) -> list[Theorem]:
        return [Theorem(self._promise, math.inf, None if both_convex(run.f, run.g) else theorems.ALL_CONVEX)]


class AlternatingProjections(_Cyclic):
    """Project onto each of any number of sets in turn.

        y = P₁x      x⁺ = z = Pₘ…P₂P₁x

    It converges to a common point of convex sets that have one. The step plays no part.
    """

    trusted = True
    _promise = "Cyclic projections onto convex sets: the iterates converge to a common point if there is one"

    def bind(self, run: Run, /) -> Update:
        first, *others = requirements.sets(run)

        def update(x: Array, step: float) -> tuple[Array, Array, Array]:
            z = y = first.prox(x, step)
            for each in others:
                z = each.prox(z, step)
            return z, y, z

        return update


class CyclicDouglasRachford(_Cyclic):
    """Borwein and Tam's scheme for any number of sets: Douglas-Rachford on each neighbouring pair in turn.

        x⁺ = Tₘ,₁…T₂,₃T₁,₂x

    Tᵢ,ⱼ is the Douglas-Rachford map of two sets, and y and z are the two projections of the last map. They converge to
    a common point of convex sets that have one. The step plays no part.
    """

    trusted = True
    _promise = "Borwein and Tam's cyclic Douglas-Rachford: the projections converge to a common point if there is one"

    def bind(self, run: Run, /) -> Update:
        sets = requirements.sets(run)

        def update(x: Array, step: float) -> tuple[Array, Array, Array]:
            for first, second in zip(sets, [*sets[1:], sets[0]], strict=True):
                y = first.prox(x, step)
                z = second.prox(2 * y - x, step)
                x = x + (z - y)
            return x, y, z

        return update
