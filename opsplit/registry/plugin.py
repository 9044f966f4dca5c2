"""Reading one plugin: its hooks are checked and called before anything of it is registered."""

import inspect
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from difflib import get_close_matches
from types import SimpleNamespace
from typing import Any

import pluggy

from opsplit.core.checks import brief
from opsplit.core.errors import OpsplitTypeError, suggest
from opsplit.registry import hooks
from opsplit.registry.hooks import HOOKS, Factories

_HOOK_NAMES = (*HOOKS.values(), "opsplit_adapt")


class PluginFaultError(Exception):
    """Why a plugin cannot be used, in words that follow its name in a warning."""


class Adapter:
    """One `opsplit_adapt`, which is called on its own so that a fault can be laid at its door."""

    def __init__(self, hook: pluggy.HookImpl) -> None:
        self._hook, self.wraps = hook, bool(hook.wrapper or hook.hookwrapper)
        manager = _manager()
        manager.register(SimpleNamespace(opsplit_adapt=hook.function), hook.plugin_name)
        self._caller = manager.hook.opsplit_adapt

    def __call__(self, obj: object, later: Callable[[], object]) -> object:
        """Return its answer. A wrapper is handed that of the adapters after it."""
        return self._caller.call_extra([lambda: later()] if self.wraps else [], {"obj": obj})

    def rank(self, turn: int) -> tuple[bool, int, int]:
        """Return its place in pluggy's order, where the highest is called first, given when it was registered."""
        return (self.wraps, -1, -turn) if self._hook.trylast else (self.wraps, int(self._hook.tryfirst), turn)


@dataclass(frozen=True)
class Plugin:
    """What a sound plugin offers: factories by kind and name, and adapters."""

    name: str
    parts: Mapping[str, Factories]
    adapters: tuple[Adapter, ...] = ()


def _manager() -> pluggy.PluginManager:
    manager = pluggy.PluginManager("opsplit")
    manager.add_hookspecs(hooks)
    return manager


def read(name: str, source: object) -> Plugin:
    """Return what a module, object or class offers through its hooks.

    Each plugin has a manager to itself, so that one that fails half way leaves nothing behind.
    """
    source = source() if isinstance(source, type) else source
    manager = _manager()
    _check_spelling(manager, source)
    try:
        manager.register(source, name)
        manager.check_pending()
    except pluggy.PluginValidationError as error:
        raise PluginFaultError(" ".join(str(error).split())) from error

    adapters = manager.hook.opsplit_adapt.get_hookimpls()
    if any(adapter.argnames != ("obj",) for adapter in adapters):
        raise PluginFaultError("Its opsplit_adapt must take one argument, named obj.")
    callers = {kind: getattr(manager.hook, hook) for kind, hook in HOOKS.items()}
    parts = {kind: _collect(kind, caller) for kind, caller in callers.items() if caller.get_hookimpls()}
    return Plugin(name, parts, tuple(map(Adapter, adapters)))


def _check_spelling(manager: pluggy.PluginManager, source: object) -> None:
    """Find the functions that were meant as hooks, but that pluggy would never call."""
    for name in dir(source):
        if (options := manager.parse_hookimpl_opts(source, name)) is not None:
            hook = options.get("specname") or name
            if hook not in _HOOK_NAMES and not options.get("optionalhook"):
                raise PluginFaultError(f"{hook} is not a hook. {suggest(hook, _HOOK_NAMES)}")
        elif _looks_like_a_hook(name) and callable(getattr(source, name, None)):
            if name in _HOOK_NAMES:
                raise PluginFaultError(f"Its {name} is not marked. Make it a function with @opsplit.hookimpl above it.")
            raise PluginFaultError(
                f"{name} is not a hook. {suggest(name, _HOOK_NAMES)} A hook also needs @opsplit.hookimpl above it."
            )


def _looks_like_a_hook(name: str) -> bool:
    near = name.startswith("opsplit_") or get_close_matches(name, _HOOK_NAMES, cutoff=0.85)
    return bool(near) and not name.startswith("_")


def _collect(kind: str, caller: pluggy.HookCaller) -> Factories:
    try:
        tables = caller()
    except Exception as error:
        raise PluginFaultError(f"Its {caller.name} raised {described(error)}") from error
    found: dict[str, Callable[..., Any]] = {}
    for table in tables:
        if not isinstance(table, Mapping):
            raise PluginFaultError(f"Its {caller.name} must return a mapping from name to factory, not {brief(table)}.")
        for name, factory in table.items():
            try:
                check_entry(kind, name, factory)
            except OpsplitTypeError as error:
                raise PluginFaultError(f"In its {caller.name}: {error}") from error
            found[name] = factory
    return found


def check_entry(kind: str, name: object, factory: object) -> None:
    """Check that a name is text, and that its factory is a class or function whose arguments can be read."""
    if not isinstance(name, str) or not name.strip():
        raise OpsplitTypeError(f'The name of a {kind} must be text, such as "my-part", but got {brief(name)}.')
    is_instance = not isinstance(factory, type) and (hasattr(factory, "prox") or hasattr(factory, "bind"))
    if is_instance or not callable(factory):
        raise OpsplitTypeError(
            f"The {kind} {name!r} is given as {brief(factory)}. Give the class or function that builds it."
        )
    try:
        hash(factory)
        signature = inspect.signature(factory)
    except (TypeError, ValueError) as error:
        raise OpsplitTypeError(
            f"The arguments of the {kind} {name!r} cannot be read ({error}). Wrap its factory in a function."
        ) from error
    if kind == "baseline":
        try:
            signature.bind_partial("problem", "x0", "report")
        except TypeError as error:
            raise OpsplitTypeError(
                f"The baseline {name!r} must take (problem, x0, report), and then its options. Give it those three."
            ) from error


def described(error: BaseException) -> str:
    """Return an exception as the end of a sentence."""
    text = str(error) if isinstance(error, PluginFaultError) else f"{type(error).__name__}: {error}"
    return text if text.endswith((".", "?")) else f"{text}."


def qualified(thing: object) -> str:
    """Return the full name of a module, class or function, or of an object's class. It survives a redefinition."""
    named: Any = thing if isinstance(getattr(thing, "__name__", None), str) else type(thing)
    return f"{named.__module__}.{named.__qualname__}" if hasattr(named, "__qualname__") else str(named.__name__)
