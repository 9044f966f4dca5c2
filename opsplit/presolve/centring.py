"""A change of variable that takes out of a map's columns what they nearly share with others, such as large means.

With K = CU and U unit triangular, the variable v = Ux has the map C, whose columns are far from dependent. Beside an
intercept, that centres the others. Without it, a small gradient says little: a column near 1e9 hides its own residual
behind the intercept's, and linear systems lose digits.
"""

from dataclasses import replace

import numpy as np

from opsplit.core.arrays import Array, in_double
from opsplit.core.caching import cached_property
from opsplit.core.device import ARRAYS
from opsplit.linalg import LinearMap, as_map
from opsplit.linalg.action import Action
from opsplit.linalg.collinearity import Combinations
from opsplit.linalg.factorisations import unit_triangular_solved
from opsplit.linalg.fitting import chained
from opsplit.linalg.spectrum import fingerprint
from opsplit.model.blocks import Block
from opsplit.model.model import Model
from opsplit.presolve.dependence import dependent_columns, matrix_of


class Centred(Model):
    """A model in the variable v, for these combinations of the columns of K. Its blocks keep their keys."""

    needs_graph = True

    def __init__(self, given: Model, K: Action, combinations: Combinations) -> None:
        self.terms, self.like, self.flattening = given.terms, given.like, given.flattening
        self.space, self.only_sets, self._given = given.space, given.only_sets, given
        self.nonlinear = given.nonlinear
        self.pivots, self.weights, self.is_resolved = combinations
        self.columns, self.size = K.columns, self.weights.shape[1]
        self.inverse_weights = unit_triangular_solved(self.weights[:, self.pivots], self.weights)
        """U⁻¹ is I less these, in the rows of the pivots."""
        self.parts = self.rows = [[*map(self.block, own)] for own in given.parts]
        self.blocks = [block for own in self.parts for block in own]

    @property
    def given(self) -> Model:
        return self._given

    def _shifted(self, x: Array, weights: Array) -> Array:
        rows = in_double(x).copy().reshape(-1, self.columns)
        rows[self.pivots] += weights @ rows
        return rows.reshape(x.shape)

    def enter(self, x: Array) -> Array:
        return self._shifted(x, self.weights)

    def leave(self, v: Array) -> Array:
        return self._shifted(v, -self.inverse_weights)

    def enter_dual(self, gradient: Array) -> Array:
        return self._change.adjoint(gradient)

    def cancelled(self, v: Array) -> Array:
        """Return the size of what cancels in each entry of v when it is computed from x."""
        sizes = self.space.full((self.size, self.columns), 0)
        sizes[self.pivots] = np.abs(self.weights) @ np.abs(self.leave(v)).reshape(sizes.shape)
        return sizes.reshape(v.shape)

    @cached_property
    def _change(self) -> Action:
        """U⁻¹."""
        if self.space.device:
            dense = self.space.placed(np.eye(self.size, dtype=self.weights.dtype))
            dense[self.pivots] -= self.inverse_weights
            return Action(as_map("K", dense), self.space, self.space, self.columns)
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
        if isinstance(matrix := matrix_of(K), ARRAYS) and K.columns == self.columns:

            def centre() -> LinearMap:
                return as_map("K", matrix - matrix[:, self.pivots] @ self.inverse_weights)

            name = f"centred by {fingerprint(self.pivots)} and {fingerprint(self.weights)}"
            found = centre() if K.is_matrix_free else K.once(name, centre)  # an operator may change unseen
            return replace(block, K=Action(found, K.domain, K.range, K.columns))
        return replace(block, K=chained(self._change, K))

    def _is_free_in(self, block: Block) -> bool:
        """Whether a function of x itself does not depend on the pivots."""
        return bool(block.free_entries.reshape(self.size, self.columns)[self.pivots].all())


def centred(model: Model) -> Model:
    """Return the model in a variable in which its nearly dependent columns are centred, or as it is if it has none."""
    if model.given is not model or model.has_products or model.nonlinear:
        return model
    return model.once("centred", lambda: _centred(model)) or model


def _centred(model: Model) -> Centred | None:
    """Of two maps that share columns, the first has its way."""
    blocks = model.blocks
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
    return Centred(model, first, Combinations(np.concatenate(pivots), np.concatenate(weights), all(are_resolved)))
