"""Problems in several unknowns: generalised total variation, nonnegative factorisation and dictionary learning.

Run: python examples/benchmarks/unknowns.py [--only tgv|nmf|dictionary]

Each solver's iterations to the target are counted first. Then a run of that length is timed, set-up included.
"""

import argparse
import warnings
from itertools import product

import numpy as np
import pylops
import pyproximal
from images import iterations_to, seconds
from measure import header, row
from pyproximal.optimization.palm import iPALM
from pyproximal.optimization.primaldual import PrimalDual
from pyproximal.utils.bilinear import LowRankFactorizedMatrix
from scipy import sparse
from skimage import data, transform
from sklearn.decomposition import NMF

from opsplit import Problem, Variable, solve, stack
from opsplit.prox import L1, L21, L2Ball, NonNegative, SquaredNorm, compose

FIRST, SECOND = 0.1, 0.2  # the weights of generalised total variation
PICTURES = {
    "camera": lambda: data.camera() / 255,
    "phantom": data.shepp_logan_phantom,
    "moon": lambda: data.moon() / 255,
}


def least_seconds(run, *arguments):
    return min(seconds(run, *arguments) for _ in range(2))


def ours_on(make, x0=None):
    def run(iterations, observe=None):
        solve(make(), x0=x0, max_iterations=iterations, callback=observe and (lambda state: observe(state.solution)))

    return run


def sparse_gradient(side):
    """Return PyLops' forward `Gradient` as a sparse matrix."""
    line, identity = (
        sparse.diags_array([np.r_[-np.ones(side - 1), 0], np.ones(side - 1)], offsets=[0, 1]),
        sparse.eye(side),
    )
    return sparse.vstack([sparse.kron(line, identity), sparse.kron(identity, line)], format="csr")


def tgv(y, G):
    u, w = Variable("u", y.shape), Variable("w", (2, *y.shape))
    du, dw = u.through(G).reshape(w.shape), stack(w[0].through(G), w[1].through(G)).reshape(4, *y.shape)
    return Problem(compose(SquaredNorm(1, y), u), compose(L21(FIRST, 0), du - w), compose(L21(SECOND, 0), dw))


def pyproximal_tgv(y, G, step, iterations, observe=None):
    n = y.size
    if sparse.issparse(G):
        K = pylops.MatrixMult(sparse.block_array([[G, -sparse.eye(2 * n)], [None, sparse.block_diag([G, G])]]).tocsr())
    else:
        K = pylops.Block([[G, -1 * pylops.Identity(2 * n)], [pylops.Zero(4 * n, n), pylops.BlockDiag([G, G])]])
    f = pyproximal.VStack([pyproximal.L2(b=y.ravel()), pyproximal.Quadratic()], nn=[n, 2 * n])
    g = pyproximal.VStack([pyproximal.L21(2, FIRST), pyproximal.L21(4, SECOND)], nn=[2 * n, 4 * n])
    PrimalDual(f, g, K, np.zeros(3 * n), step, 0.99 / (11.4 * step), niter=iterations, callback=observe)  # ‖K‖² < 11.4


def race_tgv(picture, side, kind):
    y = transform.resize(PICTURES[picture](), (side, side))
    y += 0.1 * np.random.default_rng(0).standard_normal(y.shape)
    G = sparse_gradient(side) if kind == "sparse" else pylops.Gradient(y.shape, kind="forward")
    problem, ours = tgv(y, G), ours_on(lambda: tgv(y, G))
    stopped = solve(problem, max_iterations=4000)
    target = (1 + 1e-4) * stopped.objective
    mine, step, count = iterations_to(target, problem, problem.shape, ours, 5000), None, 3000
    for trial in 0.02 * 2 ** (np.array([0, 1, -1, 2, -2]) / 2):
        theirs = lambda *a, step=trial: pyproximal_tgv(y, G, step, *a)  # noqa: E731
        if found := iterations_to(target, problem, problem.shape, theirs, count):
            step, count = trial, found
    times = least_seconds(ours, mine), least_seconds(pyproximal_tgv, y, G, step, count)
    stop = f"{stopped.status.value} at {stopped.iterations}, {stopped.elapsed:.2g} s"
    row(f"{picture}, {side} x {side}, {kind}", mine, times[0], float(step), count, times[1], times[0] / times[1], stop)


