"""The part of an automatic run that is spent on a tame twin, and when the twin is given up."""

import math
from collections.abc import Callable, Iterator

import numpy as np

from opsplit.loop.drive import Trigger
from opsplit.loop.termination import Termination
from opsplit.methods.memory import Start
from opsplit.methods.stepper import AnyStepper, Stepped
from opsplit.model.iterate import Iterate
from opsplit.model.model import Model
from opsplit.presolve.taming import MARGINS, tame_twin, tamed
from opsplit.presolve.untaming import WayBack

_APART = 1e3  # the twin's answer is another if its optimality is so many times better than that of the given problem
_FIRST_REVIEW, _GROWTH = 10, 1.3  # iterations
_PATIENCE, _HOPEFUL = 2000, 1e-4  # iterations after which a twin is given up unless it has reached this optimality


class Twin:
    """A tame twin, which is the model that the methods see. `number` counts the twins from 0."""

    def __init__(self, given: Termination, model: Model, number: int, tolerance: float | None) -> None:
        self.model, self.number, self.margin = model, number, MARGINS[number]
        self.way_back = WayBack(given.model, model)
        self.given, self.own = given, Termination(model, polishes=False, expired=given.expired)
        tolerances = given.tolerances(tolerance)
        self.tolerance = max(tolerances.kkt, tolerances.gap)
        self.first_iteration, self.next_review = math.inf, float(_FIRST_REVIEW)

    def start(self, start: Start) -> Start:
        """Return a start without the huge entries that it may have from the data, or from an earlier answer."""
        iterate = start.iterate
        duals = {key: tamed([dual], self.margin)[0] for key, dual in iterate.duals.items()}
        return start._replace(iterate=Iterate(tamed([iterate.x], self.margin)[0], duals))

    def is_refuted(self, step: Stepped) -> bool:
        """Whether a step solves the twin alone, or the twin is no easier. It looks at growing intervals."""
        if (spent := step.iteration - self.first_iteration) < self.next_review:
            return False
        self.next_review = _GROWTH * spent
        with np.errstate(all="ignore"):
            own = self.own.best_candidate(iterate := self.given.stepper.iterate(step)).certificate.optimality
            if own > self.tolerance and spent < _PATIENCE:
                return False
            if own > max(self.tolerance, _HOPEFUL):
                return True
            given = self.given.best_candidate(self.way_back(iterate)).certificate.optimality
        return given > max(self.tolerance, min(_APART * own, 0.5 if own <= self.tolerance else math.inf))


class Refuted(Trigger):
    """`start_again` returns the method that follows the twin, after so many iterations."""

    description = "The run starts again if the twin turns out to have another answer"

    def __init__(self, twin: Twin, done: int, start_again: Callable[[int], AnyStepper]) -> None:
        self.twin, self.start_again = twin, start_again
        twin.first_iteration = min(twin.first_iteration, done + 1)

    def __call__(self, step: Stepped) -> AnyStepper | None:
        return self.start_again(step.iteration) if self.twin.is_refuted(step) else None


def twins_of(given: Termination, tolerance: float | None, given_up: int) -> Iterator[Twin]:
    """Yield the twins to try in turn, after those that an earlier run has given up."""
    for number in range(given_up, len(MARGINS)):
        with np.errstate(all="ignore"):
            model = tame_twin(given.model, MARGINS[number])
        if model is None:
            return
        yield Twin(given, model, number, tolerance)
