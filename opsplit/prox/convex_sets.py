"""Convex sets of vectors."""

from __future__ import annotations

import math
import sys
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from opsplit.core import checks
from opsplit.core.arrays import Array, Shape, epsilon, in_double, inner, norm
from opsplit.core.blocks import Summand
from opsplit.core.caching import cached_property
from opsplit.core.device import ARRAYS, as_array
from opsplit.core.errors import OpsplitValueError
from opsplit.core.properties import Properties
from opsplit.prox.base import (
    Operator,
    Set,
    batched_shape_of,
    close,
    dtype_of,
    require_vector,
    rounding_tolerance,
    shape_of,
)
from opsplit.prox.entrywise import on_entries
from opsplit.prox.shrinkage import onto_simplex, without_rounding_error
from opsplit.prox.simplices import onto_capped_simplices, onto_simplices
from opsplit.prox.sliced_sets import SlicedSet
from opsplit.prox.slices import Slices, row_norms, slices_of

_TINY = float(np.finfo(float).tiny)


class Point(Set):
    """The set {p}. `compose(Point(b), K)` is the equation Kx = b.

    Args:
        p: One number for every entry, or an array that broadcasts to x's shape.
    """

    def __init__(self, p: ArrayLike) -> None:
        self.p = checks.entries("p", p)

    def _declare(self) -> Properties:
        return Properties(
            convex=True,
            indicator=True,
            separable=True,
            quadratic=True,
            shape=batched_shape_of(p=self.p),
            dtype=dtype_of(self.p),
        )

    def entry_bounds(self) -> tuple[Any, Any]:
        """Return the lower and upper bounds of the entries."""
        return self.p, self.p

    def _project(self, x: Array) -> Array:
        return np.full_like(x, self.p, np.result_type(x, self.p), order="C")


class Box(Set):
    """The set {lower ≤ x ≤ upper}, for a real x. Its projection clips each entry.

    Args:
        lower: One bound, or an array that broadcasts to x's shape. It may be −inf.
        upper: One bound, or an array that broadcasts to x's shape. It may be inf.

    Raises:
        OpsplitValueError: If the box is empty.

    Example:
        >>> from opsplit.prox import Box
        >>> Box(0, 1).prox([-2, 0.5, 3], 1.0).tolist()
        [0.0, 0.5, 1.0]
        >>> Box(0, 1)([-2, 0.5, 3])
        inf
    """

    real_only = True

    def __init__(self, lower: ArrayLike = -math.inf, upper: ArrayLike = math.inf) -> None:
        self.lower = checks.entries("lower", lower, real=True, infinite=True)
        self.upper = checks.entries("upper", upper, real=True, infinite=True)
        batched_shape_of(lower=self.lower, upper=self.upper)
        if np.any((self.lower > self.upper) | (self.lower == math.inf) | (self.upper == -math.inf)):
            raise OpsplitValueError("The box is empty: lower must be at most upper, with a finite point between them.")

    def _declare(self) -> Properties:
        return Properties(
            convex=True, indicator=True, separable=True, shape=batched_shape_of(lower=self.lower, upper=self.upper)
        )

    def entry_bounds(self) -> tuple[Any, Any]:
        """Return the lower and upper bounds of the entries."""
        return self.lower, self.upper

    def restricted(self, shape: Shape, entries: Array, /) -> Operator:
        """Return the function of a vector with only these flat entries, the others being 0."""
        return on_entries(self, shape, entries)

    def _second_derivative(self, x: Array) -> Array:
        return np.where((self.lower < x) & (x < self.upper), 0.0, math.inf)

    def _project(self, x: Array) -> Array:
        point: Array
        if self._shape is None:
            point = x.clip(self.lower, self.upper)
        else:  # `clip` is quick only between two numbers
            point = np.minimum(np.maximum(x, self.lower), self.upper)
        return point

    def _contains(self, x: Array) -> bool:
        if not isinstance(self.lower, ARRAYS) and not isinstance(self.upper, ARRAYS):
            x = np.array([x.min(), x.max()])
        return close(x, self._project(x))


class NonNegative(Set):
    """The set {x ≥ 0}, for a real x. Its projection sets the negative entries to 0."""

    homogeneous = True
    real_only = True

    def _declare(self) -> Properties:
        return Properties(convex=True, indicator=True, separable=True)

    def _contains(self, x: Array) -> bool:
        return bool(x.min() >= 0)

    def restricted(self, shape: Shape, entries: Array, /) -> Operator:
        """Return the function of a vector with only these flat entries, the others being 0."""
        return on_entries(self, shape, entries)

    def _second_derivative(self, x: Array) -> Array:
        return np.where(x > 0, 0.0, math.inf)

    def _project(self, x: Array) -> Array:
        point: Array = x.clip(0.0, math.inf)
        return point


