"""CBLIB's cone programmes, beside SCS: to 1e-4, in 10,000 iterations at most.

OPSPLIT_DATA=folder python examples/benchmarks/cblib.py

The folder's `conic` has an .npz file for each problem, to minimise cᵀx with b − Ax in a product of cones, and their
optima in optima.csv. The error of a solution is the larger of its distance from the optimum and its violation of a
cone, both relative. A status is false if it denies a solution, or is "optimal" 1e-3 away from the optimum at the
tightest tolerance that was tried.
"""

import argparse
import csv
import os
from functools import partial
from pathlib import Path
from typing import NamedTuple

import conic
import cvxpy as cp
import numpy as np
from measure import header, row
from scipy import sparse


class Programme(NamedTuple):
    """Its rows are, in order: `zero`, `nonneg`, second-order cones of the sizes `soc`, and `exp` triples."""

    c: np.ndarray
    A: sparse.csr_array
    b: np.ndarray
    zero: int
    nonneg: int
    soc: np.ndarray
    exp: int

    def rows(self):
        """Return the zero rows, the nonnegative ones, a table of second-order cones for each size, and the triples."""
        linear = self.zero + self.nonneg
        starts = linear + self.soc.cumsum() - self.soc
        second_order = [starts[self.soc == size, None] + np.arange(size) for size in np.unique(self.soc)]
        triples = linear + self.soc.sum() + np.arange(3 * self.exp).reshape(-1, 3)
        return np.arange(self.zero), np.arange(self.zero, linear), second_order, triples

    def model(self):
        x, (zero, nonneg, second_order, triples) = cp.Variable(self.c.size), self.rows()

        def slack(rows):
            return cp.reshape(self.b[rows.ravel()] - self.A[rows.ravel()] @ x, rows.shape, order="C")

        constraints = [slack(zero) == 0] if zero.size else []
        constraints += [slack(nonneg) >= 0] if nonneg.size else []
        constraints += [cp.SOC(slack(rows[:, 0]), slack(rows[:, 1:]), axis=1) for rows in second_order]
        constraints += [cp.ExpCone(*map(slack, triples.T))] if triples.size else []
        return cp.Problem(cp.Minimize(self.c @ x), constraints)

    def violation(self, x):
        """Return the largest violation of a cone, relative to 1 plus the size of the terms that its rows sum."""
        s, sizes = self.b - self.A @ x, 1 + abs(self.A) @ abs(x)
        zero, nonneg, second_order, triples = self.rows()
        found = [abs(s[zero]) / sizes[zero], -s[nonneg] / sizes[nonneg]]
        for rows in second_order:
            found.append((np.linalg.norm(s[rows[:, 1:]], axis=1) - s[rows[:, 0]]) / sizes[rows].max(axis=1))
        found.append(outside_exponential(*(s[triples] / sizes[triples].max(axis=1, keepdims=True)).T))
        return max(each.max(initial=0) for each in found)


def outside_exponential(r, s, t):
    """Return the least δ, by bisection, for which (r − δ, s + δ, t + δ) is in the cone s·exp(r/s) ≤ t."""
    low = np.zeros_like(r)
    high = 3 * (abs(r) + abs(s) + abs(t))
    for _ in range(60):
        delta = (low + high) / 2
        with np.errstate(all="ignore"):
            inside = (s + delta > 0) & ((s + delta) * np.exp((r - delta) / (s + delta)) <= t + delta)
        low, high = np.where(inside, low, delta), np.where(inside, delta, high)
    return high


def load(path):
    with np.load(path) as data:
        A = sparse.csr_array((data["value"], (data["row"], data["col"])), shape=(data["b"].size, data["c"].size))
        sizes = int(data["zero"]), int(data["nonneg"]), data["soc"].astype(int), int(data["exp"])
        return Programme(data["c"], A, data["b"], *sizes)


def distance(value, optimum):
    return abs(value - optimum) / (1 + abs(optimum))


def error(programme, optimum, problem, _ray=None):
    if (x := problem.variables()[0].value) is None or not np.isfinite(x).all():
        return np.inf
    return max(programme.violation(x), distance(programme.c @ x, optimum))


def is_false(outcome, optimum):
    if outcome.status != cp.OPTIMAL:
        return outcome.status in conic.CLAIMS
    return distance(float(outcome.value), optimum) > 10 * conic.ACCURACY


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--solvers", nargs="+", default=["opsplit", "SCS"], choices=["opsplit", "SCS"])
    parser.add_argument("names", nargs="*", help="the problems, if not all")
    options = parser.parse_args()
    if "OPSPLIT_DATA" not in os.environ:
        parser.error("OPSPLIT_DATA is not set. Set it to the folder that holds conic.")
    folder = Path(os.environ["OPSPLIT_DATA"]) / "conic"
    with (folder / "optima.csv").open() as file:
        optima = {name: float(value) for name, value in list(csv.reader(file))[1:]}
    names, outcomes = options.names or sorted(optima), {solver: [] for solver in options.solvers}
    header("problem", *(f"{solver}: tolerance; iterations; error; ms" for solver in outcomes))
    for name in names:
        programme = load(folder / f"{name}.npz")
        for solver, runs in outcomes.items():
            run = {"opsplit": conic.ours, "SCS": conic.scs}[solver]
            runs.append(run(programme.model(), partial(error, programme, optima[name])))
        row(name, *(f"{runs[-1]}{' FALSE' * is_false(runs[-1], optima[name])}" for runs in outcomes.values()))
    conic.summarise(outcomes, [optima[name] for name in names], is_false)


if __name__ == "__main__":
    main()
