"""Small studies, in a module that worker processes and child processes can import."""

import os
import signal
import sys
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_info

from opsplit import Family, Grid, Problem, Properties, Solver, compare
from opsplit.prox import L1, LeastSquares, SquaredNorm, Zero
from opsplit.schemes import DouglasRachford
from opsplit.steps import Schedule
from opsplit.stopping import MaxIterations, Residual


def lasso(seed, m=8, n=12):
    random = np.random.default_rng(seed)
    return Problem(LeastSquares(random.standard_normal((m, n)), random.standard_normal(m)), L1(0.5))


def shrink(center=3.0):
    """½(u − center)² + |u|, whose minimum is center − ½."""
    return Problem(SquaredNorm(1, np.array([center])), L1(1))


def distance(state, problem):
    """From the solution of a problem of `shrink`."""
    return abs(state.solution[0] - (problem.f.center[0] - 1))


def dr(step=1.0, limit=2000):
    return Solver(DouglasRachford(), step, Residual(1e-8) | MaxIterations(limit))


def ista(problem, x, report, iterations=1500):
    """A baseline for `lasso`, in plain NumPy."""
    A, b = problem.f.A, problem.f.b
    step = 1 / np.linalg.norm(A, 2) ** 2
    for _ in range(iterations):
        x = x - step * A.T @ (A @ x - b)
        report(x := np.sign(x) * np.maximum(abs(x) - step * problem.g.weight, 0))
    return x


def untimed(rows):
    return [{key: value for key, value in row.items() if key != "elapsed"} for row in rows]


class CountsThreads:
    """The zero function, but its value is the most threads that any BLAS may use."""

    properties = Properties(shape=1)

    def __call__(self, x):
        return max(library["num_threads"] for library in threadpool_info() if library["user_api"] == "blas")

    def prox(self, x, step):
        return x.copy()


class Exits(CountsThreads):
    """A term that takes its process down."""

    def prox(self, x, step):
        os._exit(1)


def of(term):
    return Problem(term, Zero())


def logged(result, instance):
    """A success rule that notes each run in $LOG, and kills the process during run number $KILL_AT."""
    log = Path(os.environ["LOG"])
    with log.open("a") as file:
        file.write(f"{result.objective!r}\n")
    if str(len(log.read_text().splitlines())) == os.environ.get("KILL_AT"):
        os.kill(os.getpid(), getattr(signal, "SIGKILL", signal.SIGTERM))
    return result.converged


def twelve_runs(results):
    problems = {"lasso": Grid(Family(lasso, 2), m=[6, 8]), "fixed": lasso(9), "pair": (shrink(), [1.0])}
    solvers = {"constant": dr(0.3), "falling": dr(Schedule(lambda t: 0.5 if str(t) in {"1", "2", "3"} else 0.2))}
    return compare(problems, solvers, success=logged, results=results)


if __name__ == "__main__":
    twelve_runs(sys.argv[1])
