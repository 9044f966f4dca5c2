"""`DeviceArray`: storage, views, writing, and the methods of `ndarray`, which call NumPy's functions."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, Literal, NoReturn, TypeVar

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin
from numpy.typing import DTypeLike, NDArray

from opsplit.core.device import indexing
from opsplit.core.device.backend import Device, Native, NotOnDevice

F = TypeVar("F", bound=Callable[..., Any])

_IMPLEMENTED: dict[Any, Callable[..., Any]] = {}


def implements(*functions: Any) -> Callable[[F], F]:
    """Register what stands for NumPy functions, or for methods of ufuncs. It gets the device, then their arguments."""

    def register(implementation: F) -> F:
        _IMPLEMENTED.update(dict.fromkeys(functions, implementation))
        return implementation

    return register


@dataclass
class _Flags:
    writeable: bool = True
    c_contiguous = True
    f_contiguous = False


@dataclass
class _Memory:
    """What an array shares with its views."""

    writes: int = 0


def _method(function: Any) -> Callable[..., Any]:
    return lambda self, *arguments, **options: function(self, *arguments, **options)


class DeviceArray(NDArrayOperatorsMixin):
    """An array of any library that has the array API, which behaves as a NumPy array does.

    The standard promises no views, and JAX has none. So a view here is a recipe: `take` makes it from its base, anew
    after any write, and `put` returns the base with the view's entries replaced.
    """

    __slots__ = "__weakref__", "_array", "_base", "_memory", "_put", "_seen", "_take", "dtype", "flags", "home", "shape"

    def __init__(self, array: Native, home: Device | None = None) -> None:
        self._array, self.home = array, home or Device.of(array)
        self.dtype = self.home.numpy_type(array)
        self.shape: tuple[int, ...] = tuple(array.shape)
        self.flags, self._memory, self._seen = _Flags(), _Memory(), 0
        self._base: DeviceArray | None = None

    def viewed(
        self, take: Callable[[Native], Native], put: Callable[[Native, Native], Native] | None = None
    ) -> DeviceArray:
        """Return a view, which is read-only if it has no `put`."""
        with self.home.with_doubles():
            view = DeviceArray(take(self.array), self.home)
        view._base, view._memory, view._seen = self, self._memory, self._memory.writes
        view._take, view._put, view.flags.writeable = take, put, self.flags.writeable and put is not None
        return view

    _take: Callable[[Native], Native]
    _put: Callable[[Native, Native], Native] | None

    @property
    def array(self) -> Native:
        """The entries, as an array of the library."""
        if self._base is not None and self._seen != self._memory.writes:
            with self.home.with_doubles():
                self._array, self._seen = self._take(self._base.array), self._memory.writes
        return self._array

    def store(self, array: Native) -> None:
        """Replace the entries by an array of the same shape and type, which nothing else may hold."""
        self._check_writeable()
        if self._base is None or self._put is None:
            self._array = array
            self._memory.writes += 1
        else:
            self._base.store(self._put(self._base.array, array))

    def _check_writeable(self) -> None:
        if not self.flags.writeable:
            raise ValueError("assignment destination is read-only")

    # NumPy's protocols

    def __array_function__(self, function: Any, types: Any, arguments: Any, options: Any) -> Any:
        if function not in _IMPLEMENTED:
            raise NotOnDevice(f"numpy.{function.__name__} has no counterpart for an array of {self.home}.")
        with self.home.with_doubles():
            return _IMPLEMENTED[function](self.home, *arguments, **options)

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *arguments: Any, **options: Any) -> Any:
        if any(getattr(each, "__array_ufunc__", True) is None for each in arguments):
            return NotImplemented
        return self.__array_function__(
            ufunc if method == "__call__" else getattr(ufunc, method), (), arguments, options
        )

    def __array__(self, *_: Any, **__: Any) -> NoReturn:
        raise NotOnDevice(f"An array of {self.home} would have to be copied to host memory.")

    def __reduce__(self) -> tuple[Any, ...]:
        return DeviceArray, (self.array,)

    def __repr__(self) -> str:
        return f"<{'x'.join(map(str, self.shape))} {self.dtype}, {self.home}>"

    # Indexing

    def __getitem__(self, key: Any) -> Any:
        home, key = self.home, key if isinstance(key, tuple) else (key,)
        with home.with_doubles():
            if not all(map(indexing.is_basic, key)):
                return DeviceArray(indexing.gathered(home, self.array, self._positions(key)), home)
            slices = indexing.Slices.of(key, self.shape)
            view = self.viewed(lambda whole: slices.taken(home, whole), lambda *both: slices.put(home, *both))
            return view if view.shape or any(each is ... for each in key) else home.number(view.array)

    def __setitem__(self, key: Any, value: Any) -> None:
        home, key = self.home, key if isinstance(key, tuple) else (key,)
        self._check_writeable()
        with home.with_doubles():
            values = native(home, value, self.dtype)
            if all(map(indexing.is_basic, key)):
                part = self[key if any(each is ... for each in key) else (*key, ...)]
                values = home.xp.reshape(values, values.shape[max(values.ndim - part.ndim, 0) :])
                part.store(home.copy(home.xp.broadcast_to(values, part.shape)))
            elif not values.ndim and np.shape(key[0]) == self.shape and _is_mask(key[0]):
                self.store(home.xp.where(native(home, key[0]), values, self.array))
            else:
                self.store(indexing.scattered(home, self.array, self._positions(key), values))

    def _positions(self, key: tuple[Any, ...]) -> Native:
        spread: list[Any] = []
        for each in key:
            each = each if indexing.is_basic(each) else as_array(each)
            spread += np.nonzero(each) if _is_mask(each) else [each]
        arrays = (each if indexing.is_basic(each) else native(self.home, each, np.dtype(np.int64)) for each in spread)
        key = indexing.spelled_out(tuple(arrays), self.ndim)
        sides = iter(self.shape)
        shape = tuple(1 if each is None else next(sides) for each in key)
        key = tuple(
            slice(None) if each is None else int(each) if isinstance(each, np.integer) else each for each in key
        )
        return indexing.positions(self.home, key, shape)

    def __len__(self) -> int:
        return self.shape[0]

    def __iter__(self) -> Iterator[Any]:
        if self.ndim < 2:
            self.__array__()
        return (self[row] for row in range(len(self)))

    # Single numbers, each of which waits for the device

    def item(self, position: int | None = None) -> Any:
        if position is not None:
            return self.ravel()[position].item()
        if self.size != 1:
            raise ValueError(f"An array of {self.size} entries is not one number.")
        with self.home.with_doubles():
            return self.home.number(self.array).item()

    def __float__(self) -> float:
        return float(self.item())

    def __int__(self) -> int:
        return int(self.item())

    def __bool__(self) -> bool:
        return bool(self.item())

    # What an ndarray has

    @property
    def device(self) -> Any:
        return self.home.place

    @property
    def ndim(self) -> int:
        return len(self.shape)

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def itemsize(self) -> int:
        return self.dtype.itemsize

    @property
    def strides(self) -> tuple[int, ...]:
        """Those of an array that lies in memory by rows. The standard does not say how it really lies."""
        return tuple(math.prod(self.shape[axis + 1 :]) * self.itemsize for axis in range(self.ndim))

    def astype(self, dtype: DTypeLike, copy: bool = True) -> DeviceArray:
        if np.dtype(dtype) == self.dtype:
            return self.copy() if copy else self
        with self.home.with_doubles():
            return DeviceArray(self.home.cast(self.array, np.dtype(dtype)), self.home)

    def copy(self, order: str = "C") -> DeviceArray:
        return DeviceArray(self.home.copy(self.array), self.home)

    def fill(self, value: Any) -> None:
        self[...] = value

    def reshape(self, *shape: Any) -> Any:
        return np.reshape(self, shape[0] if len(shape) == 1 else shape)

    def transpose(self, *axes: Any) -> Any:
        return np.transpose(self, axes[0] if len(axes) == 1 else axes or None)

    def sort(self) -> None:
        self[...] = np.sort(self)

    def flatten(self) -> Any:
        return np.ravel(self).copy()

    def view(self, dtype: DTypeLike) -> DeviceArray:
        """Return each complex entry as two real ones along the last axis, or the reverse."""
        home, dtype, own = self.home, np.dtype(dtype), self.dtype
        if dtype == own:
            return self
        if {dtype.kind, own.kind} != {"f", "c"} or dtype.char.lower() != own.char.lower():
            raise NotOnDevice(f"An array of {home} cannot be read as {dtype}, since it holds {own}.")

        def pairs(array: Native) -> Native:
            both = home.xp.stack([home.xp.real(array), home.xp.imag(array)], axis=-1)
            return home.xp.reshape(both, (*array.shape[:-1], 2 * array.shape[-1]))

        def joined(array: Native) -> Native:
            wide = np.result_type(dtype, own)
            return home.cast(array[..., 0::2], wide) + 1j * home.cast(array[..., 1::2], wide)

        there, back = (pairs, joined) if own.kind == "c" else (joined, pairs)
        return self.viewed(there, lambda _, new: back(new))

    def clip(self, min: Any = None, max: Any = None, out: Any = None) -> Any:
        return np.clip(self, min, max, out=out)

    T, flat, real, imag = property(np.transpose), property(np.ravel), property(np.real), property(np.imag)
    searchsorted, std = _method(np.searchsorted), _method(np.std)
    ravel, squeeze, swapaxes, repeat, take = map(_method, (np.ravel, np.squeeze, np.swapaxes, np.repeat, np.take))
    sum, prod, mean, max, min = map(_method, (np.sum, np.prod, np.mean, np.max, np.min))
    any, all, argmax, argmin, nonzero = map(_method, (np.any, np.all, np.argmax, np.argmin, np.nonzero))
    cumsum, argsort, conj, dot, diagonal = map(_method, (np.cumsum, np.argsort, np.conj, np.dot, np.diagonal))


def _is_mask(each: Any) -> bool:
    return getattr(each, "dtype", None) == np.dtype(bool)


def native(home: Device, value: Any, dtype: np.dtype[Any] | None = None) -> Native:
    """Return an array or a number as the library's own, perhaps in another type. It must not be written to."""
    if not isinstance(value, DeviceArray):
        array = home.uploaded(np.asarray(value, dtype if isinstance(value, int | float) else None))
    elif value.home is home:
        array = value.array
    else:
        raise NotOnDevice(f"An array of {value.home} has met one of {home}. Put all the data on one device.")
    return array if dtype is None else home.cast(array, dtype)


