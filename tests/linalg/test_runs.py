"""Whole runs on sparse matrices and operators: what they cost, and how they end."""

import pickle
import tracemalloc

import numpy as np
import pylops
import pytest
from scipy import sparse
from scipy.sparse import linalg

from opsplit import ConvergenceWarning, OpsplitError, Problem, ProxError, Solver, Status, presets, solve
from opsplit.prox import L1, Affine, Box, LeastSquares, Nuclear, Quadratic, Sparse, SquaredDistance
from opsplit.schemes import DouglasRachford
from opsplit.steps import Schedule
from opsplit.stopping import MaxIterations


class Counted(linalg.LinearOperator):
    """A matrix that counts its products, and returns NaN after the first `sound` of them."""

    def __init__(self, matrix):
        super().__init__(matrix.dtype, matrix.shape)
        self.matrix, self.products, self.sound = matrix, 0, np.inf

    def _matvec(self, x):
        self.products += 1
        return self.matrix @ x * (1 if self.products <= self.sound else np.nan)

    def _rmatvec(self, v):
        self.products += 1
        return self.matrix.conj().T @ v


def planted(rows=60, columns=150, dtype=float):
    rng = np.random.default_rng(0)
    A, x = rng.standard_normal((rows, columns)) / np.sqrt(rows), np.zeros(columns)
    x[:5] = [3, -2, 2, 4, -3]
    return A.astype(dtype), (A @ x).astype(dtype), x


def differences(size):
    return sparse.diags_array([-1.0, 1.0], offsets=[0, 1], shape=(size - 1, size))


def relative_gap(A, b, weight, x):
    misfit = b - A @ x
    dual = misfit * min(1, weight / np.abs(A.T @ misfit).max())
    return 1 - (dual @ b - dual @ dual / 2) / (misfit @ misfit / 2 + weight * np.abs(x).sum())


def test_a_large_sparse_lasso_closes_its_duality_gap_in_little_memory():
    rng = np.random.default_rng(1)
    places = (rng.integers(2500, size=250_000), rng.integers(25_000, size=250_000))
    A = sparse.coo_array((rng.standard_normal(250_000), places), shape=(2500, 25_000))
    b = A @ (rng.standard_normal(25_000) * (rng.random(25_000) < 0.005))
    weight = 0.1 * np.abs(A.T @ b).max()
    tracemalloc.start()
    result = solve(Problem(LeastSquares(A, b), L1(weight)))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert result.converged
    assert relative_gap(A, b, weight, result.solution) < 1e-6
    assert peak < 8 * 2500**2 / 2  # half of what even the smaller Gram matrix would take


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize(
    ("build", "solver"),
    [
        (lambda A, b: Problem(LeastSquares(A, b), L1(0.05)), None),
        (lambda A, b: Problem(L1(0.05), LeastSquares(A, b)), Solver(DouglasRachford(), 2.0)),
        (lambda A, b: Problem(LeastSquares(A, b), L1(0.05), Box(-1, 1)), None),
        (lambda A, b: Problem(3 * LeastSquares(A, b), Sparse(5)), None),
        (lambda A, b: Problem(LeastSquares(A, b), Sparse(5)), presets.paper_pr(1e-6)),
        (lambda A, b: Problem(Affine(A, b), L1()), None),
        (lambda A, b: Problem(SquaredDistance(Affine(A, b)), L1(0.01)), None),
        (lambda A, b: Problem(Quadratic(A.T @ A, -(A.T @ b)), L1(0.05)), None),
    ],
)
def test_an_operator_gives_the_solution_that_its_matrix_does(build, solver, dtype):
    A, b, _ = planted(dtype=dtype)
    result, expected = solve(build(Counted(A), b), solver), solve(build(A, b), solver)
    assert result.converged
    assert result.solution.dtype == dtype
    assert result.objective == pytest.approx(expected.objective, abs=1e-3 if dtype is np.float32 else 1e-6)
    np.testing.assert_allclose(result.solution, expected.solution, atol=1e-3 if dtype is np.float32 else 1e-4)


