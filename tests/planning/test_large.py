"""Large problems whose linear system is costly: FISTA behind a tight frame, and steps for each unknown."""

import cvxpy as cp
import numpy as np
import pylops
import pytest
from numpy.testing import assert_allclose
from scipy import fft, sparse
from scipy.sparse.linalg import LinearOperator, aslinearoperator

from opsplit import ConvergenceWarning, OpsplitError, Problem, Solver, Variable, explain, solve, stack
from opsplit.prox import L1, L21, Box, Huber, LeastSquares, SquaredNorm, compose
from opsplit.schemes import FISTA, DouglasRachford, PrimalDual, Relaxed
from opsplit.steps import Secant

SIDE, WEIGHT = 46, 0.02


def operator(shape, forward, adjoint, dtype=complex):
    return LinearOperator(shape, forward, adjoint, dtype=dtype)


def scan(side=SIDE, dtype=complex):
    """Return the map of three coils that each see half the frequencies, and its data."""
    rng = np.random.default_rng(0)
    gains = (rng.random((3, side, side)) * np.exp(2j * rng.random((3, side, side)))).astype(dtype)
    mask = rng.random((side, side)) < 0.5

    def forward(x):
        return (mask * fft.fft2(gains * x.reshape(side, side), norm="ortho")).ravel()

    def adjoint(v):
        return (gains.conj() * fft.ifft2(mask * v.reshape(gains.shape), norm="ortho")).sum(0).ravel()

    A = operator((gains.size, side * side), forward, adjoint, dtype)
    truth = np.indices((side, side)).sum(0) // 9 + 0.05 * rng.standard_normal((side, side))
    return A, (A @ truth.ravel()).astype(dtype)


