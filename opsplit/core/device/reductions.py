"""NumPy's sums, extremes and tests of whole arrays, on a device."""

import math
from functools import partial
from typing import Any

import numpy as np

from opsplit.core.device.array import DeviceArray, implements, native, on_device
from opsplit.core.device.backend import Device
from opsplit.core.device.entrywise import returned

_NEUTRAL = {"sum": 0, "prod": 1, "max": -math.inf, "min": math.inf, "any": False, "all": True}
_UFUNCS = {"sum": np.add, "prod": np.multiply, "max": np.maximum, "min": np.minimum}


def _reduce(
    name: str,
    home: Device,
    a: Any,
    axis: Any = None,
    dtype: Any = None,
    keepdims: bool = False,
    initial: Any = None,
    where: Any = True,
    out: Any = None,
) -> Any:
    function = getattr(np, name)
    if not a.size:
        options = {} if initial is None else {"initial": initial}
        empty = function(np.empty(a.shape, a.dtype), axis=axis, keepdims=keepdims, **options)
        return on_device(empty, home) if empty.ndim else empty
    if a.dtype.kind == "b" and name in ("max", "min"):
        name = "any" if name == "max" else "all"
    if where is not True:
        a = np.where(where, a, _NEUTRAL[name] if initial is None or name in ("sum", "prod") else initial)
    array = native(home, a, np.dtype(dtype) if dtype else function(np.zeros(1, a.dtype)).dtype)
    axes = tuple(range(a.ndim)) if axis is None else tuple(np.atleast_1d(axis).tolist())
    total = getattr(home.xp, name)(array, axis=axes, keepdims=keepdims) if axes else home.copy(array)
    if initial is None:
        return returned(home, total, out)
    return _UFUNCS[name](returned(home, total), initial, out=out)


for _name in _NEUTRAL:
    implements(getattr(np, _name))(partial(_reduce, _name))
for _name, _ufunc in _UFUNCS.items():
    implements(_ufunc.reduce)(partial(_reduce, _name, axis=0))


@implements(np.mean)
def _mean(home: Device, a: Any, axis: Any = None, dtype: Any = None, keepdims: bool = False) -> Any:
    total = np.sum(a, axis, dtype=dtype, keepdims=keepdims)
    return total / (a.size // max(np.size(total), 1))


@implements(np.hypot.reduce)
def _norms(home: Device, a: Any, axis: Any = 0, keepdims: bool = False) -> Any:
    unit = np.abs(a).max(axis, keepdims=True, initial=None if a.size else 0)
    unit = np.where((unit > 0) & (unit < math.inf), unit, 1)
    norms = unit * np.sqrt(np.square(a / unit).sum(axis, keepdims=True))
    return norms if keepdims else norms.sum(axis)


implements(np.ptp)(lambda home, a, axis=None: np.max(a, axis) - np.min(a, axis))
implements(np.count_nonzero)(lambda home, a, axis=None, keepdims=False: a.astype(bool).sum(axis, keepdims=keepdims))
implements(np.nanmax)(lambda home, a, axis=None: np.where(np.isnan(a), -math.inf, a).max(axis))


def _position_of(name: str, home: Device, a: Any, axis: int | None = None, keepdims: bool = False) -> Any:
    array = native(home, a, np.dtype(np.int8) if a.dtype.kind == "b" else None)
    return returned(home, getattr(home.xp, name)(array, axis=axis, keepdims=keepdims))


implements(np.argmax)(partial(_position_of, "argmax"))
implements(np.argmin)(partial(_position_of, "argmin"))


@implements(np.cumsum)
def _cumsum(home: Device, a: Any, axis: int | None = None, dtype: Any = None, out: Any = None) -> Any:
    array = native(home, a.ravel() if axis is None else a, np.zeros(1, a.dtype).cumsum(dtype=dtype).dtype)
    return returned(home, home.xp.cumulative_sum(array, axis=axis or 0), out)


@implements(np.array_equal)
def _array_equal(home: Device, a: Any, b: Any, equal_nan: bool = False) -> bool:
    if np.shape(a) != np.shape(b):
        return False
    return bool(np.all((a == b) | (np.isnan(a) & np.isnan(b)) if equal_nan else a == b))


@implements(np.allclose)
def _allclose(home: Device, a: Any, b: Any, rtol: float = 1e-5, atol: float = 1e-8) -> bool:
    return bool(np.all((a == b) | (np.abs(a - b) <= atol + rtol * np.abs(b))))


@implements(np.bincount)
def _bincount(home: Device, labels: Any, weights: Any = None, minlength: int = 0) -> Any:
    """Each label's entries are summed by doubling, since differences of one running sum would cancel."""
    count = max(int(labels.max(initial=-1)) + 1, minlength)
    longest = labels.size if isinstance(labels, DeviceArray) else np.bincount(labels).max(initial=0)
    order = np.argsort(labels, kind="stable")
    labels = on_device(labels[order], home)
    sums = np.ones_like(labels) if weights is None else on_device(weights, home)[order].astype(float)
    shift = 1
    while shift < longest:
        sums[shift:] += np.where(labels[shift:] == labels[:-shift], sums[:-shift], 0)
        shift *= 2
    last = np.maximum(np.searchsorted(labels, np.arange(count), side="right") - 1, 0)
    return np.where(labels[last] == np.arange(count), sums[last], 0)
