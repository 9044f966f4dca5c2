"""Proximal alternating linearised minimisation, after Bolte, Sabach and Teboulle."""

from __future__ import annotations

import math
from collections.abc import Sequence

from opsplit.core import checks, descent
from opsplit.core.arrays import Array, inner
from opsplit.core.part import Part
from opsplit.core.protocols import Partial, Run, Unknown, Update
from opsplit.core.theory import Theorem
from opsplit.schemes import requirements, theorems

_GROWTH = 1 / 0.9  # each step is multiplied by this before it is tried
_SUFFICIENT = 1e-6  # times Σ ‖Δxᵢ‖²/γᵢ: the decrease of the objective for which an extrapolated sweep is kept


class PALM(Part):
    """Proximal alternating linearised minimisation: a forward-backward step in each named unknown in turn.

    For f(x₁, …, xₙ) + Σ gᵢ(xᵢ), with f the sum of the smooth terms:

        xᵢ⁺ = prox(gᵢ, yᵢ − γᵢ∇ᵢf(x₁⁺, …, yᵢ, …, xₙ), γᵢ)        yᵢ = xᵢ + β(xᵢ − xᵢ⁻)

    Each γᵢ is found by backtracking, so the run's step plays no part. No term need be convex. If the iterates are
    bounded, every cluster point is stationary.

    Args:
        inertia: Let β grow as in FISTA. A sweep that does not lower the objective is then taken again with β = 0. If
            False, β is always 0.
    """

    trusted = True
    own_terms = True
    fixes_steps = True
    stateful = True

    def __init__(self, inertia: bool = True) -> None:
        self.inertia = checks.flag("inertia", inertia)

    def initial(self, run: Run, step: float, /) -> Array:
        return run.x0

    def bind(self, run: Run, /) -> Update:
        requirements.require_one_prox(run)
        steps = [0.0] * len(run.unknowns)
        t, before, g_at_x = 1.0, run.x0, math.inf
        counts = self.inertia and not all(h.smooth or h.properties.indicator for h in run.terms)

        def update(x: Array, step: float) -> tuple[Array, Array, Array]:
            nonlocal t, before, g_at_x
            earlier, t = t, (1 + math.sqrt(1 + 4 * t * t)) / 2 if self.inertia else 1.0
            y = x if earlier == 1 else x + (earlier - 1) / t * (x - before)
            z, rise = _sweep(run.unknowns, steps, x, y)
            g_at_z = run.g(z) if counts else 0.0
            if y is not x and not rise + g_at_z <= g_at_x + descent.ROUNDING * abs(g_at_x):
                z, y, t = _sweep(run.unknowns, steps, x, x)[0], x, 1.0
                g_at_z = run.g(z) if counts else 0.0
            elif y is not x and inner(y - z, z - x) > 0:  # uphill, by less than the values show
                t = 1.0
            before, g_at_x = x, g_at_z
            return z, y, z

        return update

    def theorems(self, run: Run, /) -> list[Theorem]:
        source = "Sufficient descent, as in " * self.inertia + "Bolte, Sabach and Teboulle 2014"
        return [Theorem(f"{source}: if the iterates are bounded, {theorems.STATIONARY}", math.inf)]


def _sweep(unknowns: Sequence[Unknown], steps: list[float], x: Array, ahead: Array) -> tuple[Array, float]:
    """Return the next point, and by how much f has fallen short of a sufficient decrease. `steps` are updated."""
    z, rise = x.copy(), 0.0
    for i, unknown in enumerate(unknowns):
        f, part = unknown.partial(z), x.reshape(-1)[unknown.where]
        at_x = f.value(part)
        y = part if ahead is x else ahead.reshape(-1)[unknown.where]
        if not math.isfinite(at_y := f.value(y)):
            return z, math.inf
        point, at_z, steps[i] = _descend(unknown, f, y, at_y, steps[i])
        move = point - part
        rise += at_z - at_x - descent.ROUNDING * abs(at_x) + _SUFFICIENT * inner(move, move) / steps[i]
        z.reshape(-1)[unknown.where] = point
    return z, rise


def _descend(unknown: Unknown, f: Partial, y: Array, at_y: float, last: float) -> tuple[Array, float, float]:
    """Return the forward-backward step from y, f there, and its length."""
    gradient = f.gradient(y)
    step = last * _GROWTH or descent.first_step(y, gradient, f.gradient)
    while True:
        z = unknown.prox(y - step * gradient, step)
        met = descent.least_lipschitz(y, z, gradient, (at_y, at_z := f.value(z)), f.gradient, step)
        if not (shorter := descent.shortened(step, met)):
            return z, at_z, step if met > 0 else step / _GROWTH
        step = shorter