def haar(size=SIDE * SIDE):
    pairs = sparse.eye_array(size // 2)
    return sparse.vstack([sparse.kron(pairs, [[1.0, sign]]) for sign in (1, -1)], format="csr") / np.sqrt(2)


def proximal_gradient(A, y, W, c, weight):
    """A plain loop, for WWᴴ = cI. The coils' squares add up to less than 3."""
    x = ahead = np.zeros(A.shape[1], complex)
    for k in range(1500):
        v = ahead - A.H @ (A @ ahead - y) / 3
        u = W @ v
        shrunk = u * np.maximum(1 - c * weight / 3 / np.maximum(np.abs(u), 1e-300), 0)
        before, x = x, v + W.T @ (shrunk - u) / c
        ahead = x + k % 300 / (k % 300 + 3) * (x - before)
    return x


def scheme_of(problem):
    return explain(problem).decisions[0].part


@pytest.mark.parametrize(
    ("W", "c", "as_map"),
    [(haar(), 1, aslinearoperator), (haar(), 1, sparse.csr_array), (3 * haar()[SIDE**2 // 2 :], 9, sparse.csr_array)],
    ids=["operator", "matrix", "tight frame"],
)
def test_a_norm_behind_orthogonal_rows_is_taken_by_fista(W, c, as_map):
    A, y = scan()
    problem = Problem(LeastSquares(A, y), compose(L1(WEIGHT), as_map(W)))
    result = solve(problem)
    assert result.converged
    assert (result.solver.scheme, result.solver.step) == (FISTA(), Secant())
    assert "orthogonal" in result.plan.decisions[0].reason
    assert result.objective == pytest.approx(problem(proximal_gradient(A, y, W, c, WEIGHT)), rel=1e-6)
    assert_allclose(W.T @ result.duals[1], A.H @ (y - A @ result.solution), atol=1e-4)
    assert solve(problem, result.solver, x0=result).iterations < result.iterations / 4


def test_a_map_that_is_orthogonal_but_for_one_row_gets_its_own_answer():
    A, y = scan()
    lengths = np.r_[1 + 1e-4, np.ones(SIDE**2 - 1)]
    problem = Problem(LeastSquares(A, y), compose(L1(1.0), sparse.diags_array(lengths) @ haar()))
    result = solve(problem, tol=1e-11)
    assert result.converged
    assert isinstance(result.solver.scheme, FISTA)
    u, slope = haar() @ result.solution, haar() @ (A.H @ (y - A @ result.solution))
    kept = np.abs(u) > 1e-3
    assert kept[0]
    assert_allclose(slope[kept], (lengths * u)[kept] / np.abs(u[kept]), atol=1e-6)
    assert (np.abs(slope) < lengths + 1e-6).all()


def test_a_weight_that_leaves_nothing_is_soon_seen_to():
    A, y = scan(dtype=np.complex64)
    result = solve(Problem(LeastSquares(A, y), compose(L1(1e3), haar())), max_iterations=60)
    assert result.converged
    assert_allclose(result.solution, 0, atol=1e-12)


def test_other_maps_and_cheap_systems_keep_their_plans():
    (A, y), W = scan(), haar()
    for K in (W + 1e-3 * sparse.eye_array(SIDE**2), sparse.vstack([W, W]) / np.sqrt(2)):
        assert not isinstance(scheme_of(Problem(LeastSquares(A, y), compose(L1(), K))), FISTA)
    cosines = pylops.signalprocessing.DCT((SIDE, SIDE))
    assert isinstance(scheme_of(Problem(SquaredNorm(1, np.eye(SIDE)), compose(L1(), cosines))), Relaxed)


def test_a_loss_that_is_not_quadratic_gets_a_proven_step_and_a_set_its_projection():
    A, y = scan()
    A = operator(A.shape, lambda x, A=A: (A @ x).real, lambda v, A=A: (A.H @ v).real, float)
    problem = Problem(compose(Huber(), A, y.real), SquaredNorm(0.1), compose(L1(WEIGHT), haar(), 0.5))
    result = solve(problem)
    assert "Beck and Teboulle" in result.guarantee
    assert result.objective == pytest.approx(solve(problem, Solver(PrimalDual())).objective, rel=1e-6)
    bounded = solve(Problem(SquaredNorm(1, np.eye(4)), compose(Box(0, 0.5), haar(16))), Solver(FISTA()))
    assert_allclose(haar(16) @ bounded.solution.ravel(), np.clip(haar(16) @ np.eye(4).ravel(), 0, 0.5), atol=1e-12)


@pytest.mark.parametrize("scale", [1e-8, 1.0, 1e8])
def test_secant_finds_a_curvature_that_the_first_gradient_hides(scale):
    sizes, b = np.r_[30.0, np.linspace(0.5, 1, 20)], np.r_[1e-9, np.ones(20)]
    result = solve(Problem(LeastSquares(scale * np.diag(sizes), b), L1(0.1 * scale)), Solver(step=Secant()))
    assert result.converged
    assert_allclose(scale * result.solution, np.maximum(sizes * b - 0.1, 0) / sizes**2, atol=1e-6)
    assert result.guarantee is None


def test_parts_that_cannot_go_together_are_refused():
    with pytest.raises(OpsplitError, match="Secant needs a scheme that takes a gradient step"):
        solve(Problem(SquaredNorm(1, np.ones(2)), L1()), Solver(DouglasRachford(), Secant()))
    with pytest.raises(OpsplitError, match="by_unknown finds the steps itself"):
        PrimalDual(0.1, by_unknown=True)


def gradient(side):
    line = sparse.diags_array([np.r_[-np.ones(side - 1), 0], np.ones(side - 1)], offsets=[0, 1])
    return sparse.vstack([sparse.kron(line, sparse.eye(side)), sparse.kron(sparse.eye(side), line)], format="csr")


def noisy(side):
    rows, columns = np.indices((side, side)) / side
    return rows + (columns > 0.5) + 0.1 * np.random.default_rng(0).standard_normal((side, side))


def generalised(y, G, unit=1.0, blur=None):
    """Generalised total variation, with w in units of `unit`."""
    u, w = Variable("u", y.shape), Variable("w", (2, *y.shape))
    du, dw = u.through(G).reshape(w.shape), stack(w[0].through(G), w[1].through(G)).reshape(4, *y.shape)
    fit = compose(SquaredNorm(1, y), u if blur is None else u.through(blur).reshape(y.shape))
    return Problem(fit, compose(L21(0.1, 0), du - unit * w), compose(L21(0.2 * unit, 0), dw))


@pytest.mark.parametrize("is_blurred", [False, True])
@pytest.mark.parametrize("unit", [1e-3, 1.0, 1e3])
def test_steps_by_unknown_reach_the_minimum_in_any_units(unit, is_blurred):
    y, G, u, w = noisy(8), gradient(8), cp.Variable(64), cp.Variable((2, 64))
    blur = sparse.eye_array(64) - G.T @ G / 10 if is_blurred else None
    first = cp.reshape(G @ u, (2, 64), order="C") - w
    second = cp.vstack([cp.reshape(G @ w[i], (2, 64), order="C") for i in (0, 1)])
    fit = cp.sum_squares((blur @ u if is_blurred else u) - y.ravel()) / 2
    best = cp.Problem(cp.Minimize(fit + cp.sum(0.1 * cp.norm(first, axis=0) + 0.2 * cp.norm(second, axis=0)))).solve()
    result = solve(generalised(y, G, unit, blur), Solver(PrimalDual(by_unknown=True)), tol=1e-5)
    assert result.converged
    assert "Chambolle and Pock" in result.guarantee
    assert result.objective == pytest.approx(best, rel=1e-4)


def test_steps_by_unknown_are_planned_for_pictures_and_gain_on_one_step():
    y, G = noisy(32), gradient(32)
    problem = generalised(y, aslinearoperator(G))
    assert scheme_of(problem) == scheme_of(generalised(noisy(128), gradient(128)))
    with pytest.warns(ConvergenceWarning):
        ours, plain = (solve(problem, solver, max_iterations=200) for solver in (None, Solver(PrimalDual())))
    best = solve(generalised(y, G)).objective
    assert ours.solver.scheme.by_unknown
    assert 0 < ours.objective - best < (plain.objective - best) / 3


@pytest.mark.parametrize("scheme", [None, PrimalDual()])
def test_a_large_problem_in_32_bits_is_iterated_in_32(scheme):
    (A, y), seen = scan(202, np.complex64), []

    def forward(x):
        seen.append(x.dtype)
        return A @ x

    W = haar(202**2).astype(np.float32)
    problem = Problem(LeastSquares(operator(A.shape, forward, A.rmatvec, A.dtype), y), compose(L1(WEIGHT), W))
    marks = []
    with pytest.warns(ConvergenceWarning):
        solve(problem, Solver(scheme), max_iterations=12, callback=lambda _: marks.append(len(seen)))
    assert set(seen[marks[0] : marks[-1]]) == {np.dtype(np.complex64)}


@pytest.mark.parametrize("scheme", [FISTA(), PrimalDual()])
def test_it_goes_on_in_64_bits_once_rounding_has_stopped_it(scheme):
    rng = np.random.default_rng(0)
    sizes, b = rng.uniform(0.3, 1, 50_000).astype(np.float32), (1e3 + rng.random(50_000)).astype(np.float32)
    problem = Problem(LeastSquares(sparse.diags_array(sizes), b), L1(0.5))
    result = solve(problem, Solver(scheme))
    assert result.converged
    assert "precision" in [event.kind for event in result.events]
    assert_allclose(result.solution, (sizes * b.astype(float) - 0.5) / sizes**2, rtol=1e-6)
