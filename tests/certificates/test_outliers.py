"""A few huge data buy no tolerance for the others. The reference is a closed form, or the problem with tame data."""

import warnings
from dataclasses import dataclass

import cvxpy as cp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import linear_sum_assignment, linprog
from support import Plain

from opsplit import ConvergenceWarning, Problem, Properties, Solver, Variable, certify, solve
from opsplit import prox as P
from opsplit.interop.cvxpy import Opsplit
from opsplit.schemes import DouglasRachford

HUGE = [1e6, 99999999, 2**31 - 1, 1e12, 1e20]
ONES = np.ones((100, 1))


def median(huge):
    return Problem(P.compose(P.L1(), ONES, np.r_[1:100, huge]))


def assignment(costs):
    return Problem(P.Linear(costs), P.Simplex(axis=0), P.Simplex(axis=1))


def picture(hot, size=64):
    b = np.kron(np.eye(2), np.ones((size // 2,) * 2)) + 0.2 * np.random.default_rng(0).standard_normal((size, size))
    b[10, 10] = hot
    return b


class TestSentinels:
    @pytest.mark.parametrize("huge", HUGE)
    def test_the_median(self, huge):
        result = solve(median(huge))
        assert result.converged
        assert 50 - 1e-6 <= result.solution[0] <= 51 + 1e-6
        assert result.certificate == certify(median(huge), result.solution, result.certificate.duals)

    @pytest.mark.parametrize("huge", HUGE)
    @pytest.mark.parametrize("x", [0.0, 20.0])
    def test_no_duals_certify_a_wrong_median(self, huge, x):
        signs = np.sign(x - np.r_[1:100, huge])
        for duals in (np.zeros(100), signs - signs.mean(), np.r_[np.full(99, 1 / 99), -1]):
            assert certify(median(huge), [x], [duals]).optimality > 0.01

    @pytest.mark.parametrize("huge", [99999999, -1e20])
    @pytest.mark.parametrize("level", [0, 1e5])
    def test_least_deviations(self, huge, level):
        random = np.random.default_rng(1)
        A, wild = np.c_[random.standard_normal((40, 3)), np.ones(40)], [3, 17]
        tame = A @ [1, -2, 3, 0] + random.standard_normal(40)
        tame[wild] = 100 * np.sign(huge)
        least = -linprog(tame, A_eq=A.T, b_eq=np.zeros(4), bounds=(-1, 1)).fun
        b, u = tame + level, Variable("u", 4)
        b[wild] = huge
        for problem in (Problem(P.compose(P.L1(), A, b)), Problem(P.compose(P.L1(), A @ u - b))):
            result = solve(problem)
            assert result.converged
            assert np.abs(A @ result.solution - level - tame).sum() == pytest.approx(least, rel=1e-6)

    @pytest.mark.parametrize("huge", [1e8, 1e20])
    def test_through_cvxpy(self, huge):
        x = cp.Variable()
        model = cp.Problem(cp.Minimize(cp.norm1(x - np.r_[1:100, huge])))
        model.solve(solver=Opsplit())
        assert model.status == "optimal"
        assert 50 - 1e-5 <= x.value <= 51 + 1e-5

    def test_a_dataclass_of_the_users_own(self):
        @dataclass(frozen=True)
        class Deviations:
            b: np.ndarray
            properties = Properties(convex=True, separable=True, indicator=False)

            def __call__(self, x):
                return np.abs(x - self.b).sum()

            def prox(self, x, step):
                return x - np.clip(x - self.b, -step, step)

        result = solve(Problem(P.compose(Deviations(np.r_[1:100, 1e20]), ONES)))
        assert result.converged
        assert 50 - 1e-6 <= result.solution[0] <= 51 + 1e-6

    @pytest.mark.parametrize("solver", [Solver(), Solver(DouglasRachford())], ids=["automatic", "given"])
    @pytest.mark.parametrize("huge", [1e12, 1e20])
    def test_a_term_that_declares_nothing_is_right_or_unfinished(self, huge, solver):
        problem = Problem(P.compose(Plain(P.translate(P.L1(), np.r_[1:100, huge])), ONES))
        with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
            result = solve(problem, solver, max_iterations=400)
        assert not result.converged or 50 - 1e-5 <= result.solution[0] <= 51 + 1e-5


class TestForbiddenPairs:
    @pytest.mark.parametrize("huge", HUGE)
    def test_two_of_nine(self, huge):
        result = solve(assignment(np.array([[1, 2, huge], [2, 1, 3], [huge, 3, 1]])))
        assert result.converged
        assert result.objective == pytest.approx(3, rel=1e-7)

    @pytest.mark.parametrize("huge", [1e8, 1e20])
    def test_most_of_them(self, huge):
        random = np.random.default_rng(2)
        costs = np.where((random.random((8, 8)) < 0.75) & ~np.eye(8, dtype=bool), huge, random.uniform(1, 9, (8, 8)))
        result = solve(assignment(costs))
        assert result.converged
        assert result.objective == pytest.approx(costs[linear_sum_assignment(np.minimum(costs, 1e3))].sum(), rel=1e-7)

    @pytest.mark.parametrize("huge", HUGE)
    def test_a_dear_assignment_is_not_certified(self, huge):
        costs, swap = np.array([[1, 2, huge], [2, 1, 3], [huge, 3, 1]]), np.eye(3)[[1, 0, 2]]
        rows = -(costs * swap).sum(axis=1, keepdims=True) - np.where(costs == huge, huge, 0)
        assert certify(assignment(costs), swap, [None, np.zeros((3, 3)), rows]).optimality > 1e-3

    def test_a_huge_cost_that_has_to_be_paid(self):
        result = solve(Problem(P.Linear([1, 2, 3, 1e8]), P.Box(0, [1, 1, 1, 2]), P.Inequalities([[1, 1, 1, 1]], 4, 4)))
        assert result.converged
        assert_allclose(result.solution, 1, rtol=1e-7)


class TestHotPixels:
    @pytest.mark.parametrize("hot", [2**32 - 1, 1e20])
    @pytest.mark.parametrize(("isotropic", "box"), [(False, False), (True, False), (False, True), (True, True)])
    def test_the_other_pixels_are_as_with_a_tame_one(self, hot, isotropic, box):
        others = [P.TotalVariation(0.2, isotropic=isotropic), *[P.Box(0, 1)] * box]
        tame, raw = (solve(Problem(P.SquaredNorm(1, picture(value)), *others)) for value in (100, hot))
        assert raw.converged
        assert raw.solution[10, 10] == pytest.approx(1 if box else hot, rel=1e-9)
        assert_allclose(*(np.delete(each.solution, 10 * 64 + 10) for each in (raw, tame)), atol=2e-3)

    def test_observers_see_the_problem_as_given_and_a_warm_start_goes_on(self):
        b, seen = picture(1e12, 16), []
        problem = Problem(P.SquaredNorm(1, b), P.TotalVariation(0.2, isotropic=False))
        result = solve(problem, x0=b, record="objective", callback=lambda state: seen.append(state.solution[10, 10]))
        assert len(seen) == result.iterations
        assert (seen[-1], result.history["objective"][-1]) == pytest.approx((1e12, 0.8e12), rel=1e-9)
        again = solve(problem, x0=result)
        assert again.converged
        assert again.iterations < result.iterations / 2


def test_an_outlier_that_does_not_saturate_is_followed():
    random = np.random.default_rng(3)
    A, b = random.standard_normal((30, 4)), np.r_[random.standard_normal(29), 1e9]
    result = solve(Problem(P.LeastSquares(A, b), P.L1(0.1)))
    assert result.converged
    assert_allclose(result.solution, np.linalg.lstsq(A, b)[0], rtol=1e-6)


def test_a_twin_with_no_solution_says_nothing_of_the_problem():
    """With its bound of 1e9 brought down, the last row would contradict the others."""
    rows = np.array([[1.0, 0, 0], [0, 1, 0], [-1e7, 0, 1], [0, 0, 1]])
    problem = Problem(P.L1(), P.Inequalities(rows, [1, 2, 3, 1e9], [np.inf, np.inf, np.inf, 1e9]))
    result = solve(problem)
    assert result.converged
    assert_allclose(result.solution, [1, 2, 1e9], rtol=1e-6)


@pytest.mark.parametrize("bound", [1e16, 1e20])
def test_a_far_bound_is_still_a_bound(bound):
    problem = Problem(P.Linear([-1, 0]), P.SquaredNorm([0, 1], 3), P.L1([0, 1]), P.Box(-2, [bound, 5]))
    with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
        result = solve(problem, max_iterations=300)
    assert result.ray is None
    assert not result.converged or result.solution == pytest.approx([bound, 2])
