"""A run says truthfully how it ended."""

import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose
from schemes.test_paper import AXES
from scipy.optimize import linprog
from support import Plain, fails, regression

from opsplit import ConvergenceWarning, Problem, ProxError, Solver, Status, prox, solve
from opsplit.schemes import RAAR, DouglasRachford, ForwardBackward, Halpern, PeacemanRachford, Relaxed
from opsplit.steps import InverseLipschitz
from opsplit.stopping import MaxIterations, RelativeChange, Residual, TimeLimit


def test_the_answer_is_z_and_a_flat_objective_is_no_stop():
    assert solve(Problem(prox.SquaredNorm(1, 3), prox.L1()), x0=0).solution == pytest.approx(2, rel=1e-7)


def test_the_start_is_used():
    result = solve(Problem(prox.Box(0, 10), prox.Box(0, 10)), x0=7)
    assert (result.solution.shape, result.solution, result.iterations) == ((), 7, 1)


@pytest.mark.parametrize("solver", [Solver(PeacemanRachford()), Solver(PeacemanRachford(), 1, RelativeChange())])
def test_example_2_cycles(solver):
    result = fails(Problem(prox.Point([0, 0]), AXES), solver, x0=[1, 0])
    assert result.status is Status.CYCLING
    assert result.iterations < 30
    assert "period 2" in result.message


def test_halpern_converges_where_pr_cycles():
    problem = Problem(prox.Affine([[1, 0]], [1]), prox.Affine([[1, 1]], [3]))
    assert fails(problem, Solver(PeacemanRachford())).status is Status.CYCLING
    assert_allclose(solve(problem, Solver(Halpern())).solution, [1, 2], atol=1e-7)


@pytest.mark.parametrize("scheme", [None, DouglasRachford(), PeacemanRachford(), RAAR(), Halpern()])
@pytest.mark.parametrize("scale", [1, 1e-9, 1e9])
def test_disjoint_boxes_are_infeasible_with_their_gap(scheme, scale):
    result = fails(Problem(prox.Box(0, scale), prox.Box(2 * scale, 3 * scale)), Solver(scheme), x0=np.zeros(4))
    assert result.status is Status.INFEASIBLE
    assert result.gap == pytest.approx(2 * scale)
    assert result.iterations < 50
    assert result.objective == np.inf


@pytest.mark.parametrize(
    ("terms", "gap"),
    [
        ([prox.L2Ball(1, [0, 0]), prox.L2Ball(1, [3, 4])], 3),
        ([prox.L2Ball(1, [0, 3]), prox.Affine([[1, 1]], [0])], 3 / 2**0.5 - 1),
        ([prox.Affine([[1, 1]], [0]), prox.Affine([[2, 2]], [4])], 2**0.5),
        ([prox.Sphere(1), prox.Point([0, 4])], 3),
        ([prox.SquaredNorm(1, [5, 5]), prox.Box(0, 1), prox.Box(2, 3)], 2**0.5),
        ([prox.Linear([1, 2]), prox.Affine([[1, 1]], [-2]), prox.NonNegative()], 2**0.5),
    ],
)
def test_other_infeasible_problems(terms, gap):
    result = fails(Problem(*terms))
    assert result.status is Status.INFEASIBLE
    assert result.gap == pytest.approx(gap, rel=1e-3)
    assert result.iterations < 400


def test_a_long_drift_toward_a_solution_is_not_infeasibility():
    slow = solve(Problem(prox.Affine([[1]], [0.005]), prox.NonNegative()), Solver(DouglasRachford()), x0=[5.0])
    narrow = Problem(prox.Affine([[0, 1]], [0]), prox.Affine([[1e-4, 1]], [1]))
    assert slow.converged
    assert slow.iterations > 900
    assert solve(narrow, Solver(DouglasRachford(), 1, MaxIterations(3000))).status is Status.MAX_ITERATIONS


@pytest.mark.parametrize(
    "terms",
    [
        [prox.Linear([1, -1]), prox.NonNegative()],
        [prox.Linear(np.float32([1, -1])), prox.NonNegative()],
        [prox.Linear([1e-7, 0]), prox.Zero()],
        [prox.Linear([2, 0.5]), prox.L1()],
        [prox.Quadratic(np.diag([1.0, 0]), [1, 1]), prox.Zero()],
        [prox.Quadratic(np.diag([1.0, -1]), [1, 1]), prox.Sparse(1)],
        [prox.Linear([1, 2]), prox.Sparse(1)],
        [prox.Linear([-1, 0, 1]), prox.Affine([[1, -1, 1]], [1]), prox.NonNegative()],
    ],
)
def test_unbounded_problems_diverge(terms):
    result = fails(Problem(*terms))
    assert result.status is Status.DIVERGED
    assert "unbounded" in result.message
    assert result.iterations < (100 if terms[0].properties.convex else 5000)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_overflow_ends_as_diverged_at_the_last_sound_state(dtype):
    A, b = regression()
    problem = Problem(prox.LeastSquares(A.astype(dtype), b.astype(dtype)), prox.Zero())
    result = fails(problem, Solver(ForwardBackward(), InverseLipschitz(50)), record="residual")
    assert result.status is Status.DIVERGED
    assert np.isfinite(result.solution).all()
    assert len(result.history["residual"]) == result.iterations


