"""The slices of an array that extend along some of its axes, as the rows of a matrix."""

import math
from functools import lru_cache
from typing import Any

import numpy as np

from opsplit.core.arrays import Array, Shape, in_double, norm
from opsplit.core.device import ARRAYS, device_of
from opsplit.core.errors import OpsplitValueError
from opsplit.core.properties import Axes, broadcasts
from opsplit.prox.step_arrays import Step, require_tied


def positions(name: str, axes: Axes, shape: Shape) -> tuple[int, ...]:
    """Return axes of an array of this shape as numbers from 0, in the order given."""
    listed = (axes,) if isinstance(axes, int) else axes
    if not all(-len(shape) <= axis < len(shape) for axis in listed):
        raise OpsplitValueError(f"{name} is {axes}, but x has shape {shape}. Choose one of its axes.")
    found = tuple(axis % len(shape) for axis in listed)
    if len(set(found)) < len(found):
        raise OpsplitValueError(f"{name} is {axes}, which names an axis of x, of shape {shape}, twice. Drop one.")
    return found


class Slices:
    """The slices of the arrays of one shape, in the order of the other axes. With no axes, an array is one slice.

    Attributes:
        outer: The shape without the axes, which is that of an array with a number for each slice.
    """

    def __init__(self, shape: Shape, axes: Axes | None) -> None:
        self.shape = shape = shape or (1,)
        self.axes = tuple(range(len(shape)) if axes is None else sorted(positions("axis", axes, shape)))
        others = [axis for axis in range(len(shape)) if axis not in self.axes]
        self.outer = tuple(shape[axis] for axis in others)
        self.count, self.length = math.prod(self.outer), math.prod(shape[axis] for axis in self.axes)
        self._order = (*others, *self.axes)
        self._moved = tuple(shape[axis] for axis in self._order)
        self._back = tuple(map(self._order.index, range(len(shape))))
        self._are_rows = len(shape) == 2 and self.axes == (1,)

    def rows(self, x: Array) -> Array:
        """Return a row for each slice, without a copy where that is possible."""
        return x if self._are_rows else x.transpose(self._order).reshape(self.count, self.length)

    def whole(self, rows: Array) -> Array:
        """Undo `rows`."""
        x = rows if self._are_rows else rows.reshape(self._moved).transpose(self._back)
        return np.ascontiguousarray(x, like=x)

    def spread(self, values: Array) -> Array:
        """Return the array that has each of the values all along its slice."""
        return self.whole(values.reshape(-1, 1).repeat(self.length, axis=1))

    def labels(self) -> Array:
        """Return the number of each entry's slice."""
        return self.spread(np.arange(self.count))

    def entries(self, value: Any) -> Any:
        """Return a parameter that is one number as it is, and one that has a number for each entry as rows."""
        if not isinstance(value, ARRAYS):
            return value
        return self.rows(value if value.shape == self.shape else np.broadcast_to(value, self.shape))

    def column(self, name: str, value: Any) -> Any:
        """Return a parameter that is one number as it is, and one that has a number for each slice as a column."""
        if not isinstance(value, ARRAYS):
            return value
        kept = tuple(1 if axis in self.axes else side for axis, side in enumerate(self.shape))
        if value.shape not in (self.outer, kept):
            target = kept if value.ndim == len(kept) else self.outer
            if not broadcasts(value.shape, target):
                raise OpsplitValueError(
                    f"{name} has shape {value.shape}, but x has shape {self.shape}, whose slices along the axes "
                    f"{self.axes} make an array of shape {self.outer}. Pass one number, or one for each slice."
                )
            value = np.broadcast_to(value, target)
        return value.reshape(-1, 1).astype(float, copy=False)

    def steps(self, step: Step, part: str) -> Step:
        """Return one step as it is, and an array of them as a column."""
        if not isinstance(step, ARRAYS):
            return step
        rows = self.rows(step)
        require_tied(rows, rows[:, :1], part)
        return rows[:, :1]


@lru_cache(maxsize=256)
def slices_of(shape: Shape, axes: Axes | None) -> Slices:
    """Return `Slices`, which take longer to build than a small prox does."""
    return Slices(shape, axes)


def row_norms(rows: Array) -> Array:
    """Return the Euclidean norm of each row of 64 bits as a column, even where its square is out of range."""
    if device_of(rows):  # where a look at the range would be a wait
        scaled: Array = np.hypot.reduce(np.abs(rows) if rows.dtype.kind == "c" else rows, axis=1, keepdims=True)
        return scaled
    if len(rows) == 1:
        return np.array([[norm(rows)]])
    sizes = np.abs(rows) if rows.dtype.kind == "c" else rows
    norms: Array = np.sqrt(np.einsum("ij,ij->i", sizes, sizes))
    if not (norms.min() > 1e-140 and norms.max() < math.inf):
        unsafe = ((norms <= 1e-140) | (norms == math.inf)).nonzero()[0]
        norms[unsafe] = np.hypot.reduce(sizes[unsafe], axis=1, initial=0.0)
    return norms[:, None]


def whole_norm(x: Array) -> Array:
    """Return the norm of x as an array of one entry, which stays on x's device."""
    return row_norms(in_double(x).reshape(1, -1))[:, 0]


def with_norms(rows: Array, norms: Array, wanted: Array | float) -> Array:
    """Return the rows, whose norms are given, rescaled to other norms. A row of zeros grows in its first entry."""
    zero = norms == 0
    point: Array = rows / np.where(zero, 1.0, norms)
    point[:, :1] += zero
    point *= wanted
    point += 0.0  # turns −0 into 0
    return point
