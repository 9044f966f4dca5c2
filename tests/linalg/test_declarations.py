"""What a linear solver declares, and the shortcuts in the products of maps."""

import math

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse
from scipy.sparse.linalg import aslinearoperator

from opsplit.linalg import as_map
from opsplit.linalg.action import Action, Space
from opsplit.linalg.fitting import action_of
from opsplit.linalg.graph_system import GraphSystem
from opsplit.linalg.routes import route_for


def route_of(matrix):
    space = Space((matrix.shape[1],), is_complex=False)
    blocks = [action_of(as_map("K", matrix), space, None), Action(None, space, space)]
    return route_for(GraphSystem(space, np.zeros(space.size), 0.0, [], [], blocks))


def differences(size):
    return sparse.eye_array(size - 1, size) - sparse.eye_array(size - 1, size, k=1)


def test_only_a_sparse_factorisation_is_augmented_and_has_a_sparse_cost():
    dense = route_of(np.random.default_rng(0).standard_normal((80, 60)))
    factored, iterated = route_of(differences(3000)), route_of(aslinearoperator(differences(3000)))
    assert len({dense.name, factored.name, iterated.name}) == 3
    assert [route.is_augmented for route in (dense, factored, iterated)] == [False, True, False]
    assert dense.sparse_cost == iterated.sparse_cost == math.inf > factored.sparse_cost


def test_fill_makes_a_sparse_factorisation_costly():
    scattered = sparse.random_array((1500, 1500), density=0.01, rng=np.random.default_rng(0))
    banded, filled = route_of(differences(1500)), route_of(scattered)
    assert (banded.is_costly, filled.is_costly) == (False, True)
    assert banded.sparse_cost < filled.sparse_cost


@pytest.mark.parametrize("offset", [0, 1], ids=["diagonal", "as few entries, off the diagonal"])
@pytest.mark.parametrize("unit", [1.0, 1 + 2j])
def test_the_hermitian_part_of_a_matrix_with_one_diagonal(offset, unit):
    rng = np.random.default_rng(0)
    matrix, x = sparse.diags_array(unit * rng.random(200 - offset), offsets=offset), rng.standard_normal((200, 2))
    Q, dense = as_map("Q", matrix), matrix.toarray()
    for given in (x, x[:, 0]):
        assert_allclose(Q.hermitian(given), (dense + dense.conj().T) @ given / 2, atol=1e-14)
    assert bool(Q.is_semidefinite()) == (offset == 0)
