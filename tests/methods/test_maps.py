"""Terms behind linear maps, on the graph form."""

import pickle
import tracemalloc

import cvxpy as cp
import numpy as np
import pylops
import pytest
from numpy.testing import assert_allclose
from scipy import ndimage, sparse
from scipy.sparse.linalg import LinearOperator, aslinearoperator
from support import Plain, fails, regression, states

from opsplit import OpsplitError, Problem, Solver, Status, compare, solve
from opsplit import prox as P
from opsplit.accelerators import Anderson, LineSearch
from opsplit.schemes import RAAR, DouglasRachford, Ergodic, ForwardBackward, Halpern, Relaxed, ShiftedPeacemanRachford
from opsplit.steps import Adaptive, Clipped, Safe, Schedule
from opsplit.stopping import MaxIterations, ObjectiveBelow, RelativeChange

random = np.random.default_rng(0)
K, b, center = random.standard_normal((12, 6)), random.standard_normal(12), random.standard_normal(6)
STORAGE = [np.asarray, sparse.csr_array, aslinearoperator]
FIT = Problem(P.SquaredNorm(1, center), P.compose(P.L1(0.3), K, b))


def minimum(objective, *constraints):
    return cp.Problem(cp.Minimize(objective), constraints).solve(cp.CLARABEL)


def differences(size):
    return sparse.diags_array([-1.0, 1.0], offsets=[0, 1], shape=(size - 1, size))


def test_dr_on_the_graph_form_is_admm():
    u, z, step = np.zeros(12), np.zeros(12), 0.7
    for state in states(Solver(DouglasRachford(), step), FIT, 30):
        x = np.linalg.solve(np.eye(6) + K.T @ K / step, center + K.T @ (z - u) / step)
        u = u + K @ x - z
        z = b + P.L1(0.3).prox(K @ x + u - b, step)
        assert_allclose(state.solution, x, atol=1e-12)


@pytest.mark.parametrize("stored", STORAGE)
@pytest.mark.parametrize(
    "solver",
    [
        None,
        Solver(DouglasRachford()),
        Solver(Halpern(), 0.5),
        Solver(Relaxed(1.7), Adaptive(), accelerator=Anderson()),
        Solver(DouglasRachford(), Clipped(Schedule(lambda t: 5 / t), lower=0.5), RelativeChange(1e-10)),
        Solver(DouglasRachford(), Safe()),
    ],
)
def test_the_parts_work_unchanged(solver, stored):
    x = cp.Variable(6)
    result = solve(Problem(FIT.f, P.compose(P.L1(0.3), stored(K), b)), solver, record=["merit", "objective"])
    assert result.objective == pytest.approx(
        minimum(cp.sum_squares(x - center) / 2 + 0.3 * cp.norm1(K @ x - b)), rel=1e-6
    )
    assert result.history["merit"][-1] == pytest.approx(result.objective, rel=1e-6)
    assert "minimiser" in result.guarantee
    assert_allclose(result.duals[0] + K.T @ result.duals[1], 0, atol=1e-6)
    assert np.abs(result.duals[1]).max() == pytest.approx(0.3)


def test_means_targets_and_gradients():
    best = solve(FIT)
    mean = solve(FIT, Solver(Ergodic(DouglasRachford()), 1, MaxIterations(50))).solution
    assert_allclose(mean, np.mean([s.solution for s in states(Solver(DouglasRachford(), 1), FIT, 50)], axis=0))
    assert solve(FIT, Solver(stop=ObjectiveBelow(1.01 * best.objective))).iterations < best.iterations
    smooth = Problem(P.compose(P.Huber(0.5), K, b), P.L1(0.3))
    assert_allclose(solve(smooth, Solver(ForwardBackward())).solution, solve(smooth).solution, atol=1e-6)
    half = Solver(DouglasRachford(), 0.7, MaxIterations(10))
    assert_allclose(solve(FIT, half, x0=solve(FIT, half)).solution, states(half, FIT, 20)[-1].solution, atol=1e-12)