def race_nmf(m, n, k, noise):
    rng = np.random.default_rng(0)
    M = rng.random((m, k)) @ rng.random((k, n)) + noise * rng.random((m, n))
    W0, H0 = (np.sqrt(M.mean() / k) * np.abs(rng.standard_normal(shape)) for shape in ((m, k), (k, n)))
    W, H = Variable("W", (m, k)), Variable("H", (k, n))

    def make():
        return Problem(compose(SquaredNorm(), W @ H - M), compose(NonNegative(), W), compose(NonNegative(), H))

    def theirs(iterations, start=(W0, H0)):
        model = NMF(k, init="custom", tol=0, max_iter=iterations)
        return model.fit_transform(M, W=start[0].copy(), H=start[1].copy()), model.components_

    problem, ours, start, values = make(), ours_on(make, {W: W0, H: H0}), (W0, H0), []
    for _ in range(1000):
        start = theirs(10, start)
        values.append(problem(dict(zip((W, H), start, strict=True))))
    target = 1.01 * min(values[-1], solve(problem, x0={W: W0, H: H0}, max_iterations=5000).objective)
    mine = iterations_to(target, problem, problem.shape, ours, 20_000)
    count = 10 + 10 * int(np.argmax(np.r_[values[:-1], 0] <= target))
    times = least_seconds(ours, mine), least_seconds(theirs, count)
    row(f"{m} x {n}, rank {k}, noise {noise}", mine, times[0], count, times[1], times[0] / times[1])


class UnitColumns(pyproximal.ProxOperator):
    def __init__(self, shape):
        super().__init__(None, False)
        self.shape = shape

    def __call__(self, x):
        return True

    def prox(self, x, tau):
        D = x.reshape(self.shape)
        return (D / np.maximum(np.linalg.norm(D, axis=0), 1)).ravel()


def race_dictionary(m, k, n, seed, weight=0.1):
    """The methods may end at different stationary points. One that stays 1% above the best has the time inf."""
    rng = np.random.default_rng(seed)
    atoms, D0 = (each / np.linalg.norm(each, axis=0) for each in rng.standard_normal((2, m, k)))
    Y = atoms @ (rng.standard_normal((k, n)) * (rng.random((k, n)) < 4 / k)) + 0.01 * rng.standard_normal((m, n))
    X0 = 0.1 * rng.standard_normal((k, n))
    D, X = Variable("D", (m, k)), Variable("X", (k, n))

    def make():
        return Problem(compose(SquaredNorm(), D @ X - Y), compose(L2Ball(axis=0), D), compose(L1(weight), X))

    def theirs(inertia, iterations, observe=None):
        product = LowRankFactorizedMatrix(D0.copy(), X0.copy(), Y.ravel())
        callback = observe and (lambda d, x: observe(np.r_[d, x]))
        terms = product, UnitColumns((m, k)), pyproximal.L1(weight)
        iPALM(*terms, D0.ravel(), X0.ravel(), 1.0, 1.0, a=[inertia] * 2, niter=iterations, callback=callback)

    problem, ours, values = make(), ours_on(make, {D: D0, X: X0}), []
    settings = 0.6, 0.8, 0.9
    for each in settings:
        theirs(each, 400, lambda x: values.append(problem(x)))
    target = 1.01 * np.nanmin([*values, solve(problem, x0={D: D0, X: X0}, max_iterations=400).objective])
    mine = iterations_to(target, problem, problem.shape, ours, 400, every=1)
    reached = np.reshape(values, (len(settings), -1)) <= target
    counts = {each: 1 + int(own.argmax()) for each, own in zip(settings, reached, strict=True) if own.any()}
    peer, best = min(
        ((least_seconds(theirs, each, count), each) for each, count in counts.items()),
        default=(np.inf, None),
        key=lambda e: e[0],
    )
    time = least_seconds(ours, mine) if mine else np.inf
    row(f"{m} x {n}, {k} atoms, seed {seed}", mine, time, best, counts.get(best), peer, time / peer)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=["tgv", "nmf", "dictionary"])
    only = parser.parse_args().only
    warnings.simplefilter("ignore")  # runs are cut short on purpose
    if only in (None, "tgv"):
        header("picture", "iterations", "s", "pyproximal's step", "iterations", "s", "ratio", "opsplit's own stop")
        for case in (*product(PICTURES, [128], ["PyLops", "sparse"]), ("camera", 256, "sparse")):
            race_tgv(*case)
    if only in (None, "nmf"):
        header("matrix", "iterations", "s", "scikit-learn's iterations", "s", "ratio")
        for case in ((100, 80, 5, 0.1), (500, 400, 10, 0.1), (500, 400, 20, 1.0), (2000, 300, 10, 1.0)):
            race_nmf(*case)
    if only in (None, "dictionary"):
        header("data", "iterations", "s", "iPALM's best inertia", "iterations", "s", "ratio")
        for case in [(*size, seed) for size in ((16, 24, 500), (64, 96, 1000)) for seed in range(3)]:
            race_dictionary(*case)


if __name__ == "__main__":
    main()
