"""One run, in whichever thread or process it lands."""

import copy
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

import numpy as np

from opsplit.assembly.problem import Point, Problem
from opsplit.assembly.result import Result
from opsplit.assembly.solve import solve
from opsplit.assembly.solver import Solver
from opsplit.comparison import recording
from opsplit.comparison.isolation import isolated
from opsplit.comparison.rows import Outcome, failure
from opsplit.core import checks
from opsplit.core.arrays import Array
from opsplit.core.errors import OpsplitTypeError
from opsplit.core.state import State

Success: TypeAlias = float | Callable[[Result, Any], bool] | None


@dataclass(frozen=True)
class Settings:
    """What all the runs of a study have in common."""

    x0: Point | None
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
    """A solver on an instance."""

    source: object
    solver: Solver
    settings: Settings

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
        original, x0 = unpack(instance)
        record = self.settings.record
        # A copy leaves every cached factorisation behind, so each run pays for its own, whatever ran before it.
        try:
            problem = copy.deepcopy(original)
        except Exception:  # a term may hold what cannot be copied, such as a lock or a compiled factor
            problem = original
        path = _Path()
        result = solve(
            problem,
            self.solver,
            x0=self.settings.x0 if x0 is None else x0,
            record=recording.for_solve(record, instance),
            callback=path if "path" in record else None,
        )
        return Outcome(
            status=result.status.value,
            message=result.message,
            success=self._succeeded(result, instance),
            iterations=result.iterations,
            evaluations=result.evaluations,
            objective=float(result.objective),
            residual=float(result.residual),
            elapsed=result.elapsed,
            shared=problem is original,
            history={**result.history, **path.arrays()},
            products=result.products,
            proxes=result.proxes,
            factorisations=result.factorisations,
            optimality=float(result.optimality),
        )

    def _succeeded(self, result: Result, instance: object) -> bool:
        rule = self.settings.success
        if rule is None:
            return result.converged
        if callable(rule):
            return checks.flag("The result of success", rule(result, instance))
        return bool(result.objective < rule) and not result._violation  # outside the constraints, it proves nothing


class _Path:
    """Collects the iterates of a real variable with two entries, and nothing of any other."""

    def __init__(self) -> None:
        self._x: list[Array] = []
        self._solution: list[Array] = []

    def __call__(self, state: State) -> None:
        if state.solution.size == 2 and state.solution.dtype.kind == "f":
            # With more than two terms x has a row for each copy of the variable.
            points = (state.x,) if self._x else (state.x_before, state.x)
            self._x += [x.reshape(-1, 2).mean(axis=0) for x in points]
            self._solution.append(state.solution.reshape(2))

    def arrays(self) -> dict[str, Array]:
        return {"x": np.array(self._x, float), "solution": np.array(self._solution, float)} if self._x else {}
