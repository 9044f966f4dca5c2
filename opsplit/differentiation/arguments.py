"""The arguments of an operator that have a gradient, and those of the operators inside it."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from opsplit.core import checks, claims
from opsplit.core.errors import NoGradientError
from opsplit.core.kinds import Kind, for_kind, unwrapped
from opsplit.core.libraries import inward
from opsplit.core.part import arguments
from opsplit.core.terms import as_term
from opsplit.differentiation.array_argument import ArrayArgument
from opsplit.differentiation.differences import NotSmoothError
from opsplit.differentiation.mapping import LEFT_OUT, Lazy
from opsplit.differentiation.tree import Edge, Node
from opsplit.prox.base import Operator, Rule
from opsplit.prox.by_gradient import ByGradient


class Context(NamedTuple):
    """What holds for all terms: the kind of the user's arrays, and whether the gradient is the objective's."""

    kind: Kind | None = None
    of_objective: bool = False


def own_object(op: Any) -> Any:
    """Return a term as the user made it."""
    if isinstance(op, ByGradient):
        return own_object(op.op)
    return unwrapped(op)


def arguments_of(op: Any) -> dict[str, Any]:
    op = own_object(op)
    if isinstance(op, Operator):
        return op._arguments()
    if dataclasses.is_dataclass(op):
        return {field.name: getattr(op, field.name) for field in dataclasses.fields(op) if field.init}
    return arguments(op)


def can_replace(op: Any) -> bool:
    return hasattr(own_object(op), "replace") or dataclasses.is_dataclass(own_object(op))


def _replaced(op: Any, kind: Kind | None, name: str, value: Any) -> Any:
    op = own_object(op)
    changes = {name: value if isinstance(op, Operator) else own_object(value)}
    other = op.replace(**changes) if hasattr(op, "replace") else dataclasses.replace(op, **changes)
    return as_term("What replace returns", other if kind is None else for_kind(other, kind))


def _is_operator(value: object) -> bool:
    has_method = any(callable(getattr(value, name, None)) for name in ("prox", "gradient", "as_blocks"))
    return has_method and callable(value) and not isinstance(value, type)


def _are_operators(value: object) -> bool:
    return isinstance(value, tuple | list) and bool(value) and all(map(_is_operator, value))


def _number_kind(value: Any) -> str:
    """Return NumPy's letter for the kind of numbers in an argument, which is O if it holds anything else."""
    if isinstance(value, list | tuple):
        kinds = {_number_kind(each) for each in value}
        is_regular = "O" not in kinds and len({np.shape(each) for each in value}) == 1
        return min(kinds, key="cfiubO".find) if is_regular else "O"
    if isinstance(value, int | float | complex):
        return np.asarray(value).dtype.kind
    dtype = getattr(inward(value), "dtype", None) if hasattr(value, "ndim") else None
    return dtype.kind if isinstance(dtype, np.dtype) and dtype.kind in "cfiub" else "O"


def _is_declared_float(op: Any, name: str) -> bool:
    fields = dataclasses.fields(op) if dataclasses.is_dataclass(op) else ()
    return any(field.name == name and "float" in str(field.type) for field in fields)


def _objection(op: Any, name: str, value: Any) -> str | None:
    """Return why an argument other than an operator has no gradient, or None if it has one."""
    if name in claims.discrete_arguments_of(op):
        return "the solution does not depend on it smoothly."
    if value is None:
        return LEFT_OUT
    if callable(value) or hasattr(value, "matvec"):
        return "it is a function or an operator. Pass a matrix, or let torch or JAX differentiate its parameters."
    kind = _number_kind(value)
    if kind in "bO":
        return "the solution does not depend on it smoothly."
    if kind in "iu" and not (_is_declared_float(op, name) or _is_matrix(op, value)):
        advice = "" if isinstance(op, Operator) else " If it does, give it as floats."
        return f"it holds whole numbers, so the solution does not depend on it smoothly.{advice}"
    return None if can_replace(op) else "it cannot be changed. Make the term a dataclass, or give it `replace`."


