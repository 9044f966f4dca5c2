"""A step that balances the point against its gradient."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import cache, partial

from opsplit.core.arrays import Array, epsilon, norm
from opsplit.core.balancing import balancing_factor, is_rounding_error
from opsplit.core.errors import OpsplitValueError
from opsplit.core.part import Part
from opsplit.core.properties import both_convex, both_sets, properties_of
from opsplit.core.protocols import NextStep, Run, StepPolicy
from opsplit.core.state import State
from opsplit.core.traits import needs_short_step
from opsplit.steps.fixed import as_policy
from opsplit.steps.scale import longest_step, natural_step

_REVIEWS = frozenset(int(5 * 1.5**i) for i in range(18))
_WINDOW = 50  # iterations over which an oscillating residual is told from a falling one
_STRIDE = 100  # the largest factor by which one review changes the step
_WORTH_IT = 1.3  # the smallest, since a change costs an accelerator its memory
_ASTRAY = 1e7  # a step this factor away from the natural one costs the point or the gradient half its digits


class Adaptive(Part):
    """A step that follows the curvature which the run meets. It suits convex problems, where any step converges.

    At growing intervals it moves halfway, on a log scale, toward ‖Δy‖/‖Δ∇f(y)‖, and keeps the dual point. The changes
    are finitely many, so a convex problem keeps its guarantee. Unless both terms are declared convex, the step is
    halved while the residual keeps rising. It refuses a scheme that takes only short steps, such as `FISTA`.

    Args:
        start: The first step, as a number or a policy. The default is the last step of the result that the run goes on
            from, or else one that suits the scale of the data.
    """

    adaptive = True
    horizon = 5000

    def __init__(self, start: StepPolicy | float | None = None) -> None:
        self.start = None if start is None else as_policy("start", start)

    def bind(self, run: Run, /) -> NextStep:
        if needs_short_step(run.scheme):
            raise OpsplitValueError(
                f"Adaptive needs a scheme that takes any step, but {run.scheme!r} takes only short ones. "
                "Use Safe() with it, or Adaptive with DouglasRachford(), Relaxed() or Halpern()."
            )
        longest = longest_step(run)
        natural = cache(partial(natural_step, run))
        if self.start is not None:
            first = self.start.bind(run)(None)
        else:
            first = min(run.resumed_step or natural() * (10 if properties_of(run.f).smooth else 1), longest)
        return (lambda _: first) if both_sets(run.f, run.g) else _StepBalancer(run, first, longest, natural)


class _StepBalancer:
    def __init__(self, run: Run, first: float, longest: float, natural: Callable[[], float]) -> None:
        self.first, self.longest, self.eps = first, longest, epsilon(run.x0)
        self.natural, self.steepest = natural, 0.0
        self.reviewed: tuple[Array, Array] | None = None
        self.oscillating = None if both_convex(run.f, run.g) else _Oscillation()

    def __call__(self, state: State | None) -> float:
        if state is None:
            return self.first
        if state.iteration > Adaptive.horizon:
            return state.step
        if self.oscillating is not None:
            if self.oscillating(state) and not is_rounding_error(state.residual, norm(state.x_before), self.eps):
                return state.step / 2
            if self.oscillating.seen:
                return state.step
        if state.iteration not in _REVIEWS:
            return state.step
        return min(self._recovered(state, state.step * self._factor(state)), self.longest)

    def _recovered(self, state: State, step: float) -> float:
        """Return the step, unless it has run away or collapsed.

        The point or the gradient may stand still for a while, which would drive it on until rounding hid the other.
        """
        natural = self.natural()
        if natural / _ASTRAY <= step <= natural * _ASTRAY:
            return step
        point, gradient = max(norm(state.y), norm(state.z)), norm(state.x_before - state.y) / state.step
        self.steepest = max(self.steepest, gradient)
        crossing = point / self.steepest if point and gradient else natural  # a gradient step moves by ‖y‖ here
        if step > natural:
            return max(min(step, crossing) if step >= state.step else 0.0, natural * math.sqrt(_ASTRAY))
        shrinking = step < state.step and step > crossing / _ASTRAY
        return step if shrinking else min(natural, crossing if step < state.step else math.inf) / math.sqrt(_ASTRAY)

    def _factor(self, state: State) -> float:
        y, gradient = state.y, (state.x_before - state.y) / state.step
        before, self.reviewed = self.reviewed or (0 * y, 0 * y), (y, gradient)
        primal, dual = norm(y - before[0]), state.step * norm(gradient - before[1])
        if is_rounding_error(max(primal, dual), norm(state.x_before), self.eps):
            return 1.0
        factor = balancing_factor(primal, dual, _STRIDE)
        return 1.0 if 1 / _WORTH_IT < factor < _WORTH_IT else factor


class _Oscillation:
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
        oscillating = self.rises > 1 and self.least > self.least_before / 2
        self.seen |= oscillating
        self.rises, self.least, self.least_before = 0, math.inf, self.least
        return oscillating
