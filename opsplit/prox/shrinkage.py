"""Thresholds and rescalings that several operators are built from."""

import numpy as np

from opsplit.core.arrays import Array, in_double


def soft_threshold(x: Array, threshold: float | Array) -> Array:
    """Return x with each magnitude reduced by the threshold, and exactly zero where it is smaller."""
    if x.dtype.kind == "c":
        return with_sizes(x, np.maximum(np.abs(x) - threshold, 0))
    clipped: Array = x.clip(-threshold, threshold)
    return np.subtract(x, clipped, out=clipped)


def with_sizes(x: Array, sizes: Array) -> Array:
    """Return new magnitudes with the signs or phases of x. A real x has them written into `sizes`."""
    if x.dtype.kind == "c":
        point: Array = np.sign(x) * sizes
        return point
    np.copysign(sizes, x, out=sizes)
    sizes += 0.0  # turns −0 into 0
    return sizes


def onto_simplex(v: Array, total: float) -> Array:
    """Return the nearest array to a real v with entries that are at least 0 and add up to `total`."""
    # Measured from the largest entry, the threshold lies in [−total, 0), however large v is.
    point: Array = in_double(v) - v.max()
    candidates = np.sort(point[point >= -total])[::-1]
    if candidates.size == 0:  # only when v is not finite
        return np.full(v.shape, np.nan)
    thresholds = (candidates.cumsum() - total) / np.arange(1, candidates.size + 1)
    count = max(1, int(np.count_nonzero(candidates > thresholds)))
    point -= (candidates[:count].sum() - total) / count
    np.maximum(point, 0, out=point)
    if total > 0:
        point *= total / point.sum()
    return point
