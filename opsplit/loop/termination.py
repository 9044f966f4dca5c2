"""The termination check: when to test optimality, and on which candidates. Only the certificate concludes."""

import math
from collections.abc import Callable, Iterator
from contextlib import suppress
from itertools import chain
from typing import NamedTuple

import numpy as np

from opsplit.certificates.optimality import Candidate, has_gap_test
from opsplit.core.arrays import HUGE, norm
from opsplit.core.errors import ProxError
from opsplit.core.state import State
from opsplit.linalg.routes import is_picture
from opsplit.loop.polish import polished
from opsplit.methods.method import Method
from opsplit.model.iterate import Iterate, cancelling, duals_on
from opsplit.model.model import Model
from opsplit.stopping.residual import default_tolerance

GAP = 5e-7
"""The default tolerance of the gap test."""

_SETS = 1e-13  # the default tolerance of sets with no multiplier: x gives the only scale, and they may be far smaller
_SLOW, _PATIENCE = 30, 100  # a run is slow if it has gained less than this in its latter half, after so many iterations
_NEAR = 1e-3  # an optimality at which a cycle may be on its way to a solution
_FAR_OFF = 0.1  # an optimality that is not worth measuring exactly, and after which the next check can wait longer
_RUNGS = 2  # checks for each factor of ten by which a promising residual falls
_SMALL = 1e-4  # a solution below this fraction of the run's largest point may be 0
_STEEPEST = 4  # the power of the iterations by which a picture's error falls, at most. It times the next check
_FIRST_FEW = 4  # iterations after which that error is about 1
_POLISHES = 3  # polishing may spoil a certificate, and send the run on, so many times before a point is taken as it is


class Accepted(NamedTuple):
    """An iterate, and the candidate near it that ends the run.

    Attributes:
        unresolved: None if it has passed. Otherwise the term whose columns put it beyond the range of the test.
    """

    iterate: Iterate
    candidate: Candidate
    unresolved: int | None = None


def _figure(candidate: Candidate) -> float:
    """Return the KKT test's figure, or 1 if it is far off."""
    return min(candidate.kkt_optimality(_FAR_OFF), 1.0)


