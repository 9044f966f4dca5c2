"""The solver that CVXPY calls."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, NamedTuple

from cvxpy import PSD, SOC, ExpCone, NonNeg, PowCone3D, SolverError, Zero, settings
from cvxpy.reductions.solution import Solution, failure_solution
from cvxpy.reductions.solvers import defines
from cvxpy.reductions.solvers.conic_solvers.conic_solver import ConicSolver
from cvxpy.reductions.solvers.utilities import extract_dual_value, get_dual_values

from opsplit.assembly.solver import Solver, as_solver
from opsplit.core.arrays import Array
from opsplit.core.calls import check_arguments
from opsplit.core.errors import OpsplitValueError
from opsplit.core.migration import Migrated
from opsplit.interop.cvxpy.hermitian import with_complex_form
from opsplit.interop.cvxpy.programme import programme_of
from opsplit.interop.cvxpy.runs import Answer, Runs, WarmStart
from opsplit.planning import rules

_CONES: list[Any] = [Zero, NonNeg, SOC, PSD, ExpCone, PowCone3D]


class RefusedError(OpsplitValueError, SolverError):
    """A model that opsplit cannot solve. A program that then turns to another solver catches CVXPY's error."""


class _Options(NamedTuple):
    tol: float | None = None
    max_iterations: int | None = None
    time_limit: float | None = None


class Opsplit(ConicSolver, Migrated):
    """A solver for `problem.solve(solver=Opsplit(), tol=..., max_iterations=..., time_limit=...)`.

    It takes zero, nonnegative, second-order, semidefinite, exponential and power cones, and a quadratic objective.
    `problem.solver_stats.extra_stats` is the last run's `Result`, and `num_iters` counts the iterations of all runs.
    `verbose=True` shows a bar and the message. With `warm_start`, a model goes on from its last solution, and the
    set-up is reused as long as the parameters leave the matrices unchanged.

    Once this module is imported, CVXPY also knows the solver as `"OPSPLIT"`, which `perspective` needs. It is never
    CVXPY's default.

    Args:
        solver: A `Solver` or its spec. Whatever it leaves out is chosen as `solve` does.
        tol: The optimality to reach. Like the two budgets, it is a default, which an option of `problem.solve`
            overrides. With `qcp=True` CVXPY passes none on, and these hold for each programme of the bisection.
        max_iterations: The most iterations of all the runs of one solve.
        time_limit: The most seconds that they may take.
    """

    SUPPORTED_CONSTRAINTS = MI_SUPPORTED_CONSTRAINTS = _CONES
    EXP_CONE_ORDER: Any = (0, 1, 2)
    # Bounds come as rows. Otherwise CVXPY also infers some for its own variables, and 1.10 infers wrong ones.
    BOUNDED_VARIABLES = False
    # Integers get as far as `apply`, whose refusal names the cause. That of CVXPY 1.6 does not.
    MIP_CAPABLE = True

    def __init__(
        self,
        solver: Solver | Mapping[str, Any] | None = None,
        *,
        tol: float | None = None,
        max_iterations: int | None = None,
        time_limit: float | None = None,
    ) -> None:
        super().__init__()
        self.solver = as_solver(solver)
        options = _Options(tol, max_iterations, time_limit)._asdict()
        self.options = {name: value for name, value in options.items() if value is not None}
        if self.solver.stop is not None and (given := [*self.options]):
            raise OpsplitValueError(
                f"{given[0]} is a shorthand for the solver's stop, but the solver already has "
                f"stop={self.solver.stop!r}. Give one or the other."
            )
        rules.stop(None, (), **self.options)  # finds out now whether they are valid

    def __eq__(self, other: object) -> bool:
        """CVXPY keeps a compiled model and its warm start for as long as the solver is an equal one."""
        if not isinstance(other, Opsplit) or type(other) is not type(self):
            return False
        return (other.solver, other.options) == (self.solver, self.options)

    def __hash__(self) -> int:
        return hash(self.solver)

    def __repr__(self) -> str:
        shown = [] if self.solver == Solver() else [repr(self.solver)]
        return f"Opsplit({', '.join(shown + [f'{name}={value!r}' for name, value in self.options.items()])})"

    def name(self) -> str:
        """Return the name in `solver_stats`."""
        return "OPSPLIT"

    def import_solver(self) -> None:
        """There is nothing more to import."""

    def cite(self, data: object) -> str:
        """Return a BibTeX entry."""
        return "@misc{opsplit, title = {opsplit: typed operator splitting in {Python}}}"

    def supports_quad_obj(self) -> bool:
        """A quadratic objective needs no cone."""
        return True

    def apply(self, problem: Any) -> Any:
        """Return the data of a cone programme, and what `invert` needs."""
        if problem.is_mixed_integer():
            raise RefusedError(
                "problem is mixed-integer, but opsplit solves continuous problems only. Relax its integer and boolean "
                "variables and its FiniteSet constraints, or use a mixed-integer solver such as HiGHS or SCIP."
            )
        return super().apply(problem)  # type: ignore[no-untyped-call]

    def solve_via_data(
        self,
        data: Mapping[str, Any],
        warm_start: bool,
        verbose: bool,
        solver_opts: Mapping[str, Any] | None,
        solver_cache: dict[str, Any] | None = None,
    ) -> Answer:
        """Solve the cone programme. With `warm_start`, go on from the last solve of the same model."""
        options = {name: value for name, value in (solver_opts or {}).items() if name != "use_quad_obj"}  # CVXPY's own
        check_arguments("problem.solve(solver=Opsplit())", _Options, options)
        cache = {} if solver_cache is None else solver_cache
        earlier = cache.get(self.name(), WarmStart()) if warm_start else WarmStart()
        programme = programme_of(data)
        answer, start = Runs(programme, self.solver, self.options | options, earlier, verbose=verbose).finish()
        if answer.status == settings.SOLVER_ERROR:
            raise SolverError(f"opsplit failed. {answer.result.message}")
        cache[self.name()] = start
        return answer if answer.duals is None else answer._replace(duals=with_complex_form(programme, answer.duals))

    def invert(self, solution: Answer, inverse_data: Any) -> Solution:
        """Return the answer in terms of CVXPY's variable and constraints."""
        status, result, duals, iterations, seconds = solution
        stats = {settings.SOLVE_TIME: seconds, settings.NUM_ITERS: iterations, settings.EXTRA_STATS: result}
        constraints = inverse_data[self.EQ_CONSTR] + inverse_data[self.NEQ_CONSTR]
        by_constraint = {} if duals is None else get_dual_values(duals, _next_dual, constraints)
        if status not in settings.SOLUTION_PRESENT:
            return Solution(status, failure_solution(status).opt_val, {}, by_constraint, stats)
        value, point = result.objective + inverse_data[settings.OFFSET], result.solution.copy()
        return Solution(status, value, {inverse_data[self.VAR_ID]: point}, by_constraint, stats)


defines.SOLVER_MAP_CONIC["OPSPLIT"] = Opsplit()  # `perspective` looks the solver up by its name


def _next_dual(duals: Array, offset: int, constraint: Any) -> tuple[Any, int]:
    """CVXPY gives each dual its shape, but for that of a stack of matrices."""
    dual, end = extract_dual_value(duals, offset, constraint)  # type: ignore[no-untyped-call, unused-ignore]
    is_stack = isinstance(constraint, PSD) and constraint.args[0].ndim > 2
    return duals[offset:end].reshape(constraint.args[0].shape, order="F") if is_stack else dual, end
