"""The negative entropy."""

import math

import numpy as np

from opsplit.core.arrays import Array, in_double
from opsplit.core.properties import Properties
from opsplit.prox.base import Operator
from opsplit.prox.omega import wright_omega
from opsplit.prox.step_arrays import Step


class Entropy(Operator):
    """Σ xᵢ log xᵢ on x ≥ 0, where 0·log 0 is 0. Like any term that is not finite everywhere, it has no `gradient`.

    Its prox takes linear time.
    """

    real_only = True

    def _declare(self) -> Properties:
        return Properties(convex=True, indicator=False, separable=True)

    def _value(self, x: Array) -> float:
        x = in_double(x)
        return math.inf if x.min() < 0 else float((x * np.log(np.where(x > 0, x, 1.0))).sum())

    def _second_derivative(self, x: Array) -> Array:
        with np.errstate(over="ignore"):
            curvatures: Array = np.divide(1, x, out=np.full_like(x, math.inf), where=x > 0)
        return curvatures

    def _prox(self, x: Array, step: Step) -> Array:
        # u + step·(log u + 1) = x is ω + log ω = level, for ω = u/step.
        with np.errstate(over="ignore"):
            level = in_double(x) / step - (1 + np.log(step))
        return np.where(level == math.inf, x, step * wright_omega(level))
