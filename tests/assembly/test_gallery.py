"""Every convex problem of the gallery against CVXPY, untuned, with its map dense, sparse and matrix-free."""

from functools import cache

import cvxpy as cp
import numpy as np
import pylops
import pytest
from scipy import ndimage, sparse
from scipy.sparse.linalg import aslinearoperator

from opsplit import Problem, prox, solve
from opsplit.prox import L1, LeastSquares, Linear, NonNegative, SquaredNorm, TotalVariation, compose

STORAGE = {
    "dense": lambda K: sparse.csr_array(K).toarray(),
    "sparse": sparse.csr_array,
    "matrix-free": lambda K: aslinearoperator(sparse.csr_array(K)),
}
SMALL, LARGE = (10, 12), (44, 46)  # the second is large enough to be treated as an image


def minimum(objective, *constraints):
    problem = cp.Problem(cp.Minimize(objective), constraints)
    problem.solve(cp.CLARABEL, tol_gap_abs=1e-9, tol_gap_rel=1e-9, tol_feas=1e-9)
    assert problem.status == cp.OPTIMAL
    return problem.value


def agrees(problem, optimum, shape):
    result = solve(problem, x0=np.zeros(shape))
    assert result.converged
    assert result.objective == pytest.approx(optimum, rel=1e-6, abs=0)
    return result


def picture(shape, rng):
    down, across = np.indices(shape) / np.reshape(shape, (2, 1, 1))
    discs = (np.hypot(down - rng.random(), across - rng.random()) < 0.3 for _ in range(3))
    return 0.05 + 0.2 * down + sum(0.25 * disc for disc in discs)


def gradient(shape):
    steps = [sparse.csr_array(np.diff(np.eye(side), axis=0, append=np.eye(side)[-1:])) for side in shape]
    return sparse.kron(steps[0], sparse.eye_array(shape[1])), sparse.kron(sparse.eye_array(shape[0]), steps[1])


def variation(x, shape):
    return cp.sum(cp.norm(cp.vstack([along @ x for along in gradient(shape)]), axis=0))


def blur(shape, mode):
    return sparse.kron(*(ndimage.convolve1d(np.eye(side), [0.3, 0.4, 0.3], axis=0, mode=mode) for side in shape), "csr")


def denoising(shape, rng, weight=0.1):
    x, seen = cp.Variable(np.prod(shape)), picture(shape, rng) + 0.1 * rng.standard_normal(shape)

    def problem(store):
        if store is None:
            return Problem(SquaredNorm(1, seen), TotalVariation(weight))
        K = store(sparse.vstack(gradient(shape)))
        return Problem(SquaredNorm(1, seen), compose(prox.L21(weight, axis=0), K, np.zeros((2, *shape))))

    return problem, minimum(cp.sum_squares(x - seen.ravel()) / 2 + weight * variation(x, shape))


def deblurring(shape, rng, weight=0.003, mode="reflect", upper=0.6):
    x, K = cp.Variable(np.prod(shape)), blur(shape, mode)
    seen = K @ picture(shape, rng).ravel() + 0.01 * rng.standard_normal(x.size)
    bounds, box = ([x >= 0, x <= upper], [prox.Box(0, upper)]) if upper else ([], [])
    optimum = minimum(cp.sum_squares(K @ x - seen) / 2 + weight * variation(x, shape), *bounds)
    return lambda store: Problem(compose(SquaredNorm(), store(K), seen), TotalVariation(weight), *box), optimum


def inpainting(shape, rng, weight=0.01):
    x, known = cp.Variable(np.prod(shape)), rng.random(shape) < 0.4
    K, seen = sparse.eye_array(x.size, format="csr")[np.flatnonzero(known)], picture(shape, rng)

    def problem(store):
        fit = SquaredNorm(1.0 * known, known * seen) if store is None else compose(SquaredNorm(), store(K), seen[known])
        return Problem(fit, TotalVariation(weight))

    return problem, minimum(cp.sum_squares(K @ x - seen[known]) / 2 + weight * variation(x, shape))


