"""One seed from start to verdict."""

import warnings
from typing import NamedTuple

from opsplit import ConvergenceWarning, Solver, solve
from opsplit.stopping import MaxIterations, Residual, TimeLimit
from random_convex.judging import Verdict, judge

LIMIT = 5000


class Ending(NamedTuple):
    """The verdict on a run, and its iterations, which are None if it raised an error."""

    verdict: Verdict
    iterations: int | None


def run(case, limit=LIMIT, seconds=None):
    """Solve a case with the default method and tolerance, and judge the result. An error counts as false."""
    stop = Residual() | MaxIterations(limit)
    if seconds is not None:
        stop |= TimeLimit(seconds)
    try:
        with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
            result = solve(case.problem, Solver(stop=stop), x0=case.x0)
    except Exception as error:
        return Ending(Verdict("false", f"{type(error).__name__}: {str(error)[:150]}"), None)
    return Ending(judge(case, result), result.iterations)
