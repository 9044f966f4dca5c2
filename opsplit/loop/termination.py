"""When to test optimality, and on which candidates. The verdict is that of `certificates`."""

import math
from collections.abc import Callable
from contextlib import suppress
from itertools import chain
from typing import NamedTuple

import numpy as np

from opsplit.certificates.gap import SINGLE_ROUNDING, Figures
from opsplit.certificates.optimality import Candidate, Certificate
from opsplit.certificates.verdict import (
    Tolerances,
    alternatives,
    best_candidate,
    candidate_of,
    tolerances_for,
    with_zero_duals,
)
from opsplit.core.arrays import HUGE
from opsplit.core.errors import ProxError
from opsplit.linalg.routes import is_picture
from opsplit.loop.polish import polished
from opsplit.methods.stepper import AnyStepper, Stepped
from opsplit.model.iterate import Iterate
from opsplit.model.model import Model

_SLOW, _PATIENCE = 30, 100  # a run is slow if it has gained less than this in its latter half, after so many iterations
_NEAR = 1e-3  # an optimality at which a cycle may be on its way to a solution
_FAR_OFF = 0.1  # an optimality that is not worth measuring exactly, and after which the next check can wait longer
_RUNGS = 2  # checks for each factor of ten by which a promising residual falls
_SMALL = 1e-4  # a solution below this fraction of the run's largest point may be 0
_STEEPEST = 4  # the power of the iterations by which a picture's error falls, at most. It times the next check
_FIRST_FEW = 4  # iterations after which that error is about 1
_GAIN = 1.5  # the factor by which the error of a picture falls in the latter half of a run, unless it has stalled
_LEAST_WAIT = 5  # iterations between two checks of a picture. A check costs from one to three
_LONG_RUN = 1000  # iterations after which a test in 32 bits that gains nothing may be held up by its own rounding
_POLISHES = 3  # polishing may spoil a certificate, and send the run on, so many times before a point is taken as it is


class Accepted(NamedTuple):
    """An iterate, and the candidate near it that ends the run.

    Attributes:
        unresolved: None if it has passed. Otherwise the term whose columns put it beyond the range of the test.
    """

    iterate: Iterate
    candidate: Candidate
    unresolved: int | None = None


class Shortfall(NamedTuple):
    """The figures with which a picture has failed the gap test after some iteration, and that test's tolerance."""

    iteration: int
    figures: Figures
    tolerance: float


def _figure(candidate: Candidate) -> float:
    """Return the KKT test's figure, or 1 if it is far off."""
    return min(candidate.kkt_optimality(_FAR_OFF), 1.0)


def _halfway(figures: list[tuple[int, float]], iteration: int) -> float:
    """Return the last figure from the first half of a run, or inf if there is none."""
    return next((figure for when, figure in reversed(figures) if 2 * when <= iteration), math.inf)


