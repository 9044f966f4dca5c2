"""Convex penalties on vectors."""

from __future__ import annotations

import sys

import numpy as np
from numpy.typing import ArrayLike

from opsplit.core import checks
from opsplit.core.arrays import Array, Shape, in_double, norm
from opsplit.core.device import device_of
from opsplit.core.errors import OpsplitValueError
from opsplit.core.properties import Properties
from opsplit.prox.base import Operator, Set, batched_shape_of, close, shape_of
from opsplit.prox.convex_sets import L2Ball
from opsplit.prox.entrywise import beside, on_entries
from opsplit.prox.shrinkage import clip_sizes, soft_threshold, weighted_sum, with_kink, with_sizes
from opsplit.prox.slices import whole_norm
from opsplit.prox.step_arrays import Step


class L1(Operator):
    """Σ weightᵢ|xᵢ|. An infinite weight holds its entry at 0.

    Its prox, soft thresholding, takes linear time. For a complex x, |xᵢ| is the modulus.

    Args:
        weight: One number, at least 0, or an array that broadcasts to x's shape.

    Example:
        >>> from opsplit.prox import L1
        >>> L1([1, 2])([3, -4])
        11.0
        >>> L1([1, 2]).prox([3, -4], 1.0).tolist()
        [2.0, -2.0]
    """

    homogeneous = True

    def __init__(self, weight: ArrayLike = 1.0) -> None:
        self.weight = checks.weights("weight", weight, infinite=True)

    def _declare(self) -> Properties:
        return Properties(convex=True, indicator=False, separable=True, shape=batched_shape_of(weight=self.weight))

    @property
    def is_zero(self) -> bool:
        """Whether the function is 0 everywhere."""
        return not np.any(self.weight)

    def convex_conjugate(self) -> Operator:
        """Return the convex conjugate in closed form, where there is one."""
        return _Discs(self.weight)

    def _value(self, x: Array) -> float:
        return weighted_sum(self.weight, np.abs(x))

    def restricted(self, shape: Shape, entries: Array, /) -> Operator:
        """Return the function of a vector with only these flat entries, the others being 0."""
        return on_entries(self, shape, entries)

    def _second_derivative(self, x: Array) -> Array:
        return with_kink(x, self.weight, 0.0)

    def _prox(self, x: Array, step: Step) -> Array:
        return soft_threshold(x, step * beside(x, self.weight))


class ElasticNet(Operator):
    """Σ l1ᵢ|xᵢ| + (l2ᵢ/2)|xᵢ|². Its prox takes linear time.

    Args:
        l1: One number, at least 0, or an array that broadcasts to x's shape. An infinite one holds its entry at 0.
        l2: One finite number, at least 0, or an array that broadcasts to x's shape.
    """

    def __init__(self, l1: ArrayLike = 1.0, l2: ArrayLike = 1.0) -> None:
        self.l1 = checks.weights("l1", l1, infinite=True)
        self.l2 = checks.weights("l2", l2)
        batched_shape_of(l1=self.l1, l2=self.l2)

    def _declare(self) -> Properties:
        shape = batched_shape_of(l1=self.l1, l2=self.l2)
        return Properties(convex=True, curvature=np.min(self.l2), indicator=False, separable=True, shape=shape)

    def _value(self, x: Array) -> float:
        sizes = np.abs(in_double(x))
        return weighted_sum(self.l1 + self.l2 / 2 * sizes, sizes)

    def entry_values(self, x: Array, /) -> Array:
        """Return the numbers, one for each entry or sample, that add up to the value at x."""
        sizes = np.abs(x)
        return np.where(sizes > 0, self.l1 + self.l2 / 2 * sizes, 0) * sizes  # an infinite weight holds its entry at 0

    def restricted(self, shape: Shape, entries: Array, /) -> Operator:
        """Return the function of a vector with only these flat entries, the others being 0."""
        return on_entries(self, shape, entries)

    def _second_derivative(self, x: Array) -> Array:
        return with_kink(x, self.l1, self.l2)

    def _prox(self, x: Array, step: Step) -> Array:
        point = soft_threshold(x, step * beside(x, self.l1))
        point *= 1 / (1 + step * beside(x, self.l2))
        return point


class L2Norm(Operator):
    """weight·‖x‖, the Euclidean norm of all the entries, not squared.

    Its prox takes linear time. `weight` is one number, at least 0.
    """

    homogeneous = True

    def __init__(self, weight: float = 1.0) -> None:
        self.weight = checks.number("weight", weight, at_least=0)

    def _declare(self) -> Properties:
        return Properties(convex=True, indicator=False)

    @property
    def is_zero(self) -> bool:
        """Whether the function is 0 everywhere."""
        return not np.any(self.weight)

    def convex_conjugate(self) -> Operator:
        """Return the convex conjugate in closed form, where there is one."""
        return L2Ball(self.weight)

    def _value(self, x: Array) -> float:
        return self.weight * norm(in_double(x))

    def _prox(self, x: Array, step: float) -> Array:
        threshold = step * self.weight
        if device_of(x):
            length = whole_norm(x)
            factor = np.maximum(length - threshold, 0) / np.maximum(length, sys.float_info.min)
            point: Array = x * factor.astype(x.real.dtype)
            return point
        size = norm(in_double(x))
        return np.zeros_like(x) if size <= threshold else x * ((size - threshold) / size)


class SortedL1(Operator):
    """Σ weightsᵢ|x|₍ᵢ₎, with the magnitudes in decreasing order: the SLOPE or ordered weighted l1 norm.

    For n entries, its prox costs n log n operations. It needs arrays in host memory.

    Args:
        weights: One number, or one for each entry, at least 0 and in decreasing order.
    """

    homogeneous = True

    def __init__(self, weights: ArrayLike = 1.0) -> None:
        self.weights = checks.weights("weights", weights)
        if (rises := np.diff(np.ravel(self.weights)) > 0).any():
            raise OpsplitValueError(
                f"weights must not increase, but they do at index {rises.argmax() + 1}. The first one goes with the "
                "largest magnitude, so sort them in decreasing order."
            )

    def _declare(self) -> Properties:
        return Properties(convex=True, indicator=False, shape=shape_of(weights=self.weights), host_only=True)

    def _value(self, x: Array) -> float:
        return float(np.sum(np.sort(np.abs(x), axis=None)[::-1] * np.ravel(self.weights), dtype=float))

    def _prox(self, x: Array, step: float) -> Array:
        from scipy.optimize import isotonic_regression

        sizes = in_double(np.abs(x)).reshape(-1)
        order = sizes.argsort()
        shrunk = sizes[order] - step * in_double(np.ravel(self.weights))[::-1]
        sizes[order] = np.maximum(isotonic_regression(shrunk).x, 0)
        return with_sizes(x, sizes.reshape(x.shape))


class _Discs(Set):
    """The set {|xᵢ| ≤ radiusᵢ}."""

    def __init__(self, radius: float | Array) -> None:
        self.radius = radius

    def _declare(self) -> Properties:
        return Properties(convex=True, indicator=True, separable=True, shape=batched_shape_of(radius=self.radius))

    def _contains(self, x: Array) -> bool:
        return close(x, self._project(x))

    def _project(self, x: Array) -> Array:
        return clip_sizes(x, self.radius)