class HalfSpace(Set):
    """The set {⟨a, x⟩ ≤ b}.

    Its projection takes linear time.

    Args:
        a: The outward normal, in x's shape. It may not be zero. For complex arrays, ⟨a, x⟩ is Re aᴴx.
        b: A number.
    """

    def __init__(self, a: ArrayLike, b: float) -> None:
        self.a = np.atleast_1d(checks.array("a", a))
        self.b = checks.number("b", b)
        if not self.a.any():
            raise OpsplitValueError("a is zero, so it bounds no half-space. Pass the outward normal of the boundary.")

    @cached_property
    def _plane(self) -> tuple[Array, float]:
        """The unit normal, and the signed distance of the boundary from 0."""
        a = in_double(self.a)
        return a / norm(a), self.b / norm(a)

    def _declare(self) -> Properties:
        return Properties(convex=True, indicator=True, shape=self.a.shape, dtype=self.a.dtype)

    def _contains(self, x: Array) -> bool:
        normal, offset = self._plane
        return inner(normal, x) - offset <= rounding_tolerance(x) * norm(x) < math.inf

    def as_rows(self, shape: Shape, /) -> list[Summand] | None:
        """Return the set as rows and bounds, where it has that form."""
        return None if self.a.dtype.kind == "c" else [Summand(Box(upper=0.0), self.a.reshape(1, -1), [self.b])]

    def _project(self, x: Array) -> Array:
        normal, offset = self._plane
        excess = inner(normal, x) - offset
        if excess <= 0:
            return x.copy()
        point: Array = -excess * normal + x
        # If x is much larger than its projection, that has an error of eps·‖x‖. Projecting again removes it.
        while abs(offset) < 1e-3 * abs(excess) and norm(point) < 1e-3 * abs(excess):
            x = without_rounding_error(point, 4 * epsilon(point) * np.abs(x))
            excess = inner(normal, x) - offset
            point = -excess * normal + x
        return point


class L2Ball(SlicedSet):
    """The set {‖x − center‖ ≤ radius}. Its projection takes linear time.

    Args:
        radius: A number, at least 0. With an axis, it may be given for each slice, in x's shape without that axis.
        center: One number, or an array that broadcasts to x's shape.
        axis: If given, the set holds each slice along this axis, or along these axes.
    """

    def __init__(
        self, radius: ArrayLike = 1.0, center: ArrayLike = 0.0, axis: int | Sequence[int] | None = None
    ) -> None:
        self._slice_along(axis)
        self.radius = self._size_of_each("radius", radius, at_least=0)
        self.center = checks.entries("center", center)

    def _declare(self) -> Properties:
        shape, dtype = batched_shape_of(center=self.center), dtype_of(self.center)
        return Properties(convex=True, indicator=True, shape=shape, dtype=dtype, slices=self.axis)

    def _contains(self, x: Array) -> bool:
        rows, slices = self._rows(x)
        limit = slices.column("radius", self.radius) * (1 + rounding_tolerance(x)) + 2 * epsilon(x) * row_norms(rows)
        return bool((row_norms(rows - slices.entries(self.center)) <= limit).all() and limit.max() < math.inf)

    def _project_whole(self, x: Array) -> Array:
        point: Array = in_double(x) - self.center
        distance = norm(point)
        if distance <= self.radius:
            point[...] = x
        else:
            point *= self.radius / distance
            point += self.center
        return point

    def _project_rows(self, rows: Array, slices: Slices) -> Array:
        center, radius = slices.entries(self.center), slices.column("radius", self.radius)
        point: Array = rows - center
        distances = row_norms(point)
        outside = ~(distances <= radius)
        point *= np.divide(radius, distances, out=distances, where=outside)
        point += center
        np.copyto(point, rows, where=~outside)
        return point


