"""The estimates of fill, against the envelope written out as a dense mask."""

import numpy as np
import pytest
import qdldl
from scipy import sparse

from opsplit.linalg.fill import envelope_widths, front_after_elimination, widest_front


@pytest.mark.parametrize("diagonal", [0.0, 1.0])
@pytest.mark.parametrize("density", [0.0, 0.005, 0.03, 0.5])
def test_widths_count_the_envelope_by_rows_and_the_front_by_columns(density, diagonal):
    links = np.triu(np.random.default_rng(0).random((60, 60)) < density, 1)
    dense = links + links.T + diagonal * np.eye(60)
    order, widths = envelope_widths(sparse.csr_array(dense))
    envelope = np.tril(dense[order][:, order].cumsum(axis=1) > 0, -1)
    np.testing.assert_array_equal(widths, envelope.sum(axis=1))
    assert widest_front(sparse.csr_array(dense)) == envelope.sum(axis=0).max()


def test_a_dense_row_adds_one_to_the_front():
    arrow = sparse.diags_array([1.0, 1.0], offsets=[-1, 1], shape=(400, 400)).toarray()
    arrow[0] = arrow[:, 0] = 1
    assert widest_front(sparse.csr_array(arrow)) == 2


def graph_of(first, second):
    size = max(first.max(), second.max()) + 1
    links = sparse.csr_array((np.ones(first.size), (first, second)), shape=(size, size))
    return sparse.csr_array(links + links.T)


def tallest_column(graph):
    """Return the most entries in a column of the factor that qdldl finds."""
    definite = sparse.csc_array(graph + sparse.diags_array(1 + graph.sum(axis=1)))
    return np.diff(qdldl.Solver(definite).factors()[0].indptr).max()


def triples(n):
    """Many rows, each linked to three of n others and to one of its own."""
    rows = n + np.arange(20_000)
    return graph_of(np.tile(rows, 4), np.r_[np.random.default_rng(0).integers(n, size=3 * rows.size), rows + rows.size])


def tree(size):
    return graph_of(np.arange(1, size), np.arange(size - 1) // 3)


@pytest.mark.parametrize("graph", [triples(100), tree(30_000)])
def test_rows_that_hang_on_a_few_do_not_widen_the_front(graph):
    assert widest_front(graph) > 10 * tallest_column(graph)
    assert tallest_column(graph) <= front_after_elimination(graph, 0) <= 2 * tallest_column(graph) + 2


def test_a_random_graph_keeps_a_wide_front():
    graph = graph_of(*np.random.default_rng(0).integers(2000, size=(2, 8000)))
    assert tallest_column(graph) <= front_after_elimination(graph, 0) <= widest_front(graph)
