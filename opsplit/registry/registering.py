"""Registering by hand, for what is not installed as a package."""

from __future__ import annotations

from collections.abc import Callable, Collection
from numbers import Number
from typing import Any, TypeVar

from opsplit.core import checks
from opsplit.core.checks import brief
from opsplit.core.errors import OpsplitTypeError
from opsplit.core.part import kebab
from opsplit.registry import catalogue
from opsplit.registry.hooks import HOOKS
from opsplit.registry.plugin import Plugin, check_entry, qualified

Factory = TypeVar("Factory", bound=Callable[..., Any])


def register(plugin: object, name: str | None = None) -> None:
    """Register a module, object or class that has hooks. Registering it again brings its parts up to date.

    A plugin that is broken, or that asks for a name that another has, gives one `PluginWarning`.

    Args:
        plugin: What has the functions marked with `opsplit.hookimpl`.
        name: What messages and `owner` call it. The default is the name of the module or class.
    """
    if plugin is None or isinstance(plugin, Number | Collection):
        raise OpsplitTypeError(f"plugin must be a module, object or class with hooks, but got {brief(plugin)}.")
    if name is not None and not isinstance(name, str):
        raise OpsplitTypeError(f"name must be text, but got {brief(name)}.")
    module = getattr(plugin, "__name__", None)
    catalogue.warn(catalogue.CATALOGUE.register(name or qualified(plugin), lambda: plugin, module=module))


def part(kind: str, name: str | None = None) -> Callable[[Factory], Factory]:
    """Return a decorator that registers a class or function. Running the definition again replaces the first.

    Args:
        kind: "prox", "scheme", "step", "stop", "accelerator", "scaling", "method" or "baseline".
        name: The default is the name of the class or function, in kebab case.
    """
    if callable(kind):
        raise OpsplitTypeError('The decorator needs the kind of part. Write, for example, @registry.part("prox").')
    checks.choice("kind", kind, HOOKS)

    def decorate(factory: Factory) -> Factory:
        key = kebab(getattr(factory, "__name__", "")) if name is None else name
        check_entry(kind, key, factory)
        module = getattr(factory, "__module__", None) or "__main__"
        catalogue.warn(catalogue.CATALOGUE.add(Plugin(module, {kind: {key: factory}})))
        return factory

    return decorate
