"""The array type, and the geometry of real and complex arrays of any shape."""

import math
from collections.abc import Iterator
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
"""The type of a variable, for annotations: a NumPy array of any shape and type. A tensor may stand in its place."""

Shape: TypeAlias = tuple[int, ...]

FLOATS = frozenset(map(np.dtype, (np.float32, np.float64, np.complex64, np.complex128)))

DOUBLE = np.dtype(np.float64)

SINGLE = frozenset(map(np.dtype, (np.float32, np.complex64)))

HUGE = 40_000
"""The number of entries beyond which a pass over a variable costs far more than the Python around it."""

_TINY, _VAST = 1e-25, 1e35  # between these a sum of squares is safe, in 32 bits too
_EPSILONS = {dtype: float(np.finfo(dtype.name).eps) for dtype in FLOATS}
_BLOCK = 10_000  # BLAS hands a longer inner product to threads, which costs more than it saves
_PIECE = 32_768
_RUN = 1024  # products that are added up in 32 bits. The error of a longer sum grows with its length


def inner(a: Array, b: Array) -> float:
    """Return the real inner product ⟨a, b⟩. That of huge arrays in 32 bits is summed in 64."""
    if a.size > HUGE and a.dtype in SINGLE and a.dtype == b.dtype and type(a) is type(b) is np.ndarray:
        return _inner_by_runs(a, b)
    return float(np.vdot(a, b).real)


def _inner_by_runs(a: Array, b: Array) -> float:
    a, b = (each.ravel().view(np.float32) for each in (a, b))
    end = a.size - a.size % _RUN
    with np.errstate(all="ignore"):
        runs = np.vecdot(a[:end].reshape(-1, _RUN), b[:end].reshape(-1, _RUN))
        total = float(runs.sum(dtype=float)) + float(np.vdot(a[end:], b[end:]))
        if _TINY < abs(total) < _VAST:
            return total
        return float(np.einsum("i,i", a, b, dtype=float))  # the products may have left the range of 32 bits


def norm(a: Array) -> float:
    """Return the Euclidean norm, even where its square would overflow or underflow."""
    squared = inner(a, a) if a.size > HUGE else float(np.vdot(a, a).real)
    if _TINY < squared < _VAST:
        return math.sqrt(squared)
    if (1e-280 < squared < math.inf and a.real.itemsize == 8) or (squared == 0 and not a.any()):
        return math.sqrt(squared)
    sizes = np.abs(a)
    largest = float(sizes.max(initial=0))
    if not 0 < largest < math.inf:
        return largest
    sizes = sizes / largest
    return largest * math.sqrt(inner(sizes, sizes))


def distance(a: Array, b: Array) -> float:
    """Return ‖a − b‖. A large difference is formed block by block, so that it never leaves the cache."""
    if a.size <= HUGE or type(a) is not np.ndarray:
        return norm(a - b)
    a, b = a.reshape(-1), b.reshape(-1)
    block, squared = np.empty(_BLOCK, np.result_type(a, b)), 0.0
    for end in range(a.size, 0, -_BLOCK):  # backward, since the end is what was written last
        start = max(end - _BLOCK, 0)
        part = np.subtract(a[start:end], b[start:end], out=block[: end - start])
        squared += float(np.vdot(part, part).real)
    return math.sqrt(squared) if _TINY < squared < _VAST else norm(a - b)


def cached_pieces(size: int) -> Iterator[slice]:
    """Yield the pieces of a huge vector, so that several passes over each may find it in the cache."""
    return (slice(start, start + _PIECE) for start in range(0, size, _PIECE))


def epsilon(a: Array) -> float:
    """Return the machine precision of an array's type."""
    return _EPSILONS[a.dtype] if a.dtype in _EPSILONS else float(np.finfo(a.dtype).eps)


def in_double(a: Array) -> Array:
    """Return the array in 64-bit precision, without a copy if it already is."""
    return a if a.dtype == DOUBLE else a.astype(np.result_type(a.dtype, DOUBLE), copy=False)


def in_single(a: Array) -> Array:
    """Return the array in 32-bit precision, without a copy if it already is."""
    return a.astype(np.complex64 if a.dtype.kind == "c" else np.float32, copy=False)


def in_precision_of(x: Array, result: Array) -> Array:
    """Return `result` in the precision of x. It is complex if either of them is."""
    if result.dtype == x.dtype:
        return result
    return result.astype(np.result_type(x.dtype, np.complex64) if result.dtype.kind == "c" else x.dtype, copy=False)
