"""Nonconvex penalties on the magnitude of each entry.

Each prox is the global minimiser for every step. Where two magnitudes are equally good, the smaller is taken.
"""

from __future__ import annotations

import math
from abc import abstractmethod
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from opsplit.core import checks
from opsplit.core.arrays import Array, Shape, in_double
from opsplit.core.caching import cached_property
from opsplit.core.device import ARRAYS, device_of
from opsplit.core.part import arguments
from opsplit.core.properties import Properties
from opsplit.prox.base import Operator, batched_shape_of, positive_entries
from opsplit.prox.entrywise import on_entries
from opsplit.prox.shrinkage import soft_threshold, with_kink, with_sizes
from opsplit.prox.step_arrays import Step


class _Penalty(Operator):
    """Σ φ(|xᵢ|), where φ depends on a weight that may be given per entry. An infinite one holds its entry at 0."""

    any_step = True

    def __init__(self, weight: ArrayLike = 1.0) -> None:
        self.weight = checks.weights("weight", weight, infinite=True)

    @cached_property
    def _held(self) -> Array | None:
        """The entries whose weight is infinite, if there are any."""
        return held if (held := np.isinf(self.weight)).any() else None

    @cached_property
    def _finite(self) -> Any:
        """The weight for the formulas, with 0 for those entries."""
        return self.weight if self._held is None else np.where(self._held, 0, self.weight)

    @abstractmethod
    def _shrink(self, x: Array, step: Step) -> Array:
        """Return the prox under the finite weights."""

    @abstractmethod
    def _penalty(self, sizes: Array) -> Array: ...

    def _phi_second_derivative(self, sizes: Array) -> float | Array:
        """Return the second derivative of φ away from 0."""
        return 0.0

    def restricted(self, shape: Shape, entries: Array, /) -> Operator:
        """Return the function of a vector with only these flat entries, the others being 0."""
        return on_entries(self, shape, entries)

    def _second_derivative(self, x: Array) -> Array:
        return with_kink(x, self.weight, self._phi_second_derivative(np.abs(x)))

    def _curvature(self) -> float | None:
        return None

    def _declare(self) -> Properties:
        vanishes = not np.any(self.weight)
        return Properties(
            convex=vanishes,
            curvature=0 if vanishes else self._curvature(),
            indicator=False,
            separable=True,
            shape=batched_shape_of(**arguments(self)),
        )

    def _value(self, x: Array) -> float:
        if self._held is not None and np.where(self._held, x, 0).any():
            return math.inf
        return float(self.entry_values(x).sum())

    def entry_values(self, x: Array, /) -> Array:
        """Return the numbers, one for each entry or sample, that add up to the value at x."""
        return self._penalty(np.abs(in_double(x)))

    def _prox(self, x: Array, step: Step) -> Array:
        point = self._shrink(x, step)
        return point if self._held is None else np.where(self._held, 0, point)


def _keep_beyond(x: Array, cut: float | Array, threshold: float | Array | None = None) -> Array:
    """Return x where its magnitude exceeds the cut. Elsewhere, return its soft threshold, or 0 if none is given."""
    if threshold is not None:
        return soft_threshold(x, (np.abs(x) <= cut) * threshold)
    point: Array = x * ((np.abs(x) > cut) if x.dtype.kind == "c" else (x > cut) | (x < -cut))
    point += 0.0  # turns −0 into 0
    return point


def _by_step(
    x: Array, step: Step, limit: float, below: Callable[[Array, Step], Array], beyond: Callable[[Array, Step], Array]
) -> Array:
    """Return one formula's prox where the step is below the limit, and the other's elsewhere."""
    short = step < limit
    if not isinstance(short, ARRAYS):
        return below(x, step) if short else beyond(x, step)
    if not device_of(short) and short.all():
        return below(x, step)
    return np.where(short, below(x, step * short), beyond(x, step))


class L0(_Penalty):
    """Σ weightᵢ over the entries that are not zero. With the default weight, it counts them.

    It is not convex. Its prox, hard thresholding, takes linear time.

    Args:
        weight: One number, at least 0, or an array that broadcasts to x's shape. An infinite one holds its entry at 0.
    """

    def _penalty(self, sizes: Array) -> Array:
        penalty: Array = self._finite * np.sign(sizes)
        return penalty

    def _shrink(self, x: Array, step: Step) -> Array:
        return _keep_beyond(x, (2 * step * self._finite) ** 0.5)


