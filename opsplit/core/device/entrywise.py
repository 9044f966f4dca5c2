"""NumPy's ufuncs and other functions of each entry, on a device. NumPy itself says in which type each computes."""

import math
from collections.abc import Callable
from functools import cache, partial
from typing import Any

import numpy as np

from opsplit.core.device.array import DeviceArray, implements, native
from opsplit.core.device.backend import Device, Native, NotOnDevice

_SAME_NAME = """add subtract multiply divide floor_divide remainder negative positive square sqrt exp expm1 log log1p
log2 log10 logaddexp sin cos tan sinh cosh tanh floor ceil hypot copysign nextafter maximum minimum equal not_equal less
less_equal greater greater_equal isfinite isnan isinf signbit logical_and logical_or logical_xor logical_not bitwise_and
bitwise_or bitwise_xor matmul"""
_STANDARD = {name: name for name in _SAME_NAME.split()} | {
    "absolute": "abs",
    "power": "pow",
    "float_power": "pow",
    "invert": "bitwise_invert",
    "rint": "round",
    "arctan2": "atan2",
    **{f"arc{name}": f"a{name}" for name in ("sin", "cos", "tan", "sinh", "cosh", "tanh")},
}
_ON_BOOLEANS: dict[np.ufunc, np.ufunc] = {
    np.add: np.logical_or,
    np.maximum: np.logical_or,
    np.multiply: np.logical_and,
    np.minimum: np.logical_and,
}
_DERIVED: dict[np.ufunc, Callable[..., Native]] = {
    np.reciprocal: lambda xp, a: 1 / a,
    np.exp2: lambda xp, a: 2.0**a,
    np.cbrt: lambda xp, a: xp.sign(a) * xp.abs(a) ** (1 / 3),
    np.conjugate: lambda xp, a: xp.conj(a) + 0 if xp.isdtype(a.dtype, "complex floating") else a + 0,
    np.sign: lambda xp, a: xp.where(xp.isnan(a), a, xp.sign(a)),
    np.fmax: lambda xp, a, b: xp.where(xp.isnan(a), b, xp.where(xp.isnan(b), a, xp.maximum(a, b))),
    np.fmin: lambda xp, a, b: xp.where(xp.isnan(a), b, xp.where(xp.isnan(b), a, xp.minimum(a, b))),
}


def type_of(value: Any) -> Any:
    """Return an operand's type. That of a Python number is its class, since it adapts to the other operands."""
    if type(value) in (int, float, complex):
        return type(value)
    return value.dtype if isinstance(value, DeviceArray) else np.asarray(value).dtype


def common_type(*values: Any) -> np.dtype[Any]:
    return np.result_type(*(each.dtype if isinstance(each, DeviceArray) else each for each in values))


@cache
def _loop(ufunc: np.ufunc, types: tuple[Any, ...]) -> tuple[np.dtype[Any], ...]:
    return ufunc.resolve_dtypes((*types, None))[:-1]


def returned(home: Device, array: Native, out: Any = None, where: Any = True) -> Any:
    """Return a new array as NumPy would: as a number if it has no axes, and in `out` if that is given."""
    if (out := out[0] if isinstance(out, tuple) else out) is None:
        return DeviceArray(array, home) if array.ndim else home.number(array)
    if not isinstance(out, DeviceArray):
        raise NotOnDevice(f"A result of {home} cannot be written to an array in host memory.")
    if not np.can_cast(home.numpy_type(array), out.dtype, "same_kind"):
        raise TypeError(f"A result of type {home.numpy_type(array)} cannot be written to an array of {out.dtype}.")
    array = home.cast(array, out.dtype)
    if where is not True:
        array = home.xp.where(native(home, where), array, out.array)
    out.store(array if tuple(array.shape) == out.shape else home.copy(home.xp.broadcast_to(array, out.shape)))
    return out


def _apply(ufunc: np.ufunc, home: Device, *operands: Any, out: Any = None, where: Any = True, dtype: Any = None) -> Any:
    types = (np.dtype(dtype),) * len(operands) if dtype else _loop(ufunc, tuple(map(type_of, operands)))
    arrays = [native(home, operand, own) for operand, own in zip(operands, types, strict=True)]
    if types[0].kind == "b":
        ufunc = _ON_BOOLEANS.get(ufunc, ufunc)
    if ufunc in _DERIVED:
        return returned(home, _DERIVED[ufunc](home.xp, *arrays), out, where)
    if ufunc is np.positive:  # some libraries return the operand itself
        return returned(home, home.copy(arrays[0]), out, where)
    function = getattr(home.xp, _STANDARD[ufunc.__name__])
    if where is not True:  # the entries that are left out are computed too, and a library built on NumPy would warn
        function = np.errstate(all="ignore")(function)
    return returned(home, function(*arrays), out, where)


for _ufunc in (*(getattr(np, name) for name in _STANDARD), *_DERIVED):
    implements(_ufunc)(partial(_apply, _ufunc))


@implements(np.where)
def _where(home: Device, condition: Any, a: Any, b: Any) -> Any:
    dtype = common_type(a, b)
    chosen = home.xp.where(native(home, condition, np.dtype(bool)), native(home, a, dtype), native(home, b, dtype))
    return DeviceArray(chosen, home)


@implements(np.clip)
def _clip(home: Device, a: Any, lower: Any = None, upper: Any = None, out: Any = None) -> Any:
    return np.minimum(a if lower is None else np.maximum(a, lower), math.inf if upper is None else upper, out=out)


@implements(np.nan_to_num)
def _nan_to_num(home: Device, a: Any, copy: bool = True, nan: Any = 0.0, posinf: Any = None, neginf: Any = None) -> Any:
    largest = float(np.finfo(a.dtype).max)
    a = np.where(a == math.inf, largest if posinf is None else posinf, a)
    a = np.where(a == -math.inf, -largest if neginf is None else neginf, a)
    return np.where(np.isnan(a), nan, a)


@implements(np.copyto)
def _copyto(home: Device, target: Any, source: Any, where: Any = True) -> None:
    returned(home, home.copy(native(home, source, target.dtype)), target, where)


@implements(np.real)
def _real(home: Device, a: Any) -> Any:
    if a.dtype.kind != "c":
        return a
    xp = home.xp
    return a.viewed(xp.real, lambda whole, new: home.cast(new, a.dtype) + 1j * home.cast(xp.imag(whole), a.dtype))


@implements(np.imag)
def _imag(home: Device, a: Any) -> Any:
    if a.dtype.kind != "c":
        return np.zeros_like(a)
    xp = home.xp
    return a.viewed(xp.imag, lambda whole, new: home.cast(xp.real(whole), a.dtype) + 1j * home.cast(new, a.dtype))


implements(np.result_type)(lambda home, *values: common_type(*values))
implements(np.iscomplexobj)(lambda home, a: a.dtype.kind == "c")
implements(np.can_cast)(lambda home, a, *rest, **options: np.can_cast(a.dtype, *rest, **options))
