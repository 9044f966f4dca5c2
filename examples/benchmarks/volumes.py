"""Total variation on volumes in 32 bits: time against a Chambolle-Pock loop at its best step, memory and growth.

Run: python examples/benchmarks/volumes.py [--only speed|memory|growth] [--size 128] [--search]

Each solver's iterations to an objective within 1e-4 are counted first. Then a run of that length is timed, with
opsplit's set-up, certificate and result included. `--search` finds the loop's best steps again; those in BEST_STEP were
found with it.
"""

import argparse
import tracemalloc
import warnings

import numpy as np
from images import GAP, iteration_seconds, iterations_to, seconds
from measure import header, row
from scipy import fft, ndimage
from scipy.sparse.linalg import LinearOperator

from opsplit import ConvergenceWarning, Problem, solve
from opsplit.prox import LeastSquares, SquaredNorm, TotalVariation

BEST_STEP = {"denoising": 0.04, "periodic blur": 2.83, "reflecting blur": 2.83}


def phantom(size):
    """Return a dozen overlapping balls on a ramp."""
    rng, grid = np.random.default_rng(0), np.indices((size,) * 3, np.float32, sparse=True)
    volume = np.broadcast_to(0.2 * grid[0] / size, (size,) * 3).copy()
    for _ in range(12):
        centre, radius = rng.uniform(0.2, 0.8, 3), rng.uniform(0.08, 0.3)
        squares = sum((along / size - float(middle)) ** 2 for along, middle in zip(grid, centre, strict=True))
        volume[squares < radius**2] = rng.uniform(0.2, 1)
    return volume


def blur_of(name, shape):
    """Return a symmetric Gaussian blur on volumes, by the quickest product that SciPy has for it."""
    if name == "reflecting blur":
        return lambda x: ndimage.gaussian_filter(x, 1.5, mode="reflect")
    point = np.zeros(shape, np.float32)
    point[0, 0, 0] = 1
    spectrum = fft.rfftn(ndimage.gaussian_filter(point, 1.5, mode="wrap")).real.copy()
    return lambda x: fft.irfftn(spectrum * fft.rfftn(x), shape)


class Instance:
    def __init__(self, name, size):
        truth = phantom(size)
        noise = np.random.default_rng(1).standard_normal(truth.shape, np.float32)
        self.blur = None if name == "denoising" else blur_of(name, truth.shape)
        self.seen = truth + 0.1 * noise if self.blur is None else self.blur(truth) + 0.01 * noise
        self.weight = 0.1 if self.blur is None else 0.002

    def problem(self):
        if self.blur is None:
            return Problem(SquaredNorm(1, self.seen), TotalVariation(self.weight))

        def product(x):
            return self.blur(x.reshape(self.seen.shape)).ravel()

        A = LinearOperator((self.seen.size,) * 2, product, product, dtype=np.float32)
        A.dims = A.dimsd = self.seen.shape
        return Problem(LeastSquares(A, self.seen), TotalVariation(self.weight))

    def ours(self, iterations, observe=None):
        solve(self.problem(), max_iterations=iterations, callback=observe and (lambda state: observe(state.solution)))

    def loop(self, tau, iterations, observe=None):
        """Chambolle and Pock's iteration in 32 bits, in place where that saves a pass. A blur gets a dual variable."""
        b, blur, weight = self.seen, self.blur, self.weight
        sigma = 0.99 / (tau * (12 if blur is None else 13))
        x, ahead, q = b.copy(), b.copy(), np.zeros_like(b)
        p, gradient = np.zeros((2, 3, *b.shape), b.dtype)
        for _ in range(iterations):
            if blur is not None:
                q += sigma * (blur(ahead) - b)
                q /= 1 + sigma
            ahead *= sigma
            for axis in range(3):
                along = ahead.swapaxes(0, axis)
                np.subtract(along[1:], along[:-1], out=gradient[axis].swapaxes(0, axis)[:-1])
            p += gradient
            lengths = np.sqrt(np.einsum("i...,i...->...", p, p))
            p *= np.divide(weight, np.maximum(lengths, weight, out=lengths), out=lengths)
            new = b.copy() if blur is None else -blur(q)
            for axis in range(3):
                new += p[axis]
                new.swapaxes(0, axis)[1:] -= p[axis].swapaxes(0, axis)[:-1]
            new *= tau
            new += x
            if blur is None:
                new /= 1 + tau
            np.subtract(new, x, out=ahead)
            ahead += new
            x = new
            if observe:
                observe(x)


def race(name, size, *, search):
    case = Instance(name, size)
    problem, shape = case.problem(), case.seen.shape
    target = (1 + GAP) * solve(problem, tol=GAP / 30, max_iterations=600).objective
    mine, step, count = iterations_to(target, problem, shape, case.ours, 600, every=2), BEST_STEP[name], 3000
    for trial in BEST_STEP[name] * 2 ** (np.array([0, 1, -1, 2, -2] if search else [0]) / 2):
        if found := iterations_to(target, problem, shape, lambda *a, step=float(trial): case.loop(step, *a), count):
            step, count = float(trial), found
    ours, theirs = map(
        min, zip(*((seconds(case.ours, mine), seconds(case.loop, step, count)) for _ in range(2)), strict=True)
    )
    row(name, mine, ours, step, count, theirs, ours / theirs)


def copies(run, volume):
    """Return the most memory that a call holds, in copies of the volume, and what the call returns."""
    tracemalloc.start()
    result = run()
    most = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return most / volume.nbytes, result


def memory(name, size):
    case = Instance(name, size)
    problem = case.problem()
    ours, result = copies(lambda: solve(problem, tol=1e-3), case.seen)
    assert result.converged
    row(name, result.iterations, ours, copies(lambda: case.loop(BEST_STEP[name], 3), case.seen)[0])


def growth(size):
    case = Instance("denoising", size)
    problem = case.problem()
    most, result = copies(lambda: solve(problem, tol=1e-3), case.seen)
    nanoseconds = 1e9 * iteration_seconds(problem, 12) / case.seen.size
    row(size, result.iterations, result.elapsed, nanoseconds, most)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=["speed", "memory", "growth"])
    parser.add_argument("--problems", nargs="+", choices=BEST_STEP, default=list(BEST_STEP))
    parser.add_argument("--size", type=int, default=128)
    parser.add_argument("--search", action="store_true")
    options = parser.parse_args()
    warnings.simplefilter("ignore", ConvergenceWarning)
    if options.only in (None, "speed"):
        header("problem", "iterations", "seconds", "the loop's step", "iterations", "seconds", "share of its time")
        for name in options.problems:
            race(name, options.size, search=options.search)
    if options.only in (None, "memory"):
        header("solved to tol=1e-3", "iterations", "copies at the peak", "the loop's copies")
        for name in options.problems:
            memory(name, options.size)
    if options.only in (None, "growth"):
        header("side, denoising to tol=1e-3", "iterations", "seconds", "ns a voxel and iteration", "copies at the peak")
        for size in (options.size // 2, options.size, 2 * options.size):
            growth(size)


if __name__ == "__main__":
    main()
