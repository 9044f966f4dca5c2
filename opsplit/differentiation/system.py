"""The system of a Newton step, solved for the right side v. With p the move of x and μ that of each dual:

    Σ Kᴴμ + Tp = v        μ = W·Kp

T is the curvature of nonlinear maps under the duals. Where W is infinite, Kp is 0 and μ is a multiplier. The system is
singular if the duals are not unique, so it is factored with bounds on W, and refinement or GMRES takes their effect away.
What is known only by products enters those factors by a diagonal.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from opsplit.core.arrays import Array, inner, norm
from opsplit.core.errors import NoGradientError
from opsplit.differentiation.curvature import LARGEST_PART, Local
from opsplit.differentiation.factors import inverse_of
from opsplit.linalg.action import Action, Space
from opsplit.linalg.equilibration import filled
from opsplit.linalg.measuring import sparse_matrix
from opsplit.linalg.spectrum import random_weights

_SOFT = 1e-7  # the inverse of the bound on W, relative to the curvature along the same row
_RIDGES = 1e-13, 1e-8  # the least eigenvalue that the factors resolve: of exact entries, and under rounding or noise
_TIGHT, _ENOUGH = 1e-10, 1e-6  # relative residuals: the goal, and what is accepted once nothing more is gained
_REFINEMENTS, _RESTART, _CYCLES = 10, 100, 40
_MEASURED = 4_000_000  # entries of an operator's matrix that is formed column by column

Product = Callable[[Array], Array]


class Adjoint(NamedTuple):
    """p, and μ for each block."""

    move: Array
    duals: list[Array]


def _matrix(K: Action, *, is_needed: bool) -> Any:
    """Return a map's real matrix, or None. A large operator is searched for a sparse one only if that `is_needed`."""
    if not K.is_matrix_free:
        return K.matrix()
    if K.domain.size <= LARGEST_PART and K.domain.size * K.range.size <= _MEASURED:
        return K.dense
    return sparse_matrix(K, 61) if is_needed and K.is_exact else None


def _times(W: Any, other: Any) -> Any:
    """Return the product with a matrix, or with a diagonal that is given as a vector."""
    if W.ndim == 2 or other.ndim == 1:
        return W @ other if W.ndim == 2 else W * other
    return W[:, None] * other if isinstance(other, np.ndarray) else other.multiply(W[:, None]).tocsr()


