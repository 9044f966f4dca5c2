"""Whether a run on raw data tells the truth. Only the twin is consulted."""

import warnings
from typing import NamedTuple

import cvxpy as cp
import numpy as np

from opsplit import solve
from opsplit.interop.cvxpy import Opsplit
from random_convex.judging import TOLERANCES, Verdict
from random_convex.running import LIMIT, Ending

# The truths under which each claim holds. Any other status claims nothing.
CLAIMS = {
    "converged": ("solvable",),
    "infeasible": ("infeasible",),
    "unbounded": ("unbounded",),
    "infeasible_or_unbounded": ("infeasible", "unbounded"),
}


class Claim(NamedTuple):
    """What a run says, whichever way it was started."""

    status: str
    x: np.ndarray | None = None
    objective: float | None = None
    iterations: int | None = None


def judge_raw(case, claim):
    """Return the verdict on a claim about a case."""
    truth = case.truth.kind
    if truth == "doubtful":
        raise ValueError(f"The twin of raw seed {case.seed} is doubtful, so the case cannot be judged. Leave it out.")
    if claim.status not in CLAIMS:
        return Verdict("unfinished", f"{claim.status}, and it is {truth}")
    if truth not in CLAIMS[claim.status]:
        return Verdict("false", f"{claim.status}, but it is {truth}")
    if claim.status != "converged":
        return Verdict("right")
    if not np.isfinite(claim.x).all():
        return Verdict("false", "converged, but the solution is not finite")
    errors = case.twin.errors(np.ravel(claim.x), claim.objective)
    faults = [f"{what} {error:.2g}" for what, error in errors.items() if not error <= TOLERANCES[np.float64]]
    return Verdict("false", "converged, but " + ", and ".join(faults)) if faults else Verdict("right")


def claim_of_opsplit(case, limits):
    result = solve(case.problem, x0=case.x0, **limits)
    status = "unbounded" if result.ray is not None else str(result.status)
    return Claim(status, result.solution, result.objective, result.iterations)


def claim_of_cvxpy(model, limits):
    try:
        model.solve(solver=Opsplit(), **limits)
    except cp.SolverError:  # the run overflowed or cycled
        return Claim("solver_error")
    (x,) = model.variables()
    status = "converged" if model.status == cp.OPTIMAL else model.status
    return Claim(status, x.value, model.value, model.solver_stats.num_iters)


def run_raw(case, limit=LIMIT, seconds=None):
    """Solve a case with the default method and tolerance, and judge the result. An error counts as false."""
    limits = {"max_iterations": limit} | ({} if seconds is None else {"time_limit": seconds})
    try:
        with warnings.catch_warnings(action="ignore", category=UserWarning):
            claim = claim_of_cvxpy(case.problem, limits) if "cvxpy" in case.tags else claim_of_opsplit(case, limits)
    except Exception as error:
        return Ending(Verdict("false", f"{type(error).__name__}: {str(error)[:150]}"), None)
    return Ending(judge_raw(case, claim), claim.iterations)
