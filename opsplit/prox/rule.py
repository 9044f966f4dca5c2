"""What the rules of the calculus share."""

import math
from collections.abc import Callable

from numpy.typing import ArrayLike

from opsplit.core.arrays import Array, in_double, norm
from opsplit.core.properties import Properties
from opsplit.core.protocols import ProxOperator
from opsplit.prox.base import Differentiable


class Rule(Differentiable):
    """An operator made from others. It has a `gradient` attribute only when they do."""

    op: ProxOperator

    def _has_gradient(self) -> bool:
        return callable(getattr(self.op, "gradient", None))

    @property
    def gradient(self) -> Callable[[ArrayLike], Array]:
        """The function from x to the gradient at x."""
        if not self._has_gradient():
            raise AttributeError(f"{self!r} has no gradient.")
        return self._checked_gradient


def scale_properties(of: Properties, factor: float) -> Properties:
    """Return the properties of factor·h, given those of h, for a positive factor."""
    return of.replace(
        lipschitz=(lambda: None if of.lipschitz is None else factor * of.lipschitz) if of.smooth else None,
        curvature=lambda: None if of.curvature is None else factor * of.curvature,
        convex=lambda: of.convex,
    )


def value_near(op: ProxOperator, v: Array, rounding: float) -> float:
    """Return op(v), for a v that is known only to within `rounding` and may have just slipped out of the domain."""
    value = op(v)
    if value != math.inf or not math.isfinite(rounding):
        return value
    nearest = op.prox(in_double(v), 1e-100)
    return op(nearest) if norm(nearest - v) <= rounding else value