class _Piece:
    """One block in the system. It is `formed` if its map and its W are matrices.

    Attributes:
        rows: The rows of K that are fixed, if it is formed, but for those that fix one entry of x.
        count: The number of its multipliers. If it is not formed and has no gradient, that is all of μ.
    """

    def __init__(self, local: Local) -> None:
        self.local, self.K, self.curvature = local, local.block.K, local.curvature
        self.is_plain = self.K.is_identity
        has_matrix = self.curvature is not None
        self.matrix = _matrix(self.K, is_needed=not local.is_smooth) if has_matrix and not self.is_plain else None
        self.formed = has_matrix and (self.is_plain or self.matrix is not None)
        self.fixed = self.curvature.fixed if self.formed and self.curvature else None
        self.rows = self.fixed if self.fixed is None or self.is_plain else self.fixed @ self.matrix
        self.pins: Array = np.zeros(0, np.intp)
        if hasattr(self.rows, "indptr"):
            self._find_pins()
        self.count = self.rows.shape[0] if self.rows is not None else 0
        if not (self.formed or local.is_smooth):
            self.count = self.K.range.size

    def _find_pins(self) -> None:
        rows = self.rows.tocsr()
        rows.eliminate_zeros()
        lengths = np.diff(rows.indptr)
        first = rows.indptr[:-1][self.__dict__.setdefault("is_pin", lengths == 1)]
        self.pins, self.pin_values = rows.indices[first], rows.data[first]
        self.is_row = lengths > 1
        self.rows = rows[self.is_row] if self.is_row.any() else None

    def forward(self, p: Array) -> Array:
        return self.K.forward(p) if self.matrix is None else np.asarray(self.matrix @ p)

    def backward(self, v: Array) -> Array:
        return self.K.backward(v) if self.matrix is None else np.asarray(self.matrix.T @ v)

    def dual(self, Kp: Array, multipliers: Array) -> Array:
        """Return μ, without the part that fixes single entries."""
        if not self.formed:
            return self.local.adjoint(Kp) if self.local.is_smooth else multipliers
        assert self.curvature is not None
        dual: Array = _times(self.curvature.finite, Kp)
        if self.count:
            dual = dual + self.fixed.T @ self._among_fixed(multipliers, getattr(self, "is_row", slice(None)))
        return dual

    def _among_fixed(self, values: Array, where: Any) -> Array:
        every = np.zeros(self.fixed.shape[0])
        every[where] = values
        return every

    def pinning(self, forces: Array) -> Array:
        """Return the part of μ that puts these forces on the entries that it fixes."""
        return np.asarray(self.fixed.T @ self._among_fixed(forces[self.pins] / self.pin_values, self.is_pin))

    is_pin: Array

    def misfit(self, p: Array, Kp: Array, multipliers: Array) -> Array:
        """Return the residual of its own equations. For a prox that is 2(Kp − Jᵀ(Kp + tμ)), as if J were about ½."""
        if self.formed:
            return np.asarray(self.rows @ p)
        local = self.local
        return 2 * (Kp - local.adjoint(Kp + local.sign * local.steps * multipliers))

    def typical_weights(self) -> Array | float:
        """Return a diagonal that stands for W."""
        local = self.local
        if not local.is_smooth:
            return 1 / local.steps
        if self.curvature is not None:
            W = self.curvature.finite
            return np.abs(W if W.ndim == 1 else W.diagonal())
        probe = random_weights((self.K.range.size,))
        return norm(local.adjoint(probe)) / norm(probe)

    def diagonal(self, free: Array) -> Array:
        """Return the diagonal of KᴴWK under those weights, for the free entries of x."""
        weights = np.broadcast_to(self.typical_weights(), self.K.range.size)
        if self.is_plain:
            return weights[free]
        if self.matrix is not None:
            return np.asarray((self.columns * self.columns).T @ weights)
        by_entry = weights[:: 1 + self.K.range.is_complex].reshape(self.K.range.shape)
        return np.broadcast_to(self.K.domain.spread(self.K.squares.adjoint(by_entry)), self.K.domain.size)[free]

    def keep(self, free: Array) -> None:
        """Take note of the entries of x that nothing fixes."""
        if self.matrix is not None:
            self.columns = self.matrix if free.size == self.matrix.shape[1] else self.matrix[:, free]
        if self.rows is not None:
            self.free_rows = self.rows if free.size == self.rows.shape[1] else self.rows[:, free]

    def hessian(self, free: Array) -> Any:
        """Return the finite part of KᴴWK on those, or its diagonal if that is all."""
        assert self.curvature is not None
        W = self.curvature.finite
        if self.is_plain:
            return W[free] if W.ndim == 1 else W[free][:, free]
        return self.columns.T @ _times(W, self.columns) if W.ndim == 2 or W.any() else np.zeros(free.size)


