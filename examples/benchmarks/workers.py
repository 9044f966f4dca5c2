"""How much sooner two worker processes finish a study than one, with one BLAS thread each.

The times include starting and stopping the pool, and the best of the rounds counts.
"""

import argparse
from concurrent.futures import ProcessPoolExecutor
from contextlib import nullcontext
from time import perf_counter

from opsplit import Family, compare, presets
from opsplit.instances import sparse_regression


def timed(workers: int, seeds: int) -> tuple[float, list[tuple[int, float]]]:
    """Return the seconds and the numbers of a study. With no workers, it runs in this process."""
    problems = {"200 x 4000": Family(sparse_regression, seeds, m=200, n=4000)}
    solvers = {f"DR{multiple}": presets.paper_dr(multiple) for multiple in (10, 30, 50)} | {"PR": presets.paper_pr()}
    began = perf_counter()
    with ProcessPoolExecutor(workers) if workers else nullcontext() as pool:
        rows = compare(problems, solvers, executor=pool, progress=False).rows()
    return perf_counter() - began, [(row["iterations"], row["objective"]) for row in rows]


if __name__ == "__main__":
    arguments = argparse.ArgumentParser(description=__doc__)
    arguments.add_argument("--seeds", type=int, default=12)
    arguments.add_argument("--rounds", type=int, default=3)
    options = arguments.parse_args()

    names = {0: "no executor", 1: "one worker", 2: "two workers"}
    rounds = [{workers: timed(workers, options.seeds) for workers in names} for _ in range(options.rounds)]
    best = {workers: min(times[workers][0] for times in rounds) for workers in names}
    print("| executor | seconds | speed-up over one worker | same numbers |\n| --- | ---: | ---: | --- |")
    for workers, name in names.items():
        same = all(times[workers][1] == rounds[0][0][1] for times in rounds)
        print(f"| {name} | {best[workers]:.2f} | {best[1] / best[workers]:.2f} | {'yes' if same else 'NO'} |")
