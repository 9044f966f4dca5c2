"""What a run does when rounding in 32 bits stops it: it goes on in 64, or ends if the rounding is a map's own."""

import math
from abc import abstractmethod
from collections.abc import Iterator

from opsplit.core.arrays import norm
from opsplit.core.balancing import is_rounding_error
from opsplit.core.protocols import Run
from opsplit.core.state import State
from opsplit.loop.drive import Trigger
from opsplit.loop.endings import AT_ROUNDING, Ending
from opsplit.loop.termination import Termination
from opsplit.methods.graph.method import Graph
from opsplit.methods.pair import Direct
from opsplit.methods.stepper import AnyStepper, Stepped, Stepper
from opsplit.methods.terms.method import OnTerms
from opsplit.planning.last_checks import SolveForMoves
from opsplit.planning.triggers import Context

_ROUNDINGS = 5  # a residual of so many rounding errors holds the duality gap up, although it may still fall
_WINDOW, _SHARE = 20, 0.2  # the least iterations, and share of the run, in which the residual has to gain
_GAIN = 0.9  # the share of its earlier low below which the residual has gained


def on_rounding(context: Context, stepper: AnyStepper, termination: Termination, done: int) -> Iterator[Trigger]:
    """Yield the triggers for a method that begins after `done` iterations. Each form shows rounding in its own way."""
    model, is_single = termination.model, stepper.eps > Stepper.eps
    if not is_single:
        if stepper.parts and model.is_exact and not all(K.is_exact for K in model.maps):
            yield _AtRoundingOfAMap(termination, stepper)
    elif isinstance(stepper, Graph):
        yield _GraphToDouble(context, stepper, termination)
        if stepper.form.system.fits:
            yield SolveForMoves(termination, stepper)
    elif isinstance(stepper, Direct) and model.is_exact:
        yield _PairToDouble(context, stepper)
    elif isinstance(stepper, OnTerms) and model.is_exact:
        yield _TermsToDouble(context, stepper, done)


class _ToDouble(Trigger):
    description = "The run goes on in 64 bits if rounding in 32 stops it"

    def __init__(self, context: Context, splitting: Direct | Graph | OnTerms) -> None:
        self.context, self.splitting = context, splitting

    def __call__(self, step: Stepped) -> AnyStepper | None:
        assert isinstance(step, State)
        if not self.is_stopped(step):
            return None
        self.context.events.record(
            step.iteration, "precision", "Rounding in 32 bits has stopped the run. It goes on in 64."
        )
        return self.splitting.in_double(step)

    @abstractmethod
    def is_stopped(self, state: State) -> bool:
        """Note the latest state, and return whether rounding has stopped a run that wants the certificate."""


class _PairToDouble(_ToDouble):
    """At a short step γ, rounding stops the iterates while the gradient is still off by eps·‖x‖/γ."""

    before = math.inf

    def is_stopped(self, state: State) -> bool:
        if not self.context.is_certified:
            return False
        has_stopped, self.before = state.residual >= self.before, state.residual
        return has_stopped and is_rounding_error(state.residual, norm(state.z), self.splitting.eps)


class _TermsToDouble(_ToDouble):
    """Momentum makes the residual rise and fall, so a run has stopped only if a whole window brings no new low."""

    def __init__(self, context: Context, splitting: OnTerms, done: int) -> None:
        super().__init__(context, splitting)
        self.end, self.least, self.before = done + _WINDOW, math.inf, math.inf

    def is_stopped(self, state: State) -> bool:
        self.least = min(self.least, state.residual)
        if state.iteration < self.end or not self.context.is_certified:
            return False
        least, has_stopped = self.least, self.least >= _GAIN * self.before
        self.end = state.iteration + max(_WINDOW, int(_SHARE * state.iteration))
        self.least, self.before = math.inf, min(least, self.before)
        return has_stopped and is_rounding_error(least, self.splitting.rounding_scale(state), self.splitting.eps)


class _GraphToDouble(_ToDouble):
    """The residual is down to a few rounding errors of the iterates, or to more if it has stopped falling.

    On a convex problem it falls until the steps change. So the longer it does not, the more of it may be rounding.
    A picture that is about to pass its test stays in 32 bits, since 64 would double its memory.
    """

    splitting: Graph

    def __init__(self, context: Context, splitting: Graph, termination: Termination) -> None:
        super().__init__(context, splitting)
        self.termination = termination
        self.run: Run | None = None
        self.least, self.stalled, self.rounding = math.inf, 0, math.inf

    def is_stopped(self, state: State) -> bool:
        splitting = self.splitting
        if not (self.context.is_certified and splitting.form.system.is_single):
            return False
        if splitting.run is not self.run:  # the steps have changed
            self.run, self.least, self.rounding = splitting.run, math.inf, math.inf
        # A steady drift keeps the residual level too.
        self.stalled = 0 if state.residual < self.least or self.context.is_gaining else self.stalled + 1
        self.least = min(self.least, state.residual)
        roundings = _ROUNDINGS * (1 + self.stalled)
        if state.residual > roundings * self.rounding and not self.stalled:  # which spares the norms
            return False
        self.rounding = splitting.eps * splitting.rounding_scale(state)
        return not (state.residual > roundings * self.rounding or self.termination.is_about_to_pass())


class _AtRoundingOfAMap(Trigger):
    """With a map in 32 bits, a run can rest where the test sees only that map's rounding error."""

    description = ""
    due: float = 1000

    def __init__(self, termination: Termination, stepper: AnyStepper) -> None:
        self.termination, self.stepper = termination, stepper

    def __call__(self, step: Stepped) -> Ending | None:
        self.due = 1.5 * step.iteration
        rests = is_rounding_error(step.residual, self.stepper.rounding_scale(step), self.stepper.model.eps)
        return AT_ROUNDING if rests and self.termination.has_stopped_gaining() else None
