"""The regression that the searches see: columns of unit norm, however A is stored, and a target of unit norm."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from opsplit.core.arrays import Array, inner


class Fit(NamedTuple):
    """A support, and the squared residual of the least-squares fit on it."""

    misfit: float
    support: Array


def misfit_of(fit: Fit) -> float:
    """The key by which fits are ranked."""
    return fit.misfit


class Factors(NamedTuple):
    """The QR factors of independent columns, with Qᵀb and the residual."""

    support: Array
    Q: Array
    R: Array
    projected: Array
    residual: Array

    @property
    def fit(self) -> Fit:
        return Fit(inner(self.residual, self.residual), self.support)

    def coefficients(self) -> Array:
        return np.linalg.solve(self.R, self.projected)

    def duals(self) -> Array:
        """Return, row by row in the coordinates of Q, the unit vector that the span loses with each column."""
        inverse = np.linalg.inv(self.R)
        duals: Array = inverse / np.linalg.norm(inverse, axis=1, keepdims=True)
        return duals


@dataclass(frozen=True)
class Design:
    """The columns (matrix − offsets)·weights, which are never formed all at once.

    Attributes:
        matrix: An array or a SciPy CSC array. Products with it are taken in its own precision.
        target: The right-hand side.
        noise: A column nearer than this to the span of others counts as dependent on them.
        weights: What each column is multiplied by, if anything.
        offsets: What is first subtracted from each column, if anything. It keeps a centred matrix sparse.
    """

    matrix: Any
    target: Array
    noise: float
    weights: Array | None = None
    offsets: Array | None = None

    @property
    def shape(self) -> tuple[int, int]:
        rows, columns = self.matrix.shape
        return rows, columns

    @property
    def dense(self) -> bool:
        return isinstance(self.matrix, np.ndarray)

    @property
    def floor(self) -> float:
        """The rounding error in 1 − ‖Qᵀa‖², the squared distance of a column from a span."""
        return max(16 * float(np.finfo(self.matrix.dtype).eps), self.noise**2)

    def correlate(self, vectors: Array) -> Array:
        """Return the inner products of a vector, or of each row of a matrix, with every column."""
        products: Array = np.ascontiguousarray(vectors.astype(self.matrix.dtype, copy=False) @ self.matrix)
        if self.offsets is not None:
            products -= vectors.sum(axis=-1, keepdims=True) * self.offsets
        if self.weights is not None:
            products *= self.weights
        return products

    def take(self, indices: Array | slice) -> Array:
        """Return some columns as a dense array in double precision."""
        block = self.matrix[:, indices]
        columns: Array = (block if self.dense else block.toarray()).astype(float, copy=False)
        if self.offsets is not None:
            columns = columns - self.offsets[indices]
        return columns if self.weights is None else columns * self.weights[indices]

    def factor(self, support: Array) -> Factors:
        """Fit the target on a support, less the columns that depend on earlier ones."""
        while True:
            Q, R = np.linalg.qr(self.take(support))
            dependent = np.flatnonzero(np.abs(R.diagonal()) <= self.noise)
            if not dependent.size:
                projected = self.target @ Q
                return Factors(support[: len(R)], Q, R[:, : len(R)], projected, self.target - Q @ projected)
            support = np.delete(support, dependent[0])  # the pivots after it mean nothing

    def cost(self, vectors: int) -> float:
        """Return the work of correlating so many vectors at once, and of ranking the products."""
        per_entry = 0.15 + 0.03 * vectors if self.dense else 1.0 + vectors
        return float(self.matrix.size * per_entry + 4 * vectors * self.shape[1]) * int(self.matrix.dtype.itemsize) / 4
