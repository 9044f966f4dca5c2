"""The one place where a term's `TermStructure` is read, with what is assumed of a term that says nothing."""

import dataclasses
import math
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np

from opsplit.core import checks
from opsplit.core.arrays import Array, Shape
from opsplit.core.blocks import Summand
from opsplit.core.device import Device, as_array, device_of
from opsplit.core.errors import OpsplitValueError
from opsplit.core.inheritance import PROX, claim_of
from opsplit.core.properties import properties_of
from opsplit.core.protocols import ProxOperator
from opsplit.core.terms import as_term
from opsplit.core.traits import checked_summands

Bounds = tuple[Array | float, Array | float]


def _answer(term: object, name: str, *arguments: object) -> Any:
    method = claim_of(term, name)
    return method(*arguments) if callable(method) else None


def constant_hessian_of(term: object) -> Any:
    return _answer(term, "constant_hessian")


def step_groups_method(term: object) -> Callable[[Shape], Array] | None:
    method = claim_of(term, "step_groups", PROX)
    return partial(_checked_labels, term, method) if callable(method) else None


def _checked_labels(term: object, method: Callable[[Shape], Any], shape: Shape) -> Array:
    """Return the labels of the groups, renumbered if they do not run from 0 without a gap."""
    labels = np.asarray(method(shape))
    if labels.dtype.kind not in "iu" or labels.size != math.prod(shape):
        raise OpsplitValueError(
            f"{type(term).__name__}.step_groups returned {checks.brief(labels)} for shape {shape}. Return a whole "
            "number for each entry."
        )
    flat = labels.astype(np.intp, copy=False).reshape(-1)
    if flat.min() >= 0 and flat.max() < flat.size and np.bincount(flat).all():
        return flat
    return np.unique(flat, return_inverse=True)[1]


def restriction_of(term: object, shape: Shape, entries: Array) -> ProxOperator | None:
    restricted = _answer(term, "restricted", shape, entries)
    return None if restricted is None else as_term("What restricted returns", restricted)


def rows_of(term: object, shape: Shape) -> list[Summand] | None:
    return checked_summands(term, "as_rows", _answer(term, "as_rows", shape))


def may_have_rows(term: object) -> bool:
    return callable(claim_of(term, "as_rows"))


def entry_bounds_of(term: object) -> Bounds | None:
    bounds: Bounds | None = _answer(term, "entry_bounds")
    return bounds


def is_single_point(bounds: Bounds | None) -> bool:
    return bounds is not None and (bounds[0] is bounds[1] or np.array_equal(*bounds))


def entries_in_sets(term: object, shape: Shape) -> Array | None:
    marks = _answer(term, "in_sets", shape)
    return None if marks is None else as_array(marks, bool).reshape(shape)


def entry_values_of(term: object, x: Array) -> Array | None:
    values = _answer(term, "entry_values", x)
    return None if values is None else as_array(values, float)


def has_equations(term: object) -> bool:
    return callable(claim_of(term, "equations")) and callable(claim_of(term, "with_right_side"))


def equations_of(term: object, shape: Shape) -> tuple[Any, Array] | None:
    equations: tuple[Any, Array] | None = _answer(term, "equations", shape) if has_equations(term) else None
    return equations


def data_of(term: Any) -> Mapping[str, Any]:
    """Return the arguments that `with_data` can change. Those of a dataclass are its fields."""
    if callable(method := claim_of(term, "data_arguments", ())):
        return dict(method())
    if dataclasses.is_dataclass(term):
        return {field.name: getattr(term, field.name) for field in dataclasses.fields(term) if field.init}
    return {}


def device_of_data(term: object) -> Device | None:
    """Return the device that holds a term's data, or that of the terms in it. A probe of the term has to be there."""
    for value in data_of(term).values():
        for each in value if isinstance(value, tuple) else (value,):
            if device := device_of_data(each) if hasattr(each, "prox") else device_of(each):
                return device
    return None


def with_data(term: Any, changes: Mapping[str, Any]) -> Any:
    method = claim_of(term, "with_data", ())
    return method(**changes) if callable(method) else dataclasses.replace(term, **changes)


def discrete_arguments_of(term: object) -> tuple[str, ...]:
    names = getattr(term, "discrete_arguments", ())
    return (names,) if isinstance(names, str) else tuple(names)


def conjugate_of(term: object) -> ProxOperator | None:
    conjugate = _answer(term, "convex_conjugate")
    return None if conjugate is None else as_term("What convex_conjugate returns", conjugate)


def subtracted_by(term: object) -> ProxOperator | None:
    convex: ProxOperator | None = _answer(term, "subtracted")
    return convex


def is_zero(term: object) -> bool:
    return _flag(term, "is_zero")


def is_homogeneous(term: object) -> bool:
    return _flag(term, "homogeneous")


def is_of_group_norms(term: object) -> bool:
    return _flag(term, "of_group_norms")


def takes_any_step(term: object) -> bool:
    return bool(properties_of(term).convex) or _flag(term, "any_step")


def is_trusted(term: object) -> bool:
    return _flag(term, "trusted")


def _flag(term: object, name: str) -> bool:
    """Only True counts, since a class may have a method of the same name."""
    value = claim_of(term, name)
    return value is True or value is np.True_
