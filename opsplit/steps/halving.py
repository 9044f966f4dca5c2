"""The paper's rule for starting above the proven bound."""

from __future__ import annotations

import math

from opsplit.core.arrays import distance, norm
from opsplit.core.part import Part
from opsplit.core.protocols import NextStep, Run, StepPolicy
from opsplit.core.state import State
from opsplit.steps.fixed import as_policy


class Halving(Part):
    """The step rule of Li, Liu and Pong (2017): halve the step whenever y jumps or grows huge.

    After iteration t the rule fires if the step is above the floor and ‖yᵗ − yᵗ⁻¹‖ > 1000/t or ‖yᵗ‖ > 1e10. It leaves x
    as it is. Its thresholds are absolute, as in the paper, so it depends on the scale of the data.

    Args:
        start: The step to follow until then, as a number or a policy.
        floor: The step is halved down to 0.9999 of this number, or of this policy's step.
    """

    def __init__(self, start: StepPolicy | float, floor: StepPolicy | float) -> None:
        self.start = as_policy("start", start)
        self.floor = as_policy("floor", floor)

    def bind(self, run: Run, /) -> NextStep:
        wanted, floor = self.start.bind(run), self.floor.bind(run)(None)
        ceiling, y_before = math.inf, run.x0

        def next_step(state: State | None) -> float:
            nonlocal ceiling, y_before
            if state is not None:
                if state.step > floor and (
                    distance(state.y, y_before) > 1000 / state.iteration or norm(state.y) > 1e10
                ):
                    ceiling = max(state.step / 2, 0.9999 * floor)
                y_before = state.y
            return min(wanted(state), ceiling)

        return next_step
