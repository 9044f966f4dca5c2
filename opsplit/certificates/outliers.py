"""The entries of a candidate that owe their size to a huge datum. They are tested, but set no scale for the others.

Sizes are compared after column scaling. Where the data have no outlier, none of this is needed.
"""

from collections.abc import Mapping

import numpy as np

from opsplit.core.arrays import Array, inner
from opsplit.core.device import ARRAYS, as_array
from opsplit.linalg.action import Action
from opsplit.model.blocks import Block
from opsplit.model.model import Model
from opsplit.model.outlying_data import OUTLYING, BlockData, least_ordinary, quantile, sample

_BEYOND = 10  # a summand is an outlier if its argument is so many times farther out than an ordinary x could put it,
_ABOVE = 100  # and so many times farther than that of the median summand
_NEXT = 30  # an entry within this factor of the next smaller ordinary one is ordinary too


def _end_of_continuum(ordered: Array, limit: float) -> float:
    """Raise a limit on sorted sizes for as long as they go on without a gap, as those of a thin-tailed density do."""
    first = int(ordered.searchsorted(limit, "right"))
    if not 0 < first < ordered.size:
        return limit
    gaps = np.flatnonzero(ordered[first:] > _NEXT * ordered[first - 1 : -1])
    return max(limit, float(ordered[first - 1 + gaps[0] if gaps.size else -1]))


class Outliers:
    """The outliers at one point x.

    Attributes:
        of_x: Marks the entries of x that are far larger than both its median and the median of the data.
        reach: The largest of the others.
    """

    def __init__(self, model: Model, data: Mapping[Block, BlockData], x: Array) -> None:
        self.model, self.data = model, data
        self.sizes = np.abs(x) if model.is_even else np.abs(x) / model.even_scaling
        ordered = sample([self.sizes])
        typical, (distances, bounds) = quantile(ordered), model.once("lengths", self._lengths)
        of_data = quantile(distances) or quantile(bounds)  # a bound that x = 0 meets may be far from any solution
        as_large = sum(np.count_nonzero(lengths > typical / _BEYOND) for lengths in (distances, bounds))
        if of_data and np.count_nonzero(x) <= min(as_large, x.size / 2):  # a sparse x may hold nothing but outliers
            typical = min(typical, OUTLYING * of_data)
        self.limit = _end_of_continuum(ordered, OUTLYING * max(typical, of_data) or np.inf)
        self.of_x = self.sizes > self.limit
        self.reach = float(self.sizes.max(where=~self.of_x, initial=0))

    def _lengths(self) -> tuple[Array, Array]:
        """Return the distances from 0 at which the data put x, and those of the bounds, each sorted."""
        model, data = self.model, self.data
        lengths = [own.distances / self._row_scaling(block) for block, own in data.items()]
        if any(isinstance(block.hessian, Action) for block in data):
            lengths.append(self._slopes / model.curvature / model.even_scaling**2)
        bounds = (own.bounds / self._row_scaling(block) for block, own in data.items())
        return sample(lengths), sample(bounds)

    def _row_scaling(self, block: Block) -> Array | float:
        """Return the size of each row of a block's map. One number serves a large picture whose columns are even."""
        if self.model.is_single and self.model.is_even:
            return block.K.row_size or 1.0
        return self.model.row_scaling(block)

    @property
    def _slopes(self) -> Array:
        return self.model.once("slopes", self._slopes_at_zero)

    def _slopes_at_zero(self) -> Array:
        """Return the size of the objective's subgradient at x = 0."""
        slopes = np.zeros_like(self.sizes, float)
        for block, own in self.data.items():
            if isinstance(own.slopes, ARRAYS):
                slopes += block.K.magnitudes(own.slopes, adjoint=True)
        slopes *= self.model.even_scaling
        finite: Array = np.nan_to_num(slopes, copy=False, posinf=0)
        return finite

    @property
    def may_be_steep(self) -> bool:
        """Whether `of_slopes` can mark anything. It cannot if every entry has a slope, and none stands out."""

        def has_spread() -> bool:
            slopes = self._slopes_at_zero()
            return not slopes.all() or bool(slopes.max() > OUTLYING * least_ordinary(sample([slopes])))

        return self.model.once("may be steep", has_spread)

    def of_slopes(self, slopes: Array) -> Array:
        """Mark the entries in which the size of the objective's subgradient is an outlier, as it is in the data.

        Most costs may be prohibitive. So the typical slope is the mean of those that x pays, if that is the smaller.
        """
        slopes = slopes * self.model.even_scaling
        known = np.maximum(slopes, self._slopes)
        ordered = sample([known])
        paid = inner(known, self.sizes) / (float(self.sizes.sum()) or np.inf)
        limit = OUTLYING * min(quantile(ordered), max(paid, least_ordinary(ordered)))
        return as_array((slopes > limit) & (self._slopes.max() > limit))

    def steep_rows(self, block: Block) -> Array:
        """Mark the entries of a block's argument in which its own slope is an outlier."""
        slopes = self.data[block].slopes
        return as_array(slopes > OUTLYING * least_ordinary(sample([slopes])))

    def capped(self, block: Block, sizes: Array) -> Array:
        """Return the sizes of a block's argument, with the largest ordinary one in place of each outlier."""
        scaling = self.model.row_scaling(block)
        scaled = sizes / scaling
        largest = scaled.max(where=scaled <= self.limit, initial=0) or self.limit
        return as_array(np.minimum(sizes, largest * scaling))

    def of_summands(self, block: Block, u: Array, steep: Array) -> Array | None:
        """Mark the entries of a block's argument that would swamp the others in its value, or return None for none.

        `steep` marks the entries of x whose slopes are outliers. Entries that share a step are marked together.
        """
        anchor = self.data[block].anchor
        distances = np.abs(u - anchor if np.ndim(anchor) else u)
        marks: Array = distances > _BEYOND * self.reach * self._row_scaling(block)
        if marks.any():
            marks &= distances > _ABOVE * quantile(sample([distances]))
        if block.K.K is None:
            marks |= steep.reshape(marks.shape) & (distances > 0)
        if not marks.any():
            return None
        return marks if block.ties is None or block.takes_one_step else block.group_norms(marks * 1.0) > 0
