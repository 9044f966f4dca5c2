"""Total variation in one dimension.

The running sum of the prox is the taut string: the shortest path that stays within the threshold of the running sum
of the input. Two exact methods find it. One moves all the string's knots at once, which suits NumPy. The other goes
entry by entry in linear time whatever the input, and takes over on short vectors or when the first runs out of rounds.
"""

import math
from collections import deque

import numpy as np

from opsplit.core import checks
from opsplit.core.arrays import Array, epsilon, in_double
from opsplit.core.properties import Properties
from opsplit.prox.base import Operator, require_vector

_SHORT = 200
_ROUNDS = 50


class TotalVariation1D(Operator):
    """weight·Σ|xᵢ₊₁ − xᵢ|, for a real vector x in host memory.

    For n entries, its exact prox costs n log n operations. `weight` is one number, at least 0.
    """

    homogeneous = True
    real_only = True

    def __init__(self, weight: float = 1.0) -> None:
        self.weight = checks.number("weight", weight, at_least=0)

    def _declare(self) -> Properties:
        return Properties(convex=True, indicator=False, host_only=True)

    def _value(self, x: Array) -> float:
        require_vector(self, x)
        return self.weight * float(np.abs(np.diff(in_double(x).reshape(-1))).sum())

    def _prox(self, x: Array, step: float) -> Array:
        require_vector(self, x)
        y, threshold = in_double(x).reshape(-1), step * self.weight
        mean = float(y.sum()) / y.size
        if not math.isfinite(mean):
            return np.full_like(x, math.nan)
        sums = np.zeros(y.size + 1)
        np.subtract(y, mean, out=sums[1:]).cumsum(out=sums[1:])
        largest_sum = float(np.abs(sums).max())
        if largest_sum <= threshold:
            return np.full_like(x, mean)
        if (
            threshold <= epsilon(y) * largest_sum / y.size
        ):  # no entry would move by more than the rounding of the largest
            return x.copy()
        string = _pull_taut(y, sums, threshold, 8 * epsilon(y) * largest_sum) if y.size > _SHORT else None
        if string is None:
            return np.reshape(_sweep(y.tolist(), [threshold] * (y.size - 1)), x.shape)
        knots, sides = string
        lengths = knots[1:] - knots[:-1]
        levels: Array = (np.add.reduceat(y, knots[:-1]) + threshold * (sides[1:] - sides[:-1])) / lengths
        return levels.repeat(lengths).reshape(x.shape)


def weighted_prox(y: Array, thresholds: Array) -> Array:
    """Return the prox of Σ thresholdsᵢ|xᵢ₊₁ − xᵢ| at step 1."""
    if not np.isfinite(y).all():
        return np.full_like(y, math.nan)
    # The running sums of y and of its prox are never further apart than this. A larger threshold would only cancel.
    return np.array(_sweep(y.tolist(), np.minimum(thresholds, y.size * np.ptp(y)).tolist()))


def _pull_taut(y: Array, sums: Array, threshold: float, rounding: float) -> tuple[Array, Array] | None:
    """Return the knots of the taut string and the side of the tube (±1) that each one touches, or None.

    Each round drops the knots at which the string bends the wrong way, and adds one wherever it leaves the tube by
    most. A string with neither fault meets the optimality conditions.
    """
    jumps = y[1:] - y[:-1]
    sides = np.zeros(sums.size, np.int8)
    sides[1:-1] = (jumps > threshold).view(np.int8) - (jumps < -threshold).view(np.int8)
    positions = np.arange(sums.size, dtype=float)
    for _ in range(_ROUNDS):
        marked = sides != 0
        marked[0] = marked[-1] = True
        knots = marked.nonzero()[0]
        knots, touched, heights = _drop_slack_knots(knots, sides[knots], sums, threshold)
        gaps = np.interp(positions, knots, heights)
        gaps -= sums
        outside = (np.abs(gaps) > threshold + rounding).nonzero()[0]
        if not outside.size:
            return knots, touched
        gaps = gaps[outside]
        worst = _worst_of_each_run(2 * knots.searchsorted(outside) + (gaps > 0), np.abs(gaps))
        sides[:] = 0
        sides[knots] = touched
        sides[outside[worst]] = np.sign(gaps[worst])
    return None


def _drop_slack_knots(knots: Array, sides: Array, sums: Array, threshold: float) -> tuple[Array, Array, Array]:
    heights = sums[knots] + threshold * sides
    passes = 0
    while True:
        slopes = (heights[1:] - heights[:-1]) / (knots[1:] - knots[:-1])
        slack = (slopes[1:] - slopes[:-1]) * sides[1:-1] < 0
        if not slack.any():
            return knots, sides, heights
        passes += 1
        # Along a smooth arc each pass frees just one more knot, so later passes take twice as many each time.
        for doubling in range(passes - 12):
            shift = 1 << doubling
            slack[shift:] |= slack[:-shift]
            slack[:-shift] |= slack[shift:]
        kept = np.concatenate(([True], ~slack, [True])).nonzero()[0]
        knots, sides, heights = knots[kept], sides[kept], heights[kept]


def _worst_of_each_run(labels: Array, violations: Array) -> Array:
    """Return a mask of the largest violation in each run of equal `labels`."""
    starts = np.concatenate(([True], labels[1:] != labels[:-1]))
    worst: Array = violations == np.maximum.reduceat(violations, starts.nonzero()[0])[starts.cumsum() - 1]
    return worst


def _sweep(y: list[float], thresholds: list[float]) -> list[float]:
    """Return the prox by dynamic programming.

    The best cost of the entries so far, as a function of the last one, has an increasing piecewise linear derivative.
    `kinks` holds where that bends and by how much its slope changes. Passing to the next entry clips it to ±threshold.
    """
    kinks: deque[tuple[float, int]] = deque()
    intervals = []
    edge = 0.0  # the derivative's magnitude beyond the outer kinks, before the new entry's own term

    def from_left(value: float, target: float) -> tuple[float, int]:
        position, slope = value + (edge + target), 1
        while kinks and position > kinks[0][0]:
            kink, change = kinks.popleft()
            position, slope = kink + (position - kink) * slope / (slope + change), slope + change
        return position, slope

    for value, threshold in zip(y[:-1], thresholds, strict=True):
        low, low_slope = from_left(value, -threshold)
        high, slope = value + (threshold - edge), 1
        while kinks and high < kinks[-1][0]:
            kink, change = kinks.pop()
            high, slope = kink + (high - kink) * slope / (slope - change), slope - change
        kinks.appendleft((low, low_slope))
        kinks.append((high, -slope))
        intervals.append((low, high))
        edge = threshold

    level = from_left(y[-1], 0.0)[0]
    levels = [level]
    for low, high in reversed(intervals):
        level = low if level < low else high if level > high else level
        levels.append(level)
    return levels[::-1]
