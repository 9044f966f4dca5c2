"""Convex penalties on vectors."""

import numpy as np
from numpy.typing import ArrayLike

from opsplit.core import checks
from opsplit.core.arrays import Array
from opsplit.core.properties import Properties
from opsplit.prox.base import Operator, shape_of
from opsplit.prox.shrinkage import soft_threshold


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
