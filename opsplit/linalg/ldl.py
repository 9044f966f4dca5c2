"""The graph form's system for sparse maps: LDLᵀ of the quasi-definite [[∇²q + D, Bᵀ], [B, −W⁻¹]], by qdldl."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from opsplit.core.arrays import Array, norm
from opsplit.core.caching import cached_property
from opsplit.core.costs import count_factorisation, count_products
from opsplit.core.errors import ProxError
from opsplit.linalg.basis import Stored
from opsplit.linalg.equilibration import filled
from opsplit.linalg.fill import front_after_elimination
from opsplit.linalg.graph_system import GraphSystem, Route, Weights
from opsplit.linalg.spectrum import random_weights

# LDLᵀ does not pivot, so x's diagonal gets the first of these shares of its columns' weights that gives sound factors.
# The next solves correct for it.
_RIDGES = 0.0, 1e-14, 1e-12, 1e-10, 1e-8, 1e-6, 1e-4, 1e-2, 1.0
_SINGULAR = 3  # the first that is tried where some entry has no diagonal of its own
_REFINED = 1e-5  # a random error has to fall by this factor, which is likely below its part along any one direction
_OVERHEAD = 30_000  # the interpreter's overhead in one iteration, in floating-point operations
_FEW_ENTRIES = 600  # up to so many, a product by indexing takes less time than SciPy's checks of its arguments
_WIDEST_FRONT = 4000  # a dense block of this size takes some ten seconds
_COSTLY = 250  # front³ over the nonzeros of the system: a factorisation of some 50 primal-dual iterations
_SPEED = 100  # the cube of the widest front, for each unknown, that is factored in the time of a product


def _entries(matrix: Stored) -> tuple[Array, Array, Array]:
    """Return the rows, the columns and the values of the entries that are not 0."""
    if isinstance(matrix, np.ndarray):
        row, column = matrix.nonzero()
        return row, column, matrix[row, column]
    entries = matrix.tocoo(copy=False)
    return entries.row, entries.col, entries.data


class Sparse(Route):
    """B stacks the maps of the blocks and of q's squares. The unknowns are x and a multiplier for each row of B."""

    name = "a sparse LDL factorisation"
    is_augmented = True

    def __init__(self, system: GraphSystem) -> None:
        from scipy import sparse

        super().__init__(system)
        k = self.columns = system.columns
        n = self.size = system.space.size // k
        triples: list[tuple[Array, Array, Array]] = []  # of the part below the diagonal
        self.fixed = np.zeros(n)
        for Q, factor in system.hessians:
            row, column, values = _entries(Q.matrix(k))
            own = row == column
            self.fixed += factor * np.bincount(row[own], values[own], n)
            triples.append((np.maximum(row, column)[~own], np.minimum(row, column)[~own], factor / 2 * values[~own]))
        self.rows: list[slice | None] = []
        total = n
        for K, weights in (*((K, 1.0) for K in system.blocks), *system.fits):
            self.rows.append(None if K.is_identity else slice(total, total + K.range.size // k))
            if not K.is_identity:
                row, column, values = _entries(K.matrix(k))
                roots = np.sqrt(weights[::k][row] if isinstance(weights, np.ndarray) else weights)
                triples.append((row + total, column, roots * values))
                total += K.range.size // k
        del self.rows[len(system.blocks) :]
        row, column, values = map(np.concatenate, zip(*triples, strict=True))
        everywhere, join = np.arange(total), np.concatenate
        above = join([column, everywhere]), join([row, everywhere])
        self.upper = sparse.csc_array((join([values, np.ones(total)]), above), (total, total))
        both_sides = join([row, column]), join([column, row])
        self.off = sparse.csr_array((join([values, values]), both_sides), (total, total))
        is_tiny = k == 1 and 0 < 2 * values.size <= _FEW_ENTRIES
        self.entries = (*(each.astype(np.intp) for each in both_sides), join([values, values])) if is_tiny else None
        self.squares = self.off[:n, n:]
        self.squares.data **= 2
        self.shape = (total,) if k == 1 else (total, k)
        self.unknowns = np.zeros(self.shape)
        self.factors: Any = None
        self.first_ridge = 0

    @cached_property
    def front(self) -> int:
        return front_after_elimination(self.off, _WIDEST_FRONT)

    def is_affordable(self) -> bool:
        """Whether the fill stays bounded."""
        if self.size <= _WIDEST_FRONT or (self.shape[0] - self.size <= _WIDEST_FRONT and not self.system.hessians):
            return True
        return self.front <= _WIDEST_FRONT

    @property
    def is_costly(self) -> bool:
        return bool(self.front**3 > _COSTLY * self.off.nnz)

    @property
    def sparse_cost(self) -> float:
        return self.front**3 / (_SPEED * self.size) if self.is_affordable() else math.inf

    def _column(self, flat: Weights) -> Any:
        return flat.reshape(-1, *self.shape[1:]) if isinstance(flat, np.ndarray) else flat

    def factor(self, weights: Sequence[Weights]) -> None:
        n = self.size
        self.weights = [self._column(w) for w in weights]
        ranges = [slice(own.start // self.columns, own.stop // self.columns) for own in self.system.slices]
        self.blocks = list(zip(self.rows, self.weights, ranges, strict=True))
        """For each block: its rows here, or None for the identity; its weights; and its rows among the targets."""
        self.middle, added = np.full(self.shape, -1.0), self.diagonal(weights)
        self.middle[:n] = self._column(added) + self.fixed.reshape(n, *(1,) * (self.columns > 1))
        for rows, own in zip(self.rows, self.weights, strict=True):
            if rows is not None:
                self.middle[rows] = -1 / own
        diagonal = self.middle.reshape(len(self.middle), -1)[:, 0].copy()
        columns = filled(diagonal[:n] - self.squares @ (1 / diagonal[n:]))  # the diagonal of the normal equations
        own, scaling = diagonal[:n].copy(), np.sqrt(np.concatenate([columns, -diagonal[n:]]))
        for ridge in _RIDGES[self.first_ridge if np.all(added) else _SINGULAR :]:
            diagonal[:n] = own + ridge * columns
            if self._decompose(diagonal) and self._contracts(diagonal, scaling):
                return
            self.first_ridge = 1  # later weights are likely to need one too
        raise ProxError(
            "The sparse linear system could not be factored at these steps. Scale the rows and columns of the "
            "matrices to similar sizes."
        )

    def _decompose(self, diagonal: Array) -> bool:
        """Factor the matrix with this diagonal. Only a first factorisation reports a zero pivot, by returning False."""
        import qdldl

        count_factorisation()
        self.upper.data[self.upper.indptr[1:] - 1] = diagonal
        if self.factors is not None:
            self.factors.update(self.upper, upper=True)
            return True
        try:
            self.factors = qdldl.Solver(self.upper, upper=True)
        except RuntimeError:
            return False
        heights = np.diff(self.factors.factors()[0].indptr).astype(float)
        self.cost = 1 + heights @ heights / (self.columns * (4 * heights.sum() + self.off.nnz) + _OVERHEAD)
        return True

    def _contracts(self, diagonal: Array, scaling: Array) -> bool:
        """Whether iterative refinement with the factors converges, as it does not after a pivot was lost to rounding.

        It is tried on a random error, which every step has to halve until next to nothing is left.
        """
        error = random_weights(diagonal.shape) / scaling
        size = first = norm(scaling * error)
        with np.errstate(all="ignore"):
            while size > _REFINED * first:
                error = error - self.factors.solve(self.off @ error + diagonal * error)
                before, size = size, norm(scaling * error)
                if not size <= before / 2:
                    return False
        return True

    def solve(self, targets: Array) -> tuple[Array, Array]:
        count_products(2)
        n, unknowns, linear = self.size, self.unknowns, self.system.linear
        if self.columns > 1:
            targets, linear = self._column(targets), self._column(linear)
        if self.entries is None:
            excess = self.off @ unknowns
        else:
            row, column, values = self.entries
            excess = np.bincount(row, values * unknowns[column], unknowns.size)
        excess += self.middle * unknowns
        excess[:n] += linear
        for rows, weights, own in self.blocks:
            if rows is None:
                excess[:n] -= weights * targets[own]
            else:
                excess[rows] -= targets[own]
        substitute = self.factors.solve
        unknowns = unknowns - (substitute(excess) if excess.ndim == 1 else np.stack([*map(substitute, excess.T)], 1))
        self.unknowns = unknowns if math.isfinite(norm(unknowns)) else np.zeros(self.shape)
        x, products = unknowns[:n], np.empty(targets.shape)
        for rows, weights, own in self.blocks:
            products[own] = x if rows is None else unknowns[rows] / weights + targets[own]
        return x.ravel(), products.ravel()

    def forget(self) -> None:
        self.unknowns = np.zeros(self.shape)

    def correction(self, gradient: Array, targets: Array) -> tuple[Array, Array]:
        blocks, right = self.blocks, np.zeros(self.shape)
        right[: self.size] = -gradient
        for rows, weights, own in blocks:
            if rows is None:
                right[: self.size] += weights * targets[own]
            else:
                right[rows] = targets[own]
        found = self.factors.solve(right)
        move = found[: self.size]
        return move, np.concatenate([w * (move - targets[own]) if r is None else found[r] for r, w, own in blocks])
