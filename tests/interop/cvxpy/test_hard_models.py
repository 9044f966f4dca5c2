"""Models that take more than one plain run: far out on a cone, in a bisection, or in another form than CVXPY reads."""

import csv
import os
from functools import partial
from pathlib import Path

import cblib
import conic
import cvxpy as cp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from opsplit import OpsplitError, Solver
from opsplit.interop.cvxpy import Opsplit
from opsplit.stopping import MaxIterations

LIMIT = 5000


def solved(objective, constraints, **options):
    problem = cp.Problem(objective, constraints)
    problem.solve(solver=Opsplit(), **{"max_iterations": LIMIT} | options)
    return problem


class TestFarOutOnACone:
    def test_an_exponential(self):
        x, t = cp.Variable(), cp.Variable()
        problem = solved(cp.Minimize(t), [x >= 15, cp.exp(x) <= t])
        assert problem.status == cp.OPTIMAL
        assert problem.value == pytest.approx(3269017.37, rel=1e-7)
        assert_allclose([each.dual_value for each in problem.constraints], [np.exp(15), 1], rtol=1e-6)
        assert solved(cp.Minimize(cp.exp(x)), [x >= 15]).status == cp.OPTIMAL

    def test_logarithms_that_no_bound_shows_to_be_large(self):
        x, prices = cp.Variable(4), np.arange(1, 5)
        problem = solved(cp.Maximize(cp.sum(cp.log(x))), [prices @ x <= 4e7])
        assert problem.status == cp.OPTIMAL
        assert_allclose(x.value, 1e7 / prices, rtol=1e-4)
        assert problem.constraints[0].dual_value == pytest.approx(1e-7, rel=1e-4)

    def test_a_power_cone_and_its_dual(self):
        x, t = cp.Variable(), cp.Variable()
        problem = solved(cp.Minimize(t), [cp.PowCone3D(t, 1, x, 1 / 3), x >= 100])
        assert (problem.status, problem.value) == (cp.OPTIMAL, pytest.approx(1e6, rel=1e-7))
        assert_allclose(np.ravel(problem.constraints[0].dual_value), [1, 2e6, -3e4], rtol=1e-4)

    def test_a_rotated_second_order_cone(self):
        x = cp.Variable(2)
        problem = solved(cp.Maximize(cp.sum(x)), [cp.sum_squares(x) <= 2e8], max_iterations=1500)
        assert (problem.status, problem.value) == (cp.OPTIMAL, pytest.approx(2e4, rel=1e-7))
        assert problem.constraints[0].dual_value == pytest.approx(0.5e-4, rel=1e-4)

    def test_the_next_solve_keeps_the_centres(self):
        x, least = cp.Variable(), cp.Parameter(value=15.0)
        problem = solved(cp.Minimize(cp.exp(x)), [x >= least])
        least.value = 15.1
        problem.solve(solver=Opsplit(), warm_start=True, max_iterations=400)
        assert problem.status == cp.OPTIMAL
        assert problem.constraints[0].dual_value == pytest.approx(np.exp(15.1), rel=1e-6)

    @pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
    def test_the_runs_share_one_budget(self):
        x = cp.Variable()
        problem = solved(cp.Minimize(cp.exp(x)), [x >= 60], max_iterations=700)
        assert (problem.status, problem.solver_stats.num_iters) == (cp.USER_LIMIT, 700)


@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
class TestBisection:
    @pytest.mark.parametrize(("price", "budget"), [(100, 20), (3, 7)])
    def test_the_largest_product(self, price, budget):
        x = cp.Variable(2, nonneg=True)
        problem = cp.Problem(cp.Maximize(x[0] * x[1]), [x[0] + price * x[1] <= budget])
        problem.solve(solver=Opsplit(max_iterations=LIMIT), qcp=True)
        assert (problem.status, problem.value) == (cp.OPTIMAL, pytest.approx(budget**2 / 4 / price, rel=1e-5))

    @pytest.mark.parametrize("gap", [2e-7, -2e-7])
    def test_balls_that_nearly_touch_are_decided(self, gap):
        x, centre = cp.Variable(2), np.array([1.2, 1.6]) * (1 + gap)
        problem = solved(cp.Minimize(0), [cp.SOC(cp.Constant(1), x), cp.SOC(cp.Constant(1), x - centre)])
        if gap < 0:
            assert problem.status == cp.OPTIMAL
            assert max(np.linalg.norm(x.value), np.linalg.norm(x.value - centre)) <= 1 + 1e-7
        else:
            assert problem.status in (cp.INFEASIBLE, cp.INFEASIBLE_INACCURATE)
            (s, u), (t, v) = ([np.ravel(part) for part in each.dual_value] for each in problem.constraints)
            assert np.linalg.norm(u + v) < 1e-8 * s
            assert s + t - v @ centre < 0

    @pytest.mark.parametrize("gap", [5e-7, -5e-7])
    @pytest.mark.parametrize("cone", ["semidefinite", "exponential", "power"])
    def test_so_is_any_cone_that_a_plane_nearly_touches(self, cone, gap):
        u, v = cp.Variable(), cp.Variable()
        inside = {  # each has u + v ≥ 2, with equality at (1, 1)
            "semidefinite": cp.bmat([[u, 1], [1, v]]) >> 0,
            "exponential": cp.exp(1 - u) <= v,
            "power": cp.PowCone3D(u, v, 1, 0.5),
        }
        status = solved(cp.Minimize(0), [inside[cone], u + v <= 2 - gap]).status
        assert status in ((cp.INFEASIBLE, cp.INFEASIBLE_INACCURATE) if gap > 0 else (cp.OPTIMAL,))

    def test_the_solver_holds_options_and_those_of_the_call_come_first(self):
        x = cp.Variable(3)
        problem = cp.Problem(cp.Minimize(cp.norm(x - [1, 2, 3])), [cp.sum(x) == 1, x >= 0])
        problem.solve(solver=Opsplit(max_iterations=2))
        assert (problem.status, problem.solver_stats.num_iters) == (cp.USER_LIMIT, 2)
        problem.solve(solver=Opsplit(max_iterations=2), max_iterations=LIMIT)
        assert problem.status == cp.OPTIMAL
        problem.solve(solver=Opsplit(time_limit=1e-9), warm_start=False)
        assert problem.status == cp.USER_LIMIT
        assert repr(Opsplit(tol=1e-4)) == "Opsplit(tol=0.0001)"

    @pytest.mark.parametrize("solver", [None, Solver(stop=MaxIterations(5))])
    def test_a_bad_option_is_refused_at_once(self, solver):
        with pytest.raises(OpsplitError, match="tol"):
            Opsplit(solver, tol=2 if solver is None else 1e-4)


