"""The resolvent splittings of Ryu, and of Malitsky and Tam: DR for n terms, with n proxes and n − 1 vectors."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from opsplit.core import checks
from opsplit.core.arrays import Array
from opsplit.core.part import Part
from opsplit.core.properties import both_convex
from opsplit.core.protocols import OwnTerm, Run, Update
from opsplit.core.theory import Theorem
from opsplit.schemes import requirements, theorems
from opsplit.schemes.relaxed import splitting


class _Resolvent(Part):
    """On two terms it is `Relaxed`, and on one the proximal point method. A subclass says what it is on more."""

    trusted = True
    own_terms = True
    only_proxes = True
    _source: str
    _most_terms: float

    def __init__(self, relaxation: float = 0.9) -> None:
        self.relaxation = checks.number("relaxation", relaxation, above=0, at_most=2)

    def _fixed_point(self, solution: Array, scaled_duals: Array) -> Array:
        """Return the state at which each prox gives the solution. The duals are all but the last, times the step."""
        raise NotImplementedError

    def _update(self, terms: Sequence[OwnTerm]) -> Update:
        raise NotImplementedError

    def initial(self, run: Run, step: float, /) -> Array:
        duals = [step * h.dual for h in run.terms[:-1]]
        return self._fixed_point(run.x0, np.stack(duals)) if len(duals) > 1 else sum(duals, run.x0)

    def bind(self, run: Run, /) -> Update:
        *others, last = terms = requirements.with_proxes(run, self._most_terms)
        if len(terms) > 2:
            return self._update(terms)
        return splitting(others[0].prox if others else lambda x, _: x, last.prox, self.relaxation)

    def averaged_below(self, run: Run, share: float, /) -> float:
        """Its update is λ-averaged, and on two terms λ/2-averaged."""
        return math.inf if self.relaxation < share * (1 if len(run.terms) > 2 else 2) else 0.0

    def theorems(self, run: Run, /) -> list[Theorem]:
        name = f"{self._source}: {theorems.WITH_MULTIPLIERS}"
        if not both_convex(run.f, run.g):
            return [Theorem(name, missing=theorems.ALL_CONVEX)]
        bound = self.averaged_below(run, 1.0)
        return [Theorem(name, bound, None if bound else "a relaxation below 1, or below 2 on two terms")]


class Ryu(_Resolvent):
    """Ryu's splitting, for three terms h₁ + h₂ + h₃, each by its prox.

        p₁ = prox(h₁, x₁, γ)      p₂ = prox(h₂, p₁ + x₂, γ)      p₃ = prox(h₃, p₁ − x₁ + p₂ − x₂, γ)
        xᵢ⁺ = xᵢ + λ(p₃ − pᵢ)

    The state is (x₁, x₂), and y and z are p₁ and p₃. λ is the argument `relaxation`. It converges on convex terms for
    any γ and λ < 1. With h₂ = 0 or left out, x₁ follows `Relaxed(λ)`.
    """

    _source = "Ryu 2020"
    _most_terms = 3

    def _fixed_point(self, solution: Array, scaled_duals: Array) -> Array:
        return np.stack([solution + scaled_duals[0], scaled_duals[1]])

    def _update(self, terms: Sequence[OwnTerm]) -> Update:
        h1, h2, h3 = terms

        def update(x: Array, step: float) -> tuple[Array, Array, Array]:
            x1, x2 = x
            p1 = h1.prox(x1, step)
            p2 = h2.prox(p1 + x2, step)
            p3 = h3.prox(p1 - x1 + p2 - x2, step)
            return x + self.relaxation * np.stack([p3 - p1, p3 - p2]), p1, p3

        return update


class MalitskyTam(_Resolvent):
    """Malitsky and Tam's splitting, for any number of terms h₁ + … + hₙ, each by its prox.

        p₁ = prox(h₁, x₁, γ)      pᵢ = prox(hᵢ, pᵢ₋₁ + xᵢ − xᵢ₋₁, γ)      pₙ = prox(hₙ, pₙ₋₁ + p₁ − xₙ₋₁, γ)
        xᵢ⁺ = xᵢ + λ(pᵢ₊₁ − pᵢ)

    The state is (x₁, …, xₙ₋₁), and y and z are p₁ and pₙ. λ is the argument `relaxation`. It converges on convex terms
    for any γ and λ < 1. On two terms it is `Relaxed(λ)`.
    """

    _source = "Malitsky and Tam 2023"
    _most_terms = math.inf

    def _fixed_point(self, solution: Array, scaled_duals: Array) -> Array:
        state: Array = solution + np.cumsum(scaled_duals, axis=0)
        return state

    def _update(self, terms: Sequence[OwnTerm]) -> Update:
        first, *middle, last = terms

        def update(x: Array, step: float) -> tuple[Array, Array, Array]:
            p = [first.prox(x[0], step)]
            for i, h in enumerate(middle, 1):
                p.append(h.prox(p[-1] + x[i] - x[i - 1], step))
            p.append(last.prox(p[-1] + p[0] - x[-1], step))
            return x + self.relaxation * np.diff(p, axis=0), p[0], p[-1]

        return update
