"""The hook through which `opsplit.stored` brings a table that an earlier release saved up to date."""

from collections.abc import Callable
from functools import lru_cache
from typing import Any, TypeAlias

Table: TypeAlias = dict[str, Any]
Migration: TypeAlias = Callable[[Table], None]
"""Changes a table in place. One that is up to date stays as it is."""

SOLVER_SPEC = "the spec of a solver"
RESULTS_HEADER = "the first line of a results file"
RESULTS_RUN = "a run in a results file"

MIGRATIONS: dict[str, list[Migration]] = {}
"""For each kind of table, in order. The kind of an object's pickled attributes is the full name of its class."""


def migrated(table: Any, *kinds: str) -> Table:
    """Return a copy of a table, as this release would have saved it."""
    current = dict(table)
    for kind in kinds:
        for migration in MIGRATIONS.get(kind, ()):
            migration(current)
    return current


def kinds_of(value: object) -> tuple[str, ...]:
    """Return the full names of an object's class and of its bases, which come first."""
    kind: type = type(value)
    return _full_names(kind)


@lru_cache(maxsize=256)  # every copy of a part asks
def _full_names(kind: type) -> tuple[str, ...]:
    return tuple(f"{base.__module__}.{base.__qualname__}" for base in reversed(kind.__mro__))


class Migrated:
    """The base of a class whose pickles go through its migrations when they are opened."""

    def __setstate__(self, state: Table) -> None:
        vars(self).update(migrated(state, *kinds_of(self)))
