"""The routes that cone programmes take, against a dense solve of the graph form's normal equations."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse

from opsplit.linalg import as_map
from opsplit.linalg.action import Action, Space
from opsplit.linalg.cholesky import Wide
from opsplit.linalg.graph_system import GraphSystem
from opsplit.linalg.ldl import Sparse
from opsplit.linalg.routes import route_for


def checked_route(matrices, rng, *, one_weight=False):
    """Return the route for these maps and the identity, after holding one solve to the normal equations."""
    size = matrices[0].shape[1]
    space = Space((size,), is_complex=False)
    maps = [Action(as_map("K", K), space, Space(K.shape[:1], is_complex=False)) for K in matrices]
    system = GraphSystem(space, rng.normal(size=size), 0.0, [], [], [*maps, Action(None, space, space)])
    stack = sparse.vstack([*map(sparse.csr_array, matrices), sparse.eye_array(size)]).toarray()
    weights = np.full(len(stack), 2.0) if one_weight else rng.uniform(0.1, 10, len(stack))
    route = route_for(system)
    route.hold([2.0 if one_weight else weights[own] for own in system.slices])
    for targets in rng.normal(size=(2, len(stack))):
        expected = np.linalg.solve(stack.T * weights @ stack, stack.T @ (weights * targets) - system.linear)
        x, products = route.solve(targets)
        assert_allclose(x, expected, atol=1e-8)
        assert_allclose(products, stack @ expected, atol=1e-8)
    return route


@pytest.mark.parametrize("one_weight", [False, True])
@pytest.mark.parametrize("entries", [1, 2])
def test_a_few_dense_rows_are_factored_alone_if_the_other_maps_pick_entries(entries, one_weight):
    rng, rows = np.random.default_rng(0), np.arange(0, 600, 2).repeat(entries)
    picking = sparse.csr_array((rng.normal(size=rows.size), (rows, rng.integers(400, size=rows.size))), (600, 400))
    route = checked_route([rng.normal(size=(30, 400)), picking], rng, one_weight=one_weight)
    assert isinstance(route, Wide if entries == 1 else Sparse)


@pytest.mark.parametrize("size", [110, 400])
def test_a_sparse_factorisation_takes_few_entries_or_many(size):
    rng = np.random.default_rng(0)
    route = checked_route([sparse.diags_array([*rng.normal(size=(2, size - 1))], offsets=[-1, 1]).tocsr()], rng)
    assert (route.entries is None) == (size == 400)
