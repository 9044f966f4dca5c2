"""`Opsplit` as a user of CVXPY meets it."""

import importlib
import os
import pickle
import sys
from pathlib import Path

import cvxpy as cp
import numpy as np
import pytest
import sdplib
from interop.cvxpy.random_cones import KEEPS_FARKAS_VECTORS

from opsplit import OpsplitError, Result, Solver, Status
from opsplit.assembly import domains
from opsplit.interop.cvxpy import Opsplit
from opsplit.schemes import DouglasRachford
from opsplit.stopping import MaxIterations, RelativeChange, Residual

INACCURATE = "may be inaccurate"


def solved(objective, constraints=(), **options):
    problem = cp.Problem(objective, list(constraints))
    problem.solve(solver=Opsplit(), max_iterations=3000, **options)
    return problem


def assert_as_clarabel(problem, *, duals=True):
    """Return the run's result."""
    twin = cp.Problem(problem.objective, problem.constraints)
    twin.solve(solver=cp.CLARABEL)
    expected = [np.copy(constraint.dual_value) for constraint in twin.constraints]
    problem.solve(solver=Opsplit(), max_iterations=3000)
    assert problem.status == cp.OPTIMAL
    assert problem.value == pytest.approx(twin.value, rel=1e-6, abs=1e-6)
    assert problem.solution.opt_val == pytest.approx(twin.value, rel=1e-6, abs=1e-6)
    for ours, theirs in zip(problem.constraints, expected, strict=True) if duals else ():
        np.testing.assert_allclose(ours.dual_value, theirs, atol=1e-3)
    return problem.solver_stats.extra_stats


def fit():
    rng, x = np.random.default_rng(0), cp.Variable(8)
    A, b = cp.Parameter((12, 8), value=rng.normal(size=(12, 8))), cp.Parameter(12, value=rng.normal(size=12))
    return cp.Problem(cp.Minimize(cp.sum_squares(A @ x - b)), [cp.sum(x) == 1, x >= 0]), A, b


def test_the_statistics_are_the_runs(capsys):
    problem = fit()[0]
    problem.solve(solver=Opsplit(), verbose=True, use_quad_obj=False)
    stats, result = problem.solver_stats, problem.solver_stats.extra_stats
    assert isinstance(result, Result)
    assert (stats.solver_name, stats.num_iters, stats.solve_time) == ("OPSPLIT", result.iterations, result.elapsed)
    assert result.message in capsys.readouterr().out


def test_a_given_solver_runs_and_is_no_other():
    problem, solver = fit()[0], Opsplit({"scheme": "douglas-rachford", "step": 1.0})
    value = problem.solve(solver=Opsplit())
    assert problem.solve(solver=solver, tol=1e-6) == pytest.approx(value, rel=1e-5)
    assert problem.solver_stats.extra_stats.solver.scheme == DouglasRachford()
    assert len({solver, Opsplit(Solver(DouglasRachford(), 1.0)), Opsplit()}) == 2
    assert repr(Opsplit()) == "Opsplit()"


@pytest.mark.parametrize(
    ("stop", "options", "status"),
    [
        (None, {"max_iterations": 3}, cp.USER_LIMIT),
        (None, {"time_limit": 1e-9}, cp.USER_LIMIT),
        (MaxIterations(3), {}, cp.USER_LIMIT),
        (RelativeChange(0.1), {}, cp.OPTIMAL_INACCURATE),
    ],
)
def test_a_run_without_a_certificate_is_not_optimal(stop, options, status):
    problem = fit()[0]
    with pytest.warns(UserWarning, match=INACCURATE) as caught:
        problem.solve(solver=Opsplit(Solver(stop=stop)), **options)
    assert (problem.status, len(caught)) == (status, 1)
    assert np.isfinite(problem.variables()[0].value).all()


def test_a_ray_without_a_feasible_point_is_not_called_unbounded(monkeypatch):
    x = cp.Variable(3)
    model = cp.Maximize(x[0]), [cp.norm(x[1:] - 5) <= 1, x[1] + x[2] <= 8.6]
    assert solved(*model).value == np.inf
    monkeypatch.setattr(domains, "_STOP", Residual() | MaxIterations(1))
    with pytest.warns(UserWarning, match="either infeasible or unbounded"):
        problem = solved(*model)
    assert (problem.status, problem.value, x.value) == (cp.settings.INFEASIBLE_OR_UNBOUNDED, None, None)


