"""How a run ended, in CVXPY's words."""

from cvxpy import settings

from opsplit.assembly.result import Result
from opsplit.core.arrays import epsilon
from opsplit.core.state import Status
from opsplit.loop.endings import unbounded
from opsplit.planning.rules import residual_in
from opsplit.stopping.residual import default_tolerance

_BY_STATUS = {
    Status.INFEASIBLE: settings.INFEASIBLE_INACCURATE,
    Status.CONVERGED: settings.OPTIMAL_INACCURATE,
    Status.MAX_ITERATIONS: settings.USER_LIMIT,
    Status.TIME_LIMIT: settings.USER_LIMIT,
    Status.STOPPED: settings.USER_LIMIT,
}
"""For a run with no proof. A criterion of the user's may claim anything."""


def status_of(result: Result) -> str:
    """Return a status that claims only what a certificate, a Farkas vector or a ray shows."""
    if result.farkas is not None:
        return settings.INFEASIBLE
    if result.ray is not None:
        is_feasible = result.message.startswith(unbounded(result.ray, feasible=True).message)
        return settings.UNBOUNDED if is_feasible else settings.INFEASIBLE_OR_UNBOUNDED
    if result.converged and result.optimality <= _tolerance(result):
        return settings.OPTIMAL
    return _BY_STATUS.get(result.status, settings.SOLVER_ERROR)


def _tolerance(result: Result) -> float:
    residual = None if result.solver.stop is None else residual_in(result.solver.stop)
    given = None if residual is None else residual.rtol
    return given or default_tolerance(epsilon(result.solution))
