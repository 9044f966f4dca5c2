"""`solve`: from a problem to a result."""

import math
import warnings
from collections.abc import Callable, Iterable, Mapping
from contextlib import ExitStack, suppress
from time import perf_counter
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from opsplit.assembly.finish import finished
from opsplit.assembly.plan import Plan
from opsplit.assembly.problem import Problem
from opsplit.assembly.result import Result
from opsplit.assembly.solver import Solver, as_solver
from opsplit.core import checks
from opsplit.core.errors import ConvergenceWarning, OpsplitTypeError, ProxError
from opsplit.core.properties import properties_of
from opsplit.core.state import State, Status
from opsplit.core.theory import merit_of
from opsplit.core.traits import is_tolerance, limit_of
from opsplit.loop.drive import Driver
from opsplit.loop.endings import Ending
from opsplit.loop.engine import Engine
from opsplit.loop.guarantee import guarantee
from opsplit.loop.observers import History, progress_bar

_ADVICE = {
    Status.MAX_ITERATIONS: "Raise MaxIterations, go on with x0=result, loosen the tolerance, or try another step.",
    Status.TIME_LIMIT: "Raise TimeLimit, go on with x0=result, or loosen the tolerance.",
}
_OBJECTIVE_OVERFLOW = Ending(Status.DIVERGED, "The iterates settled, but the objective overflows. Scale the data down.")


def solve(
    problem: Problem,
    solver: Solver | Mapping[str, Any] | None = None,
    *,
    x0: ArrayLike | Result | None = None,
    callback: Callable[[State], object] | None = None,
    progress: bool = False,
    record: Iterable[str] = (),
) -> Result:
    """Minimise a sum of terms.

    Args:
        problem: The terms.
        solver: A `Solver` or its spec. Whatever it leaves out is chosen from what the terms declare.
        x0: The start, or an earlier `Result` to go on from. The default is zeros.
        callback: Is called with each state, and may return True to stop.
        progress: Show a progress bar.
        record: What `result.history` holds, out of "objective", "merit", "residual", "step", "evaluations" and
            "elapsed".

    A run that misses a tolerance warns once, with `ConvergenceWarning`. After Ctrl-C, the `KeyboardInterrupt` has the
    result so far as `result`, which is None if no iteration had ended.
    """
    began = perf_counter()
    if callback is not None and not callable(callback):
        raise OpsplitTypeError(f"callback must be a function of one state, but got {checks.brief(callback)}.")
    plan = Plan(problem, as_solver(solver), x0)
    layout, engine = plan.layout, plan.engine()
    history = History(
        record,
        {
            "objective": lambda state: layout.objective(state, layout.variable(state.solution), converged=False),
            "merit": lambda state: merit_of(engine.run, state),
            "residual": lambda state: state.residual,
            "step": lambda state: state.step,
            "evaluations": lambda _: engine.evaluations,
            "elapsed": lambda _: perf_counter() - began,
        },
    )
    observers: list[Callable[[State], object]] = [history] if history else []
    if callback is not None:
        observers.append(lambda state: callback(layout.present(state)))

    driver = Driver(engine, plan.stop.bind(engine.run), limit_of(plan.stop), observers)
    try:
        with ExitStack() as stack:
            if progress:
                observers.append(stack.enter_context(progress_bar(driver.limit)))
            ending = driver.finish()
    except KeyboardInterrupt as interrupt:
        ending = Ending(Status.STOPPED, "Interrupted. Go on with x0=result.")
        vars(interrupt)["result"] = driver.state and _result(plan, engine, driver.state, ending, history, began)
        raise

    assert driver.state is not None
    result = _result(plan, engine, driver.state, ending, history, began)
    if result.status not in (Status.CONVERGED, Status.STOPPED) and is_tolerance(plan.stop):
        warnings.warn(result.message, ConvergenceWarning, stacklevel=2)
    return result


def _is_declared(term: object) -> bool:
    return properties_of(term).smooth or properties_of(term).indicator is not None


def _result(plan: Plan, engine: Engine, state: State, ending: Ending, history: History, began: float) -> Result:
    layout, converged = plan.layout, ending.status is Status.CONVERGED
    solution, objective = layout.variable(state.solution), math.nan
    with np.errstate(over="ignore", invalid="ignore"), suppress(ProxError):  # a failed term must not cost the result
        if converged and plan.solver.arrange and state.solution is state.z:
            solution = finished(layout.terms, layout.own_points(state), state.residual)
        if np.isfinite(solution).all():
            objective = layout.objective(state, solution, converged=converged)
        # An undeclared set may reject its own projection by rounding; any other term is infinite only by overflow.
        if converged and not math.isfinite(objective) and all(map(_is_declared, layout.terms)):
            ending = _OBJECTIVE_OVERFLOW

    theorem, missing = guarantee(engine, state, ending.status)
    sentences = [ending.message]
    if ending.status in _ADVICE and is_tolerance(plan.stop):
        sentences.append(f"The tolerance was not met. {_ADVICE[ending.status]}")
    if theorem is None:
        sentences.append(f"No theorem covers this run: {missing}.")
    return Result(
        solution=solution.reshape(layout.shape).copy(),
        objective=objective,
        status=ending.status,
        message=" ".join(sentences),
        guarantee=theorem,
        elapsed=perf_counter() - began,
        evaluations=engine.evaluations,
        gap=ending.gap,
        history=history.arrays(),
        state=layout.present(state),
        solver=plan.solver,
    )
