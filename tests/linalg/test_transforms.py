"""The routes for images, against the same system written out as a dense matrix."""

import tracemalloc

import numpy as np
import pylops
import pytest
from scipy import ndimage
from scipy.sparse.linalg import LinearOperator

from opsplit import Problem, Solver, Status, prox, solve
from opsplit.assembly.methods import methods_for
from opsplit.assembly.start import presolve
from opsplit.linalg import routes
from opsplit.linalg.bases import Cosines, Pixels, Waves
from opsplit.linalg.differences import Differences
from opsplit.linalg.matrix_free import Iterated, Preconditioned
from opsplit.linalg.transformed import Transformed
from opsplit.planning.planner import Planner
from opsplit.planning.request import Request
from opsplit.planning.setup import Setup
from opsplit.prox import L1, L21, LeastSquares, SquaredNorm, TotalVariation, compose

SHAPE = (9, 12)


@pytest.fixture
def small_images(monkeypatch):
    """Treat every variable as an image, so that its system can be written out."""
    monkeypatch.setattr(routes, "PICTURE", 1)


def noise(*shape, seed=0):
    return np.random.default_rng(seed).standard_normal(shape)


def blur(shape, mode, calls=None):
    def product(x):
        if calls is not None:
            calls.append(1)
        return ndimage.gaussian_filter(x.reshape(shape), 0.8, mode=mode).ravel()

    return LinearOperator((np.prod(shape),) * 2, product, product, dtype=float)


def deblurring(mode, shape=SHAPE, calls=None):
    return compose(SquaredNorm(), blur(shape, mode, calls), noise(*shape))


def scanner(shape=SHAPE):
    size = np.prod(shape)
    rows = np.flatnonzero(noise(size) > 0)
    A = pylops.Restriction(size, rows, dtype=complex) @ pylops.signalprocessing.FFT2D(shape, norm="ortho")
    return compose(SquaredNorm(), A, noise(rows.size) + 1j * noise(rows.size, seed=1))


def gradient(shape=SHAPE):
    return pylops.Gradient(shape, kind="forward")


def kept(shape=SHAPE):
    rows = np.flatnonzero(noise(np.prod(shape)) > 0)
    return pylops.Restriction(np.prod(shape), rows), noise(rows.size)


def convolution():
    A = pylops.signalprocessing.Convolve2D(SHAPE, np.outer([1, 4, 2], [1, 5, 1]) / 49, (1, 1))
    return LeastSquares(A, noise(*SHAPE))


def fit(*shape):
    return SquaredNorm(1, noise(*shape))


TV = TotalVariation(0.3)
EXACT = {
    "denoising": (lambda: Problem(fit(*SHAPE), TV), Cosines),
    "a volume": (lambda: Problem(fit(4, 5, 6), TV, prox.Box(0, 1)), Cosines),
    "an axis of length 1": (lambda: Problem(fit(6, 1, 7), TV), Cosines),
    "complex": (lambda: Problem(SquaredNorm(1, noise(*SHAPE) + 1j), TV), Cosines),
    "a flat variable": (lambda: Problem(fit(108), compose(L21(axis=0), gradient())), Cosines),
    "a signal": (lambda: Problem(fit(50), compose(L1(), pylops.FirstDerivative(50, kind="forward"))), Cosines),
    "reflecting blur": (lambda: Problem(deblurring("reflect"), TV, fit(*SHAPE)), Cosines),
    "periodic blur": (lambda: Problem(deblurring("wrap"), TV, fit(*SHAPE)), Waves),
    "periodic blur of a volume": (lambda: Problem(deblurring("wrap", (4, 6, 5)), TV, fit(4, 6, 5)), Waves),
    "periodic blur of a signal": (lambda: Problem(deblurring("wrap", (51,)), TV.replace(shape=51)), Waves),
    "complex MRI": (lambda: Problem(scanner(), TV), Waves),
    "real MRI": (lambda: Problem(scanner(), TV, real=True), Waves),
    "inpainting": (lambda: Problem(SquaredNorm(1.0 * (noise(*SHAPE) > 0), noise(*SHAPE, seed=1)), TV), Cosines),
    "a restriction": (lambda: Problem(LeastSquares(*kept()), compose(L21(axis=0), gradient())), Cosines),
    "a mask": (lambda: Problem(LeastSquares(*kept()), compose(L1(), pylops.signalprocessing.DCT(SHAPE))), Pixels),
    "singular": (lambda: Problem(compose(L1(), gradient(), noise(2, *SHAPE))), Cosines),
}
NEARLY = {
    "zero-padded blur": lambda: Problem(convolution(), TV),
    "periodic blur and a gradient": lambda: Problem(deblurring("wrap"), compose(L1(0.1), gradient())),
    "pixels that are known exactly": lambda: Problem(compose(prox.Point(0), *kept()), compose(L1(), gradient())),
    "singular": lambda: Problem(compose(L1(), pylops.Laplacian(SHAPE), noise(*SHAPE)), TV),
}


