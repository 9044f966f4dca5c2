"""Points next to a critical one at which what is subtracted has another slope, and so may show a way down."""

from collections.abc import Iterator

import numpy as np

from opsplit.core.arrays import Array, in_double, in_precision_of
from opsplit.linalg.spectrum import random_vector
from opsplit.model.iterate import Duals, dual_of, joined
from opsplit.model.model import Model

# The move, relative to the largest entry of x, or at x = 0 to one that would change the objective by its size.
_NEAR = 1e-5
_OTHER = 1e-2  # the relative change at which a slope is another one, and not that of a smooth function next door


def beside_a_kink(model: Model, x: Array, duals: Duals, objective: float) -> Iterator[Array]:
    """Yield such points, each with slopes of its own. `objective` is the size of that at x."""
    point = in_double(x)
    known = [[dual_of(block, duals, point) for block in model.concave]]
    losses = [h for h in model.blocks if (h.has_gradient or h.K.K is not None) and not h.subtracted]
    pull = -joined(losses, duals, point) if losses else 0 * point
    size = np.abs(point).max() or objective / (np.abs(pull).max() or np.inf) or 1.0
    for direction in _directions(model, pull):
        if not 0 < (length := np.abs(direction).max()) < np.inf:
            continue
        near = point + _NEAR * size / length * direction
        if not all(np.isfinite(h.value(h.argument(near))) for h in model.blocks if h.has_gradient):
            continue
        slopes = [block.tangent(block.argument(near)) for block in model.concave]
        if all(any(map(_differ, slopes, others)) for others in known):
            known.append(slopes)
            yield in_precision_of(x, near)


def _differ(a: Array, b: Array) -> bool:
    return bool(np.abs(a - b).max() > _OTHER * max(np.abs(a).max(), np.abs(b).max()))


def _directions(model: Model, pull: Array) -> Iterator[Array]:
    """Yield the way in which the losses pull x, then the entry that they pull most, and both ways along a random line.

    A penalty that holds x at 0 gives way first on that entry.
    """
    yield pull
    yield np.where(np.arange(pull.size).reshape(pull.shape) == np.abs(pull).argmax(), pull, 0)
    yield (line := model.space.shaped(random_vector(model.space.size, np.dtype(float), seed=1)))
    yield -line