@pytest.mark.parametrize("shape", [(60, 150), (150, 60)])
@pytest.mark.parametrize("kind", [LeastSquares, Affine, lambda A, b: Quadratic(A.T @ A, A.T @ b)])
def test_the_reported_error_bounds_the_true_one(kind, shape):
    A, b, _ = planted(*shape)
    A = A * np.logspace(0, -1.5, shape[1])
    b, rng = A @ np.ones(shape[1]), np.random.default_rng(2)
    exact, workspace, x = kind(A, b), kind(Counted(A), b).workspace(), np.zeros(shape[1])
    for iteration in range(130):
        residual, step = 0.9**iteration, 10.0 ** (iteration // 40)
        x = x + residual * rng.standard_normal(x.size)
        workspace.tighten(residual)
        missed = np.linalg.norm(workspace.prox(x, step) - exact.prox(x, step))
        assert missed - 1e-10 <= workspace.error() <= residual


def test_a_run_needs_far_fewer_products_than_exact_proxes_would():
    A, b, _ = planted()
    operator = Counted(A)
    term = LeastSquares(operator, b)
    first = solve(Problem(term, L1(0.05)))
    operator.products = 0
    second = solve(Problem(term, L1(0.05)))
    in_run, operator.products = operator.products, 0
    term.prox(second.state.x, second.state.step)
    assert in_run < second.iterations * operator.products / 5
    assert np.array_equal(first.solution, second.solution)


def test_a_changing_step_reuses_a_sparse_factorisation(monkeypatch):
    made, splu = [], linalg.splu
    monkeypatch.setattr(linalg, "splu", lambda *arguments, **options: made.append(1) or splu(*arguments, **options))
    D, b = differences(500), np.sin(np.arange(499))
    solver = Solver(DouglasRachford(), Schedule(lambda k: 2 + np.sin(k) * 0.9**k), MaxIterations(200))
    term = LeastSquares(D, b)
    result = solve(Problem(term, Box(-0.5, 0.5)), solver)
    assert len(made) == 1
    for step in np.linspace(10, 30, 20):
        term.prox(result.solution, step)
    assert len(made) == 2
    assert result.objective == pytest.approx(solve(Problem(LeastSquares(D.toarray(), b), Box(-0.5, 0.5))).objective)


def test_long_chains_are_solved_where_iterations_alone_would_not_do():
    D, x = differences(50_000), np.cos(np.arange(50_000))
    line = np.linspace(-1, 1, x.size)
    np.testing.assert_allclose(Affine(D, D @ line).prox(x, 1.0), line + x.mean(), atol=1e-9)
    smoothed = Quadratic(D.T @ D).prox(x + line, 1e9)
    np.testing.assert_allclose(LeastSquares(D, np.zeros(49_999)).prox(x + line, 1e9), smoothed, atol=1e-6)
    np.testing.assert_allclose(smoothed + 1e9 * (D.T @ (D @ smoothed)), x + line, atol=1e-4)


def test_the_signs_of_a_factorisation_settle_convexity():
    second = differences(2999) @ differences(3000)
    assert Quadratic(second.T @ second).properties.convex is True
    assert Quadratic(second.T @ second - 1e-9 * sparse.eye_array(3000)).properties.convex is not True


def test_the_lipschitz_constant_covers_an_eigenvalue_that_hides_above_the_rest():
    for place in range(0, 20_000, 4000):
        sizes = np.linspace(0, 1, 20_000)
        sizes[place] = 1.06
        term = LeastSquares(Counted(sparse.diags_array(sizes)), sizes)
        assert 1.06**2 <= term.properties.lipschitz <= 1.1 * 1.06**2


def test_an_operator_that_fails_in_mid_run_ends_it():
    A, b, _ = planted()
    operator = Counted(A)

    def spoil(state):
        operator.sound = 0 if state.iteration == 3 else np.inf

    with pytest.warns(ConvergenceWarning, match="returned NaN"):
        result = solve(Problem(LeastSquares(operator, b), L1(0.05)), callback=spoil)
    assert (result.status, result.iterations) == (Status.DIVERGED, 3)


def test_a_hopeless_solve_is_an_error_and_an_extreme_step_fails_fast(monkeypatch):
    monkeypatch.setattr("opsplit.linalg.iterative.MOST_ITERATIONS", 1000)
    operator = Counted(sparse.diags_array(np.logspace(0, -9, 3000)))
    term = LeastSquares(operator, np.ones(3000))
    with pytest.raises(ProxError, match="did not converge"):
        term.prox(np.zeros(3000), 1e10)
    operator.products = 0
    with pytest.raises(ProxError, match="did not converge"):
        term.prox(np.zeros(3000), 1e40)
    assert operator.products < 500


def test_sets_that_do_not_meet_are_found_through_an_operator():
    with pytest.warns(ConvergenceWarning):
        result = solve(Problem(Affine(Counted(np.ones((1, 4))), [8.0]), Box(0, 1)))
    assert (result.status, result.gap) == (Status.INFEASIBLE, pytest.approx(2))


@pytest.mark.parametrize("family", ["array", "matrix"])
@pytest.mark.parametrize("form", ["csr", "csc", "coo", "bsr", "dia", "dok", "lil"])
def test_every_sparse_format_and_whole_numbers(form, family):
    entries = np.array([[1, 0, 2], [0, 3, 0]])
    term = LeastSquares(getattr(sparse, f"{form}_{family}")(entries), [1, 2])
    expected = np.linalg.solve(np.eye(3) + entries.T @ entries, entries.T @ [1, 2])
    np.testing.assert_allclose(term.prox([0, 0, 0], 1), expected)
    assert term == pickle.loads(pickle.dumps(term)) != LeastSquares(sparse.csr_array(2 * entries), [1, 2])


def test_the_callers_sparse_matrix_stays_its_own():
    A = sparse.csc_array(([1.0, 2.0, 0.0], [0, 0, 1], [0, 2, 3]), shape=(2, 2))  # a duplicate and a stored zero
    term = LeastSquares(A, [0, 0])
    assert A.data.tolist() == [1, 2, 0]
    A.data[:] = 7
    assert term([1, 1]) == 4.5


def test_an_image_gives_an_image_and_flat_data_a_flat_variable():
    rng = np.random.default_rng(3)
    blur = pylops.signalprocessing.Convolve2D((8, 10), np.array([[0.1, 0.6, 0.2], [0, 0.1, 0]]), offset=(0, 1))
    A, b = blur.todense(), blur @ rng.random((8, 10))
    expected = solve(Problem(LeastSquares(A, b.ravel()), L1(0.1))).solution
    for data in (b, b.ravel()):
        result = solve(Problem(LeastSquares(blur, data), L1(0.1)))
        np.testing.assert_allclose(result.solution, expected.reshape(data.shape), atol=1e-6, strict=True)
    assert np.linalg.matrix_rank(solve(Problem(LeastSquares(blur, b), Nuclear(1.5))).solution) == 1
    np.testing.assert_allclose(blur @ Affine(blur, b).prox(0 * b, 1.0), b)
    assert Quadratic(blur.H @ blur, b).gradient(b).shape == (8, 10)
    with pytest.raises(OpsplitError, match=r"returns arrays of shape \(8, 10\)"):
        LeastSquares(blur, b.T)


@pytest.mark.parametrize("real", [True, False])
def test_a_sparse_signal_comes_back_from_part_of_its_spectrum(real):
    x = planted(columns=128)[2] * (1 if real else 1 + 2j)
    fourier = pylops.signalprocessing.FFT(128, real=real, dtype=x.dtype)
    kept = np.random.default_rng(4).choice(fourier.shape[0], 45, replace=False)
    A = pylops.Restriction(fourier.shape[0], kept, dtype=complex) @ fourier
    result = solve(Problem(Affine(A, A @ x), L1()))
    np.testing.assert_allclose(result.solution, x, atol=1e-6, strict=True)


@pytest.mark.parametrize(
    ("adjoint", "message"),
    [
        (None, "no adjoint"),
        (lambda A, v: A.T @ v, "adjoint of A is wrong"),
        (lambda A, v: 1.001 * A.conj().T @ v, "adjoint of A is wrong"),
        (lambda A, v: v, "rmatvec must take a vector of 60 entries to one of 150"),
    ],
)
def test_a_wrong_adjoint_is_refused_at_once(adjoint, message):
    A, b, _ = planted()
    A = A + 1j * A[::-1]
    operator = linalg.LinearOperator(A.shape, A.dot, adjoint and (lambda v: adjoint(A, v)), dtype=complex)
    with pytest.raises(OpsplitError, match=message):
        LeastSquares(operator, b)


def test_an_operator_that_computes_in_32_bits_gets_a_variable_of_32_bits():
    A, b, _ = planted()
    single = A.astype("f4")
    operator = linalg.LinearOperator(A.shape, lambda x: single @ x.astype("f4"), lambda v: v.astype("f4") @ single)
    result = solve(Problem(LeastSquares(operator, b), L1(0.05)))
    assert (result.converged, result.solution.dtype) == (True, np.float32)
    assert relative_gap(A, b, 0.05, result.solution) < 1e-4


def test_a_symmetric_operator_needs_no_adjoint():
    term = Quadratic(linalg.LinearOperator((2, 2), np.array([[2.0, 1], [1, 2]]).dot))
    np.testing.assert_allclose(term.prox([1, 1], 1), [0.25, 0.25])
    with pytest.raises(OpsplitError, match="not symmetric"):
        Quadratic(linalg.LinearOperator((2, 2), np.array([[2.0, 2], [0, 2]]).dot))