class Termination:
    """Tests the latest state of one run, which the loop keeps in `method` and `state`.

    Args:
        polishes: Whether a solution is moved exactly into its sets before it is certified.
        expired: Says that there is no time left for that.
    """

    method: Method
    state: State

    def __init__(self, model: Model, *, polishes: bool, expired: Callable[[], bool]) -> None:
        self.model, self.polishes, self.expired = model, polishes, expired
        self._of_sets = max(_SETS, 10 * model.eps)
        self.default = self._of_sets if model.only_sets else default_tolerance(model.eps)
        self.accepted: Accepted | None = None
        self.accepted_at: State | None = None
        self.largest = 0.0
        """The size of the run's first points."""
        self.way_back: Callable[[Iterate], Iterate] | None = None
        """From an iterate of the methods to one of the model, where they run on another."""
        self._in_cycle = _NEAR
        self._spoilt = 0
        self._schedules: dict[float | None, _Schedule] = {}

    @property
    def is_asked(self) -> bool:
        """Whether the run's criterion asks for a certificate."""
        return bool(self._schedules)

    def is_optimal(self, tolerance: float | None) -> bool:
        if (schedule := self._schedules.get(tolerance)) is None:
            schedule = self._schedules[tolerance] = _Schedule(self, tolerance)
        return schedule.ask(self.state)

    def accepts(self, iterate: Iterate, tolerance: float | None) -> bool:
        """Whether an iterate that is not the run's own passes the KKT test."""
        iterate = self.way_back(iterate) if self.way_back else iterate
        return self.test(iterate, self.candidate(iterate), self.default if tolerance is None else tolerance)

    def unresolved_at(self, state: State) -> object | None:
        """Return the term that has put this state beyond the range of the test, if it was accepted only as that."""
        if self.accepted is None or self.accepted_at is not state or self.accepted.unresolved is None:
            return None
        return self.model.terms[self.accepted.unresolved]

    def iterate(self, state: State) -> Iterate:
        """Return the solution and the duals of the latest state."""
        iterate = self.method.iterate(state)
        return self.way_back(iterate) if self.way_back else iterate

    def best_candidate(self, iterate: Iterate) -> Candidate:
        """Return the iterate's point with the duals that show most."""
        first = self.candidate(iterate)
        if first.certificate.optimality <= self.default:
            return first
        return min(first, *self.alternatives(first, small=False), key=lambda each: each.certificate.optimality)

    def cycle_nears_a_solution(self, state: State) -> bool:
        """Whether the solution of a cycle is nearly optimal, and more so than when last asked. A check is then due.

        Any point of a discrete set is stationary, so in a nonconvex cycle each term has to be so by itself.
        """
        if not self.is_asked:
            return False
        iterate = self.iterate(state)
        if self.model.is_convex:
            figure = self.best_candidate(iterate).certificate.optimality
        else:
            figure = next(self.alternatives(self.candidate(iterate), small=False)).certificate.optimality
        if not figure < self._in_cycle:
            return False
        self._in_cycle = figure / 2
        for schedule in self._schedules.values():
            schedule.due = state.iteration
        return True

    def candidate(self, iterate: Iterate) -> Candidate:
        if self.accepted is not None and self.accepted.iterate is iterate:
            return self.accepted.candidate
        model = self.model.centred
        return Candidate(model, iterate.x, duals_on(model, model.blocks, iterate._replace(x=model.centre(iterate.x))))

    def alternatives(self, first: Candidate, *, small: bool, slow: bool = False) -> Iterator[Candidate]:
        """Yield what a run can approach and never reach: duals that cancel exactly or are 0, and if `small`, x = 0.

        A `slow` run may be held up by the rounding error in its duals, which the test's own proxes have shed.
        """
        model, x = self.model.centred, first.x
        zeros = {block.key: block.K.range.zeros() for block in model.blocks}
        yield first.with_duals(zeros)
        if (duals := cancelling(model, first.duals, model.centre(x))) is not None:
            yield first.with_duals(duals)
        if slow:
            yield first.with_duals(first.subgradients)
        for duals in (first.duals, zeros) if small and x.any() else ():
            yield Candidate(model, np.zeros_like(x), duals)

    def test(
        self,
        iterate: Iterate,
        first: Candidate,
        kkt: float,
        gap: float = 0.0,
        *,
        small: bool = False,
        slow: bool = False,
    ) -> bool:
        """Return whether a candidate, or one of its alternatives, is `accepted` at one of these tolerances."""

        def passes(candidate: Candidate) -> bool:
            by_gap = gap > 0 and candidate.gap_optimality <= gap
            if not (by_gap or (candidate.kkt_optimality(kkt) <= kkt and candidate.certificate.optimality <= kkt)):
                return False
            return kkt > self.default or candidate.unpriced_violation(kkt) <= min(kkt, self._of_sets)

        if gap > 0 and first.gap_optimality <= gap and passes(first):  # which spares a picture the KKT test
            return self._accept(iterate, first, passes)
        is_near = not slow and _figure(first) <= _SLOW * self.default
        for found in chain([first], () if is_near else self.alternatives(first, small=small, slow=slow)):
            if passes(found):
                return self._accept(iterate, found, passes)
            if found.kkt_optimality(min(kkt, self.default)) < math.inf and found.conditioning.unresolved is not None:
                self.accepted = Accepted(iterate, found, found.conditioning.unresolved)
                return True
        return False

    def _accept(self, iterate: Iterate, found: Candidate, passes: Callable[[Candidate], bool]) -> bool:
        if passes(exact := self.polish(iterate, found)):
            found = exact
        elif self._spoilt < _POLISHES:
            self._spoilt += 1
            return False
        self.accepted = Accepted(iterate, found)
        return True

    def polish(self, iterate: Iterate, candidate: Candidate) -> Candidate:
        """Return the candidate at a point nearby that meets its terms exactly, or else as it is."""
        if self.polishes and candidate.x is iterate.x:
            with suppress(ProxError):
                x = iterate.polished() if iterate.polished else polished(self.model, iterate, self.expired)
                if not np.array_equal(x, iterate.x):
                    return Candidate(self.model, x, candidate.duals)
        return candidate


