"""The matrices of operators, measured from their products, so that a linear system can be factored.

A sparse matrix needs far fewer products than it has columns (Curtis, Powell and Reid 1974). Every p-th column is probed
at once, and again with each of them times its own number. A row that meets just one shows its number as the ratio.
"""

from dataclasses import replace

import numpy as np

from opsplit.core.arrays import Array
from opsplit.core.device import ARRAYS
from opsplit.linalg import as_map
from opsplit.linalg.action import Action, Space
from opsplit.linalg.basis import Stored
from opsplit.linalg.graph_system import GraphSystem
from opsplit.linalg.spectrum import random_weights

FEW_COLUMNS = 500  # up to which a product for each costs next to nothing
_STRIDES = 13, 31, 43, 61, 83, 113, 157, 211, 293, 401  # primes, so that few stencils repeat at their distance
_LONG_ROWS = 100  # rows that may meet several of the columns. Each takes a product with the adjoint
_ROUNDINGS = 10  # the error of a product, in roundings of its largest entry: an FFT leaves that where it should be 0
_MOST_DENSE = 20_000_000  # entries of a matrix that is measured column by column


def measured(system: GraphSystem, *, sparse: bool) -> GraphSystem | None:
    """Return the system with each map as its real matrix, or None if one is too large, or not `sparse` as asked."""

    def flat(space: Space) -> Space:
        return Space((space.size,), is_complex=False, device=space.device)

    stored = {K: Action(None, flat(K.domain), flat(K.range)) for K in system.blocks if K.is_identity}
    for K in system.maps:
        if (matrix := _matrix(K, sparse=sparse)) is None:
            return None
        stored[K] = Action(as_map("K", matrix), flat(K.domain), flat(K.range))
    return replace(
        system,
        space=flat(system.space),
        hessians=[(stored[Q], factor) for Q, factor in system.hessians],
        fits=[(stored[A], weights) for A, weights in system.fits],
        blocks=[stored[K] for K in system.blocks],
    )


def _matrix(K: Action, *, sparse: bool) -> Stored | None:
    if not K.is_matched:  # a matrix would bring the true adjoint in beside the user's
        return None
    if K.domain.device:  # it has no sparse matrices
        return None if sparse or K.range.size * K.domain.size > _MOST_DENSE else K.dense
    if not K.is_matrix_free:
        dense = isinstance(stored := K.matrix(), ARRAYS) and len(stored) > _LONG_ROWS
        return None if sparse and dense else stored
    # Probes of many columns at once lose digits that an operator in 32 bits cannot spare.
    few = FEW_COLUMNS if sparse or K.is_exact else 2 * FEW_COLUMNS
    if K.domain.size > few and (matrix := sparse_matrix(K)) is not None:
        return matrix
    return None if sparse or K.range.size * K.domain.size > _MOST_DENSE else K.dense


def sparse_matrix(K: Action, widest: int = _STRIDES[-1]) -> Stored | None:
    """Return the real matrix of an operator, if all but a few of its rows are short.

    It takes about twice as many products as the stride that parts their entries, which is at most `widest`.
    """
    from scipy import sparse

    size = K.domain.size
    weights = 1.5 + random_weights((size,)) / 2  # so that the entries of a row do not cancel, or average to a number
    for stride in (each for each in _STRIDES if each <= widest):
        found, is_long = [], np.zeros(K.range.size, bool)
        for first in range(stride):
            found.append(_entries(K, np.arange(first, size, stride), weights, is_long))
            if np.count_nonzero(is_long) > _LONG_ROWS:
                break
        else:
            rows, columns, values = map(np.concatenate, zip(*found, strict=True))
            matrix = sparse.csr_array((values, (rows, columns)), shape=(K.range.size, size))
            if (complete := _completed(K, matrix)) is not None:
                return complete
    return None


def _is_clear(K: Action, product: Array) -> Array:
    """Mark the entries of a product that are more than rounding error."""
    sizes = np.abs(product)
    clear: Array = sizes > _ROUNDINGS * K.precision * sizes.max()
    return clear


def _entries(K: Action, columns: Array, weights: Array, is_long: Array) -> tuple[Array, Array, Array]:
    """Return the rows that meet just one of these columns, with that column and their entry. Mark the others."""
    probe = np.zeros(weights.size)
    probe[columns] = weights[columns]
    plain = K.forward(probe)
    rows = np.flatnonzero(_is_clear(K, plain))
    probe[columns] *= np.arange(1, columns.size + 1)
    ratios = K.forward(probe)[rows] / plain[rows]
    numbers = np.rint(ratios).clip(1, columns.size)
    single = np.abs(ratios - numbers) <= min(np.sqrt(K.precision) * columns.size, 0.1)
    is_long[rows[~single]] = True
    rows, columns = rows[single], columns[numbers[single].astype(int) - 1]
    return rows, columns, plain[rows] / weights[columns]


def _completed(K: Action, matrix: Stored) -> Stored | None:
    """Return the matrix with the rows that a fresh product shows to be wrong measured one by one, if they are few."""
    from scipy import sparse

    probe = random_weights((K.domain.size,), 1)
    product, sizes = K.forward(probe), abs(matrix) @ np.abs(probe)
    wrong = np.abs(matrix @ probe - product) > _ROUNDINGS**2 * K.precision * np.maximum(sizes, np.abs(product).max())
    if (rows := np.flatnonzero(wrong)).size > _LONG_ROWS or not np.isfinite(product).all():
        return None
    if not rows.size:
        return matrix
    long = (K.backward(np.eye(1, wrong.size, row)[0]) for row in rows.tolist())
    exact = sparse.vstack([sparse.csr_array((each * _is_clear(K, each))[None]) for each in long])
    identity = sparse.eye_array(wrong.size, format="csc")
    return sparse.csr_array(identity[:, ~wrong] @ matrix[~wrong] + identity[:, rows] @ exact)
