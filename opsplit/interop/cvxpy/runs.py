"""The runs on one cone programme. A slow one is paused, to centre its cones or to decide whether they meet."""

from __future__ import annotations

import math
import warnings
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, cast

import numpy as np
from cvxpy import settings

from opsplit.assembly.result import Result
from opsplit.assembly.solve import solve
from opsplit.assembly.solver import Solver
from opsplit.assembly.start import Earlier
from opsplit.core.arrays import Array
from opsplit.core.errors import ConvergenceWarning
from opsplit.core.state import Status
from opsplit.core.traits import limit_of, time_allowed_by
from opsplit.interop.cvxpy.centres import Centres, duals_before, has_centres, moves_to, origin, recentred
from opsplit.interop.cvxpy.feasibility import has_no_objective, refutes, widened
from opsplit.interop.cvxpy.programme import Programme
from opsplit.interop.cvxpy.statuses import status_of
from opsplit.interop.cvxpy.translation import Translation
from opsplit.linalg import LinearMap
from opsplit.planning import rules

_FIRST_PAUSE = 500  # iterations
_AFTER_A_MOVE, _AFTER_NONE = 1.25, 4  # how much longer the next run is, if the centres have moved and if not


class Answer(NamedTuple):
    """`result` is the last run's. `duals` has an entry for each row, and is an infeasible model's Farkas vector."""

    status: str
    result: Result
    duals: Array | None
    iterations: int
    seconds: float


class WarmStart(NamedTuple):
    """What the next solve of a model goes on from."""

    result: Result | None = None
    maps: Sequence[LinearMap] = ()
    centres: Centres | None = None


class _Moved(Earlier):
    """A result's point, with duals for other centres. Its steps and its linear system no longer apply."""

    def __init__(self, result: Result, duals: Sequence[Array]) -> None:
        self.solution, self.status, self.state, self._duals = result.solution, result.status, result.state, duals

    @property
    def duals(self) -> tuple[Array, ...]:
        return tuple(self._duals)


class Runs:
    """They share the budgets among the `options`, which are keywords of `solve`. A user's own solver is not paused."""

    def __init__(
        self, programme: Programme, solver: Solver, options: Mapping[str, Any], earlier: WarmStart, *, verbose: bool
    ) -> None:
        self.programme, self.solver, self.options, self.verbose = programme, solver, options, verbose
        self.earlier, self.centres = earlier, earlier.centres or origin(programme)
        self.translation = Translation(recentred(programme, self.centres), known=earlier.maps)
        self.stop = rules.stop(solver.stop, (), **options)
        self.iterations, self.seconds = 0, 0.0

    def finish(self) -> tuple[Answer, WarmStart]:
        """Return the answer, and the start for the next solve."""
        may_pause = self.solver == Solver() and (has_no_objective(self.programme) or has_centres(self.programme))
        length = _FIRST_PAUSE if may_pause else math.inf
        result = self._run(self.translation, self.earlier.result, length)
        while may_pause and result.status is Status.MAX_ITERATIONS and self._has_budget():
            start: Earlier | Array = result
            if moves := moves_to(self.programme, self.centres, result.solution):
                start = self._recentre(result, moves)
            elif has_no_objective(self.programme):
                found = self._phase_one(result, length)
                if isinstance(found, Answer):
                    return found, self.earlier
                if not self._has_budget():
                    break
                start = found
            length *= _AFTER_A_MOVE if moves else _AFTER_NONE
            result = self._run(self.translation, start, length)
        return self._answer(result)

    def _has_budget(self) -> bool:
        return self.iterations < limit_of(self.stop) and self.seconds < time_allowed_by(self.stop)

    def _run(self, translation: Translation, start: Earlier | Array | None, length: float) -> Result:
        options = dict(self.options)
        if length < math.inf:
            options["max_iterations"] = int(min(length, limit_of(self.stop) - self.iterations))
        if self.iterations and (allowed := time_allowed_by(self.stop)) < math.inf:
            options["time_limit"] = max(allowed - self.seconds, 1e-9)
        with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):  # CVXPY warns by the status
            result = solve(translation.problem, self.solver, x0=cast(Result, start), progress=self.verbose, **options)
        self.iterations += result.iterations
        self.seconds += result.elapsed
        if self.verbose:
            print(result.message)
        return result

    def _recentre(self, result: Result, moves: Centres) -> Earlier | Array:
        """Move the centres, and return the result as a start there."""
        before, self.centres = self.translation, Centres(*map(np.add, self.centres, moves))
        self.translation = Translation(recentred(self.programme, self.centres), known=before.maps)
        if not result.duals:
            return result.solution
        duals = duals_before(self.programme, Centres(*map(np.negative, moves)), before.duals(result.duals))
        return _Moved(result, self.translation.with_cone_duals(result.duals, duals))

    def _phase_one(self, paused: Result, length: float) -> Answer | Earlier | Array:
        """Return the answer if the cones are shown not to meet, and otherwise where to go on from."""
        programme = recentred(self.programme, self.centres)
        translation = Translation(widened(programme, paused.solution))
        found = self._run(translation, np.r_[paused.solution, 0.0], length)
        if not (found.duals and found.status in (Status.CONVERGED, Status.MAX_ITERATIONS)):
            return paused
        x, margin, duals = found.solution[:-1], found.solution[-1], translation.duals(found.duals)[:-1]
        if found.converged and refutes(programme, duals, x):
            farkas = duals_before(self.programme, self.centres, duals)
            return Answer(settings.INFEASIBLE_INACCURATE, paused, farkas, self.iterations, self.seconds)
        return x if found.converged or margin < 0 else paused

    def _answer(self, result: Result) -> tuple[Answer, WarmStart]:
        status = status_of(result)
        is_present = status in settings.SOLUTION_PRESENT  # otherwise the iterates have run off, and are no start
        by_term = result.duals if is_present else result.farkas
        duals = duals_before(self.programme, self.centres, self.translation.duals(by_term)) if by_term else None
        start = WarmStart(result, centres=self.centres) if is_present else self.earlier
        answer = Answer(status, result, duals, self.iterations, self.seconds)
        return answer, start._replace(maps=self.translation.maps)
