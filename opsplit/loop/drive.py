"""The loop: it steps a method, asks the criterion, notices stalls, and fires the plan's triggers."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from typing import Protocol

import numpy as np

from opsplit.core.arrays import Array
from opsplit.core.costs import Costs, charged_to
from opsplit.core.errors import ProxError
from opsplit.core.state import State, Status
from opsplit.loop.endings import OVERFLOW, Ending, by_criterion, failed_prox, unresolved
from opsplit.loop.stalls import Stalls
from opsplit.loop.termination import Termination
from opsplit.methods.stepper import AnyStepper, Stepped, Stepper

_HEADROOM = 1e-4  # beyond this fraction of the largest float, the next sums would overflow


class Trigger(ABC):
    """Something that may happen after a step. It rests on counts and not on the clock, so a run repeats exactly."""

    description: str
    """When it fires and what it does, for the plan. It is empty if that would only distract."""

    due: float = 0
    """The first iteration after which it is asked."""

    @abstractmethod
    def __call__(self, step: Stepped) -> AnyStepper | Ending | None:
        """Return the method that takes the next iteration if that is another, or how the run ends."""


class Strategy(Protocol):
    """What the plan tells the loop."""

    def triggers(self, stepper: AnyStepper, done: int) -> Sequence[Trigger]:
        """Return the triggers for a method that begins after so many iterations, in the order of asking."""

    def after_breakdown(self, stepper: AnyStepper, best: Array | None, done: int) -> AnyStepper | None:
        """Return a method that goes on after an overflow or a failed prox. `best` is the best point that is known."""

    def after_ending(self, ending: Ending, done: int) -> AnyStepper | Ending | None:
        """Return a method that goes on, or another ending, if this one is not the last word on the given problem."""


class Driver:
    """Runs to the end. `step` is the last sound one and `stepper` is where it came from, also after an exception.

    Attributes:
        names: Those of the methods whose iterations the run has taken, in order.
        parts: Those of the first splitting among them.
    """

    def __init__(self, first: AnyStepper, strategy: Strategy, termination: Termination) -> None:
        self.stepper, self.strategy, self.termination = first, strategy, termination
        self.step: Stepped | None = None
        self.stalls = Stalls(first, termination.is_gaining)
        self.names, self.parts = [first.name], first.parts
        self._before = 0, 0

    @property
    def evaluations(self) -> int:
        return self._before[0] + self.stepper.evaluations

    @property
    def proxes(self) -> int:
        return self._before[1] + self.stepper.proxes

    @property
    def done(self) -> int:
        return 0 if self.step is None else self.step.iteration

    def finish(
        self, check: Callable[[Stepped], Status | None], limit: float, observers: Sequence[Callable[[Stepped], object]]
    ) -> Ending:
        """`limit` is the iteration by which `check` ends the run."""
        following: AnyStepper | Ending = self.stepper
        with np.errstate(over="ignore", invalid="ignore", divide="ignore"):
            while isinstance(following, Stepper):
                stepper = following
                try:
                    following = self._run(stepper, check, limit, observers)
                except (OverflowError, FloatingPointError, ProxError) as error:
                    if self.step is None:
                        raise
                    ending = failed_prox(self.done + 1, error) if isinstance(error, ProxError) else OVERFLOW
                    following = self.strategy.after_breakdown(self.stepper, self.stalls.best, self.done) or ending
                if isinstance(following, Ending) and (other := self.strategy.after_ending(following, self.done)):
                    goes_on = self.done < limit or isinstance(other, Ending)
                    following = other if goes_on else by_criterion(Status.MAX_ITERATIONS, self.done)
        return following

    def _take_over(self, stepper: AnyStepper) -> None:
        self._before = self.evaluations, self.proxes
        self.stepper, self.parts = stepper, self.parts or stepper.parts
        self.stalls = Stalls(stepper, self.termination.is_gaining)
        if stepper.name != self.names[-1]:
            self.names.append(stepper.name)

    def _run(
        self,
        stepper: AnyStepper,
        check: Callable[[Stepped], Status | None],
        limit: float,
        observers: Sequence[Callable[[Stepped], object]],
    ) -> AnyStepper | Ending:
        """Step one method until the run ends or another takes over."""
        termination, triggers = self.termination, self.strategy.triggers(stepper, self.done)
        ceiling = float(np.finfo(stepper.model.like.dtype).max) * _HEADROOM
        while True:
            step: Stepped = stepper.step()
            is_sound = step.residual < ceiling
            if not is_sound and self.step is not None:
                raise OverflowError
            if stepper is not self.stepper:
                self._take_over(stepper)
            self.step = termination.step = step
            termination.stepper, is_stopped = stepper, False
            for observer in observers:
                answer = observer(step)
                is_stopped = is_stopped or answer is True or answer is np.True_
            if not is_sound:
                raise OverflowError
            if step.iteration >= limit:
                termination.check_if_near(step)
            status = check(step)
            if status is Status.CONVERGED and not stepper.is_about_to_be_proven(step):
                return self._converged(step)
            if ending := self.stalls(step):
                if not (ending.is_cycle and termination.cycle_nears_a_solution(step)):
                    return ending
                if (status := check(step)) is Status.CONVERGED:
                    return self._converged(step)
            if is_stopped:
                return Ending(Status.STOPPED, f"Stopped by the callback at iteration {step.iteration}.")
            if status and (status is not Status.CONVERGED or step.iteration >= limit):
                return by_criterion(status, step.iteration)
            for trigger in triggers:
                if step.iteration >= trigger.due and (following := trigger(step)) is not None:
                    return following

    def _converged(self, step: Stepped) -> Ending:
        """Return the ending for a criterion's claim. One that the certificate has not made may hide a drift."""
        termination = self.termination
        if termination.accepted is None or termination.accepted_at is not step:
            return self.stalls.behind_convergence(step) or by_criterion(Status.CONVERGED, step.iteration)
        if (term := termination.accepted.unresolved) is not None:
            return unresolved(termination.model.terms[term])
        return by_criterion(Status.CONVERGED, step.iteration)


def states(stepper: AnyStepper, strategy: Strategy, costs: Costs) -> Iterator[State]:
    """Yield the states that a user sees, without end. Triggers rest on `costs`, which omits the user's own work."""
    done, following = 0, stepper
    while True:
        with charged_to(costs):
            stepper, triggers = following, strategy.triggers(following, done)
        while following is stepper:
            with charged_to(costs):
                step = stepper.step()
            yield stepper.shown(step)
            with charged_to(costs):
                fired = (trigger(step) for trigger in triggers if step.iteration >= trigger.due)
                done, following = step.iteration, next((each for each in fired if isinstance(each, Stepper)), stepper)
