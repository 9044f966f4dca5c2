"""The default run against DR50 on Table 1 instances, and the line search against none on Colon.

OPSPLIT_DATA=folder python examples/benchmarks/nonconvex.py
"""

import os
import warnings
from pathlib import Path

import numpy as np
from measure import header, row

from opsplit import ConvergenceWarning, Solver, presets, solve
from opsplit.accelerators import LineSearch
from opsplit.instances import sparse_regression, standardized
from opsplit.schemes import DouglasRachford, ShiftedPeacemanRachford
from opsplit.steps import InverseLipschitz, Safe


def table_1(instances: int = 20) -> None:
    header("size", "objective, default", "objective, DR50", "iterations, default", "iterations, DR50")
    for m, n in ((100, 4000), (100, 6000), (200, 5000), (300, 5000), (400, 5000), (500, 4000), (500, 6000)):
        problems = (sparse_regression(m, n, seed).problem for seed in range(instances))
        runs = [[solve(problem, solver) for solver in (None, presets.paper_dr(50))] for problem in problems]
        objectives = np.mean([[result.objective for result in pair] for pair in runs], axis=0)
        iterations = np.mean([[result.iterations for result in pair] for pair in runs], axis=0)
        row(f"{m} x {n}", *(f"{value:.5f}" for value in objectives), *map(round, iterations))


def colon(folder: Path) -> None:
    header("scheme and step", "k", "proxes, LineSearch", "proxes, plain", "ratio")
    solvers = {
        "DR, Safe()": (DouglasRachford(), Safe()),
        "shifted PR, Safe()": (ShiftedPeacemanRachford(), Safe()),
        "DR, 11/L": (DouglasRachford(), InverseLipschitz(11)),
    }
    with np.load(folder / "colon.npz") as data:
        problems = {k: standardized(data["A"], data["b"], k).problem for k in (10, 20)}
    for name, (scheme, step) in solvers.items():
        for k, problem in problems.items():
            fast, plain = (solve(problem, Solver(scheme, step, accelerator=each)) for each in (LineSearch(), None))
            assert fast.converged
            more, less = ("", "") if plain.converged else ("over ", "under ")
            row(
                name,
                k,
                fast.evaluations,
                f"{more}{plain.evaluations}",
                f"{less}{fast.evaluations / plain.evaluations:.2g}",
            )


if __name__ == "__main__":
    warnings.simplefilter("ignore", ConvergenceWarning)
    table_1()
    if "OPSPLIT_DATA" in os.environ:
        colon(Path(os.environ["OPSPLIT_DATA"]))
    else:
        print("Skipping Colon: set OPSPLIT_DATA to the folder that holds colon.npz.")
