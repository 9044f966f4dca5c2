"""What may happen to a run after a step: each trigger says when, and what then takes over."""

import math
from collections.abc import Callable
from typing import Protocol

from opsplit.core.costs import products_so_far
from opsplit.core.state import Status
from opsplit.loop.drive import Trigger
from opsplit.loop.endings import Ending
from opsplit.loop.events import Events, Kind
from opsplit.methods.memory import GraphMemory, Start
from opsplit.methods.stepper import AnyStepper, Finisher, Stepped
from opsplit.model.iterate import Iterate
from opsplit.planning import rules
from opsplit.planning.request import SPLITTING
from opsplit.planning.splittings import Splittings

_PATIENCE = 100  # iterations that any run gets with one step for all entries
_FACTORISATIONS = 15  # about how many factorisations a run with a step for each entry takes
_MEASURED = 60  # times the root of a picture's size: the products after which a factorisation may first be worth it
_PRODUCTS = 20  # so many count as an iteration, since an iterative prox may take hundreds
_AFRESH = 1500  # iterations after which a small run is more likely held up by duals or steps gone astray than just slow
_FREE = 20  # iterations of splitting that tries may cost from the start, since the set-up has cost as much
_SHARE = 0.25  # beyond that, failed tries may cost this share of the work of splitting
_STEPS = 3  # steps of a try, for which there has to be room before it begins
_FIRST_TEST, _LONGER = 1000, 4  # when the constraints are first solved alone, and how many times longer the run then is

_ALONE = f"The constraints are solved alone from iteration {_FIRST_TEST} on, until a feasible point is known"


class Context(Protocol):
    """What a trigger needs of its run."""

    splittings: Splittings
    events: Events

    @property
    def is_certified(self) -> bool:
        """Whether the run's criterion asks for the certificate."""

    @property
    def is_gaining(self) -> bool:
        """Whether the run's checks show that it still nears a solution."""

    def accepts(self, iterate: Iterate) -> bool:
        """Whether the certificate accepts the result of a try."""

    def finisher(
        self, name: str, start: Start, running: tuple[AnyStepper, Stepped], failures: int
    ) -> AnyStepper | None:
        """Return a method that is to be tried from a running one's latest step, or None if it cannot be."""


class _OfStepper(Trigger):
    """A trigger on one method, which has begun after `done` iterations."""

    def __init__(self, context: Context, stepper: AnyStepper, done: int) -> None:
        self.context, self.stepper, self.done = context, stepper, done

    def _turn(self, step: Stepped, kind: Kind, why: str, start: Start, *, scaled: bool = True) -> AnyStepper:
        splitting = self.context.splittings.later(start, scaled=scaled)
        self.context.events.record(step.iteration, kind, f"{why} Splitting goes on {splitting.summary}.")
        return splitting

    def _start(self, step: Stepped) -> Start:
        return Start(self.stepper.iterate(step), self.stepper.memory(step), done=step.iteration)


class Spent(_OfStepper):
    description = "Splitting takes over if the first method has no more to gain"

    def __call__(self, step: Stepped) -> AnyStepper | Ending | None:
        if not self.stepper.is_spent:
            return None
        splittings, why = self.context.splittings, f"The method {self.stepper.name!r} has no more to gain."
        if SPLITTING not in splittings.request.methods:
            return Ending(Status.CYCLING, f"{why} Add {SPLITTING!r} to the solver's methods, to take over from it.")
        start = self._start(step)
        needs_steps = isinstance(start.memory, GraphMemory) or splittings.centred.needs_graph
        return self._turn(
            step, "handover", why, start, scaled=needs_steps or rules.has_uneven_columns(splittings.model)
        )


class Factors(_OfStepper):
    """With factors, each entry gets its own step, and Newton steps apply."""

    description = "The picture's system is factored once the run has cost as much as that would"

    def __init__(self, context: Context, stepper: AnyStepper, done: int) -> None:
        super().__init__(context, stepper, done)
        self.next_measure = _MEASURED * math.sqrt(stepper.model.space.size)

    def __call__(self, step: Stepped) -> AnyStepper | None:
        if (products := products_so_far()) < self.next_measure:
            return None
        self.next_measure *= 2
        splittings = self.context.splittings
        if splittings.has_factored or _FACTORISATIONS * splittings.factored_form.route.sparse_cost > products:
            return None
        splittings.has_factored = True
        start = Start(self.stepper.iterate(step), done=step.iteration)
        return self._turn(step, "handover", "The run has cost as much as a sparse factorisation will.", start)


