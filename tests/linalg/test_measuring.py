"""An operator's sparse matrix is found from few products, and a slow picture goes on with its factors."""

from itertools import islice

import cvxpy as cp
import numpy as np
import pylops
import pytest
from numpy.testing import assert_allclose
from pylops.signalprocessing import DCT, FFT, Convolve1D, Convolve2D
from scipy import sparse

from opsplit import Problem, Solver, certify, solve
from opsplit.core.costs import Costs, charged_to
from opsplit.linalg import as_map
from opsplit.linalg.action import Space
from opsplit.linalg.fitting import action_of
from opsplit.linalg.measuring import sparse_matrix
from opsplit.prox import L1, compose
from opsplit.scalings import Balanced
from opsplit.stopping import MaxIterations

SHAPE, SIZE = (31, 39), 31 * 39  # 39 is a multiple of the first stride
UNITS = np.logspace(-3, 3, SIZE).reshape(SHAPE)


def blur(shape, side=3, dtype="float64"):
    kernel = np.random.default_rng(0).random((side, side)).astype(dtype)
    return Convolve2D(shape, kernel / kernel.sum(), offset=(side // 2, side // 2), dtype=dtype)


def action(operator):
    return action_of(as_map("K", operator), Space((SIZE,), is_complex=False), None, complex_data=False)


OPERATORS = {
    "a blur by the FFT": lambda: blur(SHAPE),
    "a wide blur": lambda: blur(SHAPE, 7),
    "a blur in 32 bits": lambda: blur(SHAPE, dtype="float32"),
    "equal entries that cancel": lambda: pylops.Gradient(SHAPE, kind="centered"),
    "a symmetric filter": lambda: Convolve1D(SIZE, np.ones(15), offset=7),
    "uneven columns": lambda: pylops.Laplacian(SHAPE) @ pylops.Diagonal(UNITS),
    "samples of a blur": lambda: pylops.Restriction(SIZE, np.arange(0, SIZE, 7)) @ blur(SHAPE),
    "a few long rows": lambda: pylops.VStack([blur(SHAPE), pylops.Restriction(SIZE, [0, 5, 77]) @ DCT(SIZE)]),
    "complex rows": lambda: pylops.Restriction(SIZE, [1, 9], dtype="complex128") @ FFT(SIZE),
}


@pytest.mark.parametrize("name", OPERATORS)
def test_a_sparse_matrix_takes_fewer_products_than_it_has_columns(name):
    K, costs = action(OPERATORS[name]()), Costs()
    with charged_to(costs):
        matrix = sparse_matrix(K)
    assert costs.products < SIZE / 2
    columns = np.abs(K.dense).max(axis=0)
    scale = columns if name == "uneven columns" else columns.max()
    assert_allclose(matrix.toarray() / scale, K.dense / scale, atol=1e4 * K.precision)
    assert matrix.nnz <= 1.05 * np.count_nonzero(np.abs(K.dense) > 10 * K.precision * scale)


def test_a_dense_operator_is_soon_given_up():
    K, costs = action(DCT(SIZE)), Costs()
    with charged_to(costs):
        assert sparse_matrix(K) is None
    assert costs.products < 50


@pytest.fixture(scope="module")
def robust_deblurring():
    rng, shape = np.random.default_rng(0), (46, 48)
    B, D = blur(shape), pylops.Gradient(shape, kind="forward")
    y = B @ np.kron(rng.random((2, 3)), np.ones((23, 16))) + 0.3 * rng.standard_normal(shape)
    x, matrix = cp.Variable(y.size), sparse.csr_array(B.todense().round(14))
    twin = cp.Problem(cp.Minimize(cp.norm1(matrix @ x - y.ravel()) + 0.2 * cp.norm1(D.tosparse() @ x)))
    return Problem(compose(L1(), B, y), compose(L1(0.2), D)), twin.solve(cp.CLARABEL)


def test_a_slow_picture_goes_on_with_factors(robust_deblurring):
    problem, optimum = robust_deblurring
    result = solve(problem, max_iterations=2000)
    assert result.converged
    assert result.factorisations > 0
    assert result.objective == pytest.approx(optimum, rel=2e-6)
    assert certify(problem, result.solution, result.certificate.duals) == result.certificate
    assert solve(problem, x0=result, max_iterations=2000).objective == pytest.approx(optimum, rel=2e-6)


@pytest.mark.filterwarnings("ignore::opsplit.ConvergenceWarning")
def test_a_loop_of_ones_own_hands_over_as_solve_does(robust_deblurring):
    result = solve(problem := robust_deblurring[0], Solver(stop=MaxIterations(1500)))
    assert result.factorisations > 0
    assert np.allclose(next(islice(Solver().iterate(problem), 1499, None)).z, result.state.z, rtol=0, atol=1e-10)


@pytest.mark.filterwarnings("ignore::opsplit.ConvergenceWarning")
def test_a_scaling_that_is_given_keeps_its_linear_solver(robust_deblurring):
    assert solve(robust_deblurring[0], Solver(scaling=Balanced()), max_iterations=400).factorisations == 0
