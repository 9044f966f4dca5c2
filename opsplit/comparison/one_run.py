"""One run, in whichever thread or process it lands."""

import copy
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

import numpy as np

from opsplit.assembly.problem import Point, Problem
from opsplit.assembly.result import Result
from opsplit.assembly.solve import solve
from opsplit.assembly.solver import Solver
from opsplit.assembly.start import converted
from opsplit.comparison import baseline, recording
from opsplit.comparison.baseline import Baseline
from opsplit.comparison.isolation import isolated
from opsplit.comparison.rows import COUNTS, Outcome, failure
from opsplit.comparison.starts import Draw, start_of
from opsplit.core import checks
from opsplit.core.arrays import Array
from opsplit.core.errors import OpsplitTypeError
from opsplit.core.libraries import is_foreign, on_host
from opsplit.core.state import State
from opsplit.core.tracing import without_gradients

Success: TypeAlias = float | Callable[[Result, Any], bool] | None


@dataclass(frozen=True)
class Settings:
    """What all the runs of a study have in common."""

    x0: Point | Draw | None
    success: Success
    record: recording.Recorded


@dataclass(frozen=True)
class Seeded:
    """An instance of a family, which travels to a worker as this recipe and not as its data."""

    generator: Callable[..., object]
    arguments: Mapping[str, Any]
    seed: int | None

    def build(self) -> object:
        return self.generator(seed=self.seed, **self.arguments)


def unpack(instance: object) -> tuple[Problem, Point | None]:
    """Return the problem in an instance, and its own start if it has one."""
    held, x0 = instance if type(instance) is tuple and len(instance) == 2 else (instance, getattr(instance, "x0", None))
    problem = getattr(held, "problem", held)
    if not isinstance(problem, Problem):
        raise OpsplitTypeError(
            f"A problem must be a Problem, a pair (problem, x0) or an Instance, but got {checks.brief(instance)}."
        )
    return problem, x0


@dataclass(frozen=True)
class Task:
    """A solver on an instance, from the start of this number, or from the `point` that the user listed."""

    source: object
    solver: Solver | Baseline
    settings: Settings
    seed: int | None
    start: int
    point: Point | None

    def built(self) -> "Task":
        """Return the task with its instance in place of the recipe."""
        return replace(self, source=self.source.build()) if isinstance(self.source, Seeded) else self

    def run(self) -> Outcome:
        """Solve. Whatever goes wrong becomes the outcome."""
        with isolated():
            try:
                return self._solve(self.built().source)
            except Exception as error:
                return failure(error)

    def _solve(self, instance: object) -> Outcome:
        original, own = unpack(instance)
        problem, x0 = _fresh(original), self.point
        if x0 is None:
            x0 = start_of(original, instance, own, self.settings.x0, self.seed, self.start)
        record, path = recording.for_solve(self.settings.record, instance), _Path()
        callback = path if "path" in self.settings.record else None
        counts: dict[str, Any]
        if isinstance(self.solver, Baseline):
            result, counts = baseline.run(self.solver, problem, _fresh(original), x0, record, callback)
            residual, optimality = None, None if result.certificate is None else result.optimality
        else:
            with without_gradients():
                result = solve(problem, self.solver, x0=x0, record=record, callback=callback)
            counts = {name: getattr(result, name) for name in COUNTS}
            residual, optimality = float(result.residual), float(result.optimality)
        return Outcome(
            status=result.status.value,
            message=result.message,
            success=self._succeeded(result, instance),
            objective=float(result.objective),
            residual=residual,
            elapsed=result.elapsed,
            shared=problem is original,
            history={**result.history, **path.arrays()},
            optimality=optimality,
            violation=float(result._violation),
            **counts,
        )

    def _succeeded(self, result: Result, instance: object) -> bool:
        rule = self.settings.success
        if rule is None:
            return result.converged
        if callable(rule):
            verdict: Any = rule(result, instance)
            return checks.flag("The result of success", on_host(verdict)[()] if is_foreign(verdict) else verdict)
        return bool(result.objective < rule) and not result._violation  # outside the constraints, it proves nothing


def _fresh(problem: Problem) -> Problem:
    """A copy leaves every cached factorisation behind, so each run pays for its own, whatever ran before it."""
    try:
        return copy.deepcopy(problem)
    except Exception:  # a term may hold what cannot be copied, such as a lock or a compiled factor
        return problem


class _Path:
    """Collects the iterates of a real variable with two entries, and nothing of any other."""

    def __init__(self) -> None:
        self._x: list[Array] = []
        self._solution: list[Array] = []

    def __call__(self, state: State) -> None:
        if math.prod(state.solution.shape) != 2:
            return
        state = converted(state, on_host)
        if state.solution.dtype.kind == "f":
            # With more than two terms x has a row for each copy of the variable.
            points = (state.x,) if self._x else (state.x_before, state.x)
            self._x += [x.reshape(-1, 2).mean(axis=0) for x in points]
            self._solution.append(state.solution.reshape(2))

    def arrays(self) -> dict[str, Array]:
        return {"x": np.array(self._x, float), "solution": np.array(self._solution, float)} if self._x else {}
