"""The sparse recipes at their default effort, beside OMP, abess and the paper's presets.

    python examples/benchmarks/recipes.py SECTION [--rows M ...] [--instances N] [--peers N] [--first-seed S]

Each section prints one Markdown table, which docs/recipes.md shows or sums up.
`real` reads colon.npz and breast.npz from the folder
that $OPSPLIT_DATA names. The sections over the paper's cells can be run in pieces with --rows.
"""

import argparse
import itertools
import os
import statistics
import sys
import time
import warnings
from pathlib import Path

import numpy as np
from abess.linear import LinearRegression
from sklearn import datasets
from sklearn.linear_model import orthogonal_mp
from sklearn.preprocessing import PolynomialFeatures

from opsplit import ConvergenceWarning, Problem, instances, presets, solve
from opsplit.prox import Affine, Sparse, SquaredDistance
from opsplit.recipes import best_subset, sparse_solution

COLUMNS = (4000, 5000, 6000)
# The lowest mean of each row of Table 1 in Li, Liu and Pong (2017).
TABLE_1 = {
    100: (7.73e-2, 2.06e-1, 2.53e-1),
    200: (9.20e-3, 9.10e-3, 8.94e-3),
    300: (1.31e-2, 1.35e-2, 1.32e-2),
    400: (1.75e-2, 1.75e-2, 1.77e-2),
    500: (2.23e-2, 2.17e-2, 2.22e-2),
}


def omp(case):
    return orthogonal_mp(case.A, case.b, n_nonzero_coefs=case.k)


def abess(case):
    """Along the sizes 1 to k and over all columns, which fits far better than its defaults at the one size."""
    sizes = list(range(1, case.k + 1))
    model = LinearRegression(
        support_size=sizes, fit_intercept=False, ic_type="loss", splicing_type=1, important_search=0
    )
    return model.fit(case.A, case.b).coef_


def subset(case):
    return best_subset(case.A, case.b, case.k).solution


def solution(case):
    return sparse_solution(case.A, case.b, case.k).solution


def best_preset(case, tol):
    """The best of the four methods of Tables 1 and 2."""
    solvers = [presets.paper_pr(tol), *(presets.paper_dr(multiple, tol) for multiple in (10, 30, 50))]
    return min((solve(case.problem, solver) for solver in solvers), key=lambda result: result.objective).solution


def dr150(case):
    return solve(case.problem, presets.paper_dr(150)).solution


def pr(case):
    return solve(case.problem, presets.paper_pr()).solution


def objective(case, x):
    return np.sum((case.A @ x - case.b) ** 2) / 2


def solves(case, x):
    """The paper's test: k nonzeros at most, and ½ dist²(x, {Ax = b}) below 1e-12."""
    return np.count_nonzero(x) <= case.k and case.problem.terms[0](x) < 1e-12


def timed(method, *arguments):
    began = time.perf_counter()
    return method(*arguments), time.perf_counter() - began


def row(*cells):
    print("|", " | ".join(f"{cell:.3g}" if isinstance(cell, float) else str(cell) for cell in cells), "|", flush=True)


def header(*names):
    row(*names)
    row(*["---"] * len(names))


def fits(data):
    header("data", "k", "best_subset", "OMP", "abess", "best preset", "ratio to OMP")
    ratios = []
    for (name, (A, b)), k in itertools.product(data.items(), (10, 20, 30)):
        case = instances.standardized(A, b, k)
        runs = [timed(subset, case), timed(omp, case), timed(abess, case), timed(best_preset, case, 1e-5)]
        ratios.append(objective(case, runs[0][0]) / objective(case, runs[1][0]))
        row(name, k, *(f"{objective(case, x):.3g} ({seconds:.2g} s)" for x, seconds in runs), ratios[-1])
    print(f"\nGeometric mean of the ratios: {statistics.geometric_mean(ratios):.3f}")


def real(_):
    """Table 2's data."""
    if "OPSPLIT_DATA" not in os.environ:
        sys.exit("Set OPSPLIT_DATA to the folder that holds colon.npz and breast.npz.")
    files = {name: np.load(Path(os.environ["OPSPLIT_DATA"], f"{name}.npz")) for name in ("colon", "breast")}
    fits({name: (file["A"], file["b"]) for name, file in files.items()})


def bundled(_):
    """scikit-learn's data with polynomial features: one wide design and one tall."""
    digits, diabetes = datasets.load_digits(), datasets.load_diabetes()
    wide = PolynomialFeatures(2).fit_transform(digits.data[-100:])
    tall = PolynomialFeatures(3, include_bias=False).fit_transform(diabetes.data)
    varying = wide[:, np.ptp(wide, axis=0) > 0]  # abess refuses constant columns
    fits({"digits": (varying, digits.target[-100:]), "diabetes": (tall, diabetes.target)})