def route_of(problem):
    model, start, *_ = presolve(problem, None)
    return Planner(model, Request(Solver(), methods_for(Solver())), start, Setup(model)).first.form.route


def written_out(route, weights):
    """Return the system's matrix, and the matrix from targets to its right side."""
    system, identity = route.system, np.eye(route.system.space.size)
    K = np.array([system.products(column) for column in identity]).T
    pull = K.T * np.concatenate([np.full(at.stop - at.start, w) for at, w in zip(system.slices, weights, strict=True)])
    return np.array([system.curvature(column) for column in identity]) + pull @ K, pull


@pytest.mark.parametrize("name", EXACT)
def test_two_transforms_solve_the_system(name, small_images):
    build, basis = EXACT[name]
    route = route_of(build())
    assert (type(route), type(route.basis)) == (Transformed, basis)
    for weights in ([0.7, 30.0, 2.0], [1e-3, 1e-2, 1.0]):
        weights = weights[: len(route.system.blocks)]
        route.factor(weights)
        matrix, pull = written_out(route, weights)
        targets = noise(pull.shape[1])
        x, images = route.solve(targets)
        expected = np.linalg.lstsq(matrix, pull @ targets - route.system.linear, rcond=1e-12)[0]
        np.testing.assert_allclose(x, expected, atol=1e-10 * np.abs(expected).max())
        np.testing.assert_array_equal(images, route.system.products(x))


@pytest.mark.parametrize("name", NEARLY)
def test_repeated_inexact_solves_reach_the_solution(name, small_images):
    route = route_of(NEARLY[name]())
    assert type(route) is Preconditioned
    for weight in (0.5, 0.05):
        weights = [weight] * len(route.system.blocks)
        route.factor(weights)
        matrix, pull = written_out(route, weights)
        targets = noise(pull.shape[1])
        for _ in range(40):
            x, images = route.solve(targets)
        np.testing.assert_allclose(matrix @ x, pull @ targets - route.system.linear, atol=1e-10)
        np.testing.assert_allclose(images, route.system.products(x), atol=1e-10)


@pytest.mark.filterwarnings("ignore::opsplit.ConvergenceWarning")
@pytest.mark.parametrize("name", ["periodic blur", "periodic blur of a volume", "real MRI", "inpainting", "singular"])
def test_a_restated_problem_has_the_same_answer(name, monkeypatch):
    plain = solve(EXACT[name][0]())
    monkeypatch.setattr(routes, "PICTURE", 1)
    result = solve(EXACT[name][0]())
    assert plain.converged
    assert result.converged
    assert result.objective == pytest.approx(plain.objective, rel=1e-6)
    if name != "singular" and name != "real MRI":  # whose duals lie in the range of a map
        parts = list(result.duals)
        if "blur" in name:
            parts[0] = (blur(parts[0].shape, "wrap") @ parts[0].ravel()).reshape(parts[0].shape)
        assert np.linalg.norm(sum(parts)) ** 2 / 2 < 1e-6 * result.objective  # its effect, at a curvature of 1


def test_a_map_that_is_all_but_diagonal_is_not_taken_for_it(small_images):
    matrix = blur(SHAPE, "reflect") @ np.eye(108)
    matrix[3, 70] += 1e-7
    operator = LinearOperator(matrix.shape, matrix.dot, matrix.T.dot, dtype=float)
    assert type(route_of(Problem(compose(SquaredNorm(), operator, noise(*SHAPE)), TV))) is Preconditioned


def test_columns_in_different_units_keep_their_own_preconditioner(small_images):
    A = pylops.MatrixMult(noise(200, 108) * np.logspace(-3, 3, 108))
    assert type(route_of(Problem(LeastSquares(A, noise(200)), compose(L1(), gradient())))) is Iterated


