"""Foreign objects as operators."""

from __future__ import annotations

import math
from functools import partial
from typing import Any

from opsplit.core.arrays import Array
from opsplit.core.checks import brief
from opsplit.core.errors import OpsplitError, OpsplitValueError
from opsplit.core.part import Part
from opsplit.core.properties import Properties, properties_of
from opsplit.core.protocols import ProxOperator
from opsplit.core.terms import adapters, as_term, checked_term, gradient_of
from opsplit.core.workspace import Workspace, open_workspace
from opsplit.prox.by_gradient import ByGradient, needs_prox
from opsplit.prox.rule import Rule
from opsplit.registry import catalogue
from opsplit.registry.plugin import Adapter, PluginFaultError, described

_warned: set[Adapter] = set()


def adapt(obj: object, /, **properties: Any) -> ProxOperator:
    """Return an object as an operator, as `Problem` would take it, with what you know about it declared.

    Args:
        obj: An operator, or an object that a plugin adapts, such as one of pyproximal's. It is not changed.
        properties: The keywords of `Properties`. They override what is already declared, and None removes a fact. A
            `shape` with the same number of entries as the declared one reshapes the variable.

    Raises:
        OpsplitTypeError: If the object is no operator and no plugin adapts it, or a keyword is no property.

    Example:
        >>> from opsplit import adapt, prox
        >>> adapt(prox.L1(), shape=(2, 3)).properties.shape
        (2, 3)
    """
    op = as_term("obj", obj)
    if not properties and hasattr(op, "__rmul__"):
        return op
    known = properties_of(op)
    if properties.get("convex") is False:
        known = known.replace(curvature=None)
    if known.shape is not None and Properties(shape=properties.get("shape")).shape not in (None, known.shape):
        known = known.replace(slices=None)  # they are axes of the other shape
    return Declared(op, known.replace(**properties))


def _by_plugins(term: object) -> ProxOperator | None:
    if isinstance(term, Part | type):
        return None
    for kind in type(term).__mro__:
        catalogue.CATALOGUE.demand(kind.__module__.partition(".")[0])
    return _first_answer(catalogue.CATALOGUE.adapters(), term)


def _by_gradient(term: object) -> ProxOperator | None:
    return ByGradient(term) if not isinstance(term, type) and needs_prox(term) else None


adapters += _by_plugins, _by_gradient


def _first_answer(queue: list[tuple[str, Adapter]], term: object) -> ProxOperator | None:
    """Ask each adapter in turn. An `OpsplitError` is its way to refuse an object; any other failure is a fault."""
    for index, (owner, adapter) in enumerate(queue, 1):
        try:
            answer = _checked(adapter(term, partial(_first_answer, queue[index:], term)))
        except (OpsplitError, catalogue.PluginWarning):  # a filter may raise the warning of a wrapped adapter
            raise
        except Exception as error:
            if adapter not in _warned:
                _warned.add(adapter)
                fault = str(error) if isinstance(error, PluginFaultError) else f"It raised {described(error)}"
                catalogue.warn(
                    [f"The opsplit_adapt of the plugin {owner!r} failed on {brief(term)}, and is skipped. {fault}"]
                )
        else:
            if answer is not None or adapter.wraps:
                return answer
    return None


def _checked(answer: object) -> ProxOperator | None:
    try:
        return None if answer is None else checked_term("Its result", answer)
    except OpsplitError as error:
        raise PluginFaultError(str(error)) from error


class Declared(Rule):
    """An operator with other properties than its own."""

    def __init__(self, op: ProxOperator, declared: Properties) -> None:
        self.op = checked_term("op", op)
        self.declared = declared
        own, shape = properties_of(self.op).shape, declared.shape
        if own is not None and shape is not None and math.prod(own) != math.prod(shape):
            raise OpsplitValueError(f"shape is {shape}, but {brief(op)} takes shape {own}. Keep the number of entries.")
        self._own_shape = None if own == shape else own

    def _declare(self) -> Properties:
        return self.declared

    def _inward(self, x: Array) -> Array:
        return x if self._own_shape is None or x.size != math.prod(self._own_shape) else x.reshape(self._own_shape)

    def _inward_step(self, step: Any) -> Any:
        return step if isinstance(step, float | int) else self._inward(step)

    def _value(self, x: Array) -> float:
        return self.op(self._inward(x))

    def _gradient(self, x: Array) -> Array:
        return gradient_of(self.op, self._inward(x)).reshape(x.shape)

    def _prox(self, x: Array, step: float) -> Array:
        return self.op.prox(self._inward(x), self._inward_step(step)).reshape(x.shape)

    def workspace(self) -> Workspace:
        """Return the fast path of `op`, for one run."""
        of = open_workspace(self.op)
        if self._own_shape is None:
            return of
        return of.around(lambda x, step: of.prox(self._inward(x), self._inward_step(step)).reshape(x.shape))