class TestPerspective:
    def test_of_a_quadratic(self):
        x, s = cp.Variable(2), cp.Variable(nonneg=True)
        problem = solved(cp.Minimize(cp.perspective(cp.sum_squares(x) + 1, s)), [x == [3, 4]])
        assert (problem.status, problem.value) == (cp.OPTIMAL, pytest.approx(10, rel=1e-7))  # 25/s + s

    @pytest.mark.parametrize(
        "f", [cp.log_sum_exp, cp.norm1, lambda x: cp.sum(cp.huber(x)), lambda x: cp.sum(cp.pos(x))]
    )
    def test_of_others_against_their_values(self, f):
        x, s, point = cp.Variable(2), cp.Variable(nonneg=True), np.array([3.0, -4.0])
        problem = solved(cp.Minimize(cp.perspective(f(x), s)), [x == point, s == 2])
        assert problem.solution.opt_val == pytest.approx(2 * f(point / 2).value, rel=1e-6)

    def test_the_solver_is_known_by_its_name_but_is_no_default(self):
        x = cp.Variable(bounds=[1, 2])
        problem = cp.Problem(cp.Minimize(x))
        assert problem.solve(solver="OPSPLIT") == pytest.approx(1)
        problem.solve()
        assert problem.solver_stats.solver_name != "OPSPLIT"


def random_hermitian(side):
    M = np.random.default_rng(0).standard_normal((side, 2 * side)).view(complex)
    return M + M.conj().T


@pytest.mark.parametrize("C", [np.array([[1, 2 + 1j], [2 - 1j, 3]]), random_hermitian(4)])
def test_the_dual_of_a_hermitian_constraint(C):
    X = cp.Variable(C.shape, hermitian=True)
    problem = solved(cp.Minimize(cp.real(cp.trace(C @ X))), [X >> 0, cp.real(cp.trace(X)) == 1])
    dual, expected = problem.constraints[0].dual_value, C - np.linalg.eigvalsh(C)[0] * np.eye(len(C))
    problem.solve(solver=cp.CLARABEL)  # older versions of CVXPY halve every solver's dual
    factor = round(2 * np.trace(problem.constraints[0].dual_value).real / np.trace(expected).real) / 2
    assert factor in (0.5, 1)
    assert_allclose(dual, factor * expected, atol=1e-6)


def test_the_dual_of_a_real_constraint_of_even_side_is_left_alone():
    C, X = random_hermitian(4).real, cp.Variable((4, 4), symmetric=True)
    problem = solved(cp.Minimize(cp.trace(C @ X)), [X >> 0, cp.trace(X) == 1])
    assert_allclose(problem.constraints[0].dual_value, C - np.linalg.eigvalsh(C)[0] * np.eye(4), atol=1e-6)


@pytest.mark.parametrize("name", ["cx02-100", "demb761", "chainsing_1000_3"])
def test_a_problem_of_cblib_is_solved(name):
    if not (path := Path(os.environ.get("OPSPLIT_DATA", ""), "conic", f"{name}.npz")).exists():
        pytest.skip(f"Set OPSPLIT_DATA to the folder that holds conic/{name}.npz.")
    with path.with_name("optima.csv").open() as file:
        optimum = float(dict(csv.reader(file))[name])
    programme = cblib.load(path)
    problem, error = programme.model(), partial(cblib.error, programme, optimum)
    problem.solve(solver=Opsplit(), tol=conic.ACCURACY, max_iterations=LIMIT)
    assert problem.status == cp.OPTIMAL
    assert error(problem) <= conic.ACCURACY
    assert problem.solver_stats.extra_stats.factorisations


@pytest.mark.parametrize("row", range(8))
def test_the_benchmarks_check_sees_each_kind_of_cone_violated(row):
    slack, outward = np.array([0, 0, 5, 3, 4, 1, 1, np.e]), np.array([1, -1, -1, 1, 1, 1, -9, -1])
    programme = cblib.Programme(np.zeros(8), -np.eye(8), np.zeros(8), 1, 1, np.array([3]), 1)
    assert programme.violation(slack) < 1e-12
    assert programme.violation(slack + 0.05 * outward * (np.arange(8) == row)) > 1e-3