@pytest.mark.filterwarnings(f"ignore:.*{INACCURATE}")
def test_a_solution_that_is_only_far_away_is_not_denied():
    x = cp.Variable(nonneg=True)
    problems = cp.Problem(cp.Minimize(cp.exp(x)), [x >= 20]), cp.Problem(cp.Maximize(cp.sqrt(x) - 1e-6 * x))
    for problem in problems:
        problem.solve(solver=Opsplit(), max_iterations=150)
        assert problem.status in (cp.OPTIMAL, cp.USER_LIMIT)


def test_a_run_that_fails_raises_with_its_message():
    class Overflowing:
        def bind(self, run):
            return lambda x, step: (1e200 * (x + 1), run.f.prox(x, step), run.g.prox(-x, step))

    with pytest.raises(cp.SolverError, match="overflowed"):
        fit()[0].solve(solver=Opsplit(Solver(Overflowing(), 1.0)))


def test_a_warm_start_skips_the_set_up_and_follows_a_new_matrix():
    rng, x = np.random.default_rng(0), cp.Variable(60)
    scale, b = cp.Parameter(value=1.0), cp.Parameter(60, value=rng.normal(size=60))
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x - b)), [scale * cp.diff(x) <= 0.5, cp.sum(x) == 1])
    cold = assert_as_clarabel(problem)
    problem.solve(solver=Opsplit())
    b.value = b.value + 1e-4 * rng.normal(size=60)
    warm = assert_as_clarabel(problem)
    assert (warm.iterations, warm.factorisations) == (1, 0)
    assert cold.factorisations > 0
    scale.value = 2.0
    assert assert_as_clarabel(problem).factorisations > 0
    scale.value = 0.0
    assert_as_clarabel(problem)
    problem.solve(solver=Opsplit(), warm_start=False)
    assert problem.solver_stats.num_iters > 1


def test_a_warm_start_keeps_the_factors_of_a_large_cone_programme():
    rng, X = np.random.default_rng(0), cp.Variable((100, 3))
    centres = cp.Parameter((100, 3), value=rng.normal(size=(100, 3)))
    problem = cp.Problem(cp.Minimize(cp.sum(cp.norm(X - centres, axis=1)) + cp.sum_squares(X)))
    cold = assert_as_clarabel(problem)
    centres.value = centres.value * (1 + 1e-7)
    warm = assert_as_clarabel(problem)
    assert warm.factorisations == 0 < cold.factorisations
    assert warm.iterations < cold.iterations


def test_a_model_recovers_from_having_no_solution_and_pickles():
    x, upper, slope = cp.Variable(2), cp.Parameter(), cp.Parameter()
    problem = cp.Problem(cp.Minimize(slope * x[0] + cp.square(x[1] - 1)), [x[0] >= x[1], x[1] >= 0, x[1] <= upper])
    for upper.value, slope.value, value in [(2, 1, 0.75), (-1, 1, np.inf), (2, -1, -np.inf), (0, 0, 1), (2, 1, 0.75)]:
        assert problem.solve(solver=Opsplit(), max_iterations=3000) == pytest.approx(value, abs=1e-7)
    assert pickle.loads(pickle.dumps(problem)).solve(solver=Opsplit()) == pytest.approx(0.75)


def test_bounds_in_any_form_have_their_duals():
    x, c = cp.Variable(5), np.array([-3.0, 3, 0, 3, -3])
    constraints = [x[0] >= -2, -2 * x[0] <= 2, 4 * x[1] <= 2, x[1] <= 1, 2 * x[2] == 1, x[3] >= 0, -3 * x[4] == 3]
    assert_as_clarabel(cp.Problem(cp.Minimize(cp.sum_squares(x - c)), constraints))
    twice = [x >= 0, x >= 0, x <= 0]
    solved(cp.Minimize(c @ x), twice)
    assert twice[0].dual_value + twice[1].dual_value - twice[2].dual_value == pytest.approx(c)
    assert min(each.dual_value.min() for each in twice) >= 0


