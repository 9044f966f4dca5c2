"""Sums of the norms of groups of entries."""

from __future__ import annotations

import math
import sys
from collections.abc import Iterator, Sequence
from functools import lru_cache
from typing import Any, TypeAlias, cast

import numpy as np
from numpy.typing import ArrayLike

from opsplit.core import checks
from opsplit.core.arrays import Array, Shape, in_double, norm
from opsplit.core.caching import cached_property
from opsplit.core.device import ARRAYS, device_of
from opsplit.core.errors import OpsplitValueError
from opsplit.core.properties import Axes, Properties, checked_axes
from opsplit.prox.base import Operator
from opsplit.prox.entrywise import beside
from opsplit.prox.indices import is_ragged, owners, ragged_lists, whole_numbers
from opsplit.prox.shrinkage import weighted_sum, with_kink
from opsplit.prox.slices import row_norms, slices_of
from opsplit.prox.step_arrays import Step, require_tied

# A regular grid or the label of each entry, and the number of groups.
_Layout: TypeAlias = tuple[tuple[int, int, int] | Array, int]

_BLOCK = 262_144  # bytes that stay in the cache from one pass to the next


class GroupL2(Operator):
    """Σ weight_g‖x_g‖ over groups that do not overlap.

    Its prox sets whole groups to 0, and takes linear time. `groups` stays in host memory, even if x is on a device.

    Args:
        groups: Lists of indices into the flattened x, such as [[0, 1], [2, 3]], where an entry in no list is not
            penalised; or a label for each entry, such as [0, 0, 1, 1]; or the size of consecutive groups, such as 2.
        weight: One number, or one for each group, in the order of the lists or of the sorted labels. An infinite
            one holds its group at 0.
    """

    homogeneous = True
    of_group_norms = True

    def __init__(self, groups: ArrayLike | Sequence[Sequence[int]], weight: ArrayLike = 1.0) -> None:
        given: Any = ragged_lists("groups", groups) if is_ragged(groups) else whole_numbers("groups", groups)
        if isinstance(given, np.ndarray) and given.ndim > 2:
            raise OpsplitValueError(f"groups must be lists of indices, labels or a size, but has shape {given.shape}.")
        is_size = isinstance(given, np.ndarray) and given.ndim == 0
        self.groups: Any = checks.integer("groups", given, at_least=1) if is_size else given
        self.weight = checks.weights("weight", weight, infinite=True)
        count = np.size(self.weight) if is_size else self._labels[1]
        if np.shape(self.weight) not in ((), (count,)):
            raise OpsplitValueError(
                f"weight has shape {np.shape(self.weight)}, but there are {count} groups. Pass one for each."
            )

    @property
    def _labelled(self) -> bool:
        return isinstance(self.groups, np.ndarray) and self.groups.ndim == 1

    @cached_property
    def _labels(self) -> tuple[Array, int]:
        """The group of each entry, and the number of groups, which is also the label of an entry that is in none."""
        if self._labelled:
            names, labels = np.unique(self.groups, return_inverse=True)
            return labels, names.size
        return owners("groups", self.groups), len(self.groups)

    def _declare(self) -> Properties:
        return Properties(convex=True, indicator=False, shape=self.groups.shape if self._labelled else None)

    @cached_property
    def _grid(self) -> tuple[int, int, int] | None:
        """Where the groups are regular, a shape for x in which group g is x[:, g, :]."""
        labels, count = self._labels
        length = labels.size // count
        for grid in ((1, count, length), (length, count, 1)):
            if length * count == labels.size and (labels.reshape(grid) == np.arange(count)[:, None]).all():
                return grid
        return None

    def _layout(self, size: int) -> _Layout:
        if isinstance(self.groups, int):
            count = size // self.groups
            if size % self.groups or getattr(self.weight, "shape", (count,)) != (count,):
                wanted = f"{np.size(self.weight)} groups" if np.ndim(self.weight) else "groups"
                raise OpsplitValueError(f"x has {size} entries, which do not make {wanted} of {self.groups}.")
            return (1, count, self.groups), count
        labels, count = self._labels
        if labels.size > size:
            raise OpsplitValueError(f"groups holds the index {labels.size - 1}, but x has only {size} entries.")
        if labels.size < size:
            return np.append(labels, np.full(size - labels.size, count)), count
        return self._grid or labels, count

    def step_groups(self, shape: Shape, /) -> Array:
        """Return a label for each entry. Entries with one label have to share a step."""
        where, count = self._layout(math.prod(shape))
        if isinstance(where, tuple):
            return np.broadcast_to(np.arange(count)[:, None], where).flatten()
        free = where == count
        return np.where(free, count - 1 + free.cumsum(), where)

    @property
    def is_zero(self) -> bool:
        """Whether the function is 0 everywhere."""
        return not np.any(self.weight)

    def restricted(self, shape: Shape, entries: Array, /) -> GroupL2:
        """Return the function of a vector with only these flat entries, the others being 0."""
        weight = self.weight if isinstance(self.groups, int) else np.broadcast_to(self.weight, self._labels[1])
        return _on_groups(self.step_groups(shape)[entries], weight)

    def _value(self, x: Array) -> float:
        return weighted_sum(self.weight, _norms(x, self._layout(x.size)))

    def _second_derivative(self, x: Array) -> Array:
        where, _ = layout = self._layout(x.size)
        kinks = with_kink(_norms(x, layout), self.weight, 0.0)
        each = np.broadcast_to(kinks[:, None], where) if isinstance(where, tuple) else np.append(kinks, 0.0).take(where)
        return each.reshape(x.shape).copy()

    def _prox(self, x: Array, step: Step) -> Array:
        where, _ = layout = self._layout(x.size)
        if isinstance(step, ARRAYS):
            step = _group_steps(step, layout)
        norms = _norms(x, layout)
        factors = norms - step * self.weight
        np.maximum(factors, 0.0, out=factors)
        norms += 1e-300  # so that a zero group gives 0, not 0/0
        factors /= norms
        if isinstance(where, tuple):
            point: Array = x.reshape(where) * factors[:, None]
        else:
            point = np.append(factors, 1.0).take(where) * x.reshape(-1)
        point += 0.0  # turns −0 into 0
        return point.reshape(x.shape)


