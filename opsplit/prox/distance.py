"""The distance from a set."""

from __future__ import annotations

from opsplit.core.arrays import Array, in_double, in_precision_of, norm
from opsplit.core.device import as_array
from opsplit.core.properties import Properties, properties_of
from opsplit.core.protocols import ProxOperator
from opsplit.core.workspace import Prox, Workspace, open_workspace
from opsplit.prox.base import Operator, as_set


class Distance(Operator):
    """dist(x, set), not squared: an exact penalty for the set. It is convex when the set is.

    Its prox costs one projection.

    Args:
        set: An operator that declares `indicator=True`, such as `Box` or one made by `from_projection`.
    """

    def __init__(self, set: ProxOperator) -> None:
        self.set = as_set("set", set)

    def _declare(self) -> Properties:
        lost = dict.fromkeys(("lipschitz", "curvature", "quadratic", "separable", "slices"))
        of = properties_of(self.set)
        return of.replace(convex=lambda: of.convex, indicator=False, **lost)

    def _value(self, x: Array) -> float:
        x = in_double(x)
        return norm(x - self.set.prox(x, 1.0))

    def _prox(self, x: Array, step: float) -> Array:
        return _approach(self.set.prox, x, step)

    def workspace(self) -> Workspace:
        """Return the set's fast path, for one run."""
        of = open_workspace(self.set)
        return of.around(lambda x, step: in_precision_of(x, _approach(of.prox, x, step)))


def _approach(project: Prox, x: Array, step: float) -> Array:
    """Return the point that is `step` nearer to the set, or the projection if that is not so far."""
    x = in_double(x)
    nearest = project(x, 1.0)
    distance = norm(way := nearest - x)
    return nearest if distance <= step else as_array(x + step / distance * way)