def as_array(value: Any, dtype: DTypeLike | None = None) -> NDArray[Any]:
    """Return `np.asarray`, but leave an array on its device."""
    if type(value) is DeviceArray:
        return value if dtype is None else value.astype(dtype, copy=False)  # type: ignore[return-value]
    return np.asarray(value, dtype)


def contiguous(value: Any, dtype: DTypeLike | None = None, order: Literal["C", "F"] = "C") -> NDArray[Any]:
    """Return an array that lies in memory by rows, or by columns. On a device its library decides that."""
    return as_array(value, dtype) if type(value) is DeviceArray else np.asarray(value, dtype, order)


def device_of(value: object) -> Device | None:
    """Return where an array lives, or None for host memory."""
    return value.home if type(value) is DeviceArray else None


def on_device(value: Any, like: Any) -> NDArray[Any]:
    """Return a NumPy array on the device of `like`, an array or a `Device`. In host memory it stays as it is."""
    home = like if isinstance(like, Device) else device_of(like)
    if home is None or isinstance(value, DeviceArray):
        return value  # type: ignore[no-any-return]
    with home.with_doubles():
        array = native(home, host := np.asarray(value))
        sent = DeviceArray(home.copy(array) if host.flags.writeable else array, home)
    sent.flags.writeable = host.flags.writeable
    return sent  # type: ignore[return-value]
