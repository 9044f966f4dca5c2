"""Newton directions for the subproblem, with a dense Hessian from differences."""

import math
from typing import Any, NamedTuple

import numpy as np

from opsplit.core.arrays import Array
from opsplit.core.costs import count_factorisation
from opsplit.linalg.equilibration import filled
from opsplit.methods.lagrangian.directions import Direction, Directions
from opsplit.methods.lagrangian.function import Lagrangian, Piece, Point
from opsplit.methods.newton.derivatives import differenced_curvatures, differenced_hessian

_SHARE = 0.1  # no entry's size is below this share of the largest, after scaling by the curvatures
_NEAR, _USES = 1e-3, 2  # differences serve within this relative distance, for so many full steps of one subproblem
_DAMPING = 0.1  # at the start of a subproblem, at most


class Differences(NamedTuple):
    """What the nudge of each entry of x does, in a row of a dense or sparse matrix for each.

    Attributes:
        curvatures: To the Lagrangian's gradient, times the nudges.
        moves: To the argument of each enveloped piece.
    """

    x: Array
    nudges: Array
    curvatures: Any
    moves: dict[int, Any]


class NewtonDirections(Directions):
    """The Hessian takes a gradient for each entry of x. Its eigenvalues are made positive, and it is damped."""

    inexactness, fall = 0.03, 0.02

    def __init__(self, function: Lagrangian, sizes: Array, precision: float) -> None:
        super().__init__(function, sizes, precision)
        self.damping = _DAMPING
        """A step is at most about the sizes of x over this."""
        self._known: Differences | None = None
        self._uses = 0

    def moved(self, before: Point, after: Point, length: float) -> None:
        self._uses = self._uses + 1 if length == 1 and self._uses < _USES else 0
        if not self._uses:
            self._known = None
        if length == 1:
            self.damping = max(self.damping / (10 if self.damping <= 1 else 100), 1e-12)
        elif length < 0.3:
            reach = float((np.abs(after.x - before.x) / self.sizes).max())
            self.damping = min(max(10 * self.damping, min(0.01 / (reach or math.inf), 1.0)), 1e12)

    def changed(self, *, steps: bool) -> None:
        self._uses, self.damping = 0, min(self.damping, _DAMPING)

    def gain(self, direction: Direction) -> float:
        """Strong damping hides it."""
        return super().gain(direction) * max(self.damping, 1.0) ** 2

    def _resize(self, x: Array, curvatures: Array) -> None:
        """An entry near 0 gets its size from the others. Sizes fall slowly, since x may only be passing by 0."""
        own, roots = np.abs(x), np.sqrt(curvatures)
        floors = np.fmin(float((own * roots).max()) / roots, own.max())
        self.sizes = np.maximum(np.maximum(own, _SHARE * floors), np.maximum(self.sizes / 3, 1e-140))

    def _differences_near(self, point: Point) -> Differences:
        if self._known is None or (np.abs(point.x - self._known.x) > _NEAR * self.sizes).any():
            self._known = self._differences(point)
        return self._known

    def _differences(self, point: Point) -> Differences:
        function, nudges = self.function, (point.x + self.nudge * self.sizes) - point.x
        still = [np.zeros_like(u) for u in point.mapped.arguments], np.zeros_like(point.x)
        arguments, gradients = zip(*[function.nudged(point, move) or still for move in np.diag(nudges)], strict=True)
        moves = {index: np.array([each[index] for each in arguments]) for index, _ in function.enveloped}
        return Differences(point.x, nudges, np.array(gradients) * nudges, moves)

    def _hessian(self, point: Point) -> Any:
        """Return that of the Lagrangian, plus KᵀDK for the second derivative D of each envelope."""
        _, nudges, total, moves = self._differences_near(point)
        for index, piece in self.function.enveloped:
            total = total + self._dual_changes(point, index, piece, moves[index]) @ moves[index].T
        hessian: Array = (total + total.T) / nudges / (2 * nudges[:, None])
        return hessian

    def _dual_changes(self, point: Point, index: int, piece: Piece, moves: Array) -> Array:
        """Return how ŷ changes for each row of moves of u."""
        if piece.is_separable:
            return moves * self._second_derivatives(point, index, piece, np.abs(moves).max(axis=0))
        w, p = point.mapped.arguments[index] + piece.mu * piece.y, point.proxes[index]
        self.function.evaluations += len(moves)
        return np.asarray((moves - (np.array([piece.prox(w + move) for move in moves]) - p)) / piece.mu)

    def _second_derivatives(self, point: Point, index: int, piece: Piece, moves: Array) -> Array:
        """Return those of a separable envelope, over moves of u that are at least this long."""
        w, p = point.mapped.arguments[index] + piece.mu * piece.y, point.proxes[index]
        self.function.evaluations += 1
        nudges = (w + np.copysign(filled(np.maximum(moves, self.nudge * np.abs(w))), w - p)) - w
        shares = (nudges - (piece.prox(w + nudges) - p)) / (nudges * piece.mu)
        return np.asarray(np.where(np.isfinite(shares), shares, 0.0))

    def __call__(self, point: Point) -> Direction:
        hessian, gradient = self._hessian(point), point.gradient
        self._resize(point.x, diagonal := np.abs(hessian.diagonal()))
        unit, steepest = 1 / (self.sizes * self.sizes), float(np.abs(gradient * self.sizes).max())
        (move, subgradient, steps, residual), z, ahead = self._forward_backward(
            point, filled(diagonal + steepest * unit)
        )
        damping = self.damping * float(np.abs(residual * self.sizes).max()) * unit
        if self.function.kept is None:
            return Direction(self._solved(hessian, damping, -gradient), subgradient, steps, residual)
        # From the forward-backward point, a Newton step along the directions in which g is smooth.
        right = -(gradient + subgradient + hessian @ move + damping * move)
        if self.is_separable:
            curvatures = differenced_curvatures(self.function.prox, z, ahead, steps)
            if (free := np.flatnonzero(curvatures < math.inf)).size:
                along = self._solved(hessian[free][:, free], damping[free], right[free], curvatures[free])
                move[free] += along
                subgradient[free] += curvatures[free] * along
        else:
            curvatures, rows = self._free_directions(z, ahead, float(steps))
            if curvatures.size:
                along = self._solved(rows @ hessian @ rows.T, rows**2 @ damping, rows @ right, curvatures)
                move, subgradient = move + along @ rows, subgradient + (curvatures * along) @ rows
        return Direction(move, subgradient, steps, residual)

    def _free_directions(self, z: Array, ahead: Array, step: float) -> tuple[Array, Array]:
        """Return the finite second derivatives of g, and their directions as orthonormal rows."""
        prox, space = self.function.prox, self.function.space
        curvatures, rows = differenced_hessian(
            lambda w, own: space.shaped(prox(space.flat(w), own)),
            space,
            np.arange(z.size)[None],
            space.shaped(z),
            space.shaped(ahead),
            step,
        )
        free = curvatures < math.inf
        return curvatures[free] / step, rows[free] * math.sqrt(step)

    def _solved(self, hessian: Any, damping: Array, right: Array, of_g: Array | float = 0.0) -> Array:
        """Solve with the magnitudes of the eigenvalues, after scaling to a unit diagonal, and with damping added."""
        scale = 1 / np.sqrt(filled(np.abs(hessian.diagonal() + of_g) + damping))
        scaled, diagonal = hessian * scale * scale[:, None], np.s_[:: len(scale) + 1]
        scaled.flat[diagonal] += of_g * scale * scale
        if not np.isfinite(scaled).all():
            return np.zeros_like(right)
        count_factorisation()
        values, vectors = np.linalg.eigh(scaled)
        if values[0] < 0:
            scaled = (vectors * np.abs(values)) @ vectors.T
        scaled.flat[diagonal] += damping * scale * scale + 1e-14 * max(-values[0], values[-1], 1.0)
        return np.asarray(scale * np.linalg.solve(scaled, scale * right))
