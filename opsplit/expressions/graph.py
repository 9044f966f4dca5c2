"""The graph of an expression. A node may be an operand of many others, and is visited once, with no recursion."""

from __future__ import annotations

import operator
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from functools import reduce
from typing import Any, NamedTuple, Self

from opsplit.core import checks
from opsplit.core.arrays import Array, Shape
from opsplit.core.caching import cached_property
from opsplit.core.part import Part, is_same
from opsplit.core.sources import Sourced
from opsplit.expressions import operations as ops

_LONGEST_TEXT = 300  # characters, beyond which an operand is not written out


class Step(NamedTuple):
    """A node, in the list of all those that an expression needs. Each comes after its operands.

    Attributes:
        sources: For each operand that is no constant, its index among the operands and its position in the list.
        constants: The operands, with None for those that are no constants.
        spent: The positions whose values no later step needs.
        name: That of an unknown, or None for an operation.
    """

    operation: ops.Operation
    sources: tuple[tuple[int, int], ...]
    constants: tuple[Array | None, ...]
    spent: list[int]
    shape: Shape
    is_complex: bool
    name: str | None

    @property
    def is_affine(self) -> bool:
        return self.operation.is_affine_in(len(self.sources))


class Node(Sourced, Part):
    """An operation on constants and other nodes, or an unknown, which has no operands.

    Attributes:
        inputs: The operands that are no constants.
        is_affine: Whether it is affine in the unknowns.
    """

    _has_sources_below = False

    def __init__(self, operation: ops.Operation, operands: tuple[Any, ...], shape: Shape, is_complex: bool) -> None:
        self.operation, self.operands, self.shape, self.is_complex = operation, operands, shape, is_complex
        self.inputs: tuple[Any, ...] = tuple(each for each in operands if isinstance(each, Node))
        self.is_affine: bool = operation.is_affine_in(len(self.inputs)) and all(each.is_affine for each in self.inputs)
        self._hash = hash((type(operation), shape, self.inputs))
        for each in self.inputs:
            if each._originals or each._has_sources_below:
                self._has_sources_below = True

    @cached_property
    def steps(self) -> list[Step]:
        """How to compute it. The last step is its own."""
        nodes = list(walk([self]))
        positions = {id(node): position for position, node in enumerate(nodes)}
        steps = [_step(node, positions) for node in nodes]
        last_users = {source: step for step in steps for _, source in step.sources}
        for source, step in last_users.items():
            step.spent.append(source)
        return steps

    def _holders(self) -> dict[tuple[int, Any], Any]:
        if not (self._originals or self._has_sources_below):
            return {}
        nodes = enumerate(walk([self]))
        return {(position, key): source for position, node in nodes for key, source in node._originals.items()}

    def _is_outdated(self) -> bool:
        return any(map(Sourced._is_outdated, walk([self])))

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Node):
            return NotImplemented
        pairs: list[tuple[Any, Any]] = [(self, other)]
        seen: set[tuple[int, int]] = set()
        while pairs:
            ours, theirs = pairs.pop()
            if ours is theirs or (id(ours), id(theirs)) in seen:
                continue
            seen.add((id(ours), id(theirs)))
            if isinstance(ours, Node) != isinstance(theirs, Node):
                return False
            if not (ours._is_like(theirs) if isinstance(ours, Node) else is_same(ours, theirs)):
                return False
            if isinstance(ours, Node):
                pairs += zip(ours.operands, theirs.operands, strict=True)
        return True

    def _is_like(self, other: Node) -> bool:
        """Whether the two are equal if their operands are."""
        ours, theirs = ((type(n), n.operation, len(n.operands), n.shape, n.is_complex) for n in (self, other))
        return ours == theirs

    def __hash__(self) -> int:
        return self._hash

    def __repr__(self) -> str:
        texts: list[str] = [node._text for node in walk([self], lambda node: "_text" not in vars(node))]
        return texts[-1]

    @cached_property
    def _text(self) -> str:
        """It is read for the operands first."""
        if self.operation.is_call or isinstance(self.operation, ops.Broadcast):
            return self.operation.text(*(text_of(each, enclosed=False) for each in self.operands))
        if isinstance(self.operation, ops.Add):
            first, *others = self.operands
            continues = is_sum(first) and self.operation.signs[0] > 0
            texts = (text_of(each, in_a_sum=True) for each in others)
            return self.operation.text(text_of(first, enclosed=not continues, in_a_sum=True), *texts)
        return self.operation.text(*map(text_of, self.operands))

    def __copy__(self) -> Self:
        return self

    def __reduce__(self) -> str | tuple[Any, ...]:
        """List the nodes from the unknowns up, so that pickle finds the operands of each among those it has."""
        return operator.getitem, ([node._pickled for node in walk([self]) if node.inputs], -1)

    @cached_property
    def _pickled(self) -> _Pickled:
        operands = tuple(each._pickled if isinstance(each, Node) and each.inputs else each for each in self.operands)
        return _Pickled(type(self), (self.operation, operands, self.shape, self.is_complex), self._originals)


