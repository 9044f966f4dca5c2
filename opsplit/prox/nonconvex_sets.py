"""Nonconvex sets of vectors. Where several points are nearest, the one that uses the lowest indices is taken."""

import math

import numpy as np

from opsplit.core import checks
from opsplit.core.arrays import Array, in_double, inner, norm
from opsplit.core.errors import OpsplitValueError
from opsplit.core.properties import Properties, common_dtype, common_shape, properties_of
from opsplit.core.protocols import ProxOperator
from opsplit.prox.base import Set, as_set, slack


def largest(scores: Array, k: int) -> Array:
    """Return the indices of the k largest entries of a vector, in linear time. Ties go to the lowest index."""
    if k == 0:
        return np.empty(0, np.intp)
    cut = np.partition(scores, scores.size - k)[scores.size - k]
    chosen: Array = (~(scores < cut)).nonzero()[0]  # NaN is kept, so that it is noticed
    if chosen.size > k:
        tied = (scores[chosen] == cut).nonzero()[0]
        chosen = np.delete(chosen, tied[max(0, tied.size - (chosen.size - k)) :])
    return chosen


class Sparse(Set):
    """The arrays with at most k nonzeros, each at most `bound` in magnitude."""

    def __init__(self, k: int, bound: float | None = None) -> None:
        self.k = checks.integer("k", k)
        self.bound = None if bound is None else checks.number("bound", bound, above=0, infinite=True)

    def _declare(self) -> Properties:
        return Properties(convex=self.k == 0, indicator=True)

    def _contains(self, x: Array) -> bool:
        return bool(np.count_nonzero(x) <= self.k and np.abs(x).max() <= (self.bound or np.inf) * (1 + slack(x)))

    def _project(self, x: Array) -> Array:
        if self.k > x.size:
            raise OpsplitValueError(f"k = {self.k} exceeds the {x.size} entries of x. Choose k from 0 to {x.size}.")
        flat = x.reshape(-1)
        sizes = np.abs(flat)
        keep = largest(sizes, self.k)
        point = np.zeros(x.size, x.dtype)
        point[keep] = flat[keep]
        if self.bound is not None and (over := keep[sizes[keep] > self.bound]).size:
            point[over] = self.bound * np.sign(flat[over])
        return point.reshape(x.shape)


class Union(Set):
    """The points that lie in at least one of the sets. Of equally near sets, the first is taken."""

    def __init__(self, *sets: ProxOperator) -> None:
        if not sets:
            raise OpsplitValueError("sets is empty. Pass at least one set: Union(first, second, ...).")
        self.sets = tuple(as_set(f"sets[{i}]", member) for i, member in enumerate(sets))
        self._declare()  # finds out now whether the shapes agree

    def _declare(self) -> Properties:
        facts = [properties_of(member) for member in self.sets]
        if len(facts) == 1:
            return facts[0].replace(indicator=True)
        shape = common_shape((f"sets[{i}]", of.shape) for i, of in enumerate(facts))
        return Properties(convex=False, indicator=True, shape=shape, dtype=common_dtype(self.sets))

    def _contains(self, x: Array) -> bool:
        return any(member(x) < math.inf for member in self.sets)

    def _project(self, x: Array) -> Array:
        best = self.sets[0].prox(x, 1.0)
        wide = in_double(x)
        for member in self.sets[1:]:
            point = member.prox(x, 1.0)
            # The sign of ‖point − x‖² − ‖best − x‖², in a form that does not cancel when x is far from both.
            apart = in_double(point) - best
            if inner(apart / (norm(apart) or 1), (point - wide) + (best - wide)) < 0:
                best = point
        return best
