"""What a run of the augmented Lagrangian reports, and how it ends short of a solution."""

from opsplit.loop.drive import Trigger
from opsplit.loop.endings import Ending, at_rest, locally_infeasible
from opsplit.methods.lagrangian.method import AugmentedLagrangian
from opsplit.methods.stepper import Stepped
from opsplit.planning.triggers import Context

_IDLE = 30  # iterations at rest, plus a share of the run, within which the certificate has been asked several times


class Progress(Trigger):
    """Records the method's events, and ends a run that can get no further."""

    def __init__(self, context: Context, stepper: AugmentedLagrangian) -> None:
        self.context, self.stepper = context, stepper
        turn = "Newton directions take over if L-BFGS is slow. " if stepper.may_turn_to_newton else ""
        self.description = f"{turn}The run ends if its constraints cannot be met near its point"

    def __call__(self, step: Stepped) -> Ending | None:
        stepper, events = self.stepper, self.context.events
        while stepper.news:
            events.record(step.iteration, *stepper.news.pop(0))
        if stepper.unmet is not None:
            events.record(step.iteration, "feasibility", "No move nearby reduces the violation of the constraints.")
            return locally_infeasible(stepper.model.terms[stepper.unmet[0]], stepper.unmet[1])
        if self.context.is_certified and stepper.idle > _IDLE + step.iteration // 4:
            return at_rest()
        return None