def _is_matrix(op: Any, value: Any) -> bool:
    """Whether an argument is an operator's map, which its `data_arguments` leave out."""
    return isinstance(op, Operator) and not any(value is each for each in op.data_arguments().values())


class Arguments:
    """The arguments of `op`, which is the operator of a node or lies inside it.

    Attributes:
        node: Returns that node. It is not called until a gradient is read.
        rebuilt: If op lies inside, it makes the node's operator from another op.
    """

    def __init__(
        self, op: Any, node: Callable[[], Node], context: Context, rebuilt: Callable[[Any], Any] | None = None
    ) -> None:
        self.op, self.node, self.context, self.rebuilt = op, node, context, rebuilt

    def mapping(self) -> Lazy:
        readers: dict[str, Callable[[], Any]] = {}
        absent = {}
        for name, value in arguments_of(self.op).items():
            if _is_operator(value) and can_replace(self.op):
                readers[name] = partial(self._of_operator, name, value)
            elif _are_operators(value) and can_replace(self.op):
                readers[name] = partial(self._of_operators, name, value)
            elif reason := _objection(own_object(self.op), name, 0.0 if _is_operator(value) else value):
                absent[name] = reason
            else:
                readers[name] = partial(self._of_array, name, value)
        return Lazy(self.op, readers, absent)

    def _with(self, name: str, value: Any) -> Any:
        """Return the node's operator with an argument of op changed."""
        op = _replaced(self.op, self.context.kind, name, value)
        return op if self.rebuilt is None else self.rebuilt(op)

    def _of_operator(self, name: str, op: Any) -> Lazy:
        if (child := self._only_child(op)) is not None:
            return Arguments(child.op, lambda: child, self.context).mapping()
        return Arguments(op, self.node, self.context, partial(self._with, name)).mapping()

    def _only_child(self, op: Any) -> Node | None:
        """Return the node of a rule's inner operator, where the differences are cheaper.

        Any other term may also compute its maps or its offsets from that operator's arguments.
        """
        if self.rebuilt is not None or not isinstance(self.op, Rule):
            return None
        children = self.node().children
        return children[0] if len(children) == 1 and own_object(children[0].op) is own_object(op) else None

    def _of_operators(self, name: str, ops: Sequence[Any]) -> tuple[Lazy, ...]:
        def with_one(index: int, op: Any) -> Any:
            changed = list(ops)
            changed[index] = op if isinstance(own_object(self.op), Operator) else own_object(op)
            return self._with(name, changed if isinstance(ops, list) else tuple(changed))

        each = (Arguments(op, self.node, self.context, partial(with_one, index)) for index, op in enumerate(ops))
        return tuple(own.mapping() for own in each)

    def _of_array(self, name: str, given: Any) -> Any:
        if (edge := self._edge_of(given)) is not None:
            gradient = edge.gradient(given if hasattr(given, "tocsc") else None)
            return gradient if np.iscomplexobj(given) else gradient.real
        argument = ArrayArgument(self.node(), given, partial(self._with, name), of_objective=self.context.of_objective)
        try:
            gradient = argument.gradient()
        except NotSmoothError as error:
            raise NoGradientError(f"There is no gradient for {name!r} of {checks.brief(self.op)}: {error}.") from None
        if not np.isfinite(gradient.tocoo().data if hasattr(gradient, "tocsc") else gradient).all():
            raise NoGradientError(f"The gradient for {name!r} of {checks.brief(self.op)} is not finite.")
        return gradient

    def _edge_of(self, given: Any) -> Edge | None:
        """Return the edge of an argument that is a map and nothing else, for which there is a closed form."""
        if self.rebuilt is not None or not _is_matrix(self.op, given):
            return None
        edges = [edge for edge in self.node().own_edges() if edge.given is given]
        return edges[0] if len(edges) == 1 else None
