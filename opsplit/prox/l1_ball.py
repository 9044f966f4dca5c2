"""The l1 ball and the maximum norm, each of which is the other's conjugate."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from opsplit.core import checks
from opsplit.core.arrays import Array, in_double
from opsplit.core.device import device_of
from opsplit.core.properties import Properties
from opsplit.prox.base import Operator, rounding_tolerance
from opsplit.prox.shrinkage import clip_sizes, onto_simplex, water_level, with_sizes
from opsplit.prox.simplices import onto_simplices, water_levels
from opsplit.prox.sliced_sets import SlicedSet
from opsplit.prox.slices import Slices


class L1Ball(SlicedSet):
    """The set {Σ|xᵢ| ≤ radius}. For n entries, a projection costs n log n operations.

    Args:
        radius: A number, at least 0. With an axis, it may be given for each slice, in x's shape without that axis.
        axis: If given, the set holds each slice along this axis, or along these axes.
    """

    def __init__(self, radius: ArrayLike = 1.0, axis: int | Sequence[int] | None = None) -> None:
        self._slice_along(axis)
        self.radius = self._size_of_each("radius", radius, at_least=0)

    def _declare(self) -> Properties:
        return Properties(convex=True, indicator=True, slices=self.axis)

    def convex_conjugate(self) -> LInf | None:
        """Return the convex conjugate in closed form, where there is one."""
        return LInf(self.radius) if self.axis is None else None

    def _contains(self, x: Array) -> bool:
        rows, slices = self._rows(x)
        sums = np.abs(rows).sum(axis=1, keepdims=True)
        return bool((sums <= slices.column("radius", self.radius) * (1 + rounding_tolerance(x))).all())

    def _project_whole(self, x: Array) -> Array:
        sizes = np.abs(x)
        if sizes.sum(dtype=float) <= self.radius:
            return x.copy()
        return with_sizes(x, onto_simplex(sizes, self.radius))

    def _project_rows(self, rows: Array, slices: Slices) -> Array:
        sizes, radius = np.abs(rows), slices.column("radius", self.radius)
        inside = sizes.sum(axis=1, keepdims=True) <= radius
        return np.where(inside, rows, with_sizes(rows, onto_simplices(sizes, radius)))


class LInf(Operator):
    """weight·max|xᵢ|.

    For n entries, its prox costs n log n operations. `weight` is one number, at least 0.
    """

    homogeneous = True

    def __init__(self, weight: float = 1.0) -> None:
        self.weight = checks.number("weight", weight, at_least=0)

    def _declare(self) -> Properties:
        return Properties(convex=True, indicator=False)

    def convex_conjugate(self) -> L1Ball:
        """Return the convex conjugate in closed form, where there is one."""
        return L1Ball(self.weight)

    def _value(self, x: Array) -> float:
        return self.weight * float(np.abs(x).max())

    def _prox(self, x: Array, step: float) -> Array:
        sizes = in_double(np.abs(x))
        if device_of(x):
            peaks, levels = water_levels(sizes.reshape(1, -1), step * self.weight)
            return clip_sizes(x, np.maximum(peaks + levels, 0)[0])
        if sizes.sum() <= step * self.weight:
            return np.zeros_like(x)
        peak = float(sizes.max())
        sizes -= peak
        return clip_sizes(x, max(peak + water_level(sizes, step * self.weight), 0.0))
