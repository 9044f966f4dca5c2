"""The group lasso penalty."""

import math
from collections.abc import Sequence
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from opsplit.core import checks
from opsplit.core.arrays import Array, in_double, norm
from opsplit.core.errors import OpsplitValueError
from opsplit.core.properties import Properties
from opsplit.prox.base import Operator
from opsplit.prox.indices import is_ragged, owners, ragged_lists, whole_numbers

# A regular grid or the label of each entry, and the number of groups.
_Layout: TypeAlias = tuple[tuple[int, int, int] | Array, int]


class GroupL2(Operator):
    """Σ weight_g‖x_g‖ over groups that do not overlap.

    Args:
        groups: Lists of indices into the flattened x, such as [[0, 1], [2, 3]], where an entry in no list is not
            penalised; or a label for each entry, such as [0, 0, 1, 1]; or the size of consecutive groups, such as 2.
        weight: One number, or one for each group, in the order of the lists or of the sorted labels.
    """

    def __init__(self, groups: ArrayLike | Sequence[Sequence[int]], weight: ArrayLike = 1.0) -> None:
        given: Any = ragged_lists("groups", groups) if is_ragged(groups) else whole_numbers("groups", groups)
        if isinstance(given, np.ndarray) and given.ndim > 2:
            raise OpsplitValueError(f"groups must be lists of indices, labels or a size, but has shape {given.shape}.")
        is_size = isinstance(given, np.ndarray) and given.ndim == 0
        self.groups: Any = checks.integer("groups", given, at_least=1) if is_size else given
        self.weight = checks.weights("weight", weight)
        count = np.size(self.weight) if is_size else self._labels[1]
        if np.shape(self.weight) not in ((), (count,)):
            raise OpsplitValueError(
                f"weight has shape {np.shape(self.weight)}, but there are {count} groups. Pass one for each."
            )

    @property
    def _labelled(self) -> bool:
        return isinstance(self.groups, np.ndarray) and self.groups.ndim == 1

    @cached_property
    def _labels(self) -> tuple[Array, int]:
        """The group of each entry, and the number of groups, which is also the label of an entry that is in none."""
        if self._labelled:
            names, labels = np.unique(self.groups, return_inverse=True)
            return labels, names.size
        return owners("groups", self.groups), len(self.groups)

    def _declare(self) -> Properties:
        return Properties(convex=True, indicator=False, shape=self.groups.shape if self._labelled else None)

    @cached_property
    def _grid(self) -> tuple[int, int, int] | None:
        """Where the groups are regular, a shape for x in which group g is x[:, g, :]."""
        labels, count = self._labels
        length = labels.size // count
        for grid in ((1, count, length), (length, count, 1)):
            if length * count == labels.size and (labels.reshape(grid) == np.arange(count)[:, None]).all():
                return grid
        return None

    def _layout(self, size: int) -> _Layout:
        if isinstance(self.groups, int):
            count = size // self.groups
            if size % self.groups or getattr(self.weight, "shape", (count,)) != (count,):
                wanted = f"{np.size(self.weight)} groups" if np.ndim(self.weight) else "groups"
                raise OpsplitValueError(f"x has {size} entries, which do not make {wanted} of {self.groups}.")
            return (1, count, self.groups), count
        labels, count = self._labels
        if labels.size > size:
            raise OpsplitValueError(f"groups holds the index {labels.size - 1}, but x has only {size} entries.")
        if labels.size < size:
            return np.append(labels, np.full(size - labels.size, count)), count
        return self._grid or labels, count

    def _value(self, x: Array) -> float:
        return float(np.sum(self.weight * _norms(x, self._layout(x.size))))

    def _prox(self, x: Array, step: float) -> Array:
        where, _ = layout = self._layout(x.size)
        norms = _norms(x, layout)
        factors = norms - step * self.weight
        np.maximum(factors, 0.0, out=factors)
        norms += 1e-300  # so that a zero group gives 0, not 0/0
        factors /= norms
        if isinstance(where, tuple):
            point: Array = x.reshape(where) * factors[:, None]
        else:
            point = np.append(factors, 1.0).take(where) * x.reshape(-1)
        point += 0.0  # turns −0 into 0
        return point.reshape(x.shape)


def _norms(x: Array, layout: _Layout) -> Array:
    where, count = layout
    sizes = in_double(np.abs(x) if x.dtype.kind == "c" else x).reshape(-1)
    if isinstance(where, tuple):
        grid = sizes.reshape(where)
        squares: Array = np.einsum("igj,igj->g", grid, grid)
    else:
        with np.errstate(over="ignore"):
            squares = np.bincount(where, sizes * sizes, count)[:count]
    if not 1e-250 < squares.max() < math.inf and 0 < (total := norm(sizes)) < math.inf and not 0.5 < total < 2:
        return total * _norms(sizes / total, layout)  # the squares left the range of floats
    return np.sqrt(squares, out=squares)
