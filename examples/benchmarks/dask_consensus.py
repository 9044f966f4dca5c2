"""A lasso split by rows over two Dask workers: bytes moved, and the size from which two workers beat one process.

Run: python examples/benchmarks/dask_consensus.py

Every process has one BLAS thread. Bytes are all that crossed the loopback interface, so keep the machine quiet.
"""

import time
from functools import partial

import numpy as np
import psutil
from dask import delayed
from distributed import Client, LocalCluster
from scipy import sparse
from threadpoolctl import threadpool_limits

from opsplit import Problem, Solver, solve
from opsplit.interop.dask import on_workers
from opsplit.prox import L1, LeastSquares
from opsplit.stopping import MaxIterations

ITERATIONS = 30


def block(rows, columns, per_row, seed):
    """Return one block of rows: dense, or with `per_row` entries in each."""
    rng = np.random.default_rng(seed)
    if per_row is None:
        A = rng.standard_normal((rows, columns)) / np.sqrt(rows)
    else:
        places = (np.repeat(np.arange(rows), per_row), rng.integers(columns, size=rows * per_row))
        A = sparse.csr_array((rng.standard_normal(rows * per_row), places), shape=(rows, columns))
        A *= np.sqrt(columns / A.nnz)
    return LeastSquares(A, A @ (np.arange(columns) % 50 == 0) + 0.01 * rng.standard_normal(rows))


def loopback_bytes():
    return sum(card.bytes_sent for name, card in psutil.net_io_counters(pernic=True).items() if name.startswith("lo"))


def measure(make_terms):
    """Return the seconds in all, the seconds and bytes of one iteration, and the solution."""
    marks = []
    began = time.perf_counter()

    def mark(state):
        if state.iteration in (1, ITERATIONS):
            marks.append((time.perf_counter(), loopback_bytes()))

    result = solve(Problem(*make_terms(), L1(0.1)), Solver(stop=MaxIterations(ITERATIONS)), callback=mark)
    return time.perf_counter() - began, *np.diff(marks, axis=0)[0] / (ITERATIONS - 1), result.solution


def compare(client, *size):
    make = partial(block, *size)
    total, each, _, expected = measure(lambda: [make(0), make(1)])
    spread_total, spread_each, moved, solution = measure(lambda: on_workers(client, map(delayed(make), (0, 1))))
    rows, columns, per_row = size
    print(
        f"{rows:>9,} x {columns:<6,} {'dense' if per_row is None else 'sparse':<6} | {moved / 1e3:7.1f} kB | "
        f"iteration {1e3 * each:6.1f} ms here, {1e3 * spread_each:6.1f} ms spread | "
        f"in all {total:5.2f} s here, {spread_total:5.2f} s spread | {np.abs(solution - expected).max():.0e} apart"
    )


def main():
    options = {"host": "127.0.0.1", "dashboard_address": None, "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"}}
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster,
        Client(cluster, direct_to_workers=True) as client,
    ):
        measure(lambda: on_workers(client, [block(500, 500, 5, seed) for seed in (0, 1)]))  # the workers' imports
        with threadpool_limits(1):
            for rows in (1000, 10_000, 100_000):
                compare(client, rows, 500, None)
            for rows in (10_000, 100_000, 300_000, 1_000_000):
                compare(client, rows, 5000, 20)


if __name__ == "__main__":
    main()
