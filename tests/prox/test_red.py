"""Regularisation by denoising, against closed forms and its own gradient condition."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import ndimage, optimize
from scipy.sparse.linalg import aslinearoperator

from opsplit import ConvergenceWarning, OpsplitError, Problem, Solver, Variable, solve
from opsplit.prox import L1, RED, Box, Huber, LeastSquares, SquaredNorm, compose
from opsplit.schemes import FISTA, DouglasRachford, ForwardBackward, PrimalDual

N, WEIGHT = 40, 0.3
random = np.random.default_rng(0)
S = ndimage.gaussian_filter1d(np.eye(N), 1.5, mode="wrap")
A = random.standard_normal((25, N))
b = A @ np.sin(np.arange(N) / 4) + 0.1 * random.standard_normal(25)
H = A.T @ A + WEIGHT * (np.eye(N) - S)
CLOSED_FORM = np.linalg.solve(H, A.T @ b)


class Counted:
    def __init__(self, denoise):
        self.denoise, self.calls = denoise, 0

    def __call__(self, x):
        self.calls += 1
        return self.denoise(x)


def smoothed(x, width=1.5):
    return ndimage.gaussian_filter1d(x, width, mode="wrap")


def bilateral(x):
    """A nonlinear filter, whose Jacobian is not symmetric."""
    shifts = np.stack([np.roll(x, (i, j), (0, 1)) for i in (-1, 0, 1) for j in (-1, 0, 1)])
    weights = np.exp(-((shifts - x) ** 2) / 0.5)
    return (weights * shifts).sum(0) / weights.sum(0)


def test_its_value_gradient_and_prox_are_those_of_a_symmetric_filter():
    term, x, Q = RED(smoothed, WEIGHT, width=1.5), random.standard_normal(N), WEIGHT * (np.eye(N) - S)
    assert term(x) == pytest.approx(x @ Q @ x / 2)
    assert_allclose(term.gradient(x), Q @ x, atol=1e-14)
    assert_allclose(term.prox(x, 2.0), np.linalg.solve(np.eye(N) + 2 * Q, x), atol=1e-13)
    assert pickle.loads(pickle.dumps(term)) == term != term.replace(width=2.0)


@pytest.mark.parametrize("scale", [1e-6, 1.0, 1e6])
@pytest.mark.parametrize("as_map", [np.asarray, aslinearoperator])
def test_a_symmetric_filter_gives_the_closed_form_at_one_call_an_iteration(as_map, scale):
    denoise = Counted(smoothed)
    result = solve(Problem(RED(denoise, WEIGHT), LeastSquares(as_map(A), scale * b)))
    assert result.converged
    assert denoise.calls == result.iterations + 1  # the last is for the objective
    assert_allclose(result.solution / scale, CLOSED_FORM, atol=1e-5)
    assert result.objective / scale**2 == pytest.approx((b @ b - b @ A @ CLOSED_FORM) / 2)


@pytest.mark.parametrize("more", [(), (SquaredNorm(1e-9),)])
def test_bounds_beside_it_are_met_at_one_call_an_iteration(more):
    denoise, root = Counted(smoothed), np.linalg.cholesky(H)
    result = solve(Problem(LeastSquares(A, b), RED(denoise, WEIGHT), Box(-0.8, 0.8), *more), max_iterations=20_000)
    exact = optimize.lsq_linear(root.T, np.linalg.solve(root, A.T @ b), (-0.8, 0.8), "bvls").x
    assert result.converged
    assert denoise.calls == result.iterations + 1
    assert_allclose(result.solution, exact, atol=1e-4)


def test_it_takes_a_norm_behind_a_map_and_named_unknowns():
    y, D, denoise = CLOSED_FORM, np.diff(np.eye(N), axis=0), Counted(smoothed)
    root = np.linalg.cholesky(np.eye(N) + WEIGHT * (np.eye(N) - S))
    exact = solve(Problem(LeastSquares(root.T, np.linalg.solve(root, y)), compose(L1(0.1), D))).solution
    result = solve(Problem(SquaredNorm(1, y), RED(denoise, WEIGHT), compose(L1(0.1), D)))
    assert denoise.calls == result.iterations + 1
    assert_allclose(result.solution, exact, atol=1e-4)
    u, v, denoise = Variable("u", N), Variable("v", N), Counted(smoothed)
    result = solve(Problem(compose(SquaredNorm(1, y), u + v), compose(RED(denoise, 9.0), u), compose(Huber(), v)))
    assert denoise.calls == result.iterations + 1
    u, v = result["u"], result["v"]
    assert_allclose([9 * (u - S @ u), Huber().gradient(v)], [y - u - v] * 2, atol=1e-5)


@pytest.mark.parametrize("precision", [np.float64, np.float32])
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_a_nonlinear_denoiser_ends_where_the_gradients_cancel_and_claims_no_minimum(dtype, precision):
    y = (np.indices((24, 24))[0] // 8 + 0.2 * np.random.default_rng(1).standard_normal((24, 24))).astype(dtype)
    denoise = Counted(lambda x: bilateral(x.astype(precision)))
    result = solve(Problem(SquaredNorm(1, y), RED(denoise, 2.0)))
    x = result.solution
    assert result.converged
    assert denoise.calls == result.iterations + 1
    assert_allclose(2 * (x - bilateral(x)), y - x, atol=1e-4)
    assert result.guarantee is None
    assert "need not be a minimum" in result.message


@pytest.mark.parametrize("scheme", [FISTA(), ForwardBackward(), PrimalDual(), DouglasRachford()])
def test_a_given_scheme_reaches_the_same_point(scheme):
    result = solve(Problem(SquaredNorm(1, CLOSED_FORM), RED(smoothed, WEIGHT)), Solver(scheme))
    assert result.converged
    assert_allclose(result.solution, np.linalg.solve(np.eye(N) + WEIGHT * (np.eye(N) - S), CLOSED_FORM), atol=1e-5)


def test_its_solver_and_its_result_serve_again():
    problem = Problem(LeastSquares(A, b), RED(smoothed, WEIGHT))
    first = solve(problem)
    assert_allclose(solve(problem, first.solver).solution, first.solution)
    assert solve(problem, x0=first).iterations <= 3


def test_a_denoiser_with_no_fixed_point_does_not_converge():
    with pytest.warns(ConvergenceWarning):
        result = solve(Problem(SquaredNorm(1, np.zeros(3)), RED(lambda x: 2 * x + 1)), max_iterations=200)
    assert not result.converged


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: RED(smoothed, 0), "weight"),
        (lambda: RED(None), "denoise must be a function"),
        (lambda: RED(smoothed, sigma=1), "sigma"),
        (lambda: RED(lambda x: 5 * x).prox(np.ones(2), 1.0), "does not settle"),
    ],
)
def test_bad_input_is_named(call, message):
    with np.errstate(all="ignore"), pytest.raises(OpsplitError, match=message):
        call()