@pytest.mark.parametrize(
    "attributes",
    [{"bounds": [-np.arange(4.0).reshape(2, 2) / 4, 1]}, {"nonpos": True}, {"NSD": True}, {"symmetric": True}],
)
def test_the_attributes_of_a_variable_hold(attributes):
    X = cp.Variable((2, 2), **attributes)
    assert_as_clarabel(cp.Problem(cp.Minimize(cp.sum(cp.abs(X - np.array([[2, -1], [-3, 4]])) ** 2))))


def test_a_quantile_loss_gets_no_bounds_that_it_did_not_state():
    x = cp.Variable(2)
    residual = np.array([[1, 0], [1, 1], [1, 2], [1, 3.0]]) @ x - np.array([1, 3, 2, 7])
    assert_as_clarabel(cp.Problem(cp.Minimize(cp.sum(cp.maximum(0.75 * residual, -0.25 * residual)))))


def test_infinite_bounds_bind_nothing():
    x, far = cp.Variable(2, bounds=[np.array([-np.inf, 2]), np.inf]), np.array([np.inf, 0.0])
    constraints = [x - 3 <= far, cp.hstack([x[0] + x[1], x[0] - x[1]]) >= -far]
    assert solved(cp.Minimize(cp.sum_squares(x)), constraints).value == pytest.approx(8)
    assert np.r_[constraints[0].dual_value, constraints[1].dual_value] == pytest.approx([0, 0, 0, 4])


@pytest.mark.parametrize(
    "constraints",
    [
        lambda x: [x >= 1, 2 * x[0] <= 1],
        lambda x: [x[0] == 1, x[0] == 2],
        lambda x: [0 * x[0] >= 1, x[1] >= 0],
        lambda x: [cp.sum(x) <= -np.inf],
        lambda x: [x[0] == np.inf],
    ],
)
def test_constraints_that_contradict_at_sight(constraints):
    x = cp.Variable(2)
    problem = solved(cp.Maximize(-cp.sum_squares(x)), constraints(x))
    assert (problem.status, problem.value, x.value) == (cp.INFEASIBLE, -np.inf, None)
    assert np.any(problem.constraints[0].dual_value) or not KEEPS_FARKAS_VECTORS


def test_models_that_lack_a_part():
    x = cp.Variable(3)
    assert solved(cp.Maximize(5 - cp.quad_form(x, np.eye(3)) + 2 * x[0])).value == pytest.approx(6)
    assert solved(cp.Minimize(cp.sum(x))).status == cp.UNBOUNDED
    assert solved(cp.Minimize(0 * x[0] + 2)).value == 2
    assert solved(cp.Minimize(cp.Constant(2))).value == 2
    constraints = [cp.norm(x - 2) <= 1, cp.sum(x) == 5]
    assert (solved(cp.Maximize(7), constraints).value, constraints[1].dual_value) == (7, 0)
    assert max(each.violation() for each in constraints) <= 1e-8


@pytest.mark.skipif(not hasattr(cp.reductions, "eliminate_zero_sized"), reason="this CVXPY has no empty expressions")
def test_empty_constraints():
    x = cp.Variable(3)
    constraints = [np.zeros((0, 3)) @ x == 0, x[:0] >= 1, x >= 1]
    assert solved(cp.Minimize(cp.sum(x)), constraints).value == pytest.approx(3)


def test_complex_and_symmetric_variables():
    rng = np.random.default_rng(0)
    C = rng.normal(size=(3, 3)) + 1j * rng.normal(size=(3, 3))
    H, S, z = cp.Variable((3, 3), hermitian=True), cp.Variable((3, 3), PSD=True), cp.Variable(3, complex=True)
    largest = solved(cp.Maximize(cp.real(cp.trace(C @ H))), [H >> 0, cp.real(cp.trace(H)) == 1]).value
    assert largest == pytest.approx(np.linalg.eigvalsh(C + C.conj().T)[-1] / 2)
    assert_as_clarabel(cp.Problem(cp.Minimize(cp.norm(S - C.real, "fro")), [cp.diag(S) == 1]))
    assert_as_clarabel(cp.Problem(cp.Minimize(cp.norm1(z)), [C[:2] @ z == C[2, :2]]), duals=False)


