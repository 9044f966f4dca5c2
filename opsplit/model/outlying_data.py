"""Whether a problem's data have a few huge entries: sentinels, hot pixels, or costs that stand for "forbidden".

A term need show no more than its prox or its gradient, so the data are probed at x = 0. They are of two kinds: how far
a block's argument is from where the block wants it, and the block's slope.
"""

import math
from collections.abc import Iterable, Sequence
from dataclasses import replace
from numbers import Real
from typing import NamedTuple

import numpy as np

from opsplit.core import claims
from opsplit.core.arrays import HUGE, Array, in_single
from opsplit.core.device import ARRAYS, as_array
from opsplit.linalg.action import Action, Space
from opsplit.model.black_boxes import is_black_box
from opsplit.model.blocks import Block
from opsplit.prox.slices import positions

OUTLYING = 1e3
"""An entry is an outlier if it is so many times the typical one."""

_SAMPLE = 2000  # entries from which a median is taken
_RESOLVED = 1e-12  # the relative move of a point that is more than rounding error
_LONG, _SETTLED = (1e50, 1e60), 1e-3  # two steps at which a prox is at a minimiser, if it moves so little between them
_FAR = 1e100  # a point whose projection shows a bound
_LARGEST_SINGLE = 1e38
_BULK = 0.05  # the least share of the slopes that counts as ordinary, where most of the costs are prohibitive


class BlockData(NamedTuple):
    """The data of one block, in the range of its map. Each is 0 where the block has none.

    Attributes:
        anchor: The argument nearest to that of x = 0 at which the block is least. It is 0 where there is none.
        distances: How far that is.
        bounds: For a separable set, how far its farthest finite bound is.
        slopes: The size of its gradient at x = 0, or of a subgradient near there.
    """

    anchor: Array | float
    distances: Array | float
    bounds: Array | float
    slopes: Array | float


def sample(values: Iterable[Array | float]) -> Array:
    """Return the positive finite values of some arrays, sorted. Of a large array it takes some, and its largest."""
    arrays = [each if each.size <= _SAMPLE else _thinned(each) for each in values if isinstance(each, ARRAYS)]
    found = np.concatenate([np.zeros(0), *arrays], axis=None)
    found = found[(found > 0) & (found < math.inf)]
    found.sort()
    return found


