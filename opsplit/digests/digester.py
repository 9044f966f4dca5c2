"""A digest of problems, solvers and functions that depends on what they are, not on the process that holds them.

Results files hold these digests, so a change to a rule needs a new edition: see `opsplit.stored`.
"""

import hashlib
import inspect
import io
import sys
import threading
from collections.abc import Iterable, Iterator, Mapping
from concurrent.futures import Executor
from functools import cached_property
from types import CodeType, FunctionType, ModuleType
from typing import Any, NamedTuple

import numpy as np

from opsplit.core.libraries import library_of
from opsplit.core.part import Part, arguments, parameters
from opsplit.core.properties import Properties
from opsplit.core.sources import Sourced
from opsplit.digests import user_code
from opsplit.expressions.expression import Expression
from opsplit.expressions.graph import walk
from opsplit.linalg import LinearMap

ATOMS = (type(None), bool, int, float, complex, str, bytes, type(...))

# These cannot be looked into, and need not be: no number of a run comes from them.
_PLUMBING = (type(threading.Lock()), type(threading.RLock()), threading.local, io.TextIOBase, Executor)
# The attributes in which other libraries' objects keep track of their use.
_USAGE = {
    "pylops": ("matvec_count", "rmatvec_count", "matmat_count", "rmatmat_count"),
    "pyproximal": ("count",),
    "scipy": ("_MatrixLinearOperator__adj",),
}


class Fingerprint(NamedTuple):
    """A digest, with the types of the objects in it that could not be looked into."""

    digest: str
    opaque: tuple[str, ...]


def digest(value: object) -> str:
    """Return a SHA-256 digest of a value, in hexadecimal."""
    return Digester().digest(value)


def fingerprint(value: object) -> Fingerprint:
    """Return what a stand-in for the value gives from its `_fingerprint` method."""
    digester = Digester()
    return Fingerprint(digester.digest(value), tuple(digester.opaque))


