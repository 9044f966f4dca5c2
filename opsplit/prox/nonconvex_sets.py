"""Nonconvex sets of vectors. Where several points are nearest, the one that uses the lowest indices is taken."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from opsplit.core import checks
from opsplit.core.arrays import Array, in_double, inner, norm
from opsplit.core.caching import cached_property
from opsplit.core.device import device_of, on_device
from opsplit.core.errors import OpsplitValueError
from opsplit.core.properties import Properties, common_dtype, common_shape, properties_of
from opsplit.core.protocols import ProxOperator
from opsplit.prox.base import Set, as_set, batched_shape_of, close, rounding_tolerance
from opsplit.prox.rule import inherited
from opsplit.prox.shrinkage import onto_simplex
from opsplit.prox.simplices import onto_simplices
from opsplit.prox.sliced_sets import SlicedSet
from opsplit.prox.slices import Slices, row_norms, with_norms


def require_entries(k: int, count: int, of: str = "x") -> None:
    """Check that there are k entries to choose."""
    if k > count:
        raise OpsplitValueError(f"k = {k} exceeds the {count} entries of {of}. Choose k at most {count}.")


def largest(scores: Array, k: int) -> Array:
    """Return the indices of the k largest entries of a vector, in linear time. Ties go to the lowest index."""
    require_entries(k, scores.size)
    if k == 0:
        return np.empty(0, np.intp)
    cut = np.partition(scores, scores.size - k)[scores.size - k]
    chosen: Array = (~(scores < cut)).nonzero()[0]  # NaN is kept, so that it is noticed
    if chosen.size > k:
        tied = (scores[chosen] == cut).nonzero()[0]
        chosen = np.delete(chosen, tied[max(0, tied.size - (chosen.size - k)) :])
    return chosen


def _largest_in_rows(scores: Array, k: int) -> Array:
    """Return a mask of what `largest` chooses in each row."""
    require_entries(k, scores.shape[1], "a slice of x" if len(scores) > 1 else "x")
    if k == 0:
        return np.zeros_like(scores, bool)
    cuts = np.partition(scores, -k, axis=1)[:, -k, None]
    above, tied = ~(scores <= cuts), scores == cuts
    chosen: Array = above | (tied & (tied.cumsum(axis=1) <= k - above.sum(axis=1, keepdims=True)))
    return chosen


class Sparse(SlicedSet):
    """The arrays with at most k nonzeros.

    The set is not convex. Its projection keeps the k entries of largest magnitude, in linear time. Ties go to the
    lowest index.

    Args:
        k: The most nonzeros that are allowed.
        bound: If given, no entry may be larger than this in magnitude.
        axis: If given, each slice along this axis, or along these axes, may have k nonzeros.

    Example:
        >>> from opsplit.prox import Sparse
        >>> Sparse(2).prox([1, -5, 2, 4], 1.0).tolist()
        [0.0, -5.0, 0.0, 4.0]
    """

    def __init__(self, k: int, bound: float | None = None, axis: int | Sequence[int] | None = None) -> None:
        self.k = checks.integer("k", k)
        self.bound = None if bound is None else checks.number("bound", bound, above=0, infinite=True)
        self._slice_along(axis)

    def _declare(self) -> Properties:
        return Properties(convex=self.k == 0, indicator=True, slices=self.axis)

    def _contains(self, x: Array) -> bool:
        most = np.count_nonzero(x) if self.axis is None else np.count_nonzero(self._rows(x)[0], axis=1).max()
        return bool(most <= self.k and np.abs(x).max() <= (self.bound or np.inf) * (1 + rounding_tolerance(x)))

    def _project_whole(self, x: Array) -> Array:
        sizes = np.abs(x).reshape(-1)
        return self._only(largest(sizes, self.k), x, sizes)

    def _project_rows(self, rows: Array, slices: Slices) -> Array:
        sizes = np.abs(rows)
        kept = _largest_in_rows(sizes, self.k)
        if not device_of(rows):
            return self._only(np.flatnonzero(kept), rows, sizes.reshape(-1))
        if self.bound is not None and self.bound < math.inf:
            rows = np.where(sizes > self.bound, self.bound * np.sign(rows), rows)
        return np.where(kept, rows, 0)

    def _only(self, keep: Array, x: Array, sizes: Array) -> Array:
        flat, point = x.reshape(-1), np.zeros(x.size, x.dtype)
        point[keep] = flat[keep]
        if self.bound is not None and (over := keep[sizes[keep] > self.bound]).size:
            point[over] = self.bound * np.sign(flat[over])
        return point.reshape(x.shape)


class SparseSimplex(Set):
    """The arrays with at most k nonzeros, which are positive and add up to `total`.

    The set is not convex. For n real entries, a projection costs n + k log k operations.
    """

    real_only = True

    def __init__(self, k: int, total: float = 1.0) -> None:
        self.k = checks.integer("k", k, at_least=1)
        self.total = checks.number("total", total, above=0)

    def _declare(self) -> Properties:
        return Properties(convex=False, indicator=True)

    def _contains(self, x: Array) -> bool:
        missing = abs(x.sum(dtype=float) - self.total)
        return bool(np.count_nonzero(x) <= self.k and x.min() >= 0 and missing <= rounding_tolerance(x) * self.total)

    def _project(self, x: Array) -> Array:
        if device_of(x):
            row = in_double(x).reshape(1, -1)
            return onto_simplices(np.where(_largest_in_rows(row, self.k), row, -math.inf), self.total).reshape(x.shape)
        flat = x.reshape(-1)
        keep = largest(flat, self.k)
        point = np.zeros(x.size, x.dtype)
        point[keep] = onto_simplex(flat[keep], self.total)
        return point.reshape(x.shape)


class Sphere(SlicedSet):
    """The set {‖x‖ = radius}. It is not convex. Its projection takes linear time.

    Args:
        radius: A number, at least 0. With an axis, it may be given for each slice, in x's shape without that axis.
        axis: If given, the set holds each slice along this axis, or along these axes.
    """

    def __init__(self, radius: ArrayLike = 1.0, axis: int | Sequence[int] | None = None) -> None:
        self._slice_along(axis)
        self.radius = self._size_of_each("radius", radius, at_least=0)

    def _declare(self) -> Properties:
        return Properties(convex=not np.any(self.radius), indicator=True, slices=self.axis)

    def _contains(self, x: Array) -> bool:
        rows, slices = self._rows(x)
        radius = slices.column("radius", self.radius)
        return bool((np.abs(row_norms(rows) - radius) <= rounding_tolerance(x) * radius).all())

    def _project_whole(self, x: Array) -> Array:
        x = in_double(x)
        return x / size * self.radius if (size := norm(x)) else self._project_slices(x)

    def _project_rows(self, rows: Array, slices: Slices) -> Array:
        return with_norms(rows, row_norms(rows), slices.column("radius", self.radius))


class FiniteSet(Set):
    """The arrays whose entries are all among `values`. Of equally near values, the first listed is taken.

    It is not convex. For n entries and m values, a projection costs n log m operations, or nm if the values are
    complex.
    """

    def __init__(self, values: ArrayLike) -> None:
        self.values = np.atleast_1d(checks.array("values", sorted(values) if isinstance(values, set) else values))
        if self.values.ndim > 1:
            raise OpsplitValueError(
                f"values must list the numbers that an entry may take, but has shape {self.values.shape}. "
                "For a finite set of points, use Union(Point(p), Point(q), ...)."
            )

    def _declare(self) -> Properties:
        single = bool((self.values == self.values[0]).all())
        dtype = self.values.dtype if self.values.dtype.kind == "c" else None
        return Properties(convex=single, indicator=True, separable=True, dtype=dtype)

    @cached_property
    def _cells(self) -> tuple[Array, Array]:
        """The real values in order, and the largest number that goes to each but the last."""
        listed = self.values.argsort(kind="stable")
        listed = listed[np.append(True, np.diff(self.values[listed]) > 0)]  # the first of each value
        ordered = in_double(self.values)[listed]
        middles = ordered[:-1] / 2 + ordered[1:] / 2
        return ordered, np.where(listed[:-1] < listed[1:], middles, np.nextafter(middles, -math.inf))

    def _contains(self, x: Array) -> bool:
        return close(x, self._project(x))

    def _project(self, x: Array) -> Array:
        if self.values.dtype.kind != "c":
            ordered, edges = self._cells
            if device_of(x):
                return np.take(on_device(ordered, x), np.searchsorted(edges, x.real))
            nearest: Array = ordered[edges.searchsorted(x.real)]
            return nearest
        best = np.full_like(x, self.values[:1], complex, order="C")
        for value in self.values[1:, None]:
            np.copyto(best, value, where=((value - best).conj() * ((value - x) + (best - x))).real < 0)
        return best


class Magnitudes(Set):
    """The set {|xᵢ| = valuesᵢ}: any phases for a complex x, and any signs for a real one. A zero goes to +valuesᵢ.

    It is not convex. Its projection takes linear time.

    Args:
        values: One magnitude, at least 0, or an array that broadcasts to x's shape.
    """

    def __init__(self, values: ArrayLike) -> None:
        self.values = checks.weights("values", values)

    def _declare(self) -> Properties:
        return Properties(
            convex=not np.any(self.values), indicator=True, separable=True, shape=batched_shape_of(values=self.values)
        )

    def _contains(self, x: Array) -> bool:
        return close(np.abs(x), self.values)

    def _project(self, x: Array) -> Array:
        point: Array = np.sign(x)
        point[x == 0] = 1
        point *= self.values
        return point


class Union(Set):
    """The points that lie in at least one of the sets. Of equally near sets, the first is taken.

    It is not convex. A projection on it takes one on each set.
    """

    def __init__(self, *sets: ProxOperator) -> None:
        if not sets:
            raise OpsplitValueError("sets is empty. Pass at least one set: Union(first, second, ...).")
        self.sets = tuple(as_set(f"sets[{i}]", member) for i, member in enumerate(sets))
        self._declare()  # finds out now whether the shapes agree

    def _declare(self) -> Properties:
        facts = [properties_of(member) for member in self.sets]
        if len(facts) == 1:
            return facts[0].replace(indicator=True)
        shape = common_shape((f"sets[{i}]", of.shape) for i, of in enumerate(facts))
        return inherited(facts).replace(convex=False, indicator=True, shape=shape, dtype=common_dtype(self.sets))

    def _contains(self, x: Array) -> bool:
        return any(member(x) < math.inf for member in self.sets)

    def _project(self, x: Array) -> Array:
        best = self.sets[0].prox(x, 1.0)
        wide = in_double(x)
        for member in self.sets[1:]:
            point = member.prox(x, 1.0)
            # The sign of ‖point − x‖² − ‖best − x‖², in a form that does not cancel when x is far from both.
            difference = in_double(point) - best
            if inner(difference / (norm(difference) or 1), (point - wide) + (best - wide)) < 0:
                best = point
        return best