def _thinned(values: Array) -> Array:
    if type(values) is np.ndarray and not any(values.strides):
        return np.full(_SAMPLE, values.item(0))
    if values.size > HUGE:
        stride = (values.size // _SAMPLE + 1) | 1  # odd, so that it does not keep to a few columns of a picture
        some = values.reshape(-1)[::stride]
        if some.all():  # so few are 0, or none
            return np.append(some, values.max())
    positive = values[values > 0]
    return np.append(positive[:: positive.size // _SAMPLE + 1], positive.max(initial=0))


def quantile(ordered: Array, share: float = 0.5) -> float:
    """Return the entry of a sorted array that has this share of the others below it, or 0 if there is none."""
    return float(ordered[int(share * (ordered.size - 1))]) if ordered.size else 0.0


def least_ordinary(slopes: Array) -> float:
    """Return the least size that may count as typical of some sorted slopes."""
    return quantile(slopes, _BULK)


def outlying_data(blocks: Sequence[Block]) -> dict[Block, BlockData] | None:
    """Return the data of the blocks, unless none of them can be an outlier."""
    with np.errstate(all="ignore"):
        data = {block: _probed(block) for block in blocks}
        lengths = sample([values for own in data.values() for values in (own.distances, own.bounds)])
        slopes = sample([own.slopes for own in data.values()])
    if slopes.size and slopes[-1] > OUTLYING * least_ordinary(slopes):
        return data
    if not lengths.size:
        return None
    # Far from the origin, an outlier stands out from the spread of the others and not from their size.
    median = quantile(lengths)
    deviation = quantile(sample([np.abs(lengths - median)]))
    return data if lengths[-1] > OUTLYING * min(median, deviation or math.inf) else None


def anchor_of(block: Block) -> Array | None:
    """Return `BlockData.anchor`, or None if the block's prox is too costly to ask, or cannot tell."""
    start = block.K.range.zeros() - block.offset
    if isinstance(block.hessian, ARRAYS | float):
        curvatures = block.factor * as_array(block.hessian)
        return np.where(curvatures > 0, start - block.gradient_at_zero / curvatures, 0)
    if block.facts.inexact or (block.has_gradient and block.facts.quadratic) or is_black_box(block):
        return None
    if block.is_set:
        return nearest if np.isfinite(nearest := block.prox_or_nan(start, 1.0)).all() else None
    near, far = (block.prox_or_nan(start, step) for step in _LONG)
    return np.where(np.abs(far - near) <= _SETTLED * np.abs(far), far, 0)


def _probed(block: Block) -> BlockData:
    space = block.K.range
    if space.entries > HUGE and (part := _repeated_part(block)) is not None:
        data = _in_precision(space, _probed_in_double(part, space.entries // part.K.range.entries))
        return BlockData(*(np.broadcast_to(each, space.shape) if np.any(each) else 0.0 for each in data))
    if space.is_single and isinstance(block.hessian, float) and block.hessian:
        zero = space.zeros(np.empty(0, np.float32))
        start, curvature = zero - block.offset_for(zero) if block.is_shifted else zero, block.factor * block.hessian
        gradient = block.gradient(start)
        anchor, slopes = start - gradient / curvature, np.abs(gradient)
        if math.isfinite(slopes.max() / curvature):
            distances = slopes if curvature == 1 else slopes / curvature
            return BlockData(anchor if anchor.any() else 0.0, distances, 0.0, slopes)
    return _in_precision(space, _probed_in_double(block))


def _in_precision(space: Space, data: BlockData) -> BlockData:
    """Return the data in 32 bits if the problem is large and in those, unless they are beyond that range."""
    if not space.is_single or any(np.abs(each).max() > _LARGEST_SINGLE for each in data):
        return data
    return BlockData(*(in_single(each) if isinstance(each, ARRAYS) else each for each in data))


def _repeated_part(block: Block) -> Block | None:
    """Return a block on one entry or one slice, if it is the same function of each: it has numbers and no arrays."""
    facts, space, data = block.facts, block.K.range, claims.data_of(block.op)
    numbers = (each for value in data.values() for each in (value if isinstance(value, tuple) else [value]))
    if block.is_shifted or not data or not all(each is None or isinstance(each, Real) for each in numbers):
        return None
    is_a_sum = facts.separable or facts.slices is not None
    if not is_a_sum or facts.shape is not None or isinstance(block.hessian, Action):
        return None
    axes = () if facts.slices is None else positions("axis", facts.slices, space.shape)
    shape = tuple(side if axis in axes else 1 for axis, side in enumerate(space.shape))
    part = Space(shape, is_complex=space.is_complex, device=space.device)
    return replace(block, K=Action(None, part, part), offset=0.0)


def _probed_in_double(block: Block, repeats: int = 1) -> BlockData:
    start = block.K.range.zeros() - block.offset
    anchor = anchor_of(block)
    distances = np.abs(start if anchor is None else anchor - start)
    return BlockData(
        anchor if anchor is not None and anchor.any() else 0.0, distances, bounds_of(block), slopes_of(block, repeats)
    )


def bounds_of(block: Block) -> Array | float:
    """Return `BlockData.bounds`."""
    if not (block.is_set and block.facts.separable):
        return 0.0
    start = block.K.range.zeros() - block.offset
    far = np.full_like(start, _FAR)
    ends = np.stack([block.prox_or_nan(-far, 1.0), block.prox_or_nan(far, 1.0)])
    below, above = np.where(np.abs(ends) < _FAR, np.abs(ends - start), 0)
    farther: Array = np.maximum(below, above)
    return farther


def slopes_of(block: Block, repeats: int = 1) -> Array | float:
    """Return `BlockData.slopes`, of a block that stands for so many like it.

    A prox moves a point by its step times the slope, which no one step resolves.
    """
    if block.has_gradient:
        return np.abs(block.gradient_at_zero)
    if block.is_set or block.facts.inexact:
        return 0.0
    point, slopes = block.K.range.zeros() - block.offset + 1, np.zeros(block.K.range.shape)
    if not 0 < (value := repeats * abs(block.value(point))) < math.inf:
        return 0.0
    for step in (1 / _RESOLVED / value, 1 / value):
        move = np.abs(block.prox_or_nan(point, step / 2) - point)
        slopes = np.where(move > _RESOLVED * np.abs(point), 2 * move / step, slopes)
    return slopes