class Digester:
    """Takes values apart down to numbers, arrays and code. `opaque` collects the types at which it could not."""

    edition = 3

    def __init__(self) -> None:
        self.opaque: list[str] = []
        self._classes: dict[type, list[str]] = {}
        self._nodes: dict[int, tuple[Expression, str]] = {}

    def digest(self, value: Any, within: tuple[int, ...] = ()) -> str:
        """Return a SHA-256 digest of a value, in hexadecimal."""
        if not isinstance(value, Expression):
            return self._digest(value, within)
        if id(value) not in self._nodes:
            for node in (*self.below(value), value):
                self._nodes[id(node)] = node, self._digest(node, within)
        return self._nodes[id(value)][1]

    def below(self, expression: Expression) -> Iterable[Expression]:
        """Return the nodes of an expression that have no digest yet, each after its operands."""
        nodes = walk(expression.inputs, lambda node: id(node) not in self._nodes)
        return [node for node in nodes if id(node) not in self._nodes]

    def _digest(self, value: Any, within: tuple[int, ...]) -> str:
        if isinstance(value, np.generic):
            value = value.item()
        elif (library := library_of(value)) is not None:
            value = library.fetched(value)
        if id(value) in within:
            return "a cycle"
        kind = type(value)
        if isinstance(value, ATOMS):
            content = repr(value).encode(errors="backslashreplace")
        elif isinstance(value, np.ndarray) and not value.dtype.hasobject:
            entries = np.ascontiguousarray(value).reshape(-1).view(np.uint8)
            content = f"{value.dtype.str}{value.shape}".encode() + hashlib.sha256(entries.data).digest()
        else:
            members = [self.digest(each, (*within, id(value))) for each in (*self.members(value), *self.of_class(kind))]
            content = ",".join(sorted(members) if isinstance(value, Mapping | set | frozenset) else members).encode()
        return hashlib.sha256(f"{kind.__qualname__}:".encode() + content).hexdigest()

    def members(self, value: Any) -> list[Any]:
        """Return the values that define an object of this type."""
        if isinstance(value, list | tuple | set | frozenset):
            return list(value)
        if isinstance(value, Mapping):
            return list(value.items())
        if isinstance(value, type | ModuleType | np.ufunc):
            return [value.__name__]
        if isinstance(value, FunctionType):
            return user_code.of_function(value)
        if isinstance(value, CodeType):
            return [value.co_code, value.co_consts, value.co_names]
        if inspect.ismethod(value):
            return [value.__self__, value.__func__]
        if isinstance(value, Part) and self.is_its_arguments(value):
            return [self.arguments(value)]
        if isinstance(value, Properties):
            (facts,) = value.__reduce__()[1]
            return [({name: fact for name, fact in facts.items() if self.counts(name)},), None, []]
        if (sparse := sys.modules.get("scipy.sparse")) and sparse.issparse(value):
            matrix = sparse.csr_array(value, copy=True)
            matrix.sum_duplicates()
            return [matrix.shape, matrix.data, matrix.indices.astype(np.int64), matrix.indptr.astype(np.int64)]
        return self.of_object(value)

    def counts(self, fact: str) -> bool:
        """Whether a property tells terms apart. Released operators have come to declare these, and are the same."""
        return fact not in ("slices", "black_box", "remote", "denoiser", "fixed_steps", "needs_shape", "host_only")

    def arguments(self, part: Part) -> dict[str, Any]:
        return _without_defaults(part)

    def is_its_arguments(self, part: Part) -> bool:
        """Whether the attributes that are named as a part's parameters hold all that it was given."""
        given, known = arguments(part), parameters(type(part))
        return (
            given.keys() == known.keys()
            and not user_code.is_users(type(part).__init__)
            and all(isinstance(given[name], dict) for name, each in known.items() if each.kind is each.VAR_KEYWORD)
            and not any(inspect.ismethod(value) and value.__self__ is part for value in given.values())
        )

    def of_class(self, kind: type) -> list[Any]:
        """Return the user's own methods and the constants that they read: a scheme that is edited is another solver."""
        if kind not in self._classes:
            self._classes[kind] = []  # a method may read an instance of its own class
            self._classes[kind] = [self.digest(member) for member in user_code.of_class(kind)]
        return self._classes[kind]

    def of_object(self, value: Any) -> list[Any]:
        """Return what defines an object that is no container, function or part."""
        if hasattr(type(value), "_fingerprint"):
            remote: Fingerprint = value._fingerprint()
            self.opaque += remote.opaque
            return [remote.digest]
        if isinstance(value, _PLUMBING):
            return []
        if isinstance(value, LinearMap):
            return [value.source]
        if isinstance(wrapped := getattr(value, "__dict__", {}).get("__wrapped__"), FunctionType):
            # A memoised or compiled function is that function. The user's own wrapper may add to it.
            return [wrapped, *(self.of_copy(value) if user_code.has_users_methods(type(value)) else ())]
        if type(value).__name__ == "SuperLU":
            return [value.L, value.U, value.perm_r, value.perm_c]
        return self.of_copy(value)

    def of_copy(self, value: Any) -> list[Any]:
        """Return what a copy would be made from, less what comes with use."""
        try:
            recipe = value.__reduce_ex__(4)
        except Exception:
            self.unreadable(value)
            return []
        if isinstance(recipe, str):
            return [recipe]
        given, state, contents = recipe[1], recipe[2] if len(recipe) > 2 else None, recipe[3:]
        if isinstance(state, dict):
            state = self.attributes(value, state)
        return [given, state, [list(items) for items in contents if isinstance(items, Iterator)]]

    def attributes(self, value: object, state: dict[str, Any]) -> dict[str, Any]:
        """Return the attributes that count, out of those that a copy would get."""
        return {name: member for name, member in state.items() if not self.comes_with_use(value, name)}

    def unreadable(self, value: object) -> None:
        """Take note of an object that does not say what it is made from."""
        self.opaque.append(type(value).__qualname__)

    def comes_with_use(self, value: object, name: str) -> bool:
        """Whether an attribute is a cache, a counter or a warm start."""
        packages = {base.__module__.partition(".")[0] for base in type(value).__mro__}
        if name == "x0" and "pyproximal" in packages and getattr(value, "warm", False):
            return True
        if name == "_originals" and isinstance(value, Sourced):  # it has their entries elsewhere
            return True
        return is_cached(value, name) or any(name in _USAGE.get(package, ()) for package in packages)


def is_cached(value: object, name: str) -> bool:
    """Whether an attribute is that of a `cached_property`."""
    return isinstance(getattr(type(value), name, None), cached_property)


def _without_defaults(part: Part) -> dict[str, Any]:
    """Leaving defaults out lets a later version add an argument."""
    known = parameters(type(part))
    given = {k: v for k, v in arguments(part).items() if known[k].kind is not inspect.Parameter.VAR_KEYWORD or v}
    return {k: v for k, v in given.items() if not (isinstance(v, ATOMS) and v == known[k].default)}
