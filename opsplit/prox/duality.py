"""The convex conjugate and the Moreau envelope."""

from __future__ import annotations

import math

import numpy as np

from opsplit.core import checks, claims
from opsplit.core.arrays import Array, epsilon, in_double, inner, norm
from opsplit.core.caching import cached_property
from opsplit.core.device import as_array
from opsplit.core.errors import OpsplitValueError
from opsplit.core.properties import Properties, properties_of
from opsplit.core.protocols import ProxOperator
from opsplit.core.terms import as_term
from opsplit.core.traits import gradient_method
from opsplit.prox.base import Grouping, Operator, SmoothOperator, grouping_of, rounding_tolerance
from opsplit.prox.shrinkage import without_rounding_error
from opsplit.prox.smooth import Linear
from opsplit.prox.step_arrays import Step


class Conjugate(Operator):
    """The convex conjugate, sup ⟨x, u⟩ − op(u) over u. `op` has to be declared convex.

    Its prox costs one prox of op. Where there is no closed form, its value comes from a few proxes, at a point
    within a relative 1e-10 of x.

    Raises:
        OpsplitValueError: If `op` does not declare that it is convex.
    """

    def __init__(self, op: ProxOperator) -> None:
        self.op = as_term("op", op)
        if not properties_of(self.op).convex:
            raise OpsplitValueError(
                f"op must be convex for its conjugate to have a prox, but {checks.brief(op)} does not say that it is. "
                "If it is, declare convex=True."
            )

    @cached_property
    def _known(self) -> ProxOperator | None:
        """The conjugate in closed form, where there is one. Unlike Moreau's identity, it does not cancel."""
        if (bounds := claims.entry_bounds_of(self.op)) and claims.is_single_point(bounds):
            return Linear(bounds[0])
        return claims.conjugate_of(self.op)

    def convex_conjugate(self) -> ProxOperator:
        """Return the convex conjugate in closed form, where there is one."""
        return self.op

    def _declare(self) -> Properties:
        if self._known is not None:
            return properties_of(self._known)
        of = properties_of(self.op)
        # Strong convexity and smoothness change places.
        return of.replace(
            convex=True,
            lipschitz=1 / of.curvature if of.curvature and of.curvature > 0 else None,
            curvature=lambda: 1 / of.lipschitz if of.lipschitz else 0.0,
            indicator=True if claims.is_homogeneous(self.op) else False if of.lipschitz else None,
            differentiable=None,
        )

    @property
    def step_groups(self) -> Grouping | None:
        """The function from x's shape to labels. Entries with one label have to share a step."""
        return grouping_of(self.op if self._known is None else self._known)

    def _value(self, x: Array) -> float:
        if self._known is not None:
            return self._known(x)
        # u = prox(t·x, t) attains the supremum for the point x − u/t, which tends to x as t grows unless x is outside
        # the domain.
        tolerance, x = rounding_tolerance(x), in_double(x)
        size = norm(x)
        t = 1 / size if size > 1e-100 else 1.0
        for growth in (2, 2, 10, 100, 1e3, 1e4, 1e5, 1e6):
            u = self.op.prox(t * x, t)
            gap = norm(u) / t
            size = size or gap * tolerance
            if gap <= tolerance * size:
                return 0.0 if self.properties.indicator else inner(x, u) - self.op(u)
            t *= growth * min(gap / (tolerance * size), 1e30)
        return math.inf

    def _prox(self, x: Array, step: Step) -> Array:
        if self._known is not None:
            return self._known.prox(x, step)
        x = in_double(x)
        if not self.properties.indicator:
            u, lipschitz = self.op.prox(x / step, 1 / step), properties_of(self.op).lipschitz
            if lipschitz is not None and np.min(step) > lipschitz and (gradient := gradient_method(self.op)):
                return as_array(gradient(u))  # the same point. At such steps, x − step·u cancels
            return without_rounding_error(x - step * u, 2 * epsilon(x) * np.abs(x))
        point: Array = x - self.op.prox(x, 1.0)
        # If x is much larger than its projection, that has an error of eps·‖x‖. Projecting again removes it.
        while norm(point) < 1e-3 * norm(x):
            x = without_rounding_error(point, 100 * epsilon(x) * norm(x) / math.sqrt(x.size))
            point = x - self.op.prox(x, 1.0)
        return point


class Envelope(SmoothOperator):
    """The Moreau envelope, min op(u) + ‖u − x‖²/(2 mu) over u. It is smooth when 1 + mu·curvature > 0.

    Its prox and its gradient each cost one prox of op.

    Args:
        op: Any operator.
        mu: A positive number. For a convex op, the gradient has the Lipschitz constant 1/mu.
    """

    def __init__(self, op: ProxOperator, mu: float) -> None:
        self.op = as_term("op", op)
        self.mu = checks.number("mu", mu, above=0)

    @property
    def trusted(self) -> bool:
        """Whether the gradient and the constants are tested, so that a run need not check them."""
        return claims.is_trusted(self.op)

    def _declare(self) -> Properties:
        of, mu = properties_of(self.op), self.mu
        if of.curvature is None or 1 + mu * of.curvature <= 0:
            return of.replace(convex=of.convex, lipschitz=None, curvature=None, indicator=False, differentiable=None)
        lowest = of.curvature / (1 + mu * of.curvature)
        highest = 1 / mu if of.lipschitz is None else of.lipschitz / (1 + mu * of.lipschitz)
        return of.replace(lipschitz=max(highest, -lowest), curvature=lowest, indicator=False)

    @property
    def step_groups(self) -> Grouping | None:
        """The function from x's shape to labels. Entries with one label have to share a step."""
        return grouping_of(self.op)

    def _value(self, x: Array) -> float:
        x = in_double(x)
        point = self.op.prox(x, self.mu)
        return self.op(point) + inner(x - point, x - point) / (2 * self.mu)

    def _gradient(self, x: Array) -> Array:
        gradient: Array = (x - self.op.prox(in_double(x), self.mu)) / self.mu
        return gradient

    def _prox(self, x: Array, step: Step) -> Array:
        point = self.op.prox(x, self.mu + step)
        between: Array = point + (x - point) * (self.mu / (self.mu + step))
        return between