class Termination:
    """Tests the latest step of one run, which the loop keeps in `stepper` and `step`.

    Args:
        polishes: Whether a solution is moved exactly into its sets before it is certified.
        expired: Says that there is no time left for that.

    Attributes:
        way_back: From an iterate of the methods to one of the model, where they run on another.
        shortfalls: Those of the checks of a picture that the gap test has failed.
    """

    stepper: AnyStepper
    step: Stepped

    def __init__(self, model: Model, *, polishes: bool, expired: Callable[[], bool]) -> None:
        self.model, self.polishes, self.expired = model, polishes, expired
        self.defaults = tolerances_for(model, None)
        self.accepted: Accepted | None = None
        self.accepted_at: Stepped | None = None
        self.way_back: Callable[[Iterate], Iterate] | None = None
        self.shortfalls: list[Shortfall] = []
        self._in_cycle, self._spoilt = _NEAR, 0
        self._schedules: dict[float | None, _Schedule] = {}

    @property
    def asked(self) -> tuple[float | None, ...]:
        """The tolerances at which the run's criterion has asked for the certificate. None is the default."""
        return tuple(self._schedules)

    def is_optimal(self, tolerance: float | None) -> bool:
        if (schedule := self._schedules.get(tolerance)) is None:
            schedule = self._schedules[tolerance] = _Schedule(self.model, self.tolerances(tolerance))
        return schedule.ask(self, self.step)

    def is_gaining(self) -> bool:
        """Whether the gap test of a picture shows that the run still nears a solution, however its residual behaves."""
        return any(schedule.is_gaining for schedule in self._schedules.values())

    def check_if_near(self, step: Stepped) -> None:
        """Make a check due at a run's last step, where the gap test may have come to pass since it was last made."""
        for schedule in self._schedules.values():
            if schedule.is_near:
                schedule.due = step.iteration

    def is_about_to_pass(self) -> bool:
        """Whether a picture still gains, with its gap near the tolerance.

        Rounding shows first in the dual residual, so that has to be within the tolerance, or falling fast.
        """
        if len(self.shortfalls) < 2 or not self.is_gaining():
            return False
        before, (_, latest, tolerance) = self.shortfalls[-2:]
        return latest.gap <= _SLOW * tolerance and latest.dual < max(tolerance, before.figures.dual / _GAIN)

    def has_stopped_gaining(self) -> bool:
        """Whether the KKT test has shown no real gain in the last three quarters of the run, at any tolerance."""
        each = [schedule.figures for schedule in self._schedules.values()]
        start = self.step.iteration / 4
        early = [min((figure for when, figure in own if when <= start), default=math.inf) for own in each]
        late = [min((figure for when, figure in own if when > start), default=0.0) for own in each]
        return bool(each) and all(before < 2 * after for before, after in zip(early, late, strict=True))

    def tolerances(self, tolerance: float | None) -> Tolerances:
        return self.defaults if tolerance is None else tolerances_for(self.model, tolerance)

    def accepts(self, iterate: Iterate, tolerance: float | None) -> bool:
        """Whether an iterate that is not the run's own passes the KKT test."""
        iterate = self.way_back(iterate) if self.way_back else iterate
        return self.test(iterate, self.candidate(iterate).in_double(), self.tolerances(tolerance).without_gap)

    def iterate(self, step: Stepped) -> Iterate:
        """Return the solution and the duals of the latest step."""
        iterate = self.stepper.iterate(step)
        return self.way_back(iterate) if self.way_back else iterate

    def candidate(self, iterate: Iterate) -> Candidate:
        if self.accepted is not None and self.accepted.iterate is iterate:
            return self.accepted.candidate
        return candidate_of(self.model, iterate)

    def best_candidate(self, iterate: Iterate) -> Candidate:
        """Return the iterate's point with the duals that show most."""
        return best_candidate(self.candidate(iterate), self.defaults.kkt)

    def certificate(self, step: Stepped) -> Certificate:
        """Return that of the latest step's `best_candidate`."""
        with np.errstate(all="ignore"):
            return self.best_candidate(self.iterate(step)).certificate

    def cycle_nears_a_solution(self, step: Stepped) -> bool:
        """Whether the solution of a cycle is nearly optimal, and more so than when last asked. A check is then due.

        Any point of a discrete set is stationary, so in a nonconvex cycle each term has to be so by itself.
        """
        if not self._schedules:
            return False
        iterate = self.iterate(step)
        best = self.best_candidate(iterate) if self.model.is_convex else with_zero_duals(self.candidate(iterate))
        if not best.certificate.optimality < self._in_cycle:
            return False
        self._in_cycle = best.certificate.optimality / 2
        for schedule in self._schedules.values():
            schedule.due = step.iteration
        return True

    def test(
        self, iterate: Iterate, first: Candidate, tolerances: Tolerances, *, small: bool = False, slow: bool = False
    ) -> bool:
        """Return whether a candidate, or one of its alternatives, is now `accepted`.

        Those are not tried where the candidate is about to pass, unless the run is `slow`.
        """
        if tolerances.gap and first.gap_optimality <= tolerances.gap and tolerances.are_met_by(first):
            return self._accept(iterate, first, tolerances)  # which spares a picture the KKT test
        if first.is_single:
            return False
        is_near = not slow and _figure(first) <= _SLOW * tolerances.default
        for found in chain([first], () if is_near else alternatives(first, at_zero=small, refined=slow)):
            if tolerances.are_met_by(found):
                return self._accept(iterate, found, tolerances)
            if (term := tolerances.unresolved_in(found)) is not None:
                self.accepted = Accepted(iterate, found, term)
                return True
        return False

    def _accept(self, iterate: Iterate, found: Candidate, tolerances: Tolerances) -> bool:
        is_polished = self.accepted is not None and self.accepted.candidate is found
        exact = found if is_polished else self.polish(iterate, found)
        if exact is found or tolerances.are_met_by(exact):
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

    def __init__(self, model: Model, tolerances: Tolerances) -> None:
        self.tolerances, self.is_exact = tolerances, model.is_exact
        self.gap_first = bool(tolerances.gap) and is_picture(model.space, model.maps)
        self.stepper: AnyStepper | None = None
        self.figures: list[tuple[int, float]] = []
        self.gaps: list[tuple[int, float]] = []
        self.worth_a_norm, self.rung, self.first_residual, self.first_size = math.inf, math.inf, 0.0, 0.0
        self.next_norm = self.next_chance = self.due = self.resting_until = 0
        self.is_slow = self.is_near = False

    @property
    def is_gaining(self) -> bool:
        """Whether the gap test's latest figure is well below its first, and its last in the run's first half."""
        if not self.gaps:
            return False
        iteration, figure = self.gaps[-1]
        return figure < 1 and _GAIN * figure < min(_halfway(self.gaps, iteration), self.gaps[0][1])

    def ask(self, termination: Termination, step: Stepped) -> bool:
        stepper, iteration = termination.stepper, step.iteration
        if stepper is not self.stepper:
            self._begin(stepper, step)
        if has_chance := iteration >= self.next_chance:
            self.next_chance = iteration + 2 + iteration // 8
        is_due = iteration >= self.due
        # The norms cost as much as a cheap prox, so they are skipped while the residual is far too large.
        if step.residual > self.worth_a_norm and iteration < self.next_norm and not is_due:
            return False
        if stepper.model.space.device and not (is_due or has_chance):  # there, each norm is also a wait
            return False
        scale = stepper.residual_scale(step)
        level = max(self.tolerances.kkt * scale, stepper.eps**1.5 * self.first_residual)
        self.worth_a_norm, self.next_norm = 10 * level, iteration + (64 if step.x.size > HUGE else 16)
        is_promising = step.residual <= level
        if not self.is_exact:  # the certificate takes such a term's dual on trust, so the run must rest
            is_due = is_promising
        elif is_promising and not is_due:
            is_due = self._has_gained(step, scale, has_chance=has_chance)
        if not is_due:
            return False
        with np.errstate(all="ignore"):
            return self._check(termination, step, at_rest=step.residual <= self.tolerances.default * scale)

    def _begin(self, stepper: AnyStepper, step: Stepped) -> None:
        """Another method has its residuals on another scale."""
        self.stepper, self.rung, self.worth_a_norm = stepper, math.inf, math.inf
        self.first_residual, self.first_size = step.residual, stepper.sizes(step)[1]
        earliest = _FIRST_FEW / self.tolerances.gap ** (1 / _STEEPEST) if self.gap_first else math.inf
        self.due = max(self.due, int(min(stepper.first_check, earliest)))

    def _has_gained(self, step: Stepped, scale: float, *, has_chance: bool) -> bool:
        """Whether the relative residual has passed another rung of a fixed ladder, or enough iterations have."""
        if step.iteration < self.resting_until:
            return False
        is_measured = step.residual > 0 and 0 < scale < math.inf
        rung = math.ceil(_RUNGS * (math.log10(step.residual) - math.log10(scale))) if is_measured else -math.inf
        is_new, self.rung = rung < self.rung, min(rung, self.rung)
        return is_new or has_chance

    def _check(self, termination: Termination, step: Stepped, *, at_rest: bool) -> bool:
        stepper, iteration, tolerances = termination.stepper, step.iteration, self.tolerances
        candidate = termination.candidate(iterate := termination.iterate(step))
        if candidate.is_single and self._needs_double(iteration, candidate, at_rest=at_rest):
            candidate = candidate.in_double()
        # On a picture the gap test is the cheaper, and tells how far there is to go.
        figure = candidate.gap_optimality if self.gap_first else math.inf
        if self.gap_first:
            self.gaps.append((iteration, figure))
            self.is_near = figure <= _SLOW * tolerances.gap
            if tolerances.gap < figure and (figures := candidate.gap_figures) is not None:
                termination.shortfalls.append(Shortfall(iteration, figures, tolerances.gap))
        if tolerances.gap < figure and (candidate.is_single or self.is_gaining or (figure < 1 and not at_rest)):
            growth = min(max((figure / tolerances.gap) ** (1 / _STEEPEST) - 1, 0.08), 0.5)
            self.due = self.resting_until = iteration + max(_LEAST_WAIT, int(growth * iteration))
            return False
        if is_due := iteration >= self.due:
            self.is_slow = (at_rest or not self.gap_first) and self._has_slowed(iteration, candidate)
        of_solution, largest = stepper.sizes(step)
        small = of_solution <= _SMALL * max(self.first_size, largest)
        tolerances = tolerances if self.gap_first or self.is_slow else tolerances.without_gap
        if termination.test(iterate, candidate, tolerances, small=small, slow=self.is_slow):
            termination.accepted_at = step
            return True
        self.is_near = bool(tolerances.gap) and candidate.gap_optimality <= _SLOW * tolerances.gap
        if candidate.is_single:
            self.due = self.resting_until = iteration + max(_LEAST_WAIT, iteration // 8)
        elif is_due:
            self.figures.append((iteration, figure := _figure(candidate)))
            self.due = iteration + max(stepper.first_check // 3, iteration // (2 if figure > _FAR_OFF else 5))
        return False

    def _needs_double(self, iteration: int, candidate: Candidate, *, at_rest: bool) -> bool:
        """Whether the gap test in 32 bits cannot end the run: the tolerance is near its rounding, or it has stalled."""
        if self.tolerances.gap < 4 * SINGLE_ROUNDING:
            return True
        if (figure := candidate.gap_optimality) <= self.tolerances.gap or not (at_rest or iteration >= _LONG_RUN):
            return False
        return figure > _FAR_OFF or _halfway(self.gaps, iteration) < _GAIN * figure

    def _has_slowed(self, iteration: int, candidate: Candidate) -> bool:
        """Whether the KKT test's figure has fallen too little, in the latter half of a long run, to pass soon."""
        return iteration >= _PATIENCE and _halfway(self.figures, iteration) < _SLOW * _figure(candidate)
