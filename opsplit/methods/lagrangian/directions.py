"""Directions for the subproblem φ + g: by Newton's method with a differenced Hessian, or by L-BFGS.

Both work on the entries that the prox of g leaves free, as the structured form of PANOC does.
"""

import math
from abc import ABC, abstractmethod
from collections import deque
from typing import NamedTuple

import numpy as np

from opsplit.core.arrays import Array
from opsplit.linalg.equilibration import filled
from opsplit.linalg.spectrum import random_weights
from opsplit.methods.lagrangian.function import Lagrangian, Piece, Point
from opsplit.methods.newton.derivatives import differenced_curvatures, differenced_hessian
from opsplit.prox.step_arrays import Step

_SHARE = 0.1  # no entry's size is below this share of the largest, after scaling by the curvatures
_NEAR, _USES = 1e-3, 2  # differences serve within this relative distance, for so many full steps of one subproblem
_DAMPING = 0.1  # at the start of a subproblem, at most
_MEMORY = 20  # the pairs that L-BFGS keeps
_PROBES = 8  # differences by which a large problem's diagonal is estimated


class Direction(NamedTuple):
    """The arc τ ↦ prox(g, x + τ(move + γ·subgradient), τγ) for γ = `steps`, which ends near x + move.

    Attributes:
        subgradient: The one that g is predicted to have there.
        residual: ∇φ plus the subgradient that a forward-backward step finds. It is 0 at a stationary point.
    """

    move: Array
    subgradient: Array
    steps: Step
    residual: Array


class Directions(ABC):
    """It learns from each step.

    Attributes:
        sizes: The size of each entry of x.
        inexactness: The share of the gap below which a predicted decrease ends a subproblem.
        fall: The share of the violation that an update may leave. A stiffer penalty leaves less, and is harder.
    """

    inexactness: float
    fall: float

    def __init__(self, function: Lagrangian, sizes: Array, precision: float) -> None:
        self.function, self.sizes, self.nudge = function, sizes, math.sqrt(precision)
        g = function.kept
        self.is_separable = g is None or (g.ties is None and not function.space.is_complex)
        self.concavity = 0.0 if g is None or g.facts.convex else max(-g.factor * (g.facts.curvature or 0), 0.0)

    @abstractmethod
    def __call__(self, point: Point) -> Direction: ...

    @abstractmethod
    def moved(self, before: Point, after: Point, length: float) -> None:
        """Take note of a step of this length along the last arc. 0 is a forward-backward step in its place."""

    @abstractmethod
    def changed(self, *, steps: bool) -> None:
        """Take note that the multipliers have changed, and perhaps the steps μ."""

    def gain(self, direction: Direction) -> float:
        """Return an estimate of what the subproblem has left to gain."""
        return abs(float(direction.residual @ direction.move))

    def _forward_backward(self, point: Point, curvatures: Array) -> tuple[Step, Array, Array]:
        """Return the steps for these curvatures, and the argument and the result of the prox."""
        if self.concavity:
            curvatures = np.maximum(curvatures, 2 * self.concavity)
        steps = 1 / curvatures if self.is_separable else 1 / float(curvatures.max())
        z = point.x - steps * point.gradient
        return steps, z, self.function.prox(z, steps)

    def _resize(self, x: Array, curvatures: Array) -> None:
        """An entry near 0 gets its size from the others. Sizes fall slowly, since x may only be passing by 0."""
        own, roots = np.abs(x), np.sqrt(curvatures)
        floors = np.fmin(float((own * roots).max()) / roots, max(float(own.max()), 0.0))
        self.sizes = np.maximum(np.maximum(own, _SHARE * floors), np.maximum(self.sizes / 3, 1e-140))


class _Differences(NamedTuple):
    """What the nudge of each entry of x does, in a row for each.

    Attributes:
        curvatures: To the Lagrangian's gradient, times the nudges.
        moves: To the argument of each enveloped piece.
    """

    x: Array
    nudges: Array
    curvatures: Array
    moves: dict[int, Array]


