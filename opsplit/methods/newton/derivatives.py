"""The second derivatives of a function at p = prox(h, w, t), from the derivative J of its prox: (1 − J)/(tJ).

They are inf where the prox is locally constant, as at a kink or an active bound.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from opsplit.core.arrays import Array, norm
from opsplit.core.properties import Axes
from opsplit.linalg.action import Space
from opsplit.prox.slices import slices_of

_EPS = float(np.finfo(float).eps)
_NUDGE = 1e-7  # the relative increment of a finite difference of proxes: about the square root of the precision
_MARGIN = 30  # a safety factor on the estimate of the error in a differenced J

Prox = Callable[[Array, Any], Array]


def differenced_curvatures(prox: Prox, w: Array, point: Array, steps: Array | float) -> Array:
    """Return the second derivatives of a real separable function, by one more prox."""
    nudges = _NUDGE * np.where(w == 0, np.abs(w).max() or 1.0, w)
    moves = prox(w + nudges, steps) - point
    curvatures: Array = np.divide(nudges - moves, moves * steps, out=np.full(w.shape, np.inf), where=moves * nudges > 0)
    curvatures[np.abs(nudges - moves) <= 4 * _EPS * np.abs(w)] = 0.0  # all that it shows is rounding
    return curvatures


def curvatures_from_slopes(slopes: Array, error: float) -> Array:
    """Return (1 − J)/J for eigenvalues of J. One that is within its error of 0 or of 1 counts as that."""
    curvatures: Array = np.divide(1 - slopes, slopes, out=np.full(slopes.shape, np.inf), where=slopes > error)
    curvatures[np.abs(1 - slopes) <= error] = 0.0
    return curvatures


def independent_parts(space: Space, axes: Axes | None) -> Array:
    """Return a row for each slice of a sum over slices, with its places in a flat real vector. Otherwise one row."""
    if axes is None or space.is_complex:
        return np.arange(space.size)[None]
    return slices_of(space.shape, axes).rows(np.arange(space.size).reshape(space.shape))


def part_jacobians(
    function: Callable[[Array], Array], parts: Array, point: Array, nudges: Array, value: Array | None = None
) -> Array:
    """Return the Jacobian of a function on each of some parts of its argument that do not act on each other.

    All parts are nudged at once. The differences are central, unless the `value` at the point is given.
    """
    jacobians = np.empty((*parts.shape, parts.shape[1]))
    for column, entries in enumerate(parts.T):
        move = np.zeros_like(point)
        move[entries] = nudges[entries]
        ahead = function(point + move)
        change = (ahead - function(point - move)) / 2 if value is None else ahead - value
        jacobians[..., column] = change[parts] / nudges[entries][:, None]
    return jacobians


def differenced_hessian(
    prox: Prox, space: Space, parts: Array, w: Array, point: Array, steps: Array | float
) -> tuple[Array, Array]:
    """Return the second derivatives of any function along its principal directions, and those as rows.

    It takes a prox for each real entry of one of the `independent_parts`, since all are nudged at once. With a step
    for each entry, the rows are orthonormal in the metric of the steps, and the second derivatives are in units of
    1/step.
    """
    roots = np.sqrt(np.broadcast_to(space.spread(steps), space.size))
    flat, at = space.flat(w), space.flat(point)
    size = norm(flat / roots) or 1.0
    # The Jacobian of the prox varies on the scale of its move, which can be far smaller than the point itself.
    length = max(norm((flat - at) / roots), np.sqrt(_EPS) * size) if (flat != at).any() else size
    nudge = np.sqrt(_EPS * size * length)
    jacobians = part_jacobians(lambda v: space.flat(prox(space.shaped(v), steps)), parts, flat, nudge * roots, at)
    jacobians *= roots[parts][:, None] / roots[parts][..., None]
    values, vectors = np.empty(space.size), np.zeros((space.size, space.size))
    values[parts], vectors[parts[:, :, None], parts[:, None]] = np.linalg.eigh((jacobians + jacobians.mT) / 2)
    return curvatures_from_slopes(values, _MARGIN * nudge / length), vectors.T / roots


def hessian_from_gradients(
    gradient: Callable[[Array], Array], space: Space, u: Array, steps: Array | float
) -> tuple[Array, Array]:
    """Return the same from a gradient at each real entry. Negative ones change sign, so that a saddle repels."""
    roots, flat = np.sqrt(np.broadcast_to(space.spread(steps), space.size)), space.flat(u)
    at = space.flat(gradient(u))
    nudges = np.sqrt(_EPS) * np.maximum(np.abs(flat), 1e-3 * (np.abs(flat / roots).max() or 1.0) * roots)
    changes = np.array([space.flat(gradient(space.shaped(each))) for each in flat + np.diag(nudges)]) - at
    hessian = changes * (roots / nudges)[:, None] * roots
    values, vectors = np.linalg.eigh((hessian + hessian.T) / 2)
    return np.abs(values), vectors.T / roots
