"""A step for the forward schemes on a quadratic, from the gradients that they take anyway."""

from __future__ import annotations

import math

from opsplit.core.arrays import Array, inner, norm
from opsplit.core.errors import OpsplitValueError
from opsplit.core.part import Part
from opsplit.core.protocols import NextStep, Run
from opsplit.core.state import State
from opsplit.core.traits import takes_gradients, takes_maps_apart

_LONG = 1.15  # times 1/L. Gradient steps on a quadratic are stable up to 4/3, even with full momentum
_NOISE = 1e-5  # the relative size of a move below which the change of a gradient in 32 bits may be rounding error
_LEAST_COSINE = 0.1  # between a move and that change. Rounding error is nearly orthogonal to the move
_RISE = 1.5  # of the residual above its lowest, at which a review is due at once


class Secant(Part):
    """A gradient step from the largest curvature that the run has met, for when a bound on L is costly.

    The step is a little above 1/L, with L the largest ‖Δ∇f‖²/⟨Δ∇f, Δy⟩ so far. For a convex f that ratio never exceeds
    the Lipschitz constant, and a step that is too long makes the directions grow that show it. It is reviewed at
    growing intervals, and whenever the residual rises. The step never grows. No theorem covers it, and it is meant for
    a large quadratic f.
    """

    measures_curvature = True

    def bind(self, run: Run, /) -> NextStep:
        if not takes_gradients(run.scheme) or takes_maps_apart(run.scheme):
            raise OpsplitValueError(
                f"Secant needs a scheme that takes a gradient step, but got {run.scheme!r}. Use FISTA() or "
                "ForwardBackward() with it, or Adaptive() with this scheme."
            )
        return _Reviews(run)


def _curvature(move: Array, change: Array, size: float) -> float:
    """Return the ratio for a change of the gradient whose norm is `size`."""
    slope = max(inner(move, change) / size, _LEAST_COSINE * norm(move))
    return size / slope if slope else 0.0


class _Reviews:
    def __init__(self, run: Run) -> None:
        self.run, self.count, self.next_review, self.lowest = run, 0, 2, math.inf
        self.before: tuple[Array, Array] | None = None

    def _first_step(self) -> float:
        """Measure along the gradient, over a distance at which f changes by about its own value."""
        f, x = self.run.f, self.run.x0
        gradient = f.gradient(x)
        if not 0 < (slope := norm(gradient)) < math.inf:
            return 1 / (f.properties.lipschitz or 1.0)
        move = (max(abs(f(x)) / slope, norm(x)) or 1.0) / -slope * gradient
        change = f.gradient(x + move) - gradient
        if not _NOISE * slope < (size := norm(change)) < math.inf:
            return 1 / (f.properties.lipschitz or 1.0)
        return _LONG / _curvature(move, change, size)

    def __call__(self, state: State | None) -> float:
        if state is None:
            return self.run.resumed_step or self._first_step()
        before, self.before = self.before, (state.y, self.run.f.gradient(state.y))
        self.count, self.lowest = self.count + 1, min(self.lowest, state.residual)
        if before is None or (self.count < self.next_review and state.residual <= _RISE * self.lowest):
            return state.step
        self.next_review, self.lowest = self.count + 1 + self.count // 3, state.residual
        change = self.before[1] - before[1]
        if not _NOISE * norm(state.y) < state.step * (size := norm(change)) < math.inf:
            return state.step
        curvature = _curvature(state.y - before[0], change, size)
        return _LONG / curvature if state.step * curvature > _LONG else state.step