def planted(options):
    """Table 1's cells: mean objectives."""
    header("m", "n", "best_subset", "OMP", "abess", "best preset", "the paper's best")
    for m, n in itertools.product(options.rows, COLUMNS):
        values = []
        for seed in seeds(options, 10):
            case = instances.sparse_regression(m, n, seed)
            values.append([objective(case, x) for x in (subset(case), omp(case), abess(case), best_preset(case, 1e-8))])
        row(m, n, *np.mean(values, axis=0), TABLE_1[m][COLUMNS.index(n)])


def systems(options):
    """Table 3's cells: instances solved. The slow peers get only the first few."""
    header("m", "n", "sparse_solution", "OMP", "abess", "DR150", "PR")
    for m, n in itertools.product(options.rows, COLUMNS):
        solved = {method: [] for method in (solution, omp, abess, dr150, pr)}
        for index, seed in enumerate(seeds(options, 50)):
            case = instances.sparse_feasibility(m, n, seed)
            for method in solved if index < options.peers else (solution, omp):
                solved[method].append(solves(case, method(case)))
        row(m, n, *(f"{sum(flags)}/{len(flags)}" for flags in solved.values()))


def speed(options):
    """Table 3's cells, where OMP succeeds: median times over the instances of each m, each the best of three."""
    header("m", "instances", "sparse_solution, ms", "OMP, ms", "ratio")
    for m in options.rows:
        times = []
        for n, seed in itertools.product(COLUMNS, seeds(options, 5)):
            case = instances.sparse_feasibility(m, n, seed)
            if solves(case, omp(case)):
                times.append([min(timed(method, case)[1] for _ in range(3)) for method in (solution, omp)])
        ours, theirs = 1000 * np.median(times, axis=0)
        row(m, len(times), ours, theirs, ours / theirs)


def signs(options):
    """Signals of ±1 at 200 x 2000, k = 30."""
    methods = {"sparse_solution": solution, "OMP": omp, "abess": abess, "DR150": dr150, "PR": pr}
    runs = {name: [] for name in methods}
    for seed in seeds(options, 50):
        drawn = instances.sparse_feasibility(200, 2000, seed, k=30)
        A, x = drawn.A, np.sign(drawn.x)
        case = instances.Instance(A, A @ x, 30, x, Problem(SquaredDistance(Affine(A, A @ x)), Sparse(30, 1e6)))
        for name, method in methods.items():
            found, seconds = timed(method, case)
            runs[name].append((solves(case, found), seconds))
    header("method", "solved", "median time, ms")
    for name, (flags, times) in ((name, np.transpose(run)) for name, run in runs.items()):
        row(name, f"{flags.sum():.0f}/{flags.size}", 1000 * np.median(times))


def optimum(case):
    """The global minimum, from the normal equations of every support."""
    supports = np.array(list(itertools.combinations(range(case.A.shape[1]), case.k)))
    grams, products = (case.A.T @ case.A)[supports[:, :, None], supports[:, None]], (case.b @ case.A)[supports]
    explained = np.vecdot(np.linalg.solve(grams, products[..., None])[..., 0], products)
    return (case.b @ case.b - explained.max()) / 2


def small(options):
    """30 rows, columns i and j correlated by 0.9^|i − j|: how often each method finds the global minimum."""
    header("n", "k", "best_subset", "OMP", "abess", "best preset")
    for n, sizes in ((20, (2, 3, 4, 5)), (40, (5,))):
        factor = np.linalg.cholesky(0.9 ** np.abs(np.subtract.outer(range(n), range(n))))
        hits = []
        for seed, k in zip(seeds(options, 100 if n == 20 else 25), itertools.cycle(sizes)):
            random = np.random.default_rng(seed)
            A = random.standard_normal((30, n)) @ factor.T
            case = instances.standardized(A, A @ random.standard_normal(n) + random.standard_normal(30), k)
            target = optimum(case) * (1 + 1e-6)
            points = (subset(case), omp(case), abess(case), best_preset(case, 1e-5))
            hits.append([objective(case, x) <= target for x in points])
        row(n, ", ".join(map(str, sizes)), *(f"{count}/{len(hits)}" for count in np.sum(hits, axis=0)))


def seeds(options, default):
    return range(options.first_seed, options.first_seed + (options.instances or default))


def main():
    sections = {section.__name__: section for section in (real, bundled, planted, systems, speed, signs, small)}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("section", choices=sections)
    parser.add_argument("--rows", type=int, nargs="+", choices=TABLE_1, default=list(TABLE_1), help="the cells' m")
    parser.add_argument("--instances", type=int, help="instances in each cell")
    parser.add_argument("--peers", type=int, default=10, help="instances for abess and the presets in `systems`")
    parser.add_argument("--first-seed", type=int, default=0)
    options = parser.parse_args()
    warnings.simplefilter("ignore", ConvergenceWarning)
    sections[options.section](options)


if __name__ == "__main__":
    main()
