"""Equilibration: a column scaling under which the rows and columns of all the maps on a variable are of one size."""

from collections.abc import Sequence

import numpy as np

from opsplit.core.arrays import Array
from opsplit.linalg.action import Action
from opsplit.linalg.collinearity import entries_by_column
from opsplit.linalg.spectrum import random_vector

_PASSES = 3  # more gain little, and on a sparse matrix that cannot be equilibrated exactly the scales would diverge
_DWARFED = 1e-10  # the share of a squared column below which so few passes would not find its unit
_PROBED_PASSES = 10  # each of these only halves the imbalance, on a log scale


def typical(values: Array) -> float:
    """Return the geometric mean of the positive values, or 1 if there are none."""
    positive = values[values > 0]
    return float(np.exp(np.log(positive).sum() / positive.size)) if positive.size else 1.0


def filled(values: Array) -> Array:
    """Return the values with a typical one for each zero."""
    return values if values.all() else np.where(values > 0, values, typical(values))


def squared_scaling(curvature: Array, actions: Sequence[Action]) -> Array:
    """Return d² for the change of variable x = d·v, given the Hessian's diagonal and the other maps.

    Rows and columns are normalised in turn. The answer undoes any scaling of the columns exactly, and does not
    depend on the scale of the objective.
    """
    if not actions:
        return 1 / filled(curvature)
    curvature = actions[0].domain.placed(curvature)
    rows = [_first_row_weights(action) for action in actions]
    is_curved = curvature.any()
    for done in range(1, _PASSES + 1):
        columns = np.zeros_like(curvature)
        for action, row in zip(actions, rows, strict=True):
            columns += action.squares.adjoint(row)
        if is_curved:
            shared = (columns > 0) & (curvature > 0)
            ratios = columns[shared] / curvature[shared]
            columns += (typical(ratios) if ratios.size else typical(columns) / typical(curvature)) * curvature
        scaling = 1 / filled(columns)
        if done < _PASSES:
            rows = [1 / filled(action.squares.apply(scaling)) for action in actions]
    return scaling


def _first_row_weights(K: Action) -> Array:
    """Return 1 for each row, but less for a row of two entries that dwarfs all the longer rows in one of its columns.

    Such a row, as in x ≤ t, only ties two entries to one unit. It is the longer rows that show which unit that is.
    """
    weights = K.range.full(K.range.shape, 1)
    matrix = K.stored
    if matrix is None or K.columns > 1:
        return weights
    is_long = K.once("long rows", lambda: entries_by_column(matrix.T) > 2).reshape(weights.shape)
    if is_long.all() or not is_long.any():
        return weights
    shares = K.squares.adjoint(weights * is_long) / filled(K.column_squares)
    if not (is_dwarfed := (shares > 0) & (shares < _DWARFED)).any():
        return weights
    raised = K.squares.apply(np.where(is_dwarfed, 1 / shares, 1))
    return np.where(is_long, 1, filled(K.squares.apply(np.ones_like(shares))) / filled(raised))


def hessian_diagonal(Q: Action) -> Array:
    """Return the magnitudes on the diagonal of a square map. For an operator they are estimated by equilibrating it."""
    return Q.once("diagonal", lambda: _diagonal(Q))


def _diagonal(Q: Action) -> Array:
    if Q.stored is not None:
        sizes: Array = np.abs(Q.stored.diagonal()).reshape(Q.domain.shape)
        return sizes
    scaling = Q.domain.full(Q.domain.shape, 1)
    for seed in range(2, 2 + (_PROBED_PASSES if scaling.size <= 10_000 else 0)):
        signs = np.sign(random_vector(3 * scaling.size, np.dtype(float), seed)).reshape(3, *scaling.shape)
        rows = scaling * np.stack([np.abs(Q.apply(scaling * sign)) for sign in signs]).max(axis=0)
        scaling = scaling / np.sqrt(filled(rows))
    probe = scaling * np.sign(random_vector(scaling.size, np.dtype(float))).reshape(scaling.shape)
    level: Array = np.sqrt(np.mean(np.abs(scaling * Q.apply(probe)) ** 2)) / scaling**2
    return level
