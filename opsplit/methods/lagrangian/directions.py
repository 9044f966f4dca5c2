"""Directions for the subproblem φ + g, and those of L-BFGS.

All kinds work on the entries that the prox of g leaves free, as the structured form of PANOC does.
"""

import math
from abc import ABC, abstractmethod
from collections import deque
from typing import NamedTuple

import numpy as np

from opsplit.core.arrays import Array
from opsplit.linalg.equilibration import filled
from opsplit.linalg.spectrum import random_weights
from opsplit.methods.lagrangian.function import Lagrangian, Point
from opsplit.methods.newton.derivatives import differenced_curvatures
from opsplit.prox.step_arrays import Step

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
        self.concavity = 0.0 if g is None else g.concavity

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

    def _forward_backward(self, point: Point, curvatures: Array) -> tuple[Direction, Array, Array]:
        """Return that step for these curvatures, with the argument and the result of its prox."""
        if self.concavity:
            curvatures = np.maximum(curvatures, 2 * self.concavity)
        steps = 1 / curvatures if self.is_separable else 1 / float(curvatures.max())
        ahead = self.function.prox(z := point.x - steps * point.gradient, steps)
        subgradient, move = (z - ahead) / steps, ahead - point.x
        residual = np.where((move == 0) & (subgradient != 0), 0, point.gradient + subgradient)
        return Direction(move, subgradient, steps, residual), z, ahead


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
        (move, subgradient, steps, residual), z, ahead = self._forward_backward(point, self.factor * self.diagonal)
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
