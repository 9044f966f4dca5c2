"""The graph form's system for dense maps: Cholesky's factorisation, on the shorter side."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from opsplit.core.arrays import Array
from opsplit.core.costs import count_factorisation, count_products
from opsplit.core.device import ARRAYS, as_array
from opsplit.linalg.action import Action
from opsplit.linalg.basis import Stored
from opsplit.linalg.equilibration import filled
from opsplit.linalg.factorisations import cholesky_inverse
from opsplit.linalg.graph_system import GraphSystem, NormalEquations, Weights
from opsplit.linalg.interface import EPS

_RIDGE = 1e-14  # relative to the diagonal: enough for a singular matrix to factor, and later solves correct for it
_WIDE_RIDGE = 10 * EPS  # times the columns: the same for Woodbury's identity, whose error would otherwise grow
_SPEED = 10  # how much faster an operation is in a factorisation than in a product with a vector
_OVERHEAD = 100_000  # the interpreter's overhead in one iteration, in floating-point operations


def factored(matrix: Array, ridge: float = _RIDGE) -> Callable[[Array], Array]:
    """Return the inverse of a positive semidefinite matrix, after the least ridge that makes it definite."""
    count_factorisation()
    diagonal = matrix.diagonal().copy()
    while True:
        matrix.flat[:: len(matrix) + 1] = diagonal + ridge * filled(diagonal)
        inverse, is_definite = cholesky_inverse(matrix)
        if is_definite or ridge > 1:
            return inverse
        ridge *= 100


def _gram(matrix: Stored, weights: Weights) -> Array:
    if isinstance(matrix, ARRAYS):
        weighted = matrix * np.sqrt(weights).reshape(-1, 1)
        return as_array(weighted.T @ weighted)
    return as_array((matrix.T @ matrix.multiply(np.reshape(weights, (-1, 1)))).toarray())


def picks_entries(matrix: Stored) -> bool:
    """Whether it is sparse with at most one entry in a row, as the map of a cone often is. KᴴWK is then diagonal."""
    return not isinstance(matrix, ARRAYS) and bool(np.diff(matrix.tocsr().indptr).max(initial=0) <= 1)


class _Dense(NormalEquations):
    def __init__(self, system: GraphSystem) -> None:
        super().__init__(system)
        self.columns = system.columns
        self.size = system.space.size // self.columns
        self.matrices = {i: K.matrix(self.columns) for i, K in enumerate(system.blocks) if not K.is_identity}

    def of_column(self, weights: Weights) -> Weights:
        return weights[:: self.columns] if isinstance(weights, ARRAYS) else weights

    def by_columns(self, flat: Array) -> Array:
        return flat if self.columns == 1 else flat.reshape(-1, self.columns)

    def set_cost(self, short: int, long: int) -> None:
        self.cost = 1 + short * short * (long + short / 3) / (_SPEED * (4 * self.columns * short * long + _OVERHEAD))


class Tall(_Dense):
    """The matrix of the normal equations is formed. Sparse maps may take part."""

    name = "a dense Cholesky factorisation"

    def __init__(self, system: GraphSystem) -> None:
        super().__init__(system)
        self.hessian = system.space.full((self.size, self.size), 0)  # another run may change `system.diagonal`
        for Q, factor in system.hessians:
            matrix: Any = Q.matrix(self.columns)
            self.hessian += factor / 2 * (matrix + matrix.T)
        for A, weights in system.fits:
            self.hessian += self.gram(A, weights)
        self.set_cost(self.size, max(self.size, sum(matrix.shape[0] for matrix in self.matrices.values())))

    def gram(self, K: Action, weights: Weights) -> Array:
        """Return KᴴWK for one column. Under one weight, the map keeps KᴴK for the next factorisation and run."""
        matrix = K.matrix(self.columns)
        if isinstance(weights, ARRAYS):
            return _gram(matrix, self.of_column(weights))
        return weights * K.once(f"gram of {self.columns}", partial(_gram, matrix, 1.0))

    def curvature(self, x: Array) -> Array:
        product: Array = self.system.diagonal * x
        if self.system.hessians or self.system.fits:
            count_products()
            product += self.hessian @ x if self.columns == 1 else (self.hessian @ self.by_columns(x)).ravel()
        return product

    def prepare(self) -> None:
        normal = self.hessian.copy()
        normal.reshape(-1)[:: self.size + 1] += self.of_column(self.diagonal(self.weights))
        for i in self.matrices:
            normal += self.gram(self.system.blocks[i], self.weights[i])
        self.substitute = factored(normal)

    def inverse(self, residual: Array) -> Array:
        return self.substitute(residual) if self.columns == 1 else self.substitute(self.by_columns(residual)).ravel()


class Wide(_Dense):
    """Woodbury's identity for a positive diagonal D plus BᵀWB, where the maps stacked in B have few rows.

    Those are the dense ones. A sparse one has to pick entries, and adds to D.
    """

    name = "a dense Cholesky factorisation on the shorter side"

    def __init__(self, system: GraphSystem) -> None:
        super().__init__(system)
        self.squares = {i: K.power(2).T for i, K in self.matrices.items() if not isinstance(K, ARRAYS)}
        self.matrices = {i: K for i, K in self.matrices.items() if i not in self.squares}
        parts = [*self.matrices.values(), *(A.matrix(self.columns) for A, _ in system.fits)]
        self.stack = parts[0] if len(parts) == 1 else np.vstack(parts)
        self.heights = [len(part) for part in parts]
        self.set_cost(*self.stack.shape)

    def prepare(self) -> None:
        weights = map(self.of_column, [*(self.weights[i] for i in self.matrices), *(w for _, w in self.system.fits)])
        rows = np.sqrt(np.concatenate([np.broadcast_to(w, n) for w, n in zip(weights, self.heights, strict=True)]))
        rows = self.system.space.placed(rows)
        ridge = _WIDE_RIDGE * self.size * np.einsum("i,ij,ij->j", rows * rows, self.stack, self.stack)
        diagonal = self.of_column(self.diagonal(self.weights)) + ridge
        for i, squares in self.squares.items():
            diagonal += squares @ np.broadcast_to(self.of_column(self.weights[i]), squares.shape[1])
        steps = 1 / diagonal
        normal = rows[:, None] * _gram(self.stack.T, steps) * rows
        normal.reshape(-1)[:: len(normal) + 1] += 1
        self.substitute = factored(normal, EPS)
        self.rows, self.steps = (v if self.columns == 1 else v[:, None] for v in (rows, steps))

    def inverse(self, residual: Array) -> Array:
        count_products(2)
        move = self.steps * self.by_columns(residual)
        move -= self.steps * (self.stack.T @ (self.rows * self.substitute(self.rows * (self.stack @ move))))
        flat: Array = move.reshape(-1)
        return flat
