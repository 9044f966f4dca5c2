"""Sparse fits on working sets, against duality gaps, scikit-learn, and runs on the whole variable."""

import pickle
import warnings
from itertools import islice

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import optimize, sparse
from support import Plain, real_data, regression

from opsplit import ConvergenceWarning, HasSecondDerivative, Problem, Properties, Solver, Status, prox, solve
from opsplit.linalg.dense import DenseMap
from opsplit.prox import L1, MCP, GroupL2, LeastSquares, Logistic
from opsplit.scalings import Balanced
from opsplit.schemes import DouglasRachford
from opsplit.stopping import MaxIterations

A, b = regression(50, 600, k=8)
LABELS = np.sign(b)
TOP = np.abs(A.T @ b).max()
LASSO = Problem(LeastSquares(A, b), L1(0.05 * TOP))
RAMP = np.linspace(0.5, 2, 600)


def on_working_sets(result):
    return result.converged and "working sets" in result.guarantee


def duality_gap(A, b, weight, x):
    misfit = b - A @ x.astype(float)
    dual = misfit * min(1, weight / np.abs(A.T @ misfit).max())
    return 1 - (dual @ b - dual @ dual / 2) / (misfit @ misfit / 2 + weight * np.abs(x).sum(dtype=float))


def stationarity(problem, x, step=1e-3):
    """The move of a proximal gradient step, over the gradient."""
    *smooth, penalty = problem.terms
    gradient = sum(term.gradient(x) for term in smooth)
    return np.abs(penalty.prox(x - step * gradient, step) - x).max() / (step * np.abs(gradient).max())


@pytest.fixture
def no_decomposition(monkeypatch):
    def refuse(*_):
        pytest.fail("The whole matrix was decomposed.")

    monkeypatch.setattr(DenseMap, "least_squares", refuse)
    for name in ("_reduced", "_lipschitz"):
        monkeypatch.setattr(Logistic, name, property(refuse))


@pytest.mark.usefixtures("no_decomposition")
@pytest.mark.parametrize("share", [1.5, 0.999, 0.1, 0.002])
@pytest.mark.parametrize("data", ["wide", "tall", "raw", "repeated", "tiny", "sparse", "tall sparse", "colon"])
def test_a_lasso_closes_its_duality_gap(data, share):
    rng = np.random.default_rng(1)
    M, v = regression(400, 90, k=8) if data == "tall" else (A, b)
    if data == "raw":
        M = (A + 1) * 10 ** rng.uniform(-3, 3, 600)
    elif data == "repeated":
        M = np.hstack([A, A[:, :300], np.zeros((50, 5))])
    elif data == "tiny":
        M, v = 1e-12 * A, 1e9 * b
    elif data == "colon":
        M, v = real_data(data).A, real_data(data).b
    elif "sparse" in data:
        rows, columns = (3000, 2500) if "tall" in data else (1500, 6000)
        places = rng.integers(rows, size=8 * columns), rng.integers(columns, size=8 * columns)
        M = sparse.csr_array((rng.standard_normal(8 * columns), places), shape=(rows, columns))
        v = M[:, :250] @ rng.standard_normal(250)
    weight = share * np.abs(M.T @ v).max()
    result = solve(Problem(LeastSquares(M, v), L1(weight)))
    assert on_working_sets(result)
    assert result.iterations < 30
    assert duality_gap(M, v, weight, result.solution) < 1e-7


def test_logistic_regression_agrees_with_scikit_learn_on_raw_data():
    datasets, models = pytest.importorskip("sklearn.datasets"), pytest.importorskip("sklearn.linear_model")
    M, digits = datasets.load_digits(return_X_y=True)
    labels = np.where(digits == 3, 1.0, -1.0)
    problem = Problem(Logistic(M, labels), L1(30))
    with warnings.catch_warnings(action="ignore"):  # the way to ask for l1 depends on the version
        model = models.LogisticRegression(penalty="l1", C=1 / 30, solver="liblinear", fit_intercept=False, tol=1e-8)
        theirs = model.fit(M, labels).coef_[0]
    result = solve(problem)
    assert on_working_sets(result)
    assert result.objective == pytest.approx(problem(theirs), rel=1e-7)


def test_nonnegative_least_squares_agrees_with_scipy():
    M = np.abs(A)
    result = solve(Problem(LeastSquares(M, b + 0.3), prox.NonNegative()))
    assert on_working_sets(result)
    assert_allclose(result.solution, optimize.nnls(M, b + 0.3)[0], atol=1e-7)


