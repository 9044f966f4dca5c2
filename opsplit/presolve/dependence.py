"""Which columns of a block's map are searched for near dependence, and what the search finds.

A complete search costs a factorisation of the Gram matrix. Before a run it is made where it is cheap, or where the run
will factor as much. The test of optimality searches the other columns if it comes to rely on them.
"""

from collections.abc import Sequence

import numpy as np

from opsplit.core.arrays import Array
from opsplit.core.device import ARRAYS, as_array
from opsplit.linalg import LinearMap
from opsplit.linalg.action import Action
from opsplit.linalg.basis import Stored
from opsplit.linalg.collinearity import (
    Combinations,
    are_apart,
    constant_columns,
    dependences,
    entries_by_column,
    large_means,
)
from opsplit.linalg.spectrum import fingerprint
from opsplit.model.blocks import Block

FEW_COLUMNS = 100
"""Up to so many, all the columns of a function's map are searched, and an operator's matrix is measured for that."""

MOST_COLUMNS = 4000
"""No more are searched at once."""

_LONG_COLUMN = 1e3  # times the median norm: a penalty that suits the others hardly holds such a column


def matrix_of(K: Action) -> Stored | None:
    """Return the matrix that is stored, or that of a real operator with few columns."""
    if K.K is None or K.domain.is_complex != K.range.is_complex:
        return None
    if K.is_matrix_free:
        has_few_columns = K.columns == 1 and K.domain.size <= FEW_COLUMNS
        return K.dense if has_few_columns and K.is_matched and not K.domain.is_complex else None
    if K.stored is None:
        return None
    return K.domain.placed(K.stored.real if K.stored.dtype.kind == "c" and not K.domain.is_complex else K.stored)


def dependent_columns(block: Block, blocks: Sequence[Block]) -> Combinations | None:
    """Return the large means and near dependences in the map of one of these blocks, as far as a run needs them."""
    K = block.K
    if (matrix := matrix_of(K)) is None:
        return None
    with np.errstate(all="ignore"):
        columns = searched_columns(block, blocks)
        if K.is_matrix_free:  # an operator may change unseen
            return _means_or_dependences(block, matrix, columns)
        name = f"dependences of a set: {block.is_set}, among {fingerprint(columns)}"
        return K.once(name, lambda: _means_or_dependences(block, matrix, columns))


def searched_columns(block: Block, blocks: Sequence[Block]) -> Array:
    """Return the columns that are searched before a run.

    In a large or wide map of a function, those are the ones that no other function acts on, and the ones that are too
    long for a penalty to hold them.
    """
    K, matrix = block.K, matrix_of(block.K)
    assert matrix is not None
    rows, size = matrix.shape
    if block.is_set or size <= min(rows, FEW_COLUMNS):
        return K.domain.placed(np.arange(size))
    free = K.domain.full(K.domain.shape, True, bool)
    for other in (other for other in blocks if other is not block and free.any()):
        if other.K.K is None:
            free &= other.free_entries.reshape(free.shape)
        elif not other.is_set:
            free &= other.K.column_squares == 0
    chosen = as_array(free.reshape(size, K.columns).any(axis=1))
    squares = K.column_squares.reshape(size, K.columns)[:, 0]
    if squares.max() > _LONG_COLUMN**2 * squares.min():
        long = squares > _LONG_COLUMN**2 * np.median(squares)
        if (long & ~chosen).any():
            chosen |= True if size <= min(rows, MOST_COLUMNS) else long
            if isinstance(matrix, ARRAYS):
                chosen[constant_columns(matrix)] = True
    return np.flatnonzero(chosen)


def _means_or_dependences(block: Block, matrix: Stored, columns: Array) -> Combinations | None:
    """Means come first, since they leave all columns but the intercept to the terms on x itself."""
    means = large_means(matrix)
    may_suffice = 1 < columns.size <= MOST_COLUMNS and not block.is_set
    if means is not None and may_suffice and are_apart(means.removed_from(matrix)[:, columns], _precision(block.K)):
        return means
    found = search(block, matrix, columns)
    if found is None or means is None:
        return found or means
    only_means = found.is_resolved and np.array_equal(found.pivots, means.pivots)
    return means if only_means else found


def _precision(K: Action) -> float:
    assert isinstance(K.K, LinearMap)
    return max(K.precision, float(np.finfo(K.K.dtype).eps))


def search(block: Block, matrix: Stored, columns: Array) -> Combinations | None:
    """Return the near dependences among these columns of a block's matrix."""
    if columns.size < 2:
        return None
    for some in _groups(block, matrix, columns):
        part = matrix if some.size == matrix.shape[1] else matrix[:, some]
        if block.is_set:
            part = _with_even_rows(part)
        if min(part.shape) < 2 or are_apart(part, eps := _precision(block.K)):
            continue
        if (found := dependences(part, eps)) is not None:
            return found.among(some, matrix.shape[1])
    return None


def _groups(block: Block, matrix: Stored, columns: Array) -> list[Array]:
    """Return the fullest of some columns, and then all of them.

    Slack variables span every row, so beside them a design matrix would look dependent, and not nearly so. The fullest
    are the most columns that each have more entries than their number. In constraints, only those are searched.
    """
    counts = entries_by_column(matrix)[columns]
    if counts.min() >= counts.size:
        return [columns] if columns.size <= MOST_COLUMNS else []
    number = np.count_nonzero(np.sort(counts)[::-1] >= np.arange(1, counts.size + 1))
    fullest = columns[counts > number] if number < columns.size else columns
    groups = [fullest] if block.is_set or fullest.size == columns.size else [fullest, columns[counts > 1]]
    return [group for group in groups if 1 < group.size <= MOST_COLUMNS]


def _with_even_rows(matrix: Stored) -> Array:
    """Each constraint may be in any units, and the largest would make the columns look parallel. Bounds go."""
    dense = matrix if isinstance(matrix, ARRAYS) else matrix[entries_by_column(matrix.T) > 1].toarray()
    dense = dense[(dense != 0).sum(axis=1) > 1]
    squares, rows = np.abs(dense) ** 2, np.ones(len(dense))
    for _ in range(3):
        columns = (1 / rows) @ squares
        rows = squares @ (1 / np.where(columns > 0, columns, 1))
    even: Array = dense / np.sqrt(rows)[:, None]
    return even
