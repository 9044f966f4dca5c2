"""Criteria that limit the effort. They never report convergence."""

from time import perf_counter

from opsplit.core import checks
from opsplit.core.protocols import Check, Run
from opsplit.core.state import Status
from opsplit.stopping.logic import Criterion


class MaxIterations(Criterion):
    """Stop after `limit` iterations."""

    tolerance = False

    def __init__(self, limit: int) -> None:
        self.limit = checks.integer("limit", limit, at_least=1)

    def bind(self, run: Run, /) -> Check:
        limit = self.limit
        return lambda state: Status.MAX_ITERATIONS if state.iteration >= limit else None


class TimeLimit(Criterion):
    """Stop after the iteration in which `seconds` have passed since the run began."""

    tolerance = False

    def __init__(self, seconds: float) -> None:
        self.seconds = checks.number("seconds", seconds, above=0)

    def bind(self, run: Run, /) -> Check:
        deadline = perf_counter() + self.seconds
        return lambda _: Status.TIME_LIMIT if perf_counter() >= deadline else None