TERM, Q = P.compose(P.L1(), K, b), np.linalg.qr(random.standard_normal((6, 6)))[0]
RULES = {
    "scaled": (3 * TERM, lambda x: 3 * cp.norm1(K @ x - b)),
    "translated": (P.translate(TERM, center), lambda x: cp.norm1(K @ (x - center) - b)),
    "tilted": (P.tilt(TERM, center), lambda x: cp.norm1(K @ x - b) + center @ x),
    "ridged": (P.add_quadratic(TERM, 2), lambda x: cp.norm1(K @ x - b) + cp.sum_squares(x)),
    "rotated": (P.precompose(TERM, Q), lambda x: cp.norm1(K @ Q @ x - b)),
    "twice": (P.compose(TERM, aslinearoperator(2 * Q), center), lambda x: cp.norm1(K @ (2 * Q @ x - center) - b)),
    "variation": (P.compose(P.TotalVariation(), K, b), lambda x: cp.tv(K @ x - b)),
    "own": (P.compose(Plain(P.L2Norm(), declare=False), K, b), lambda x: cp.norm2(K @ x - b)),
    "squares": (P.compose(2 * P.SquaredNorm(np.arange(12), 1), K), lambda x: np.arange(12) @ (K @ x - 1) ** 2),
    "blocks": (
        P.separable(P.compose(P.L1(), K[:, :4], b), P.L2Norm(), blocks=[4, 2]),
        lambda x: cp.norm1(K[:, :4] @ x[:4] - b) + cp.norm2(x[4:]),
    ),
}


@pytest.mark.parametrize("name", RULES)
def test_a_composed_term_takes_the_calculus(name):
    (term, twin), x = RULES[name], cp.Variable(6)
    result = solve(Problem(term, FIT.f))
    assert result.objective == pytest.approx(minimum(twin(x) + cp.sum_squares(x - center) / 2), rel=1e-6)
    assert term(x.value) == pytest.approx(twin(x).value)


@pytest.mark.parametrize("stored", STORAGE)
def test_the_multipliers_of_inequalities(stored):
    lower, upper, x = np.r_[0.5, np.full(5, -np.inf)], np.r_[0.5, np.full(5, -0.2)], cp.Variable(6)
    problem = Problem(P.Quadratic(K.T @ K, center), P.Inequalities(stored(K[:6]), lower, upper))
    result, rows = solve(problem), [K[0] @ x == 0.5, K[1:6] @ x <= -0.2]
    assert result.objective == pytest.approx(minimum(cp.sum_squares(K @ x) / 2 + center @ x, *rows), rel=1e-7)
    assert problem(result.solution) == result.objective
    assert_allclose(result.duals[1], np.r_[rows[0].dual_value, rows[1].dual_value], atol=1e-5)
    unfinished = fails(problem, max_iterations=2)
    assert np.isfinite(unfinished.objective)
    assert "violated by up to" in unfinished.message


@pytest.mark.parametrize("stored", STORAGE)
@pytest.mark.parametrize("solver", [None, Solver(DouglasRachford(), 1), Solver(Halpern()), Solver(RAAR(), 1)])
def test_infeasible_inequalities(stored, solver):
    result = fails(Problem(P.Inequalities(stored(np.array([[1.0, 1], [1, -1]])), [5, -9]), P.Box(0, 1)), solver)
    assert (result.status, result.gap) == (Status.INFEASIBLE, pytest.approx(3))


@pytest.mark.parametrize("stored", STORAGE)
@pytest.mark.parametrize("solver", [None, Solver(DouglasRachford(), 1)])
def test_unbounded_programmes(stored, solver):
    problem = Problem(
        P.Quadratic(np.diag([1.0, 0, 0]), [1, -1, 0]), P.Inequalities(stored(np.array([[1.0, 1, -1]])), upper=2)
    )
    assert "unbounded" in fails(problem, solver, max_iterations=500).message


@pytest.mark.parametrize("stored", STORAGE)
@pytest.mark.parametrize("rows", [8, 80])
def test_a_matrix_variable(stored, rows):
    A, B = regression(rows, 60)[0], np.random.default_rng(1).standard_normal((rows, 3))
    X = cp.Variable((60, 3))
    result = solve(Problem(P.compose(P.L21(), stored(A), B), P.L21(0.5)))
    twin = cp.sum(cp.norm(A @ X - B, axis=1)) + 0.5 * cp.sum(cp.norm(X, axis=1))
    assert result.objective == pytest.approx(minimum(twin), rel=1e-6)
    assert [dual.shape for dual in result.duals] == [(rows, 3), (60, 3)]


