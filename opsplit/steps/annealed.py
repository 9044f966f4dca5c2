"""Long steps to find a good basin, then a proven one to settle in it."""

from __future__ import annotations

from opsplit.core import checks
from opsplit.core.arrays import Array, inner, norm
from opsplit.core.device import device_of
from opsplit.core.part import Part
from opsplit.core.protocols import NextStep, Run, StepPolicy
from opsplit.core.state import State
from opsplit.steps.fixed import InverseLipschitz, Safe, as_policy
from opsplit.steps.scale import usable_step

_OVERSHOT = 0.5  # the factor on a step that has turned z round
_EVERY = 10  # iterations between two looks at whether a run on a device rests, since each is a wait


class Annealed(Part):
    """A step that starts long and ends within the proven bound, for a smooth term plus a nonconvex one.

    A short step stops at the first stationary point, and a long one passes over poor ones. So the step shrinks from
    `start` to a tenth of it, and then takes `end` for good. It moves on early if the run comes to rest. A step that
    turns z by more than a right angle is halved, since on a sphere that is the power method, which leads away from the
    minimum. Every change keeps the dual point. A run that goes on from a result takes up at that result's step.

    Args:
        start: The first step, as a number or a policy. The default is 40/L.
        end: The last step, as a number or a policy. The default is `Safe()`.
        iterations: How many iterations the shrinking takes.
    """

    adaptive = True

    def __init__(
        self, start: StepPolicy | float | None = None, end: StepPolicy | float | None = None, iterations: int = 200
    ) -> None:
        self.start = InverseLipschitz(40) if start is None else as_policy("start", start)
        self.end = Safe() if end is None else as_policy("end", end)
        self.iterations = checks.integer("iterations", iterations, at_least=1)

    @property
    def horizon(self) -> int:
        return self.iterations

    def bind(self, run: Run, /) -> NextStep:
        start, end = (usable_step(run, policy.bind(run)(None)) for policy in (self.start, self.end))
        shrink = 0.1 ** (1 / self.iterations)
        last: Array | None = None

        def next_step(state: State | None) -> float:
            nonlocal last
            if state is None:
                return max(min(start, run.resumed_step or start), end)
            if state.step <= end:
                return end
            before, last = last, state.z
            step = state.step * (_OVERSHOT if before is not None and inner(before, last) < 0 else shrink)
            done = step <= max(end, start / 10) or state.iteration >= self.iterations
            looks = not device_of(last) or state.iteration % _EVERY == 0
            return end if done or (looks and state.residual <= 1e-3 * norm(state.z)) else step

        return next_step
