"""A step for the forward schemes that needs no Lipschitz constant."""

from __future__ import annotations

import math

from opsplit.core import checks, descent
from opsplit.core.arrays import Array
from opsplit.core.errors import OpsplitValueError
from opsplit.core.part import Part
from opsplit.core.protocols import NextStep, Run
from opsplit.core.state import State
from opsplit.core.traits import fixes_steps, takes_gradients, takes_maps_apart

_GROWTH = 100  # the largest factor by which one review lengthens the step
_REVIEWS = 60  # the theorems allow finitely many increases


class Backtracking(Part):
    """A gradient step that needs no Lipschitz constant, for `ForwardBackward`, `FISTA`, `DavisYin` and `ProximalDCA`.

    An iteration is repeated with a shorter step until this holds with a margin:

        f(z) ≤ f(y) + ⟨∇f(y), z − y⟩ + ‖z − y‖²/(2γ)

    A z outside the domain of f fails. Finitely often, the step grows again if the run has met much less curvature than
    it allows.

    Args:
        start: The first step. The default is a guess from two gradients.
    """

    backtracks = True
    adaptive = True

    def __init__(self, start: float | None = None) -> None:
        self.start = None if start is None else checks.number("start", start, above=0)

    def bind(self, run: Run, /) -> NextStep:
        if not (takes_gradients(run.scheme) or fixes_steps(run.scheme)) or takes_maps_apart(run.scheme):
            raise OpsplitValueError(
                f"Backtracking needs a scheme that takes a gradient step, but got {run.scheme!r}. Use FISTA(), "
                "ForwardBackward() or DavisYin() with it, or Adaptive() with this scheme."
            )
        first = self.start or run.resumed_step or descent.first_step(run.x0, run.f.gradient(run.x0), run.f.gradient)
        return _Search(run, first)


class _Search:
    def __init__(self, run: Run, first: float) -> None:
        self.f, self.first = run.f, first
        self.next_review, self.reviews = 1, 0
        self.most = -math.inf
        """The greatest curvature since the last review."""

    def shortened(self, y: Array, z: Array, step: float) -> float | None:
        f = self.f
        met = descent.least_lipschitz(y, z, f.gradient(y), (f(y), f(z)), f.gradient, step)
        if abs(met) > self.most:
            self.most = abs(met)
        return descent.shortened(step, met)

    def __call__(self, state: State | None) -> float:
        if state is None:
            return self.first
        if state.iteration < self.next_review or self.reviews == _REVIEWS:
            return state.step
        most, self.most = self.most, -math.inf
        self.next_review, self.reviews = max(state.iteration + 1, int(1.5 * state.iteration)), self.reviews + 1
        return state.step / max(2 * state.step * most, 1 / _GROWTH) if 0 <= 4 * state.step * most < 1 else state.step
