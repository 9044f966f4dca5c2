"""From a name to a part, and back."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from difflib import get_close_matches
from functools import partial
from inspect import Parameter
from typing import Any

from opsplit.core.calls import check_arguments
from opsplit.core.checks import brief
from opsplit.core.errors import OpsplitTypeError, OpsplitValueError, suggest
from opsplit.core.part import kebab, parameters
from opsplit.core.terms import as_term
from opsplit.registry import catalogue
from opsplit.registry.catalogue import Entry, either, prefix_of
from opsplit.registry.hooks import HOOKS
from opsplit.registry.plugin import qualified


def names(kind: str) -> list[str]:
    """Return the names of one kind of part, in order. Those of the form `pyproximal.<ClassName>` are left out.

    Where plugins share a name, each has its qualified one, such as `opsplit.admm`.

    Args:
        kind: "prox", "scheme", "step", "stop", "accelerator", "scaling", "method" or "baseline".
    """
    return sorted(name for name in catalogue.CATALOGUE.table(kind) if not prefix_of(name))


def factory(kind: str, name: str) -> Callable[..., Any]:
    """Return the class or function that is registered under a name."""
    return _entry(kind, name).factory


def owner(kind: str, name: str) -> str:
    """Return the name of the plugin that registered a name. It is "opsplit" for a built-in part."""
    return _entry(kind, name).owner


def name_of(kind: str, part: object) -> str:
    """Return the name under which a part's class is registered, or a later definition of that class."""
    table, made_by = catalogue.CATALOGUE.table(kind), type(part)
    for name, entry in table.items():
        if entry.factory is made_by:
            return name
    for name, entry in table.items():
        if qualified(entry.factory) == qualified(made_by):
            return name
    raise OpsplitValueError(
        f"{made_by.__name__} is not registered as a {kind}, so no spec can name it. "
        f'Put @opsplit.registry.part("{kind}") above the class.'
    )


def create(kind: str, name: str, /, **arguments: Any) -> Any:
    """Build a part from its name and its constructor's arguments. A `*args` parameter is given as a list.

    A baseline is its function, with these arguments filled in.

    Example:
        >>> from opsplit import registry
        >>> registry.create("scheme", "relaxed", relaxation=1.2).relaxation
        1.2
    """
    entry, what = _entry(kind, name), f"The {kind} {name!r}"
    if kind == "baseline":
        check_arguments(what, options_of(entry.factory), arguments)
        return partial(entry.factory, **arguments)
    check_arguments(what, entry.factory, arguments, placed=True)
    positional = _take_positional(what, parameters(entry.factory), arguments)
    made = entry.factory(*positional, **arguments)
    if kind == "prox":
        return as_term(f"{what} of the plugin {entry.owner!r}", made)
    if not callable(getattr(made, "bind", None)):
        raise OpsplitTypeError(f"{what} of the plugin {entry.owner!r} is {brief(made)}, which needs a `bind` method.")
    if kind == "method" and not callable(getattr(made, "applies", None)):
        raise OpsplitTypeError(f"{what} of the plugin {entry.owner!r} is {brief(made)}, which lacks `applies`.")
    return made


def options_of(baseline: Callable[..., Any]) -> Callable[..., Any]:
    """Return a function whose parameters are those of a baseline's that follow `(problem, x0, report)`."""
    return partial(baseline, None, None, None)


def _take_positional(what: str, known: Mapping[str, Parameter], arguments: dict[str, Any]) -> list[Any]:
    """Remove and return the arguments that cannot be passed by name."""
    has_rest = any(parameter.kind is Parameter.VAR_POSITIONAL for parameter in known.values())
    positional: list[Any] = []
    for key, parameter in known.items():
        if parameter.kind is Parameter.VAR_POSITIONAL:
            if not isinstance(rest := arguments.pop(key, ()), list | tuple):
                raise OpsplitTypeError(f"{what} takes {key} as a list, but got {brief(rest)}.")
            positional += rest
        elif parameter.kind is Parameter.POSITIONAL_ONLY or (
            has_rest and parameter.kind is Parameter.POSITIONAL_OR_KEYWORD
        ):
            positional.append(arguments.pop(key, parameter.default))
    return positional


def _entry(kind: str, name: str) -> Entry:
    if not isinstance(name, str):
        raise OpsplitTypeError(f"The name of a {kind} must be text, but got {brief(name)}.")
    if prefix := prefix_of(name):
        catalogue.CATALOGUE.demand(prefix)
    table = catalogue.CATALOGUE.table(kind)
    if name in table:
        return table[name]
    for entry in table.values():
        if entry.qualified_name == name:
            return entry
    if rivals := [entry for entry in table.values() if entry.name == name]:
        raise OpsplitValueError(f"More than one plugin has a {kind} named {name!r}. Write {either(rivals)}.")
    raise OpsplitValueError(f"No {kind} is registered as {name!r}. {_hint(kind, name, prefix)}")


def _hint(kind: str, name: str, prefix: str | None) -> str:
    if other := next((other for other in HOOKS if name in catalogue.CATALOGUE.table(other)), None):
        return f"That is the name of a {other}."
    if prefix is None or kind != "prox":
        return suggest(kebab(name), names(kind))
    choices = {_stem(known): known for known in catalogue.CATALOGUE.table(kind) if prefix_of(known) == prefix}
    near = [choices[stem] for stem in get_close_matches(_stem(name), choices, cutoff=0.5)]
    if near:
        return f"Did you mean {' or '.join(map(repr, near))}?"
    return f"The choices are: {', '.join(sorted(choices.values()))}."


def _stem(name: str) -> str:
    return name.partition(".")[2].lower()