class LHalf(_Penalty):
    """Σ weightᵢ√|xᵢ|.

    It is not convex. Its prox, half thresholding, takes linear time.

    Args:
        weight: One number, at least 0, or an array that broadcasts to x's shape. An infinite one holds its entry at 0.
    """

    def _penalty(self, sizes: Array) -> Array:
        penalty: Array = self._finite * np.sqrt(sizes)
        return penalty

    def _phi_second_derivative(self, sizes: Array) -> Array:
        curvatures: Array = -self._finite / 4 * np.where(sizes > 0, sizes, 1) ** -1.5
        return curvatures

    def _shrink(self, x: Array, step: Step) -> Array:
        # With t = step·weight, the stationary points solve a cubic in √u. Its largest root wins beyond 1.5 t^(2/3).
        sizes, t = np.abs(in_double(x)), np.multiply(step, self._finite, dtype=float)
        alive = ~(sizes <= 1.5 * np.cbrt(t) ** 2)
        if device_of(x):  # to gather entries there is to wait for their number
            return with_sizes(x, alive * _half_thresholded(np.where(alive, sizes, 1), alive * t))
        kept = _half_thresholded(sizes[alive], np.broadcast_to(t, x.shape)[alive] if t.ndim else t)
        sizes[...] = 0
        sizes[alive] = kept
        return with_sizes(x, sizes)


def _half_thresholded(v: Array, t: Array) -> Array:
    root = np.sqrt(v)
    root *= 2 / math.sqrt(3) * np.cos(np.arccos(-math.sqrt(27) / 4 * (t / v / root)) / 3)
    sizes: Array = v - t / (2 * root)
    return sizes


class MCP(_Penalty):
    """The minimax concave penalty, Σ φ(|xᵢ|), where φ(t) = wt − t²/(2γ) up to t = γw, and is constant beyond.

    It is not convex. Unlike `L1`, it does not shrink large entries. Its prox is exact at every step, in linear time.

    Args:
        weight: One number, at least 0, or an array that broadcasts to x's shape. An infinite one holds its entry at 0.
        concavity: γ, a positive number. The larger it is, the nearer the penalty comes to `L1`.
    """

    def __init__(self, weight: ArrayLike = 1.0, concavity: float = 3.0) -> None:
        super().__init__(weight)
        self.concavity = checks.number("concavity", concavity, above=0)

    def _curvature(self) -> float:
        return -1 / self.concavity

    def _penalty(self, sizes: Array) -> Array:
        sizes = np.minimum(sizes, self.concavity * self._finite)
        penalty: Array = sizes * (self._finite - sizes / (2 * self.concavity))
        return penalty

    def _phi_second_derivative(self, sizes: Array) -> Array:
        return np.where(sizes < self.concavity * self._finite, -1 / self.concavity, 0.0)

    def _shrink(self, x: Array, step: Step) -> Array:
        return _by_step(x, step, self.concavity, self._firm, self._hard)

    def _hard(self, x: Array, step: Step) -> Array:
        return _keep_beyond(x, (step * self.concavity) ** 0.5 * self._finite)

    def _firm(self, x: Array, step: Step) -> Array:
        sizes = np.abs(x)
        firm = sizes - step * self._finite
        firm *= self.concavity / (self.concavity - step)
        np.minimum(sizes, firm, out=sizes)
        return with_sizes(x, sizes.clip(0.0, math.inf, out=sizes))


