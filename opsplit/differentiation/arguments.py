"""The gradients with respect to an operator's arguments, as a mapping that computes each when it is read."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from opsplit.core import checks
from opsplit.core.arrays import Array, in_double
from opsplit.core.errors import NoGradientError, UnknownArgumentError, suggest
from opsplit.core.kinds import Kind, UsersTerm, for_kind
from opsplit.core.libraries import inward, is_foreign, library_of
from opsplit.core.part import arguments
from opsplit.differentiation.differences import Differences, InvalidChangeError
from opsplit.differentiation.responses import OfHomogeneous, OfObjective, Response
from opsplit.differentiation.tree import Node
from opsplit.prox.base import Operator


class Context(NamedTuple):
    """What holds for all terms: the kind of the user's arrays, and whether the gradient is the objective's."""

    kind: Kind | None = None
    of_objective: bool = False


class Lazy(Mapping[str, Any]):
    """Gradients by name. `absent` has the reason for each argument that has none."""

    def __init__(self, owner: object, readers: dict[str, Callable[[], Any]], absent: dict[str, str]) -> None:
        self._owner, self._readers, self._absent = owner, readers, absent
        self._known: dict[str, Any] = {}

    def __getitem__(self, name: str) -> Any:
        if name not in self._readers:
            reason = self._absent.get(name) or f"it has no such argument. {suggest(name, self._readers)}"
            raise UnknownArgumentError(f"There is no gradient for {name!r} of {checks.brief(self._owner)}: {reason}")
        if name not in self._known:
            with np.errstate(all="ignore"):
                self._known[name] = self._readers[name]()
        return self._known[name]

    def __contains__(self, name: object) -> bool:
        return name in self._readers

    def __iter__(self) -> Iterator[str]:
        return iter(self._readers)

    def __len__(self) -> int:
        return len(self._readers)

    def __repr__(self) -> str:
        return f"<gradients of {checks.brief(self._owner)} for {', '.join(self._readers) or 'nothing'}>"

    def converted(self, convert: Callable[[Any], Any]) -> Lazy:
        """Return the same mapping, with a function applied to each value."""
        readers = {name: (lambda name=name: convert(self[name])) for name in self._readers}
        return Lazy(self._owner, readers, self._absent)  # type: ignore[arg-type]


def own_object(op: Any) -> Any:
    return op._term if isinstance(op, UsersTerm) else op


def arguments_of(op: Any) -> dict[str, Any]:
    op = own_object(op)
    if isinstance(op, Operator):
        return op._arguments()
    if dataclasses.is_dataclass(op):
        return {field.name: getattr(op, field.name) for field in dataclasses.fields(op) if field.init}
    return arguments(op)


def can_replace(op: Any) -> bool:
    return hasattr(own_object(op), "replace") or dataclasses.is_dataclass(own_object(op))


def replaced(op: Any, kind: Kind | None, **changes: Any) -> Any:
    op = own_object(op)
    changes = {name: own_object(value) if not isinstance(op, Operator) else value for name, value in changes.items()}
    other = op.replace(**changes) if hasattr(op, "replace") else dataclasses.replace(op, **changes)
    return other if kind is None else for_kind(other, kind)


def _is_operator(value: object) -> bool:
    return not isinstance(value, type) and (hasattr(value, "prox") or hasattr(value, "as_blocks"))


def _is_continuous(op: Any, name: str, value: Any) -> bool:
    """A whole number counts if its dataclass declares it a float."""
    if isinstance(value, int) and not isinstance(value, bool) and dataclasses.is_dataclass(own_object(op)):
        return any(each.name == name and each.type in (float, "float") for each in dataclasses.fields(own_object(op)))
    if hasattr(value, "matvec") or not (isinstance(value, float | complex) or hasattr(value, "dtype")):
        return False
    return np.dtype(getattr(inward(value), "dtype", float)).kind in "fc"


class Arguments:
    """The arguments of the operator at a node, or of one inside it. `rebuilt` makes the node's, given another."""

    def __init__(
        self, node: Node, context: Context, op: Any = None, rebuilt: Callable[[Any], Any] | None = None
    ) -> None:
        self.node, self.context, self.op = node, context, node.op if op is None else op
        self.rebuilt = rebuilt or (lambda op: op)

    def mapping(self) -> Lazy:
        readers: dict[str, Callable[[], Any]] = {}
        absent = {}
        for name, value in arguments_of(self.op).items():
            if _is_operator(value):
                readers[name] = lambda name=name, value=value: self._nested(value, lambda op: self._with(name, op))  # type: ignore[misc]
            elif isinstance(value, tuple | list) and value and all(map(_is_operator, value)):
                readers[name] = lambda name=name, value=value: self._several(name, value)  # type: ignore[misc]
            elif reason := self._objection(name, value):
                absent[name] = reason
            else:
                readers[name] = lambda name=name, value=value: self._of_array(name, value)  # type: ignore[misc]
        return Lazy(self.op, readers, absent)

    def _objection(self, name: str, value: Any) -> str | None:
        if value is None:
            return "it was left out. Pass it, as zeros if need be."
        if callable(value) or hasattr(value, "matvec"):
            return "it is a function or an operator. Pass a matrix, or let torch or JAX differentiate its parameters."
        if not _is_continuous(self.op, name, value) or name in getattr(self.op, "discrete_arguments", ()):
            return "the solution does not depend on it smoothly. If it does, give it as a float."
        return (
            None if can_replace(self.op) else "it cannot be changed. Make the term a dataclass, or give it `replace`."
        )

    def _with(self, name: str, value: Any) -> Any:
        return self.rebuilt(replaced(self.op, self.context.kind, **{name: value}))

    def _nested(self, op: Any, rebuilt: Callable[[Any], Any]) -> Lazy:
        own = [node for node in self.node.nodes() if node.op is op and node is not self.node]
        if len(own) == 1:
            return Arguments(own[0], self.context).mapping()
        return Arguments(self.node, self.context, op, rebuilt).mapping()

    def _several(self, name: str, ops: Any) -> tuple[Lazy, ...]:
        def with_one(index: int) -> Callable[[Any], Any]:
            return lambda op: self._with(name, type(ops)([*ops[:index], op, *ops[index + 1 :]]))

        return tuple(Arguments(self.node, self.context, op, with_one(index)).mapping() for index, op in enumerate(ops))

    def _of_array(self, name: str, given: Any) -> Any:
        value = inward(given)
        pattern = value if hasattr(value, "tocsc") else None
        is_complex = np.iscomplexobj(value)
        edges = [edge for edge in self.node.edges() if edge.given is given] if np.ndim(value) == 2 else []
        if len(edges) == 1 and isinstance(self.op, Operator) and getattr(self.op, "_map", None) is edges[0].K.K:
            gradient = edges[0].gradient(pattern)
            return gradient if is_complex else gradient.real
        entries = None if pattern is None else pattern.tocoo()
        flat = in_double(np.array(value if entries is None else entries.data) + 0.0).reshape(-1)

        def shaped(vector: Array) -> Any:
            if entries is not None:
                return type(entries)((vector, (entries.row, entries.col)), entries.shape).asformat(value.format)
            return vector.reshape(np.shape(value))

        def rebuilt(vector: Array) -> Any:
            array, library = shaped(vector), library_of(given) if is_foreign(given) else None
            if library is not None:
                return self._with(name, library.outward(array.astype(value.dtype)))
            return self._with(name, array if np.ndim(value) or isinstance(value, np.ndarray) else array.item())

        try:
            gradient = self._by_differences(rebuilt, flat, np.shape(value), entries, 1)
            if is_complex:
                gradient = gradient + 1j * self._by_differences(rebuilt, flat, np.shape(value), entries, 1j)
        except InvalidChangeError:
            raise NoGradientError(
                f"There is no gradient for {name!r} of {checks.brief(self.op)}: no value near it is valid, so the "
                "solution does not depend on it smoothly."
            ) from None
        if not np.isfinite(gradient).all():
            raise NoGradientError(f"The gradient for {name!r} of {checks.brief(self.op)} is not finite.")
        return shaped(gradient)[()] if entries is None else shaped(gradient)

    def _by_differences(
        self, rebuilt: Callable[[Array], Any], flat: Array, shape: Any, entries: Any, unit: complex
    ) -> Array:
        """Return the gradient for the real part, or with the unit i for the imaginary part."""
        part = (flat / unit).real if unit != 1 else flat.real
        rest = flat - unit * part if flat.dtype.kind == "c" else 0.0

        def differences(response: Response) -> Differences:
            return Differences(response, lambda own: rebuilt(rest + unit * own), part.copy())

        def guesses() -> Iterator[Array]:
            for guess in self._guesses(shape, entries):
                yield np.asarray((guess.reshape(-1) / unit).real)
            if self.context.of_objective:
                yield differences(OfHomogeneous(self.node)).by_owners()

        return differences((OfObjective if self.context.of_objective else Response)(self.node)).gradient(guesses())

    def _guesses(self, shape: tuple[int, ...], entries: Any) -> Iterator[Array]:
        """Yield the gradients that an argument has if it is a shift, a tilt, a map or a Hessian."""
        for node in self.node.nodes():
            if entries is None and node.u.size == np.prod(shape):
                yield from (node.move, node.u if self.context.of_objective else node.du)
        if len(shape) != 2:
            return
        for edge in self.node.edges():
            if edge.K.K is not None and edge.K.K.shape == shape:
                yield edge.gradient() if entries is None else edge.gradient(entries).data
        for node in self.node.leaves():
            if shape == (node.u.size,) * 2:
                u, du = node.u.reshape(-1), (node.u if self.context.of_objective else node.du).reshape(-1)
                rows, columns = np.indices(shape, sparse=True) if entries is None else (entries.row, entries.col)
                yield du[rows] * u[columns].conj() + u[rows] * du[columns].conj()
