"""The array type, and the geometry of real and complex arrays of any shape."""

import math
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
Shape: TypeAlias = tuple[int, ...]

FLOATS = frozenset(map(np.dtype, (np.float32, np.float64, np.complex64, np.complex128)))

DOUBLE = np.dtype(np.float64)

HUGE = 40_000
"""The number of entries beyond which a pass over a variable costs far more than the Python around it."""

_TINY, _VAST = 1e-25, 1e35  # between these a sum of squares is safe, in 32 bits too
_EPSILONS = {dtype: float(np.finfo(dtype.name).eps) for dtype in FLOATS}
_BLOCK = 10_000  # BLAS hands a longer inner product to threads, which costs more than it saves


def inner(a: Array, b: Array) -> float:
    """Return the real inner product ⟨a, b⟩."""
    return float(np.vdot(a, b).real)


def norm(a: Array) -> float:
    """Return the Euclidean norm, even where its square would overflow or underflow."""
    squared = float(np.vdot(a, a).real)
    if _TINY < squared < _VAST:
        return math.sqrt(squared)
    if (1e-280 < squared < math.inf and a.real.itemsize == 8) or (squared == 0 and not a.any()):
        return math.sqrt(squared)
    sizes = np.abs(a)
    largest = float(sizes.max(initial=0))
    if not 0 < largest < math.inf:
        return largest
    sizes = sizes / largest
    return largest * math.sqrt(np.vdot(sizes, sizes))


def distance(a: Array, b: Array) -> float:
    """Return ‖a − b‖. A large difference is formed block by block, so that it never leaves the cache."""
    if a.size <= HUGE:
        return norm(a - b)
    a, b = a.reshape(-1), b.reshape(-1)
    block, squared = np.empty(_BLOCK, np.result_type(a, b)), 0.0
    for end in range(a.size, 0, -_BLOCK):  # backward, since the end is what was written last
        start = max(end - _BLOCK, 0)
        part = np.subtract(a[start:end], b[start:end], out=block[: end - start])
        squared += float(np.vdot(part, part).real)
    return math.sqrt(squared) if _TINY < squared < _VAST else norm(a - b)


def epsilon(a: Array) -> float:
    """Return the machine precision of an array's type."""
    return _EPSILONS[a.dtype] if a.dtype in _EPSILONS else float(np.finfo(a.dtype).eps)


def in_double(a: Array) -> Array:
    """Return the array in 64-bit precision, without a copy if it already is."""
    return a if a.dtype == DOUBLE else a.astype(np.result_type(a.dtype, DOUBLE), copy=False)


def in_precision_of(x: Array, result: Array) -> Array:
    """Return `result` in the precision of x. It is complex if either of them is."""
    if result.dtype == x.dtype:
        return result
    return result.astype(np.result_type(x.dtype, np.complex64) if result.dtype.kind == "c" else x.dtype, copy=False)