class Afresh(_OfStepper):
    description = f"The run starts afresh from its point, with new duals and steps, at iteration {_AFRESH}"

    def __init__(self, context: Context, stepper: AnyStepper, done: int) -> None:
        super().__init__(context, stepper, done)
        self.due = _AFRESH if done < _AFRESH else math.inf

    def __call__(self, step: Stepped) -> AnyStepper:
        start = Start(Iterate(self.stepper.solution(step)), done=step.iteration)
        return self._turn(step, "restart", "The duals or the steps may have gone astray, so they start afresh.", start)


class Tries(_OfStepper):
    """A method that finishes is tried at growing intervals. Failed tries cost a bounded share of the run."""

    def __init__(self, context: Context, stepper: AnyStepper, done: int, name: str, wait: float) -> None:
        super().__init__(context, stepper, done)
        self.name, self.due = name, done + wait
        when = "if the run proves slow" if wait == math.inf else "now and then"
        self.description = f"The method {name!r} is tried {when}, and its point is kept if the test accepts it"
        self.spent, self.failures, self.is_over = 0.0, 0, False

    def __call__(self, step: Stepped) -> AnyStepper | None:
        context, count = self.context, step.iteration - self.done
        finisher = None
        if context.is_certified:
            start = Start(self.stepper.iterate(step), done=step.iteration)
            finisher = context.finisher(self.name, start, (self.stepper, step), self.failures)
        if not isinstance(finisher, Finisher):
            self.due, self.is_over = math.inf, True
            return None
        budget = _FREE + _SHARE * count - self.spent
        if budget >= _STEPS * finisher.step_cost:
            if tried(context, finisher, start.iterate, budget, step.iteration):
                return finisher
            self.spent, self.failures = self.spent + finisher.full_cost, self.failures + 1
        self.due = self.done + max(1.25 * count, (self.spent + _STEPS * finisher.step_cost - _FREE) / _SHARE)
        return None


def tried(context: Context, finisher: Finisher, start: Iterate, budget: float, done: int) -> bool:
    """Make one try, and return whether the certificate has accepted its point."""
    is_accepted = finisher.attempt(start, budget, context.accepts)
    outcome = "found a point that the test accepts" if is_accepted else "was dropped"
    cost = f"at the cost of about {finisher.full_cost:.0f} iterations"
    context.events.record(done, "try", f"A try of the method {finisher.name!r} {outcome}, {cost}.")
    return is_accepted


class Slow(_OfStepper):
    """A splitting with one step for all entries is slow once it has taken as long as the factorisations would.

    The `tries` then begin, and after `patience` iterations it turns to the graph form.
    """

    description = "If the run proves slow, it turns to the graph form with a step for each entry"

    def __init__(self, context: Context, stepper: AnyStepper, done: int, tries: list[Tries], patience: float) -> None:
        super().__init__(context, stepper, done)
        self.tries, self.patience = tries, patience
        self.next_review, self.products_before = _PATIENCE, products_so_far()
        if patience == math.inf:
            self.description = ""

    def __call__(self, step: Stepped) -> AnyStepper | None:
        count = step.iteration - self.done
        work = max(count, (products_so_far() - self.products_before) // _PRODUCTS)
        if work < self.next_review:
            return None
        self.next_review = 2 * work
        if work < _FACTORISATIONS * rules.factorisation_cost(self.stepper.model):
            return None
        for tries in self.tries:
            if tries.due == math.inf and not tries.is_over and (finisher := tries(step)) is not None:
                return finisher
        return self._turn(step, "handover", "The run is slow.", self._start(step)) if count >= self.patience else None


class Feasibility(Trigger):
    """The objective can hide a Farkas vector for long.

    Args:
        solve: Solves the constraints alone in at most so many iterations. It returns the proof that they cannot be
            met, or else whether they were.
    """

    def __init__(self, context: Context, solve: Callable[[int], Ending | bool], *, has_sets: bool) -> None:
        self.context, self.solve, self.due = context, solve, _FIRST_TEST
        self.description = _ALONE if has_sets else ""  # a function may have a domain too, but few do

    def __call__(self, step: Stepped) -> Ending | None:
        if not self.context.is_certified:
            self.due = math.inf
            return None
        if self.context.is_gaining:
            self.due = 2 * step.iteration
            return None
        found = self.solve(step.iteration // _LONGER)
        self.due = math.inf if found else _LONGER * step.iteration
        outcome = "cannot be met" if isinstance(found, Ending) else "can be met" if found else "were not met in time"
        self.context.events.record(step.iteration, "feasibility", f"The constraints alone {outcome}.")
        return found if isinstance(found, Ending) else None
