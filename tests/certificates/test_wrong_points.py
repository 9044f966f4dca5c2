"""No duals, however wrong their size, may get a wrong point certified. Zeros give the test no scale of their own."""

import numpy as np
import pytest
from support import Plain, regression

from opsplit import Problem, Solver, certify, solve
from opsplit import prox as P
from opsplit.schemes import DouglasRachford

A, B = regression(12, 4)
CENTER = np.array([1e4, -2e4, 3e4, 1e4])
PROBLEMS = {
    "hinge": [P.HingeLoss(np.array([1.0, -1, 1, 1]))],
    "hinge and differences": [P.HingeLoss(np.array([1.0, -1, 1, 1])), P.TotalVariation(0.1)],
    "median regression": [P.compose(P.L1(), A, B)],
    "norm of residuals": [P.compose(P.L2Norm(), A, B + 5 * A[:, 0])],
    "undeclared lasso": [Plain(P.LeastSquares(A, B), False), Plain(P.L1(0.01), False)],
    "declared lasso": [Plain(P.LeastSquares(A, B), True), Plain(P.L1(0.01), True)],
    "far norms": [P.translate(P.LInf(3.0), CENTER), P.translate(P.L2Norm(4.0), CENTER + 1)],
}


@pytest.mark.parametrize("name", PROBLEMS)
def test_a_point_at_or_near_zero(name):
    problem = Problem(*PROBLEMS[name])
    best = solve(problem, x0=np.zeros(4))
    assert best.converged
    assert problem(np.zeros(4)) > 1.01 * best.objective
    for length in (0, 1e-30, 1e-12):
        for factor in (0, 1e-15, 1, 1e15):
            duals = [factor * dual for dual in best.certificate.duals]
            assert certify(problem, length * best.solution, duals).optimality > 1e-5, (length, factor)


@pytest.mark.filterwarnings("ignore::opsplit.ConvergenceWarning")
@pytest.mark.parametrize("step", [1e-20, 1e15])
@pytest.mark.parametrize("name", ["hinge", "undeclared lasso", "declared lasso"])
def test_a_run_that_an_extreme_step_keeps_there(name, step):
    problem = Problem(*PROBLEMS[name])
    result = solve(problem, Solver(DouglasRachford(), step), x0=np.zeros(4), max_iterations=500)
    assert not result.converged or result.objective == pytest.approx(solve(problem, x0=np.zeros(4)).objective, abs=1e-6)


@pytest.mark.parametrize("declared", [True, False])
def test_the_rounding_of_a_large_entry_does_not_excuse_a_small_one(declared):
    lower, cost = np.array([4096.0, 5e8]), np.array([1.0, 0.0])
    box = P.from_functions(own := P.Box(lower, lower + 1), own.prox, convex=declared or None)
    problem = Problem(P.translate(P.Linear(cost), lower - 0.01), box)
    assert certify(problem, lower, [cost, -cost]).optimality < 1e-8
    assert certify(problem, lower + 1e-6 * cost, [cost, -cost]).optimality > 1e-5  # the objective is off by 1e-4


@pytest.mark.parametrize("size", [1e6, 1e10, 1e14])
@pytest.mark.parametrize("declared", [True, False])
def test_vast_multipliers_that_cancel_do_not_hide_a_gradient(declared, size):
    """Both sets are the line x₁ = 0, along which |x₀| falls. A part of one multiplier along it is no normal."""
    line = Plain(P.Box([-np.inf, 0], [np.inf, 0]), declared)
    duals = [np.array([1.0, 0]), np.array([-1, size]), np.array([0, -size])]
    assert certify(Problem(P.L1([1, 0]), line, line), np.array([5.0, 0]), duals).optimality > 1e-7


NULL = np.array([1.0, 3.0, -2.0])
ROWS = np.array([[0.3, 0.7, 1.2], [1.1, -0.1, 0.4]])  # to rounding, each is orthogonal to NULL


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("declared", [True, False, None])
def test_a_point_so_far_along_a_ray_that_rounding_hides_the_data(declared, dtype):
    """The objective falls along NULL. Far out, the fit's gradient is rounding error, and dwarfs that of the cost."""
    fit = P.LeastSquares(ROWS, [1.0, 2.0])
    plane = P.Affine(ROWS, [3.0, 1.0])
    problem = Problem(*(h if declared is None else Plain(h, declared) for h in (fit, plane, P.Linear(-NULL))))
    for length in 10.0 ** np.arange(0, 18, 0.5) / np.sqrt(np.finfo(dtype).eps):
        x = (length * NULL).astype(dtype)
        for size in 10.0 ** np.arange(0, 18, 2):
            y = size * np.array([1.0, 0.0])
            duals = [y, -y, -NULL] if declared is None else [ROWS.T @ y, -ROWS.T @ y, -NULL]
            assert certify(problem, x, duals).optimality > 1e-5, (length, size)


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize(
    "terms",
    [
        [P.Box(1, np.inf)],
        [P.HingeLoss(np.ones(3))],
        [P.HalfSpace(-np.ones(3), -1.0)],
        [P.Inequalities(np.ones((1, 3)), lower=1)],
        [P.Box(1, np.inf), P.TotalVariation()],
        [P.Box(1, np.inf), P.SquaredNorm(2.0**-50), P.Linear(-np.ones(3))],
    ],
    ids=repr,
)
def test_a_minimiser_that_is_far_from_data_which_play_no_part_passes(terms, dtype):
    x = np.full(3, 2.0**50, dtype)
    duals = [None if term.properties.smooth else np.zeros(3) for term in terms]
    assert certify(Problem(*terms), x, duals).optimality < 1e-12