class L21(Operator):
    """Σ weight_g‖x_g‖, with the norms taken along one axis or several, and summed over the others.

    Its prox sets whole slices to 0, and takes linear time.

    Args:
        weight: One number, or one for each norm, in the shape of x without those axes. An infinite one holds
            its group at 0.
        axis: The axis or axes along which each norm is taken.
    """

    homogeneous = True
    of_group_norms = True

    def __init__(self, weight: ArrayLike = 1.0, axis: int | Sequence[int] = -1) -> None:
        self.weight = checks.weights("weight", weight, infinite=True)
        self.axis = checked_axes("axis", axis)

    def _declare(self) -> Properties:
        return Properties(convex=True, indicator=False, slices=self.axis)

    def _folded(self, shape: Shape) -> tuple[_Folding, Any]:
        """Return the folding of x, and the weights in a shape that fits it."""
        folding = _folding(shape, self.axis)
        weight = folding.slices.column("weight", self.weight)
        return folding, weight.reshape(folding.shape[0], 1, -1) if isinstance(weight, ARRAYS) else weight

    @property
    def is_zero(self) -> bool:
        """Whether the function is 0 everywhere."""
        return not np.any(self.weight)

    def restricted(self, shape: Shape, entries: Array, /) -> GroupL2:
        """Return the function of a vector with only these flat entries, the others being 0."""
        return _on_groups(slices_of(shape, self.axis).labels().reshape(-1)[entries], self.weight)

    def _value(self, x: Array) -> float:
        folding, weight = self._folded(x.shape)
        grid = folding.grid(x)
        if isinstance(weight, ARRAYS):
            return weighted_sum(weight.reshape(-1), row_norms(in_double(folding.slices.rows(x)))[:, 0])
        total = sum(float(_lengths(in_double(grid[block])).sum()) for block in _blocks(grid))
        return weighted_sum(weight, np.asarray(total if 1e-140 < total < math.inf else _safe_lengths(grid).sum()))

    def _second_derivative(self, x: Array) -> Array:
        folding, weight = self._folded(x.shape)
        return folding.slices.spread(with_kink(np.abs(folding.grid(x)).max(axis=1, keepdims=True), weight, 0.0))

    def _prox(self, x: Array, step: Step) -> Array:
        folding, weight = self._folded(x.shape)
        grid = folding.grid(x)
        steps = folding.grid(step) if isinstance(step, ARRAYS) else None
        if device_of(x):
            return folding.whole(_shrunk_at_once(grid, (step if steps is None else steps[:, :1]) * beside(x, weight)))
        point = np.empty(grid.shape, x.dtype)
        limit = _safe_threshold(x)
        for block in _blocks(grid):
            if steps is not None:
                require_tied(steps[block], step := steps[block][:, :1], "a group of L21")
            least = greatest = threshold = step * (weight[block] if isinstance(weight, ARRAYS) else weight)
            if varies := isinstance(threshold, np.ndarray):
                least, greatest = float(threshold.min()), float(threshold.max())
            if 1 / limit < least <= greatest < limit:
                factors = _lengths(grid[block])
            else:
                factors, threshold = _safe_lengths(grid[block]), np.clip(threshold, math.ulp(0), sys.float_info.max)
            factors = np.maximum(factors, threshold, out=None if varies else factors)
            np.subtract(1, np.divide(threshold, factors, out=factors), out=factors)
            part = np.multiply(grid[block], factors, out=point[block])
            part += 0.0  # turns −0 into 0
        return folding.whole(point)


