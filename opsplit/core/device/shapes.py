"""NumPy's functions that make, reshape and join arrays, on a device."""

import math
from collections.abc import Sequence
from itertools import pairwise
from typing import Any

import numpy as np

from opsplit.core.device.array import DeviceArray, as_array, implements, native, on_device
from opsplit.core.device.backend import Device
from opsplit.core.device.entrywise import common_type

implements(np.shape)(lambda home, a: a.shape)
implements(np.ndim)(lambda home, a: a.ndim)
implements(np.size)(lambda home, a, axis=None: a.size if axis is None else a.shape[axis])
implements(np.copy)(lambda home, a, order="K": a.copy())
implements(np.ravel)(lambda home, a, order="C": a.reshape(-1))
implements(np.atleast_1d)(lambda home, a: a if a.ndim else a.reshape(1))
implements(np.atleast_2d)(lambda home, a: a if a.ndim > 1 else a.reshape(1, -1))


def _stand_in(a: Any) -> Any:
    """Return a NumPy array of the same shape that takes no memory, so that NumPy can work out shapes."""
    return np.broadcast_to(0, a.shape)


@implements(np.full_like)
def _full_like(home: Device, a: Any, value: Any, dtype: Any = None, order: str = "K", shape: Any = None) -> Any:
    sides = a.shape if shape is None else tuple(np.atleast_1d(shape).tolist())
    if not np.ndim(value):
        return DeviceArray(home.full(sides, value, dtype or a.dtype), home)
    return np.broadcast_to(on_device(value, home), sides).astype(dtype or a.dtype)


implements(np.zeros_like, np.empty_like)(lambda home, a, *rest, **options: _full_like(home, a, 0, *rest, **options))
implements(np.ones_like)(lambda home, a, *rest, **options: _full_like(home, a, 1, *rest, **options))

# NumPy hands these over when it is given `like=` an array.
implements(np.zeros)(lambda home, shape, dtype=float: _full_like(home, None, 0, dtype, shape=shape))
implements(np.ascontiguousarray)(lambda home, a: a)


@implements(np.arange)
def _arange(home: Device, start: int, stop: int | None = None) -> Any:
    return DeviceArray(home.arange(start) if stop is None else start + home.arange(stop - start), home)


@implements(np.reshape)
def _reshape(home: Device, a: Any, shape: Any) -> Any:
    sides = [int(side) for side in (shape if isinstance(shape, Sequence) else [shape])]
    if -1 in sides:
        sides[sides.index(-1)] = a.size // max(-math.prod(sides), 1)
    if math.prod(sides) != a.size:
        raise ValueError(f"cannot reshape array of size {a.size} into shape {shape}")
    if (new := tuple(sides)) == a.shape:
        return a
    xp, old = home.xp, a.shape
    return a.viewed(lambda whole: xp.reshape(whole, new), lambda _, part: xp.reshape(part, old))


implements(np.squeeze)(lambda home, a, axis=None: a.reshape(np.squeeze(_stand_in(a), axis).shape))
implements(np.expand_dims)(lambda home, a, axis: a.reshape(np.expand_dims(_stand_in(a), axis).shape))


@implements(np.transpose)
def _transpose(home: Device, a: Any, axes: Any = None) -> Any:
    order = tuple(reversed(range(a.ndim))) if axes is None else tuple(int(axis) % a.ndim for axis in axes)
    xp, back = home.xp, tuple(np.argsort(order).tolist())
    return a.viewed(lambda whole: xp.permute_dims(whole, order), lambda _, part: xp.permute_dims(part, back))


def _axes_after(function: Any, a: Any, *arguments: Any) -> Any:
    """Return the order in which a function of NumPy's leaves the axes, by giving each its number as a length."""
    return function(np.empty(tuple(range(a.ndim))), *arguments).shape


implements(np.moveaxis)(lambda home, a, *places: a.transpose(_axes_after(np.moveaxis, a, *places)))
implements(np.swapaxes)(lambda home, a, *places: a.transpose(_axes_after(np.swapaxes, a, *places)))


@implements(np.broadcast_to)
def _broadcast_to(home: Device, a: Any, shape: Any) -> Any:
    sides = np.broadcast_to(_stand_in(a), shape).shape
    return a.viewed(lambda whole: home.xp.broadcast_to(whole, sides))


@implements(np.concatenate)
def _concatenate(home: Device, arrays: Sequence[Any], axis: int | None = 0, dtype: Any = None) -> Any:
    parts = [as_array(each).ravel() if axis is None else as_array(each) for each in arrays]
    common = np.dtype(dtype or common_type(*parts))
    joined = home.xp.concat([native(home, part, common) for part in parts], axis=axis or 0)
    return DeviceArray(joined, home)


implements(np.append)(lambda home, a, values, axis=None: _concatenate(home, [a, values], axis))
implements(np.vstack)(lambda home, arrays: _concatenate(home, [*map(np.atleast_2d, arrays)]))
implements(np.stack)(
    lambda home, arrays, axis=0: _concatenate(home, [np.expand_dims(each, axis) for each in arrays], axis)
)


def along(a: Any, axis: int, index: Any) -> Any:
    return a[(*[slice(None)] * (axis % a.ndim), index)]


@implements(np.split)
def _split(home: Device, a: Any, ends: Any, axis: int = 0) -> Any:
    side = a.shape[axis]
    cuts = ends if np.ndim(ends) else range(side // ends, side, side // ends)
    return [along(a, axis, slice(*pair)) for pair in pairwise([0, *cuts, side])]


@implements(np.take)
def _take(home: Device, a: Any, indices: Any, axis: int | None = None) -> Any:
    return on_device(a, home).ravel()[indices] if axis is None else along(on_device(a, home), axis, indices)


@implements(np.repeat)
def _repeat(home: Device, a: Any, count: Any, axis: int | None = None) -> Any:
    a, axis = (a.ravel(), 0) if axis is None else (a, axis % a.ndim)
    if np.ndim(count):
        return along(a, axis, np.arange(a.shape[axis]).repeat(count))
    before, after = a.shape[: axis + 1], a.shape[axis + 1 :]
    copies = np.broadcast_to(np.expand_dims(a, axis + 1), (*before, count, *after)).copy()
    return copies.reshape((*before[:-1], before[-1] * count, *after))


@implements(np.flip)
def _flip(home: Device, a: Any, axis: Any = None) -> Any:
    axes = range(a.ndim) if axis is None else np.atleast_1d(axis) % a.ndim
    return a[tuple(slice(None, None, -1 if each in axes else 1) for each in range(a.ndim))]


@implements(np.roll)
def _roll(home: Device, a: Any, shift: Any, axis: Any = None) -> Any:
    return DeviceArray(home.xp.roll(a.array, shift, axis=axis), home)


@implements(np.diff)
def _diff(home: Device, a: Any, axis: int = -1) -> Any:
    return along(a, axis, slice(1, None)) - along(a, axis, slice(-1))


@implements(np.diagonal)
def _diagonal(home: Device, a: Any) -> Any:
    return a.ravel()[:: a.shape[1] + 1][: min(a.shape)]


implements(np.diag)(lambda home, a: _diagonal(home, a) if a.ndim == 2 else np.where(np.eye(a.size, dtype=bool), a, 0))
implements(np.triu)(lambda home, a, k=0: DeviceArray(home.xp.triu(a.array, k=k), home))
implements(np.tril)(lambda home, a, k=0: DeviceArray(home.xp.tril(a.array, k=k), home))
