"""A penalty on some entries of the variable, with the others held at 0."""

from collections.abc import Callable
from copy import copy
from typing import Any

import numpy as np

from opsplit.core import claims
from opsplit.core.arrays import Array, Shape
from opsplit.core.protocols import ProxOperator
from opsplit.core.traits import second_derivative_method
from opsplit.methods.newton.derivatives import differenced_curvatures
from opsplit.prox.base import unchecked

_VANISHING = 1e-100  # a step at which a prox only projects onto the domain


class Restriction:
    """Takes and returns flat vectors with only those entries. A penalty with no `restricted` sees them all.

    Args:
        labels: The group of each of the entries, in order, or None if the penalty is separable.
    """

    def __init__(self, penalty: ProxOperator, shape: Shape, entries: Array, labels: Array | None) -> None:
        self.shape, self.entries, self.calls = shape, entries, 0
        self.starts = None if labels is None else np.flatnonzero(np.diff(labels, prepend=-1))
        """Where each group begins."""
        self.value: Callable[[Array], float]
        self._prox: Callable[[Array, Any], Array]
        self._second_derivative: Callable[[Array], Array] | None
        if (op := claims.restriction_of(penalty, shape, entries)) is not None:
            self.value, self._prox = unchecked(op, "__call__"), unchecked(op, "prox")
            self._second_derivative = second_derivative_method(op) and unchecked(op, "second_derivative")
        else:
            method = second_derivative_method(penalty)
            self.value = lambda x: float(penalty(self._whole(x)))
            self._prox = lambda w, steps: np.ravel(penalty.prox(self._whole(w), self._whole(steps, steps[0])))[entries]
            self._second_derivative = None if method is None else lambda z: np.ravel(method(self._whole(z)))[entries]

    def times(self, factor: float) -> "Restriction":
        """Return the penalty times a factor. Its proxes count in this one's `calls`."""
        other, curvatures = copy(self), self._second_derivative
        other.value = lambda x: factor * self.value(x)
        other._prox = lambda w, steps: self.prox(w, factor * steps)
        other._second_derivative = None if curvatures is None else lambda z: factor * curvatures(z)
        return other

    def _whole(self, part: Array, elsewhere: float = 0.0) -> Any:
        whole = np.full(self.shape, elsewhere)
        whole.reshape(-1)[self.entries] = part
        return whole

    def prox(self, w: Array, steps: Array) -> Array:
        self.calls += 1
        return self._prox(w, steps)

    def inside(self, x: Array) -> Array:
        """Return the nearest point at which the penalty is finite."""
        return self.prox(x, np.full(x.size, _VANISHING))

    def second_derivatives(self, z: Array, w: Array, steps: Array) -> Array:
        """Return the second derivatives at z = prox(w), which are inf where the prox is locally constant."""
        if self._second_derivative is not None:
            return self._second_derivative(z)
        return differenced_curvatures(self.prox, w, z, steps)
