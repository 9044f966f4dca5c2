"""Validation of the lists of indices that split a variable into groups or blocks."""

from typing import Any

import numpy as np

from opsplit.core import checks
from opsplit.core.arrays import Array
from opsplit.core.device import NotOnDevice, as_array, device_of
from opsplit.core.errors import OpsplitTypeError, OpsplitValueError
from opsplit.core.libraries import inward


def whole_numbers(name: str, value: object, *, is_data: bool = False) -> Array:
    """Return a private, read-only array of integers that are at least 0. Only data may be on a device."""
    given = checks.array(name, value, real=True)
    if (device := device_of(given)) and not is_data:
        raise NotOnDevice(f"{name} is an array of {device}, but is read on the host. Pass a list or a NumPy array.")
    if as_array(inward(value)).dtype.kind == "b":
        raise OpsplitTypeError(f"{name} must hold whole numbers, not a mask. Pass np.flatnonzero(mask).")
    if (bad := (given < 0) | (given != np.floor(given)) | (given > 2**53)).any():
        raise OpsplitValueError(f"{name} must hold whole numbers that are at least 0, but holds {given[bad][0]:g}.")
    result = given.astype(np.intp)
    result.flags.writeable = False
    return result


def is_ragged(value: object) -> bool:
    """Whether a value is a list of lists that differ in length."""
    return isinstance(value, list | tuple) and len({len(row) if hasattr(row, "__len__") else -1 for row in value}) > 1


def ragged_lists(name: str, value: Any) -> tuple[tuple[int, ...], ...]:
    """Return lists of indices as tuples."""
    if not all(np.ndim(row) == 1 and len(row) for row in value):
        raise OpsplitValueError(f"{name} must be lists of at least one index each, but got {checks.brief(value)}.")
    indices = iter(whole_numbers(name, np.concatenate(value)).tolist())
    return tuple(tuple(next(indices) for _ in row) for row in value)


def owners(name: str, lists: Any) -> Array:
    """Return, for each index up to the largest, the number of the list that holds it, or len(lists) if none does."""
    regular = isinstance(lists, np.ndarray)
    indices = lists.reshape(-1) if regular else np.concatenate(lists)
    if (counts := np.bincount(indices)).max() > 1:
        raise OpsplitValueError(f"{name} must not overlap, but index {counts.argmax()} is listed more than once.")
    result = np.full(counts.size, len(lists))
    result[indices] = np.arange(len(lists)).repeat(lists.shape[1] if regular else list(map(len, lists)))
    return result
