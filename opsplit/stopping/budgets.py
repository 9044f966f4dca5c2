"""Criteria that limit the effort. They never report convergence."""

from __future__ import annotations

from opsplit.core import checks
from opsplit.core.protocols import Check, Run
from opsplit.core.state import Status
from opsplit.stopping.logic import Criterion


class MaxIterations(Criterion):
    """Stop after `limit` iterations, with the status `MAX_ITERATIONS`."""

    tolerance = False
    reads_points = False

    def __init__(self, limit: int) -> None:
        self.limit = checks.integer("limit", limit, at_least=1)

    def bind(self, run: Run, /) -> Check:
        limit = self.limit
        return lambda state: Status.MAX_ITERATIONS if state.iteration >= limit else None


class TimeLimit(Criterion):
    """Stop once `seconds` have passed since `solve` was called, with the status `TIME_LIMIT`.

    An iteration or a factorisation that has begun is finished first.
    """

    tolerance = False
    reads_points = False

    def __init__(self, seconds: float) -> None:
        self.seconds = checks.number("seconds", seconds, above=0)

    @property
    def time_allowed(self) -> float:
        return self.seconds

    def bind(self, run: Run, /) -> Check:
        return lambda _: Status.TIME_LIMIT if run.costs.elapsed() >= self.seconds else None
