"""Time each prox that pyproximal also has, and the growth of the time with the size of the variable.

python examples/benchmarks/operators.py [--sizes 1000 1000000] [--only NAME ...]
python examples/benchmarks/operators.py --growth
"""

import argparse
import math
import statistics
import time
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pylops
import pyproximal as pp
import scipy.sparse

from opsplit import prox

STEP = 0.7


def pairs(n: int) -> dict[str, tuple[Any, Any, tuple[int, ...]]]:
    """Return our operator, pyproximal's and the shape of x, by name. A matrix, as x or as data, has n entries."""
    rng = np.random.default_rng(0)
    v, w = rng.standard_normal(n), rng.random(n)
    side = round(math.sqrt(n))
    square = (side, side)
    A = rng.standard_normal((side // 2, 2 * side)) / math.sqrt(side)
    b, Q, q = rng.standard_normal(len(A)), A @ A.T, rng.standard_normal(len(A))
    Q = np.kron(np.eye(2), Q)
    q = np.tile(q, 2)
    every_other = scipy.sparse.eye_array(n, format="csr")[::2]
    vectors = {
        "Zero": (prox.Zero(), pp.Quadratic()),
        "Linear": (prox.Linear(v), pp.Quadratic(b=v)),
        "SquaredNorm": (prox.SquaredNorm(2, v), pp.L2(b=v, sigma=2.0)),
        "Huber": (prox.Huber(1), pp.Huber(1.0)),
        "L1": (prox.L1(), pp.L1()),
        "L1, weighted": (prox.L1(w), pp.L1(w)),
        "L2Norm": (prox.L2Norm(), pp.Euclidean()),
        "GroupL2": (prox.GroupL2(np.arange(n) % (n // 4)), pp.L21(4)),
        "TotalVariation1D": (prox.TotalVariation1D(), pp.TV((n,))),
        "L0": (prox.L0(), pp.L0()),
        "SCAD": (prox.SCAD(1, 3.7), pp.SCAD(1.0, 3.7)),
        "LogSum": (prox.LogSum(1 / math.log(3), 0.5), pp.Log(1.0, 2.0)),
        "Box": (prox.Box(-1, 1), pp.Box(-1.0, 1.0)),
        "NonNegative": (prox.NonNegative(), pp.Box(0.0)),
        "HalfSpace": (prox.HalfSpace(v, -n), pp.HalfSpace(v, -n)),
        "L1Ball": (prox.L1Ball(n / 10), pp.L1Ball(n, n / 10)),
        "L2Ball": (prox.L2Ball(1, v), pp.EuclideanBall(v, 1.0)),
        "Simplex": (prox.Simplex(), pp.Simplex(n, 1.0)),
        "Sparse": (prox.Sparse(n // 10), pp.L0Ball(n // 10)),
        "c * L1": (2 * prox.L1(), pp.L1().postcomposition(2.0)),
        "translate(L1)": (prox.translate(prox.L1(), v), pp.L1(g=v)),
        "tilt(L1)": (prox.tilt(prox.L1(), v), pp.L1().affine_addition(v)),
        "conjugate(L1)": (prox.conjugate(prox.L1()), pp.L1().H),
        "precompose(L1)": (
            prox.precompose(prox.L1(), every_other),
            pp.Orthogonal(pp.L1(), pylops.MatrixMult(every_other), partial=True),
        ),
        "separable(L1, Box)": (
            prox.separable(prox.L1(), prox.Box(-1, 1), blocks=[n // 2, n // 2]),
            pp.VStack([pp.L1(), pp.Box(-1.0, 1.0)], nn=[n // 2, n // 2]),
        ),
    }
    least_squares = pp.L2(pylops.MatrixMult(A), b, densesolver="factorize")
    return {name: (*pair, (n,)) for name, pair in vectors.items()} | {
        "LeastSquares": (prox.LeastSquares(A, b), least_squares, (2 * side,)),
        "Quadratic": (prox.Quadratic(Q, q), pp.Quadratic(pylops.MatrixMult(Q), q), q.shape),
        "Affine": (prox.Affine(A, b), pp.AffineSet(pylops.MatrixMult(A), b, niter=50), (2 * side,)),
        "Nuclear": (prox.Nuclear(), pp.Nuclear(square), square),
        "spectral(SCAD)": (prox.spectral(prox.SCAD()), pp.SingularValuePenalty(square, pp.SCAD(1.0)), square),
        "spectral(L1Ball)": (prox.spectral(prox.L1Ball(side)), pp.NuclearBall(square, side), square),
    }


def best_times(*calls: Callable[[], object]) -> list[float]:
    """Return the least processor time of each call, over rounds in which they take turns."""

    def timed(call: Callable[[], object], repeats: int) -> float:
        start = time.process_time()
        for _ in range(repeats):
            call()
        return (time.process_time() - start) / repeats

    first = [timed(call, 1) for call in calls]
    repeats = [max(1, int(0.005 / max(seconds, 1e-5))) for seconds in first]
    rounds = [list(map(timed, calls, repeats)) for _ in range(3 if max(first) > 0.2 else 11)]
    return [min(times) for times in zip(*rounds, strict=True)]


def against_pyproximal(sizes: list[int], only: list[str] | None) -> None:
    cells: dict[str, list[str]] = {}
    gaps: dict[str, float] = {}
    means = []
    for n in sizes:
        ratios = []
        for name, (ours, theirs, shape) in pairs(n).items():
            if only and name not in only:
                continue
            x = np.random.default_rng(1).standard_normal(shape)
            calls = partial(ours.prox, x, STEP), partial(theirs.prox, x.ravel(), STEP)
            exact, other = calls[0]().ravel(), calls[1]()  # this also makes any factorisation
            gaps[name] = max(gaps.get(name, 0), float(np.abs(exact - other).max() / np.abs(exact).max()))
            our_time, their_time = best_times(*calls)
            ratios.append(their_time / our_time)
            cells.setdefault(name, []).extend([f"{our_time * 1e6:,.1f}", f"{ratios[-1]:.2f}"])
        means += ["", f"**{statistics.geometric_mean(ratios):.2f}**"]
    print(row("operator", *(f"{n:,} entries: µs | speed-up" for n in sizes), "pyproximal differs by"))
    print(row("---", *["---:"] * (2 * len(sizes) + 1)))
    for name, figures in cells.items():
        print(row(f"`{name}`", *figures, f"{gaps[name]:.0e}" if gaps[name] > 1e-12 else ""))
    print(row("geometric mean", *means, ""))


def growth() -> None:
    """Print the time per n log n of each vector operator, which should not rise with n."""
    sizes = (10_000, 100_000, 1_000_000)
    cells: dict[str, list[str]] = {}
    for n in sizes:
        rng = np.random.default_rng(1)
        x = rng.standard_normal(n)
        shared = {name: ours for name, (ours, _, shape) in pairs(n).items() if shape == (n,)}
        others = [
            *(prox.LInf(n / 10), prox.ElasticNet(), prox.SortedL1(np.linspace(1, 0, n))),
            *(prox.LHalf(), prox.MCP(), prox.CappedL1(), prox.Point(x), prox.SecondOrderCone()),
            *(prox.SparseSimplex(n // 10), prox.Sphere(), prox.FiniteSet([-1, 0, 1]), prox.Magnitudes(np.abs(x))),
        ]
        for name, op in (shared | {type(op).__name__: op for op in others}).items():
            op.prox(x, STEP)
            (seconds,) = best_times(partial(op.prox, x, STEP))
            cells.setdefault(name, []).append(f"{1e9 * seconds / (n * math.log2(n)):.2f}")
    print(row("ns per n log₂ n", *(f"n = {n:,}" for n in sizes)))
    print(row("---", *["---:"] * len(sizes)))
    for name, figures in cells.items():
        print(row(f"`{name}`", *figures))


def row(*cells: str) -> str:
    return f"| {' | '.join(cells)} |"


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--sizes", type=int, nargs="+", default=[1000, 1_000_000], help="entries; multiples of 4")
    parser.add_argument("--only", nargs="+", help="the names of the rows to run")
    parser.add_argument("--growth", action="store_true", help="time against size, without pyproximal")
    options = parser.parse_args()
    if options.growth:
        growth()
    else:
        against_pyproximal(options.sizes, options.only)
