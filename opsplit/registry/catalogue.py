"""What is registered and by whom, and the discovery of installed plugins."""

import sys
import threading
import warnings
from collections.abc import Callable, Iterable, Mapping
from importlib import import_module
from typing import TYPE_CHECKING, Any, NamedTuple

from opsplit.core import checks
from opsplit.registry import builtin
from opsplit.registry.hooks import HOOKS
from opsplit.registry.plugin import Adapter, Plugin, PluginFaultError, described, qualified, read

if TYPE_CHECKING:
    from importlib.metadata import EntryPoint

BUILT_IN = "opsplit"

# Built-in plugins that are slow to import. Each owns the names "<plugin>.*", and is loaded when one is asked for or
# when an object from the package of that name has to be adapted.
ON_DEMAND = {"pyproximal": "opsplit.interop.pyproximal.bridge"}

_NO_HOOKS = "It has no hooks. Write, for example, opsplit_operators() with @opsplit.hookimpl above it."


class PluginWarning(UserWarning):
    """A plugin is broken, or one of its names is claimed by another.

    Each fault gives one warning, and the other plugins still load.

    - Nothing of a plugin is loaded if it cannot be imported or has no hooks; if a function named `opsplit_*` is
      misspelt, unmarked or has the wrong arguments; or if a hook raises, or returns anything but a mapping from names
      to factories.
    - If `opsplit_adapt` raises, or returns something that is no operator, the next adapter is asked.
    - If another plugin, or opsplit itself, has a part of the same name, both load. The name alone is then refused, and
      each part answers to its qualified name, such as `opsplit.admm`.
    """


class Entry(NamedTuple):
    """A factory, the plugin that gave it, and the name that it asked for."""

    factory: Callable[..., Any]
    owner: str
    name: str

    @property
    def qualified_name(self) -> str:
        """The name that means this part whoever else claims the short one."""
        return f"{self.owner}.{self.name}"


class Catalogue:
    """The parts and adapters of all plugins. Tables are replaced and never changed, so reading needs no lock."""

    def __init__(self) -> None:
        self._tables: dict[str, dict[str, Entry]] = {kind: {} for kind in HOOKS}
        self._adapters: dict[str, tuple[Adapter, ...]] = {}
        self._loaded: set[str] = set()
        self._waiting: list[EntryPoint] | None = None
        self._discovering = False
        # Two locks, so that a module that registers a part as it is imported never waits for an import.
        self._writing, self._discovery = threading.RLock(), threading.RLock()

    def table(self, kind: str) -> Mapping[str, Entry]:
        """Return the entries of one kind, by name. Those whose name is claimed twice have their qualified names."""
        checks.choice("kind", kind, HOOKS)
        self._discover()
        return self._tables[kind]

    def adapters(self) -> list[tuple[str, Adapter]]:
        """Return the adapters, with their plugins' names, in pluggy's order. Built-in ones count as the earliest."""
        self._discover()
        plugins = sorted(self._adapters.items(), key=lambda item: item[0] not in ON_DEMAND)
        found = [(each.rank(turn), name, each) for turn, (name, own) in enumerate(plugins) for each in own]
        return [(name, each) for _, name, each in sorted(found, key=lambda item: item[0])][::-1]

    def demand(self, plugin: str) -> None:
        """Load the built-in plugin of this name, if there is one."""
        if plugin in ON_DEMAND and plugin not in self._loaded:
            self._load_built_in(plugin, import_module(ON_DEMAND[plugin]))

    def register(self, name: str, load: Callable[[], object], *, module: str | None = None) -> list[str]:
        """Add the plugin that `load` returns, whole or not at all, and return what to warn of."""
        try:
            plugin = read(name, load())
            if not (plugin.parts or plugin.adapters or self._has_decorated(module)):
                raise PluginFaultError(_NO_HOOKS)
        except (Exception, SystemExit) as error:
            return [f"The opsplit plugin {name!r} was not loaded. {described(error)}"]
        return self.add(plugin)

    def add(self, plugin: Plugin) -> list[str]:
        """Add a plugin's parts, and return what to warn of."""
        self._load_built_in(BUILT_IN, builtin)
        with self._writing:
            clashes = self._merge(plugin, built_in=False)
        return [" ".join(clashes)] if clashes else []

    def _load_built_in(self, name: str, module: object) -> None:
        if name not in self._loaded:
            with self._writing:
                self._merge(read(name, module), built_in=True)
                self._loaded.add(name)

    def _merge(self, plugin: Plugin, *, built_in: bool) -> list[str]:
        reserved = plugin.name == BUILT_IN or plugin.name in ON_DEMAND
        owner = f"{plugin.name} (third party)" if reserved and not built_in else plugin.name
        clashes: list[str] = []
        for kind, factories in plugin.parts.items():
            claims: dict[str, dict[str, Entry]] = {}
            for entry in self._tables[kind].values():
                claims.setdefault(entry.name, {})[entry.owner] = entry
            for name, factory in factories.items():
                if clash := _claim(kind, Entry(factory, owner, name), claims.setdefault(name, {})):
                    clashes.append(clash)
            self._tables[kind] = {
                name if len(owners) == 1 else entry.qualified_name: entry
                for name, owners in claims.items()
                for entry in owners.values()
            }
        if plugin.adapters:
            self._adapters = self._adapters | {owner: plugin.adapters}
        return clashes

    def _has_decorated(self, module: str | None) -> bool:
        """Whether a module, or one inside it, has registered a part with the decorator."""
        owners = (entry.owner for table in self._tables.values() for entry in table.values())
        return module is not None and any(f"{owner}.".startswith(f"{module}.") for owner in owners)

    def _discover(self) -> None:
        """Load the installed plugins, one at a time. Warnings come last, since a filter may raise them."""
        if self._waiting == []:
            return
        faults: list[str] = []
        with self._discovery:
            if self._discovering:  # a plugin is using the registry as it is loaded
                return
            self._discovering = True
            try:
                self._load_built_in(BUILT_IN, builtin)
                if self._waiting is None:
                    self._waiting = _entry_points(faults)
                for point in list(self._waiting):
                    module = point.value.partition(":")[0].strip()
                    if not _is_being_imported(module):  # else its hooks are not defined yet: it waits its turn
                        faults += self.register(_owner_of(point), point.load, module=module)
                        self._waiting = [other for other in self._waiting if other is not point]
            finally:
                self._discovering = False
        warn(faults)


