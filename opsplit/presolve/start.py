"""A better start than zero for a convex problem."""

import math

import numpy as np

from opsplit.core.arrays import Array, in_double, in_precision_of, norm
from opsplit.core.probes import domain_point
from opsplit.core.traits import summands_of
from opsplit.model.blocks import Block
from opsplit.model.model import Model


def in_place_of_zero(model: Model, zero: Array) -> Array:
    """Return the point to which a term is translated, if some block prefers it to zero and none prefers zero.

    The duals would otherwise grow all the way there, and take as long to fall back.
    """
    blocks = (summands_of(term, zero.shape) or () for term in model.terms)
    shifts = (own[0].b for own in blocks if len(own) == 1 and own[0].K is None and np.any(own[0].b))
    if (b := next(shifts, None)) is None or not np.can_cast(np.result_type(b), zero.dtype, "same_kind"):
        return zero
    with np.errstate(all="ignore"):
        moved = in_precision_of(zero, zero + b)
        here, there = (np.array([_misfit(block, x) for block in model.blocks]) for x in (zero, moved))
    return moved if (there <= here).all() and (there < here).any() else zero


def _misfit(block: Block, x: Array) -> float:
    """Return the value of a function, or the distance from a set."""
    u = block.argument(in_double(x))
    if not block.is_set:
        return block.value(u)
    return math.inf if (nearest := domain_point(block.op, u)) is None else norm(u - nearest)
