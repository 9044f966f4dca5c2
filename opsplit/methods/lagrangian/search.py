"""The line search of the subproblem, along the arc of a direction. Every point that it tries is in the domain of g."""

import math

import numpy as np

from opsplit.core.arrays import Array
from opsplit.methods.lagrangian.directions import Direction
from opsplit.methods.lagrangian.function import Lagrangian, Point

_ARMIJO = 1e-4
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
    length, uphill = 1.0, 0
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
            if function.completed(trial):
                return trial, length
        elif is_hidden and change <= max(noise, math.sqrt(precision) * point.size) and function.completed(trial):
            slope, rise = float(direction.residual @ move), float((trial.gradient - point.gradient) @ move)
            if slope < 0 and rise <= -2 * (1 - _ARMIJO) * slope:
                return trial, length
            change, predicted = slope + rise / 2, slope
        if predicted >= 0 and (uphill := uphill + 1) >= _UPHILL:
            return None
        # The minimiser of a parabola, within limits.
        length *= (
            min(max(predicted / (2 * (predicted - change)), 0.1), 0.5) if change > predicted and predicted < 0 else 0.3
        )
    return None
