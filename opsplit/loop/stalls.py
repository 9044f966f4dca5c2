"""Stall and cycle detection: a run that cycles, diverges, or whose residual stands still.

The constants here only decide when proof is sought. The tests in `certificates` conclude.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from opsplit.certificates.no_solution import proven_normals, proven_ray
from opsplit.core.arrays import HUGE, Array, distance, norm
from opsplit.core.state import Status
from opsplit.loop.endings import Ending, infeasible, unbounded
from opsplit.methods.stepper import AnyStepper, Drift, Stepped
from opsplit.model.iterate import normals_by_term

_SAME = 0.02  # the relative change of the residual between marks below which it stands still
_SAME_TWICE = 1e-5  # the same between two iterations
_BLOWN_UP = 1e3  # the growth of the residual from its least, or of the solution in all, that suggests no solution
_DRIFTING = 1e-3  # the share of the first residual above which a small relative change may be a long drift
_FIRST_PROBE, _FIRST_HUGE_PROBE = 12, 40  # iterations. On a huge variable, a probe costs about four
_ROUNDING = 30  # a residual within so many rounding errors of the iterates says nothing


class _Mark(NamedTuple):
    iteration: int
    x: Array
    step_size: float
    residual: float


class Stalls:
    """Compares each step of a method with a marked one, which moves on at iterations 1, 2, 3, 4, 6, 9, 13 and so on.

    Between marks that costs one comparison of two numbers, unless the residual is exactly what it was.

    Args:
        is_gaining: Whether the run's checks show that it nears a solution. A huge run is then spared the probes.
    """

    def __init__(self, stepper: AnyStepper, is_gaining: Callable[[], bool]) -> None:
        self.stepper, self.is_gaining = stepper, is_gaining
        self.mark: _Mark | None = None
        self.marked_residual, self.last_residual, self.tolerance = math.inf, math.inf, 0.0
        self.next_mark, self.next_probe = 1, 0
        self.first_residual, self.telltale = math.inf, 0
        self.returns: list[int] = []
        self.origin: Array | None = None
        self.farthest = 0.0
        self.best: Array | None = None
        """The solution at the mark with the least residual, unless it is huge."""
        self.past: list[tuple[int, float]] = []
        """The iteration and the residual of each mark."""

    def __call__(self, step: Stepped) -> Ending | None:
        if abs(step.residual - self.marked_residual) < self.tolerance and (ending := self._cycle(step)):
            return ending
        residual, before, self.last_residual = step.residual, self.last_residual, step.residual
        if step.iteration < self.next_mark:
            return None
        if self.mark is None:
            self.first_residual = residual
        x = step.x if step.iteration > self.stepper.horizon else np.empty(0)  # only a cycle is compared with it
        mark, self.mark = self.mark, _Mark(step.iteration, x, self.stepper.step_size(step), residual)
        if step.x.size <= HUGE and all(residual < each for _, each in self.past):
            self.best = self.stepper.solution(step)
        self.past.append((step.iteration, residual))
        self.marked_residual, self.tolerance = residual, max(1e-10, 10 * self.stepper.eps) * residual
        self.next_mark, self.returns = max(step.iteration + 1, int(1.5 * step.iteration)), []
        if mark is None or step.iteration <= (_FIRST_HUGE_PROBE if step.x.size > HUGE else _FIRST_PROBE):
            return None
        if ending := self._runaway(step):
            return ending
        if not mark.residual or not self._exceeds(step, _ROUNDING * self.stepper.eps):
            return None
        # Without a solution the residual stands still, or follows the step, or grows.
        growth, blown_up = residual / mark.residual, any(residual > _BLOWN_UP * each for _, each in self.past)
        stuck = min(abs(growth - 1), abs(growth * mark.step_size / self.mark.step_size - 1)) < _SAME or blown_up
        if step.iteration < self.next_probe or not (stuck or abs(residual - before) < _SAME_TWICE * residual):
            return None
        if step.x.size > HUGE and self.is_gaining():  # a probe holds some fifty copies
            return None
        self.next_probe = 4 * step.iteration if step.x.size > HUGE else 0
        return self._no_solution(step)

    def behind_convergence(self, step: Stepped) -> Ending | None:
        """Seek proof against a criterion's claim if the residual has hardly fallen: a drift makes any change small."""
        return self._no_solution(step) if step.residual > _DRIFTING * self.first_residual else None

    def _runaway(self, step: Stepped) -> Ending | None:
        """Try the line that a solution has come along as a ray, each time that it has grown."""
        x = self.stepper.model.enter(self.stepper.solution(step))
        origin, size = self.origin, norm(x)
        if not size > self.farthest:
            return None
        is_first = not self.farthest
        self.farthest = size * (_BLOWN_UP if is_first else 1.2)
        self.origin = None if is_first and x.size > HUGE else x  # a huge one is kept only once it has blown up
        return None if origin is None else self._proven(step, [Drift(x - origin)])

    def _no_solution(self, step: Stepped) -> Ending | None:
        return self._proven(step, self.stepper.drifts(step))

    def _proven(self, step: Stepped, drifts: Sequence[Drift]) -> Ending | None:
        if not drifts or self.stepper.model.nonlinear:  # a tangent proves nothing of its map
            return None
        model, iterate = self.stepper.model, self.stepper.iterate(step)
        with np.errstate(all="ignore"):
            for drift in drifts:
                if normals := proven_normals(model, drift.blocks, iterate.x, drift.duals):
                    return infeasible(tuple(normals_by_term(model.given, normals, drift.blocks)))
            for move in (drift.x for drift in drifts if drift.x is not None):
                if (found := proven_ray(model, iterate, move)) is not None:
                    return unbounded(found)
        return None

    def _cycle(self, step: Stepped) -> Ending | None:
        mark = self.mark
        if mark is None or mark.iteration <= self.stepper.horizon:
            return None
        if abs(step.x.item(self.telltale) - mark.x.item(self.telltale)) >= self.tolerance:
            return None
        if distance(step.x, mark.x) >= self.tolerance:
            self.telltale = int(np.abs(step.x - mark.x).argmax())  # in a drift, this one entry will do from now on
            return None
        # One return may be chance, in a scheme with a memory. Three at equal intervals are not.
        self.returns.append(step.iteration - mark.iteration)
        period = self.returns[0]
        if self.returns != [period, 2 * period, 3 * period] or not self._exceeds(step, math.sqrt(self.stepper.eps)):
            return None
        what = f"repeat with period {period}" if period > 1 else "have stalled"
        message = f"The iterates {what} while y and z are {step.residual:.3g} apart, so more iterations will not help."
        return self._no_solution(step) or Ending(Status.CYCLING, message, is_cycle=True)

    def _exceeds(self, step: Stepped, share: float) -> bool:
        """Whether the residual is more than this share of the iterates, and so is not rounding error."""
        return step.residual > share * self.stepper.rounding_scale(step)
