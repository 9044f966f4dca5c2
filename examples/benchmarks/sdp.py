"""SDPLIB's semidefinite programmes, beside SCS: to 1e-4, in 10,000 iterations at most.

OPSPLIT_DATA=folder python examples/benchmarks/sdp.py

The folder's `sdp` has a .dat-s file for each problem, and their optima in optima.csv. The error of a solution is the
largest of the DIMACS errors and of the distance from the published optimum. That of a claim that there is none is the
residual of its proof. A status is false if it is of the wrong kind, or is "optimal" 1e-3 away from the optimum.
"""

import argparse
import csv
import os
from decimal import Decimal
from functools import partial
from pathlib import Path

import conic
import cvxpy as cp
import numpy as np
import sdplib
from measure import header, row

WITHOUT_SOLUTION = {"primal infeasible": cp.INFEASIBLE, "dual infeasible": cp.UNBOUNDED}


def outside(flat_blocks):
    """Return how far the least eigenvalue is below 0."""
    matrices = (flat.reshape(2 * (round(flat.size**0.5),)) for flat in flat_blocks)
    return max(0.0, *(-np.linalg.eigvalsh(matrix)[0] for matrix in matrices))


def distance(value, optimum):
    """Return the relative distance from a published number, beyond its own rounding."""
    rounding = 10.0 ** Decimal(optimum).as_tuple().exponent / 2
    return max(abs(value - float(optimum)) - rounding, 0.0) / (1 + abs(float(optimum)))


def error(c, blocks, optimum, problem, ray):
    if problem.status == cp.UNBOUNDED:
        return outside(F[:, 1:] @ ray for F in blocks) / -(c @ ray) if c @ ray < 0 else np.inf
    duals = [constraint.dual_value for constraint in problem.constraints]
    if any(Y is None for Y in duals):
        return np.inf
    duals = [np.ravel(Y) for Y in duals]
    traces = sum(F.T @ Y for F, Y in zip(blocks, duals, strict=True))
    if problem.status == cp.INFEASIBLE:
        return max(np.linalg.norm(traces[1:]), outside(duals)) / traces[0] if traces[0] > 0 else np.inf
    if (x := problem.variables()[0].value) is None or optimum in WITHOUT_SOLUTION:
        return np.inf
    return max(
        outside(F @ np.r_[-1, x] for F in blocks) / (1 + max(abs(F[:, [0]]).max() for F in blocks)),
        max(np.linalg.norm(traces[1:] - c), outside(duals)) / (1 + abs(c).max()),
        abs(c @ x - traces[0]) / (1 + abs(c @ x) + abs(traces[0])),
        distance(c @ x, optimum),
    )


def is_false(outcome, optimum):
    if outcome.status not in conic.CLAIMS:
        return False
    if outcome.status != WITHOUT_SOLUTION.get(optimum, cp.OPTIMAL):
        return True
    return outcome.status == cp.OPTIMAL and distance(float(outcome.value), optimum) > 10 * conic.ACCURACY


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--solvers", nargs="+", default=["opsplit", "SCS"], choices=["opsplit", "SCS"])
    parser.add_argument("names", nargs="*", help="the problems, if not all")
    options = parser.parse_args()
    if "OPSPLIT_DATA" not in os.environ:
        parser.error("OPSPLIT_DATA is not set. Set it to the folder that holds sdp.")
    folder = Path(os.environ["OPSPLIT_DATA"]) / "sdp"
    with (folder / "optima.csv").open() as file:
        optima = dict(list(csv.reader(file))[1:])
    names, outcomes = options.names or sorted(optima), {solver: [] for solver in options.solvers}
    header("problem", *(f"{solver}: tolerance; iterations; error; ms" for solver in outcomes))
    for name in names:
        c, blocks = sdplib.read(folder / f"{name}.dat-s")
        for solver, runs in outcomes.items():
            run = {"opsplit": conic.ours, "SCS": conic.scs}[solver]
            runs.append(run(sdplib.model(c, blocks), partial(error, c, blocks, optima[name])))
        row(name, *(f"{runs[-1]}{' FALSE' * is_false(runs[-1], optima[name])}" for runs in outcomes.values()))
    conic.summarise(outcomes, [optima[name] for name in names], is_false)


if __name__ == "__main__":
    main()