def test_a_prox_that_fails_is_reported():
    class Failing(Plain):
        def prox(self, x, step):
            if self.calls == 3:
                raise ProxError("no luck")
            return super().prox(x, step)

        def __call__(self, x):
            raise ProxError("no value either")

    result = fails(Problem(Failing(prox.LeastSquares(*regression())), prox.L1(0.1)), Solver(DouglasRachford(), 1))
    assert (result.status, result.iterations) == (Status.DIVERGED, 3)
    assert "no luck" in result.message
    assert np.isnan(result.objective)


@pytest.mark.parametrize("failure", ["error", "NaN"])
@pytest.mark.parametrize("lasting", [False, True])
def test_an_automatic_run_starts_afresh_once_after_a_breakdown(failure, lasting):
    class Failing(Plain):
        broken = False

        def prox(self, x, step):
            if not self.broken:
                return super().prox(x, step)
            self.broken = lasting
            if failure == "error":
                raise ProxError("no luck")
            return np.full_like(x, np.nan)

    def breaks(state):
        penalty.broken |= state.iteration == 5

    fit, penalty = prox.LeastSquares(*regression()), Failing(prox.L1(0.1))
    if lasting:
        result = fails(Problem(fit, penalty), callback=breaks)
        assert (result.status, result.iterations) == (Status.DIVERGED, 5)
    else:
        result = solve(Problem(fit, penalty), callback=breaks)
        assert result.objective == pytest.approx(solve(Problem(fit, prox.L1(0.1))).objective, rel=1e-8)


@pytest.mark.parametrize("step", [1e-9, 1e-13, 1e-25, 1e-70, 1e15])
@pytest.mark.parametrize("x0", [0.0, 1.5])
@pytest.mark.parametrize("declare", [True, False])
@pytest.mark.parametrize("pair", range(4))
def test_an_extreme_step_does_not_pass_for_convergence(step, x0, declare, pair):
    A, b = regression(30, 10)
    f = prox.LeastSquares(A, b + 1.3 * A.sum(axis=1))
    terms = [(f, prox.L1(0.1)), (f, prox.Box(1, 2)), (prox.L1(0.1), f), (prox.Box(-9, 9), prox.L1())][pair]
    best = solve(Problem(*terms), x0=np.zeros(10)).objective
    with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
        solver = Solver(DouglasRachford(), step, Residual() | MaxIterations(100))
        result = solve(Problem(*(Plain(term, declare) for term in terms)), solver, x0=np.full(10, x0))
    assert result.status is Status.MAX_ITERATIONS or result.objective == pytest.approx(best, rel=1e-6)
    assert result.optimality > 1e-6 or result.objective == pytest.approx(best, rel=1e-4)


@pytest.mark.parametrize("scale", [1e-100, 1e-12, 1e100])
def test_tiny_and_huge_data_are_solved_as_accurately(scale):
    A, b = regression()
    plain, scaled = (solve(Problem(prox.LeastSquares(A, s * b), prox.L1(0.1 * s))) for s in (1, scale))
    assert_allclose(scaled.solution / scale, plain.solution, atol=1e-7)


def test_a_solution_far_smaller_than_the_start_is_not_taken_for_zero():
    result = solve(Problem(prox.SquaredNorm(1, 3e-14), prox.L1(1e-14)), Solver(DouglasRachford(), 1), x0=1)
    assert_allclose(result.solution, 2e-14, rtol=1e-6)


@pytest.mark.parametrize("solver", [None, Solver(DouglasRachford(), 1.0), Solver(Relaxed(1.5), 0.1)])
@pytest.mark.parametrize("declare", [True, False])
def test_a_zero_solution_or_a_zero_gradient_still_converges(solver, declare):
    A, b = regression(30, 10, noise=0)
    cases = [
        (prox.LeastSquares(A, b), prox.L1(100), np.zeros(10)),
        (prox.LeastSquares(A, b), prox.Zero(), np.linalg.lstsq(A, b)[0]),
        (prox.SquaredNorm(), prox.Zero(), np.zeros(10)),
        (prox.L1(), prox.Box(-2, 2), np.zeros(10)),
    ]
    for f, g, expected in cases:
        result = solve(Problem(Plain(f, declare), Plain(g, declare)), solver, x0=np.ones(10))
        assert result.iterations < 2000
        assert_allclose(result.solution, expected, atol=1e-8)


