"""Thresholds and rescalings that several operators are built from."""

import math

import numpy as np

from opsplit.core.arrays import Array, in_double


def soft_threshold(x: Array, threshold: float | Array) -> Array:
    """Return x with each magnitude reduced by the threshold, and exactly zero where it is smaller."""
    if x.dtype.kind == "c":
        return with_sizes(x, np.maximum(np.abs(x) - threshold, 0))
    if type(threshold) is type(x) is np.ndarray and threshold.shape == x.shape and threshold.dtype == x.dtype:
        clipped: Array = -threshold  # one buffer, where `clip` would need two
        np.minimum(np.maximum(x, clipped, out=clipped), threshold, out=clipped)
    else:
        clipped = x.clip(-threshold, threshold)
    return np.subtract(x, clipped, out=clipped)


def with_sizes(x: Array, sizes: Array) -> Array:
    """Return new magnitudes with the signs or phases of x. A real x has them written into `sizes`."""
    if x.dtype.kind == "c":
        point: Array = np.sign(x) * sizes
        return point
    np.copysign(sizes, x, out=sizes)
    sizes += 0.0  # turns −0 into 0
    return sizes


def weighted_sum(weight: float | Array, sizes: Array) -> float:
    """Return Σ weightᵢ·sizesᵢ, where an infinite weight on a size of 0 counts as 0."""
    if isinstance(weight, float) and weight < math.inf:
        return weight * float(sizes.sum(dtype=float))
    with np.errstate(invalid="ignore"):
        total = float(np.sum(weight * sizes, dtype=float))
    return float(np.sum(np.where(sizes == 0, 0, weight) * sizes, dtype=float)) if math.isnan(total) else total


def with_kink(x: Array, weight: float | Array, elsewhere: float | Array) -> Array:
    """Return a penalty's second derivatives, given those away from 0, where it has a kink unless its weight is 0."""
    if isinstance(weight, float):
        return np.where(x, elsewhere, math.inf if weight else elsewhere)
    return np.where(x, elsewhere, np.where(weight, math.inf, elsewhere))


def clip_sizes(x: Array, limit: float | Array) -> Array:
    """Return x with each magnitude cut down to the limit."""
    clipped: Array = with_sizes(x, np.minimum(np.abs(x), limit)) if x.dtype.kind == "c" else x.clip(-limit, limit)
    return clipped


def without_rounding_error(v: Array, rounding: float | Array) -> Array:
    """Return v with zeros for the entries that are only rounding error."""
    return np.where(np.abs(v) <= rounding, 0, v)


def water_level(depths: Array, total: float) -> float:
    """Return the t for which Σ max(depths − t, 0) = total, where the largest of `depths` is 0.

    Measured from the largest entry, t lies in [−total, 0], so it is accurate however large the entries were.
    """
    candidates = depths[depths >= -total]
    if candidates.size == 0:  # only when an entry is not finite
        return math.nan
    candidates.sort()
    candidates = candidates[::-1]
    levels = (candidates.cumsum() - total) / np.arange(1, candidates.size + 1)
    count = max(1, int(np.count_nonzero(candidates > levels)))
    return float(candidates[:count].sum() - total) / count


def onto_simplex(v: Array, total: float) -> Array:
    """Return the nearest array to a real v with entries that are at least 0 and add up to `total`."""
    point: Array = in_double(v) - v.max()
    point -= water_level(point, total)
    np.maximum(point, 0, out=point)
    if (reached := point.sum()) > 0:
        point *= total / reached
    return point
