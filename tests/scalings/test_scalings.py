"""A step for each entry: units stop mattering, and what is reported stays in the user's units."""

import json

import cvxpy as cp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from scipy.optimize import linprog
from sklearn import datasets
from support import fails, regression

from opsplit import OpsplitError, Problem, Properties, Solver, Status, registry, solve
from opsplit import prox as P
from opsplit.accelerators import Anderson
from opsplit.scalings import Balanced, Equilibrated, Unscaled
from opsplit.schemes import DouglasRachford, ForwardBackward, Halpern, PeacemanRachford, ShiftedPeacemanRachford
from opsplit.stopping import MaxIterations


class Tilted:
    """A user's separable term: Σ weightᵢ·max(xᵢ, −2xᵢ)."""

    properties = Properties(convex=True, separable=True)

    def __init__(self, weight):
        self.weight = weight

    def __call__(self, x):
        return float(np.sum(self.weight * np.maximum(x, -2 * x)))

    def prox(self, x, step):
        return x - np.clip(x, -2 * step * self.weight, step * self.weight)


IN_UNITS = {
    "lasso": lambda A, b, u: [P.LeastSquares(A * u, b), P.L1(0.1 * u)],
    "bounded": lambda A, b, u: [P.LeastSquares(A * u, b), P.Box(-0.1 / u, 0.1 / u), P.SquaredNorm(0.01 * u * u)],
    "logistic": lambda A, b, u: [P.Logistic(A * u, np.sign(b)), P.L1(0.2 * u)],
    "own": lambda A, b, u: [P.LeastSquares(A * u, b), Tilted(0.05 * u)],
    "equations": lambda A, b, u: [P.Affine(A[:10] * u, b[:10]), P.L1(u)],
    "groups": lambda A, b, u: [P.LeastSquares(A * u[::2].repeat(2), b), P.GroupL2(2, 0.1 * u[::2])],
}


