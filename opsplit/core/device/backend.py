"""One device of one array library: its namespace, its number types, and the way onto it."""

import sys
import weakref
from contextlib import AbstractContextManager, nullcontext
from functools import cache
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import DTypeLike, NDArray

from opsplit.core.errors import OpsplitTypeError

Native: TypeAlias = Any
"""An array of the library itself."""

_TYPES = "bool", "int8", "int16", "int32", "int64", "uint8", "float32", "float64", "complex64", "complex128"


class NotOnDevice(OpsplitTypeError):
    """Something needs its arrays in host memory, and they are on a device."""


class Device:
    """Where some arrays live. There is one object for each library and device."""

    def __init__(self, xp: Any, place: Any) -> None:
        self.xp, self.place = xp, place
        self.is_jax = xp.__name__.startswith("jax")
        self._numpy_types = {np.dtype(name) if self.is_jax else getattr(xp, name): np.dtype(name) for name in _TYPES}
        self._constants: dict[int, dict[tuple[Any, ...], Native]] = {}

    @staticmethod
    def of(array: Native) -> "Device":
        import array_api_compat

        return _device(array_api_compat.array_namespace(array), array_api_compat.device(array))

    def __reduce__(self) -> tuple[Any, ...]:
        return Device.of, (self.full((1,), 0, np.float32),)

    def __repr__(self) -> str:
        return f"{self.xp.__name__.removeprefix('array_api_compat.').partition('.')[0]} on {self.place}"

    def with_doubles(self) -> AbstractContextManager[Any]:
        """Return a scope in which the library computes in 64 bits if asked. JAX does not by default."""
        return sys.modules["jax"].enable_x64(True) if self.is_jax else nullcontext()

    def numpy_type(self, array: Native) -> np.dtype[Any]:
        if array.dtype not in self._numpy_types:
            raise NotOnDevice(f"An array on a device has the type {array.dtype}. Convert it to float32 or float64.")
        return self._numpy_types[array.dtype]

    def own_type(self, dtype: DTypeLike) -> Any:
        return getattr(self.xp, np.dtype(dtype).name)

    def cast(self, array: Native, dtype: np.dtype[Any]) -> Native:
        """Return the array in a type, without a copy if it already has it."""
        if (own := self.numpy_type(array)) == dtype:
            return array
        if own.kind == "c" and dtype.kind != "c":
            array = array != 0 if dtype.kind == "b" else self.xp.real(array)
        return self.xp.astype(array, self.own_type(dtype))

    def full(self, shape: tuple[int, ...], value: Any, dtype: DTypeLike) -> Native:
        number = np.dtype(dtype).type(value).item()
        return self.xp.full(shape, number, dtype=self.own_type(dtype), device=self.place)

    def arange(self, count: int) -> Native:
        return self.xp.arange(count, dtype=self.xp.int64, device=self.place)

    def uploaded(self, host: NDArray[Any]) -> Native:
        """Return a NumPy array on the device. One that nobody can write to is sent only once, so do not write to it."""
        owner = host if host.base is None else host.base
        if host.size == 1 or not isinstance(owner, np.ndarray) or owner.flags.writeable:
            return self._sent(host)
        if id(owner) not in self._constants:
            self._constants[id(owner)] = {}
            weakref.finalize(owner, self._constants.pop, id(owner), None)
        views, view = self._constants[id(owner)], (host.ctypes.data, host.shape, host.strides, host.dtype)
        if view not in views:
            views[view] = self._sent(host)
        return views[view]

    def _sent(self, host: NDArray[Any]) -> Native:
        """What is repeated along an axis is sent once, and a single number is not sent at all."""
        distinct = host[(..., *(slice(None) if stride else slice(1) for stride in host.strides))]
        if distinct.size == 1:
            array = self.full(distinct.shape, distinct.item(), host.dtype)
        else:
            array = self.xp.asarray(np.array(distinct, order="C"), device=self.place)
        return array if distinct.shape == host.shape else self.xp.broadcast_to(array, host.shape)

    def copy(self, array: Native) -> Native:
        """Return an array with memory of its own for each entry."""
        if self.is_jax:  # its arrays never change
            return array
        copy = self.xp.empty(array.shape, dtype=array.dtype, device=self.place)
        copy[...] = array
        return copy

    def written(self, array: Native, index: tuple[Any, ...], value: Native) -> Native:
        """Return the array with a slice of it replaced, in place where the library allows."""
        if self.is_jax:
            return array.at[index].set(value)
        array[index] = value
        return array

    def number(self, array: Native) -> Any:
        """Return a single entry as a NumPy number. This waits for the device."""
        dtype, entry = self.numpy_type(array), self.xp.reshape(array, ()) if array.ndim else array
        return dtype.type({"b": bool, "f": float, "c": complex}.get(dtype.kind, int)(entry))


@cache
def _device(xp: Any, place: Any) -> Device:
    return Device(xp, place)