class _Schedule:
    """The checks at one tolerance: at ever longer intervals, and more often once the residual promises success.

    The iterations at which it may check do not depend on the tolerance. So a looser one makes every check that a
    tighter one does, and never ends later. Only a picture skips ahead, by how far its error is from the tolerance.
    """

    def __init__(self, termination: Termination, tolerance: float | None) -> None:
        self.termination, model = termination, termination.model
        self.kkt = termination.default if tolerance is None else tolerance
        self.gap = (max(GAP, self.kkt) if tolerance is None else tolerance) if has_gap_test(model) else 0.0
        self.gap_first = bool(self.gap) and is_picture(model.space, model.maps)
        self.method: Method | None = None
        self.figures: list[tuple[int, float]] = []
        self.worth_a_norm, self.rung, self.first = math.inf, math.inf, 0.0
        self.next_norm = self.next_chance = self.due = self.resting_until = 0
        self.is_slow = False

    def ask(self, state: State) -> bool:
        termination, iteration = self.termination, state.iteration
        method = termination.method
        if method is not self.method:  # its residuals are on another scale
            self.method, self.rung, self.first, self.worth_a_norm = method, math.inf, state.residual, math.inf
            earliest = _FIRST_FEW / self.gap ** (1 / _STEEPEST) if self.gap_first else math.inf
            self.due = max(self.due, int(min(method.first_check, earliest)))
            termination.largest = max(norm(state.x_before), norm(state.y), norm(state.z))
        if has_chance := iteration >= self.next_chance:
            self.next_chance = iteration + 2 + iteration // 8
        is_due = iteration >= self.due
        # The norms cost as much as a cheap prox, so they are skipped while the residual is far too large.
        if state.residual > self.worth_a_norm and iteration < self.next_norm and not is_due:
            return False
        scale = method.residual_scale(state)
        level = max(self.kkt * scale, method.eps**1.5 * self.first)
        self.worth_a_norm, self.next_norm = 10 * level, iteration + (64 if state.z.size > HUGE else 16)
        promising = state.residual <= level
        if not termination.model.is_exact:  # the certificate takes such a term's dual on trust, so the run must rest
            if not promising:
                return False
        elif not (is_due or (promising and self._has_gained(state, scale, has_chance=has_chance))):
            return False
        with np.errstate(all="ignore"):
            return self._check(state, at_rest=state.residual <= termination.default * scale)

    def _has_gained(self, state: State, scale: float, *, has_chance: bool) -> bool:
        """Whether the relative residual has passed another rung of a fixed ladder, or enough iterations have."""
        if state.iteration < self.resting_until:
            return False
        is_measured = state.residual > 0 and 0 < scale < math.inf
        rung = math.ceil(_RUNGS * (math.log10(state.residual) - math.log10(scale))) if is_measured else -math.inf
        is_new, self.rung = rung < self.rung, min(rung, self.rung)
        return is_new or has_chance

    def _check(self, state: State, *, at_rest: bool) -> bool:
        termination, method, iteration = self.termination, self.termination.method, state.iteration
        candidate = termination.candidate(iterate := termination.iterate(state))
        # On a picture the gap test is the cheaper, and tells how far there is to go.
        if self.gap_first and not at_rest and self.gap < (figure := candidate.gap_optimality) < 1:
            growth = min(max((figure / self.gap) ** (1 / _STEEPEST) - 1, 0.08), 0.5)
            self.due = self.resting_until = iteration + max(10, int(growth * iteration))
            return False
        if is_due := iteration >= self.due:
            self.is_slow = (at_rest or not self.gap_first) and self._has_slowed(iteration, candidate)
        small = norm(state.z) <= _SMALL * max(termination.largest, norm(state.x_before))
        gap = self.gap if self.gap_first or self.is_slow else 0.0
        if termination.test(iterate, candidate, self.kkt, gap, small=small, slow=self.is_slow):
            termination.accepted_at = state
            return True
        if is_due:
            self.figures.append((iteration, figure := _figure(candidate)))
            self.due = iteration + max(method.first_check // 3, iteration // (2 if figure > _FAR_OFF else 5))
        return False

    def _has_slowed(self, iteration: int, candidate: Candidate) -> bool:
        """Whether the KKT test's figure has fallen too little, in the latter half of a long run, to pass soon."""
        earlier = [figure for when, figure in self.figures if 2 * when <= iteration]
        return iteration >= _PATIENCE and bool(earlier) and earlier[-1] < _SLOW * _figure(candidate)
