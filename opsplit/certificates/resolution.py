"""Whether the scales of a candidate still resolve the data of its problem.

Far along a ray, or a null vector of the maps, the scales grow and the data do not. At last even the origin would pass
on those scales, and so small residuals show nothing. The data are measured as the origin's residuals, so that a term
need show no more than its prox.
"""

import math

import numpy as np

from opsplit.certificates.scales import FLOOR, LONG, Scales, worst_ratio
from opsplit.core.arrays import Array
from opsplit.linalg.spectrum import random_weights
from opsplit.model.blocks import Block

_MARGIN = math.sqrt(LONG)


def hides_the_data(scales: Scales, residual: float) -> bool:
    """Whether this relative residual, or rounding error, swamps the data of every block, and some of those matter."""
    if residual > FLOOR or scales.is_at_zero or not scales.model.is_exact:
        return False
    least, hidden = min(_MARGIN * max(residual, scales.eps), FLOOR), []
    for block in sorted(scales.model.blocks, key=lambda block: not block.has_gradient):
        if (size := _residual_at_zero(scales, block)) >= least:
            return False
        hidden += [block] * (size > 0)
    return not all(_is_inactive(scales, block) for block in hidden)


def _prox(scales: Scales, block: Block, u: Array) -> Array:
    """Take the step at which the largest dual moves an argument by its own size."""
    return block.prox_or_nan(u, scales.balanced_step(block, scales.largest_dual))


def _residual_at_zero(scales: Scales, block: Block) -> float:
    """Return a block's dual or primal residual at x = 0 and y = 0, on the candidate's scales."""
    if not block.has_gradient:
        u = block.K.range.zeros() - block.offset
        return worst_ratio(np.abs(_prox(scales, block, u) - u), scales.of_argument(block))
    if not (steepest := float(np.abs(block.gradient_at_zero).max())):
        return 0.0
    if block.K.K is not None:
        steepest *= math.sqrt(block.K.column_squares.max())
    return worst_ratio(np.array(steepest), scales.of_dual.max())


def _is_inactive(scales: Scales, block: Block) -> bool:
    """Whether its argument minimises it, wherever rounding may have put that. Then its data play no part."""
    if scales.duals[block].any():
        return False
    u, is_exact = scales.arguments[block], block.K.K is None and block.facts.separable
    error = 0.0 if is_exact else scales.argument_error(block) * random_weights(u.shape)
    return all(scales.value(block) == 0 and np.array_equal(_prox(scales, block, w), w) for w in (u + error, u - error))
