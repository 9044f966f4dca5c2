"""The paper's closed forms, theorems and Colon figures."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from support import keep_largest, real_data, regression, states

from opsplit import Problem, Solver, presets, solve
from opsplit.prox import L1, Affine, Box, LeastSquares, Point, Sparse, SquaredDistance, SquaredNorm, Union, Zero
from opsplit.schemes import DouglasRachford, Ergodic, PeacemanRachford, ShiftedPeacemanRachford
from opsplit.steps import Safe
from opsplit.stopping import MaxIterations

AXES = Union(Box([0, -np.inf], [0, np.inf]), Box([-np.inf, 0], [np.inf, 0]))

COLON = {
    10: {10: (7072, 8.08), 30: (4313, 8.08), 50: (3352, 8.08), "PR": (4463, 8.08)},
    20: {10: (14393, 3.20), 30: (7011, 1.95), 50: (9798, 2.29), "PR": (6187, 1.89)},
    30: {10: (18361, 0.717), 30: (8952, 0.645), 50: (4922, 0.726), "PR": (10937, 1.33)},
}


@pytest.mark.parametrize(("k", "method"), [(k, method) for k, row in COLON.items() for method in row])
def test_presets_give_table_2_on_colon(k, method):
    solver = presets.paper_pr(1e-5) if method == "PR" else presets.paper_dr(method, 1e-5)
    result = solve(real_data("colon", k).problem, solver)
    iterations, objective = COLON[k][method]
    assert result.converged
    assert result.iterations == pytest.approx(iterations, rel=0.01)
    assert float(f"{result.objective:.3g}") == objective


def paper_loop(A, b, k, *, beta, multiple, tol):
    """The experiment as the paper describes it, with (44) written out and no code of the package."""
    n, L = A.shape[1], np.linalg.norm(A, 2) ** 2
    floor = (beta - 2) / ((beta + 1) ** 2 * L) if beta else (np.sqrt(1.5) - 1) / L
    step = 0.93 / (beta * L) if beta else multiple * floor
    x = y = z = np.zeros(n)
    steps = []
    while True:
        if step not in steps[-1:]:
            inverse = np.linalg.inv((beta * step * L + 1) * np.eye(n) + step * A.T @ A)
        steps.append(step)
        y_new = inverse @ (x + step * A.T @ b)
        z_new = np.clip(keep_largest((2 * y_new - x) / (1 - beta * L * step), k), -1e6, 1e6)
        x_new = x + (2 if beta else 1) * (z_new - y_new)
        changes = [np.linalg.norm(new - old) for new, old in ((x_new, x), (y_new, y), (z_new, z))]
        if max(changes) / max(*map(np.linalg.norm, (x, y, z)), 1) < tol:
            return z_new, steps
        x, y, z = x_new, y_new, z_new
        if step > floor and (changes[1] > 1000 / len(steps) or np.linalg.norm(y) > 1e10):
            step = max(step / 2, 0.9999 * floor)


@pytest.mark.parametrize("scale", [1, 1000, 1e5])
@pytest.mark.parametrize("beta", [0, 2.2])
def test_presets_match_a_plain_loop_also_where_the_step_is_halved(beta, scale):
    A, b = regression(20, 200, seed=2)
    expected, steps = paper_loop(A, scale * b, 4, beta=beta, multiple=50, tol=1e-8)
    solver = presets.paper_pr(1e-8) if beta else presets.paper_dr(50, 1e-8)
    result = solve(Problem(LeastSquares(A, scale * b), Sparse(4, 1e6)), solver, record="step")
    assert_allclose(result.history["step"], steps, rtol=1e-12)
    assert_allclose(result.solution, expected, rtol=1e-9)
    assert (steps[-1] < steps[0]) == (scale > 1)
    if scale == 1e5:
        assert "from iteration" in result.guarantee


@pytest.mark.parametrize(
    ("scheme", "step", "factor"),
    [
        (DouglasRachford(), 0.3, 1 / 1.6),
        (PeacemanRachford(), 0.3, 0.4 / 1.6),
        (ShiftedPeacemanRachford(2.5), 0.01, 1 - 0.04 / (0.95 * 1.07)),
    ],
)
def test_example_1(scheme, step, factor):
    x0 = np.array([1.0, -2.0, 3.0])
    for state in states(Solver(scheme, step), Problem(SquaredNorm(2), Zero()), 20, x0):
        assert_allclose(state.x, factor**state.iteration * x0, rtol=1e-12)


def test_example_2():
    x0, step = np.array([3.0, 0.0]), 0.05
    for state in states(Solver(PeacemanRachford(), 1.0), Problem(Point([0, 0]), AXES), 6, x0):
        assert_allclose(state.x, (-1) ** state.iteration * x0)
    factor = 1 - 2 * step / ((1 - 5 * step) * (6 * step + 1))
    shifted = Solver(ShiftedPeacemanRachford(5), step)
    for state in states(shifted, Problem(SquaredDistance(Point([0, 0])), AXES), 30, x0):
        assert_allclose(state.x, factor**state.iteration * x0, rtol=1e-12)


@pytest.mark.parametrize("n", [50, 1200], ids=["plain", "fast"])
def test_equation_49(n):
    (A, b), beta, step = regression(20, n), 2.2, 0.4
    x, inverse = np.zeros(n), np.linalg.pinv(A)
    problem = Problem(SquaredDistance(Affine(A, b)), Sparse(4))
    for state in states(Solver(ShiftedPeacemanRachford(beta), step), problem, 50):
        w = x / (1 + beta * step)
        y = (step * (w - inverse @ (A @ w - b)) + x) / ((1 + beta) * step + 1)
        z = keep_largest((2 * y - x) / (1 - beta * step), 4)
        x = x + 2 * (z - y)
        assert_allclose([state.x, state.y, state.z], [x, y, z], atol=1e-12)


@pytest.mark.parametrize("seed", range(3))
def test_theorem_4_bounds_the_objective_at_the_mean(seed):
    A, b = regression(8, 12, seed)
    problem, beta = Problem(LeastSquares(A, b), L1(0.1)), 5
    L = np.linalg.norm(A, 2) ** 2
    step, best = 0.9 / (12 * L), solve(problem)
    limit = (1 + beta * step * L) * best.solution + step * A.T @ (A @ best.solution - b)
    solver = Solver(Ergodic(ShiftedPeacemanRachford(beta)), step, MaxIterations(500))
    result, count = solve(problem, solver, record="objective"), np.arange(1, 501)
    bound = (1 / step - beta * L) / (8 * beta * step * count * L) * (limit @ limit)
    assert np.all(result.history["objective"] - best.objective <= bound)
    assert_allclose(result.solution, np.mean([state.z for state in states(solver, problem, 500)], axis=0))
    assert "Theorem 4" in result.guarantee


def test_proposition_1_gives_a_linear_rate():
    A, b = regression(40, 6)
    problem, beta = Problem(LeastSquares(A, b), L1(0.05)), 5
    sigma, L = np.linalg.eigvalsh(A.T @ A)[[0, -1]]
    run = states(Solver(ShiftedPeacemanRachford(beta), Safe(paper=True)), problem, 3000)
    step, errors = run[0].step, np.array([np.sum((state.x - run[-1].x) ** 2) for state in run[:150]])
    # From (42) and ‖x − x̄‖ ≤ (1 + γ(β + 1)L)‖y − ȳ‖.
    C, C1 = (1 / step - beta * L) / (8 * beta * step * L), (1 / step - beta * L) / 2
    rate = 1 - 1 / ((1 + step * (beta + 1) * L) ** 2 * (2 * C / sigma + C / C1))
    assert rate < 1
    assert np.all(errors[1:] <= rate * errors[:-1])
