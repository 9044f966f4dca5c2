"""Projections of each row of a matrix onto a simplex, with or without upper bounds. Both sort, and are exact."""

import numpy as np

from opsplit.core.arrays import Array
from opsplit.core.device import on_device


def water_levels(rows: Array, totals: Array | float) -> tuple[Array, Array]:
    """Return columns whose sum is each row's θ with Σ max(row − θ, 0) = total.

    The first is the row's peak. Measured from that, a level is accurate however large the entries are.
    """
    descending = np.sort(rows, axis=1)[:, ::-1]
    peaks = descending[:, :1]
    levels = ((descending - peaks).cumsum(axis=1) - totals) / np.arange(1, rows.shape[1] + 1, like=rows)
    return peaks, levels.max(axis=1, keepdims=True)


def onto_simplices(rows: Array, totals: Array | float) -> Array:
    """Return the nearest rows that are at least 0 and add up to their totals, which are a column or one number."""
    peaks, levels = water_levels(rows, totals)
    point: Array = rows - peaks
    point -= levels
    np.maximum(point, 0, out=point)
    reached = point.sum(axis=1, keepdims=True)
    point *= totals / np.where(reached, reached, 1.0)
    return point


def capped_levels(rows: Array, totals: Array | float, caps: Array | float) -> tuple[Array, Array]:
    """Return columns whose sum is each row's θ with Σ clip(row − θ, 0, caps) = total. The caps must allow that total.

    The first is an entry of the row that is within a cap of θ, so the second is accurate however large the entries are.
    """
    caps = np.broadcast_to(on_device(np.minimum(caps, totals), rows), rows.shape)
    each = np.arange(len(rows), like=rows)[:, None]
    order = (-rows).argsort(axis=1)
    pivots = rows[each, order[each, _first_to_reach(caps[each, order].cumsum(axis=1), totals)]]
    largest_cap = caps.max(axis=1, keepdims=True)
    depths = (pivots - rows).clip(-largest_cap, largest_cap)

    # As θ sinks, the sum is piecewise linear. Its slope rises by 1 at an entry, and falls by 1 a cap below it.
    knots = np.concatenate([depths, depths + caps], axis=1)
    order = knots.argsort(axis=1, kind="stable")
    knots, slopes = knots[each, order], np.where(order < rows.shape[1], 1.0, -1.0).cumsum(axis=1)[:, :-1]
    sums = np.zeros(knots.shape, like=knots)
    (slopes * np.diff(knots, axis=1)).cumsum(axis=1, out=sums[:, 1:])
    segment = each, _first_to_reach(sums[:, 1:], totals)
    return pivots, -(knots[segment] + (totals - sums[segment]) / np.maximum(slopes[segment], 1))


def _first_to_reach(sums: Array, totals: Array | float) -> Array:
    """Return where each row of running sums reaches its total, or its last index if rounding keeps it short."""
    indices: Array = np.count_nonzero(sums[:, :-1] < totals, axis=1, keepdims=True)
    return indices


def onto_capped_simplices(rows: Array, totals: Array | float, caps: Array | float) -> Array:
    """Return the nearest rows that lie between 0 and the caps, and add up to their totals."""
    pivots, levels = capped_levels(rows, totals, caps)
    point: Array = ((rows - pivots) - levels).clip(0, caps)
    return point