class SCAD(_Penalty):
    """The smoothly clipped absolute deviation, Σ φ(|xᵢ|).

    φ(t) = wt − max(t − w, 0)²/(2a − 2) up to t = aw, and is constant beyond. It is not convex. Its prox is exact at
    every step, in linear time.

    Args:
        weight: One number, at least 0, or an array that broadcasts to x's shape. An infinite one holds its entry at 0.
        a: A number above 2.
    """

    def __init__(self, weight: ArrayLike = 1.0, a: float = 3.7) -> None:
        super().__init__(weight)
        self.a = checks.number("a", a, above=2)

    def _curvature(self) -> float:
        return -1 / (self.a - 1)

    def _penalty(self, sizes: Array) -> Array:
        sizes = np.minimum(sizes, self.a * self._finite)
        penalty: Array = self._finite * sizes - np.maximum(sizes - self._finite, 0) ** 2 / (2 * (self.a - 1))
        return penalty

    def _phi_second_derivative(self, sizes: Array) -> Array:
        return np.where((sizes > self._finite) & (sizes < self.a * self._finite), -1 / (self.a - 1), 0.0)

    def _shrink(self, x: Array, step: Step) -> Array:
        return _by_step(x, step, self.a - 1, self._continuous, self._jumping)

    def _jumping(self, x: Array, step: Step) -> Array:
        """The parabola holds no minimiser at these steps, and from a + 1 on only 0 competes with x."""
        w, a = self._finite, self.a
        return _by_step(
            x,
            step,
            a + 1,
            lambda x, step: _keep_beyond(x, (a + 1 + step) / 2 * w, step * w),
            lambda x, step: _keep_beyond(x, (step * (a + 1)) ** 0.5 * w),
        )

    def _continuous(self, x: Array, step: Step) -> Array:
        w, a = self._finite, self.a
        # The threshold is step·w up to |x| = (1 + step)w, and falls along a line to nothing at |x| = a·w.
        threshold = np.abs(x)
        threshold -= a * w
        threshold *= -step / (a - 1 - step)
        return soft_threshold(x, threshold.clip(0.0, step * w, out=threshold))


class LogSum(_Penalty):
    """Σ weightᵢ log(1 + |xᵢ|/scaleᵢ).

    It is not convex. Its prox takes linear time.

    Args:
        weight: One number, at least 0, or an array that broadcasts to x's shape. An infinite one holds its entry at 0.
        scale: The positive magnitude below which the penalty is nearly linear: one number, or an array.
    """

    def __init__(self, weight: ArrayLike = 1.0, scale: ArrayLike = 1.0) -> None:
        super().__init__(weight)
        self.scale = positive_entries("scale", scale)
        batched_shape_of(weight=self.weight, scale=self.scale)

    def _curvature(self) -> float:
        return -float(np.max(self._finite / self.scale / self.scale))

    def _penalty(self, sizes: Array) -> Array:
        penalty: Array = self._finite * np.log1p(sizes / self.scale)
        return penalty

    def _phi_second_derivative(self, sizes: Array) -> Array:
        curvatures: Array = -self._finite / (self.scale + sizes) ** 2
        return curvatures

    def _shrink(self, x: Array, step: Step) -> Array:
        # The larger stationary point is v − t/(m + √(m² − t)), for v = |x|, t = step·weight and m = (v + scale)/2.
        v, t = np.abs(in_double(x)), np.multiply(step, self._finite, dtype=float)
        m = v + self.scale
        m *= 0.5
        u = m * m
        u -= t
        np.sqrt(u.clip(0.0, math.inf, out=u), out=u)
        u += m
        np.subtract(v, np.divide(t, u, out=u), out=u).clip(0.0, math.inf, out=u)
        convex = t <= self.scale * self.scale
        if device_of(convex) or not convex.all():  # where the problem is not convex, 0 competes with that point
            wins = t * np.log1p(u / self.scale) < u * (v - u / 2)
            u *= wins | convex if convex.ndim else wins
        return with_sizes(x, u)


class CappedL1(_Penalty):
    """Σ weightᵢ min(|xᵢ|, capᵢ).

    It is not convex. Its prox takes linear time.

    Args:
        weight: One number, at least 0, or an array that broadcasts to x's shape. An infinite one holds its entry at 0.
        cap: The positive magnitude from which the penalty is constant: one number, or an array.
    """

    def __init__(self, weight: ArrayLike = 1.0, cap: ArrayLike = 1.0) -> None:
        super().__init__(weight)
        self.cap = positive_entries("cap", cap)
        batched_shape_of(weight=self.weight, cap=self.cap)

    def _penalty(self, sizes: Array) -> Array:
        penalty: Array = self._finite * np.minimum(sizes, self.cap)
        return penalty

    def _shrink(self, x: Array, step: Step) -> Array:
        t = step * self._finite
        return _keep_beyond(x, np.where(t > 2 * self.cap, (2 * t * self.cap) ** 0.5, self.cap + t / 2), t)