@pytest.mark.parametrize("shape", [(60, 30), (40, 100)])
@pytest.mark.parametrize("name", IN_UNITS)
def test_the_units_of_the_columns_play_no_part(name, shape):
    A, b = regression(*shape, k=8)
    units = 10 ** np.random.default_rng(1).uniform(-3, 3, shape[1] // 2).repeat(2)
    plain, scaled = (solve(Problem(*IN_UNITS[name](A, b, u))) for u in (np.ones_like(units), units))
    assert scaled.iterations <= 3 * plain.iterations
    assert_allclose(scaled.solution * units, plain.solution, atol=1e-6)
    assert "minimiser" in scaled.guarantee


@pytest.mark.parametrize("load", [datasets.load_breast_cancer, datasets.load_wine, datasets.load_digits])
@pytest.mark.parametrize("loss", ["squares", "logistic"])
def test_raw_data_in_32_bits(load, loss):
    A, target = load(return_X_y=True)
    A, b = A[:500].astype(np.float32), np.where(target[:500] == 1, 1, -1).astype(np.float32)
    result = solve(Problem((P.LeastSquares if loss == "squares" else P.Logistic)(A, b), P.L1(1.0)), max_iterations=1500)
    x = cp.Variable(A.shape[1])
    fit = cp.sum_squares(A @ x - b) / 2 if loss == "squares" else cp.sum(cp.logistic(-cp.multiply(b, A @ x)))
    assert result.solution.dtype == result.state.x.dtype == result.duals[0].dtype == np.float32
    assert result.objective == pytest.approx(cp.Problem(cp.Minimize(fit + cp.norm1(x))).solve(cp.CLARABEL), rel=1e-4)


def hard_problem(name):
    """Return the terms, and the optimum by another solver."""
    random = np.random.default_rng(0)
    if name == "absolute deviations":
        A = random.standard_normal((2000, 50))
        b = A @ random.standard_normal(50) + random.laplace(size=2000)
        return [P.compose(P.L1(), A, b)], -linprog(b, A_eq=A.T, b_eq=np.zeros(50), bounds=(-1, 1)).fun
    if name == "svm":
        X, target = datasets.load_breast_cancer(return_X_y=True)
        x, labels = cp.Variable(30), 2 * target - 1
        twin = cp.sum_squares(x) / 2 + cp.sum(cp.pos(1 - cp.multiply(labels, X @ x)))
        return [P.SquaredNorm(), P.compose(P.HingeLoss(labels), X)], cp.Problem(cp.Minimize(twin)).solve(cp.CLARABEL)
    if name == "trend":
        y = np.interp(np.arange(2000), np.linspace(0, 2000, 9), random.uniform(0, 9, 9)) + random.standard_normal(2000)
        D, x = sparse.diags_array([1.0, -2, 1], offsets=[0, 1, 2], shape=(1998, 2000)), cp.Variable(2000)
        twin = cp.sum_squares(x - y) / 2 + 500 * cp.norm1(D @ x)
        return [P.SquaredNorm(1, y), P.compose(P.L1(500), D)], cp.Problem(cp.Minimize(twin)).solve(cp.CLARABEL)
    points, masses = random.random((2, 100, 2)), random.dirichlet(np.full(100, 5), 2).ravel()
    cost = ((points[0][:, None] - points[1]) ** 2).sum(axis=2).ravel()
    sums = sparse.vstack([sparse.kron(sparse.eye(100), np.ones(100)), sparse.kron(np.ones(100), sparse.eye(100))])
    return [P.Linear(cost), P.Affine(sums, masses), P.NonNegative()], linprog(cost, A_eq=sums, b_eq=masses).fun


@pytest.mark.parametrize("name", ["absolute deviations", "svm", "trend", "transport"])
def test_problems_with_many_kinks_converge_untuned(name):
    terms, optimum = hard_problem(name)
    result = solve(Problem(*terms), max_iterations=1500)
    assert result.objective == pytest.approx(optimum, rel=1e-6)
    again = solve(Problem(*terms), result.solver)
    assert (again.iterations, again.objective) == (result.iterations, result.objective)


@pytest.mark.parametrize("scaling", [Unscaled(), Equilibrated(), Balanced()])
@pytest.mark.parametrize(
    "scheme", [None, DouglasRachford(), PeacemanRachford(), ShiftedPeacemanRachford(), Halpern(), ForwardBackward()]
)
def test_every_scheme_takes_every_scaling(scheme, scaling):
    A, b = regression(60, 10)
    problem = Problem(P.LeastSquares(A * np.linspace(1, 3, 10), b), P.L1(0.05))
    solver = Solver(scheme, scaling=scaling)
    result = solve(problem, solver)
    assert_allclose(result.solution, solve(problem).solution, atol=1e-7)
    assert result.guarantee
    assert Solver.from_spec(json.loads(json.dumps(solver.to_spec()))) == solver


@pytest.mark.parametrize("more", [[], [P.Simplex(0.5)], [P.HalfSpace(np.ones(10), -0.2), P.L2Norm(0.1)]])
def test_states_keep_their_shapes_and_meaning(more):
    A, b = regression(30, 10)
    f, states = P.LeastSquares(A * np.logspace(-2, 2, 10), b), []
    problem = Problem(f, *more, P.L1(0.01))
    result = solve(problem, Solver(DouglasRachford(), scaling=Balanced()), callback=states.append)
    rows = (len(more) + 1,) * bool(more)
    assert {(s.x.shape, s.y.shape, s.z.shape, s.solution.shape) for s in states} == {
        ((*rows, 10), (*rows, 10), (10,), (10,))
    }
    y, x = (v.reshape(-1, 10)[0] for v in (states[5].y, states[5].x_before))
    assert_allclose((x - y) / states[5].step, f.gradient(y), atol=1e-9)
    assert_allclose(sum(result.duals), 0, atol=1e-6)
    assert solve(problem, result.solver, x0=result).iterations <= 3


def test_well_scaled_data_keep_one_factorisation_and_a_slow_run_does_not():
    A, b = regression(40, 100)
    easy = solve(Problem(P.LeastSquares(A, b), P.L1(0.1)))
    assert (easy.factorisations, easy.solver.scaling) == (1, None)
    assert 0 < easy.products < 3 * easy.iterations
    terms, _ = hard_problem("transport")
    assert solve(Problem(*terms)).factorisations > 3


def test_a_given_scheme_and_step_are_not_scaled():
    A, b = regression(30, 10)
    problem = Problem(P.LeastSquares(A * np.logspace(-3, 3, 10), b), P.L1(0.01))
    plain, named = (Solver(DouglasRachford(), 0.1, MaxIterations(300), Anderson(), s) for s in (None, Unscaled()))
    x = np.zeros(10)
    for _ in range(5):
        y = problem.f.prox(x, 0.1)
        x = x + problem.g.prox(2 * y - x, 0.1) - y
    assert_allclose(solve(problem, Solver(DouglasRachford(), 0.1, MaxIterations(5))).state.x, x, atol=1e-12)
    assert_array_equal(solve(problem, plain).state.x, solve(problem, named).state.x)


@pytest.mark.parametrize("scaling", [Equilibrated(), Balanced()])
def test_the_gap_is_in_the_users_units(scaling):
    row = np.array([100.0, 1, 0.01])
    result = fails(Problem(P.Affine([row], [-5]), P.Box(0, [1, 2, 3])), Solver(scaling=scaling))
    assert result.status is Status.INFEASIBLE
    assert result.gap == pytest.approx(5 / np.linalg.norm(row), rel=1e-6)


def test_a_nonconvex_prox_stays_global():
    center, weights = np.array([3.0, 0.3, 0.02]), np.array([0.1, 30, 1e4])
    result = solve(Problem(P.SquaredNorm(weights, center), P.L0(1.0)), Solver(scaling=Equilibrated()))
    assert_allclose(result.solution, center * (weights * center**2 > 2), atol=1e-8)
    assert "stationary" in result.guarantee


def test_a_scaling_of_ones_own():
    class Own:
        def __init__(self, wrong=False):
            self.wrong = wrong

        def bind(self, groups):
            return lambda state: None if state else groups.equilibrated[self.wrong :] ** 0.9

    A, b = regression(30, 10)
    problem = Problem(P.LeastSquares(A * np.logspace(-2, 2, 10), b), P.L1(0.01))
    assert solve(problem, Solver(scaling=Own()), max_iterations=500).objective == pytest.approx(
        solve(problem).objective
    )
    with pytest.raises(OpsplitError, match="must return 10 positive"):
        solve(problem, Solver(scaling=Own(wrong=True)))
    with pytest.raises(OpsplitError, match="Pass it as scaling="):
        Solver(accelerator=Balanced())
    assert {"balanced", "equilibrated", "unscaled"} <= set(registry.names("scaling"))
