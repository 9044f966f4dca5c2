"""Rules that scale, move and tilt a function. Each keeps the fast path of the function that it wraps."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from opsplit.core import checks, claims
from opsplit.core.arrays import Array, Shape, epsilon, in_double, in_precision_of, inner, norm
from opsplit.core.blocks import Summand
from opsplit.core.caching import cached_property
from opsplit.core.device import ARRAYS, as_array, on_device
from opsplit.core.properties import Properties, common_shape, properties_of
from opsplit.core.protocols import ProxOperator
from opsplit.core.terms import as_term, gradient_of, shift_properties, shift_scales
from opsplit.core.workspace import Prox, Workspace, open_workspace
from opsplit.prox.base import PassesSteps, Scaled, batched_shape_of, dtype_of
from opsplit.prox.rule import value_near
from opsplit.prox.smooth import Linear, SquaredNorm, Zero
from opsplit.prox.step_arrays import Step

__all__ = ["AddQuadratic", "Scaled", "Tilt", "Translate"]


class AddQuadratic(PassesSteps):
    """op(x) + (a/2)‖x‖², for a of either sign. The prox needs 1 + a·step > 0.

    Its prox costs one prox of op.

    Args:
        op: Any operator.
        a: A number.
    """

    def __init__(self, op: ProxOperator, a: float) -> None:
        self.op = as_term("op", op)
        self.a = checks.number("a", a)

    def _declare(self) -> Properties:
        return shift_properties(properties_of(self.op), self.a)

    @property
    def of_group_norms(self) -> bool:
        """Whether the function depends only on the Euclidean norms of its groups."""
        return claims.is_of_group_norms(self.op)

    @property
    def any_step(self) -> bool:
        """Whether the prox is exact at every step, despite a negative curvature."""
        return self.a >= 0 and claims.takes_any_step(self.op)

    def restricted(self, shape: Shape, entries: Array, /) -> AddQuadratic | None:
        """Return the function of a vector with only these flat entries, the others being 0."""
        inner = claims.restriction_of(self.op, shape, entries)
        return None if inner is None else self if inner is self.op else AddQuadratic(inner, self.a)

    def _value(self, x: Array) -> float:
        size = norm(x)
        return self.op(x) + self.a / 2 * size * size

    def _gradient(self, x: Array) -> Array:
        return gradient_of(self.op, x) + self.a * x

    def _second_derivative(self, x: Array) -> Array:
        return super()._second_derivative(x) + self.a

    def _summands(self, shape: Shape) -> list[Summand] | None:
        if self.a >= 0:
            return [Summand(SquaredNorm(self.a)), Summand(self.op)]
        # A concave part stays with the function that may make up for it, if the two have a prox.
        return [Summand(AddQuadratic(Zero(), self.a)), Summand(self.op)] if properties_of(self.op).mapped else None

    def _prox(self, x: Array, step: Step) -> Array:
        return self._prox_with(self.op.prox, x, step)

    def _prox_with(self, prox: Prox, x: Array, step: Step) -> Array:
        if not isinstance(step, ARRAYS):
            scale, step = shift_scales(self.a, step)
            return prox(scale * x, step)
        if self.a < 0:
            shift_scales(self.a, float(step.max()))  # refuses a step that is too long
        divisor = 1 + self.a * step
        step = step / divisor
        return in_precision_of(x, prox(x / divisor, step))

    def workspace(self) -> Workspace:
        """Return the fast path of `op`, for one run."""
        of = open_workspace(self.op)
        return of.around(partial(self._prox_with, of.prox), of.rescaled(partial(shift_scales, self.a)).tracked_prox)


class Translate(PassesSteps):
    """op(x − b): the function moved so that what was at 0 is at b.

    Its prox costs one prox of op.

    Args:
        op: Any operator.
        b: One number, or an array that broadcasts to x's shape.
    """

    def __init__(self, op: ProxOperator, b: ArrayLike) -> None:
        self.op = as_term("op", op)
        self.b = checks.entries("b", b)
        _with_data(self.op, "b", self.b)

    def _declare(self) -> Properties:
        of = _with_data(self.op, "b", self.b)
        return of.replace(real=None) if np.iscomplexobj(self.b) else of

    def _offset(self, x: Array) -> Any:
        """Return b in the precision of x, so that (0 + b) − b is exactly 0."""
        return in_precision_of(x, on_device(as_array(self.b), x))

    def _value(self, x: Array) -> float:
        moved = x - self._offset(x)
        return value_near(self.op, moved, 4 * epsilon(x) * (norm(x) + norm(moved)))

    def _gradient(self, x: Array) -> Array:
        return gradient_of(self.op, x - self._offset(x))

    def _second_derivative(self, x: Array) -> Array:
        return super()._second_derivative(x - self._offset(x))

    def _summands(self, shape: Shape) -> list[Summand]:
        return [Summand(self.op, b=self.b)]

    def _prox(self, x: Array, step: Step) -> Array:
        return self._prox_with(self.op.prox, x, step)

    def _prox_with(self, prox: Prox, x: Array, step: Step) -> Array:
        b = self._offset(x)
        return in_precision_of(x, prox(in_double(x) - b, step) + b)  # in 32 bits, a large b would swamp x

    def workspace(self) -> Workspace:
        """Return the fast path of `op`, for one run."""
        of = open_workspace(self.op)
        Ab = _product_once(of, self._offset)

        def tracked_prox(x: Array, Ax: Array, step: float) -> tuple[Array, Array]:
            assert of.tracked_prox is not None
            b = self._offset(x)
            point, A_point = of.tracked_prox(in_double(x) - b, Ax - Ab(x), step)
            return in_precision_of(x, point + b), A_point + Ab(x)

        return of.around(lambda x, step: self._prox_with(of.prox, x, step), tracked_prox)


class Tilt(PassesSteps):
    """op(x) + ⟨c, x⟩.

    Its prox costs one prox of op.

    Args:
        op: Any operator.
        c: One number, or an array that broadcasts to x's shape. For complex arrays, ⟨c, x⟩ is Re cᴴx.
    """

    def __init__(self, op: ProxOperator, c: ArrayLike) -> None:
        self.op = as_term("op", op)
        self.c = checks.entries("c", c)
        _with_data(self.op, "c", self.c)

    @cached_property
    def _coefficients(self) -> Any:
        """c, or its real part if the variable has to be real."""
        return self.c.real if properties_of(self.op).real else self.c

    def _declare(self) -> Properties:
        of = _with_data(self.op, "c", self._coefficients)
        return of.replace(indicator=False) if np.any(self._coefficients) else of

    def _value(self, x: Array) -> float:
        return self.op(x) + inner(np.broadcast_to(self._coefficients, x.shape), x)

    def _gradient(self, x: Array) -> Array:
        gradient: Array = gradient_of(self.op, x) + self._coefficients
        return gradient

    def _prox(self, x: Array, step: Step) -> Array:
        return self.op.prox(-step * self._coefficients + x, step)

    def _summands(self, shape: Shape) -> list[Summand]:
        return [Summand(Linear(self.c)), Summand(self.op)]

    def workspace(self) -> Workspace:
        """Return the fast path of `op`, for one run."""
        of = open_workspace(self.op)
        Ac = _product_once(of, lambda _: self._coefficients)

        def prox(x: Array, step: Step) -> Array:
            return in_precision_of(x, of.prox(-step * self._coefficients + x, step))

        def tracked_prox(x: Array, Ax: Array, step: float) -> tuple[Array, Array]:
            assert of.tracked_prox is not None
            point, A_point = of.tracked_prox(-step * self._coefficients + x, Ax - step * Ac(x), step)
            return in_precision_of(x, point), A_point

        return of.around(prox, tracked_prox)


def _with_data(op: ProxOperator, name: str, data: Any) -> Properties:
    """Return the properties of `op`, with the shape and type that data in the variable's space calls for."""
    of = properties_of(op)
    types = [dtype for dtype in (of.dtype, dtype_of(data)) if dtype is not None]
    given = batched_shape_of(data=data)
    refolds = of.mapped and of.shape and given and math.prod(given) == math.prod(of.shape)
    shape = tuple(given or ()) if refolds else common_shape([("op", of.shape), (name, given)])
    return of.replace(shape=shape, dtype=np.result_type(*types) if types else None)


def _product_once(workspace: Workspace, data: Callable[[Array], Any]) -> Callable[[Array], Array]:
    """Return x ↦ A·data(x), for the map A that the workspace tracks. It is computed once, being constant in a run."""
    known: list[Array] = []

    def product(x: Array) -> Array:
        assert workspace.image is not None
        if not known:
            known.append(workspace.image(np.broadcast_to(on_device(data(x), x), x.shape)))
        return known[0]

    return product