def poisson(shape, rng, weight=0.05, light=30):
    x, K = cp.Variable(np.prod(shape)), blur(shape, "reflect")
    counts = rng.poisson(light * K @ picture(shape, rng).ravel())
    loss = cp.sum(K @ x) - counts[counts > 0] @ cp.log((K @ x)[counts > 0])
    optimum = minimum(loss + weight * variation(x, shape), x >= 0)
    terms = TotalVariation(weight), NonNegative()
    return lambda store: Problem(compose(prox.PoissonLoss(counts), store(K)), *terms), optimum


def mri(shape, rng, weight=0.01):
    """Whole rows of the spectrum are sampled, which keeps CVXPY's system sparse."""
    x, lines = cp.Variable(np.prod(shape)), np.flatnonzero((rng.random(shape[0]) < 0.2) | (np.arange(shape[0]) < 3))
    first, second = np.fft.fft(np.eye(shape[0]), norm="ortho")[lines], np.fft.fft(np.eye(shape[1]), norm="ortho")
    hybrid = first @ (picture(shape, rng) + 0.02 * rng.standard_normal(shape))
    half, samples = sparse.kron(first, sparse.eye_array(shape[1]), "csr"), (hybrid @ second).ravel()
    misfit = cp.sum_squares(half.real @ x - hybrid.real.ravel()) + cp.sum_squares(half.imag @ x - hybrid.imag.ravel())

    def problem(store):
        if store is None:
            taken = np.arange(x.size).reshape(shape)[lines].ravel()
            K = pylops.Restriction(x.size, taken, dtype=complex) @ pylops.signalprocessing.FFT2D(shape)
        else:
            K = store(np.kron(first, second))
        return Problem(compose(SquaredNorm(), K, samples), TotalVariation(weight), real=True)

    return problem, minimum(misfit / 2 + weight * variation(x, shape))


def tomography(shape, rng, weight=0.1):
    x, (down, across) = cp.Variable(np.prod(shape)), np.indices(shape).reshape(2, -1)
    positions = [down * np.sin(angle) + across * np.cos(angle) for angle in (0.1, 0.9, 1.7, 2.5)]
    K = np.vstack([np.maximum(1 - abs(np.arange(at.min(), at.max())[:, None] - at), 0) for at in positions])
    seen = K @ picture(shape, rng).ravel() + 0.1 * rng.standard_normal(len(K))
    optimum = minimum(cp.sum_squares(K @ x - seen) / 2 + weight * variation(x, shape))
    return lambda store: Problem(LeastSquares(store(K), seen), TotalVariation(weight)), optimum


