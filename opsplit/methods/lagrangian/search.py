"""The line search of the subproblem, along the arc of a direction. Every point that it tries is in the domain of g."""

import math

import numpy as np

from opsplit.core.arrays import Array
from opsplit.methods.lagrangian.directions import Direction
from opsplit.methods.lagrangian.function import Lagrangian, Point

_ARMIJO = 1e-4
_STRAIGHT = 0.9  # a step that gains this share of what its slope predicts has not met what stopped a longer one
_BISECTIONS = 30
_TRIALS = 60
_UPHILL = 3  # points of an arc that may lead uphill to first order, before it is given up


def searched(function: Lagrangian, point: Point, direction: Direction, precision: float) -> tuple[Point, float] | None:
    """Return a better point with its length along the arc, which is 0 for a forward-backward step; or None."""
    if found := _along(function, point, direction, direction.move + direction.steps * direction.subgradient, precision):
        return found
    found = _along(function, point, direction, -direction.steps * point.gradient, precision)
    return found and (found[0], 0.0)


def _along(
    function: Lagrangian, point: Point, direction: Direction, shift: Array, precision: float
) -> tuple[Point, float] | None:
    """Where rounding hides the change in value, the trapezoidal rule on the slopes takes its place."""
    noise = 1e3 * precision * (point.size + float(np.abs(point.gradient) @ np.abs(point.x)))
    length, too_long, uphill, has_bisected = 1.0, None, 0, False
    for _ in range(_TRIALS):
        x = function.prox(point.x + length * shift, length * direction.steps)
        if not (move := x - point.x).any():
            return None
        if (trial := function.trial(x)) is None:
            length *= 0.3
            continue
        change, predicted = trial.value - point.value, float(point.gradient @ move) + trial.of_g - point.of_g
        is_hidden = abs(predicted) <= noise or abs(predicted) <= math.sqrt(precision) * point.size
        if predicted < 0 and change <= _ARMIJO * predicted and -change > noise:
            if too_long and not has_bisected and change < _STRAIGHT * predicted:
                trial, length = _up_to_the_wall(function, point, direction, shift, trial, (length, too_long))
                has_bisected = True
            if function.completed(trial):
                return trial, length
        elif is_hidden and change <= max(noise, math.sqrt(precision) * point.size) and function.completed(trial):
            slope, rise = float(direction.residual @ move), float((trial.gradient - point.gradient) @ move)
            if slope < 0 and rise <= -2 * (1 - _ARMIJO) * slope:
                return trial, length
            change, predicted = slope + rise / 2, slope
        if predicted >= 0 and (uphill := uphill + 1) >= _UPHILL:
            return None
        too_long = length
        # The minimiser of a parabola, within limits.
        length *= (
            min(max(predicted / (2 * (predicted - change)), 0.1), 0.5) if change > predicted and predicted < 0 else 0.3
        )
    return None


def _up_to_the_wall(
    function: Lagrangian, point: Point, direction: Direction, shift: Array, best: Point, lengths: tuple[float, float]
) -> tuple[Point, float]:
    """Bisect until the value bends. Short of a stiff penalty, the next direction would know nothing of it either."""
    short, long = lengths
    for _ in range(_BISECTIONS):
        length = (short + long) / 2
        trial = function.trial(function.prox(point.x + length * shift, length * direction.steps))
        if trial is None or not trial.value < best.value:
            long = length
            continue
        best, short = trial, length
        predicted = float(point.gradient @ (best.x - point.x)) + best.of_g - point.of_g
        if best.gap > point.gap or best.value - point.value >= _STRAIGHT * predicted:
            break
    return best, short