class System:
    """The system at one solution. `turn` is the product with T, if there is one. `precision` is that of the maps."""

    def __init__(self, space: Space, blocks: Sequence[Local], turn: Product | None, precision: float) -> None:
        self.size, self.turn, self.precision = space.size, turn, precision
        self.pieces = [_Piece(local) for local in blocks]
        self.pinned = np.bincount(np.concatenate([piece.pins for piece in self.pieces]), minlength=space.size)
        self.free = free = np.flatnonzero(self.pinned == 0)
        for piece in self.pieces:
            piece.keep(free)
        self.holders = [piece for piece in self.pieces if piece.count]
        self.ends = np.cumsum([free.size, *(piece.count for piece in self.holders)])[:-1]
        if free.size:
            self._factor()

    def _factor(self) -> None:
        free, pieces = self.free, self.pieces
        diagonals = [piece.diagonal(free) for piece in pieces]
        parts = [piece.hessian(free) if piece.formed else own for piece, own in zip(pieces, diagonals, strict=True)]
        self.is_formed = all(piece.formed for piece in pieces) and (self.turn is None or free.size <= LARGEST_PART)
        if self.turn is not None and free.size <= LARGEST_PART:
            matrix = np.array([self.turn(self._spread(column))[free] for column in np.eye(free.size)])
            parts.append((matrix + matrix.T) / 2)
            diagonals.append(np.abs(matrix.diagonal()))
            self.turn = lambda p: self._spread(parts[len(pieces)] @ p[free])
        self.scale = filled(sum(diagonals, np.zeros(free.size)))
        self.softness: list[Array] = []
        for piece in self.holders:
            if piece.formed:
                rows = piece.free_rows
                self.softness.append(_SOFT * filled(np.asarray((rows * rows) @ (1 / self.scale))))
                parts.append(rows.T @ _times(1 / self.softness[-1], rows))
            else:
                self.softness.append(piece.local.steps)
        is_noisy = self.turn is not None or self.precision > _TIGHT or bool(self.holders)
        self.ridge = _RIDGES[
            is_noisy or any(each.local.is_smooth and each.local.block.hessian is None for each in pieces)
        ]
        self.inverse = inverse_of(parts, self.scale, self.ridge, is_whole=self.is_formed)
        rigidity = (
            own / _SOFT if piece.formed else own for piece, own in zip(self.holders, self.softness, strict=True)
        )
        self.units = np.sqrt(np.concatenate([self.scale, *rigidity]))

    def _spread(self, free: Array) -> Array:
        p = np.zeros(self.size)
        p[self.free] = free
        return p

    def _forces(self, unknowns: Array) -> tuple[Array, list[Array], Array, list[Array]]:
        """Return p, each μ, Σ Kᴴμ + Tp, and the residuals of the pieces' own equations."""
        free, *others = np.split(unknowns, self.ends)
        p, multipliers = self._spread(free), dict(zip(self.holders, others, strict=True))
        total = np.zeros(self.size) if self.turn is None else self.turn(p)
        duals, misfits = [], []
        for piece in self.pieces:
            Kp, own = piece.forward(p), multipliers.get(piece, np.zeros(0))
            duals.append(piece.dual(Kp, own))
            total = total + piece.backward(duals[-1])
            if piece.count:
                misfits.append(piece.misfit(p, Kp, own))
        return p, duals, total, misfits

    def _product(self, unknowns: Array) -> Array:
        _, _, total, misfits = self._forces(unknowns)
        return np.concatenate([total[self.free], *misfits]) / self.units

    def _correction(self, residual: Array) -> Array:
        """Solve the system in which each row is held by a spring of its softness."""
        right, *misfits = np.split(residual * self.units, self.ends)
        each = [*zip(self.holders, misfits, self.softness, strict=True)]
        for piece, misfit, softness in each:
            pull = misfit / softness
            right = right + (piece.free_rows.T @ pull if piece.formed else piece.backward(pull)[self.free])
        free = self.inverse(right)
        p = self._spread(free)
        moved = ((piece.free_rows @ free if piece.formed else piece.forward(p)) for piece, _, _ in each)
        return np.concatenate([free, *((Kp - misfit) / own for Kp, (_, misfit, own) in zip(moved, each, strict=True))])

    def solve(self, v: Array) -> Adjoint:
        """Return p and μ, or raise if there are none."""
        unknowns = np.zeros(self.free.size + sum(piece.count for piece in self.holders))
        if v[self.free].any():
            unknowns = self._unknowns(np.concatenate([v[self.free], unknowns[self.free.size :]]) / self.units)
        p, duals, total, _ = self._forces(unknowns)
        forces = (v - total) / np.maximum(self.pinned, 1)
        return Adjoint(
            p,
            [
                own + piece.pinning(forces) if piece.pins.size else own
                for piece, own in zip(self.pieces, duals, strict=True)
            ],
        )

    def _unknowns(self, right: Array) -> Array:
        size, goal = norm(right), max(_TIGHT, self.precision)
        unknowns, residual = np.zeros_like(right), right
        for improve in (*[self._correction] * (_REFINEMENTS if self.is_formed else 0), *[self._by_gmres] * _CYCLES):
            if norm(residual) <= goal * size:
                break
            trial = unknowns + improve(residual)
            left = right - self._product(trial)
            self._require_unique(trial, size)
            gain = norm(left) / norm(residual)
            if gain < 1:
                unknowns, residual = trial, left
            if not gain < 0.5 and norm(residual) <= max(_ENOUGH, 100 * self.precision) * size:
                break
            if not gain < 0.99 and improve == self._by_gmres:
                break
        if not norm(residual) <= max(_ENOUGH, 100 * self.precision) * size:
            raise NoGradientError(
                "The linear system of the gradient could not be solved: its relative residual stays at "
                f"{norm(residual) / size:.2g}. The solution may not be unique along v. Add a small SquaredNorm to the "
                "problem, or solve it to a tighter tol."
            )
        return unknowns

    def _by_gmres(self, residual: Array) -> Array:
        from scipy.sparse.linalg import LinearOperator, gmres

        operator = LinearOperator((residual.size,) * 2, lambda z: self._product(self._correction(z)), dtype=float)
        return self._correction(gmres(operator, residual, rtol=1e-8, restart=_RESTART, maxiter=1)[0])

    def _require_unique(self, unknowns: Array, size: float) -> None:
        """A move that only the ridge has bounded is one along which the objective is flat and the constraints hold."""
        free = unknowns[: self.free.size]
        if self.ridge * np.sqrt(inner(free, self.scale * free)) <= 1e-3 * size:
            return
        p, _, total, _ = self._forces(unknowns)
        if not abs(inner(p, total)) > self.ridge * inner(free, self.scale * free):
            raise NoGradientError(
                "The solution is not unique along v: the objective stays the same in a direction that changes "
                "⟨v, solution⟩, so there is no gradient. Add a small SquaredNorm to the problem to make it unique."
            )