class Simplex(SlicedSet):
    """The set {0 ≤ x ≤ upper, Σxᵢ = total}.

    For n real entries, a projection costs n log n operations.

    Args:
        total: With an axis, it may be given for each slice, in the shape of x without that axis. Some may be 0.
        upper: One bound for all entries, or one for each. It may be infinite.
        axis: If given, the set holds each slice along it.
    """

    real_only = True

    def __init__(
        self, total: ArrayLike = 1.0, upper: ArrayLike | None = None, axis: int | Sequence[int] | None = None
    ) -> None:
        self._slice_along(axis)
        self.total = self._size_of_each("total", total, **{"at_least" if np.ndim(total) else "above": 0})
        self.upper: Any = None if upper is None else checks.entries("upper", upper, real=True, infinite=True)
        if self.upper is not None:
            checks.number("upper", np.min(self.upper), at_least=0, infinite=True)
            if np.ndim(self.upper):
                self._require_room(slices_of(self.upper.shape, self.axis))

    def _declare(self) -> Properties:
        return Properties(convex=True, indicator=True, shape=shape_of(upper=self.upper), slices=self.axis)

    def _require_room(self, slices: Slices) -> None:
        caps, totals = slices.entries(self.upper), slices.column("total", self.total)
        room = caps.sum(axis=1, keepdims=True, dtype=float) if np.ndim(caps) else caps * slices.length
        if np.any(room < totals * (1 - rounding_tolerance(as_array(caps)))):
            share = np.min((room + _TINY) / (totals + _TINY))  # a total may be 0
            raise OpsplitValueError(
                f"The simplex is empty: over {slices.length} entries, upper adds up to only "
                f"{share:.12g} of total. Raise upper, or lower total."
            )
        self._roomy_shapes.add(slices.shape)

    @cached_property
    def _roomy_shapes(self) -> set[Shape]:
        return set()

    def _contains(self, x: Array) -> bool:
        rows, slices = self._rows(x)
        totals = slices.column("total", self.total)
        beyond = -rows if self.upper is None else np.maximum(-rows, rows - slices.entries(self.upper))
        violations = np.maximum(np.abs(rows.sum(axis=1, keepdims=True) - totals), beyond.max(axis=1, keepdims=True))
        tolerance = max(rounding_tolerance(x), rounding_tolerance(as_array(self.total)))
        return bool((violations <= tolerance * totals).all())

    def _project_whole(self, x: Array) -> Array:
        return onto_simplex(x, self.total) if self.upper is None else self._project_slices(x)

    def _project_rows(self, rows: Array, slices: Slices) -> Array:
        totals = slices.column("total", self.total)
        if self.upper is None:
            return onto_simplices(rows, totals)
        if slices.shape not in self._roomy_shapes:
            self._require_room(slices)
        return onto_capped_simplices(rows, totals, slices.entries(self.upper))

    def as_rows(self, shape: Shape, /) -> list[Summand]:
        """Return the set as rows and bounds, where it has that form."""
        size, bounds = math.prod(shape), NonNegative() if self.upper is None else Box(0.0, self.upper)
        if self.axis is None:
            return [Summand(Point(0.0), np.ones((1, size)), [self.total]), Summand(bounds)]
        from scipy import sparse

        members, slices = self._rows(np.arange(size, dtype=float).reshape(shape))
        sums = sparse.csr_array((np.ones(size), members.ravel().astype(int), np.arange(0, size + 1, slices.length)))
        totals = np.broadcast_to(slices.column("total", self.total), (len(members), 1)).ravel()
        return [Summand(Point(0.0), sums, totals), Summand(bounds)]

    def equations(self, shape: Shape, /) -> tuple[Any, Array] | None:
        """Return the real K and b of equations Kx = b that hold on the set, if there are any."""
        sums = self.as_rows(shape)[0].K
        if np.size(self.total) not in (1, sums.shape[0]):  # totals that slices share cannot be changed one by one
            return None
        return sums, np.broadcast_to(np.ravel(self.total), sums.shape[:1])

    def with_right_side(self, b: Array, /) -> Simplex:
        """Return the set with another b in its `equations`."""
        return self.replace(total=b.reshape(np.shape(self.total)))


class SecondOrderCone(SlicedSet):
    """The real vectors whose first entry is at least the norm of the others: {`‖x[1:]‖ ≤ x[0]`}.

    Its projection takes linear time.

    Args:
        axis: If given, the set holds each slice along this axis.
    """

    homogeneous = True
    real_only = True

    def __init__(self, axis: int | None = None) -> None:
        self._slice_along(None if axis is None else checks.integer("axis", axis, at_least=-sys.maxsize))

    def _declare(self) -> Properties:
        return Properties(convex=True, indicator=True, slices=self.axis)

    def _project(self, x: Array) -> Array:
        if self.axis is None:
            require_vector(self, x)
        return super()._project(x)

    def _project_whole(self, x: Array) -> Array:
        flat = in_double(x).reshape(-1)
        height, width = float(flat[0]), norm(flat[1:])
        if width <= height:
            return x.copy()
        if width <= -height:
            return np.zeros_like(x)
        middle = (height + width) / 2
        point = flat * (middle / width if width else math.nan)
        point[0] = middle
        return point.reshape(x.shape)

    def _project_rows(self, rows: Array, slices: Slices) -> Array:
        heights, widths = rows[:, :1], row_norms(rows[:, 1:])
        new_widths = np.minimum(np.maximum(0.5 * (heights + widths), 0.0), widths)
        point: Array = rows * (new_widths / np.maximum(widths, _TINY))
        np.maximum(heights, new_widths, out=point[:, :1])
        return point