def test_cones_of_one_entry_and_of_many_sizes():
    rng, x, Y = np.random.default_rng(0), cp.Variable(14), cp.Variable((1, 1))
    norms = sum(cp.norm(rng.normal(size=size) - x[:size]) for size in range(1, 15))
    assert_as_clarabel(cp.Problem(cp.Minimize(norms + Y[0, 0]), [Y + x[0] >> np.eye(1), x[1] + x[2] >= 1]))


def test_geometric_and_quasiconvex_programmes():
    x, y = cp.Variable(pos=True), cp.Variable(pos=True)
    assert solved(cp.Maximize(x * y), [x + 2 * y <= 4], gp=True).value == pytest.approx(2)
    ratio = cp.Problem(cp.Maximize(x / y), [x <= 3, y >= 2])
    assert ratio.solve(solver=Opsplit(), qcp=True, low=1.4, high=1.55, eps=1e-2) == pytest.approx(1.5, abs=1e-2)


def test_a_matrix_that_is_semidefinite_only_on_the_users_word():
    F, x = np.random.default_rng(0).normal(size=(8, 2)).astype("f4"), cp.Variable(8)
    rounded = (F @ F.T).astype(float)
    assert np.linalg.eigvalsh(rounded)[0] < -1e-9
    constraints = [cp.sum(x) == 1, x >= 0]
    problem = solved(cp.Minimize(cp.quad_form(x, cp.psd_wrap(rounded)) - x[0]), constraints)
    assert problem.value == pytest.approx(solved(cp.Minimize(cp.sum_squares(F.T @ x) - x[0]), constraints).value, 1e-5)
    assert problem.solver_stats.extra_stats.guarantee is not None
    with pytest.raises(OpsplitError, match=r"not convex.*psd_wrap"):
        solved(cp.Minimize(cp.quad_form(x, cp.psd_wrap(rounded - np.eye(8)))), constraints)


@pytest.mark.parametrize("kind", ["integer", "boolean"])
def test_integers_are_refused(kind):
    with pytest.raises(cp.SolverError, match=r"mixed-integer.*continuous.*Relax") as caught:
        solved(cp.Minimize(cp.norm(cp.Variable(2, **{kind: True}) - 0.3)))
    assert isinstance(caught.value, OpsplitError)


@pytest.mark.parametrize(
    ("solver", "options", "message"),
    [
        (None, {"max_iters": 5}, "no argument 'max_iters'. Did you mean 'max_iterations'"),
        (None, {"tol": -1}, "tol must be"),
        (Solver(stop=MaxIterations(5)), {"tol": 1e-3}, "one or the other"),
        ("admm", {}, "solver must be a Solver"),
    ],
)
def test_bad_options(solver, options, message):
    with pytest.raises(OpsplitError, match=message):
        fit()[0].solve(solver=Opsplit(solver), **options)


def test_an_infinite_constant_in_a_cone_is_refused():
    x = cp.Variable(2)
    with pytest.raises(OpsplitError, match="infinite inside a cone"):
        solved(cp.Minimize(x[0]), [cp.SOC(cp.Constant(np.inf), x)])


def test_the_missing_extra_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "cvxpy", None)
    monkeypatch.delitem(sys.modules, "opsplit.interop.cvxpy")
    with pytest.raises(ImportError, match=r'pip install "opsplit\[cvxpy\]"'):
        importlib.import_module("opsplit.interop.cvxpy")


@pytest.mark.skipif("OPSPLIT_DATA" not in os.environ, reason="OPSPLIT_DATA does not name a folder with SDPLIB")
def test_mcp100_converges():
    problem = sdplib.model(*sdplib.read(Path(os.environ["OPSPLIT_DATA"]) / "sdp" / "mcp100.dat-s"))
    assert problem.solve(solver=Opsplit(), max_iterations=700) == pytest.approx(226.1574, abs=1e-4)
    assert problem.solver_stats.extra_stats.status is Status.CONVERGED
