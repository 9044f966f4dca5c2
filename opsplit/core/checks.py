"""Validation of arguments. Every error names the argument, the cause and the fix."""

import math
import numbers
import os
from collections.abc import Collection
from typing import Any, Literal, cast

import numpy as np

from opsplit.core.arrays import FLOATS, HUGE, Array
from opsplit.core.device import ARRAYS, DeviceArray
from opsplit.core.errors import OpsplitTypeError, OpsplitValueError, suggest
from opsplit.core.libraries import inward, is_foreign, library_of


def number(
    name: str,
    value: object,
    *,
    above: float | None = None,
    at_least: float | None = None,
    below: float | None = None,
    at_most: float | None = None,
    infinite: bool = False,
) -> float:
    """Return a real number within the given limits. It has to be finite unless `infinite` is set."""
    result = float(value) if type(value) is float or type(value) is int else _real(name, value)
    if not (-math.inf < result < math.inf or (infinite and math.isinf(result))):
        raise OpsplitValueError(f"{name} must be a finite number, but got {result}.")
    if (
        (above is not None and result <= above)
        or (at_least is not None and result < at_least)
        or (below is not None and result >= below)
        or (at_most is not None and result > at_most)
    ):
        limits = {"greater than": above, "at least": at_least, "less than": below, "at most": at_most}
        wanted = " and ".join(f"{words} {limit:g}" for words, limit in limits.items() if limit is not None)
        positive = "positive: " if above == 0 else ""
        raise OpsplitValueError(f"{name} must be {positive}{wanted}, but got {result:g}.")
    return result


def _real(name: str, value: object) -> float:
    if isinstance(array := inward(value), ARRAYS) and array.ndim == 0:
        value = array.item()
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise OpsplitTypeError(f"{name} must be a real number, but got {brief(value)}.")
    return float(value)


def integer(name: str, value: object, *, at_least: int = 0) -> int:
    """Return a whole number. A float such as 1e4 counts as one."""
    result = number(name, value, at_least=at_least)
    if not result.is_integer():
        raise OpsplitValueError(f"{name} must be a whole number, but got {result:g}.")
    return int(value) if isinstance(value, int | numbers.Integral) else int(result)


def flag(name: str, value: object) -> bool:
    """Return True or False, and refuse whatever is only truthy."""
    if type(value) not in (bool, np.bool_):
        raise OpsplitTypeError(f"{name} must be True or False, but got {brief(value)}.")
    return bool(value)


def text(name: str, value: object) -> str:
    """Return some words."""
    if not isinstance(value, str) or not value:
        raise OpsplitTypeError(f"{name} must be a few words of text, but got {brief(value)}.")
    return value


def choice(name: str, value: object, known: Collection[str]) -> str:
    """Return an argument that has to be one of some words."""
    if not isinstance(value, str) or value not in known:
        raise OpsplitValueError(f"{name} {brief(value)} is unknown. {suggest(value, known)}")
    return value


def path(name: str, value: object) -> None:
    """Check that an argument is a path. `open` would take a number for a file descriptor."""
    if not isinstance(value, str | os.PathLike):
        raise OpsplitTypeError(f"{name} must be the path of a file, but got {brief(value)}.")


def floats(name: str, value: object) -> Array:
    """Return a floating-point array, without a copy if it already is one. Integers become float64.

    Another library's array is viewed as NumPy's, or stays on its device as a `DeviceArray`.
    """
    if type(value) is np.ndarray and value.dtype in FLOATS:
        return value
    if isinstance(value := inward(value), DeviceArray):
        return cast(Array, value if value.dtype in FLOATS else value.astype(np.float64))
    if np.ma.is_masked(value):
        raise OpsplitValueError(f"{name} has masked entries. Fill them in or remove them.")
    try:
        if isinstance(value, list | tuple) and any(map(is_foreign, {type(each): each for each in value}.values())):
            return np.stack([floats(name, each) for each in value])
        result = np.asarray(value)
        if result.dtype.kind == "O" and all(isinstance(entry, numbers.Number) for entry in result.flat):
            result = np.array(result.tolist())
    except ValueError as error:
        raise OpsplitValueError(f"{name} must be a rectangular array, but its rows differ in length.") from error
    if result.dtype in FLOATS:
        return result
    if result.dtype.kind not in "biufc":
        raise OpsplitTypeError(f"{name} must be an array of numbers, but got {brief(value)}.")
    if result.dtype.kind == "c":
        return result.astype(np.complex64 if result.itemsize == 8 else np.complex128)
    return result.astype(np.float32 if result.dtype.kind == "f" and result.itemsize <= 4 else np.float64)


