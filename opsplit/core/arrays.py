"""The array type, and the geometry of real and complex arrays of any shape."""

import math
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
Shape: TypeAlias = tuple[int, ...]

FLOATS = frozenset(map(np.dtype, (np.float32, np.float64, np.complex64, np.complex128)))


def inner(a: Array, b: Array) -> float:
    """Return the real inner product ⟨a, b⟩."""
    return float(np.vdot(a, b).real)


def norm(a: Array) -> float:
    """Return the Euclidean norm, even where its square would overflow or underflow."""
    squared = float(np.vdot(a, a).real)
    if 1e-25 < squared < 1e35:  # safe in 32 bits too
        return math.sqrt(squared)
    sizes = np.abs(a)
    largest = float(sizes.max(initial=0))
    if not 0 < largest < math.inf:
        return largest
    sizes = sizes / largest
    return largest * math.sqrt(np.vdot(sizes, sizes))


def epsilon(a: Array) -> float:
    """Return the machine precision of an array's type."""
    return float(np.finfo(a.dtype).eps)


def in_double(a: Array) -> Array:
    """Return the array in 64-bit precision, without a copy if it already is."""
    return a.astype(np.result_type(a.dtype, np.float64), copy=False)


def in_precision_of(x: Array, result: Array) -> Array:
    """Return `result` in the precision of x. It is complex if either of them is."""
    if result.dtype == x.dtype:
        return result
    return result.astype(np.result_type(x.dtype, np.complex64) if result.dtype.kind == "c" else x.dtype, copy=False)
