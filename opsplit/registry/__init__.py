"""Parts by name."""

from collections.abc import Callable
from typing import Any

import pluggy

from opsplit.core.errors import OpsplitTypeError, OpsplitValueError, suggest
from opsplit.core.part import parameters
from opsplit.core.protocols import ProxOperator
from opsplit.core.terms import as_term
from opsplit.registry import builtin, hooks

__all__ = ["create", "names"]

_manager = pluggy.PluginManager("opsplit")
_manager.add_hookspecs(hooks)
_manager.register(builtin)


def _factories(kind: str) -> dict[str, Callable[..., Any]]:
    if kind not in hooks.HOOKS:
        raise OpsplitValueError(f"kind {kind!r} is unknown. {suggest(kind, hooks.HOOKS)}")
    return {name: made for table in getattr(_manager.hook, hooks.HOOKS[kind])() for name, made in table.items()}


def names(kind: str) -> list[str]:
    """Return the registered names of one kind of part, in order."""
    return sorted(_factories(kind))


def factory(kind: str, name: str) -> Callable[..., Any]:
    """Return what is registered under a name."""
    factories = _factories(kind)
    if name not in factories:
        raise OpsplitValueError(f"No {kind} is registered as {name!r}. {suggest(name, factories)}")
    return factories[name]


def name_of(kind: str, part: object) -> str:
    """Return the name under which a part's class is registered."""
    for name, made in _factories(kind).items():
        if made is type(part):
            return name
    raise OpsplitValueError(
        f"{type(part).__name__} is not registered as a {kind}, so no spec can name it. Register it."
    )


def create(kind: str, name: str, /, **arguments: Any) -> Any:
    """Build a part from its name and its constructor's arguments. A `*args` parameter is given as a list."""
    made = factory(kind, name)
    known = parameters(made)
    if not any(parameter.kind is parameter.VAR_KEYWORD for parameter in known.values()):
        for key in arguments.keys() - known.keys():
            raise OpsplitTypeError(f"The {kind} {name!r} has no argument {key!r}. {suggest(key, known)}")
    for key, parameter in known.items():
        variadic = parameter.kind in (parameter.VAR_POSITIONAL, parameter.VAR_KEYWORD)
        if key not in arguments and parameter.default is parameter.empty and not variadic:
            raise OpsplitTypeError(f"The {kind} {name!r} needs the argument {key!r}.")
    rest = [arguments.pop(key, ()) for key, parameter in known.items() if parameter.kind is parameter.VAR_POSITIONAL]
    return made(*(rest[0] if rest else ()), **arguments)


def as_operator(name: str, term: object) -> ProxOperator:
    """Return a term of a problem, adapted by a plugin if it is foreign."""
    adapted = _manager.hook.opsplit_adapt(obj=term)
    return as_term(name, term if adapted is None else adapted)
