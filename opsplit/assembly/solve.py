"""`solve`, from a problem to a result, and `explain`, which stops at the plan."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Mapping
from contextlib import nullcontext
from typing import Any

from opsplit.assembly.backward import with_gradients
from opsplit.assembly.problem import Point, Problem
from opsplit.assembly.result import Result
from opsplit.assembly.running import Running
from opsplit.assembly.solver import Solver, as_solver
from opsplit.assembly.start import presolve
from opsplit.core import checks
from opsplit.core.costs import Costs, charged_to
from opsplit.core.errors import ConvergenceWarning, OpsplitTypeError, OpsplitValueError
from opsplit.core.libraries import noting_followed
from opsplit.core.state import State, Status
from opsplit.core.tracing import records_gradients
from opsplit.core.traits import is_tolerance
from opsplit.loop.observers import Record
from opsplit.planning import rules
from opsplit.planning.plan import Plan
from opsplit.planning.request import may_choose_start
from opsplit.planning.setup import Setup


def solve(
    problem: Problem,
    solver: Solver | Mapping[str, Any] | None = None,
    *,
    x0: Point | Result | State | None = None,
    callback: Callable[[State], object] | None = None,
    progress: bool = False,
    record: Record = (),
    tol: float | None = None,
    max_iterations: int | None = None,
    time_limit: float | None = None,
) -> Result:
    """Minimise a sum of terms.

    A run that misses its tolerance does not raise, so check `result.converged`. After Ctrl-C, the `KeyboardInterrupt`
    has the result so far as its attribute `result`, which is None if no iteration had ended. An exception from a
    callback or a term has it too, once an iteration has ended.

    If a torch or JAX array in the problem needs a gradient, the solution and the objective carry one.

    Args:
        problem: The terms.
        solver: A `Solver` or its spec. Whatever it leaves out is chosen from what the terms declare.
        x0: The start, or a `Result` or `State` to go on from. The default is zeros, or a seeded point near them where a
            nonconvex problem could have a saddle there. With `Variable`s it may map some or all of them to values, and
            the others start inside the domains of the expressions, and off their saddles. An infeasible or diverged
            result hands on its solution alone.
        callback: Is called with each `State`, and may return True to stop.
        progress: Show a progress bar, with the optimality beside its tolerance.
        record: What `result.history` holds: names out of "objective", "optimality", "merit", "residual", "step",
            "method", "evaluations", "proxes", "products", "factorisations" and "elapsed", and mappings from names to
            functions of a state.
        tol: The `result.optimality` at which the run has converged. The default is that of `Residual`, or 1e-6 with a
            denoiser.
        max_iterations: The most iterations to take. The default is 100,000, or 1000 with a denoiser.
        time_limit: The most seconds to take.

    Returns:
        The solution, how the run ended, and what it cost.

    Raises:
        OpsplitError: If an argument cannot be used. That includes `tol`, `max_iterations` or `time_limit` beside a
            solver that has its own `stop`.

    Warns:
        ConvergenceWarning: Once, if the run misses its tolerance, or if it converges on a prox that is declared inexact
            and is no denoiser.

    Example:
        >>> from opsplit import Problem, prox, solve
        >>> result = solve(Problem(prox.SquaredNorm(1, [3.0, 0.5]), prox.L1(1.0)))
        >>> result.converged, result.solution.round(4).tolist()
        (True, [2.0, 0.0])
    """
    costs = Costs()
    if callback is not None and not callable(callback):
        raise OpsplitTypeError(f"callback must be a function of one state, but got {checks.brief(callback)}.")
    solver, shorthands = as_solver(solver), {"tol": tol, "max_iterations": max_iterations, "time_limit": time_limit}
    if solver.stop is not None and (given := [name for name, value in shorthands.items() if value is not None]):
        raise OpsplitValueError(
            f"{given[0]} is a shorthand for the solver's stop, but the solver already has stop={solver.stop!r}. "
            "Give one or the other."
        )
    try:
        with charged_to(costs):
            presolved = presolve(problem, x0, may_choose=may_choose_start(solver))
            model = presolved.model
            stop = rules.stop(solver.stop, model.terms, **shorthands)
            is_recorded = records_gradients(presolved.library)
            watch: Any = noting_followed() if is_recorded else nullcontext()
            with Setup(model, x0._setup if isinstance(x0, Result) else None) as setup, watch as followed:
                result = Running(presolved, solver, stop, setup, costs).finish(record, callback, progress=progress)
    except KeyboardInterrupt as interrupt:
        vars(interrupt).setdefault("result", None)
        raise
    missed = result.status not in (Status.CONVERGED, Status.STOPPED) and is_tolerance(stop)
    if missed or (result.converged and not model.is_exact and not rules.has_denoiser(model.terms)):
        warnings.warn(result.message, ConvergenceWarning, stacklevel=2)
    if presolved.library is None or not is_recorded:
        return result
    return with_gradients(problem, solver, result, presolved.library, followed)


def explain(
    problem: Problem, solver: Solver | Mapping[str, Any] | None = None, *, x0: Point | Result | State | None = None
) -> Plan:
    """Return the `Plan` that `solve` would run for these arguments. Print it to read each choice with its reason.

    It takes no iteration, but it sets the first method up, which may take a factorisation.

    Args:
        problem: The terms.
        solver: A `Solver` or its spec, or None for the automatic choice.
        x0: The start, or a `Result` or `State` to go on from.

    Example:
        >>> from opsplit import Problem, Solver, explain, prox
        >>> plan = explain(Problem(prox.SquaredNorm(1, [3.0, 0.5]), prox.L1()), Solver(step=0.5))
        >>> [decision.kind for decision in plan.decisions if decision.chosen_by == "user"]
        ['step']
    """
    solver = as_solver(solver)
    with charged_to(costs := Costs()):
        presolved = presolve(problem, x0, may_choose=may_choose_start(solver))
        with Setup(presolved.model, x0._setup if isinstance(x0, Result) else None) as setup:
            running = Running(presolved, solver, rules.stop(solver.stop, presolved.model.terms), setup, costs)
    plan = running.plan
    running.close()
    return plan
