"""What a run of the augmented Lagrangian reports, and how it ends short of a solution."""

import math

import numpy as np

from opsplit.core.arrays import Array
from opsplit.loop.drive import Trigger
from opsplit.loop.endings import Ending, at_rest, locally_infeasible
from opsplit.loop.events import Events
from opsplit.loop.termination import Termination
from opsplit.methods.lagrangian.directions import QuasiNewtonDirections
from opsplit.methods.lagrangian.method import AugmentedLagrangian
from opsplit.methods.stepper import Stepped

_SPAN = 50  # the iterations between two looks at a run are so many, plus half of the run
_STILL = 1e-5  # a relative move between them below which x may be at rest. It is, if the optimality has not halved


class Progress(Trigger):
    """Records the method's events, and ends a run that can get no further."""

    def __init__(self, stepper: AugmentedLagrangian, events: Events, termination: Termination | None) -> None:
        self.stepper, self.events, self.termination = stepper, events, termination
        is_large = isinstance(stepper.directions, QuasiNewtonDirections)
        turn = "If L-BFGS is slow, Newton directions take over where the Hessian is small or sparse. " * is_large
        self.description = f"{turn}The run ends if its constraints cannot be met near its point"
        self._next_look, self._optimality = _SPAN, math.inf
        self._mark: Array = stepper.point.x

    def __call__(self, step: Stepped) -> Ending | None:
        stepper = self.stepper
        while stepper.news:
            self.events.record(step.iteration, *stepper.news.pop(0))
        if stepper.unmet is not None and self.termination is not None:
            self.events.record(step.iteration, "feasibility", "No move nearby reduces the violation.")
            return locally_infeasible(stepper.model.terms[stepper.unmet[0]], stepper.unmet[1])
        return at_rest() if step.iteration >= self._next_look and self._is_at_rest(step) else None

    def _is_at_rest(self, step: Stepped) -> bool:
        stepper, termination = self.stepper, self.termination
        self._next_look = step.iteration + _SPAN + step.iteration // 2
        mark, self._mark = self._mark, stepper.point.x
        if termination is None or not termination.asked or stepper.is_tightening:
            return False
        before, self._optimality = self._optimality, math.inf
        if (np.abs(self._mark - mark) <= _STILL * stepper.directions.sizes).all():
            self._optimality = termination.certificate(step).optimality
        return before / 2 < self._optimality < math.inf and not stepper.turn_to_newton()
