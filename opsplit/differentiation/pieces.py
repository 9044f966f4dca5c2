"""One block's part in the linear system of the gradient: μ = W·Kp.

Where W is infinite or vast, μ is an unknown of its own, a multiplier, and the block has an equation for it. The factors
hold each such row of K by a spring, Kp = softness·μ. A row that fixes a single entry of x is a pin, and takes that
entry out of the system.
"""

from abc import ABC, abstractmethod
from typing import Any, NamedTuple

import numpy as np

from opsplit.core.arrays import Array, norm
from opsplit.differentiation.curvature import LARGEST_PART, Local
from opsplit.differentiation.principal import Curvature, curvature_of
from opsplit.linalg.action import Action
from opsplit.linalg.equilibration import filled
from opsplit.linalg.measuring import sparse_matrix
from opsplit.linalg.spectrum import random_weights

_SOFT = 1e-7  # the softness of a spring, relative to that of the curvature along the same row
_STIFF = 1e3  # the tW from which a row gets a multiplier
_MEASURED = 4_000_000  # entries of an operator's matrix that is formed column by column
_WIDEST = 61  # the stride up to which a large operator is searched for a sparse matrix
_NONE: Array = np.zeros(0)


class Reaction(NamedTuple):
    """A piece's answer to p and its multipliers: μ in its own coordinates, Kᴴμ, and the residual of its equations."""

    dual: Array
    force: Array
    misfit: Array = _NONE


class Piece(ABC):
    """A block in the system.

    Attributes:
        pins: The entries of x that it fixes.
        count: The number of its multipliers.
        softness: That of each multiplier's spring.
        squared_units: The scale of the square of each misfit.
    """

    is_formed = False
    pins: Array = np.zeros(0, np.intp)
    count = 0
    softness = squared_units = _NONE

    def __init__(self, local: Local) -> None:
        self.local, self.K = local, local.block.K

    def restrict(self, free: Array) -> None:
        """Take note of the entries of x that nothing fixes."""
        self.free = free

    @abstractmethod
    def diagonal(self) -> Array:
        """Return the size of its curvature along each free entry."""

    @abstractmethod
    def approximation(self, scale: Array) -> Any:
        """Set its springs, given all the pieces' curvature. Return KᴴWK with them, or a diagonal in its place."""

    @abstractmethod
    def react(self, p: Array, multipliers: Array) -> Reaction: ...

    def held(self, p: Array) -> Array:
        """Return the rows of Kp that have multipliers."""
        return self.K.forward(p)

    def held_adjoint(self, multipliers: Array) -> Array:
        return self.K.backward(multipliers)

    def dual(self, reaction: Reaction, forces: Array) -> Array:
        """Return μ, with the part that puts these forces on its pins."""
        return reaction.dual

    def _diagonal_under(self, weights: Array | float) -> Array:
        """Estimate the diagonal of Kᴴ·weights·K on the free entries, with no matrix."""
        K, spread = self.K, np.broadcast_to(weights, self.K.range.size)
        if K.is_identity:
            return spread[self.free]
        by_entry = spread[:: 1 + K.range.is_complex].reshape(K.range.shape)
        return np.broadcast_to(K.domain.spread(K.squares.adjoint(by_entry)), K.domain.size)[self.free]


class Formed(Piece):
    """A block whose K and W are matrices. `matrix` is RK, or None for the identity."""

    is_formed = True

    def __init__(self, local: Local, curvature: Curvature, matrix: Any) -> None:
        super().__init__(local)
        self.weights, self.rotation = curvature
        if self.rotation is not None:
            matrix = self.rotation if matrix is None else self.rotation @ matrix
        self.matrix = matrix
        self._pin_rows, self._pin_values = self.pins, _NONE
        if not local.is_smooth:
            self._set_aside_stiff_rows()

    def _set_aside_stiff_rows(self) -> None:
        W, matrix = self.weights, self.matrix
        is_fixed = np.isinf(W)
        if matrix is None:
            self.pins = self._pin_rows = np.flatnonzero(is_fixed)
            self.weights, self._pin_values = np.where(is_fixed, 0.0, W), np.ones(self.pins.size)
            return
        is_stiff = W * self.local.steps > _STIFF
        lengths = _row_lengths(matrix)
        is_pin = is_fixed & (lengths == 1)
        if is_pin.any():
            self._pin_rows = np.flatnonzero(is_pin)
            rows = matrix[self._pin_rows]
            self.pins, self._pin_values = rows.nonzero()[1], rows @ np.ones(rows.shape[1])
        self._held = np.flatnonzero(is_stiff & ~is_pin & (lengths > 0))
        self.count, self._rows, self._compliance = self._held.size, matrix[self._held], 1 / W[self._held]
        self.weights = np.where(is_stiff, 0.0, W)

    def restrict(self, free: Array) -> None:
        self.free = free
        if self.matrix is not None:
            self._columns = self.matrix if free.size == self.matrix.shape[1] else self.matrix[:, free]
            self._squares = self._columns.power(2) if hasattr(self._columns, "power") else self._columns**2

    def diagonal(self) -> Array:
        sizes = np.abs(self.weights if self.weights.ndim == 1 else self.weights.diagonal())
        return np.asarray(sizes[self.free] if self.matrix is None else sizes @ self._squares)

    def approximation(self, scale: Array) -> Any:
        W, free = self.weights, self.free
        if self.matrix is None:
            return W[free] if W.ndim == 1 else W[free][:, free]
        if W.ndim == 2:
            return self._columns.T @ (W @ self._columns)
        if self.count:
            natural = filled((self._squares @ (1 / scale))[self._held])
            self.softness = np.maximum(_SOFT * natural, self._compliance)
            self.squared_units = np.maximum(natural, self._compliance)
            W = W.copy()
            W[self._held] = 1 / self.softness
        if not W.any():
            return np.zeros(free.size)
        rows, W = (self._columns, W) if W.all() else (self._columns[np.flatnonzero(W)], W[W != 0])
        return rows.T @ _scaled_rows(W, rows)

    def react(self, p: Array, multipliers: Array) -> Reaction:
        W, Kp = self.weights, p if self.matrix is None else self.matrix @ p
        dual, misfit = W @ Kp if W.ndim == 2 else W * Kp, _NONE
        if self.count:
            dual[self._held], misfit = multipliers, Kp[self._held] - self._compliance * multipliers
        return Reaction(dual, dual if self.matrix is None else self.matrix.T @ dual, misfit)

    def held(self, p: Array) -> Array:
        return np.asarray(self._rows @ p)

    def held_adjoint(self, multipliers: Array) -> Array:
        return np.asarray(self._rows.T @ multipliers)

    def dual(self, reaction: Reaction, forces: Array) -> Array:
        dual = reaction.dual.copy()
        dual[self._pin_rows] = forces[self.pins] / self._pin_values
        return dual if self.rotation is None else np.asarray(self.rotation.T @ dual)


