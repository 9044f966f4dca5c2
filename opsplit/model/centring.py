"""A change of variable that takes out of a map's columns what they nearly share with others, such as large means.

With K = CU and U unit triangular, the variable v = Ux has the map C, whose columns are far from dependent. Beside an
intercept, that centres the others. Without it, a small gradient says little: a column near 1e9 hides its own residual
behind the intercept's, and linear systems lose digits.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from opsplit.core.arrays import Array, in_double
from opsplit.linalg import LinearMap, as_map
from opsplit.linalg.action import Action
from opsplit.linalg.collinearity import Combinations
from opsplit.linalg.fitting import chained
from opsplit.model.blocks import Block
from opsplit.model.dependence import dependent_columns, matrix_of


class Centring:
    """The change of variable for these combinations of the columns of K."""

    def __init__(self, K: Action, combinations: Combinations) -> None:
        from scipy.linalg import solve_triangular

        self.space, self.columns, self.combinations = K.domain, K.columns, combinations
        self.pivots, self.weights, self.is_resolved = combinations
        self.size = self.weights.shape[1]
        self.inverse_weights = solve_triangular(self.weights[:, self.pivots], self.weights, unit_diagonal=True)
        """U⁻¹ is I less these, in the rows of the pivots."""

    def _shifted(self, x: Array, weights: Array) -> Array:
        rows = np.array(in_double(x)).reshape(-1, self.columns)
        rows[self.pivots] += weights @ rows
        return rows.reshape(x.shape)

    def centre(self, x: Array) -> Array:
        """Return v, in 64 bits."""
        return self._shifted(x, self.weights)

    def restore(self, v: Array) -> Array:
        """Return x, in 64 bits."""
        return self._shifted(v, -self.inverse_weights)

    def cancelled(self, v: Array) -> Array:
        """Return the size of what cancels in each entry of v when it is computed from x."""
        sizes = np.zeros((self.size, self.columns))
        sizes[self.pivots] = np.abs(self.weights) @ np.abs(self.restore(v)).reshape(sizes.shape)
        return sizes.reshape(v.shape)

    @cached_property
    def _change(self) -> Action:
        """U⁻¹."""
        from scipy import sparse

        identity = sparse.eye_array(self.size, format="csc")
        matrix = sparse.csr_array(identity - identity[:, self.pivots] @ sparse.csr_array(self.inverse_weights))
        return Action(as_map("K", matrix), self.space, self.space, self.columns)

    def is_change(self, K: Action) -> bool:
        """Whether a map is U⁻¹, as that of a function of x itself has become."""
        return K.K is not None and K.K is self._change.K

    def block(self, block: Block) -> Block:
        """Return a block as a function of v."""
        K = block.K
        if K.K is None and self._is_free_in(block):
            return block
        if isinstance(matrix := matrix_of(K), np.ndarray) and K.columns == self.columns:

            def centred() -> LinearMap:
                return as_map("K", matrix - matrix[:, self.pivots] @ self.inverse_weights)

            name = f"centred by {hash((self.pivots.tobytes(), self.weights.tobytes()))}"
            found = centred() if K.is_matrix_free else K.once(name, centred)  # an operator may change unseen
            return replace(block, K=Action(found, K.domain, K.range, K.columns))
        return replace(block, K=chained(self._change, K))

    def _is_free_in(self, block: Block) -> bool:
        """Whether a function of x itself does not depend on the pivots."""
        return bool(block.free_entries.reshape(self.size, self.columns)[self.pivots].all())


def centring_of(blocks: Sequence[Block]) -> Centring | None:
    """Return the centring that the maps call for. Of two that share columns, the first has its way."""
    first: Action | None = None
    found: list[Combinations] = []
    for block in blocks:
        if first is not None and block.K.columns != first.columns:
            continue
        own = dependent_columns(block, blocks)
        if own is not None and not any((own.involved & each.involved).any() for each in found):
            first = first or block.K
            found.append(own)
    if first is None:
        return None
    pivots, weights, are_resolved = zip(*found, strict=True)
    return Centring(first, Combinations(np.concatenate(pivots), np.concatenate(weights), all(are_resolved)))
