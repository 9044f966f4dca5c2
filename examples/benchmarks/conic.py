"""What the benchmarks on cone programmes share: opsplit and SCS through CVXPY, timed to one independent check.

Each solver is asked for 1e-4. If it claims a solution that fails the check, it is asked for ten times more, down to
1e-7, and only its last run is timed. The time is that of the process, without CVXPY's compilation.
"""

import math
import time
import warnings
from typing import NamedTuple

import cvxpy as cp
import numpy as np
from measure import header, row
from qp import SHIFT, shifted_mean

from opsplit.interop.cvxpy import Opsplit

ACCURACY, LIMIT = 1e-4, 10_000
TOLERANCES = 1e-4, 1e-5, 1e-6, 1e-7
CLAIMS = cp.OPTIMAL, cp.INFEASIBLE, cp.UNBOUNDED
SCS_SETTINGS = [
    {"linear_solver": linear_solver, "acceleration_lookback": memory}
    for linear_solver in ("auto", "qdldl")
    for memory in (10, 0)
]


class Outcome(NamedTuple):
    """`error` is the check's figure for what the run returned, whatever its status."""

    status: str
    value: float
    error: float
    tolerance: float
    iterations: int
    seconds: float

    @property
    def solved(self):
        return self.status in CLAIMS and self.error <= ACCURACY

    def __str__(self):
        note = "" if self.solved else f" (unsolved: {self.status})"
        return f"{self.tolerance:.0e}; {self.iterations}; {self.error:.0e}; {1e3 * self.seconds:.0f}{note}"


def _run(problem, error, solver, tolerance, options):
    data, chain, inverse_data = problem.get_problem_data(solver, solver_opts={})
    seconds = []
    while sum(seconds) < 1 and len(seconds) < 5:
        began = time.process_time()
        answer = chain.solve_via_data(problem, data, solver_opts=dict(options))
        seconds.append(time.process_time() - began)
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        problem.unpack_results(answer, chain, inverse_data)
    ray = answer["x"] if solver == cp.SCS else answer.result.ray
    figure = error(problem, ray)
    figure = figure if figure >= 0 else math.inf
    return Outcome(problem.status, problem.value, figure, tolerance, problem.solver_stats.num_iters, min(seconds))


def _to_accuracy(problem, error, solver, options_for):
    for tolerance in TOLERANCES:
        outcome = _run(problem, error, solver, tolerance, options_for(tolerance))
        if outcome.solved or outcome.status not in CLAIMS:
            break
    return outcome


def ours(problem, error):
    """`error(problem, ray)` judges the values that a solver has left in the model."""
    return _to_accuracy(problem, error, Opsplit(), lambda tol: {"tol": tol, "max_iterations": LIMIT})


def scs(problem, error):
    """Return the best of SCS's settings for this one problem."""
    outcomes = [
        _to_accuracy(problem, error, cp.SCS, lambda tol, own=own: {"eps": tol, "max_iters": LIMIT, **own})
        for own in SCS_SETTINGS
    ]
    return min(outcomes, key=lambda each: (not each.solved, each.error > ACCURACY, each.seconds))


def summarise(outcomes, optima, is_false):
    """Print a row for each solver, from its outcomes in the order of `optima`."""
    by_all = [all(run.solved for run in runs) for runs in zip(*outcomes.values(), strict=True)]
    means = {solver: shifted_mean([run.seconds for run in runs], SHIFT) for solver, runs in outcomes.items()}
    header("solver", "solved", "accurate", "false status", "s in all", "s on those that all solve", "shifted mean, ms")
    for solver, runs in outcomes.items():
        seconds = np.array([run.seconds for run in runs])
        row(
            solver,
            sum(run.solved for run in runs),
            sum(run.error <= ACCURACY for run in runs),
            sum(is_false(run, optimum) for run, optimum in zip(runs, optima, strict=True)),
            seconds.sum(),
            seconds[by_all].sum(),
            round(1e3 * means[solver]),
        )
    if len(means) == 2:
        print(f"\nopsplit's shifted mean is {means['opsplit'] / means['SCS']:.2g} times SCS's.")
