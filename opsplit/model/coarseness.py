"""Whether a user's function computes in fewer bits than the variable has."""

from collections.abc import Callable

import numpy as np

from opsplit.core.arrays import Array, in_double
from opsplit.linalg.spectrum import random_weights
from opsplit.model.black_boxes import is_users_function
from opsplit.model.model import Model

_ASIDE, _WIDE, _FINE = 1e-2, 1e-3, 1e-10  # relative moves: off a point where the gradient vanishes, and two probes
_PLAIN = 100 * float(np.finfo(float).eps)  # a relative change that 64 bits cannot miss


def coarse_term(model: Model, x: Array) -> int | None:
    """Return the index of a term whose value or gradient ignores a change of x that shows in 64 bits.

    The type of a result would not tell, since a function may widen it, and the calculus rules do.
    """
    for block in filter(is_users_function, () if model.is_remote or model.eps > _PLAIN else model.blocks):
        u = block.argument(in_double(x))
        direction = np.abs(u) * random_weights(u.shape)
        if any(_is_coarse(each, u + _ASIDE * direction, direction) for each in (block.value, block.gradient)):
            return block.term
    return None


def _is_coarse(function: Callable[[Array], Array | float], u: Array, direction: Array) -> bool:
    here, wide, fine = (np.atleast_1d(function(u + size * direction)) for size in (0.0, _WIDE, _FINE))
    should_change = np.abs(wide - here) * (_FINE / _WIDE) > _PLAIN * np.abs(here)
    return bool(2 * np.count_nonzero(should_change & (fine == here)) > np.count_nonzero(should_change))
