"""Maps that are made of others. A sparse factor that only selects or scatters entries never makes the result dense."""

from collections.abc import Callable, Sequence
from types import SimpleNamespace
from typing import Any

import numpy as np

from opsplit.core.arrays import Array
from opsplit.core.device import ARRAYS, as_array
from opsplit.linalg.basis import Stored
from opsplit.linalg.operator import OperatorMap
from opsplit.linalg.squares import Squares


def product(a: Stored | float, b: Stored | float) -> Any:
    """Return ab, where a number is a multiple of the identity. It is dense only if half of it or more is filled."""
    from scipy import sparse

    if isinstance(a, float) or isinstance(b, float):
        factor, other = (a, b) if isinstance(a, float) else (b, a)
        return other if factor == 1 else factor * other
    if isinstance(a, ARRAYS) != isinstance(b, ARRAYS):
        lines = sparse.csc_array(b) if isinstance(a, ARRAYS) else sparse.csr_array(a)
        if 2 * np.count_nonzero(np.diff(lines.indptr)) < lines.indptr.size - 1:
            return sparse.csr_array(a) @ sparse.csr_array(b)
    return a @ b


def placed(shape: tuple[int, int], blocks: Sequence[tuple[int, Stored | float]]) -> Stored:
    """Return the sum of some blocks, each from a column on: dense if the dense ones fill half of it or more."""
    from scipy import sparse

    if 2 * sum(block.shape[1] for _, block in blocks if isinstance(block, ARRAYS)) < shape[1]:
        each = [_entries_from(block, shape[0], start) for start, block in blocks]
        values, rows, columns = map(np.concatenate, zip(*each, strict=True))
        index = np.int32 if max(*shape, values.size) < 2**31 else np.int64
        return sparse.csr_array((values, (rows.astype(index), columns.astype(index))), shape=shape)
    total = np.zeros(shape, np.result_type(*{getattr(block, "dtype", np.dtype(float)) for _, block in blocks}))
    for start, block in blocks:
        if isinstance(block, ARRAYS):
            total[:, start : start + block.shape[1]] += block
        else:
            values, rows, columns = _entries_from(block, shape[0], start)
            np.add.at(total, (rows, columns), values)
    return total


def _entries_from(block: Stored | float, height: int, start: int) -> tuple[Array, Array, Array]:
    """Return the values, the rows and the columns of the nonzeros of a block that begins at some column."""
    if isinstance(block, float):
        rows = np.arange(height)
        return np.full(height, block), rows, rows + start
    if isinstance(block, ARRAYS):
        rows, columns = block.nonzero()
        return block[rows, columns], rows, columns + start
    block = block.tocsr()
    return block.data, np.arange(height).repeat(np.diff(block.indptr)), block.indices.astype(np.intp) + start


def one_above_another(blocks: Sequence[Stored]) -> Stored:
    """Return the matrices in a column: dense if the dense ones fill half of it or more."""
    from scipy import sparse

    filled = sum(block.shape[0] for block in blocks if isinstance(block, ARRAYS))
    if 2 * filled < sum(block.shape[0] for block in blocks):
        return sparse.vstack([sparse.csr_array(b) if isinstance(b, ARRAYS) else b for b in blocks], format="csr")
    return np.vstack([block if isinstance(block, ARRAYS) else block.toarray() for block in blocks])


class Applied(OperatorMap):
    """An operator on flat vectors that is made of checked maps, and so needs no check of its own."""

    def __init__(
        self,
        shape: tuple[int, int],
        dtype: np.dtype[Any],
        apply: Callable[[Array], Array],
        adjoint: Callable[[Array], Array],
        precision: float,
        squares: Squares | None = None,
    ) -> None:
        self.name, self.precision, self._dtype, self.squares = "K", precision, dtype, squares
        self.source = SimpleNamespace(shape=shape, dtype=dtype, matvec=apply, rmatvec=adjoint)

    def apply(self, x: Array) -> Array:
        return as_array(self.source.matvec(x))

    def adjoint(self, v: Array) -> Array:
        return as_array(self.source.rmatvec(v))
