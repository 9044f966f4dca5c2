"""The base of the criteria, and their combination with | and &."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import ClassVar, cast

from opsplit.core import checks
from opsplit.core.errors import OpsplitValueError
from opsplit.core.part import Part
from opsplit.core.protocols import Check, Run, StoppingCriterion
from opsplit.core.state import State, Status
from opsplit.core.traits import (
    is_tolerance,
    limit_of,
    optimality_test_of,
    reads_points,
    time_allowed_by,
    warn_of_near_misses,
)


class Criterion(Part, ABC):
    """A criterion that joins with any other, a user's own included."""

    @abstractmethod
    def bind(self, run: Run, /) -> Check: ...

    def __or__(self, other: StoppingCriterion) -> AnyOf:
        return AnyOf(self, other)

    def __ror__(self, other: StoppingCriterion) -> AnyOf:
        return AnyOf(other, self)

    def __and__(self, other: StoppingCriterion) -> AllOf:
        return AllOf(self, other)

    def __rand__(self, other: StoppingCriterion) -> AllOf:
        return AllOf(other, self)

    def __bool__(self) -> bool:
        raise OpsplitValueError("Join criteria with | and &. `or` and `and` would silently drop one of them.")


class _Joined(Criterion):
    symbol: ClassVar[str]

    def __init__(self, *criteria: StoppingCriterion) -> None:
        if not criteria:
            raise OpsplitValueError("The list of stopping criteria is empty. Give one, such as MaxIterations(1000).")
        flat: list[StoppingCriterion] = []
        for criterion in criteria:
            checks.implements("stop", criterion, "bind", "a stopping criterion, such as Residual(1e-8)")
            warn_of_near_misses("stop", criterion)
            joins_alike = isinstance(criterion, _Joined) and type(criterion).bind is type(self).bind
            flat += cast(_Joined, criterion).criteria if joins_alike else [criterion]
        self.criteria: tuple[StoppingCriterion, ...] = tuple(flat)

    @property
    def tolerance(self) -> bool:
        return any(map(is_tolerance, self.criteria))

    @property
    def reads_points(self) -> bool:
        return any(map(reads_points, self.criteria))

    def __repr__(self) -> str:
        return f" {self.symbol} ".join(f"({c!r})" if isinstance(c, _Joined) else repr(c) for c in self.criteria)


class AnyOf(_Joined):
    """Stop as soon as one of the criteria holds. `a | b` is short for `AnyOf(a, b)`.

    If several hold at once, `CONVERGED` wins over any other status.
    """

    symbol = "|"

    @property
    def optimality_test(self) -> object:
        return next((test for test in map(optimality_test_of, self.criteria) if test is not None), None)

    @property
    def limit(self) -> float:
        return min(map(limit_of, self.criteria))

    @property
    def time_allowed(self) -> float:
        return min(map(time_allowed_by, self.criteria))

    def bind(self, run: Run, /) -> Check:
        parts = [criterion.bind(run) for criterion in self.criteria]

        def check(state: State) -> Status | None:
            verdict = None
            for part in parts:  # each sees every state, since it may remember the one before
                if (status := part(state)) and (not verdict or status is Status.CONVERGED):
                    verdict = status
            return verdict

        return check


class AllOf(_Joined):
    """Stop when all the criteria hold at once. `a & b` is short for `AllOf(a, b)`.

    The status is `CONVERGED` if one of them gives that, and otherwise that of the first.
    """

    symbol = "&"

    @property
    def limit(self) -> float:
        return max(map(limit_of, self.criteria))

    def bind(self, run: Run, /) -> Check:
        parts = [criterion.bind(run) for criterion in self.criteria]

        def check(state: State) -> Status | None:
            statuses = [part(state) for part in parts]
            if not all(statuses):
                return None
            return Status.CONVERGED if Status.CONVERGED in statuses else statuses[0]

        return check


def as_criterion(value: StoppingCriterion | Sequence[StoppingCriterion]) -> StoppingCriterion:
    """Return a criterion as it is, and a list as any of its members."""
    joined = AnyOf(*value) if isinstance(value, Sequence) and not isinstance(value, str) else AnyOf(value)
    return joined if len(joined.criteria) > 1 else joined.criteria[0]
