"""A check of the Lipschitz constants that users declare, which their own gradients may contradict."""

import math
from collections.abc import Sequence
from typing import NamedTuple

from opsplit.core.arrays import Array, in_double, norm
from opsplit.model.black_boxes import has_users_constant
from opsplit.model.blocks import Block
from opsplit.model.model import Model

_ROUNDS = 6  # iterations of the power method at each point
_NUDGE = 1e-3  # the increment of a finite difference, relative to the points' distance or their size
_ROUNDING = 1e-6  # the relative error of a gradient, which a user's function may compute in 32 bits


class Contradiction(NamedTuple):
    """Two gradients of a term differ by `ratio` times their distance, which is above what it declares."""

    term: int
    declared: float
    ratio: float


def contradiction(model: Model, points: Sequence[Array]) -> Contradiction | None:
    """Seek one between two points of a run, and beside each of them."""
    for block in filter(has_users_constant, () if model.is_remote else model.blocks):
        first, last = (block.argument(in_double(x)) for x in points)
        declared = block.facts.lipschitz or 0.0
        ratio = max(_lipschitz_lower_bound(block, u, last - first) for u in (first, last)) / block.factor
        if ratio > declared:
            return Contradiction(block.term, declared, ratio)
    return None


def _lipschitz_lower_bound(block: Block, u: Array, direction: Array) -> float:
    gradient, most, size = block.gradient(u), 0.0, max(norm(direction), norm(u))
    move = direction if direction.any() else gradient
    for _ in range(_ROUNDS):
        if not 0 < norm(move) * size < math.inf:
            break
        move = (u + _NUDGE * size / norm(move) * move) - u
        change = block.gradient(u + move) - gradient
        # What rounding does to the gradient is not held against it.
        noise = _ROUNDING * (norm(gradient) + norm(change) * (1 + norm(u) / (norm(move) or math.inf)))
        if most < (ratio := (norm(change) - noise) / (norm(move) or math.inf)) < math.inf:
            most = ratio
        move = change
    return most