def test_budgets_warn_only_when_a_tolerance_is_missed():
    problem = Problem(prox.LeastSquares(*regression()), prox.L1(0.1))
    assert solve(problem, Solver(stop=MaxIterations(3000))).iterations == 3000
    assert solve(problem, Solver(stop=TimeLimit(1e-9))).status is Status.TIME_LIMIT
    assert "Raise MaxIterations" in fails(problem, Solver(stop=Residual() | MaxIterations(3))).message
    assert solve(problem, callback=lambda state: state.iteration == 4).status is Status.STOPPED


def test_ctrl_c_carries_the_result_so_far():
    def interrupt(state):
        if state.iteration == 5:
            raise KeyboardInterrupt

    problem = Problem(prox.LeastSquares(*regression()), prox.L1(0.1))
    with pytest.raises(KeyboardInterrupt) as caught:
        solve(problem, callback=interrupt, record="objective")
    result = caught.value.result
    assert (result.status, result.iterations, len(result.history["objective"])) == (Status.STOPPED, 5, 5)
    assert solve(problem, x0=result).converged


def random_problem(seed):
    """Return terms, the true status, and a test of optimality that shares no code with the solver."""
    random = np.random.default_rng(seed)
    m, scale = random.integers(1, 6), 10 ** random.uniform(-6, 6)
    n = m + random.integers(1, 6)
    A, b, c = random.standard_normal((m, n)), random.standard_normal(m), random.standard_normal(n)
    match seed % 5:
        case 0 | 1:
            terms = [prox.Linear(c), prox.Affine(A, scale * b), prox.NonNegative()][seed % 5 :]
            exact = linprog(c * (seed % 5 == 0), A_eq=A, b_eq=b, options={"presolve": False})

            def optimal(x):
                x, size = x / scale, 1e-6 * (1 + np.abs(x / scale).max())
                return np.abs(A @ x - b).max() < size and x.min() > -size and (seed % 5 or c @ x - exact.fun < size)

            return terms, {0: Status.CONVERGED, 2: Status.INFEASIBLE, 3: Status.DIVERGED}[exact.status], optimal
        case 2:
            radius = np.linalg.norm(c) * random.choice([0.3, 0.49, 0.51, 0.8])
            terms = [prox.L2Ball(scale * radius), prox.L2Ball(scale * radius, scale * c)]
            status = Status.CONVERGED if 2 * radius > np.linalg.norm(c) else Status.INFEASIBLE
            return terms, status, lambda x: max(map(np.linalg.norm, (x / scale, x / scale - c))) < radius * (1 + 1e-6)
    weight, step = 10 ** random.uniform(-2, 0.2) * np.abs(A.T @ b).max(), 0.5 / np.linalg.norm(A, 2) ** 2

    def stationary(x):
        x = x / scale
        gradient = A.T @ (A @ x - b)
        if seed % 5 == 4:
            return np.count_nonzero(x) <= 2 and np.abs(step * gradient[x != 0]).max() < 1e-6 * np.abs(x).max()
        return (
            np.abs(np.where(x, gradient + weight * np.sign(x), np.maximum(abs(gradient) - weight, 0))).max()
            < 1e-5 * weight
        )

    g = prox.Sparse(2) if seed % 5 == 4 else prox.L1(scale * weight)
    return [prox.LeastSquares(A, scale * b), g], Status.CONVERGED, stationary


@pytest.mark.filterwarnings("ignore::opsplit.ConvergenceWarning")
@pytest.mark.parametrize("hundred", range(6))
def test_no_false_ending_on_random_problems(hundred):
    undecided = 0
    for seed in range(100 * hundred, 100 * hundred + 100):
        terms, truth, optimal = random_problem(seed)
        result = solve(Problem(*terms), Solver(stop=Residual() | MaxIterations(3000)))
        assert result.status in (truth, Status.MAX_ITERATIONS), seed
        assert not result.converged or optimal(result.solution), seed
        undecided += result.status is Status.MAX_ITERATIONS
    assert undecided <= 1


@pytest.mark.parametrize("tol", [0.3, 1e-2, 1e-5])
@pytest.mark.parametrize("scheme", [None, DouglasRachford()])
def test_a_drift_does_not_pass_for_a_small_relative_change(scheme, tol):
    solver = Solver(scheme, stop=RelativeChange(tol))
    apart = Problem(prox.L2Ball(1, [0, 3]), prox.Affine([[1, 1]], [0]))
    assert fails(apart, solver, x0=[50, 9]).status is Status.INFEASIBLE
    assert fails(Problem(prox.Linear([1, -1]), prox.NonNegative()), solver).status is Status.DIVERGED


def test_an_objective_that_overflows_is_no_convergence():
    A, b = regression()
    result = fails(Problem(prox.LeastSquares(A, 1e200 * b), prox.L1(1e199)))
    assert result.status is Status.DIVERGED
    assert "Scale the data" in result.message
