"""The foreign arrays and modules that a term was given: the user's own objects, of which it holds detached copies."""

from __future__ import annotations

import dataclasses
import inspect
from collections.abc import Iterable, Mapping
from functools import partial
from types import MappingProxyType
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np

from opsplit.core.libraries import detached, is_foreign
from opsplit.core.modules import is_module
from opsplit.core.part import Part, parameters

Path: TypeAlias = tuple[Any, ...]
"""The names of the arguments, and the indices, that lead from an object down to an array."""

_PLAIN = frozenset({type(None), bool, int, float, complex, str, np.ndarray, np.float64, np.float32, np.int64})


def sources_of(value: object, _within: tuple[int, ...] = ()) -> dict[Path, Any]:
    """Return each foreign array and torch module that went into a problem, a term, a map or an expression.

    They are the very objects that the user passed, so automatic differentiation knows them. One step of a path is

    - in a problem, the index of a term; in a list or a tuple, such as the `ops` of a sum, an index too;
    - in an operator or a map, the name of an argument; in a term of the user's own, that of an attribute;
    - in an expression, the pair of a position in its `steps` and the index of that step's operand. In place of the
      index, "K" is the map of `through`, "K.T" its transpose, and "divisor" the reciprocal of a product's constant.

    So `Problem(LeastSquares(A, b), 2 * L1(w))` has `(0, "A")`, `(0, "b")` and `(1, "op", "weight")`. What a function
    captures is not seen.
    """
    if type(value) in _PLAIN or id(value) in _within:
        return {}
    if isinstance(value, Sourced):
        if not (holders := value._holders()):
            return {}
        members: Iterable[tuple[Any, object]] = holders.items()
    elif is_foreign(value) or (is_module(value) and not hasattr(value, "prox")):
        return {(): value}
    else:
        members = _members(value)
    within = (*_within, id(value))
    return {(key, *path): source for key, member in members for path, source in sources_of(member, within).items()}


def _members(value: Any) -> Iterable[tuple[Any, object]]:
    if isinstance(value, list | tuple):
        return () if _PLAIN.issuperset(map(type, value)) else enumerate(value)
    if isinstance(value, dict):
        return value.items()
    if isinstance(value, partial):
        return [("func", value.func), ("args", value.args), *value.keywords.items()]
    if inspect.ismethod(value):
        return [("__self__", value.__self__)] if is_module(value.__self__) else ()
    if isinstance(value, type) or not (hasattr(value, "prox") or hasattr(value, "as_blocks")):
        return ()
    if is_module(value):
        return [*value.named_parameters(recurse=False), *value.named_buffers(recurse=False), *value.named_children()]
    fields = dataclasses.fields(value) if dataclasses.is_dataclass(value) else ()
    return ({each.name: getattr(value, each.name, None) for each in fields} | getattr(value, "__dict__", {})).items()


def along(value: Any, path: Path) -> list[Any]:
    """Return a value, each holder that a path leads through, and the source at its end."""
    found = [value]
    for key in path:
        holder = found[-1]
        found.append(holder._holders()[key] if isinstance(holder, Sourced) else dict(_members(holder))[key])
    return found


def text_of_path(path: Path) -> str:
    """Return a path as a user would read it, such as ops[1].weight."""
    steps = (f".{key}" if isinstance(key, str) else f"[{key}]" for key in path if not isinstance(key, tuple))
    return "".join(steps).removeprefix(".")


class Originals(dict[Any, Any]):
    """Those arguments of a part that are sources, or hold some. A copy shares them, and a pickle detaches them."""

    def __init__(self, arguments: Mapping[Any, Any]) -> None:
        super().__init__(arguments)
        self._versions = self._versions_now()

    def _versions_now(self) -> dict[Any, int]:
        """torch counts the changes in place to each tensor."""
        learnt = {key: each for key, each in self.items() if getattr(each, "requires_grad", False) is True}
        return {key: each._version for key, each in learnt.items() if is_foreign(each) and not each.is_inference()}

    def have_changed(self) -> bool:
        """Whether a tensor that needs a gradient has been changed in place, as an optimiser does."""
        return any(self[key]._version != version for key, version in self._versions.items())

    def __deepcopy__(self, _: object) -> Originals:
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        return Originals, ({key: detached(value) if is_foreign(value) else value for key, value in self.items()},)


class Sourced:
    """What knows its sources. With none, it has no attribute for them, so its pickle is as it would be otherwise."""

    _originals: Mapping[Any, Any] = MappingProxyType({})

    def _holders(self) -> Mapping[Any, Any]:
        """Return what may be a source or hold some, by the first step of its path."""
        return self._originals

    def _is_outdated(self) -> bool:
        """Whether it holds the old value of a tensor that needs a gradient."""
        return isinstance(self._originals, Originals) and self._originals.have_changed()

    def _remember(self, arguments: Iterable[tuple[Any, object]]) -> None:
        if found := {key: value for key, value in arguments if sources_of(value)}:
            vars(self)["_originals"] = Originals(found)


class _SignatureOfInit:
    """Keeps the signature of a class that of its `__init__`, although it has a `__new__` that takes anything."""

    def __get__(self, instance: object, owner: Any) -> inspect.Signature | None:
        if instance is not None:
            return None
        if owner.__init__ is object.__init__:
            return inspect.Signature()
        signature = inspect.signature(owner.__init__)
        return signature.replace(parameters=[*signature.parameters.values()][1:])


class SourcedPart(Sourced, Part):
    """A part that finds the sources among its constructor's arguments by itself, before those are converted."""

    if not TYPE_CHECKING:  # the type checker has to see the arguments of each __init__
        __signature__ = _SignatureOfInit()

        def __new__(cls, /, *given, **named):
            create = super().__new__
            self = create(cls) if create is object.__new__ else create(cls, *given, **named)
            if type(self) is cls and (given or named):
                if cls.__init__ is object.__init__:
                    raise TypeError(f"{cls.__name__}() takes no arguments")
                if any(map(sources_of, given)) or (named and any(map(sources_of, named.values()))):
                    self._remember(_by_name(cls, given, named).items())
            return self


def _by_name(kind: type, given: tuple[object, ...], named: Mapping[str, object]) -> dict[str, object]:
    """Name the arguments of a call. Whether they fit is left to the call itself."""
    arguments: dict[str, object] = {}
    for position, (name, parameter) in enumerate(parameters(kind).items()):
        if parameter.kind is parameter.VAR_POSITIONAL:
            arguments[name] = given[position:]
            break
        if position < len(given):
            arguments[name] = given[position]
    return {**arguments, **named}
