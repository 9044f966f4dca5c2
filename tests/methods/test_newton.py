"""Newton steps, solving again with no new set-up, and linear programmes with their proofs."""

import csv
import os
import pickle
from pathlib import Path

import cvxpy as cp
import lp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, sparse

from opsplit import Problem, Properties, Solver, Status, certify, solve
from opsplit.linalg import routes
from opsplit.linalg.action import Space
from opsplit.methods.newton.derivatives import differenced_hessian, independent_parts
from opsplit.prox import (
    L1,
    Box,
    ExponentialCone,
    Inequalities,
    LeastSquares,
    Linear,
    PSDCone,
    Quadratic,
    SecondOrderCone,
    Simplex,
    SquaredNorm,
    compose,
)
from opsplit.schemes import DouglasRachford


def plant(states=6, inputs=2, horizon=12):
    rng = np.random.default_rng(1)
    A, B = 0.9 * np.eye(states) + 0.05 * rng.standard_normal((states, states)), rng.standard_normal((states, inputs))
    dynamics = sparse.eye(states * (horizon + 1)) - sparse.kron(sparse.eye(horizon + 1, k=-1), A)
    E = sparse.hstack([dynamics, -sparse.kron(sparse.eye(horizon + 1, horizon, k=-1), B)], format="csr")
    bounds = np.r_[np.full(E.shape[0], 20.0), np.full(inputs * horizon, 0.1)]
    sides = [np.r_[state, np.zeros(states * horizon)] for state in 0.2 * rng.standard_normal((25, states)).cumsum(0)]
    return sparse.diags(rng.uniform(0.1, 10, bounds.size)), E, bounds, sides


def reference(P, E, bounds, b):
    x = cp.Variable(bounds.size)
    problem = cp.Problem(cp.Minimize(cp.quad_form(x, P) / 2), [E @ x == b, cp.abs(x) <= bounds])
    return problem.solve(cp.CLARABEL)


@pytest.fixture
def set_ups(monkeypatch):
    """Lists the linear systems that are set up."""
    made, route_for = [], routes.route_for
    monkeypatch.setattr("opsplit.methods.graph.form.route_for", lambda *given: made.append(1) or route_for(*given))
    return made


def test_changed_states_are_solved_by_newton_steps_with_no_new_set_up(set_ups):
    P, E, bounds, (first, *sides) = plant()
    cost, dynamics, box = Quadratic(P), Inequalities(E, first, first), Box(-bounds, bounds)
    result, alone, active = solve(Problem(cost, dynamics, box)), 0, set()
    for b in sides:
        result = solve(problem := Problem(cost, dynamics.replace(lower=b, upper=b), box), x0=result)
        assert result.objective == pytest.approx(reference(P, E, bounds, b), rel=1e-6)
        assert certify(problem, result.solution, result.certificate.duals) == result.certificate
        alone += result.methods == ("newton",)
        active.add((abs(result.solution) == bounds).tobytes())
    assert len(set_ups) == 1
    assert len(active) > 10
    assert alone >= 0.8 * len(sides)


@pytest.mark.parametrize("change", ["map", "pickle"])
def test_a_changed_map_is_noticed_and_a_pickle_is_a_start(change, set_ups):
    P, E, bounds, (first, b, *_) = plant()
    result = solve(Problem(Quadratic(P), Inequalities(E, first, first), Box(-bounds, bounds)))
    E, result = (1.5 * E, result) if change == "map" else (E, pickle.loads(pickle.dumps(result)))
    again = solve(Problem(Quadratic(P), Inequalities(E, b, b), Box(-bounds, bounds)), x0=result)
    assert again.objective == pytest.approx(reference(P, E, bounds, b), rel=1e-6)
    assert len(set_ups) == 2


def test_changed_costs_bounds_and_weights_need_no_new_set_up(set_ups):
    rng = np.random.default_rng(0)
    K, x = rng.standard_normal((30, 12)), cp.Variable(12)
    penalty, result = compose(L1(1.0), K), None
    for c, bound, weight in zip(5 * rng.standard_normal((4, 12)), (1, 2, 0.5, 3), (1, 0.3, 0.1, 0.2), strict=True):
        result = solve(Problem(Linear(c), penalty.replace(op=L1(weight)), Box(-bound, bound)), x0=result)
        twin = cp.Problem(cp.Minimize(c @ x + weight * cp.norm1(K @ x)), [cp.abs(x) <= bound])
        assert result.objective == pytest.approx(twin.solve(cp.CLARABEL), rel=1e-6, abs=1e-7)
    assert len(set_ups) == 1


