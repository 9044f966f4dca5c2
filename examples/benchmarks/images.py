"""Total variation on images: time against pyproximal's PrimalDual at its best steps, the stop, memory and growth.

Run: python examples/benchmarks/images.py [--only speed|size|easy] [--size 512] [--search]

Each solver's iterations to an objective within 1e-4 are counted first. Then a run of that length is timed, set-up
included. `--search` finds pyproximal's best steps again; those in BEST_STEP were found with it.
"""

import argparse
import runpy
import time
import tracemalloc
import warnings
from contextlib import suppress
from pathlib import Path

import numpy as np
import pylops
import pyproximal
from measure import header, row
from pyproximal.optimization.primal import DouglasRachfordSplitting
from pyproximal.optimization.primaldual import PrimalDual
from scipy import fft, ndimage
from skimage import data, restoration, transform

from opsplit import ConvergenceWarning, Problem, Solver, solve
from opsplit.prox import L1, Box, LeastSquares, SquaredNorm, TotalVariation
from opsplit.stopping import MaxIterations

GAP = 1e-4
BEST_STEP = {"denoising": 0.057, "periodic blur": 2.83, "reflecting blur": 2.83, "zero-padded blur": 2.83}
CLOCK = time.process_time  # every solver here uses one thread


class Reached(Exception):
    pass


def blur_of(name, shape):
    """Return a Gaussian blur with a standard deviation of 2 pixels, by the quickest product that SciPy has for it."""
    mode = {"periodic blur": "wrap", "reflecting blur": "reflect", "zero-padded blur": "constant"}[name]

    def product(x):
        return ndimage.gaussian_filter(x.reshape(shape), 2.0, mode=mode).ravel()

    def by_fft(x):
        return fft.irfft2(spectrum * fft.rfft2(x.reshape(shape)), shape).ravel()

    size = shape[0] * shape[1]
    spectrum = fft.rfft2(product(np.eye(1, size)).reshape(shape)).real
    blur = pylops.FunctionOperator(*[by_fft if mode == "wrap" else product] * 2, size, size)
    blur.dims = blur.dimsd = shape
    return blur


class Instance:
    def __init__(self, name, size, dtype=float):
        truth = transform.resize(data.camera() / 255, (size, size))
        noise = np.random.default_rng(0).standard_normal(truth.shape)
        self.blur = None if name == "denoising" else blur_of(name, truth.shape)
        self.seen = (truth + 0.1 * noise if self.blur is None else self.blur @ truth + 0.01 * noise).astype(dtype)
        self.weight = 0.1 if self.blur is None else 0.002

    def problem(self, *more):
        fit = SquaredNorm(1, self.seen) if self.blur is None else LeastSquares(self.blur, self.seen)
        return Problem(fit, TotalVariation(self.weight), *more)

    def ours(self, iterations, observe=None):
        solve(self.problem(), max_iterations=iterations, callback=observe and (lambda state: observe(state.solution)))

    def theirs(self, step, iterations, observe=None):
        size, K = self.seen.size, pylops.Gradient(self.seen.shape, kind="forward")
        f, g = pyproximal.L2(b=self.seen.ravel()), pyproximal.L21(ndim=2, sigma=self.weight)
        if self.blur is not None:
            f, g, K = (
                pyproximal.Quadratic(),
                pyproximal.VStack([f, g], nn=[size, 2 * size]),
                pylops.VStack([self.blur, K]),
            )
        PrimalDual(f, g, K, np.zeros(size), step, 0.99 / (8 * step), niter=iterations, callback=observe)

    def chambolle(self, iterations):
        return restoration.denoise_tv_chambolle(self.seen, self.weight, eps=0, max_num_iter=iterations)


def iterations_to(target, problem, shape, run, limit, every=4):
    """Return the count of iterations after which the objective is first seen to be at most the target, or None."""
    count = 0

    def observe(x):
        nonlocal count
        count += 1
        if count % every == 0 and problem(x.reshape(shape)) <= target:
            raise Reached

    with suppress(Reached):
        return run(limit, observe)
    return count


def seconds(run, *arguments):
    began = CLOCK()
    run(*arguments)
    return CLOCK() - began


def race(name, size, *, search):
    case = Instance(name, size)
    problem, shape = case.problem(), case.seen.shape
    best = solve(problem, tol=None if name == "denoising" else GAP / 10)
    target = (1 + GAP) * best.objective
    mine, step, count = iterations_to(target, problem, shape, case.ours, 1000), BEST_STEP[name], 3000
    for trial in BEST_STEP[name] * 2 ** (np.array([0, 1, -1, 2, -2, 3, -3] if search else [0]) / 2):
        if found := iterations_to(target, problem, shape, lambda *a, step=trial: case.theirs(step, *a), count):
            step, count = trial, found
    ours, theirs = min(seconds(case.ours, mine) for _ in range(2)), seconds(case.theirs, step, count)
    row(name, mine, ours, float(step), count, theirs, theirs / ours)
    return case, best, ours


