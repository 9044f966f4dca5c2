"""A digest of problems, solvers and functions that depends on what they are, not on the process that holds them."""

import hashlib
import inspect
import site
import sys
from collections.abc import Iterator, Mapping
from functools import cached_property
from types import CodeType, FunctionType, ModuleType
from typing import Any

import numpy as np

from opsplit.core.part import Part, arguments, parameters

_ATOMS = (type(None), bool, int, float, complex, str, bytes, type(...))


def digest(value: object) -> str:
    """Return a SHA-256 digest of a value, in hexadecimal."""
    return _digest(value, ())


def _digest(value: Any, within: tuple[int, ...]) -> str:
    if isinstance(value, np.generic):
        value = value.item()
    if id(value) in within:
        return "a cycle"
    kind = type(value).__qualname__
    if isinstance(value, _ATOMS):
        content = repr(value).encode(errors="backslashreplace")
    elif isinstance(value, np.ndarray) and not value.dtype.hasobject:
        entries = np.ascontiguousarray(value).reshape(-1).view(np.uint8)
        content = f"{value.dtype.str}{value.shape}".encode() + hashlib.sha256(entries.data).digest()
    else:
        members = [_digest(member, (*within, id(value))) for member in (*_members(value), *_methods(type(value)))]
        content = ",".join(sorted(members) if isinstance(value, Mapping | set | frozenset) else members).encode()
    return hashlib.sha256(f"{kind}:".encode() + content).hexdigest()


def _members(value: Any) -> list[Any]:
    """Return the values that define an object of this type."""
    if isinstance(value, list | tuple | set | frozenset):
        return list(value)
    if isinstance(value, Mapping):
        return list(value.items())
    if isinstance(value, type | ModuleType):
        return [value.__name__]
    if isinstance(value, FunctionType):
        return _of_function(value)
    if isinstance(value, CodeType):
        return [value.co_code, value.co_consts, value.co_names]
    if isinstance(value, Part) and (given := arguments(value)).keys() == (known := parameters(type(value))).keys():
        # Leaving defaults out lets a later version add an argument.
        return [{k: v for k, v in given.items() if not (isinstance(v, _ATOMS) and v == known[k].default)}]
    if (sparse := sys.modules.get("scipy.sparse")) and sparse.issparse(value):
        matrix = sparse.csr_array(value, copy=True)
        matrix.sum_duplicates()
        return [matrix.shape, matrix.data, matrix.indices.astype(np.int64), matrix.indptr.astype(np.int64)]
    return _of_object(value)


def _of_function(function: FunctionType) -> list[Any]:
    """A library's function is known by its name. The user's own is known by its code and the values that it reads."""
    captured = [cell.cell_contents for cell in function.__closure__ or () if cell != type(cell)()]
    if not _is_users(function):
        return [function.__qualname__, captured]
    read = {name: function.__globals__[name] for name in _names(function.__code__) if name in function.__globals__}
    return [function.__code__, function.__defaults__, function.__kwdefaults__, captured, read]


def _methods(kind: type) -> list[CodeType]:
    """Return the code of the user's own methods, so that a scheme that has been edited is another solver."""
    attributes = (value for base in kind.__mro__ for value in vars(base).values())
    return [value.__code__ for value in attributes if isinstance(value, FunctionType) and _is_users(value)]


def _is_users(function: FunctionType) -> bool:
    package = str(function.__module__).partition(".")[0]
    installed = function.__code__.co_filename.startswith((site.getusersitepackages(), *site.getsitepackages()))
    return not (installed or package == "opsplit" or package in sys.stdlib_module_names)


def _names(code: CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _names(constant)


def _of_object(value: Any) -> list[Any]:
    """Return what a copy would be made from, less its caches."""
    if inspect.ismethod(value):
        return [value.__self__, value.__func__]
    if isinstance(value, np.ufunc):
        return [value.__name__]
    try:
        recipe = value.__reduce_ex__(4)
    except Exception:  # a lock or an open file, which its type describes well enough
        return []
    if isinstance(recipe, str):
        return [recipe]
    given, state, contents = recipe[1], recipe[2] if len(recipe) > 2 else None, recipe[3:]
    if isinstance(state, dict):
        state = {k: v for k, v in state.items() if not isinstance(getattr(type(value), k, None), cached_property)}
    return [given, state, [list(items) for items in contents if isinstance(items, Iterator)]]
