"""A step that balances the point against its gradient."""

import math

from opsplit.core.arrays import Array, epsilon, norm
from opsplit.core.errors import OpsplitValueError
from opsplit.core.part import Part
from opsplit.core.properties import both_convex, both_sets, properties_of
from opsplit.core.protocols import NextStep, Run, StepPolicy
from opsplit.core.state import State
from opsplit.steps.fixed import as_policy
from opsplit.steps.scale import longest_step, natural_step

_REVIEWS = frozenset(int(5 * 1.5**i) for i in range(18))
_WINDOW = 50


class Adaptive(Part):
    """Move the step halfway, on a log scale, toward ‖Δy‖/‖Δ∇f(y)‖, the inverse of the curvature that the run meets.

    It does so at iterations 5, 7, 11, 16, 25 … up to 5000, and keeps the dual point. As the changes are finitely many,
    a convex problem keeps its guarantee. Unless both terms are declared convex, a residual that keeps rising again
    is taken as a sign that they are not, and the step is halved until it stops.

    `start` defaults to the last step of the result that the run goes on from, or else to the scale of the data.
    """

    adaptive = True
    horizon = 5000

    def __init__(self, start: StepPolicy | float | None = None) -> None:
        self.start = None if start is None else as_policy("start", start)

    def bind(self, run: Run, /) -> NextStep:
        if getattr(run.scheme, "needs_short_step", False):
            raise OpsplitValueError(
                f"Adaptive needs a scheme that takes any step, but {run.scheme!r} takes only short ones. "
                "Use Safe() with it, or Adaptive with DouglasRachford(), Relaxed() or Halpern()."
            )
        longest = longest_step(run)
        if self.start is not None:
            first = self.start.bind(run)(None)
        else:
            first = min(run.resumed_step or natural_step(run) * (10 if properties_of(run.f).smooth else 1), longest)
        return (lambda _: first) if both_sets(run.f, run.g) else _Balance(run, first, longest)


class _Balance:
    def __init__(self, run: Run, first: float, longest: float) -> None:
        self.first, self.longest, self.eps = first, longest, epsilon(run.x0)
        self.reviewed: tuple[Array, Array] | None = None
        self.wandering = None if both_convex(run.f, run.g) else _Wandering()

    def __call__(self, state: State | None) -> float:
        if state is None:
            return self.first
        if state.iteration > Adaptive.horizon:
            return state.step
        if self.wandering is not None:
            if self.wandering(state):
                return state.step / 2
            if self.wandering.seen:
                return state.step
        return min(state.step * self._factor(state), self.longest) if state.iteration in _REVIEWS else state.step

    def _factor(self, state: State) -> float:
        y, gradient = state.y, (state.x_before - state.y) / state.step
        before, self.reviewed = self.reviewed or (0 * y, 0 * y), (y, gradient)
        primal, dual = norm(y - before[0]), state.step * norm(gradient - before[1])
        if max(primal, dual) <= 100 * self.eps * norm(state.x_before):  # only rounding is left to measure
            return 1.0
        factor = min(max(math.sqrt(primal / dual) if dual else math.inf, 0.01), 100)
        return 1.0 if 1 / 1.3 < factor < 1.3 else factor  # a change costs an accelerator its memory


class _Wandering:
    """On a convex problem the residual never rises at a fixed step. This notices when it does, without progress."""

    def __init__(self) -> None:
        self.seen = False
        self.last: State | None = None
        self.rises, self.least, self.least_before = 0, math.inf, math.inf

    def __call__(self, state: State) -> bool:
        last, self.last = self.last, state
        self.rises += last is not None and last.step == state.step and state.residual > 1.01 * last.residual
        self.least = min(self.least, state.residual)
        if state.iteration % _WINDOW:
            return False
        wandering = self.rises > 1 and self.least > self.least_before / 2
        self.seen |= wandering
        self.rises, self.least, self.least_before = 0, math.inf, self.least
        return wandering