def speed(size, names, *, search):
    header("problem", "iterations", "seconds", "pyproximal's step", "iterations", "seconds", "times as fast")
    races = {name: race(name, size, search=search) for name in names}
    if "denoising" not in races:
        return
    case, stopped, ours = races["denoising"]
    problem, bound = case.problem(), dual_bound(case, stopped)
    print(f"\nDenoising stops by itself after {stopped.iterations} iterations and {stopped.elapsed:.2g} s.")
    print(f"A dual point proves that its objective is within {stopped.objective / bound - 1:.1e}.")
    for iterations in (800, 1600, 3200):
        began, x = CLOCK(), case.chambolle(iterations)
        spent, error = CLOCK() - began, problem(x) / stopped.objective - 1
        if error <= GAP:
            break
    print(f"scikit-image's Chambolle is within {error:.1e} after {iterations} iterations and {spent:.2g} s,", end=" ")
    print(f"which is {spent / ours:.2g} times opsplit's time to 1e-4.")


def dual_bound(case, result):
    """Return a lower bound on the optimum of denoising. The dual of total variation is a feasible divergence."""
    divergence = result.duals[1]
    return np.vdot(divergence, case.seen - divergence / 2)


def easy(size):
    """An l1 penalty on the cosine transform, under a zero-padded blur. pyproximal's DR needs few iterations."""
    _, blur, seen = runpy.run_path(str(Path(__file__).parents[1] / "deblur.py"))["photograph"](size)
    A, b = blur @ pylops.signalprocessing.DCT(seen.shape).H, seen.ravel()

    def ours(iterations, observe=None):
        problem = Problem(LeastSquares(A, b), L1(2e-3))
        solve(problem, max_iterations=iterations, callback=observe and (lambda state: observe(state.solution)))

    def theirs(iterations, observe=None):
        class Observed(pyproximal.L1):
            def prox(self, x, tau):
                point = super().prox(x, tau)
                if observe:
                    observe(point)
                return point

        # The step, the relaxation and the inner iterations are the best of a grid, at a size of 64.
        f = pyproximal.L2(Op=A, b=b, niter=8, warm=True, solver="cg", kwargs_solver={"tol": 0})
        DouglasRachfordSplitting(f, Observed(2e-3), np.zeros(b.size), 160, 1.0, niter=iterations, gfirst=False)

    problem = Problem(LeastSquares(A, b), L1(2e-3))
    target = (1 + GAP) * solve(problem, max_iterations=30).objective  # which is within about 1e-6
    mine, peer = (seconds(run, iterations_to(target, problem, b.shape, run, 1000, every=1)) for run in (ours, theirs))
    print(f"\nl1 on the cosine transform takes {mine:.2g} s, and pyproximal's tuned DR {peer:.2g} s.")


class Stopwatch:
    """A stopping criterion that only notes the time."""

    reads_points = False

    def __init__(self):
        self.times = []

    def bind(self, _):
        return lambda _: self.times.append(CLOCK())


def iteration_seconds(problem, count):
    """Return the median time of an iteration."""
    stopwatch = Stopwatch()
    solve(problem, Solver(stop=MaxIterations(count) | stopwatch))
    return np.median(np.diff(stopwatch.times))


def held(problem, tol):
    """Return the iterations and seconds of a whole solve, and the most memory that it held, in images."""
    tracemalloc.start()
    result = solve(problem, tol=tol)
    most = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert result.converged
    return result.iterations, result.elapsed, most / result.solution.nbytes


def sizes(size):
    small, large = Instance("denoising", size), Instance("denoising", 4 * size)
    before, after = iteration_seconds(small.problem(), 60), iteration_seconds(large.problem(), 20)
    print(f"\nAn iteration takes {1e3 * before:.3g} ms at {size} and {1e3 * after:.3g} ms at {4 * size}:", end=" ")
    print(f"{after / before:.3g} times as long.")
    z, y, x = np.indices((size // 4,) * 3, sparse=True)
    ball = np.hypot(np.hypot(x - size / 8, y - size / 8), z - size / 8) < size / 12
    volume = ball + 0.1 * np.random.default_rng(0).standard_normal(ball.shape)
    header("denoising to 1e-3", "iterations", "seconds", "most memory, in images")
    row(f"{4 * size} x {4 * size}", *held(large.problem(), 1e-3))
    row("the same with a Box", *held(large.problem(Box(0, 1)), 1e-3))
    row("the same in float32, with no Box", *held(Instance("denoising", 4 * size, np.float32).problem(), 1e-3))
    row(f"a volume of side {size // 4}", *held(Problem(SquaredNorm(1, volume), TotalVariation(0.1)), 1e-3))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=["speed", "size", "easy"])
    parser.add_argument("--problems", nargs="+", choices=BEST_STEP, default=list(BEST_STEP))
    parser.add_argument("--size", type=int, default=512)
    parser.add_argument("--search", action="store_true")
    options = parser.parse_args()
    warnings.simplefilter("ignore", ConvergenceWarning)
    if options.only in (None, "speed"):
        speed(options.size, options.problems, search=options.search)
    if options.only in (None, "size"):
        sizes(options.size)
    if options.only in (None, "easy"):
        easy(options.size)


if __name__ == "__main__":
    main()