class Mine:
    """A weighted l1 norm with nothing but its prox, which takes only the whole variable."""

    def __init__(self, convex):
        self.properties = Properties(separable=True, convex=convex)

    def __call__(self, x):
        return float(0.05 * RAMP @ np.abs(x))

    def prox(self, x, step):
        return np.sign(x) * np.maximum(np.abs(x) - 0.05 * RAMP * step, 0)


class MyLoss:
    properties = Properties(separable=True, convex=True, lipschitz=1)

    def __call__(self, x):
        return float(np.sqrt(1 + x * x).sum())

    def gradient(self, x):
        return x / np.sqrt(1 + x * x)

    def prox(self, x, step):
        raise AssertionError("A loss needs no prox.")


LOSSES = {
    "squares": [3 * LeastSquares(A, b)],
    "logistic": [Logistic(A, LABELS)],
    "huber": [prox.compose(prox.Huber(0.02), A, b) * 5],
    "own": [prox.compose(MyLoss(), sparse.csr_array(A), b)],
    "ridge": [prox.add_quadratic(Logistic(A, LABELS), 0.01)],
    "three terms": [LeastSquares(A, b), prox.SquaredNorm(0.02 * RAMP, 0.01), prox.Linear(0.005 * RAMP)],
}
CONVEX = {
    "weighted": L1(0.05 * RAMP * (RAMP > 0.51)),
    "elastic": 2 * prox.ElasticNet(0.03, 0.01 * RAMP),
    "groups": GroupL2(4, 0.1 * RAMP[::4]),
    "scattered groups": 0.2 * GroupL2([range(i, 597, 101) for i in range(101)]),
    "intercept": prox.separable(L1(0.06), prox.Zero(), blocks=[599, 1]),
    "own": Mine(True),
}
NONCONVEX = {
    "mcp": MCP(0.05 * RAMP),
    "hard mcp": MCP(0.1, 0.5),
    "scad": prox.SCAD(0.05),
    "l0": prox.L0(0.003),
    "half": 0.02 * prox.LHalf(),
    "log": prox.LogSum(0.03, 0.3),
    "capped": prox.CappedL1(0.05, 0.2),
    "own mcp": Plain(MCP(0.05)),
    "undeclared": Mine(None),
}


@pytest.mark.usefixtures("no_decomposition")
@pytest.mark.parametrize(  # with a bounded penalty, separable classes have no minimiser
    ("loss", "penalty"), [(f, g) for f in LOSSES for g in CONVEX | NONCONVEX if f != "logistic" or g in CONVEX]
)
def test_every_loss_and_penalty_descends_to_a_stationary_point(loss, penalty):
    problem = Problem(*LOSSES[loss], (CONVEX | NONCONVEX)[penalty])
    result = solve(problem, record=["merit"], max_iterations=40)
    assert on_working_sets(result)
    assert result.guarantee.endswith("minimiser" if penalty in CONVEX else "stationary")
    assert stationarity(problem, result.solution) < 1e-7
    assert (np.diff(result.history["merit"]) <= 1e-12).all()
    assert result.objective == pytest.approx(problem(result.solution))


def test_mcp_ends_lower_than_coordinate_descent():
    def coordinate_descent(M, v, penalty):
        x, misfit, moved = np.zeros(M.shape[1]), v.copy(), np.inf
        while moved > 1e-6:
            before = x.copy()
            for j in np.flatnonzero(penalty.prox(x + M.T @ misfit, 1.0) != x):
                new = float(penalty.prox(x[j] + M[:, j] @ misfit, 1.0))
                misfit, x[j] = misfit - (new - x[j]) * M[:, j], new
            moved = np.abs(x - before).max()
        return x

    ratios = []
    for seed in range(4):
        M, v = regression(50, 600, seed, k=15, noise=0.3)
        M = M / np.linalg.norm(M, axis=0)
        problem = Problem(LeastSquares(M, v), MCP(0.1 * np.abs(M.T @ v).max()))
        ratios.append(solve(problem).objective / problem(coordinate_descent(M, v, problem.g)))
    assert np.mean(ratios) < 1


@pytest.mark.parametrize("seed", range(3))
def test_a_tiny_weight_stays_on_working_sets(seed):
    M, v = regression(40, 1000, seed)
    M = M + 0.3 * M.cumsum(axis=1)
    weight = 1e-4 * np.abs(M.T @ v).max()
    result = solve(Problem(LeastSquares(M, v), L1(weight)))
    assert on_working_sets(result)
    assert duality_gap(M, v, weight, result.solution) < 1e-6
    assert on_working_sets(solve(Problem(LeastSquares(M, v), GroupL2(4, weight)), tol=1e-10))