def _safe_threshold(x: Array) -> float:
    """A length whose square is out of range is so far from a threshold between 1/this and this that any will do."""
    return float(float(np.finfo(x.dtype).max) ** 0.28)


@np.errstate(over="ignore")
def _shrunk_at_once(grid: Array, threshold: float | Array) -> Array:
    """Return the prox with no look at the range of an array, which on a device would be a wait."""
    limit, precision = _safe_threshold(grid), np.finfo(grid.dtype)
    if isinstance(threshold, float) and 1 / limit < threshold < limit:
        shares = float(threshold) / np.maximum(_lengths(grid), float(threshold))
    else:  # in units of the threshold, which is then safe
        scale = 1 / np.maximum(threshold, float(precision.tiny))
        shares = 1 / np.maximum(_lengths(grid * scale.astype(precision.dtype)), 1)
    point: Array = grid * (1 - shares)
    return point


def _on_groups(labels: Array, weight: Any) -> GroupL2:
    """Return the sum over the groups with these labels, given the weights of all. Any higher label has none."""
    if np.ndim(weight):
        weight = np.append(weight, 0.0)[np.minimum(np.unique(labels), np.size(weight))]
    return GroupL2(labels, weight)


class _Folding:
    """A shape for x in which the groups are x[i, :, j]. Axes that are not neighbours are moved to the front for it."""

    def __init__(self, shape: Shape, axes: Axes) -> None:
        self.slices = slices = slices_of(shape, axes)
        self._front = range(len(slices.axes))
        self._moves = slices.axes[-1] - slices.axes[0] >= len(slices.axes)
        before = 1 if self._moves else math.prod(shape[: slices.axes[0]])
        self.shape = before, slices.length, slices.count // before

    def grid(self, x: Array) -> Array:
        return (np.moveaxis(x, self.slices.axes, self._front) if self._moves else x).reshape(self.shape)

    def whole(self, grid: Array) -> Array:
        shape, axes = self.slices.shape, self.slices.axes
        if not self._moves:
            return grid.reshape(shape)
        moved = grid.reshape(*(shape[axis] for axis in axes), *self.slices.outer)
        return np.moveaxis(moved, self._front, axes).copy()


_folding = lru_cache(maxsize=256)(_Folding)


def _blocks(grid: Array) -> Iterator[tuple[slice, slice, slice]]:
    """Yield the slices that cut a folded array into cache-sized blocks of whole groups. On a device there is one."""
    before, length, after = grid.shape
    entries = _BLOCK // grid.dtype.itemsize if type(grid) is np.ndarray else grid.size
    width = min(after, max(entries // length, 512))  # a narrower strip would waste most of what is read from memory
    height = max(entries // (length * width), 1)
    for i in range(0, before, height):
        for j in range(0, after, width):
            yield slice(i, i + height), slice(None), slice(j, j + width)


def _lengths(grid: Array) -> Array:
    """Return the norms along the middle axis, in the precision of the grid."""
    squares: Array = np.einsum("igj,igj->ij", grid.real, grid.real)
    if grid.dtype.kind == "c":
        with np.errstate(over="ignore"):
            squares += np.einsum("igj,igj->ij", grid.imag, grid.imag)
    return np.sqrt(squares, out=squares)[:, None]


def _safe_lengths(grid: Array) -> Array:
    lengths: Array = np.hypot.reduce(np.abs(in_double(grid)), axis=1, keepdims=True)
    return lengths


def _group_steps(steps: Array, layout: _Layout) -> Array:
    """Return the step of each group, given that of each entry."""
    where, count = layout
    if isinstance(where, tuple):
        grid = steps.reshape(where)
        require_tied(grid, grid[:1, :, :1], "a group of GroupL2")
        return grid[0, :, 0]
    shared, flat = np.zeros(count + 1, like=steps), steps.reshape(-1)
    shared[where] = flat
    require_tied(flat, np.where(where == count, flat, shared.take(where)), "a group of GroupL2")
    return shared[:count]


def _norms(x: Array, layout: _Layout) -> Array:
    where, count = layout
    sizes = in_double(np.abs(x) if x.dtype.kind == "c" else x).reshape(-1)
    unit = None
    if device_of(x):  # where a look at the range would be a wait
        unit = np.abs(sizes).max(keepdims=True).clip(sys.float_info.min, 1e300)
        sizes = sizes / unit
    if isinstance(where, tuple):
        grid = sizes.reshape(where)
        squares: Array = np.einsum("igj,igj->g", grid, grid)
    else:
        with np.errstate(over="ignore"):
            squares = np.bincount(where, sizes * sizes, count)[:count]
    if unit is not None:
        return cast(Array, unit * np.sqrt(squares))
    if not 1e-250 < squares.max() < math.inf and 0 < (total := norm(sizes)) < math.inf and not 0.5 < total < 2:
        return total * _norms(sizes / total, layout)  # the squares left the range of floats
    return np.sqrt(squares, out=squares)
