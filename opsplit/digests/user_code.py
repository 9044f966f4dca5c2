"""What defines the functions and classes that a user wrote: their compiled code, and the values that it reads."""

import dis
import site
import sys
from collections.abc import Iterator, Mapping, MutableMapping, MutableSequence, MutableSet
from functools import cached_property
from types import CodeType, FunctionType
from typing import Any

# What a method finds in one of these, outside its own object, is taken for a cache or a log.
_SCRATCH = (MutableMapping, MutableSequence, MutableSet, Iterator)


def is_users(function: object) -> bool:
    """Whether this is a Python function from neither opsplit, the standard library nor an installed package."""
    if not isinstance(function, FunctionType):
        return False
    package = str(function.__module__).partition(".")[0]
    installed = function.__code__.co_filename.startswith((site.getusersitepackages(), *site.getsitepackages()))
    return not (installed or package == "opsplit" or package in sys.stdlib_module_names)


def has_users_methods(kind: type) -> bool:
    """Whether the user wrote a method in the body of this class."""
    return any(map(is_users, _methods(kind)))


def of_function(function: FunctionType) -> list[Any]:
    """A library's function is known by its name. The user's own is known by its code and the values that it reads."""
    captured = list(_captured(function).values())
    if not is_users(function):
        return [function.__qualname__, captured]
    return [function.__code__, function.__defaults__, function.__kwdefaults__, captured, _globals_read(function)]


def of_class(kind: type) -> list[Any]:
    """Return the user's own methods, and the constants of their class and module."""
    own = [base for base in kind.__mro__ if has_users_methods(base)]
    methods = [method for base in own for method in _methods(base) if is_users(method)]
    assigned = {name for method in methods for name in _assigned(method.__code__)}

    def constants(named: Mapping[str, Any]) -> dict[str, Any]:
        return {k: v for k, v in named.items() if k not in assigned and not isinstance(v, _SCRATCH)}

    data = [{k: v for k, v in vars(base).items() if _is_data(k, v)} for base in own]
    read = [(method.__code__, method.__defaults__, constants(_outside_values(method))) for method in methods]
    return [*map(constants, data), *read]


def _captured(function: FunctionType) -> dict[str, Any]:
    cells = zip(function.__code__.co_freevars, function.__closure__ or (), strict=True)
    return {name: cell.cell_contents for name, cell in cells if cell != type(cell)()}


def _globals_read(function: FunctionType) -> dict[str, Any]:
    names = (name for code in _nested(function.__code__) for name in code.co_names)
    return {name: function.__globals__[name] for name in names if name in function.__globals__}


def _outside_values(method: FunctionType) -> dict[str, Any]:
    """Return the values that a method reads from outside its object, by name."""
    names = {each.argval for each in _instructions(method.__code__) if each.opname == "LOAD_GLOBAL"}
    read = {name: value for name, value in _globals_read(method).items() if name in names}
    return read | _captured(method) | (method.__kwdefaults__ or {})


def _assigned(code: CodeType) -> set[str]:
    """Return the globals, captured variables and attributes that some code sets."""
    stores = ("STORE_GLOBAL", "STORE_DEREF", "STORE_ATTR")
    return {each.argval for each in _instructions(code) if each.opname in stores}


def _instructions(code: CodeType) -> Iterator[dis.Instruction]:
    return (each for inner in _nested(code) for each in dis.get_instructions(inner))


def _nested(code: CodeType) -> Iterator[CodeType]:
    yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _nested(constant)


def _methods(kind: type) -> list[Any]:
    """Return what a class's body defines, with each decorated method as its function."""
    holders = {staticmethod: "__func__", classmethod: "__func__", property: "fget", cached_property: "func"}
    return [getattr(value, holders[type(value)]) if type(value) in holders else value for value in vars(kind).values()]


def _is_data(name: str, value: object) -> bool:
    return not (name.startswith("__") or name in ("_abc_impl", "_is_protocol") or hasattr(type(value), "__get__"))
