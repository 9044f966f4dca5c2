"""Systems that are singular to rounding. LDLᵀ does not pivot, and Woodbury's identity can magnify an error."""

import numpy as np
import pytest
from scipy import sparse

from opsplit import Problem, solve
from opsplit.linalg import as_map
from opsplit.linalg.action import Action, Space
from opsplit.linalg.cholesky import Wide
from opsplit.linalg.graph_system import GraphSystem
from opsplit.linalg.ldl import Sparse
from opsplit.prox import L1, LeastSquares, SquaredNorm, compose

D = sparse.diags_array([-1.0, 1.0], offsets=[0, 1], shape=(79, 80))
b = np.random.default_rng(0).normal(size=159)[80:]


@pytest.mark.parametrize(("size", "copies"), [(1e5, 2), (1e6, 3), (1e7, 3)])
def test_repeated_rows_are_solved(size, copies):
    fit = LeastSquares(size * sparse.vstack([D] * copies), np.tile(b, copies))
    result = solve(Problem(SquaredNorm(1e-6), fit, compose(L1(), D)))
    # Each difference is a soft threshold of its own, and the ridge adds next to nothing.
    expected = np.abs(b).sum() / size - b.size / (2 * copies * size**2)
    assert (result.converged, result.objective) == (True, pytest.approx(expected, rel=1e-6))


@pytest.mark.parametrize("weight", [1e10, 1e11, 1e14])
def test_a_pivot_that_is_lost_at_a_change_of_weights_is_noticed(weight):
    space = Space((80,), is_complex=False)
    K = Action(as_map("K", sparse.vstack([D, D])), space, Space((158,), is_complex=False))
    route = Sparse(GraphSystem(space, np.zeros(80), 1e-6, [], [], [K]))
    route.hold([1.0])
    route.hold([weight])
    for _ in range(20):
        x = route.solve(np.r_[b + 1, b - 1])[0]
    np.testing.assert_allclose(np.diff(x), b, atol=1e-10)


@pytest.mark.parametrize("shape", [(5, 60), (30, 300), (10, 3000)])
@pytest.mark.parametrize("correlation", [0, 10])
def test_repeated_solves_of_a_wide_system_stay_bounded_at_any_step(shape, correlation):
    rng = np.random.default_rng(0)
    A = rng.standard_normal(shape) + correlation * rng.standard_normal((shape[0], 1))
    b, target, space = rng.standard_normal(shape[0]), rng.standard_normal(shape[1]), Space(shape[1:], is_complex=False)
    fit = Action(as_map("A", A), space, Space(shape[:1], is_complex=False))
    route = Wide(GraphSystem(space, -A.T @ b, 0.0, [], [(fit, 1.0)], [Action(None, space, space)]))
    route.hold([1e-20])
    for _ in range(200):
        x, _ = route.solve(target)
    assert np.abs(A @ x - b).max() < 1e-6
