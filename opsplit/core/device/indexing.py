"""NumPy's indexing, from the little that the array API standard has: slices within bounds, masks and `take`."""

import math
from typing import Any, NamedTuple

import numpy as np

from opsplit.core.device.backend import Device, Native


class Slices(NamedTuple):
    """An index of integers, slices and new axes. Its slices run forward, and the `flipped` axes of the part do not."""

    key: tuple[Any, ...]
    flipped: tuple[int, ...]

    @staticmethod
    def of(key: tuple[Any, ...], shape: tuple[int, ...]) -> "Slices":
        index: list[Any] = []
        flipped, sides, axis = [], iter(shape), 0
        for each in spelled_out(key, len(shape)):
            if isinstance(each, slice):
                run = range(next(sides))[each]
                if run.step < 0:
                    flipped.append(axis)
                    run = run[::-1]
                index.append(slice(run[0], run[-1] + 1, run.step) if run else slice(0, 0))
            else:
                index.append(None if each is None else range(next(sides))[each])
            axis += not isinstance(index[-1], int)
        return Slices(tuple(index), tuple(flipped))

    def taken(self, device: Device, array: Native) -> Native:
        part = array[self.key]
        return device.xp.flip(part, axis=self.flipped) if self.flipped else part

    def put(self, device: Device, array: Native, part: Native) -> Native:
        """The part has the shape of what `taken` returns."""
        part = device.xp.flip(part, axis=self.flipped) if self.flipped else part
        if any(each is None for each in self.key):
            kept = [each for each in self.key if not isinstance(each, int)]
            part = device.xp.squeeze(part, axis=tuple(axis for axis, each in enumerate(kept) if each is None))
        return device.written(array, tuple(each for each in self.key if each is not None), part)


def is_basic(each: object) -> bool:
    return each is None or each is ... or isinstance(each, slice | int | np.integer)


def spelled_out(key: tuple[Any, ...], ndim: int) -> tuple[Any, ...]:
    """Return an index with an entry for each axis, and no ellipsis."""
    missing = ndim - sum(each is not None and each is not ... for each in key)
    if missing < 0:
        raise IndexError(f"The index has too many entries for an array of {ndim} axes.")
    at = next((i for i, each in enumerate(key) if each is ...), len(key))
    return (*key[:at], *[slice(None)] * missing, *key[at + 1 :])


def positions(device: Device, key: tuple[Any, ...], shape: tuple[int, ...]) -> Native:
    """Return where the entries that an index picks lie in the flat array. Its arrays are integers on the device."""
    xp, key = device.xp, spelled_out(key, len(shape))
    strides = [math.prod(shape[axis + 1 :]) for axis in range(len(shape))]
    picked = [axis for axis, each in enumerate(key) if not isinstance(each, slice)]
    total: Native = sum((key[axis] % shape[axis]) * strides[axis] for axis in picked)
    # NumPy puts the axes of the index arrays where those stood if they are adjacent, and otherwise first.
    are_adjacent = picked[-1] - picked[0] + 1 == len(picked)
    for axis in reversed(range(picked[0] if are_adjacent else 0)):
        run = Slices.of((key[axis],), (shape[axis],)).taken(device, device.arange(shape[axis]))
        total = xp.reshape(run * strides[axis], (-1, *[1] * total.ndim)) + total
    for axis in range(picked[0] if are_adjacent else 0, len(shape)):
        if axis not in picked:
            run = Slices.of((key[axis],), (shape[axis],)).taken(device, device.arange(shape[axis]))
            total = xp.expand_dims(total, axis=-1) + run * strides[axis]
    return total


def gathered(device: Device, array: Native, where: Native) -> Native:
    """Return the entries at these positions of the flat array."""
    xp = device.xp
    return xp.reshape(xp.take(xp.reshape(array, (-1,)), xp.reshape(where, (-1,))), where.shape)


def scattered(device: Device, array: Native, where: Native, values: Native) -> Native:
    """Return a new array with the values at these positions. The standard cannot scatter, so each entry looks."""
    xp = device.xp
    if not math.prod(where.shape):
        return array
    values, where = xp.reshape(xp.broadcast_to(values, where.shape), (-1,)), xp.reshape(where, (-1,))
    order, entries = xp.argsort(where, stable=True), device.arange(math.prod(array.shape))
    last = xp.searchsorted(xp.take(where, order), entries, side="right") - 1
    source = xp.take(order, xp.clip(last, 0, None))
    flat = xp.where(xp.take(where, source) == entries, xp.take(values, source), xp.reshape(array, (-1,)))
    return xp.reshape(flat, array.shape)