@pytest.mark.parametrize("stored", STORAGE)
def test_a_real_unknown_under_complex_data(stored):
    A, c = K + 1j * K[::-1], b * (1 - 2j)
    stacked = P.LeastSquares(np.r_[A.real, A.imag], np.r_[c.real, c.imag])
    for g, real in ((P.L1(), True), (P.Box(-0.1, 0.1), False), (P.Sparse(6), True)):
        result = solve(Problem(P.LeastSquares(stored(A), c), g, real=real))
        assert_allclose(result.solution, solve(Problem(stacked, g)).solution, atol=1e-7, strict=True)
    z = cp.Variable(6, complex=True)
    assert solve(Problem(P.compose(P.L1(), stored(A), c))).objective == pytest.approx(
        minimum(cp.norm1(A @ z - c)), rel=1e-6
    )


@pytest.mark.parametrize("stored", STORAGE)
def test_a_real_unknown_in_a_complex_quadratic(stored):
    result = solve(Problem(P.Quadratic(stored(np.array([[2, 1j], [-1j, 2]])), [1, 1j]), P.L1(0.1), real=True))
    assert_allclose(result.solution, [-0.45, 0], atol=1e-8)


def test_an_objective_outside_the_constraints_is_no_success():
    problem = Problem(FIT.f, P.Inequalities(K[:4], upper=-5))
    solvers = {"early": Solver(stop=MaxIterations(1)), "done": None}
    assert [row["success"] for row in compare({"qp": problem}, solvers, success=1e9).rows()] == [False, True]


def test_one_term():
    assert solve(Problem(P.compose(P.HingeLoss(np.sign(K @ center)), 1e3 * K))).objective < 1e-9
    assert_allclose(solve(Problem(P.LeastSquares(K, b))).solution, np.linalg.lstsq(K, b)[0], atol=1e-8)
    assert_allclose(solve(Problem(P.compose(P.SquaredNorm(), K, b))).solution, np.linalg.lstsq(K, b)[0], atol=1e-8)
    median = solve(Problem(P.compose(P.L1(), np.ones((11, 1)), b[:11])))
    assert (median.solution, len(median.duals)) == (pytest.approx(np.median(b[:11])), 1)
    assert solve(Problem(P.translate(P.L1(), center))).solution.tolist() == center.tolist()


def best_pieces(y, weight):
    """The least ½‖x − y‖² + weight·jumps, by dynamic programming."""
    best = [-weight]
    for end in range(1, len(y) + 1):
        best.append(weight + min(best[start] + (end - start) * y[start:end].var() / 2 for start in range(end)))
    return best[-1]


@pytest.mark.parametrize("stored", [sparse.csr_array, lambda D: D.toarray(), aslinearoperator])
@pytest.mark.parametrize("seed", range(2))
def test_counting_jumps(stored, seed):
    y = np.repeat([0.0, 2, -1, 1], 25) + 0.2 * np.random.default_rng(seed).standard_normal(100)
    problem = Problem(P.SquaredNorm(1, y), P.compose(P.L0(0.5), stored(differences(100))))
    result = solve(problem, max_iterations=5000)
    assert "stationary" in result.guarantee
    assert result.objective == pytest.approx(problem(result.solution), rel=1e-6)
    assert result.objective <= 1.05 * best_pieces(y, 0.5)