def test_a_huge_intercept_hides_no_other_entry():
    centred = solve(Problem(LeastSquares(A - A.mean(axis=0), b - b.mean()), LASSO.g))
    weights = np.append(np.full(600, LASSO.g.weight), 0)
    result = solve(Problem(LeastSquares(np.column_stack([A, np.ones(50)]), b + 1e6), L1(weights)))
    assert on_working_sets(result)
    assert_allclose(result.solution[:600], centred.solution, atol=1e-6)


def test_data_whose_squares_overflow_end_in_a_status():
    with pytest.warns(ConvergenceWarning, match="overflow"):
        assert solve(Problem(LeastSquares(A, 1e200 * b), L1(1e199))).status is Status.DIVERGED


def test_a_matrix_variable_takes_whole_rows():
    B = np.column_stack([b, b + A[:, 0], A[:, 1] - b])
    for penalty in (prox.L21(0.1), L1(0.1)):
        problem = Problem(LeastSquares(A, B), penalty)
        result = solve(problem)
        assert on_working_sets(result)
        assert stationarity(problem, result.solution) < 1e-7


def test_a_users_second_derivative_replaces_the_differences():
    class Bending(Mine):
        def second_derivative(self, x):
            return np.where(x == 0, np.inf, 0.0)

    assert isinstance(Bending(True), HasSecondDerivative)
    plain, told = (solve(Problem(LeastSquares(A, b), kind(True))) for kind in (Mine, Bending))
    assert told.evaluations < plain.evaluations
    assert_allclose(told.solution, plain.solution, atol=1e-8)


@pytest.mark.parametrize(
    "op",
    [
        *(op for op in (CONVEX | NONCONVEX).values() if hasattr(op, "second_derivative") and op.properties.separable),
        prox.LogisticLoss(-1),
        prox.Huber(0.3),
        prox.SquaredNorm(RAMP, 1),
        prox.Box(-0.2, 0.5),
        prox.NonNegative(),
        prox.tilt(prox.translate(prox.add_quadratic(2 * MCP(0.3), 0.4), 0.25), 0.1),
    ],
)
def test_second_derivatives_give_the_slope_of_the_prox(op):
    w, step = np.random.default_rng(0).standard_normal(600) / 2, 0.3
    slopes = (op.prox(w + 1e-7, step) - op.prox(w - 1e-7, step)) / 2e-7
    assert_allclose(1 / (1 + step * op.second_derivative(op.prox(w, step))), slopes, atol=1e-6)


def test_only_operators_that_know_one_have_a_second_derivative():
    class Changed(L1):
        def prox(self, x, step):
            return super().prox(x, 2 * step)

    assert not any(hasattr(op, "second_derivative") for op in (prox.LInf(), 2 * prox.LInf(), Changed()))
    assert_array_equal(GroupL2([[0, 1], [2, 3]]).second_derivative([0, 1, 0, 0, 0]), [0, 0, np.inf, np.inf, 0])


@pytest.mark.parametrize("penalty", [L1(0.05 * TOP), MCP(0.05 * TOP), GroupL2(4, 0.1)])
def test_single_precision(penalty):
    result = solve(Problem(LeastSquares(A.astype(np.float32), b.astype(np.float32)), penalty))
    assert on_working_sets(result)
    assert {each.dtype for each in (result.solution, result.state.x, result.state.y)} == {np.dtype(np.float32)}
    assert result.objective == pytest.approx(solve(Problem(LeastSquares(A, b), penalty)).objective, rel=1e-5)


@pytest.mark.parametrize("loss", ["logistic", "three terms"])
def test_states_are_iterations_on_the_whole_variable(loss):
    problem = Problem(*LOSSES[loss], L1(0.1))
    for number, state in enumerate(islice(Solver().iterate(problem), 12), 1):
        slopes, copies = np.atleast_2d((state.x_before - state.y) / state.step), len(LOSSES[loss])
        y = np.atleast_2d(state.y)[0]
        assert (state.iteration, state.z.shape) == (number, (600,))
        assert state.y.shape == state.x.shape == ((600,) if copies == 1 else (copies, 600))
        for term in LOSSES[loss]:
            assert np.abs(slopes - term.gradient(y)).max(axis=1).min() < 1e-9
        reflected = np.atleast_2d(2 * state.y - state.x_before).mean(axis=0)
        assert_allclose(state.z, L1(0.1).prox(reflected, state.step / copies), atol=1e-12)
        assert state.residual == pytest.approx(np.linalg.norm(state.z - state.y))


def test_the_result_has_duals_costs_and_a_history():
    names = ["objective", "optimality", "residual", "step", "evaluations", "products", "factorisations"]
    result = solve(Problem(LASSO.g, LASSO.f), record=names)
    assert_array_equal(result.solution, solve(LASSO).solution)
    assert result.history["optimality"][0] > 1e-3 > 1e-8 > result.optimality
    assert result.history["factorisations"][-1] == result.factorisations > 0
    assert result.products > 2 * result.iterations
    assert_allclose(result.duals[0], A.T @ (b - A @ result.solution), atol=1e-8)


