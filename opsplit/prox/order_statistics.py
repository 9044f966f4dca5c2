"""The sum of the largest entries."""

import numpy as np

from opsplit.core import checks
from opsplit.core.arrays import Array, in_double
from opsplit.core.properties import Properties
from opsplit.prox.base import Operator
from opsplit.prox.nonconvex_sets import require_entries
from opsplit.prox.simplices import capped_levels


class SumLargest(Operator):
    """The sum of the k largest entries, by value and not by magnitude.

    It is convex. For n real entries, its prox costs n log n operations.
    """

    homogeneous = True
    real_only = True

    def __init__(self, k: int) -> None:
        self.k = checks.integer("k", k, at_least=1)

    def _declare(self) -> Properties:
        return Properties(convex=True, indicator=False)

    def _value(self, x: Array) -> float:
        require_entries(self.k, x.size)
        return float(np.partition(x, -self.k, axis=None)[-self.k :].sum(dtype=float))

    def _prox(self, x: Array, step: float) -> Array:
        # x less its projection onto {0 ≤ u ≤ step, Σu = k·step}, in a form that does not cancel.
        require_entries(self.k, x.size)
        x = in_double(x)
        pivot, level = capped_levels(x.reshape(1, -1), self.k * step, step)
        point: Array = np.minimum(x, np.maximum((pivot + level)[0], x - step))
        return point