class _Pickled:
    """Stands for one node in a pickle, and is loaded as that node. Expressions that share it still do afterwards."""

    def __init__(self, kind: type[Node], arguments: tuple[Any, ...], originals: Mapping[Any, Any]) -> None:
        self.kind, self.arguments = kind, arguments
        self.state = {"_originals": originals} if originals else None

    def __reduce__(self) -> tuple[Any, ...]:
        return self.kind, self.arguments, self.state


def walk(roots: Iterable[Any], enters: Callable[[Any], bool] | None = None) -> Iterator[Any]:
    """Yield each node once, after its operands, from left to right. It skips those of a node that it never `enters`."""
    seen: set[int] = set()
    pending: list[tuple[Any, Iterator[Any]]] = [(None, iter(roots))]
    while pending:
        node, rest = pending[-1]
        for operand in rest:
            if id(operand) not in seen:
                seen.add(id(operand))
                pending.append((operand, iter(operand.inputs if enters is None or enters(operand) else ())))
                break
        else:
            pending.pop()
            if node is not None:
                yield node


def _step(node: Node, positions: dict[int, int]) -> Step:
    sources = tuple((i, positions[id(each)]) for i, each in enumerate(node.operands) if isinstance(each, Node))
    constants = tuple(None if isinstance(each, Node) else each for each in node.operands)
    return Step(node.operation, sources, constants, [], node.shape, node.is_complex, getattr(node, "name", None))


def is_multiaffine(steps: Sequence[Step]) -> bool:
    """Whether it is affine in each unknown while the others are held, as a product of different unknowns is."""
    holds: dict[int, int] = {}  # for each step, a bit for each unknown that it depends on
    bits: dict[str, int] = {}
    for position, step in enumerate(steps):
        operands = [holds[source] for _, source in step.sources]
        if not step.is_affine and (not isinstance(step.operation, ops.Product) or operands[0] & operands[1]):
            return False
        own = 0 if step.name is None else 1 << bits.setdefault(step.name, len(bits))
        holds[position] = reduce(operator.or_, operands, own)
        for source in step.spent:
            del holds[source]
    return True


def is_sum(operand: object) -> bool:
    """Whether it is a sum, a difference or a negation."""
    return isinstance(operand, Node) and isinstance(operand.operation, ops.Add) and bool(operand.inputs)


def without_constants(node: Any) -> tuple[int, Any, list[tuple[int, Array]]]:
    """Write a node as ±inner ± constants. Return the sign, the inner node, and each constant after its sign."""
    sign, constants = 1, []
    while is_sum(node) and len(node.inputs) == 1:
        signed = [(sign * own, each) for own, each in zip(node.operation.signs, node.operands, strict=True)]
        constants += [(own, each) for own, each in reversed(signed) if not isinstance(each, Node)]
        sign, node = next((own, each) for own, each in signed if isinstance(each, Node))
    return sign, node, constants[::-1]


def text_of(operand: object, *, enclosed: bool = True, in_a_sum: bool = False) -> str:
    """Return an operand as it is written inside a larger expression."""
    if not isinstance(operand, Node):
        return checks.brief(operand)
    if isinstance(operation := operand.operation, ops.Broadcast):
        return text_of(operand.operands[0], enclosed=enclosed, in_a_sum=in_a_sum)
    if len(text := repr(operand)) > _LONGEST_TEXT:
        return "<Expression>"
    needs_brackets = operand.inputs and operation.is_infix and (is_sum(operand) or not in_a_sum)
    return f"({text})" if enclosed and needs_brackets else text
