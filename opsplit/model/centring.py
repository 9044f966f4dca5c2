"""A change of variable that takes out of a map's columns what they nearly share with others, such as large means.

For some pivot columns P, x = Tv with x_P = v_P − Wv turns K into K − K_P·W. Beside an intercept, that centres the
others. Without it, a column near 1e9 hides its own residual behind the intercept's, and linear systems lose digits.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property, partial

import numpy as np

from opsplit.core.arrays import Array, in_double
from opsplit.core.probes import try_prox
from opsplit.linalg import LinearMap, as_map
from opsplit.linalg.action import Action
from opsplit.linalg.basis import Stored
from opsplit.linalg.collinearity import FEW_COLUMNS, combinations
from opsplit.linalg.fitting import chained
from opsplit.model.blocks import Block

_FAR, _LONG = 1e50, 1e200  # a point and a step at which a prox shows whether a function depends on an entry at all


class Centring:
    """The change of variable for these `pivots` of K and their `weights` W."""

    def __init__(self, K: Action, pivots: Array, weights: Array) -> None:
        self.space, self.columns, self.pivots, self.weights = K.domain, K.columns, pivots, weights
        self.size = weights.shape[1]

    def _shifted(self, x: Array, sign: int) -> Array:
        rows = np.array(in_double(x)).reshape(-1, self.columns)
        rows[self.pivots] += sign * (self.weights @ rows)
        return rows.reshape(x.shape)

    def centre(self, x: Array) -> Array:
        """Return v, in 64 bits."""
        return self._shifted(x, 1)

    def restore(self, v: Array) -> Array:
        """Return x, in 64 bits."""
        return self._shifted(v, -1)

    def cancelled(self, v: Array) -> Array:
        """Return the size of what cancels in each entry of v when it is computed from x."""
        sizes = np.zeros((self.size, self.columns))
        sizes[self.pivots] = np.abs(self.weights) @ np.abs(v).reshape(sizes.shape)
        return sizes.reshape(v.shape)

    @cached_property
    def _change(self) -> Action:
        """T."""
        from scipy import sparse

        identity = sparse.eye_array(self.size, format="csc")
        matrix = sparse.csr_array(identity - identity[:, self.pivots] @ sparse.csr_array(self.weights))
        return Action(as_map("K", matrix), self.space, self.space, self.columns)

    def block(self, block: Block) -> Block:
        """Return a block as a function of v."""
        K = block.K
        if K.K is None and self._is_free_in(block):
            return block
        if isinstance(matrix := _matrix(K), np.ndarray) and K.columns == self.columns:

            def centred() -> LinearMap:
                return as_map("K", matrix - matrix[:, self.pivots] @ self.weights)

            name = f"centred by {hash((self.pivots.tobytes(), self.weights.tobytes()))}"
            found = centred() if K.is_matrix_free else K.once(name, centred)  # an operator may change unseen
            return replace(block, K=Action(found, K.domain, K.range, K.columns))
        return replace(block, K=chained(self._change, K))

    def _is_free_in(self, block: Block) -> bool:
        """Whether a function of x itself does not depend on the pivots: both their far ends are minimisers."""
        mask = np.zeros((self.size, self.columns), bool)
        mask[self.pivots] = True
        mask = mask.reshape(block.K.range.shape)
        if (ties := block.ties) is not None:
            labels = ties.reshape(mask.shape)
            if block.has_gradient or np.isin(labels[~mask], labels[mask]).any():
                return False
        with np.errstate(all="ignore"):
            step = np.full(mask.shape, _LONG) if ties is None else _LONG  # a number would take the data's precision
            ends = [(w, try_prox(block.op, w, step)) for w in (_FAR * mask, -_FAR * mask)]
        return all(point is not None and np.array_equal(point[mask], w[mask]) for w, point in ends)


def centring_of(blocks: Sequence[Block]) -> Centring | None:
    """Return the centring for the first real map that calls for one."""
    for block in blocks:
        K = block.K
        if isinstance(K.K, LinearMap) and (matrix := _matrix(K)) is not None:
            # A few constraints may each be in any units, and the largest then makes the columns look parallel.
            few = block.is_set and K.range.size <= K.domain.size
            find = partial(combinations, matrix, max(K.precision, float(np.finfo(K.K.dtype).eps)), only_means=few)
            if found := find() if K.is_matrix_free else K.once(f"combinations {few}", find):
                return Centring(K, *found)
    return None


def _matrix(K: Action) -> Stored | None:
    """Return the real matrix that is stored, or that of an operator with few columns."""
    if K.domain.is_complex or K.range.is_complex:
        return None
    if K.is_matrix_free:
        return K.dense if K.columns == 1 and K.domain.size <= FEW_COLUMNS else None
    return None if K.stored is None else K.stored.real if K.stored.dtype.kind == "c" else K.stored