def array(
    name: str, value: object, *, real: bool = False, infinite: bool = False, order: Literal["C", "F"] = "C"
) -> Array:
    """Return a private, read-only copy of finite data, so that neither side can change the other's."""
    given = floats(name, value)
    result = np.array(given, order=order) if isinstance(given, np.ndarray) else given.copy()
    if real and result.dtype.kind == "c":
        raise OpsplitTypeError(f"{name} must be real, but it is complex. Pass its real part or its magnitude.")
    if result.size == 0:
        raise OpsplitValueError(f"{name} is empty: its shape is {result.shape}. It needs at least one entry.")
    flat = result.ravel("K")
    sure = flat.size > HUGE and np.isfinite(np.vdot(flat, flat))  # one pass, and nothing to allocate
    if not sure and not (good := ~np.isnan(result) if infinite else np.isfinite(result)).all():
        index = _first(~good)
        where = f" at index {list(index)}" if index else ""
        wanted = "free of NaN" if infinite else "finite (no NaN or inf)"
        raise OpsplitValueError(f"{name} must be {wanted}, but holds {result[index]}{where}. Remove or replace it.")
    result.flags.writeable = False
    return result


def _first(marks: Array) -> tuple[int, ...]:
    """Return the index of the first entry that is marked."""
    return tuple(map(int, np.unravel_index(int(marks.argmax()), marks.shape)))


def vector(name: str, value: object, length: int, reason: str, *, real: bool = False) -> Array:
    """Return `array(...)` as a vector of the length that `reason` explains. A column counts as a vector."""
    result = array(name, value, real=real)
    if result.shape not in ((length,), (length, 1)) and not result.size == length == 1:
        raise OpsplitValueError(
            f"{name} has shape {result.shape}, but {reason}. Pass a vector of shape ({length},) for {name}."
        )
    return result.reshape(length)


def entries(name: str, value: object, *, real: bool = False, infinite: bool = False) -> Any:
    """Return a parameter that is one Python number for all entries, or an array with one for each."""
    if (type(value) is float or (type(value) is int and abs(value) < 2**53)) and math.isfinite(value):
        return float(value)
    result = array(name, value, real=real, infinite=infinite)
    return result.item() if result.ndim == 0 else result


def weights(name: str, value: object, *, infinite: bool = False) -> Any:
    """Return `entries(...)` that are real and not negative."""
    if infinite and np.isnan(given := floats(name, value)).any():
        where = f" at index {list(_first(np.isnan(given)))}" if given.ndim else ""
        raise OpsplitValueError(f"{name} must be finite or inf, but holds nan{where}. Remove or replace it.")
    result = entries(name, value, real=True, infinite=infinite)
    if (least := float(np.min(result))) < 0:
        raise OpsplitValueError(f"{name} must be at least 0, but got {least:g}.")
    return result


def implements(name: str, value: object, method: str, what: str) -> None:
    """Check that a part is an instance with the method of its protocol."""
    if isinstance(value, type):
        raise OpsplitTypeError(f"{name} is the class {value.__name__}. Pass an instance: {value.__name__}(...).")
    if not callable(getattr(value, method, None)):
        raise OpsplitTypeError(f"{name} must be {what}, but {brief(value)} has no `{method}` method.")


def brief(value: object) -> str:
    """Describe a value in a few words, for a message or a repr."""
    if isinstance(value, np.ndarray):
        return str(value.tolist()) if value.size <= 6 else f"<{'x'.join(map(str, value.shape))} {value.dtype}>"
    if isinstance(value, DeviceArray) or is_foreign(value):
        shape, dtype = cast(Array, value).shape, str(cast(Array, value).dtype).rpartition(".")[2]
        return f"<{'x'.join(map(str, shape)) or 'one'} {dtype}, {library_of(value)}>"
    if isinstance(value, type) or type(value).__name__ == "function":
        return f"<{getattr(value, '__name__', '')}>".replace("<<", "<").replace(">>", ">")
    text = repr(value)
    return text if len(text) <= 300 and "\n" not in text else f"<{type(value).__name__}>"
