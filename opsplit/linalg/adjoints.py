"""The dot test of an adjoint, ⟨Ax, v⟩ = ⟨x, Aᴴv⟩ for random x and v. It also measures the precision of the products."""

import math
from collections.abc import Callable
from typing import NamedTuple

from opsplit.core.arrays import Array, in_double, inner, norm

INEXACT = 1e-6
"""The largest relative error that is accepted from a map in 64 bits."""

_EXACT = 1e-11  # the error of a trial that 64-bit rounding may explain
_TRIALS = 4  # for an inexact map. The error of one is a Gaussian number, which may be near 0 by chance
_MARGIN = 4  # a trial shows half of the relative error of a product, and a few of them may show half of that


class DotTest(NamedTuple):
    """⟨Ax, v⟩ and ⟨x, Aᴴv⟩, and their relative difference."""

    left: float
    right: float
    error: float

    @property
    def precision(self) -> float:
        """A bound on the relative error of the two products."""
        return _MARGIN * self.error


def dot_test(trial: Callable[[int], tuple[Array, Array, Array, Array]]) -> DotTest:
    """Return the sides of the worst trial, and the root mean square of the errors, which is 0 for an exact map.

    Args:
        trial: From the number of a trial to its x, Ax, v and Aᴴv.
    """
    first = _compared(*trial(0))
    if first.error <= _EXACT:
        return first._replace(error=0.0)
    trials = [first, *(_compared(*trial(number)) for number in range(1, _TRIALS))]
    worst = max(trials, key=lambda each: each.error)
    return worst._replace(error=math.hypot(*(each.error for each in trials)) / math.sqrt(_TRIALS))


def _compared(x: Array, forward: Array, v: Array, back: Array) -> DotTest:
    left, right = inner(in_double(forward), in_double(v)), inner(in_double(x), in_double(back))
    return DotTest(left, right, abs(left - right) / (norm(forward) + norm(back) or 1.0))
