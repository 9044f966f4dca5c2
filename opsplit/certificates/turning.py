"""The scale of Σ Kᴴy where some K is the derivative of a nonlinear map.

A column of K may vanish at a solution, as that of F(x) = 1 + (x − 1)² does, and the scale |K|ᴴ|y| with it. Only the
change of Kᴴy with x then says how small an entry is. Floating-point warnings have to be off.
"""

import math
from typing import NamedTuple

import numpy as np

from opsplit.certificates.scales import FLOOR, UNCANCELLED, Scales
from opsplit.core.arrays import Array
from opsplit.core.device import as_array
from opsplit.linalg.spectrum import random_weights
from opsplit.model.blocks import Block


class Turning(NamedTuple):
    """What is added to the rounding error and to the scale of each entry of Σ Kᴴy, and of its product with x."""

    error: Array
    scale: Array
    error_along_x: float
    scale_along_x: float


def turning(scales: Scales) -> Turning | None:
    """Return None if no K is a derivative.

    The change for a relative move of x is a scale only as far as a slope of that size is small beside the objective.
    That also keeps vast multipliers from excusing anything. Beyond it, only functions count, as rounding error.
    """
    duals = {block: y for block, y in scales.duals.items() if block.turn is not None and y.any()}
    if not duals:
        return None
    model, nudge = scales.model, math.sqrt(scales.eps)
    of_functions = {
        h: y if h.in_sets is None else y * ~h.in_sets for h, y in duals.items() if not scales.is_constraint(h)
    }

    def change(vectors: dict[Block, Array], move: Array) -> Array:
        own = [block.turn(y, model.leave(nudge * move)) for block, y in vectors.items() if block.turn]
        total = model.enter_dual(sum(own[1:], own[0])) if own else np.zeros(move.shape)
        return as_array(np.where(np.isfinite(total), np.abs(total), 0.0) / nudge)

    def largest(vectors: dict[Block, Array]) -> Array:
        return as_array(np.maximum(*(change(vectors, scales.of_x * random_weights(sizes.shape, k)) for k in (0, 1))))

    sizes = np.abs(scales.x)
    own = largest(of_functions)
    every = own if all(of_functions.get(block) is y for block, y in duals.items()) else largest(duals)
    objective = FLOOR * (scales.objective + float((scales.dual_sizes[1] * sizes).max()))
    scale = np.maximum(np.fmin(every, objective / scales.of_x), UNCANCELLED * own)
    along = float((change(of_functions, scales.x) * sizes).sum())
    return Turning(scales.eps * own, scale, scales.eps * along, UNCANCELLED * along)
