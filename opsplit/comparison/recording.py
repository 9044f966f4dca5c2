"""The `record` of a study: what `solve` takes, the path of the iterates, and functions that also take the instance."""

import inspect
from collections.abc import Callable, Iterable, Mapping
from typing import Any, TypeAlias

from opsplit.comparison.rows import COLUMNS, COUNTS, PATH
from opsplit.core import checks
from opsplit.core.errors import OpsplitTypeError, OpsplitValueError
from opsplit.core.state import State
from opsplit.loop.observers import Record, requested

Functions: TypeAlias = Mapping[str, Callable[..., Any]]
Recorded: TypeAlias = tuple[str | Functions, ...]
"""Names in order, and then one mapping if the user has functions. Results files hold its digest."""

_COSTS = ("elapsed", *(name for name in COUNTS if name not in ("iterations", "proxes")))


def checked(record: Record) -> Recorded:
    """Return the argument in one form, whichever way it was written."""
    if not isinstance(record, Iterable):
        raise OpsplitTypeError(
            'record must be a list of names, such as ["optimality"], or a mapping from names to functions of a state, '
            f"but got {checks.brief(record)}."
        )
    entries: list[Any] = [record] if isinstance(record, str | Mapping) else list(record)
    given = [entry for entry in entries if not (isinstance(entry, str) and entry == "path")]
    wanted = requested([_for_instance(entry, None) for entry in given])
    names = {name for name, function in wanted.items() if function is None}
    if "method" in names:
        raise OpsplitValueError('record has "method", but a study records only numbers. Record it with solve.')
    if len(given) < len(entries):
        names.add("path")
    own = functions(given)
    for name in own.keys() & {*COLUMNS, *PATH, "path"}:
        raise OpsplitValueError(f"record has a function named {name!r}, which is a name that compare uses. Rename it.")
    return (*sorted({*names, "elapsed", "evaluations"}), *([own] if own else [])) if names or own else ()


def functions(record: Iterable[str | Functions]) -> dict[str, Callable[..., Any]]:
    """Return the user's own functions, by name."""
    return {name: function for entry in record if isinstance(entry, Mapping) for name, function in entry.items()}


def for_solve(record: Recorded, instance: object) -> list[Any]:
    """Return the `record` of one run. Whatever it keeps can be plotted against these costs."""
    entries = [_for_instance(entry, instance) for entry in record if entry != "path"]
    return [*entries, *(cost for cost in _COSTS if record and cost not in record)]


def _for_instance(entry: object, instance: object) -> Any:
    if not isinstance(entry, Mapping):
        return entry
    return {name: _of_state(name, function, instance) for name, function in entry.items()}


def _of_state(name: str, function: Any, instance: object) -> Callable[[State], Any]:
    """A second parameter gets the instance only if it has no default: `lambda state, truth=truth` keeps its own."""
    if not callable(function) or takes(function, 1):
        return function  # type: ignore[no-any-return]  # `requested` refuses what is no function
    if not takes(function, 2):
        raise OpsplitTypeError(
            f"The function {name!r} in record cannot be called with (state) or (state, instance). Give it one of those."
        )
    return lambda state: function(state, instance)


def takes(function: Callable[..., object], count: int) -> bool:
    """Whether a function can be called with so many arguments."""
    try:
        inspect.signature(function).bind(*range(count))
    except ValueError:  # a compiled function may have no signature
        return True
    except TypeError:
        return False
    return True
