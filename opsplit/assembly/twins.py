"""The part of an automatic run that is spent on a tame twin, and when the twin is given up."""

import math
from collections.abc import Iterator

import numpy as np

from opsplit.certificates.optimality import has_gap_test
from opsplit.loop.termination import GAP, Termination
from opsplit.methods.method import Start
from opsplit.model.iterate import Iterate
from opsplit.model.model import Model
from opsplit.presolve.taming import MARGINS, tame_twin, tamed
from opsplit.presolve.untaming import WayBack

GIVEN_UP = "twins given up"
"""The key under which a run's memory holds how many of the margins have failed."""

_APART = 1e3  # the twin's answer is another if its optimality is so many times better than that of the given problem
_FIRST_REVIEW, _GROWTH = 10, 1.3  # iterations
_PATIENCE, _HOPEFUL = 2000, 1e-4  # iterations after which a twin is given up unless it has reached this optimality


class Twin:
    """A tame twin, which is the model that the methods see. `tolerance` is that of the run's test."""

    def __init__(self, given: Termination, model: Model, margin: float, tolerance: float | None) -> None:
        self.model, self.margin, self.way_back = model, margin, WayBack(given.model, model)
        self.given, self.own = given, Termination(model, polishes=False, expired=given.expired)
        self.tolerance = tolerance or (max(GAP, given.default) if has_gap_test(model) else given.default)
        self._next_review, self._first = 0.0, math.inf

    def start(self, start: Start) -> Start:
        """Return a start without the huge entries that it may have from the data, or from an earlier answer."""
        iterate = start.iterate
        duals = {key: tamed([dual], self.margin)[0] for key, dual in iterate.duals.items()}
        return start._replace(iterate=Iterate(tamed([iterate.x], self.margin)[0], duals))

    def is_refuted(self) -> bool:
        """Whether the latest state solves the twin alone, or the twin is no easier. It looks at growing intervals."""
        method, state = self.given.method, self.given.state
        self._first = min(self._first, state.iteration)
        if (spent := state.iteration - self._first) < max(self._next_review, _FIRST_REVIEW):
            return False
        self._next_review = _GROWTH * spent
        with np.errstate(all="ignore"):
            own = self.own.best_candidate(iterate := method.iterate(state)).certificate.optimality
            if own > self.tolerance and spent < _PATIENCE:
                return False
            if own > max(self.tolerance, _HOPEFUL):
                return True
            given = self.given.best_candidate(self.way_back(iterate)).certificate.optimality
        return given > max(self.tolerance, min(_APART * own, 0.5 if own <= self.tolerance else math.inf))


def twins_of(given: Termination, tolerance: float | None, start: Start) -> Iterator[Twin]:
    """Yield the twins to try in turn, from the one that an earlier run had reached."""
    for margin in MARGINS[start.memory.get(GIVEN_UP, 0) :]:
        with np.errstate(all="ignore"):
            model = tame_twin(given.model, margin)
        if model is not None:
            yield Twin(given, model, margin, tolerance)
