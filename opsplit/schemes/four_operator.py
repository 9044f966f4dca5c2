"""The four-operator splitting of Alcantara, Lee and Takeda."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from opsplit.core import checks
from opsplit.core.arrays import Array, inner
from opsplit.core.part import Part
from opsplit.core.properties import both_convex
from opsplit.core.protocols import OwnTerm, Run, Update
from opsplit.core.state import State
from opsplit.core.theory import Theorem
from opsplit.schemes import requirements, theorems


class FourOperator(Part):
    """Alcantara, Lee and Takeda's splitting, for f + g + h − p, with h smooth and −p the sum of the concave terms.

        y = prox(f, x, γ)      z⁺ = prox(g, 2y − x − γ(∇h(y) − ξ), γ)      x⁺ = x + τ(z⁺ − y)      ξ ∈ ∂p(z)

    g is the last term that is not smooth. f is the other one, if there are two whose sum has no prox, and then only a
    convex problem has a theorem. Otherwise f is the smooth term with the largest L among those that have a prox in
    closed form, and h is the sum of the rest. The state is (x, z). With no p and τ = 1 it is Davis-Yin.

    Let L and Lₕ be the Lipschitz constants of ∇f and ∇h, and let f + (ρ/2)‖·‖² be convex, with ρ ≥ 0. For τ ≤ 1, the
    bound on the step is γ < 1/(L + Lₕ) if (2 − τ)L − 2ρ ≥ τLₕ. Otherwise it is γ < τ/(2η), with η the positive root of

        2(2 − τ)η² − τ((2 − τ)Lₕ + ρτ)η − τ²(ρ² + L·Lₕ)

    With no h, the bound is that of `Relaxed(τ)`. Within the bound, every cluster point is critical, and this merit
    falls:

        (f + h)(y) + (g − p)(z) + ⟨∇(f + h)(y), z − y⟩ + ‖z − y‖²/(2γ)

    Args:
        relaxation: τ, in (0, 2).
    """

    trusted = True
    own_terms = True
    only_proxes = True
    takes_concave = True
    needs_short_step = True

    def __init__(self, relaxation: float = 1) -> None:
        self.relaxation = checks.number("relaxation", relaxation, above=0, below=2)

    def initial(self, run: Run, step: float, /) -> Array:
        f = _Split(run).f
        return np.stack([run.x0 if f is None else run.x0 + step * f.dual, run.x0])

    def bind(self, run: Run, /) -> Update:
        split = _Split(run)

        def update(state: Array, step: float) -> tuple[Array, Array, Array]:
            x, z = state
            y = x if split.f is None else split.f.prox(x, step)
            z = split.prox_g(2 * y - x - step * (split.gradient_h(y) - run.p.subgradient(z)), step)
            return np.stack([x + self.relaxation * (z - y), z]), y, z

        return update

    def merit(self, run: Run, state: State, /) -> float:
        split, y, z = _Split(run), state.y, state.z
        gradient = run.f.gradient(y)
        if split.f is not None and not split.f.smooth:  # its prox has shown a subgradient
            gradient = gradient + (state.x[0] - self.relaxation * (z - y) - y) / state.step
        at_y = sum(h(h.apply(y)) for h in (split.f, *split.h) if h is not None)
        at_z = sum(g(z) for g in split.g) - run.p(z)
        return at_y + at_z + inner(gradient + (z - y) / (2 * state.step), z - y)

    def averaged_below(self, run: Run, share: float, /) -> float:
        L = _Split(run).lipschitz_h
        return 0.0 if run.p else theorems.forward_step(L, min(share / self.relaxation, 1.0))

    def theorems(self, run: Run, /) -> list[Theorem]:
        split = _Split(run)
        f = None if split.f is None else split.f.properties
        nonconvex = theorems.four_operator(run, f, split.lipschitz_h, self.relaxation)
        if run.p or not both_convex(run.f, run.g) or not (bound := self.averaged_below(run, 1.0)):
            return [nonconvex]
        return [Theorem(f"Davis and Yin 2017: {theorems.WITH_MULTIPLIERS}", bound), nonconvex]


class _Split:
    """The part that each term plays."""

    def __init__(self, run: Run) -> None:
        self.h, self.g = [h for h in run.terms if h.smooth], [g for g in run.terms if not g.smooth]
        self.prox_g: Callable[[Array, float], Array] = run.g.prox
        self.f: OwnTerm | None
        if requirements.has_one_prox(run):
            cheap = (h for h in self.h if h.plain and h.properties.smooth and not h.properties.black_box)
            self.f = max(cheap, key=lambda h: h.lipschitz, default=None)
            self.h = [h for h in self.h if h is not self.f]
        else:
            self.f, last = requirements.nonsmooth_terms(run, 2)
            self.g, self.prox_g = [last], last.prox

    @property
    def lipschitz_h(self) -> float | None:
        return sum(h.lipschitz for h in self.h) if all(h.properties.smooth for h in self.h) else None

    def gradient_h(self, y: Array) -> Array | float:
        return sum((h.adjoint(h.gradient(h.apply(y))) for h in self.h), 0.0)
