"""Convex penalties on vectors."""

import numpy as np
from numpy.typing import ArrayLike

from opsplit.core import checks
from opsplit.core.arrays import Array
from opsplit.core.properties import Properties
from opsplit.prox.base import Operator, shape_of


def soft_threshold(x: Array, threshold: float | Array) -> Array:
    """Return x with each magnitude reduced by the threshold, and exactly zero where it is smaller."""
    if x.dtype.kind == "c":
        sizes = np.abs(x)
        shrunk: Array = x * (np.maximum(sizes - threshold, 0) / np.where(sizes > 0, sizes, 1))
        return shrunk
    clipped: Array = x.clip(-threshold, threshold)
    return np.subtract(x, clipped, out=clipped)


class L1(Operator):
    """Σ weightᵢ|xᵢ|."""

    def __init__(self, weight: ArrayLike = 1.0) -> None:
        self.weight = checks.weights("weight", weight)

    def _declare(self) -> Properties:
        return Properties(convex=True, indicator=False, shape=shape_of(weight=self.weight))

    def _value(self, x: Array) -> float:
        return float(np.sum(self.weight * np.abs(x), dtype=float))

    def _prox(self, x: Array, step: float) -> Array:
        return soft_threshold(x, step * self.weight)
