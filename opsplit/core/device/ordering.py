"""NumPy's sorting and searching, on a device. A partition is a full sort there."""

from typing import Any

import numpy as np

from opsplit.core.device.array import DeviceArray, implements, native
from opsplit.core.device.backend import Device
from opsplit.core.device.entrywise import common_type, returned
from opsplit.core.device.shapes import along


@implements(np.sort)
def _sort(home: Device, a: Any, axis: int | None = -1, kind: str | None = None) -> Any:
    array = native(home, a.ravel() if axis is None else a)
    return DeviceArray(home.xp.sort(array, axis=-1 if axis is None else axis), home)


@implements(np.argsort)
def _argsort(home: Device, a: Any, axis: int | None = -1, kind: str | None = None) -> Any:
    array = native(home, a.ravel() if axis is None else a, np.dtype(np.int8) if a.dtype.kind == "b" else None)
    return DeviceArray(home.xp.argsort(array, axis=-1 if axis is None else axis, stable=True), home)


implements(np.partition)(lambda home, a, kth, axis=-1: _sort(home, a, axis))
implements(np.argpartition)(lambda home, a, kth, axis=-1: _argsort(home, a, axis))


@implements(np.quantile)
def _quantile(home: Device, a: Any, share: float, axis: int | None = None) -> Any:
    ordered = _sort(home, a, axis)
    below, rest = divmod(share * (ordered.shape[axis or 0] - 1), 1)
    low = along(ordered, axis or 0, int(below))
    return (1 - rest) * low + rest * along(ordered, axis or 0, int(below) + 1) if rest else low


implements(np.median)(lambda home, a, axis=None: _quantile(home, a, 0.5, axis))


@implements(np.searchsorted)
def _searchsorted(home: Device, a: Any, values: Any, side: str = "left") -> Any:
    dtype = common_type(a, values)
    ordered, wanted = (home.copy(native(home, each, dtype)) for each in (a, values))
    return returned(home, home.cast(home.xp.searchsorted(ordered, wanted, side=side), np.dtype(np.int64)))


@implements(np.nonzero)
def _nonzero(home: Device, a: Any) -> Any:
    return tuple(DeviceArray(each, home) for each in home.xp.nonzero(a.array))


implements(np.flatnonzero)(lambda home, a: _nonzero(home, a.ravel())[0])
implements(np.argwhere)(lambda home, a: np.stack(_nonzero(home, a), axis=-1))
implements(np.unique)(lambda home, a: _sort(home, DeviceArray(home.xp.unique_values(a.array), home)))


@implements(np.isin)
def _isin(home: Device, a: Any, members: Any) -> Any:
    if not members.size:
        return np.zeros_like(a, bool)
    ordered = np.sort(members, axis=None)
    return np.take(ordered, np.minimum(np.searchsorted(ordered, a), members.size - 1)) == a
