"""The group lasso penalty."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from opsplit.core import checks
from opsplit.core.arrays import Array, in_double, norm
from opsplit.core.errors import OpsplitValueError
from opsplit.core.properties import Properties
from opsplit.prox.base import Operator
from opsplit.prox.indices import is_ragged, owners, ragged_lists, whole_numbers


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

    def _labels_for(self, size: int) -> tuple[Array, int]:
        if isinstance(self.groups, int):
            count = size // self.groups
            if size % self.groups or np.shape(self.weight) not in ((), (count,)):
                wanted = f"{np.size(self.weight)} groups" if np.ndim(self.weight) else "groups"
                raise OpsplitValueError(f"x has {size} entries, which do not make {wanted} of {self.groups}.")
            return np.arange(count).repeat(self.groups), count
        labels, count = self._labels
        if labels.size > size:
            raise OpsplitValueError(f"groups holds the index {labels.size - 1}, but x has only {size} entries.")
        return (labels if labels.size == size else np.append(labels, np.full(size - labels.size, count))), count

    def _value(self, x: Array) -> float:
        return float(np.sum(self.weight * _norms(x, *self._labels_for(x.size))))

    def _prox(self, x: Array, step: float) -> Array:
        labels, count = self._labels_for(x.size)
        norms = _norms(x, labels, count)
        factors = np.empty(count + 1)
        factors[count] = 1
        kept = np.subtract(norms, step * self.weight, out=factors[:count])
        kept.clip(0.0, np.inf, out=kept)
        kept /= norms.clip(np.finfo(float).smallest_subnormal, np.inf, out=norms)
        point: Array = factors.take(labels).reshape(x.shape) * x
        return point


def _norms(x: Array, labels: Array, count: int) -> Array:
    sizes = in_double(np.abs(x) if x.dtype.kind == "c" else x).reshape(-1)
    total = norm(sizes)
    if 0 < total < 1e-100 or 1e100 < total < np.inf:  # the squares would leave the range of floats
        return total * _norms(sizes / total, labels, count)
    squares: Array = np.bincount(labels, sizes * sizes, count)[:count]
    return np.sqrt(squares, out=squares)