def coils(shape, rng, weight=0.01):
    """Two coils see a third of the spectrum each. The wavelets are one level of Haar's."""
    x, rows = cp.Variable(np.prod(shape), complex=True), np.indices(shape)[0].ravel() / shape[0]
    spectrum = np.kron(*(np.fft.fft(np.eye(side), norm="ortho") for side in shape))[rng.random(x.size) < 1 / 3]
    K = np.vstack([spectrum * np.exp((-2 + 3j) * (rows - centre) ** 2) for centre in (0, 1)])
    W = np.kron(*(np.kron(np.eye(side // 2), [[1, 1], [1, -1]]) for side in shape)) / 2
    seen = K @ picture(shape, rng).ravel() + 0.01 * rng.standard_normal(len(K))
    optimum = minimum(cp.sum_squares(K @ x - seen) / 2 + weight * cp.norm1(W @ x))
    return lambda store: Problem(LeastSquares(store(K), seen), compose(L1(weight), store(W))), optimum


def svm(shape, rng):
    x, labels = cp.Variable(shape), rng.choice([-1, 1], 80)
    K = np.c_[rng.standard_normal((80, x.size - 1)) + 0.5 * labels[:, None], np.ones(80)]
    optimum = minimum(cp.sum_squares(x[:-1]) / 2 + cp.sum(cp.pos(1 - cp.multiply(labels, K @ x))))
    ridge = SquaredNorm(np.r_[np.ones(x.size - 1), 0])
    return lambda store: Problem(ridge, compose(prox.HingeLoss(labels), store(K))), optimum


def quantile_regression(shape, rng):
    x, dose = cp.Variable(shape), rng.random(100)
    K, response = np.vander(dose, x.size), np.sin(3 * dose) + dose * rng.standard_normal(100)
    optimum = minimum(cp.sum(cp.maximum(0.9 * (response - K @ x), -0.1 * (response - K @ x))))
    return lambda store: Problem(compose(prox.QuantileLoss(0.9), store(-K), -response)), optimum


def trend_filtering(shape, rng):
    x = cp.Variable(shape)
    series = np.abs(np.linspace(-2, 3, x.size)) + 0.3 * rng.standard_normal(shape)
    K = np.diff(np.eye(x.size), 2, axis=0)
    optimum = minimum(cp.sum_squares(x - series) / 2 + 10 * cp.norm1(K @ x))
    return lambda store: Problem(SquaredNorm(1, series), compose(L1(10), store(K))), optimum


def multi_task_lasso(shape, rng):
    x, K = cp.Variable(shape), rng.standard_normal((20, shape[0]))
    targets = K[:, :3] @ rng.standard_normal((3, shape[1])) + 0.3 * rng.standard_normal((20, shape[1]))
    optimum = minimum(cp.sum_squares(K @ x - targets) / 2 + 3 * cp.sum(cp.norm(x, axis=1)))
    return lambda store: Problem(LeastSquares(store(K), targets), prox.L21(3, axis=1)), optimum


def graphical_lasso(shape, rng):
    x, weights = cp.Variable(shape, symmetric=True), 0.1 * (1 - np.eye(shape[0]))
    covariance = np.cov(rng.standard_normal((30, shape[0])).cumsum(axis=1).T)
    optimum = minimum(cp.trace(covariance @ x) - cp.log_det(x) + cp.sum(cp.multiply(weights, cp.abs(x))))
    return lambda _: Problem(Linear(covariance), prox.NegLogDet(), L1(weights)), optimum


def portfolio(shape, rng):
    x, loadings = cp.Variable(shape), 0.1 * rng.standard_normal((*shape, 4))
    risk, returns = loadings @ loadings.T + np.diag(rng.uniform(0.01, 0.05, shape)), rng.uniform(0, 0.1, shape)
    K = np.kron(np.eye(5), np.ones(x.size // 5))
    optimum = minimum(cp.quad_form(x, risk) - returns @ x, x >= 0, cp.sum(x) == 1, K @ x <= 0.25)

    def problem(store):
        return Problem(
            prox.Quadratic(store(2 * risk), -returns), prox.Simplex(), prox.Inequalities(store(K), upper=0.25)
        )

    return problem, optimum


def optimal_transport(shape, rng):
    x, cost = cp.Variable(shape), (rng.random((shape[0], 1)) - rng.random(shape[1])) ** 2
    supply, demand = (rng.dirichlet(np.ones(side)) for side in shape)
    K = np.vstack([np.kron(np.eye(shape[0]), np.ones(shape[1])), np.kron(np.ones(shape[0]), np.eye(shape[1]))])
    optimum = minimum(cp.sum(cp.multiply(cost, x)), x >= 0, cp.sum(x, axis=1) == supply, cp.sum(x, axis=0) == demand)
    margins = np.r_[supply, demand]
    return lambda store: Problem(Linear(cost), prox.Inequalities(store(K), margins, margins), NonNegative()), optimum


SHAPES = dict.fromkeys([denoising, deblurring, inpainting, poisson, mri, tomography], SMALL) | {
    coils: (6, 8),
    svm: (6,),
    quantile_regression: (4,),
    trend_filtering: (80,),
    multi_task_lasso: (30, 4),
    portfolio: (20,),
    optimal_transport: (9, 11),
}


@cache
def small(kind):
    return kind(SHAPES[kind], np.random.default_rng(0))


@pytest.mark.parametrize("storage", STORAGE)
@pytest.mark.parametrize("kind", SHAPES)
def test_each_way_to_store_the_map(kind, storage):
    problem, optimum = small(kind)
    agrees(problem(STORAGE[storage]), optimum, SHAPES[kind])


def test_a_batch_with_a_weight_for_each_picture():
    rng, weights = np.random.default_rng(0), np.array([0.02, 0.1, 0.3])
    batch = np.array([picture(SMALL, rng) + weight * rng.standard_normal(SMALL) for weight in weights])
    x = cp.Variable(np.prod(SMALL))
    alone = (cp.sum_squares(x - y.ravel()) / 2 + w * variation(x, SMALL) for y, w in zip(batch, weights, strict=True))
    problem = Problem(SquaredNorm(1, batch), TotalVariation(weights[:, None, None], axes=(1, 2)))
    agrees(problem, sum(map(minimum, alone)), batch.shape)


def test_the_graphical_lasso():
    problem, optimum = graphical_lasso((6, 6), np.random.default_rng(0))
    agrees(problem(None), optimum, (6, 6))


@pytest.mark.parametrize(
    ("kind", "storage", "options"),
    [
        (denoising, None, {}),
        (denoising, "matrix-free", {"weight": 2.0}),
        (deblurring, "matrix-free", {}),
        (deblurring, "sparse", {"mode": "wrap", "upper": None, "weight": 0.03}),
        (deblurring, "matrix-free", {"mode": "constant", "upper": None, "weight": 1e-4}),
        (inpainting, None, {}),
        (inpainting, "matrix-free", {"weight": 0.3}),
        (poisson, "matrix-free", {}),
        (poisson, "sparse", {"light": 3, "weight": 0.3}),
        (mri, None, {}),
    ],
)
def test_an_image_stops_once_its_objective_is_accurate(kind, storage, options):
    problem, optimum = kind(LARGE, np.random.default_rng(1), **options)
    result = agrees(problem(STORAGE.get(storage)), optimum, LARGE)
    assert result.iterations < (600 if kind is denoising else 5000)
    assert abs(result.objective - optimum) <= (result.optimality + 1e-8) * abs(optimum)


def test_a_smooth_penalty_on_the_gradient():
    x, K = cp.Variable(np.prod(LARGE)), sparse.vstack(gradient(LARGE))
    seen = picture(LARGE, np.random.default_rng(2)) + 0.1 * np.random.default_rng(3).standard_normal(LARGE)
    optimum = minimum(cp.sum_squares(x - seen.ravel()) / 2 + cp.sum(cp.huber(K @ x, 0.05)) / 2)
    penalty = compose(prox.Huber(0.05), pylops.Gradient(LARGE, kind="forward"))
    assert agrees(Problem(SquaredNorm(1, seen), penalty), optimum, LARGE).iterations < 200


@pytest.mark.parametrize("scale", [1e-8, 1e8])
def test_an_image_takes_the_same_course_in_any_units(scale):
    seen = picture(LARGE, np.random.default_rng(2)) + 0.1 * np.random.default_rng(3).standard_normal(LARGE)
    plain, scaled = (solve(Problem(SquaredNorm(1, c * seen), TotalVariation(c * 0.1))) for c in (1, scale))
    assert scaled.iterations == pytest.approx(plain.iterations, rel=0.2)
    assert scaled.objective == pytest.approx(scale**2 * plain.objective, rel=1e-6)


@pytest.mark.parametrize(("level", "weight"), [(0.0, 0.1), (0.7, 0.1), (None, 0.0), (None, 1e4)])
def test_an_image_whose_answer_is_plain(level, weight):
    seen = np.random.default_rng(0).random(LARGE) if level is None else np.full(LARGE, level)
    result = solve(Problem(SquaredNorm(1, seen), TotalVariation(weight)), max_iterations=2000)
    assert result.converged
    np.testing.assert_allclose(result.solution, seen.mean() if weight else seen, atol=1e-3 if weight > 1 else 1e-7)


def test_the_l0_fit_finds_the_jumps():
    levels = np.repeat([0.0, 2.0, 1.0, 3.0], 20)
    signal, K = levels + 0.1 * np.random.default_rng(0).standard_normal(80), np.diff(np.eye(80), axis=0)
    result = solve(Problem(SquaredNorm(1, signal), compose(prox.L0(0.3), sparse.csr_array(K))))
    np.testing.assert_allclose(result.solution, signal.reshape(4, 20).mean(axis=1).repeat(20), atol=1e-7)