@pytest.mark.filterwarnings("ignore::opsplit.ConvergenceWarning")
@pytest.mark.parametrize(("mode", "side"), [("wrap", 48), ("reflect", 48), ("reflect", 30)])
def test_iterations_take_no_product_with_the_blur(mode, side):
    counts = []
    for iterations in (3, 15):
        calls = []
        result = solve(Problem(deblurring(mode, (side, side), calls), TV), max_iterations=iterations)
        assert result.solution.shape == (side, side)
        counts.append(len(calls))
    assert counts[0] == counts[1]


@pytest.mark.parametrize("kind", ["reflect", "wrap", "scanner", "complex data"])
def test_the_prox_of_least_squares_takes_two_transforms(kind):
    shape, calls = (44, 47), []
    if kind == "scanner":
        A, b = scanner(shape).K, scanner(shape).b
    else:
        A, b = blur(shape, "reflect" if kind == "reflect" else "wrap", calls), noise(44 * 47)
        A.dims, b = shape, b + 1j * b[::-1] if kind == "complex data" else b
    term, x = LeastSquares(A, b), noise(44 * 47, seed=2).astype(b.dtype)
    assert term.properties.lipschitz == pytest.approx(1, rel=1e-10)
    for step in (1e-3, 1.0, 1e4):
        before, point = len(calls), term.prox(x, step)
        assert len(calls) == before
        np.testing.assert_allclose((x - point) / step, term.gradient(point), atol=1e-10)
    assert np.linalg.norm(term.prox(x, 1e20)) == pytest.approx(np.linalg.norm(term.prox(x, 1e16)), rel=1e-6)


@pytest.mark.parametrize("shape", [(256, 256), (40, 40, 40)])
def test_a_whole_solve_holds_few_images(shape):
    problem = Problem(fit(*shape), TV)
    solve(Problem(fit(48, 48), TV), tol=1e-2)  # what it imports is not counted
    tracemalloc.start()
    result = solve(problem, tol=1e-3)
    most = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert most < 40 * result.solution.nbytes


def test_an_image_goes_on_from_a_result_and_keeps_its_merit():
    problem = Problem(fit(48, 48), TV, prox.Box(0, 1))
    rough = solve(problem, tol=1e-4)
    resumed, whole = solve(problem, x0=rough, record="merit"), solve(problem)
    assert resumed.history["merit"][0] == pytest.approx(whole.objective, rel=1e-3)
    assert resumed.history["merit"][-1] == pytest.approx(whole.objective, rel=1e-5)
    assert resumed.objective == pytest.approx(whole.objective, rel=1e-6)


def test_columns_that_a_blur_erases_are_not_taken_for_other_units():
    shape = (48, 48)
    kernel = np.outer(*[np.exp(-(np.arange(-7, 8) ** 2) / 8)] * 2) / 25
    A = pylops.signalprocessing.Convolve2D(shape, kernel, (7, 7)) @ pylops.signalprocessing.DCT(shape).H
    result = solve(Problem(LeastSquares(A, A @ noise(48 * 48)), L1(2e-3)), tol=1e-3, max_iterations=500)
    assert result.converged
    assert result.products < 10_000


def test_an_image_that_can_sink_for_ever_is_unbounded():
    with pytest.warns(Warning, match="nbounded"):
        result = solve(Problem(prox.Linear(np.ones((48, 48))), TV), max_iterations=2000)
    assert result.status is Status.DIVERGED


@pytest.mark.parametrize("periodic", [False, True])
@pytest.mark.parametrize("shape", [(1,), (2,), (7,), (1, 5), (5, 1), (2, 2), (4, 5), (3, 1, 4), (2, 3, 4)])
def test_differences(shape, periodic):
    K, x, v = Differences(shape, periodic=periodic), noise(*shape), noise(len(shape), *shape, seed=1)
    for axis, part in enumerate(K.apply(x)):
        beyond = x.take([0 if periodic else -1], axis)
        np.testing.assert_array_equal(part, np.diff(x, axis=axis, append=beyond))
    np.testing.assert_allclose(K.tocsc() @ x.ravel(), K.apply(x).ravel())
    assert np.vdot(K.apply(x), v) == pytest.approx(np.vdot(x, K.adjoint(v)))
    assert np.vdot(K.sums(x), v) == pytest.approx(np.vdot(x, K.adjoint(v, sign=1)))
