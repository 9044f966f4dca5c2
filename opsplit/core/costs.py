"""What a run has spent. The code that does the work counts it, for whichever run is under way in its thread."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from time import perf_counter


@dataclass(slots=True)
class Costs:
    """Products with maps or their factors, factorisations, and the clock."""

    products: int = 0
    factorisations: int = 0
    began: float = field(default_factory=perf_counter)

    def elapsed(self) -> float:
        return perf_counter() - self.began


_CURRENT: ContextVar[Costs | None] = ContextVar("opsplit_costs", default=None)


def count_products(count: int = 1) -> None:
    if (costs := _CURRENT.get()) is not None:
        costs.products += count


def products_so_far() -> int:
    return 0 if (costs := _CURRENT.get()) is None else costs.products


def count_factorisation() -> None:
    if (costs := _CURRENT.get()) is not None:
        costs.factorisations += 1


@contextmanager
def charged_to(costs: Costs | None) -> Iterator[None]:
    """Count the work of a block in `costs`, or with None nowhere."""
    token = _CURRENT.set(costs)
    try:
        yield
    finally:
        _CURRENT.reset(token)