def _claim(kind: str, entry: Entry, owners: dict[str, Entry]) -> str | None:
    """Add an entry to those that claim its name, and return what to warn of."""
    what = f"The {kind} {entry.name!r} of the plugin {entry.owner!r}"
    prefix, dot, _ = entry.name.partition(".")
    if dot and prefix in (BUILT_IN, *ON_DEMAND) and prefix != entry.owner:
        return f"{what} is ignored: the name belongs to the built-in plugin {prefix!r}. Rename it."
    if any(held.factory is entry.factory for held in owners.values()):
        return None
    earlier, owners[entry.owner] = owners.get(entry.owner), entry
    if earlier and qualified(earlier.factory) != qualified(entry.factory):
        return f"{what} is registered twice: {qualified(entry.factory)} replaces {qualified(earlier.factory)}."
    if not earlier and len(owners) > 1:
        return f"{what} shares its name. Rename it, or write {either(owners.values())} in specs."
    return None


def either(entries: Iterable[Entry]) -> str:
    """Return the qualified names of the entries that claim one name, as a choice."""
    return " or ".join(repr(entry.qualified_name) for entry in entries)


def _entry_points(faults: list[str]) -> "list[EntryPoint]":
    from importlib.metadata import entry_points  # slow to import

    try:
        return sorted(entry_points(group="opsplit"), key=_owner_of)
    except Exception as error:
        faults.append(f"No opsplit plugin was loaded: an installed package has damaged metadata. {described(error)}")
        return []


def _owner_of(point: "EntryPoint") -> str:
    """Return an entry point's name, with that of its package where it does not tell which one to mend."""
    package = point.dist.name if point.dist else None
    return point.name if package in (None, point.name) else f"{point.name} ({package})"


def _is_being_imported(module: str) -> bool:
    return bool(getattr(getattr(sys.modules.get(module), "__spec__", None), "_initializing", False))


def prefix_of(name: str) -> str | None:
    """Return the on-demand plugin to which a name is reserved."""
    prefix, dot, _ = name.partition(".")
    return prefix if dot and prefix in ON_DEMAND else None


def warn(messages: Iterable[str]) -> None:
    """Give warnings, at the first caller outside opsplit."""
    for message in messages:
        frame, level = sys._getframe(), 1
        while frame.f_back and frame.f_globals.get("__name__", "").partition(".")[0] == "opsplit":
            frame, level = frame.f_back, level + 1
        warnings.warn(message, PluginWarning, stacklevel=level)


CATALOGUE = Catalogue()
