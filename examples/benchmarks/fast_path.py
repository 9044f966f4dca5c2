"""DR50 on instances of the paper's Table 1: against pyproximal, and against one product with A.

python examples/benchmarks/fast_path.py
"""

import math
import tracemalloc
import warnings

import numpy as np
import pylops
import pyproximal
from measure import fastest, header, row
from pyproximal.optimization.primal import DouglasRachfordSplitting

from opsplit import ConvergenceWarning, Problem, Result, Solver, presets, solve
from opsplit.instances import Instance, sparse_regression
from opsplit.prox import LeastSquares, Sparse
from opsplit.stopping import MaxIterations, RelativeChange

DR50 = presets.paper_dr(50, tol=1e-8)


def ours(instance: Instance) -> Result:
    return solve(Problem(LeastSquares(instance.A, instance.b), Sparse(instance.k, 1e6)), DR50)


def theirs(instance: Instance, iterations: int, step: float, explicit: bool = True, **options: object) -> float:
    """pyproximal is handed the step, and has no stopping test to pay for."""
    operator = pylops.MatrixMult(instance.A)
    operator.explicit = explicit
    f = pyproximal.L2(operator, instance.b, **options)
    g, start = pyproximal.L0Ball(instance.k), np.zeros(instance.A.shape[1])
    y, _ = DouglasRachfordSplitting(f, g, start, step, niter=iterations, gfirst=False)
    return float(f(y))


def against_pyproximal() -> None:
    header("seed", "iterations", "opsplit, ms", "exact route, ms", "ratio", "matrix-free, ms", "ratio")
    for seed in range(3):
        instance = sparse_regression(300, 5000, seed)
        result, values = ours(instance), []
        run = (instance, result.iterations, result.state.step)
        times = fastest(
            {
                "ours": lambda instance=instance: ours(instance),
                "exact": lambda run=run, values=values: values.append(theirs(*run, densesolver="factorize")),
                "free": lambda run=run: theirs(*run, explicit=False, solver="cg", niter=5),
            }
        )
        assert math.isclose(values[0], result.objective, rel_tol=1e-5), "the exact route should give our iterates"
        ms = {name: round(1000 * seconds) for name, seconds in times.items()}
        ratios = {name: seconds / times["ours"] for name, seconds in times.items()}
        row(seed, result.iterations, ms["ours"], ms["exact"], ratios["exact"], ms["free"], ratios["free"])


def against_one_product() -> None:
    instance = sparse_regression(1000, 20_000)
    A, v, count = instance.A, np.ones(1000), 100
    tracemalloc.start()
    ours(instance)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()

    stop = RelativeChange(1e-8) | MaxIterations(count)

    def iterations() -> None:
        with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
            assert solve(instance.problem, Solver(DR50.scheme, DR50.step, stop)).iterations == count

    iterations()  # factors A
    by_columns = np.asfortranarray(A)
    times = fastest(
        {
            "iteration": iterations,
            "by rows": lambda: [A.T @ v for _ in range(count)],
            "by columns": lambda: [by_columns.T @ v for _ in range(count)],
        }
    )
    iteration, product = 1000 * times["iteration"] / count, 1000 * min(times["by rows"], times["by columns"]) / count
    header("size", "iteration, ms", "A.T @ v, ms", "ratio", "peak memory beyond A, in sizes of A")
    row("1000 x 20000", iteration, product, iteration / product, peak / A.nbytes)


if __name__ == "__main__":
    against_pyproximal()
    against_one_product()
