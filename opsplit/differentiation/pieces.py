"""One block's part in the linear system of the gradient: μ = W·Kp.

Where W is infinite or vast, μ is an unknown of its own, a multiplier, and the block has an equation for it. The factors
hold each such row of K by a spring, Kp = softness·μ. The simplest of them are left to `elimination`.
"""

from abc import ABC, abstractmethod
from typing import Any, NamedTuple

import numpy as np

from opsplit.core.arrays import Array, norm
from opsplit.differentiation.curvature import LARGEST_PART, Local
from opsplit.differentiation.elimination import Elimination, Rows, links_among, pins_among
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
        pins: Its rows that fix an entry of x.
        links: Those that join two. A small system does without, and so gets the multipliers of least norm.
        count: The number of its multipliers.
        softness: That of each multiplier's spring.
        squared_units: The scale of the square of each misfit.
    """

    is_formed = False
    pins = links = Rows()
    count = 0
    softness = squared_units = _NONE

    def __init__(self, local: Local) -> None:
        self.local, self.K = local, local.block.K

    def restrict(self, left: Elimination) -> None:
        """Take note of the unknowns that the pins and links of all the pieces leave."""
        self.left = left

    @abstractmethod
    def diagonal(self) -> Array:
        """Return the size of its curvature along each of those."""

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

    def dual(self, reaction: Reaction, of_pins: Array, of_links: Array) -> Array:
        """Return μ, given the multipliers of its pins and links."""
        return reaction.dual

    def _diagonal_under(self, weights: Array | float) -> Array:
        """Estimate the diagonal of Kᴴ·weights·K, with no matrix."""
        K, spread = self.K, np.broadcast_to(weights, self.K.range.size)
        if K.is_identity:
            return self.left.gathered(spread)
        by_entry = spread[:: 1 + K.range.is_complex].reshape(K.range.shape)
        return self.left.gathered(np.broadcast_to(K.domain.spread(K.squares.adjoint(by_entry)), K.domain.size))


class Formed(Piece):
    """A block whose K and W are matrices. `matrix` is RK, or None for the identity."""

    is_formed = True

    def __init__(self, local: Local, curvature: Curvature, matrix: Any) -> None:
        super().__init__(local)
        self.weights, self.rotation = curvature
        if self.rotation is not None:
            matrix = self.rotation if matrix is None else self.rotation @ matrix
        self.matrix = _without_stored_zeros(matrix)
        if not local.is_smooth:
            self._set_aside_stiff_rows()

    def _set_aside_stiff_rows(self) -> None:
        W, matrix = self.weights, self.matrix
        fixed = np.flatnonzero(np.isinf(W))
        if matrix is None:
            self.pins, self.weights = Rows(fixed, fixed, values=np.ones(fixed.size)), np.where(np.isinf(W), 0.0, W)
            return
        self.pins = pins_among(matrix, fixed)
        if matrix.shape[1] > LARGEST_PART:
            self.links = links_among(matrix, fixed)
        is_stiff = W * self.local.steps > _STIFF
        is_held = is_stiff & (matrix.any(axis=1) if isinstance(matrix, np.ndarray) else np.diff(matrix.indptr) > 0)
        is_held[self.pins.rows] = is_held[self.links.rows] = False
        self._held = np.flatnonzero(is_held)
        self.count, self._rows, self._compliance = self._held.size, matrix[self._held], 1 / W[self._held]
        self.weights = np.where(is_stiff, 0.0, W)

    def restrict(self, left: Elimination) -> None:
        """Only the rows that have a weight or a multiplier go into the factors."""
        self.left = left
        if self.matrix is None:
            return
        is_used = self.weights != 0 if self.weights.ndim == 1 else np.ones(self.weights.shape[0], bool)
        if self.count:
            is_used[self._held] = True
        self._used = np.flatnonzero(is_used)
        rows = self.matrix if is_used.all() else self.matrix[self._used]
        self._columns, self._squares = left.columns(rows), left.columns(rows, squared=True)

    def diagonal(self) -> Array:
        sizes = np.abs(self.weights if self.weights.ndim == 1 else self.weights.diagonal())
        return self.left.gathered(sizes) if self.matrix is None else np.asarray(sizes[self._used] @ self._squares)

    def approximation(self, scale: Array) -> Any:
        W, left = self.weights, self.left
        if self.matrix is None:
            return left.gathered(W) if W.ndim == 1 else left.columns(left.columns(W).T)
        if W.ndim == 2:
            return self._columns.T @ (W @ self._columns)
        if self.count:
            natural = filled((self._squares @ (1 / scale))[self._used.searchsorted(self._held)])
            self.softness = np.maximum(_SOFT * natural, self._compliance)
            self.squared_units = np.maximum(natural, self._compliance)
            W = W.copy()
            W[self._held] = 1 / self.softness
        return self._columns.T @ _scaled_rows(W[self._used], self._columns) if self._used.size else np.zeros(left.count)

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

    def dual(self, reaction: Reaction, of_pins: Array, of_links: Array) -> Array:
        dual = reaction.dual.copy()
        dual[self.pins.rows], dual[self.links.rows] = of_pins, of_links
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
        return np.zeros(self.left.count)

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
    if not K.is_matrix_free:
        return K.matrix()
    if K.domain.size <= LARGEST_PART and K.domain.size * K.range.size <= _MEASURED:
        return K.dense
    return sparse_matrix(K, _WIDEST) if is_needed and K.is_exact else None


def _without_stored_zeros(matrix: Any) -> Any:
    """Return a sparse matrix in CSR form, with each nonzero stored once."""
    from scipy import sparse

    if matrix is None or isinstance(matrix, np.ndarray):
        return matrix
    rows = sparse.csr_array(matrix, copy=True)
    rows.sum_duplicates()
    rows.eliminate_zeros()
    return rows


def _scaled_rows(factors: Array, matrix: Any) -> Any:
    if isinstance(matrix, np.ndarray):
        return factors[:, None] * matrix
    scaled = matrix.copy()
    scaled.data *= factors.repeat(np.diff(matrix.indptr))
    return scaled
