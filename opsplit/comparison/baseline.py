"""A method from outside opsplit, as a solver in a study."""

from __future__ import annotations

import math
from collections.abc import Callable
from time import perf_counter
from typing import Any, cast

import numpy as np

from opsplit.assembly.problem import Point, Problem
from opsplit.assembly.result import Certified, Result
from opsplit.comparison.grading import Grader
from opsplit.comparison.recording import takes
from opsplit.comparison.rows import COUNTS
from opsplit.core import checks
from opsplit.core.arrays import Array
from opsplit.core.errors import OpsplitTypeError
from opsplit.core.libraries import inward
from opsplit.core.part import Part
from opsplit.core.state import State
from opsplit.loop.observers import Record, one_number, requested

Report = Callable[[Any], None]


class Baseline(Part):
    """A method from outside opsplit, which `compare` takes as a solver.

    `certify` decides its status, on the study's problem. That is "converged" if the answer meets `tol`, "diverged" if
    it is not finite, and otherwise "stopped". Beside a denoiser or another inexact prox, no answer is certified.

    Where the certificate needs duals, or nearly passes without them, it gets those of the baseline's `Result` if they
    fit, and then those of an untimed automatic solve that starts at the answer. The point that is graded is still the
    baseline's. On a nonconvex problem that needs duals, only the answer has an optimality.

    Its history has the time, the objective, the optimality, the path and your functions, at each reported point and at
    the answer. Their `State` has that point as `x`, `y`, `z` and `solution`. Its iterations are its reports. Other
    counts are None, unless it returns a `Result` and has reported either none or all of that run's iterations.

    Args:
        function: Is called as `function(problem, x0, report)`, with its own copy of the problem. It returns x, or the
            `Result` of its own formulation, and may call `report(x)` at each iteration. It is timed without those
            calls. With `Variable`s, x0 is flat, and `problem.unpack` names its parts. The answer may then be flat, a
            mapping, or a `Result` whose unknowns include those of the study.
        tol: The optimality at which its answer counts as converged. The default is that of `solve`.

    Example:
        >>> from opsplit import Baseline, Problem, compare
        >>> from opsplit.prox import L1, SquaredNorm
        >>> def ista(problem, x, report):
        ...     for _ in range(50):
        ...         x = problem.g.prox(x - 0.5 * problem.f.gradient(x), 0.5)
        ...         report(x)
        ...     return x
        >>> problems = {"shrink": Problem(SquaredNorm(1, [3.0, 0.5]), L1())}
        >>> (row,) = compare(problems, {"ISTA": Baseline(ista)}).rows()
        >>> row["status"], row["iterations"]
        ('converged', 50)
    """

    def __init__(self, function: Callable[[Problem, Array, Report], object], *, tol: float | None = None) -> None:
        if not (callable(function) and takes(function, 3)):
            raise OpsplitTypeError(
                f"function must take (problem, x0, report), but got {checks.brief(function)}. Give it those three "
                "parameters, even if it uses fewer."
            )
        self.function = function
        self.tol = None if tol is None else checks.number("tol", tol, above=0, below=1)


class _Reports:
    """Counts and records the points that a baseline reports, and keeps its clock, which stands still meanwhile."""

    def __init__(self, grader: Grader, record: Record, callback: Callable[[State], object] | None) -> None:
        self._grader, self._callback, self._previous = grader, callback, grader.shown(grader.x0)
        of_points: dict[str, Callable[[State], object]] = {
            "objective": lambda state: grader.objective(inward(state.solution))[0],
            "optimality": lambda state: grader.optimality_on_the_way(inward(state.solution)),
        }
        wanted = requested(record)
        self._functions = {name: own for name, given in wanted.items() if (own := given or of_points.get(name))}
        self.history: dict[str, list[float]] = {name: [] for name in ("elapsed", *self._functions) if name in wanted}
        self.count = 0
        self._began = perf_counter()

    def elapsed(self) -> float:
        return perf_counter() - self._began

    def report(self, x: object) -> None:
        elapsed = self.elapsed()
        self.count += 1
        if self.history:
            self.record(self.state_at(self._grader.point(x, "The x given to report")), elapsed)
        self._began = perf_counter() - elapsed

    def state_at(self, x: Array) -> State:
        """A baseline shows one point, and neither a step nor a residual."""
        x = self._grader.shown(x)
        before, self._previous = self._previous, x
        return State(self.count, x, x, x, math.nan, before, x, math.nan)

    def record(self, state: State, elapsed: float) -> None:
        for name, values in self.history.items():
            values.append(elapsed if name == "elapsed" else one_number(name, self._functions[name](state)))
        if self._callback is not None:
            self._callback(state)


def run(
    baseline: Baseline,
    problem: Problem,
    spare: Problem,
    x0: Point | None,
    record: Record,
    callback: Callable[[State], object] | None,
) -> tuple[Result, dict[str, int | None]]:
    """Run a baseline, and return its graded result, with those counts that are known.

    It is graded on `spare`, a copy of the problem, so that it finds nothing cached and can change nothing.
    """
    grader = Grader(spare, x0, baseline.tol)
    start = grader.shown(grader.x0.copy())
    reports = _Reports(grader, record, callback)
    answer = baseline.function(problem, start, reports.report)
    elapsed = reports.elapsed()

    x = grader.point(answer, "The baseline's answer")
    offered = answer.certificate.duals if isinstance(answer, Result) and answer.certificate else None
    grade, counts = grader.grade(x, offered), _counts(answer, reports.count)
    reports.record(state := reports.state_at(x), elapsed)
    history = {name: np.array(values) for name, values in reports.history.items()}
    optimality = math.nan if grade.certificate is None else grade.certificate.optimality
    if "optimality" in history:
        history["optimality"][-1] = optimality
    result = Result(
        solution=state.solution,
        objective=grade.objective,
        status=grade.status,
        message=grade.message,
        guarantee=None,
        elapsed=elapsed,
        evaluations=counts["evaluations"] or 0,
        products=counts["products"] or 0,
        factorisations=counts["factorisations"] or 0,
        proxes=counts["proxes"],
        gap=None,
        history=history,
        state=state._replace(iteration=counts["iterations"] or 0),
        solver=cast(Any, baseline),
        plan=None,
        events=(),
        certificate=grade.certificate,
        _certified=Certified((optimality, () if grade.certificate is None else grade.certificate.duals)),
        _layout=grader.layout,
        _violation=grade.violation,
    )
    return result, counts


def _counts(answer: object, reports: int) -> dict[str, int | None]:
    """A `Result` with other iterations than were reported is of an inner solve, and has only a part of the work."""
    if isinstance(answer, Result) and reports in (0, answer.iterations):
        return {name: getattr(answer, name) for name in COUNTS}
    return {**dict.fromkeys(COUNTS), "iterations": reports or None}
