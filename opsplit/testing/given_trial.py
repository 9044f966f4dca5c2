"""A scheme on a problem of the user's. Its answer is not known, so the certificate and the automatic solver judge."""

import math
from collections import deque
from collections.abc import Callable, Iterable, Mapping, Sequence
from itertools import islice
from typing import NamedTuple, TypeAlias

from opsplit.assembly.problem import Point, Problem
from opsplit.assembly.result import Result
from opsplit.assembly.solver import Solver
from opsplit.assembly.start import presolve
from opsplit.core import checks, traits
from opsplit.core.arrays import Array, distance, epsilon, norm
from opsplit.core.errors import OpsplitTypeError, OpsplitValueError
from opsplit.core.libraries import inward, require_host
from opsplit.core.state import State, Status
from opsplit.testing.subject import Broken, show
from opsplit.testing.trial import CONVERGES, FIXED_POINTS, INITIAL, SHORT, SOLVED, Trial, as_numpy, is_convex

Entry: TypeAlias = Problem | tuple[Problem, Point]
Problems: TypeAlias = Problem | Iterable[Entry] | Mapping[str, Entry]

_BUDGET = 3000  # iterations
_BLOWN_UP = 1e6  # times the residuals of the first iterations


class Given(NamedTuple):
    """A problem of the user's, named as it is found in the argument."""

    name: str
    problem: Problem
    x0: Point | None

    def __str__(self) -> str:
        return self.name


def given_problems(problems: Problems | None) -> list[Given]:
    """Check the `problems` argument."""
    if problems is None:
        return []
    entries = [problems] if isinstance(problems, Problem) or _has_start(problems) else problems
    if not isinstance(entries, Iterable) or isinstance(entries, str):
        fix = f"For a seed, write seed={problems}" if isinstance(problems, int) else "Pass [Problem(f, g)]"
        raise OpsplitTypeError(
            f"problems must be a list or a mapping of Problems, but got {checks.brief(problems)}. {fix}."
        )
    keyed = entries.items() if isinstance(entries, Mapping) else enumerate(entries)
    if not (given := [_given(f"problems[{key!r}]", entry) for key, entry in keyed]):
        raise OpsplitValueError("problems is empty. Pass at least one Problem, or leave it out.")
    return given


def _has_start(entry: object) -> bool:
    return isinstance(entry, tuple) and len(entry) == 2 and not any(map(_is_entry, entry[1:])) and _is_entry(entry[0])


def _is_entry(entry: object) -> bool:
    return isinstance(entry, Problem) or _has_start(entry)


def _given(name: str, entry: object) -> Given:
    problem, x0 = entry if isinstance(entry, tuple) and _has_start(entry) else (entry, None)
    if not isinstance(problem, Problem):
        raise OpsplitTypeError(f"{name} must be a Problem or a pair (problem, x0), but got {checks.brief(entry)}.")
    if x0 is None and problem.shape is None:
        raise OpsplitValueError(f"{name} needs a start, since no term fixes its shape. Pass the pair (problem, x0).")
    presolved = presolve(problem, x0)  # a start that does not fit is the caller's error, and no refusal of the scheme's
    require_host(presolved.library, name, "check_scheme")
    return Given(name, problem, x0)


def _rounding(a: Array) -> float:
    return 100 * epsilon(a) * norm(a)


def _same(a: Array, b: Array) -> bool:
    return a.shape == b.shape and distance(a, b) <= _rounding(a)


class GivenTrial(Trial):
    """The problem may be hard, so a run that is only slow shows nothing."""

    solved: Result | None = None

    def rules(self) -> Sequence[Callable[[], None]]:
        return self.purity, self.stateless, self.convergence, self.merit, self.initial

    def convergence(self) -> None:
        last: deque[State] = deque(maxlen=SHORT)
        solver, limits = Solver(self.scheme, self.step), {"tol": SOLVED, "max_iterations": _BUDGET}
        result = self.result(solver, callback=last.append, record=["residual"], **limits)
        if result.converged:
            self.solved, self.unsolved = result, None
        elif not (reference := self.result(None, max_iterations=_BUDGET)).converged:
            self.unsolved = f"the automatic solver does not solve it either, and ends as {reference.status.name}"
        elif distance(inward(result.solution), solution := inward(reference.solution)) <= SOLVED * norm(solution):
            self.unsolved = None
        else:
            self._judge(result, [as_numpy(state) for state in last])

    def _judge(self, result: Result, last: Sequence[State]) -> None:
        """Raise if a run that has missed a solution shows why."""
        state, residuals = as_numpy(result.state), result.history["residual"]
        found = f"z = {show(inward(result.solution))} after {result.iterations} iterations"
        found += f", where the optimality is {result.optimality:.3g}"
        repeats = [_same(state.x, each.x) and _same(state.y, each.y) for each in last[:-1]]
        rests = bool(repeats) and repeats[-1]
        together = state.residual <= _rounding(state.z)
        if rests and (together or (self.claimed and is_convex(self.case))):
            raise Broken(FIXED_POINTS, f"it rests at {found}")
        blew_up = result.status is Status.DIVERGED or residuals[-1] > _BLOWN_UP * residuals[:SHORT].max()
        if self.proven and (blew_up or (any(repeats) and not rests)):
            raise Broken(CONVERGES, found)
        self.unsolved = f"after {result.iterations} iterations the optimality was still {result.optimality:.3g}"

    def initial(self) -> None:
        if self.solved is None or not self.run.terms or traits.initial_method(self.scheme) is None:
            return
        solution = inward(self.solved.solution).ravel()
        size = max(norm(solution), *(norm(state.z) for state in self.first))
        resumed = Solver(self.scheme, self.step).iterate(self.case.problem, self.solved)
        for state in map(as_numpy, islice(resumed, 3)):
            if not distance(state.solution.ravel(), solution) <= math.sqrt(SOLVED) * size:
                raise Broken(INITIAL, f"from the result {show(solution)} it went to {show(state.solution)}")
