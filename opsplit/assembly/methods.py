"""The registered methods that a solver allows."""

from collections.abc import Mapping
from typing import Any

from opsplit import registry
from opsplit.methods.method import Method
from opsplit.planning.built_in import BUILT_IN
from opsplit.planning.request import SPLITTING, Options, is_automatic
from opsplit.registry import catalogue
from opsplit.registry.plugin import described

_OWN: Mapping[str, Any] = {name: factory() for name, factory in BUILT_IN.items()}


def methods_for(options: Options) -> Mapping[str, Method]:
    """Return them by name, in the order of preference. Left to itself, a run prefers those of plugins."""
    if options.methods is not None:
        return {name: _OWN.get(name) or registry.create("method", name) for name in options.methods}
    if not is_automatic(options):
        return {SPLITTING: _OWN[SPLITTING]}
    table = catalogue.CATALOGUE.table("method")
    names = sorted(name for name, entry in table.items() if entry.owner != catalogue.BUILT_IN)
    return {name: method for name in names if (method := _of_a_plugin(name)) is not None} | {**_OWN}


def _of_a_plugin(name: str) -> Method | None:
    """One that nobody has asked for must not keep every other problem from being solved."""
    try:
        method: Method = registry.create("method", name)
    except Exception as error:
        catalogue.warn([f"The method {name!r} is left out of the automatic choice. {described(error)}"])
        return None
    return method