class Absolute:
    """A user's separable term, which supplies no second derivative."""

    properties = Properties(convex=True, separable=True)

    def __call__(self, x):
        return float(np.abs(x).sum())

    def prox(self, x, step):
        return np.sign(x) * np.maximum(np.abs(x) - step, 0)


@pytest.mark.parametrize("term", [Absolute(), Simplex(axis=0)], ids=["a user's", "not separable"])
def test_any_prox_is_differenced(term):
    rng = np.random.default_rng(0)
    K, y = rng.standard_normal((8, 12)), rng.standard_normal(12)
    first = solve(Problem(SquaredNorm(1, y), compose(term, K)))
    problem = Problem(SquaredNorm(1, y + 1e-3), compose(term, K))
    result = solve(problem, x0=first)
    assert result.methods == ("newton",)
    assert_allclose(result.solution, solve(problem, Solver(DouglasRachford(), 0.3), tol=1e-11).solution, atol=1e-7)


def test_a_given_scheme_and_step_take_no_newton_steps():
    P, E, bounds, (b, *_) = plant()
    problem = Problem(Quadratic(P), Inequalities(E, b, b), Box(-bounds, bounds))
    assert solve(problem, Solver(DouglasRachford(), 0.3), x0=solve(problem)).methods == ("splitting",)


def test_a_quadratic_beside_centred_columns():
    rng = np.random.default_rng(0)
    A, b, M = np.c_[2000 + rng.standard_normal((20, 3)), np.ones(20)], rng.standard_normal(20), rng.random((4, 4))
    result = solve(Problem(LeastSquares(A, b), Quadratic(M.T @ M), Box(-0.1, 0.1)))
    exact = optimize.lsq_linear(np.r_[A, M], np.r_[b, np.zeros(4)], (-0.1, 0.1), "bvls")
    assert result.objective == pytest.approx(exact.cost, rel=1e-7)


def netlib(name):
    path = Path(os.environ.get("OPSPLIT_DATA", "")) / "lp" / f"{name}.npz"
    if not path.exists():
        pytest.skip(f"Set OPSPLIT_DATA to the folder that holds lp/{name}.npz.")
    with path.with_name("optima.csv").open() as file:
        return lp.load(path), dict(csv.reader(file))[name]


@pytest.mark.parametrize("name", ["afiro", "ganges", "pilotnov", "bnl2"])
def test_rounding_error_does_not_keep_a_linear_programme_from_its_certificate(name):
    programme, optimum = netlib(name)
    result = solve(programme.problem(), max_iterations=lp.LIMIT)
    assert programme.is_solved_by(result.solution, float(optimum))


@pytest.mark.filterwarnings("ignore::opsplit.ConvergenceWarning")
@pytest.mark.parametrize("name", ["lpi_cplex1", "lpi_itest6", "lpi_forest6", "lpi_vol1"])
def test_an_infeasible_one_has_a_farkas_vector(name):
    programme, _ = netlib(name)
    result = solve(programme.problem(), max_iterations=lp.LIMIT)
    assert result.status is Status.INFEASIBLE
    assert programme.is_refuted_by(result.farkas[1])
    assert not programme.is_refuted_by(-result.farkas[1])


@pytest.mark.parametrize(
    ("op", "shape"), [(ExponentialCone(), (7, 3)), (SecondOrderCone(axis=0), (4, 5)), (PSDCone(), (2, 3, 3))]
)
def test_slices_that_are_nudged_together_give_the_hessian_of_nudging_each_entry(op, shape):
    space, w = Space(shape, is_complex=False), np.random.default_rng(0).normal(size=shape)
    found = []
    for axes in (op.properties.slices, None):
        parts = independent_parts(space, axes)
        curvatures, rows = differenced_hessian(op.prox, space, parts, w, op.prox(w, 2.0), 2.0)
        found.append((parts.shape[1], rows.T / (1 + curvatures) @ rows))
    assert found[0][0] < found[1][0] == w.size
    assert found[0][1] == pytest.approx(found[1][1], abs=1e-6)
