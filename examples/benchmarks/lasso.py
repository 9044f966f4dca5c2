"""The lasso, against DR at its best fixed step, pyproximal and scikit-learn. sparse_fits.py races skglm.

OPSPLIT_DATA=folder python examples/benchmarks/lasso.py [gaussian] [colon] [breast]

"Defaults" is `solve(problem)`, on working sets and to its own stop. "Whole variable" is the method that the automatic
choice takes where they do not apply. That and the peers run to a relative objective gap of 1e-6: an untimed run first
finds the least work that gets there (the iterations, or the loosest tolerance), and the timed run does that work,
set-up included. pyproximal's DR would take minutes, so its time is extrapolated from its first iterations.
"""

import os
import sys
import warnings
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial
from itertools import islice
from pathlib import Path
from statistics import geometric_mean

import numpy as np
import pylops
import pyproximal
import sklearn.linear_model
from measure import fastest, header, row
from pyproximal.optimization.primal import DouglasRachfordSplitting, ProximalGradient

from opsplit import Problem, Solver, solve
from opsplit.accelerators import Anderson
from opsplit.instances import Instance, sparse_regression, standardized
from opsplit.prox import L1, LeastSquares
from opsplit.schemes import DouglasRachford, Relaxed
from opsplit.steps import Adaptive, InverseLipschitz
from opsplit.stopping import MaxIterations

GAP = 1e-6
SAMPLE = 100  # iterations of pyproximal's DR
WHOLE = {"scheme": Relaxed(1.5), "step": Adaptive(), "accelerator": Anderson()}


class Reached(Exception):
    """Ends a pyproximal run from its callback."""


class Lasso:
    def __init__(self, instance: Instance, share: float) -> None:
        self.A, self.b = instance.A, instance.b
        self.weight = share * float(np.abs(self.A.T @ self.b).max())
        self.problem = Problem(instance.problem.f, L1(self.weight))
        self.lipschitz = np.linalg.norm(self.A, 2) ** 2
        self.target = (1 + GAP) * solve(self.problem, tol=1e-11).objective

    def iterations(self, solver: Solver, limit: int) -> int:
        states = islice(solver.iterate(self.problem), limit)
        return next((state.iteration for state in states if self.problem(state.z) <= self.target), limit)

    def best_fixed_step(self) -> tuple[int, float]:
        best = (20_000, 0.0)
        for factor in (1e3, 1e2, 1e4, 10.0, 1.0):
            best = min(
                best, (self.iterations(Solver(DouglasRachford(), InverseLipschitz(factor)), best[0] + 1), factor)
            )
        return best

    def opsplit(self, solver: Solver) -> None:
        solve(Problem(LeastSquares(self.A, self.b), L1(self.weight)), solver)

    def terms(self, explicit: bool, **options: object) -> tuple[pyproximal.L2, pyproximal.L1, np.ndarray]:
        operator = pylops.MatrixMult(self.A)
        operator.explicit = explicit
        return pyproximal.L2(operator, self.b, **options), pyproximal.L1(self.weight), np.zeros(self.A.shape[1])

    def their_dr(self, count: int, factor: float) -> None:
        terms = self.terms(True, densesolver="factorize")
        DouglasRachfordSplitting(*terms, factor / self.lipschitz, niter=count, gfirst=False)

    def their_fista(self, count: int, callback: Callable[[np.ndarray], None] | None = None) -> None:
        ProximalGradient(
            *self.terms(False), tau=1 / self.lipschitz, niter=count, acceleration="fista", callback=callback
        )

    def fista_iterations(self) -> int:
        values = []

        def observe(x: np.ndarray) -> None:
            values.append(self.problem(x))
            if values[-1] <= self.target:
                raise Reached

        with suppress(Reached):
            self.their_fista(100_000, observe)
        return len(values)

    def fit(self, tol: float) -> np.ndarray:
        model = sklearn.linear_model.Lasso(self.weight / len(self.b), fit_intercept=False, tol=tol, max_iter=100_000)
        return model.fit(self.A, self.b).coef_

    def loosest(self) -> float:
        return next(tol for tol in np.logspace(-1, -12, 23) if self.problem(self.fit(tol)) <= self.target)


def instances(names: list[str]) -> Iterator[tuple[str, Instance]]:
    for name in names:
        if name == "gaussian":
            yield "Gaussian 200 x 2000", sparse_regression(200, 2000)
        elif "OPSPLIT_DATA" in os.environ:
            with np.load(Path(os.environ["OPSPLIT_DATA"]) / f"{name}.npz") as data:
                yield name, standardized(data["A"], data["b"], 0)
        else:
            print(f"Skipping {name}: set OPSPLIT_DATA to the folder that holds {name}.npz.", file=sys.stderr)


def main(names: list[str]) -> None:
    counts, times = [], []
    for name, instance in instances(names):
        for share in (0.1, 0.01):
            lasso = Lasso(instance, share)
            ours, (fixed, factor) = lasso.iterations(Solver(**WHOLE), 20_000), lasso.best_fixed_step()
            counts.append((name, share, 2 * ours, 2 * fixed, f"{factor:g}", ours / fixed))
            contenders = {
                "defaults": partial(lasso.opsplit, Solver()),
                "whole variable": partial(lasso.opsplit, Solver(**WHOLE, stop=MaxIterations(ours))),
                "pyproximal DR": partial(lasso.their_dr, 1 + SAMPLE, factor),
                "its first iteration": partial(lasso.their_dr, 1, factor),
                "pyproximal FISTA": partial(lasso.their_fista, lasso.fista_iterations()),
                "scikit-learn": partial(lasso.fit, lasso.loosest()),
            }
            each = fastest(contenders, rounds=3, budget=1.0, pause=0.05)
            first = each.pop("its first iteration")
            each["pyproximal DR"] = first + (each["pyproximal DR"] - first) * (fixed - 1) / SAMPLE
            times.append(((name, share), each))

    header("data", "weight", "proxes, whole variable", "proxes, best fixed step", "its γL", "ratio")
    for cells in counts:
        row(*cells)
    row("geometric mean", "", "", "", "", geometric_mean(cells[-1] for cells in counts))
    header("data", "weight", *(f"{name}, ms" for name in times[0][1]))
    for case, each in times:
        row(*case, *(f"{1000 * seconds:.1f}" for seconds in each.values()))
    ratios = (geometric_mean(each[name] / each["defaults"] for _, each in times) for name in times[0][1])
    row("time over that of the defaults, geometric mean", "", *ratios)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    main(sys.argv[1:] or ["gaussian", "colon", "breast"])