@pytest.mark.parametrize("declared", [True, False])
def test_a_violated_constraint_with_no_multiplier_far_from_the_origin(declared):
    """The second bound is missed by a thousandth of the box, which is only 1e-9 of x."""
    center = np.array([1e6, 1e6])
    problem = Problem(P.SquaredNorm(1, center + np.array([2.0, 1.001])), Plain(P.Box(center, center + 1), declared))
    assert certify(problem, center + 1, [None, [1, 0.001]]).optimality < 1e-8
    assert certify(problem, center + np.array([1.0, 1.001]), [None, [1, 0]]).optimality > 1e-4


@pytest.mark.parametrize("length", 10.0 ** np.arange(11, 15, 0.5))
def test_a_wrong_dual_of_an_undeclared_term_beside_a_gradient_that_cancels(length):
    """The objective falls along NULL. The dual leaves that slope out, and only a long enough step shows it."""
    center = np.array([1e11, 0, 0])
    problem = Problem(P.LeastSquares(ROWS, ROWS @ center), Plain(P.Linear(ROWS[0] - NULL), False))
    x = center + length * NULL - np.linalg.pinv(ROWS)[:, 0]
    assert certify(problem, x, [[-1, 0], ROWS[0]]).optimality > 1e-5


def test_far_along_a_valley_of_a_function_that_is_not_finite_at_zero():
    def gradient(x):
        return np.array([2 * (x[0] - x[1]) + 1 / x[0] - 1, 2 * (x[1] - x[0])])

    valley = P.Smooth(lambda x: (x[0] - x[1]) ** 2 + np.log(x[0]) - x[0], gradient)
    assert certify(Problem(valley), np.full(2, 1e15)).optimality > 1e-4


def test_a_large_entry_excuses_no_violation_of_a_half_space_that_hardly_depends_on_it():
    problem = Problem(P.HalfSpace([1e3, 1e-4], 1e4), P.Box([0, 1e8], np.inf))
    assert certify(problem, [0.0, 1e8]).optimality < 1e-13
    assert certify(problem, [1e-7, 1e8]).optimality > 1e-13


def test_rows_that_bound_a_magnitude_do_not_hide_the_units_of_a_design():
    """The lasso as a modelling layer writes it, with −t ≤ x ≤ t, on the powers of a wavelength in metres."""
    lengths = np.linspace(4e-7, 7e-7, 33)
    design, y = np.vander(lengths, 5, increasing=True), 3 * np.cos(2.5e7 * lengths)
    units = np.linalg.norm(design, axis=0)
    expected = solve(Problem(P.LeastSquares(design / units, y), P.L1(1e-4))).objective
    one, zeros = np.eye(5), np.zeros((5, 33))
    rows = np.block([[-np.eye(33), zeros.T, design], [zeros, -one, one], [zeros, -one, -one]])
    objective = P.Quadratic(np.diag(np.arange(43) < 33) * 1.0, np.r_[np.zeros(33), 1e-4 * units, np.zeros(5)])
    constraints = P.Inequalities(rows, np.r_[y, np.full(10, -np.inf)], np.r_[y, np.zeros(10)])
    result = solve(Problem(objective, constraints))
    assert result.converged
    assert result.objective == pytest.approx(expected, 1e-6)


def test_duals_that_are_all_but_zero_ask_for_a_step_at_which_a_prox_has_no_digits_left():
    tilted = P.tilt(P.SoftmaxLoss([0, 1], [340.0, 1990.0], classes=2), [[21.25, -21.25], [-124.375, 124.375]])
    own = P.translate(tilted, 1e5)
    problem, x = Problem(P.Box(1e5, 1e5 + 5), P.from_functions(own, own.prox, convex=True)), np.full((2, 2), 1e5)
    assert problem(x + 2.5 * np.eye(2)) < problem(x) / 2
    dual = np.array([[2e-28, 3e-18], [8e-18, 9e-16]])
    assert certify(problem, x, [-dual, dual]).optimality > 1e-6
