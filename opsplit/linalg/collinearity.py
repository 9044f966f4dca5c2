"""Columns that are nearly combinations of others, as one with a large mean is nearly a multiple of an intercept."""

from typing import NamedTuple

import numpy as np

from opsplit.core.arrays import Array
from opsplit.linalg.basis import Stored

FEW_COLUMNS = 100
"""Up to so many, every combination is sought. Beyond, only if some column shows a large mean."""

_LARGE = 3  # standard deviations: a smaller mean costs too little to be worth a copy of the matrix
_NEAR = 1e-5  # a column that is nearer than this to the span of the others can hide its dual residual behind theirs
_ROUNDINGS = 500  # one within so many rounding errors of that span is taken to lie in it
_PREFERENCE = 1e-2  # a short column is a pivot before a long one, unless it adds this much less to their span
_MOST_ENTRIES = 20_000_000  # of a sparse matrix that is made dense


class Combinations(NamedTuple):
    """K − K[:, pivots] @ weights has columns that are far from dependent. The weights are 0 on the pivots."""

    pivots: Array
    weights: Array


def combinations(matrix: Stored, eps: float, *, only_means: bool) -> Combinations | None:
    """Return what to subtract from the columns of a real matrix whose entries have this precision, if anything.

    With `only_means`, that is no more than their means, beside a constant column.
    """
    found = _means(matrix) if isinstance(matrix, np.ndarray) else _sparse_means(matrix)
    with np.errstate(all="ignore"):
        return found or (_dependences(matrix, eps) if not only_means and _may_be_dependent(matrix) else None)


def _means(matrix: Array) -> Combinations | None:
    """Return a constant column, and the means of the others divided by its value, if one of those is large."""
    first = matrix[0]
    candidates = np.flatnonzero((first == matrix[-1]) & (first == matrix[len(matrix) // 2]) & (first != 0))
    constant = candidates[(matrix[:, candidates] == first[candidates]).all(axis=0)]
    if not constant.size:
        return None
    with np.errstate(all="ignore"):
        means = matrix.mean(axis=0)
        means[constant] = 0
        large = np.abs(means) > _LARGE * matrix.std(axis=0)
    return Combinations(constant[-1:], means[None] / first[constant[-1]]) if large.any() else None


def _sparse_means(matrix: Stored) -> Combinations | None:
    """A column with a large mean is nearly full. Only those are centred, so the matrix stays as sparse as it is."""
    rows, size = matrix.shape
    counts = np.diff(matrix.indptr) if matrix.format == "csc" else np.bincount(matrix.indices, minlength=size)
    full = np.flatnonzero(counts * (1 + _LARGE**-2) >= rows)
    if full.size < 2 or (found := _means(matrix[:, full].toarray())) is None:
        return None
    means = np.zeros((1, size))
    means[:, full] = found.weights
    return Combinations(full[found.pivots], means)


def _rows(matrix: Stored, count: int) -> Array:
    """Return at least so many rows, evenly spaced, or all that there are."""
    some = matrix[:: max(matrix.shape[0] // count, 1)]
    return some if isinstance(some, np.ndarray) else np.asarray(some.toarray())


def _may_be_dependent(matrix: Stored) -> bool:
    """A cheap test on a few rows, since columns that are nearly dependent are so in every row."""
    rows, size = matrix.shape
    if min(rows, size) < 2 or not (isinstance(matrix, np.ndarray) or rows * size <= _MOST_ENTRIES):
        return False
    if size <= FEW_COLUMNS:
        return bool(rows <= 8 * size or _triangle(_rows(matrix, 4 * size))[2] < size)
    sample = _rows(matrix, 4)
    # Two rows rule out nearly all columns.
    first, last = sample[0], sample[-1]
    largest, growth = np.abs(first).argmax(), last / first
    for reference in (np.ones(len(sample)), sample[:, largest]):  # a constant, and the largest column
        alike = np.flatnonzero(np.abs(growth * (reference[0] / reference[-1]) - 1) < _NEAR)
        ratios = sample[:, alike] / reference[:, None]
        spreads = np.abs(ratios / ratios[0] - 1).max(axis=0)
        if ((spreads > 0) & (spreads < _NEAR)).any():
            return True
    return False


def _triangle(matrix: Array) -> tuple[Array, Array, int, Array]:
    """Return R and the order of a pivoted QR with unit columns, how many of them are well apart, and their norms.

    Short columns come first where that is sound, so that a long one loses its mean and no column becomes tiny.
    """
    from scipy.linalg.lapack import dgeqp3

    norms = np.sqrt(np.einsum("ij,ij->j", matrix, matrix))
    norms[~((norms > 0) & (norms < np.inf))] = np.inf
    preference = np.fmax(np.sqrt(norms.min() / norms), _PREFERENCE)
    factors, order = dgeqp3(matrix * (preference / norms), overwrite_a=True)[:2]
    triangle = factors[: matrix.shape[1]] / preference[order - 1]
    return triangle, order - 1, int(np.cumprod(np.abs(triangle.diagonal()) > _NEAR).sum()), norms


def _dependences(matrix: Stored, eps: float) -> Combinations | None:
    """Return the projections on the pivots of the columns that nearly, but not quite, lie in their span."""
    from scipy.linalg import solve_triangular

    triangle, order, rank, norms = _triangle(_rows(matrix, matrix.shape[0]))
    if not 0 < rank < len(triangle):
        return None
    near = rank + np.flatnonzero(np.linalg.norm(np.triu(triangle)[rank:, rank:], axis=0) > _ROUNDINGS * eps)
    if not near.size:
        return None
    pivots, weights = order[:rank], np.zeros((rank, order.size))
    weights[:, order[near]] = solve_triangular(triangle[:rank, :rank], triangle[:rank, near]) * norms[order[near]]
    return Combinations(pivots, weights / norms[pivots, None])