class NewtonDirections(Directions):
    """The Hessian takes a gradient for each entry of x. Its eigenvalues are made positive, and it is damped."""

    inexactness, fall = 0.03, 0.02

    def __init__(self, function: Lagrangian, sizes: Array, precision: float) -> None:
        super().__init__(function, sizes, precision)
        self.damping = _DAMPING
        """A step is at most about the sizes of x over this."""
        self._known: _Differences | None = None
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

    def _differences(self, point: Point) -> _Differences:
        function, nudges = self.function, (point.x + self.nudge * self.sizes) - point.x
        still = [np.zeros_like(u) for u in point.mapped.arguments], np.zeros_like(point.x)
        arguments, gradients = zip(*[function.nudged(point, move) or still for move in np.diag(nudges)], strict=True)
        moves = {index: np.array([each[index] for each in arguments]) for index, _ in function.enveloped}
        return _Differences(point.x, nudges, np.array(gradients) * nudges, moves)

    def _hessian(self, point: Point) -> Array:
        """Return that of the Lagrangian, plus KᵀDK for the second derivative D of each envelope."""
        if self._known is None or (np.abs(point.x - self._known.x) > _NEAR * self.sizes).any():
            self._known = self._differences(point)
        _, nudges, total, moves = self._known
        for index, piece in self.function.enveloped:
            total = total + self._dual_changes(point, index, piece, moves[index]) @ moves[index].T
        hessian: Array = (total + total.T) / nudges / (2 * nudges[:, None])
        return hessian

    def _dual_changes(self, point: Point, index: int, piece: Piece, moves: Array) -> Array:
        """Return how ŷ changes for each row of moves of u."""
        w, p = point.mapped.arguments[index] + piece.mu * piece.y, point.proxes[index]
        if piece.block.ties is None and not piece.space.is_complex:
            self.function.evaluations += 1
            nudges = np.maximum(np.abs(moves).max(axis=0), self.nudge * np.abs(w))
            nudges = (w + np.copysign(filled(nudges), w - p)) - w
            shares = np.divide(nudges - (piece.prox(w + nudges) - p), nudges * piece.mu)
            return np.asarray(moves * np.nan_to_num(shares))
        self.function.evaluations += len(moves)
        return np.asarray((moves - (np.array([piece.prox(w + move) for move in moves]) - p)) / piece.mu)

    def __call__(self, point: Point) -> Direction:
        function, x, gradient = self.function, point.x, point.gradient
        hessian = self._hessian(point)
        diagonal = np.abs(hessian.diagonal())
        self._resize(x, diagonal)
        unit = 1 / (self.sizes * self.sizes)
        steepest = float(np.abs(gradient * self.sizes).max())
        steps, z, ahead = self._forward_backward(point, filled(diagonal + steepest * unit))
        if function.kept is None:
            move = _solved(hessian, self.damping * steepest * unit, -gradient)
            return Direction(move, np.zeros_like(x), steps, gradient)
        subgradient, move = (z - ahead) / steps, ahead - x
        residual = np.where(move == 0, np.where(subgradient == 0, gradient, 0), gradient + subgradient)
        damping = self.damping * float(np.abs(residual * self.sizes).max()) * unit
        curvatures, basis = self._of_g(z, ahead, steps)
        if (free := curvatures < math.inf).any():
            # From the forward-backward point, a Newton step along the directions in which g is smooth.
            rows, curvatures = basis[free], curvatures[free]
            reduced = rows @ hessian @ rows.T + np.diag(curvatures)
            along = _solved(
                reduced, rows**2 @ damping, -rows @ (gradient + subgradient + hessian @ move + damping * move)
            )
            move, subgradient = move + along @ rows, subgradient + (curvatures * along) @ rows
        return Direction(move, subgradient, steps, residual)

    def _of_g(self, z: Array, ahead: Array, steps: Step) -> tuple[Array, Array]:
        """Return the second derivatives of g, which are inf at a kink, along the rows of an orthogonal matrix."""
        prox, space = self.function.prox, self.function.space
        if self.is_separable:
            return differenced_curvatures(prox, z, ahead, steps), np.eye(z.size)
        assert isinstance(steps, float)
        curvatures, rows = differenced_hessian(
            lambda w, step: space.shaped(prox(space.flat(w), step)),
            space,
            np.arange(z.size)[None],
            space.shaped(z),
            space.shaped(ahead),
            steps,
        )
        return curvatures / steps, rows * math.sqrt(steps)


