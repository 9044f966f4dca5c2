"""The base of the built-in parts: immutable, comparable, picklable and readable."""

from __future__ import annotations

import copy
import inspect
import re
from collections.abc import Callable, Mapping
from functools import cache, cached_property
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np

from opsplit.core.checks import brief
from opsplit.core.device import DeviceArray
from opsplit.core.libraries import library_of
from opsplit.core.migration import Migrated

P = TypeVar("P", bound="Part")

_signature: Callable[[Any], inspect.Signature] = cache(inspect.signature)


def parameters(factory: Callable[..., object]) -> Mapping[str, inspect.Parameter]:
    """Return the parameters of a class or function, by name."""
    return _signature(factory).parameters


def arguments(part: object) -> dict[str, Any]:
    """Return the constructor arguments of a part, which it keeps in attributes of the same names."""
    return {name: getattr(part, name) for name in parameters(type(part)) if hasattr(part, name)}


class Part(Migrated):
    """A value that is defined by its constructor's arguments.

    `__init__` validates each argument and stores it, once, under its own name. Whatever is costly goes in a
    `cached_property`, which copies and pickles leave behind.
    """

    if not TYPE_CHECKING:  # a visible __setattr__ would let every misspelt attribute pass the type checker

        def __setattr__(self, name: str, value: object) -> None:
            if name in self.__dict__ and (name in parameters(type(self)) or hasattr(type(self), name)):
                raise AttributeError(f"{type(self).__name__} is immutable. Build a new one to change {name}.")
            super().__setattr__(name, value)

    def __delattr__(self, name: str) -> None:
        raise AttributeError(f"{type(self).__name__} is immutable, so {name} cannot be deleted.")

    def __repr__(self) -> str:
        shown: list[str] = []
        for name, value in arguments(self).items():
            parameter = parameters(type(self))[name]
            if parameter.kind is parameter.VAR_POSITIONAL:
                shown += map(brief, value)
            elif value is not None and not (parameter.kind is parameter.KEYWORD_ONLY and value is parameter.default):
                shown.append(f"{name}={value!r}" if isinstance(value, Part) else f"{name}={brief(value)}")
        return f"{type(self).__name__}({', '.join(shown)})"

    def __eq__(self, other: object) -> bool:
        if type(other) is not type(self):
            return NotImplemented
        return all(map(is_same, arguments(self).values(), arguments(other).values()))

    def __hash__(self) -> int:
        return hash((type(self), *(value for value in arguments(self).values() if isinstance(value, int | float))))

    def __getstate__(self) -> dict[str, Any]:
        kind = type(self)
        return {k: v for k, v in vars(self).items() if not isinstance(getattr(kind, k, None), cached_property)}


def changed(part: P, **attributes: Any) -> P:
    """Return a copy with other values of some attributes. No constructor is called: a subclass may have its own."""
    other = copy.copy(part)
    vars(other).update(attributes)
    return other


def is_same(a: Any, b: Any) -> bool:
    """Whether two arguments are equal. They may be arrays."""
    if a is b:
        return True
    if isinstance(a, DeviceArray) or isinstance(b, DeviceArray):
        return library_of(a) == library_of(b) and a.shape == b.shape and bool((a == b).all())
    if isinstance(a, np.ndarray) or isinstance(b, np.ndarray):
        return np.array_equal(a, b)
    if isinstance(a, tuple) and isinstance(b, tuple):
        return len(a) == len(b) and all(map(is_same, a, b))
    return (a == b) is True


def kebab(name: str) -> str:
    """Return the registered form of a name: PSDCone is psd-cone, and TotalVariation1D is total-variation-1d."""
    return re.sub(r"(?<=[a-z])(?=[A-Z0-9])|(?<=[A-Z0-9])(?=[A-Z][a-z])|_", "-", name).lower()


def by_name(*factories: Callable[..., Any]) -> dict[str, Callable[..., Any]]:
    """Return classes or functions by their registered names."""
    return {kebab(factory.__name__): factory for factory in factories}
