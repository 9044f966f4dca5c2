"""Smooth terms with a prox in closed form."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike

from opsplit.core import checks
from opsplit.core.arrays import Array, Shape, in_double, in_precision_of, inner
from opsplit.core.blocks import Summand
from opsplit.core.device import ARRAYS, as_array
from opsplit.core.properties import Properties, broadcasts, properties_of
from opsplit.core.protocols import ProxOperator
from opsplit.core.workspace import Workspace, open_workspace
from opsplit.prox.base import (
    Grouping,
    SmoothOperator,
    as_set,
    batched_shape_of,
    dtype_of,
    grouping_of,
    positive_entries,
)
from opsplit.prox.convex_sets import Point
from opsplit.prox.entrywise import beside, filled_to
from opsplit.prox.losses import Loss
from opsplit.prox.shrinkage import clip_sizes, with_sizes
from opsplit.prox.step_arrays import Step


class Zero(SmoothOperator):
    """The function that is 0 everywhere. Its prox returns a copy of x."""

    homogeneous = True

    def _declare(self) -> Properties:
        return Properties(convex=True, lipschitz=0, indicator=False, separable=True, quadratic=True)

    def _value(self, x: Array) -> float:
        return 0.0

    def _gradient(self, x: Array) -> Array:
        return np.zeros_like(x)

    def _second_derivative(self, x: Array) -> Array:
        return np.zeros_like(x)

    def _prox(self, x: Array, step: Step) -> Array:
        return x.copy()

    def workspace(self) -> Workspace:
        """Return the prox for one run, which has no need to check the steps."""
        return Workspace(lambda x, _: x.copy())

    def convex_conjugate(self) -> Point:
        """Return the convex conjugate in closed form, where there is one."""
        return Point(0.0)

    def constant_hessian(self) -> float:
        """Return the Hessian, where the function is a convex quadratic."""
        return 0.0


class Linear(SmoothOperator):
    """⟨c, x⟩ = Σ cᵢxᵢ. For complex arrays it is Re cᴴx. Its prox is x − step·c.

    Args:
        c: One number, or an array that broadcasts to x's shape.
    """

    homogeneous = True

    def __init__(self, c: ArrayLike) -> None:
        self.c = checks.entries("c", c)

    def _declare(self) -> Properties:
        return Properties(
            convex=True,
            lipschitz=0,
            indicator=False,
            separable=True,
            quadratic=True,
            shape=batched_shape_of(c=self.c),
            dtype=dtype_of(self.c),
        )

    def _value(self, x: Array) -> float:
        return inner(self._gradient(x), x)

    def _gradient(self, x: Array) -> Array:
        return np.full_like(x, self.c, np.result_type(self.c), order="C")

    def _prox(self, x: Array, step: Step) -> Array:
        point: Array = -step * beside(x, self.c) + x
        return point

    def convex_conjugate(self) -> Point:
        """Return the convex conjugate in closed form, where there is one."""
        return Point(self.c)

    def constant_hessian(self) -> float:
        """Return the Hessian, where the function is a convex quadratic."""
        return 0.0


class SquaredNorm(SmoothOperator):
    """½ Σ weightᵢ|xᵢ − centerᵢ|². It is convex and smooth, and its prox takes linear time.

    Args:
        weight: One number, at least 0, or an array that broadcasts to x's shape. A 0 marks a missing entry.
        center: One number, or an array that broadcasts to x's shape.

    Example:
        >>> from opsplit.prox import SquaredNorm
        >>> fit = SquaredNorm(center=[2, 4])
        >>> fit([0, 0])
        10.0
        >>> fit.prox([0, 0], 1.0).tolist()
        [1.0, 2.0]
    """

    def __init__(self, weight: ArrayLike = 1.0, center: ArrayLike = 0.0) -> None:
        self.weight = checks.weights("weight", weight)
        self.center = checks.entries("center", center)
        batched_shape_of(weight=self.weight, center=self.center)

    def _declare(self) -> Properties:
        return Properties(
            convex=True,
            lipschitz=np.max(self.weight),
            curvature=np.min(self.weight),
            indicator=False,
            separable=True,
            quadratic=True,
            shape=batched_shape_of(weight=self.weight, center=self.center),
            dtype=dtype_of(self.center),
        )

    def _value(self, x: Array) -> float:
        return inner(x - self.center, self._gradient(x)) / 2

    def _gradient(self, x: Array) -> Array:
        gradient: Array = self.weight * (x - self.center)
        return gradient

    def _second_derivative(self, x: Array) -> Array:
        return np.full_like(x, self.weight, order="C")

    def _summands(self, shape: Shape) -> list[Summand] | None:
        if np.shape(self.weight) in ((), shape) or not broadcasts(self.weight.shape, shape):
            return None
        return [Summand(filled_to(self, shape))]  # a diagonal Hessian has the shape of x

    def constant_hessian(self) -> Array | float:
        """Return the Hessian, where the function is a convex quadratic."""
        weight: Array | float = self.weight
        return weight

    def _prox(self, x: Array, step: Step) -> Array:
        t = step * beside(x, self.weight)
        if not (isinstance(self.center, ARRAYS) or self.center):
            return as_array(x * (1 / (1 + t)))
        point: Array = t * beside(x, self.center) + x
        point *= 1 / (1 + t)
        return point


class Huber(Loss, SmoothOperator):
    """Σ weightsᵢhᵢ, with hᵢ = ½|xᵢ|² up to |xᵢ| = delta and delta·(|xᵢ| − delta/2) beyond. Both may be per entry.

    It is convex and smooth. Its prox takes linear time.

    Args:
        delta: The positive magnitude at which the loss turns from quadratic to linear.
        weights: One number, at least 0, or one for each sample. The default is 1.
    """

    real_only = False

    def __init__(self, delta: ArrayLike = 1.0, weights: ArrayLike | None = None) -> None:
        self.delta = positive_entries("delta", delta)
        self._weigh(weights, delta=self.delta)

    def _declare(self) -> Properties:
        return self._separable(self.delta, lipschitz=self._heaviest)

    def _value(self, x: Array) -> float:
        sizes = np.abs(in_double(x))
        clipped = np.minimum(sizes, self.delta)
        return inner(self._weighted(clipped), sizes - clipped / 2)

    def entry_values(self, x: Array, /) -> Array:
        """Return the numbers, one for each entry or sample, that add up to the value at x."""
        clipped = np.minimum(np.abs(x), self.delta)
        return self._weighted(clipped * (np.abs(x) - clipped / 2))

    def _gradient(self, x: Array) -> Array:
        gradient = clip_sizes(x, self.delta)
        return gradient if self.weights is None else self.weights * gradient

    def _second_derivative(self, x: Array) -> Array:
        return self._weighted(np.where(np.abs(x) <= self.delta, 1.0, 0.0))

    def _prox(self, x: Array, step: Step) -> Array:
        sizes, step = np.abs(x), self._steps(step)
        linear = sizes - step * self.delta
        sizes *= 1 / (1 + step)
        return with_sizes(x, np.maximum(sizes, linear, out=sizes))


class SquaredDistance(SmoothOperator):
    """½ dist²(x, set). It is smooth, with L = 1, when the set is convex.

    Its prox costs one projection.

    Args:
        set: An operator that declares `indicator=True`, such as `Box` or one made by `from_projection`.
    """

    def __init__(self, set: ProxOperator) -> None:
        self.set = as_set("set", set)

    def _declare(self) -> Properties:
        of = properties_of(self.set)
        return of.replace(indicator=False, lipschitz=1.0 if of.convex else None, curvature=None)

    @property
    def step_groups(self) -> Grouping | None:
        """The function from x's shape to labels. Entries with one label have to share a step."""
        return grouping_of(self.set)

    def _value(self, x: Array) -> float:
        offset = self._gradient(x)
        return inner(offset, offset) / 2

    def _gradient(self, x: Array) -> Array:
        offset: Array = x - self.set.prox(x, 1.0)
        return offset

    def _prox(self, x: Array, step: Step) -> Array:
        return _toward(x, self.set.prox(x, 1.0), step)

    def workspace(self) -> Workspace:
        """Return the set's fast path, for one run."""
        of = open_workspace(self.set)

        def tracked_prox(x: Array, Ax: Array, step: float) -> tuple[Array, Array]:
            assert of.tracked_prox is not None
            point, A_point = of.tracked_prox(x, Ax, 1.0)
            return _toward(x, point, step), _toward(Ax, A_point, step)

        def prox(x: Array, step: Step) -> Array:
            return in_precision_of(x, _toward(x, of.prox(x, 1.0), step))

        return of.around(prox, tracked_prox)


def _toward(x: Array, projection: Array, step: Step) -> Array:
    point: Array = projection + (x - projection) / (1 + step)
    return point
