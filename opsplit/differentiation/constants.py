"""The gradients with respect to the constants of an expression E: those of −⟨y, E′(x)p⟩ − ⟨μ, E(x)⟩."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from opsplit.core.arrays import Array
from opsplit.differentiation.tree import Edge
from opsplit.expressions import operations as ops
from opsplit.expressions.expression import Expression
from opsplit.expressions.graph import Step

_NUDGE = 1e-5  # the relative move of a central difference, which is exact for an affine expression
_MAP = -1  # in place of the number of an operand, the map of a step `through` one


class _Pass(NamedTuple):
    """The operands of each step at one point, and what reaches its result from a vector at the end."""

    operands: list[list[Any]]
    adjoints: Mapping[int, Any]


def _there_and_back(steps: Sequence[Step], values: Mapping[str, Array], v: Array) -> _Pass:
    results: list[Any] = []
    operands = [[*step.constants] for step in steps]
    for step, own in zip(steps, operands, strict=True):
        for i, source in step.sources:
            own[i] = results[source]
        results.append(step.operation.forward(*own) if step.name is None else values[step.name])
    adjoints: dict[int, Any] = defaultdict(float, {len(steps) - 1: v.reshape(steps[-1].shape)})
    for position, step in reversed([*enumerate(steps)]):
        adjoints[position] = adjoints[position] if step.is_complex else np.real(adjoints[position])
        for i, source in step.sources:
            adjoints[source] = adjoints[source] + step.operation.adjoint(i, adjoints[position], operands[position])
    return _Pass(operands, adjoints)


def summed_to(gradient: Array, shape: tuple[int, ...]) -> Array:
    """Undo the broadcasting of an array of this shape."""
    padded = (1,) * (gradient.ndim - len(shape)) + shape
    axes = tuple(axis for axis, (side, full) in enumerate(zip(padded, gradient.shape, strict=False)) if side < full)
    return np.reshape(gradient.sum(axis=axes), shape)


class Constants:
    """`values` and `moves` are x and p by unknown. `dual` and `move` are y and μ at the expression's value."""

    def __init__(
        self, expression: Expression, values: Mapping[str, Array], moves: Mapping[str, Array], dual: Array, move: Array
    ) -> None:
        self.steps = steps = expression.steps
        size, speed = (max(float(np.abs(each[name]).max()) for name in expression.unknowns) for each in (values, moves))
        self.length = (1 if expression.is_affine else _NUDGE) * (size or 1.0) / (speed or 1.0)
        self.of_dual, self.of_move = (_there_and_back(steps, values, v) for v in (dual, move))
        self.ahead, self.behind = (
            _there_and_back(steps, {name: values[name] + side * self.length * moves[name] for name in values}, dual)
            for side in (1, -1)
        )

    def _slope(self, ahead: Any, behind: Any) -> Array:
        return np.asarray((ahead - behind) / (2 * self.length))

    def of_operand(self, position: int, i: int) -> Any:
        """Return the gradient for a step's constant."""
        operation, constant = self.steps[position].operation, self.steps[position].constants[i]
        assert constant is not None
        moved, ahead, behind = (
            operation.adjoint(i, each.adjoints[position], each.operands[position])
            for each in (self.of_move, self.ahead, self.behind)
        )
        gradient = summed_to(-moved - self._slope(ahead, behind), constant.shape)
        return (gradient if constant.dtype.kind == "c" else gradient.real)[()]

    def edge(self, position: int) -> Edge:
        """Return the map of a step `through` one."""
        operation = self.steps[position].operation
        assert isinstance(operation, ops.Through)
        du = self._slope(self.ahead.operands[position][0], self.behind.operands[position][0])
        turn = self._slope(self.ahead.adjoints[position], self.behind.adjoints[position])
        u, dual = self.of_dual.operands[position][0], self.of_dual.adjoints[position]
        return Edge(operation.map.source, operation.action, u, du, dual, self.of_move.adjoints[position] + turn)

    def of_map(self, position: int) -> Any:
        """Return the gradient for the matrix of such a step, or None if it is an operator."""
        edge = self.edge(position)
        if edge.K.stored is None:
            return None
        gradient = edge.gradient(edge.given if hasattr(edge.given, "tocsc") else None)
        return gradient if edge.given.dtype.kind == "c" else gradient.real

    def in_order(self) -> tuple[Any, ...]:
        """Return the gradients of all, from left to right as the expression is printed."""
        found, seen = [], set()
        pending: list[tuple[int, int | None]] = [(len(self.steps) - 1, None)]
        while pending:
            position, i = pending.pop()
            step = self.steps[position]
            if i is not None:
                found.append(self.of_map(position) if i == _MAP else self.of_operand(position, i))
            elif position not in seen:
                seen.add(position)
                sources = dict(step.sources)
                if isinstance(step.operation, ops.Through):
                    pending.append((position, _MAP))
                for operand in reversed(range(len(step.constants))):
                    pending.append((sources[operand], None) if operand in sources else (position, operand))
        return tuple(found)
