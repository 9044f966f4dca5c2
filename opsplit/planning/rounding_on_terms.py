"""When a scheme on the problem's own terms leaves 32 bits."""

import math

from opsplit.core.balancing import is_rounding_error
from opsplit.core.state import State
from opsplit.loop.drive import Trigger
from opsplit.methods.stepper import AnyStepper, Stepped
from opsplit.methods.terms.method import OnTerms
from opsplit.planning.triggers import IN_DOUBLE, Context, Rounding

_WINDOW, _SHARE = 20, 0.2  # the least iterations, and share of the run, in which the residual has to gain
_GAIN = 0.9


class RoundingOnTerms(Trigger):
    """Momentum makes the residual rise and fall, so a run has stopped only if a whole window brings no new low."""

    description = Rounding.description

    def __init__(self, context: Context, splitting: OnTerms, done: int) -> None:
        self.context, self.splitting = context, splitting
        self.end, self.least, self.before = done + _WINDOW, math.inf, math.inf

    def __call__(self, step: Stepped) -> AnyStepper | None:
        assert isinstance(step, State)
        self.least = min(self.least, step.residual)
        if step.iteration < self.end or not self.context.is_certified:
            return None
        least, has_stopped = self.least, self.least >= _GAIN * self.before
        self.end = step.iteration + max(_WINDOW, int(_SHARE * step.iteration))
        self.least, self.before = math.inf, min(least, self.before)
        if not (has_stopped and is_rounding_error(least, self.splitting.rounding_scale(step), self.splitting.eps)):
            return None
        self.context.events.record(step.iteration, "precision", IN_DOUBLE)
        return self.splitting.in_double(step)
