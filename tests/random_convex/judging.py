"""Whether a result tells the truth. Only the twin is consulted, and none of opsplit's code."""

from typing import NamedTuple

import numpy as np

TOLERANCES = {np.float64: 1e-5, np.float32: 1e-3}
# The truths under which each claim holds. A run cannot converge on a problem with no solution, so it may cycle.
CLAIMS = {
    "converged": ("solvable",),
    "infeasible": ("infeasible", "infeasible with a ray"),
    "diverged": ("unbounded", "infeasible with a ray"),
    "cycling": ("infeasible", "infeasible with a ray", "unbounded"),
}


class Verdict(NamedTuple):
    """`word` is "right", "unfinished" or "false", and `reason` says why."""

    word: str
    reason: str = ""


def judge(case, result):
    """Return the verdict on a result of solving a case."""
    truth, status = case.truth, str(result.status)
    if truth.kind == "doubtful":
        raise ValueError(f"The twin of seed {case.seed} is doubtful, so the case cannot be judged. Leave it out.")
    if status == "cycling" and "rounding error of a map in 32 bits" in result.message:
        return Verdict("unfinished", f"at rest on a map's rounding error, and it is {truth.kind}")
    if status in CLAIMS and truth.kind not in CLAIMS[status]:
        return Verdict("false", f"{status}, but it is {truth.kind}")
    if status in ("infeasible", "diverged"):
        return Verdict("right")
    if status != "converged":
        return Verdict("unfinished", f"{status}, and it is {truth.kind}")
    if np.shape(x := case.variable(result.solution)) != case.space.shape or not np.isfinite(x).all():
        return Verdict("false", "converged, but the solution is not a finite array of the variable's shape")

    value, violation = case.measure(case.to_u(x))
    size = max(abs(truth.optimum), 1)
    errors = {
        "the twin's objective is off by": abs(value - truth.optimum) / size,
        "result.objective is off by": abs(result.objective / case.space.worth - truth.optimum) / size,
        "a constraint is violated by": violation,
    }
    faults = [f"{what} {error:.2g}" for what, error in errors.items() if not error <= TOLERANCES[case.space.dtype]]
    return Verdict("false", "converged, but " + ", and ".join(faults)) if faults else Verdict("right")
