"""The ways in which a run ends, with what to tell the user."""

from typing import NamedTuple

from opsplit.core import checks
from opsplit.core.arrays import Array
from opsplit.core.errors import OpsplitTypeError
from opsplit.core.state import Status


class Ending(NamedTuple):
    """How a run ended. With no solution it has the proof, and for an infeasible one the gap if that is known."""

    status: Status
    message: str
    gap: float | None = None
    farkas: tuple[Array, ...] | None = None
    ray: Array | None = None
    is_cycle: bool = False


OVERFLOW = Ending(
    Status.DIVERGED,
    "The iterates overflowed or became NaN. Either the objective is unbounded below, the step is too long for this "
    "scheme, or a prox returned NaN. Try step=Safe(), or add a term that bounds the problem.",
)
OBJECTIVE_OVERFLOW = Ending(Status.DIVERGED, "The iterates settled, but the objective overflows. Scale the data down.")
INTERRUPTED = Ending(Status.STOPPED, "Interrupted. Go on with x0=result.")

_BY_CRITERION = {
    Status.CONVERGED: "Converged at iteration {iteration}.",
    Status.MAX_ITERATIONS: "Reached the limit of {iteration} iterations.",
    Status.TIME_LIMIT: "Ran out of time at iteration {iteration}.",
}


def raised(error: Exception) -> Ending:
    return Ending(Status.STOPPED, f"Stopped by {type(error).__name__}. Go on with x0=result.")


def failed_prox(iteration: int, error: Exception) -> Ending:
    return Ending(Status.DIVERGED, f"A prox failed in iteration {iteration}: {error}")


def unresolved(term: object) -> Ending:
    message = (
        f"The run has stalled where no test can tell whether it is optimal: the columns of {checks.brief(term)} are "
        "dependent to within the rounding error of their entries, as high powers of a year or a time stamp are. Centre "
        "and scale such a variable before taking its powers, drop the redundant columns, or add a ridge penalty."
    )
    return Ending(Status.CYCLING, message)


AT_ROUNDING = Ending(
    Status.CYCLING,
    "The run has come to rest, and what the test still finds may be the rounding error of a map in 32 bits. So more "
    "iterations will not help. Compute the map in float64, or loosen tol if result.optimality is small.",
)


def locally_infeasible(term: object, violation: float) -> Ending:
    message = (
        f"The constraints cannot be met locally: {checks.brief(term)} is violated by {violation:.3g}, and no move "
        "nearby reduces the violation. With a nonlinear map, that is no proof that they cannot be met elsewhere. Try "
        "another x0, or loosen a constraint."
    )
    return Ending(Status.CYCLING, message)


def at_rest() -> Ending:
    message = (
        "The run has come to rest at a point that the certificate does not accept. A map may have a kink there or end, "
        "the constraints may have no multipliers, or the tolerance may be beyond the precision of the maps. Move a "
        "kink such as abs or max into the operator, state a domain as bounds, or loosen the tolerance."
    )
    return Ending(Status.CYCLING, message)


def infeasible(farkas: tuple[Array, ...], gap: float | None = None) -> Ending:
    message = (
        "The problem is infeasible: the sets on which the terms are finite do not meet. "
        + ("" if gap is None else f"The gap between them is {gap:.6g}. ")
        + "Loosen a constraint, or replace a set by SquaredDistance(set) to get the least violation."
    )
    return Ending(Status.INFEASIBLE, message, gap, farkas)


def unbounded(ray: Array, *, feasible: bool = False) -> Ending:
    claim = "The objective is unbounded below" if feasible else "The problem is unbounded or infeasible"
    caveat = "" if feasible else ", but no feasible point was found"
    message = (
        f"{claim}: the objective falls without limit along result.ray{caveat}. Add a constraint or a penalty that "
        "bounds it, or check the sign of a linear term."
    )
    return Ending(Status.DIVERGED, message, ray=ray)


def by_criterion(status: Status, iteration: int) -> Ending:
    if not isinstance(status, Status):
        raise OpsplitTypeError(f"A stopping criterion must return a Status or None, but got {checks.brief(status)}.")
    words = _BY_CRITERION.get(status, "A criterion ended the run at iteration {iteration}.")
    return Ending(status, words.format(iteration=iteration))
