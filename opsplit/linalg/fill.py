"""What a sparse factorisation would cost, from the pattern alone."""

import math

import numpy as np

from opsplit.core.arrays import Array
from opsplit.linalg.basis import Stored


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
