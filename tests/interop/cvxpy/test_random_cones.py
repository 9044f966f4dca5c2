"""Random programmes of every cone: solutions against Clarabel's, and proofs against their definitions."""

import cvxpy as cp
import numpy as np
import pytest
from interop.cvxpy.random_cones import KEEPS_FARKAS_VECTORS, KINDS, Model

from opsplit.interop.cvxpy import Opsplit

pytestmark = pytest.mark.parametrize(("kind", "seed"), [(kind, seed) for seed, kind in enumerate(KINDS)])


def test_a_solution_and_its_duals_are_clarabels(kind, seed):
    model = Model(kind, "optimal", seed)
    value = model.problem.solve(solver=cp.CLARABEL, tol_gap_abs=1e-10, tol_gap_rel=1e-10)
    theirs = model.x.value, model.duals()
    assert model.problem.solve(solver=Opsplit(), max_iterations=2000) == pytest.approx(value, rel=1e-7, abs=1e-7)
    assert model.problem.status == cp.OPTIMAL
    x, y = model.x.value, model.duals()
    for ours, reference in zip((x, y), theirs, strict=True):  # an interior point is right to the root of its gap
        assert np.linalg.norm(ours - reference) <= 1e-4 * np.linalg.norm(reference)
    slack = model.G @ x + model.h
    assert model.F.T @ model.F @ x + model.c == pytest.approx(model.G.T @ y, abs=1e-6)
    assert max(model.violation(slack, dual=False), model.violation(y, dual=True), abs(slack @ y)) <= 1e-6


def test_an_infeasible_model_has_a_farkas_vector_for_duals(kind, seed):
    model = Model(kind, "infeasible", seed)
    assert model.problem.solve(solver=Opsplit(), max_iterations=1000) == np.inf
    assert model.problem.status == cp.INFEASIBLE
    if not KEEPS_FARKAS_VECTORS:
        pytest.skip("this CVXPY drops the duals of an infeasible model")
    y = model.duals()
    assert model.h @ y < 0
    assert max(np.abs(model.G.T @ y).max(), model.violation(y, dual=True)) <= 1e-6 * -(model.h @ y)


def test_an_unbounded_model_has_a_ray(kind, seed):
    model = Model(kind, "unbounded", seed)
    assert model.problem.solve(solver=Opsplit(), max_iterations=1000) == -np.inf
    assert model.problem.status == cp.UNBOUNDED
    columns = model.problem.get_problem_data(Opsplit())[0][cp.settings.PARAM_PROB].var_id_to_col
    ray = model.problem.solver_stats.extra_stats.ray[columns[model.x.id] :][: model.x.size]
    assert model.c @ ray < 0
    assert max(np.abs(model.F @ ray).max(), model.violation(model.G @ ray, dual=False)) <= 1e-6 * -(model.c @ ray)