@pytest.mark.parametrize("tol", [1e-3, 1e-12])
def test_a_tolerance_is_met(tol):
    result = solve(LASSO, tol=tol)
    assert on_working_sets(result)
    assert result.optimality <= tol
    assert duality_gap(A, b, 0.05 * TOP, result.solution) < 10 * tol


@pytest.mark.usefixtures("no_decomposition")
def test_a_run_that_cannot_end_rests_at_the_answer():
    with pytest.warns(ConvergenceWarning):
        result = solve(LASSO, tol=1e-17, max_iterations=500)
    assert (result.status, result.iterations) == (Status.MAX_ITERATIONS, 500)
    assert result.factorisations < 300
    assert duality_gap(A, b, 0.05 * TOP, result.solution) < 1e-11


def test_a_run_that_is_cut_short_says_so_and_goes_on():
    def interrupt(state):
        if state.iteration == 2:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt) as caught:
        solve(LASSO, callback=interrupt)
    with pytest.warns(ConvergenceWarning):
        timed = solve(LASSO, time_limit=1e-9)
    whole = solve(LASSO)
    for result in (caught.value.result, timed, solve(LASSO, callback=lambda state: True)):
        assert not result.converged
        assert result.optimality > 1e-4
        assert result.objective < LASSO(np.zeros(600))
        rest = solve(LASSO, x0=pickle.loads(pickle.dumps(result)))
        assert result.iterations + rest.iterations == whole.iterations
        assert_allclose(rest.solution, whole.solution, atol=1e-8)


@pytest.mark.usefixtures("no_decomposition")
def test_a_path_goes_on_from_each_result():
    warm = cold = 0
    result = None
    for weight in TOP * np.logspace(0, -2, 25):
        problem = Problem(LASSO.f, L1(weight))
        result = solve(problem, x0=result)
        warm, cold = warm + result.factorisations, cold + solve(problem).factorisations
        assert duality_gap(A, b, weight, result.solution) < 1e-7
    assert warm < cold / 2
    other = Problem(LeastSquares(A, -b), problem.g)  # whose gradient the result does not hold
    assert_allclose(solve(other, x0=result).solution, -result.solution, atol=1e-6)
    assert on_working_sets(solve(LASSO, x0=np.ones(600)))


DENSE = {
    "direct": Problem(LeastSquares(A, b), prox.ElasticNet(1e-3, 1)),
    "uneven": Problem(LeastSquares(A * np.logspace(0, 2, 600), b), prox.ElasticNet(1e-3, 100)),
    "mapped": Problem(prox.compose(prox.Huber(), A, b), prox.ElasticNet(1e-3, 1)),
    "three terms": Problem(LeastSquares(A, b), prox.SquaredNorm(), L1(1e-3)),
    "nonconvex": Problem(prox.add_quadratic(LeastSquares(A, b), 1), MCP(1e-3)),
}


@pytest.mark.parametrize("case", DENSE)
def test_an_answer_that_is_not_sparse_goes_to_the_whole_problem(case):
    seen = []
    result = solve(DENSE[case], callback=seen.append)
    assert result.converged
    assert "working sets" not in result.guarantee
    assert np.count_nonzero(seen[0].y) <= 100 * (len(DENSE[case].terms) - 1)
    assert [state.iteration for state in seen] == list(range(1, result.iterations + 1))
    assert stationarity(DENSE[case], result.solution) < 1e-5


@pytest.mark.parametrize("problem", [LASSO, Problem(LASSO.f, MCP(0.1)), *DENSE.values()])
def test_the_results_solver_repeats_the_run(problem):
    result = solve(problem)
    again = solve(problem, result.solver)
    assert (again.iterations, again.evaluations, again.solver) == (result.iterations, result.evaluations, result.solver)
    assert_array_equal(again.solution, result.solution)


def test_an_unbounded_problem_is_not_called_solved():
    with pytest.warns(ConvergenceWarning):
        result = solve(Problem(LASSO.f, prox.Linear(1.0), L1(0.01)), max_iterations=3000)
    assert result.status is Status.DIVERGED


@pytest.mark.parametrize("solver", [Solver(DouglasRachford()), Solver(step=1.0), Solver(scaling=Balanced())])
def test_given_parts_run_on_the_whole_variable(solver):
    result = solve(LASSO, Solver(solver.scheme, solver.step, MaxIterations(3), scaling=solver.scaling))
    assert "working sets" not in (result.guarantee or "")
