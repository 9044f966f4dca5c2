"""What the rules of the calculus share."""

import math
from collections.abc import Sequence

from opsplit.core.arrays import Array, in_double, norm
from opsplit.core.properties import Properties, carried, properties_of
from opsplit.core.protocols import ProxOperator
from opsplit.core.terms import gradient_of
from opsplit.core.workspace import Workspace, open_workspace
from opsplit.prox.base import Rule
from opsplit.prox.step_arrays import Step

__all__ = ["AddsConstant", "Rule", "inherited", "value_near"]


class AddsConstant(Rule):
    """op(x) + constant. A subclass stores the two."""

    constant: float

    def _declare(self) -> Properties:
        return properties_of(self.op)

    def _value(self, x: Array) -> float:
        return self.op(x) + self.constant

    def _gradient(self, x: Array) -> Array:
        return gradient_of(self.op, x)

    def _prox(self, x: Array, step: Step) -> Array:
        return self.op.prox(x, step)

    def workspace(self) -> Workspace:
        """Return the fast path of `op`, for one run."""
        return open_workspace(self.op)


def inherited(members: Sequence[Properties]) -> Properties:
    """Return the limits that an operator takes over from any one of the members that it hands its variable to."""
    return Properties(real=any(of.real for of in members) or None, **carried(members))


def value_near(op: ProxOperator, v: Array, rounding: float) -> float:
    """Return op(v), for a v that is known only to within `rounding` and may have just slipped out of the domain."""
    value = op(v)
    if value != math.inf or not math.isfinite(rounding):
        return value
    nearest = op.prox(in_double(v), 1e-100)
    return op(nearest) if norm(nearest - v) <= rounding else value