class ByGradient(Piece):
    """A block with a gradient, whose K or W is known only by products."""

    def __init__(self, local: Local, curvature: Curvature | None) -> None:
        super().__init__(local)
        self._weights = None if curvature is None else curvature.weights

    def _times(self, Kp: Array) -> Array:
        if (W := self._weights) is None:
            return self.local.adjoint(Kp)
        return np.asarray(W @ Kp if W.ndim == 2 else W * Kp)

    def diagonal(self) -> Array:
        if (W := self._weights) is None:
            probe = random_weights((self.K.range.size,))
            self._diagonal = self._diagonal_under(norm(self._times(probe)) / norm(probe))
        else:
            self._diagonal = self._diagonal_under(np.abs(W if W.ndim == 1 else W.diagonal()))
        return self._diagonal

    def approximation(self, scale: Array) -> Array:
        return self._diagonal

    def react(self, p: Array, multipliers: Array) -> Reaction:
        dual = self._times(self.K.forward(p))
        return Reaction(dual, self.K.backward(dual))


class ByProx(Piece):
    """A block with a prox, whose K or W is known only by products. All of μ is a multiplier.

    Its equation is Kp = Jᵀ(Kp + tμ), and its springs have the softness t, as in a step of ADMM. If W is known, then
    J = (I + tW)⁻¹ is known at every step, and it takes the one that balances the curvature of the other pieces.
    """

    def __init__(self, local: Local, curvature: Curvature | None) -> None:
        super().__init__(local)
        self.count = self.K.range.size
        self._curvature = curvature if curvature is not None and (curvature.weights >= 0).all() else None

    def diagonal(self) -> Array:
        return np.zeros(self.free.size)

    def approximation(self, scale: Array) -> Array:
        self.softness = self.squared_units = self.local.steps
        if self._curvature is not None:
            step = float(np.mean(self._diagonal_under(1.0) / scale)) or 1.0
            self.softness = self.squared_units = np.full(self.count, step)
            self._slopes = 1 / (1 + step * self._curvature.weights)
        return self._diagonal_under(1 / self.softness)

    def _derivative(self, move: Array) -> Array:
        if self._curvature is None:
            return self.local.adjoint(move)
        R = self._curvature.rotation
        return np.asarray(self._slopes * move if R is None else R.T @ (self._slopes * (R @ move)))

    def react(self, p: Array, multipliers: Array) -> Reaction:
        # With the factor 2, the equation is that of the springs where J is a half.
        Kp = self.K.forward(p)
        misfit = 2 * (Kp - self._derivative(Kp + self.local.sign * self.softness * multipliers))
        return Reaction(multipliers, self.K.backward(multipliers), misfit)


def piece_of(local: Local) -> Piece:
    K, curvature = local.block.K, curvature_of(local)
    if curvature is not None:
        matrix = None if K.is_identity else _matrix(K, is_needed=not local.is_smooth)
        if K.is_identity or matrix is not None:
            return Formed(local, curvature, matrix)
    return (ByGradient if local.is_smooth else ByProx)(local, curvature)


def _matrix(K: Action, *, is_needed: bool) -> Any:
    """Return a map's real matrix, or None. A large operator is searched for a sparse one only if that `is_needed`."""
    from scipy import sparse

    if not K.is_matrix_free:
        matrix = K.matrix()
        return sparse.csr_array(matrix) if sparse.issparse(matrix) else matrix
    if K.domain.size <= LARGEST_PART and K.domain.size * K.range.size <= _MEASURED:
        return K.dense
    return K.once("short rows", lambda: sparse_matrix(K, _WIDEST)) if is_needed and K.is_exact else None


def _row_lengths(matrix: Any) -> Array:
    """Return the number of nonzeros in each row."""
    if isinstance(matrix, np.ndarray):
        return np.asarray(np.count_nonzero(matrix, axis=1))
    return np.diff(matrix.indptr if matrix.data.all() else (matrix != 0).indptr)


def _scaled_rows(factors: Array, matrix: Any) -> Any:
    if isinstance(matrix, np.ndarray):
        return factors[:, None] * matrix
    scaled = matrix.copy()
    scaled.data *= factors.repeat(np.diff(matrix.indptr))
    return scaled
