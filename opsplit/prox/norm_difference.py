"""The difference of the 1-norm and the 2-norm, a nonconvex penalty that is 0 on the arrays with one nonzero."""

import numpy as np

from opsplit.core import checks
from opsplit.core.arrays import Array, in_double, norm
from opsplit.core.properties import Properties
from opsplit.prox.base import Operator
from opsplit.prox.shrinkage import soft_threshold


class L1MinusL2(Operator):
    """weight·(Σ|xᵢ| − ‖x‖), a nonconvex penalty that is 0 on arrays with at most one nonzero.

    Its prox takes linear time. `weight` is one number, at least 0.
    """

    def __init__(self, weight: float = 1.0) -> None:
        self.weight = checks.number("weight", weight, at_least=0)

    def _declare(self) -> Properties:
        return Properties(convex=self.weight == 0, indicator=False)

    def _value(self, x: Array) -> float:
        sizes = np.abs(in_double(x)).reshape(-1)
        length, largest = norm(sizes), float(sizes.max())
        sizes[sizes.argmax()] = 0  # it is in both norms, and would cancel
        rest = norm(sizes)
        return self.weight * (float(sizes.sum()) - rest * (rest / (length + largest))) if length else 0.0

    def _prox(self, x: Array, step: float) -> Array:
        x, threshold = in_double(x), step * self.weight
        point = soft_threshold(x, threshold)
        if length := norm(point):
            point += threshold * (point / length)
        else:  # the largest entry alone costs nothing
            largest = np.unravel_index(np.abs(x).argmax(), x.shape)
            point[largest] = x[largest]
        return point
