"""The base of the sets that hold either all of x, or each of its slices."""

import math
from abc import abstractmethod
from collections.abc import Sequence
from typing import Any

import numpy as np

from opsplit.core import checks
from opsplit.core.arrays import Array, in_double
from opsplit.core.device import device_of
from opsplit.core.properties import Axes, checked_axes
from opsplit.prox.base import Set, rounding_tolerance
from opsplit.prox.slices import Slices, row_norms, slices_of


class SlicedSet(Set):
    """A set, or with an `axis` the product of one for each slice along it.

    A subclass writes `_project_rows`, which gets the slices as rows of 64 bits. It may also write `_project_whole`, a
    quicker way for when there is no axis. That is not used on a device, since it looks at its numbers to choose.
    """

    axis: Axes | None

    def _slice_along(self, axis: int | Sequence[int] | None) -> None:
        self.axis = None if axis is None else checked_axes("axis", axis)

    def _size_of_each(self, name: str, value: object, **limit: Any) -> Any:
        """Return a parameter that is one number or, if there are slices, an array with one for each."""
        if self.axis is None:
            return checks.number(name, value, **limit)
        sizes = checks.entries(name, value, real=True)
        checks.number(name, np.min(sizes), **limit)
        return sizes

    @abstractmethod
    def _project_rows(self, rows: Array, slices: Slices) -> Array: ...

    def _rows(self, x: Array) -> tuple[Array, Slices]:
        slices = slices_of(x.shape, self.axis)
        return slices.rows(in_double(x)), slices

    def _project_whole(self, x: Array) -> Array:
        return self._project_slices(x)

    def _project(self, x: Array) -> Array:
        return self._project_whole(x) if self.axis is None and not device_of(x) else self._project_slices(x)

    def _project_slices(self, x: Array) -> Array:
        rows, slices = self._rows(x)
        return slices.whole(self._project_rows(rows, slices))

    def _contains(self, x: Array) -> bool:
        return near_in_each(slices_of(x.shape, self.axis), x, self._project(x))


def near_in_each(slices: Slices, x: Array, point: Array) -> bool:
    """Whether each slice of x equals that of `point` up to its own rounding, however large the others are."""
    sizes = row_norms(slices.rows(in_double(x)))
    return bool(sizes.max() < math.inf and (row_norms(slices.rows(point - x)) <= rounding_tolerance(x) * sizes).all())
