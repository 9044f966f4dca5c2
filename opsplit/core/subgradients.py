"""A subgradient of a convex function, from whatever that has: `subgradient`, a gradient, a conjugate or a prox."""

import numpy as np

from opsplit.core import checks, claims
from opsplit.core.arrays import Array, in_double, norm
from opsplit.core.device import as_array
from opsplit.core.errors import OpsplitValueError
from opsplit.core.protocols import ProxOperator
from opsplit.core.terms import gradient_of
from opsplit.core.traits import gradient_method, subgradient_method

# A prox shows a subgradient where it ends, with a rounding error of eps over its relative move. So a very short move
# finds the right one roughly, and a longer one from there, whose end is all but x, refines it.
_SHORT, _LONGER = 1e-8, 1e-4
_NO_MOVE = 1e-20  # the relative move where the conjugate's prox serves, in which nothing cancels
_TRIES = 12  # steps that are tried in the search for that short move


def subgradient_at(op: ProxOperator, x: Array, near: Array | None = None) -> Array:
    """Return a subgradient at an x in 64 bits. Where a prox has the choice, it is the nearest to `near`, or to 0."""
    if (method := subgradient_method(op)) is not None:
        return _checked(op, method(x.copy()), x)
    if gradient_method(op) is not None:
        return in_double(as_array(gradient_of(op, x)))
    near, size = np.zeros_like(x) if near is None else near, norm(x) or 1.0
    step = size / (norm(near) or abs(float(op(x))) / size or 1.0)
    if not 0 < step < np.inf:
        step = 1.0
    if (conjugate := claims.conjugate_of(op)) is not None and claims.is_homogeneous(op):
        return in_double(conjugate.prox(near + x / (_NO_MOVE * step), 1.0))
    step *= _SHORT
    for _ in range(_TRIES):
        found = _by_prox(op, x, near, step)
        move = step * norm(found) / size
        if _SHORT / 100 <= move <= 100 * _SHORT:
            return _by_prox(op, x, found, step * _LONGER / move)
        if not (move < np.inf and (move or x.any())) or (not move and step > size / _SHORT):
            break
        step *= _SHORT / move if move else 1 / _LONGER
    return found


def _by_prox(op: ProxOperator, x: Array, near: Array, step: float) -> Array:
    given = x + step * near
    return (given - in_double(as_array(op.prox(given, step)))) / step


def _checked(op: ProxOperator, given: object, x: Array) -> Array:
    found = in_double(checks.floats("What subgradient returns", given).copy())
    if found.shape != x.shape and not found.size == x.size == 1:
        raise OpsplitValueError(
            f"The subgradient of {checks.brief(op)} has shape {found.shape} for an x of shape {x.shape}. Return x's "
            "shape."
        )
    return found.reshape(x.shape)
