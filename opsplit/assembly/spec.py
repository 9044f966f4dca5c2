"""Parts as plain data, and back.

A part is a table with its `name` and its constructor's arguments, or a bare name. A number is a constant step, and a
list of criteria means any of them. An argument is itself a part when its annotation names one of the protocols.
"""

import inspect
import numbers
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import numpy as np

from opsplit import accelerators, registry, scalings, schemes, steps, stopping
from opsplit.core import checks
from opsplit.core.errors import OpsplitError, OpsplitTypeError, OpsplitValueError
from opsplit.core.part import arguments, parameters
from opsplit.steps import Constant
from opsplit.stopping import AnyOf

_FAMILIES = {"scheme": schemes, "step": steps, "stop": stopping, "accelerator": accelerators, "scaling": scalings}
_KINDS = {factory: kind for kind, family in _FAMILIES.items() for factory in family.BUILT_IN.values()}
_PROTOCOLS = {
    "ProxOperator": "prox",
    "SplittingScheme": "scheme",
    "StepPolicy": "step",
    "StoppingCriterion": "stop",
    "Accelerator": "accelerator",
    "Scaling": "scaling",
}


@contextmanager
def located(place: str) -> Iterator[None]:
    """Begin the message of an error with where in a spec it arose. Nested places join, as in `f.sets[2]`."""
    try:
        yield
    except OpsplitError as error:
        inner, message = vars(error).get("_located", ("", str(error)))
        path = place + ("." if inner[:1] not in ("", "[") else "") + inner
        vars(error)["_located"], error.args = (path, message), (f"{path}: {message}",)
        raise


def build(kind: str, spec: Any) -> Any:
    """Return the part of this kind that a spec describes. A part that is already built passes through."""
    if isinstance(spec, list | tuple) and kind == "stop":
        return AnyOf(*build_each(kind, spec))
    if isinstance(spec, str):
        return registry.create(kind, spec)
    if not isinstance(spec, Mapping):
        return spec
    given = dict(spec)
    if not isinstance(name := given.pop("name", None), str):
        raise OpsplitValueError(f'The {kind} table with the keys {list(spec)} has no name. Add name = "...".')
    known = parameters(registry.factory(kind, name))
    built = {}
    for key, value in given.items():
        with located(str(key)):
            built[str(key)] = _build_argument(known.get(key), kind, value)
    return registry.create(kind, name, **built)


def build_each(kind: str, specs: Iterable[Any]) -> list[Any]:
    """Return the parts that a list of specs describes."""
    parts = []
    for index, member in enumerate(specs):
        with located(f"[{index}]"):
            parts.append(build(kind, member))
    return parts


def _build_argument(parameter: inspect.Parameter | None, parent: str, value: Any) -> Any:
    kind = _kind_of(parameter) or (parent if isinstance(value, Mapping) and "name" in value else None)
    if kind is None:
        return value
    return build_each(kind, value) if isinstance(value, list | tuple) else build(kind, value)


def _kind_of(parameter: inspect.Parameter | None) -> str | None:
    annotation = "" if parameter is None else str(parameter.annotation)
    return next((kind for protocol, kind in _PROTOCOLS.items() if protocol in annotation), None)


def describe(kind: str, part: Any) -> Any:
    """Return the plain data from which `build` makes an equal part."""
    if type(part) is Constant:
        return part.value
    if type(part) is AnyOf:
        return [describe(kind, member) for member in part.criteria]
    name, known, given = registry.name_of(kind, part), parameters(type(part)), arguments(part)
    if lost := [key for key in known if key not in given]:
        raise OpsplitValueError(
            f"{type(part).__name__} cannot be written as a spec: it does not keep its argument {lost[0]!r}. "
            f"Store it as self.{lost[0]}."
        )
    table = {
        key: _describe_argument(f"{key} of {type(part).__name__}", _kind_of(known[key]) or kind, value)
        for key, value in given.items()
        if not (value is known[key].default and (value is None or known[key].kind is known[key].KEYWORD_ONLY))
    }
    return {"name": name, **table} if table else name


def _describe_argument(where: str, kind: str, value: Any) -> Any:
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    if value is None or isinstance(value, str | numbers.Number):
        return value
    if isinstance(value, list | tuple):
        return [_describe_argument(where, kind, member) for member in value]
    if isinstance(value, Mapping):
        return {key: _describe_argument(where, kind, member) for key, member in value.items()}
    if hasattr(value, "bind") or hasattr(value, "prox"):
        return describe(kind, value)
    raise OpsplitTypeError(
        f"The {where} is {checks.brief(value)}, and a spec holds only data. Register a class for this part instead."
    )


def check_kind(kind: str, part: object) -> None:
    """Refuse what derives from a built-in part of another kind. They all have `bind`, so nothing else would notice."""
    kinds = [_KINDS[ancestor] for ancestor in type(part).__mro__ if ancestor in _KINDS]
    if kinds and kind not in kinds:
        raise OpsplitTypeError(f"{kind} got {part!r}, which is another kind of part. Pass it as {kinds[0]}=.")
