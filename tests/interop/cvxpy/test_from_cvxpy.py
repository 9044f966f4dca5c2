"""A CVXPY model as a `Problem`."""

import pickle

import cvxpy as cp
import numpy as np
import pytest

from opsplit import OpsplitError, Solver, compare, solve
from opsplit.digests.digester import digest, fingerprint
from opsplit.interop.cvxpy import Opsplit, from_cvxpy
from opsplit.interop.cvxpy.objective import PlusConstant
from opsplit.interop.cvxpy.semidefinite import PackedPSDCone
from opsplit.prox import Box, Linear, PSDCone, Quadratic
from opsplit.schemes import ADMM, FISTA, DouglasRachford, PrimalDual
from opsplit.testing import check_prox


def with_every_term(constant=3.0):
    x, X = cp.Variable(3), cp.Variable((2, 2), PSD=True)
    objective = cp.sum_squares(x - [1, 2, -3]) + cp.trace(X) + cp.exp(x[0]) + constant
    return cp.Problem(cp.Minimize(objective), [cp.norm(x) <= 2, X[0, 1] == x[1], x >= -1])


def test_the_value_has_the_constant_and_is_negated_for_maximize():
    x = cp.Variable(2)
    assert solve(from_cvxpy(cp.Problem(cp.Maximize(cp.sum(x) + 5), [x <= 1]))).objective == pytest.approx(-7)
    assert solve(from_cvxpy(cp.Problem(cp.Minimize(4), [cp.sum(x) == 1]))).objective == 4
    model = with_every_term()
    assert solve(from_cvxpy(model)).objective == pytest.approx(model.solve(solver=cp.CLARABEL), rel=1e-7)


def test_bounds_are_a_box_that_a_gradient_method_takes():
    x = cp.Variable(3, nonneg=True)
    problem = from_cvxpy(cp.Problem(cp.Minimize(cp.sum_squares(x) - x @ [2, -2, 8] + 1), [2 * x <= 4, x[1] == 1]))
    assert problem.terms[1:] == (Box([0.0, 1, 0], [2.0, 1, 2]),)
    assert solve(problem, Solver(FISTA())).objective == pytest.approx(-9)


def test_many_cones_make_few_terms():
    X = cp.Variable((1000, 3))
    assert len(from_cvxpy(cp.Problem(cp.Minimize(cp.sum(cp.norm(X, axis=1)) + cp.norm(X[0] - 1)))).terms) == 2
    norms = sum(cp.norm(X[:size, 0]) for size in range(2, 31))
    assert len(from_cvxpy(cp.Problem(cp.Minimize(norms))).terms) == 5


def test_schemes_are_compared_on_it_and_a_results_file_resumes(tmp_path):
    solvers = {"DR": Solver(DouglasRachford()), "ADMM": Solver(ADMM()), "PD": Solver(PrimalDual())}
    x, path = cp.Variable(2), tmp_path / "study.jsonl"
    for _ in range(2):
        model = cp.Problem(cp.Minimize(cp.sum(x) + 3), [cp.norm(x) <= 2**0.5])
        rows = compare({"disc": from_cvxpy(model)}, solvers, results=path, progress=False).rows()
        assert [row["objective"] for row in rows] == pytest.approx([1, 1, 1], abs=1e-6)
    assert len(path.read_text().splitlines()) == 1 + len(solvers)


def test_its_digest_depends_on_the_model_alone():
    problem = from_cvxpy(with_every_term())
    before = fingerprint(problem)
    solve(problem, max_iterations=2000)
    copy = pickle.loads(pickle.dumps(problem))
    assert copy == problem
    assert before == fingerprint(problem) == fingerprint(copy) == fingerprint(from_cvxpy(with_every_term()))
    assert not before.opaque
    assert before.digest != digest(from_cvxpy(with_every_term(4.0)))


def test_it_holds_the_present_parameters_and_leaves_the_model_alone():
    x, b = cp.Variable(2), cp.Parameter(2, value=[1.0, 2.0])
    model = cp.Problem(cp.Minimize(cp.sum(x)), [x >= b, x[0] >= x[1]])
    model.solve(solver=Opsplit())
    problem, b.value = from_cvxpy(model), [1.0, 3.0]
    assert solve(problem).objective == pytest.approx(4)
    assert model.solve(solver=Opsplit()) == pytest.approx(6)
    assert model.solver_stats.num_iters == 1


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda x: cp.Minimize(x), "must be a cvxpy.Problem"),
        (lambda x: cp.Problem(cp.Minimize(1)), "no variables"),
        (lambda x: cp.Problem(cp.Minimize(cp.Parameter(name="price") * x)), "no value: price"),
        (lambda x: cp.Problem(cp.Maximize(cp.square(x))), "DCP"),
        (lambda x: cp.Problem(cp.Minimize(x + cp.Variable(integer=True))), "mixed-integer"),
        (lambda x: cp.Problem(cp.Minimize(np.inf * x)), "infinite in its objective"),
        (lambda x: cp.Problem(cp.Minimize(x + np.inf)), "infinite in its objective"),
    ],
)
def test_bad_models(build, message):
    with pytest.raises(OpsplitError, match=message):
        from_cvxpy(build(cp.Variable()))


@pytest.mark.parametrize(
    ("op", "shape"),
    [(PackedPSDCone(3), (2, 6)), (PlusConstant(Linear([1.0, 2]), 3), 2), (PlusConstant(Quadratic(np.eye(2)), -1), 2)],
)
def test_its_own_operators_keep_the_contract(op, shape):
    check_prox(op, shape, steps=[0.5])


def test_a_run_projects_as_the_plain_cone_does_however_the_rank_changes():
    rng, (i, j) = np.random.default_rng(0), np.tril_indices(24)
    project, factors = PackedPSDCone(24).workspace().prox, np.where(i == j, 1, 2**0.5)
    for positive in (12, 2, 2, 0, 0, 24, 24, 22, 1, 12):
        Q = np.linalg.qr(rng.normal(size=(2, 24, 24)))[0]
        signs = np.where(np.arange(24) < positive, 1, -1) * np.array([[[1]], [[-1]]])
        X = Q * (signs * rng.choice([0, 0.5, 2], 24)) @ Q.mT
        assert project(X[:, i, j] * factors, 1.0) == pytest.approx(PSDCone().prox(X, 1.0)[:, i, j] * factors, abs=1e-13)
    assert not project(np.zeros((2, i.size)), 1.0).any()
    assert np.isnan(project(np.full((2, i.size), np.nan), 1.0)).all()


def test_cones_under_a_few_full_rows_agree_with_clarabel():
    rng, X = np.random.default_rng(0), cp.Variable((100, 4))
    A = rng.normal(size=(30, 400))
    constraints = [A @ cp.vec(X, order="C") == rng.normal(size=30), cp.SOC(X[:, 0], X[:, 1:], axis=1)]
    problem = cp.Problem(cp.Minimize(cp.sum(X[:, 0])), constraints)
    expected, duals = problem.solve(solver=cp.CLARABEL), constraints[0].dual_value
    assert problem.solve(solver=Opsplit()) == pytest.approx(expected, rel=1e-6)
    assert constraints[0].dual_value == pytest.approx(duals, abs=1e-4)