def _solved(hessian: Array, damping: Array, right: Array) -> Array:
    """Solve with the magnitudes of the eigenvalues, after scaling to a unit diagonal, and with damping added."""
    scale = 1 / np.sqrt(filled(np.abs(hessian.diagonal()) + damping))
    scaled = hessian * scale * scale[:, None]
    if not np.isfinite(scaled).all():
        return np.zeros_like(right)
    values, vectors = np.linalg.eigh(scaled)
    if values[0] < 0:
        scaled = (vectors * np.abs(values)) @ vectors.T
    scaled.flat[:: len(scaled) + 1] += damping * scale * scale + 1e-14 * max(-values[0], values[-1], 1.0)
    return np.asarray(scale * np.linalg.solve(scaled, scale * right))


class QuasiNewtonDirections(Directions):
    """L-BFGS, from an estimate of the Hessian's diagonal."""

    inexactness, fall = 1e-3, 0.25

    def __init__(self, function: Lagrangian, sizes: Array, precision: float) -> None:
        super().__init__(function, sizes, precision)
        self.pairs: deque[tuple[Array, Array]] = deque(maxlen=_MEMORY)
        self.diagonal: Array | None = None
        self.factor, self.age = 1.0, 0
        self._last: tuple[Array, Array] | None = None

    def moved(self, before: Point, after: Point, length: float) -> None:
        assert self.diagonal is not None
        move, change = after.x - before.x, after.gradient - before.gradient
        if (squared := float(move @ (self.diagonal * move))) > 0:
            self.factor = max(self.factor, math.sqrt(float(change @ (change / self.diagonal)) / squared))
        self.age += 1
        if length == 0 or (self.age >= 10 and not self.age & (self.age - 1)):
            self.diagonal = None
        if length == 0:
            self.pairs.clear()

    def changed(self, *, steps: bool) -> None:
        self._last = None
        if steps:
            self.pairs.clear()
            self.diagonal = None

    def _estimated_diagonal(self, point: Point) -> Array:
        """Return the norms of the Hessian's rows in the variable x/sizes, from random differences. All are floored."""
        function, squares = self.function, np.zeros_like(point.x)
        for seed in range(_PROBES):
            signs = np.sign(random_weights(point.x.shape, seed))
            near = function.trial(point.x + self.nudge * self.sizes * signs)
            if near is not None and function.completed(near):
                squares += ((near.gradient - point.gradient) / self.nudge) ** 2 / _PROBES
        rows = np.sqrt(squares) * self.sizes + np.abs(point.gradient) * self.sizes * 0.1
        return np.asarray(filled(np.maximum(rows, 0.1 * np.median(rows))) / (self.sizes * self.sizes))

    def __call__(self, point: Point) -> Direction:
        x, gradient = point.x, point.gradient
        if self.diagonal is None:
            self.diagonal, self.factor = self._estimated_diagonal(point), 1.0
        steps, z, ahead = self._forward_backward(point, self.factor * self.diagonal)
        subgradient, move = (z - ahead) / steps, ahead - x
        residual = np.where(move == 0, np.where(subgradient == 0, gradient, 0), gradient + subgradient)
        seen = gradient if self.is_separable else residual
        if self._last is not None and (x != self._last[0]).any():
            self.pairs.append((x - self._last[0], seen - self._last[1]))
        self._last = x, seen
        free = None
        if self.function.kept is not None and self.is_separable:
            free = differenced_curvatures(self.function.prox, z, ahead, steps) < math.inf
        own = self._two_loops(residual, steps, None if free is None or free.all() else free)
        return Direction(own if free is None else np.where(free, own, move), subgradient, steps, residual)

    def _two_loops(self, residual: Array, steps: Step, free: Array | None) -> Array:
        pairs = [(s, y) if free is None else (s * free, y * free) for s, y in self.pairs]
        used = [
            (s, y, sy)
            for s, y in pairs
            if (sy := float(s @ y)) > 1e-10 * math.sqrt(float(s @ (s / steps)) * float(y @ (y * steps)))
        ]
        q, weights = -residual if free is None else -residual * free, []
        for s, y, sy in reversed(used):
            weights.append(weight := float(s @ q) / sy)
            q -= weight * y
        q *= steps
        if used:
            _, y, sy = used[-1]
            q *= sy / float(y @ (y * steps))
        for (s, y, sy), weight in zip(used, reversed(weights), strict=True):
            q += (weight - float(y @ q) / sy) * s
        return q
