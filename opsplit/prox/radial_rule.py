"""The rule that applies a function to the norms of slices."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple, cast

import numpy as np

from opsplit.core import checks, claims
from opsplit.core.arrays import Array, Shape, in_double, norm
from opsplit.core.caching import cached_property
from opsplit.core.device import ARRAYS, on_device
from opsplit.core.errors import OpsplitError, OpsplitTypeError, OpsplitValueError
from opsplit.core.optional import HasSecondDerivative
from opsplit.core.properties import Properties, carried, checked_axes, properties_of, takes_shape
from opsplit.core.protocols import ProxOperator
from opsplit.core.terms import as_term, gradient_of
from opsplit.core.traits import gradient_method, second_derivative_method
from opsplit.prox.base import Grouping, rounding_tolerance, takes_steps
from opsplit.prox.rule import Rule, value_near
from opsplit.prox.slices import Slices, row_norms, slices_of, with_norms
from opsplit.prox.step_arrays import Step
from opsplit.prox.ties import ties_of

_SCALES = 10.0 ** np.arange(-12, 13, 3)  # the sizes of the norms at which an op that is not separable is probed


class _AtZero(NamedTuple):
    """At a norm of 0: whether op's right derivative is at least 0 (None if unknown), and whether 0 is a subgradient."""

    rises: bool | None = None
    level: bool = False


class Radial(Rule):
    """op(n), where n holds the norms of x along one axis or several, in the shape of x without those.

    `op` has to be separable and convex, or else to have a prox that keeps n at least 0, as one that ignores signs does.

    Its prox costs one prox of op.

    Args:
        op: An operator with no complex data.
        axis: The axis or axes along which each norm is taken.
    """

    def __init__(self, op: ProxOperator, axis: int | Sequence[int] = -1) -> None:
        self.op = as_term("op", op)
        self.axis = checked_axes("axis", axis)
        if (dtype := properties_of(self.op).dtype) is not None and dtype.kind == "c":
            raise OpsplitTypeError(f"op must be real, since it takes norms, but {checks.brief(op)} has complex data.")

    @cached_property
    def _at_zero(self) -> _AtZero:
        """Where op rises from 0 its curvature carries over, and where it is level there so does its smoothness."""
        of, device = properties_of(self.op), claims.device_of_data(self.op)
        if of.separable and of.curvature is not None:
            point = self.op.prox(on_device(np.zeros(of.shape or 1), device), 0.5 / max(-of.curvature, 0.5))
            return _AtZero(bool(point.max() <= 0), not point.any())
        if not of.convex:
            return _AtZero()
        # A convex function is level at 0 and rises with each entry if its prox moves each towards 0 and not past it.
        rng, shape = np.random.default_rng(0), of.shape or (8,)
        probes = [scale * rng.random(shape) * (rng.random(shape) < kept) for scale in _SCALES for kept in (0, 0.5, 1)]
        probes = [on_device(n, device) for n in probes]
        try:
            rises = all(
                (np.abs(2 * self.op.prox(n, 1.0) - n) <= n + rounding_tolerance(n) * n.max()).all() for n in probes
            )
        except OpsplitError:  # it takes another shape
            return _AtZero()
        return _AtZero(rises, rises)

    def _declare(self) -> Properties:
        of, (rises, level) = properties_of(self.op), self._at_zero
        return Properties(
            convex=of.convex and rises,
            lipschitz=lambda: of.lipschitz,
            smooth=of.smooth and level,
            curvature=of.curvature if rises else None,
            indicator=of.indicator,
            slices=self.axis if of.separable else None,
            needs_shape=of.needs_shape,
            **carried([of]),
        )

    @property
    def step_groups(self) -> Grouping | None:
        """The function from x's shape to labels. Entries with one label have to share a step."""
        return self._labels if takes_steps(self.op) else None

    def _labels(self, shape: Shape) -> Array:
        slices = slices_of(shape, self.axis)
        ties = ties_of(self.op, slices.outer or (1,))
        return slices.labels() if ties is None else slices.spread(ties)

    def _split(self, x: Array) -> tuple[Slices, Array, Array]:
        """Return the slices, their rows, and their norms as op takes them."""
        slices = slices_of(x.shape, self.axis)
        rows, shape = slices.rows(in_double(x)), slices.outer or (1,)
        if (wanted := properties_of(self.op).shape) and not takes_shape(wanted, shape):
            raise OpsplitValueError(
                f"x has shape {x.shape}, so its norms along the axis {self.axis} have shape {shape}, but op takes "
                f"shape {wanted}. Give op's data one entry for each norm."
            )
        return slices, rows, row_norms(rows).reshape(shape)

    def _value(self, x: Array) -> float:
        norms = self._split(x)[2]
        return value_near(self.op, norms, rounding_tolerance(x) * norm(norms))

    def _has_gradient(self) -> bool:
        return gradient_method(self.op) is not None and self._at_zero.level

    def _gradient(self, x: Array) -> Array:
        slices, rows, norms = self._split(x)
        return slices.whole(with_norms(rows, norms.reshape(-1, 1), gradient_of(self.op, norms).reshape(-1, 1)))

    def _has_second_derivative(self) -> bool:
        return bool(properties_of(self.op).separable) and second_derivative_method(self.op) is not None

    def _second_derivative(self, x: Array) -> Array:
        slices, _, norms = self._split(x)
        curvatures = cast(HasSecondDerivative, self.op).second_derivative(norms)
        return slices.spread(curvatures if self._at_zero.level else np.where(norms == 0, math.inf, curvatures))

    def _prox(self, x: Array, step: Step) -> Array:
        slices, rows, norms = self._split(x)
        if isinstance(step, ARRAYS):
            step = slices.steps(step, "a slice of radial").reshape(norms.shape)
        moved, of = self.op.prox(norms, step), properties_of(self.op)
        # In one variable, a convex function that is least below 0 is least at 0 among the norms.
        may_clip = of.separable and of.curvature is not None and (of.convex or 1 + np.max(step) * of.curvature > 0)
        if not may_clip and moved.min() < -rounding_tolerance(norms) * norm(norms):
            raise OpsplitValueError(
                f"radial needs an op whose prox keeps the norms at least 0, but {checks.brief(self.op)} made one "
                f"{moved.min():g}. Use one that ignores the signs of its entries, or is separable and convex."
            )
        return slices.whole(with_norms(rows, norms.reshape(-1, 1), np.maximum(moved, 0).reshape(-1, 1)))
