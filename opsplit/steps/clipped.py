"""Another policy, kept within limits."""

from __future__ import annotations

import math

from opsplit.core.errors import OpsplitValueError
from opsplit.core.part import Part
from opsplit.core.protocols import NextStep, Run, StepPolicy
from opsplit.core.traits import horizon_of, is_adaptive
from opsplit.steps.fixed import as_policy


class Clipped(Part):
    """The step of another policy, kept within limits.

    Args:
        policy: The policy to follow.
        lower: The shortest step: a number, or a policy whose first step is taken. None sets no limit.
        upper: The longest step, given in the same way.
    """

    def __init__(
        self,
        policy: StepPolicy | float,
        lower: StepPolicy | float | None = None,
        upper: StepPolicy | float | None = None,
    ) -> None:
        self.policy = as_policy("policy", policy)
        self.lower = None if lower is None or lower == 0 else as_policy("lower", lower)
        self.upper = None if upper is None or upper == math.inf else as_policy("upper", upper)
        if isinstance(lower, int | float) and isinstance(upper, int | float):
            _check_order(lower, upper)

    @property
    def adaptive(self) -> bool:
        return is_adaptive(self.policy)

    @property
    def horizon(self) -> float:
        return horizon_of(self.policy)

    def bind(self, run: Run, /) -> NextStep:
        wanted = self.policy.bind(run)
        lower = 0.0 if self.lower is None else self.lower.bind(run)(None)
        upper = math.inf if self.upper is None else self.upper.bind(run)(None)
        _check_order(lower, upper)
        return lambda state: min(max(wanted(state), lower), upper)


def _check_order(lower: float, upper: float) -> None:
    if lower > upper:
        raise OpsplitValueError(f"lower = {lower:g} is above upper = {upper:g}. Swap them, or leave one out.")
