"""What a sparse factorisation would cost, from the pattern alone."""

import math
from typing import Any

import numpy as np

from opsplit.core.arrays import Array
from opsplit.linalg.basis import Stored

_GROWTH = 1.25  # the entries that elimination may leave, in multiples of the pattern's
_FEW = 0.1  # a round that eliminates a smaller share of the rows is not worth its cost


def envelope_widths(matrix: Stored) -> tuple[Array, Array]:
    """Return an order that makes a Hermitian CSR matrix narrow, and the width of each row left of the diagonal.

    The widths are in that order. Their sum bounds the fill of a factorisation, and the sum of their squares its work.
    """
    from scipy.sparse.csgraph import reverse_cuthill_mckee

    order = reverse_cuthill_mckee(matrix, symmetric_mode=True)
    ranks, widths = np.argsort(order), np.zeros(order.size)
    filled = np.diff(matrix.indptr) > 0
    firsts = np.minimum.reduceat(ranks[matrix.indices], matrix.indptr[:-1][filled])
    widths[ranks[filled]] = np.maximum(ranks[filled] - firsts, 0)
    return order, widths


def widest_front(pattern: Stored) -> int:
    """Return the most rows of the envelope that cross one column. It stands for the densest block of the factors."""
    total = pattern.shape[0]
    thin = np.flatnonzero(np.diff(pattern.indptr) <= 10 * math.sqrt(total))  # dense rows are eliminated last
    graph = pattern if thin.size == total else pattern[thin][:, thin]
    if not graph.nnz:
        return int(total - thin.size)
    firsts = np.arange(thin.size) - envelope_widths(graph)[1].astype(int)
    front = np.cumsum(np.bincount(firsts) - 1)  # a row joins at its first column, and leaves at the diagonal
    return int(front.max() + total - thin.size)


def front_after_elimination(pattern: Stored, enough: int) -> int:
    """Return a front that a minimum-degree order can keep to. The envelope's is taken if it is at most `enough`.

    An envelope is wide wherever many rows hang on a few, as in a tree or an assignment, although those rows can be
    eliminated with little fill. So they are, in rounds, and the envelope is taken of what is left.
    """
    from scipy import sparse

    if (envelope := widest_front(pattern)) <= enough:
        return envelope
    graph = sparse.csr_array((np.ones(pattern.nnz, bool), pattern.indices, pattern.indptr), pattern.shape)
    widest_pivot, room = 0, _GROWTH * graph.nnz
    while graph.nnz:
        degrees = np.diff(graph.indptr).astype(float)
        pivots = _independent_rows(graph, degrees)
        if pivots.mean() < _FEW or graph.nnz + np.sum(degrees[pivots] * (degrees[pivots] - 3)) > room:
            break
        rest = graph[~pivots]
        links = rest[:, pivots]
        filled = rest[:, ~pivots] + links @ links.T
        graph = sparse.csr_array(sparse.triu(filled, 1) + sparse.tril(filled, -1))
        widest_pivot = max(widest_pivot, int(degrees[pivots].max()))
    return min(envelope, max(widest_pivot, widest_front(graph))) if widest_pivot else envelope


def _independent_rows(graph: Any, degrees: Array) -> Array:
    """Mark the rows of at most the median degree that come before all their neighbours. No two are linked."""
    keys = degrees + np.random.default_rng(0).random(degrees.size)
    least_neighbour, linked = np.full(degrees.size, math.inf), degrees > 0
    least_neighbour[linked] = np.minimum.reduceat(keys[graph.indices], graph.indptr[:-1][linked])
    marks: Array = (keys < least_neighbour) & (degrees <= np.median(degrees))
    return marks
