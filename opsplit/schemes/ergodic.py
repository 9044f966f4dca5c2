"""The running mean of another scheme's answers."""

from __future__ import annotations

from collections.abc import Callable

from opsplit.core import checks
from opsplit.core.arrays import Array, in_double, in_precision_of
from opsplit.core.errors import OpsplitValueError
from opsplit.core.properties import both_convex, properties_of
from opsplit.core.protocols import Run, SplittingScheme, Update
from opsplit.core.theory import Theorem
from opsplit.core.traits import is_trusted_scheme, theorems_of
from opsplit.schemes.theorems import CONVEX, OPTIMAL, STATIONARY, WITH_MULTIPLIERS
from opsplit.schemes.wrapper import Wrapper

_LIMITS = OPTIMAL, WITH_MULTIPLIERS, STATIONARY  # the promises that state no rate


class Ergodic(Wrapper):
    """Run another scheme, and report the mean of its answers z, as in Theorem 4 of Li, Liu and Pong (2017).

    On convex terms the mean has the scheme's limit, but nears it only like 1/N after N iterations. So give the run an
    iteration limit or a loose tolerance.

    Args:
        scheme: The scheme to run.
    """

    def __init__(self, scheme: SplittingScheme) -> None:
        checks.implements("scheme", scheme, "bind", "a scheme, such as ShiftedPeacemanRachford()")
        self.scheme = scheme

    @property
    def trusted(self) -> bool:
        return is_trusted_scheme(self.scheme)

    def bind(self, run: Run, /) -> Update:
        if properties_of(run.g).convex is False:
            raise OpsplitValueError(
                f"Ergodic needs a convex g, but {run.g!r} is not: a mean of its points can leave its domain. "
                f"Use {self.scheme!r} itself."
            )
        return self.scheme.bind(self._inner(run))

    def report(self, run: Run, /) -> Callable[[Array], Array]:
        count, total = 0, 0 * in_double(run.x0)

        def mean(z: Array) -> Array:
            nonlocal count, total
            count, total = count + 1, total + z
            return in_precision_of(z, total / count)

        return mean

    def theorems(self, run: Run, /) -> list[Theorem]:
        inherited = theorems_of(self._inner(run))
        if not both_convex(run.f, run.g):
            return [theorem._replace(missing=CONVEX) for theorem in inherited]
        theorem_4 = "Li, Liu and Pong 2017, Theorem 4: the objective at the mean is within O(1/N) of the minimum"
        return [t._replace(name=theorem_4 if t.paper and self.shift(run) else _of_the_mean(t.name)) for t in inherited]


def _of_the_mean(name: str) -> str:
    """Return a theorem's name as it applies to the mean, which shares the iterates' limit and not their rate."""
    limit = name if name.endswith(_LIMITS) else f"{name.partition(': ')[0]}: what it proves holds in the limit"
    return f"{limit}, and the mean converges like 1/N at best"
