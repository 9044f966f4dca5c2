"""Private copies of pyproximal's operators, which count their calls and keep warm starts and factors."""

import copy
from types import MethodType
from typing import Any

import numpy as np

_PLAIN = frozenset((type(None), bool, int, float, complex, str))


def private_copy(value: Any, seen: dict[int, Any] | None = None) -> Any:
    """Return a copy that can be called without changing the original, at about the cost of copying a variable.

    Operators, their containers and their vectors are copied. Matrices, which are large and only read, are shared, and
    so is whatever else a subclass holds, which may be impossible to copy. `seen` collects the copies.
    """
    if type(value) in _PLAIN:
        return value
    seen = {} if seen is None else seen
    if id(value) in seen:
        return seen[id(value)]
    if isinstance(value, np.ndarray):
        return seen.setdefault(id(value), value.copy()) if value.ndim <= 1 else value
    if type(value) in (list, tuple):
        return type(value)(private_copy(member, seen) for member in value)
    if type(value) is dict:
        return {key: private_copy(member, seen) for key, member in value.items()}
    if isinstance(value, MethodType):
        return MethodType(value.__func__, private_copy(value.__self__, seen))
    if not any(kind.__module__.partition(".")[0] in ("pyproximal", "pylops") for kind in type(value).__mro__):
        return value
    twin = seen[id(value)] = copy.copy(value)
    if twin is not value and hasattr(value, "__dict__"):
        vars(twin).update({name: private_copy(member, seen) for name, member in vars(value).items()})
    return twin
