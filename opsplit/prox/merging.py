"""Separable operators of one class on several arrays, as one operator on those arrays laid end to end."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from opsplit.core.arrays import Shape
from opsplit.core.device import ARRAYS
from opsplit.core.errors import OpsplitError
from opsplit.core.inheritance import FUNCTION, holds_for
from opsplit.core.part import arguments, is_same
from opsplit.core.properties import properties_of
from opsplit.prox.base import Operator

MANY = 32
"""Up to so many terms on named unknowns stay apart, each with its own fast paths."""

_NUMBERS = int | float | complex | ARRAYS


def classes_of(op: object) -> tuple[type, ...]:
    """Return the class of an operator and of those that it wraps. Only operators that agree in them can be `merged`."""
    inner = getattr(op, "op", None) if isinstance(op, Operator) else None
    return (type(op),) if inner is None else (type(op), *classes_of(inner))


def merged(ops: Sequence[Any], shapes: Sequence[Shape]) -> Operator | None:
    """Return the sum of the operators, each on an array of its shape; or None if their class cannot express it."""
    first = ops[0]
    if not isinstance(first, Operator) or not holds_for(type(first), "_declare", (*FUNCTION, "__init__")):
        return None
    if not all(type(op) is type(first) and properties_of(op).separable for op in ops):
        return None
    given, changes = [arguments(op) for op in ops], {}
    for name in given[0]:
        values = [own[name] for own in given]
        if isinstance(values[0], Operator):
            changes[name] = merged(values, shapes)
        elif not _is_shared(values, ops):
            changes[name] = _end_to_end(values, shapes)
    if any(value is None for value in changes.values()):
        return None
    try:
        whole = first.replace(**changes)
    except OpsplitError:  # some argument has to be one number
        return None
    per_entry = any(isinstance(value, ARRAYS) for value in changes.values())
    fits = properties_of(whole).shape == (sum(map(math.prod, shapes)),)
    is_as_given = all(is_same(getattr(whole, name), value) for name, value in changes.items())
    return whole if is_as_given and (fits or not (per_entry or properties_of(whole).shape)) else None


def _is_shared(values: Sequence[Any], ops: Sequence[Any]) -> bool:
    """Whether they are one value, which is plain data and is not given entry by entry."""
    if isinstance(values[0], ARRAYS) and any(properties_of(op).shape for op in ops):
        return False
    return isinstance(values[0], _NUMBERS | str | None) and all(is_same(values[0], value) for value in values)


def _end_to_end(values: Sequence[Any], shapes: Sequence[Shape]) -> Any:
    """Return a number for each entry, or None if they are no such data."""
    each = [*zip(values, shapes, strict=True)]
    if not all(isinstance(value, _NUMBERS) and np.shape(value) in ((), shape) for value, shape in each):
        return None
    return np.concatenate([np.broadcast_to(value, shape) for value, shape in each], axis=None)