@pytest.mark.parametrize(
    ("f", "accelerator"),
    [(FIT.f, None), (P.LeastSquares(K, b), LineSearch()), (P.Logistic(K, np.sign(b)), LineSearch())],
)
def test_shifted_pr_has_its_theorem_where_the_map_is_onto(f, accelerator):
    problem = Problem(f, P.SquaredNorm(0.5), P.compose(P.MCP(0.3), K[:3]))
    solver = Solver(ShiftedPeacemanRachford(), Safe(paper=True), accelerator=accelerator)
    result = solve(problem, solver, record="merit")
    assert "Corollary 1" in result.guarantee
    assert np.diff(result.history["merit"]).max() <= 1e-12
    x, slope = result.solution, result.duals[2]
    assert_allclose(f.gradient(x) + 0.5 * x + K[:3].T @ slope, 0, atol=1e-6)
    assert_allclose(P.MCP(0.3).prox(K[:3] @ x + 0.1 * slope, 0.1), K[:3] @ x, atol=1e-6)


@pytest.mark.parametrize("M", [K, np.r_[K[:2], K[:2]]])
def test_no_theorem_is_claimed_where_it_is_not(M):
    problem = Problem(FIT.f, P.compose(P.MCP(0.1), M))
    assert solve(problem).guarantee is None
    with pytest.raises(OpsplitError, match="onto"):
        solve(problem, Solver(ShiftedPeacemanRachford()))


def test_a_denoiser_runs_to_its_fixed_point():
    A, y = regression(40, 30)

    def denoise(x):
        return ndimage.gaussian_filter1d(x, 0.7)

    f = P.LeastSquares(A, y)
    result = solve(Problem(f, P.from_denoiser(denoise)))
    x = result.solution
    assert (result.guarantee, result.objective) == (None, f(x))
    assert_allclose(denoise(x - f.gradient(x)), x, atol=1e-6)


def test_nothing_sparse_is_made_dense():
    y = np.sin(np.arange(30_000) / 999)
    tracemalloc.start()
    solve(Problem(P.SquaredNorm(1, y), P.compose(P.L1(), differences(30_000))), Solver(stop=MaxIterations(30)))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 200 * y.nbytes


def test_a_map_fits_the_variable_that_the_other_terms_have():
    image, G = random.random((6, 5)), pylops.Gradient((6, 5), kind="forward")
    expected = solve(Problem(P.SquaredNorm(1, image), P.TotalVariation(0.1, isotropic=False))).solution
    for data, M in ((image, G), (image.ravel(), G), (image, G.tosparse())):
        assert_allclose(
            solve(Problem(P.SquaredNorm(1, data), P.compose(P.L1(0.1), M))).solution.ravel(),
            expected.ravel(),
            atol=1e-6,
        )


@pytest.mark.parametrize(
    ("act", "words"),
    [
        (lambda: P.compose(P.L1(), K, b[1:]), r"b has shape \(11,\), but K has shape \(12, 6\)"),
        (lambda: P.compose(P.HingeLoss(np.sign(b)), K.T), "transposed"),
        (lambda: Problem(FIT.f, P.compose(P.L1(), K.T)), r"K has shape \(6, 12\), but the variable has shape \(6,\)"),
        (lambda: solve(Problem(TERM), x0=np.zeros(5)), "the variable has shape"),
        (lambda: P.compose(P.L1(), K * np.nan), "K must be finite"),
        (lambda: P.compose(P.L1(), LinearOperator(K.shape, K.dot, (2 * K.T).dot)), "adjoint of K is wrong"),
        (lambda: P.Inequalities(K, 1, 0), "lower must be at most upper"),
        (lambda: TERM.prox(center, 1), "no prox.*Put it in a Problem"),
        (lambda: P.TotalVariation().prox(K, 1), "no prox"),
        (lambda: solve(Problem(P.envelope(TERM, 1), FIT.f)), "no prox"),
        (lambda: solve(Problem(P.L1(), real=True), x0=[1j]), "x0 is complex"),
    ],
)
def test_bad_input(act, words):
    with pytest.raises(OpsplitError, match=words):
        act()


def test_a_mapped_term_is_a_value_and_has_a_prox_where_that_is_cheap():
    for term in (TERM, P.Inequalities(sparse.csr_array(K), 0), P.TotalVariation(2)):
        assert pickle.loads(pickle.dumps(term)) == term != P.compose(P.L1(), K)
    assert_allclose(P.compose(P.L1(), [[1, 1]], [1]).prox([3, 3], 1), [2, 2])
    assert_allclose(P.TotalVariation().prox([0, 3], 1), [1, 2])
