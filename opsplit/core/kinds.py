"""Terms that call the user's own code with the user's kind of array, while a run computes with opsplit's."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np

from opsplit.core import checks, claims
from opsplit.core.arrays import Array, in_precision_of
from opsplit.core.device import ARRAYS
from opsplit.core.inheritance import FUNCTION, PROX, claim_of
from opsplit.core.libraries import Library, inward, is_foreign, library_of, note_followed
from opsplit.core.modules import is_module
from opsplit.core.part import Part, changed
from opsplit.core.properties import optional_attribute, properties_of
from opsplit.core.recording import recorded
from opsplit.core.sources import sources_of
from opsplit.core.structure import TermStructure
from opsplit.core.workspace import Workspace, open_workspace

T = TypeVar("T")

_METHODS = "prox", "gradient", "subgradient", "second_derivative", "as_blocks"
_CLAIMS = tuple(name for name in vars(TermStructure) if not name.startswith("_"))
_OWN_PACKAGES = "opsplit", "pyproximal"  # their terms take NumPy's arrays


@dataclass(frozen=True)
class Kind:
    """The library, device and precision of a user's variable.

    A run may hold more bits than its variable has. NumPy would promote the user's data to match, but torch refuses.
    """

    library: Library
    precision: np.dtype[Any]

    @staticmethod
    def of(array: object) -> Kind:
        """Return the kind of a foreign array."""
        library = library_of(array)
        assert library is not None
        return Kind.beside(library, checks.floats("x", array))

    @staticmethod
    def beside(library: Library, like: Array) -> Kind:
        """Return the kind with the precision of one of opsplit's arrays."""
        return Kind(library, np.finfo(like.dtype).dtype)

    def outward(self, value: Any) -> Any:
        """Return an argument as the user's code expects it."""
        if not isinstance(value, ARRAYS):
            return value.item() if isinstance(value, np.generic) else value
        if value.dtype.kind in "fc":
            value = in_precision_of(np.empty(0, self.precision), value)
        return self.library.outward(value)

    def inward(self, value: Any) -> Any:
        """Return what the user's code gave as opsplit expects it, be it an array, a term, or a collection of those."""
        if is_foreign(value):
            value = inward(value)
        if isinstance(value, ARRAYS):
            if not value.ndim:
                return value.item()
            return self.library.placed(value if value.flags.writeable else value.copy())
        if isinstance(value, Mapping):
            return {key: self.inward(each) for key, each in value.items()}
        if type(value) in (list, tuple):
            return type(value)(map(self.inward, value))
        return for_kind(value, self)


class InKind:
    """A function of the user's, as one of opsplit's arrays."""

    def __init__(self, function: Callable[..., Any], kind: Kind) -> None:
        self.function, self.kind = function, kind

    def __call__(self, *given: Any, **named: Any) -> Any:
        outward = self.kind.outward
        function = recorded(self.function)
        return self.kind.inward(function(*map(outward, given), **{k: outward(v) for k, v in named.items()}))

    def __repr__(self) -> str:
        return checks.brief(self.function)


def for_kind(term: T, kind: Kind) -> T:
    """Return a term, or a tuple of them, in which all the user's code gets arrays of this kind.

    What has no such code comes back as it is, with all that it has computed.
    """
    adapted: Any = term
    if type(term) in (tuple, list):
        members = [for_kind(each, kind) for each in adapted]
        return term if all(a is b for a, b in zip(members, adapted, strict=True)) else type(adapted)(members)
    if isinstance(term, type) or not (hasattr(term, "prox") or hasattr(term, "as_blocks")):
        return term
    if isinstance(term, Part):
        adapted = inside_for_kind(term, kind)
    if has_users_methods(term):
        adapted = UsersTerm(adapted, kind)
    return adapted  # type: ignore[no-any-return]


def inside_for_kind(part: Any, kind: Kind) -> Any:
    """Return `for_kind` of the terms and functions that a part holds. It names the functions in `_users_functions`."""
    note_followed(_tensors_in(part))
    held = part.__getstate__()
    changes = {name: new for name, old in held.items() if (new := for_kind(old, kind)) is not old}
    for name in getattr(part, "_users_functions", ()):
        if (function := getattr(part, name)) is not None and not isinstance(function, InKind):
            changes[name] = InKind(function, kind)
    return changed(part, **changes) if changes else part


def _tensors_in(part: object) -> Iterator[Any]:
    for source in sources_of(part).values():
        yield from source.parameters() if is_module(source) else [source]


def has_users_methods(term: object) -> bool:
    """Whether a term's class has code that takes the user's kind of array."""
    methods = (getattr(type(term), name, None) for name in ("__call__", *_METHODS))
    return any(map(_is_users, methods)) and not _is_pyproximals(term)


def _is_users(function: object) -> bool:
    package = getattr(function, "__module__", None) or "opsplit"
    return callable(function) and package.partition(".")[0] not in _OWN_PACKAGES


def _is_pyproximals(term: object) -> bool:
    return any(each.__module__.partition(".")[0] == "pyproximal" for each in type(term).__mro__)


class UsersTerm:
    """A term of the user's own class, as one of opsplit's arrays. It has what that has, and nothing else."""

    def __init__(self, term: Any, kind: Kind) -> None:
        self._term, self._kind = term, kind
        self._value = InKind(term, kind) if _is_users(type(term).__call__) else term
        found = {name: optional_attribute(term, name) for name in _METHODS}
        found |= {name: claim_of(term, name, PROX if name == "step_groups" else FUNCTION) for name in _CLAIMS}
        vars(self).update({name: self._crossing(member) for name, member in found.items() if member is not None})
        self.properties = properties_of(term)
        if found["prox"] is not None:
            self.prox = self._as_prox(found["prox"])
        if claims.data_of(term):
            self.data_arguments = lambda: kind.inward(claims.data_of(term))
            self.with_data = InKind(lambda **changes: _with_data(term, **changes), kind)

    def _crossing(self, member: Any) -> Any:
        return InKind(member, self._kind) if _is_users(getattr(member, "func", member)) else member

    def _as_prox(self, function: Callable[..., Any]) -> Callable[[Array, Any], Array]:
        crossing = self._crossing(function)
        return lambda x, step: in_precision_of(x, checks.floats("What prox returns", crossing(x, step)))

    def __call__(self, x: Array, /) -> Any:
        return self._value(x)

    def workspace(self) -> Workspace:
        own = open_workspace(self._term)
        functions = own.image, own.tracked_prox, own.tighten, own.error
        return Workspace(self._as_prox(own.prox), *map(self._crossing, functions))

    def __repr__(self) -> str:
        return checks.brief(self._term)


def unwrapped(value: Any) -> Any:
    """Return the user's own term inside a `UsersTerm`, and anything else as it is."""
    return value._term if isinstance(value, UsersTerm) else value


def _with_data(term: Any, /, **changes: Any) -> Any:
    return claims.with_data(term, {name: unwrapped(value) for name, value in changes.items()})
