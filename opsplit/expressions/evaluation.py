"""The value of an expression, its derivative, and the adjoint of that. Each is one pass over its steps."""

from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np

from opsplit.core.arrays import Array
from opsplit.expressions import operations as ops
from opsplit.expressions.graph import Step

Values: TypeAlias = Mapping[str, Array]
"""An array for each unknown, by name."""

Factors: TypeAlias = dict[int, list[Any]]
"""The values of the operands of each step that is not affine, by its position. They say where a derivative is taken."""


def value_of(steps: Sequence[Step], values: Values, factors: Factors | None = None) -> Array:
    """Return the value, and fill in the `factors` if they are given."""
    known: dict[int, Array] = {}
    for position, step in enumerate(steps):
        if step.name is not None:
            known[position] = values[step.name]
            continue
        operands = _gathered(step, [*step.constants], known)
        if factors is not None and not step.is_affine:
            factors[position] = operands
        known[position] = step.operation.forward(*operands)
    return known[len(steps) - 1]


def derivative_of(steps: Sequence[Step], directions: Values, factors: Factors) -> Array:
    """Return the derivative along some directions. An affine expression needs no `factors`."""
    known: dict[int, Array] = {}
    for position, step in enumerate(steps):
        if step.name is not None:
            known[position] = directions[step.name]
        else:
            moves = _gathered(step, [None] * len(step.constants), known)
            known[position] = step.operation.derivative(moves, factors.get(position, step.constants))
    return known[len(steps) - 1]


def _gathered(step: Step, operands: list[Any], known: dict[int, Array]) -> list[Any]:
    """Fill in the operands that earlier steps gave, and forget those that are not needed again."""
    for i, source in step.sources:
        operands[i] = known[source]
    for source in step.spent:
        del known[source]
    return operands


def add_adjoint(steps: Sequence[Step], v: Array, factors: Factors, totals: Values) -> None:
    """Add the adjoint of the derivative at v to the `totals`, of those unknowns that have one."""
    wanted: list[bool] = []
    for step in steps:
        wanted.append(step.name in totals or any(wanted[source] for _, source in step.sources))
    adjoints = _Adjoints(steps, totals)
    if wanted[-1]:
        adjoints.add(len(steps) - 1, v, 1)
    for position in reversed(range(len(steps))):
        if position not in adjoints.pending:
            continue
        v, sign = adjoints.pending.pop(position)
        step = steps[position]
        operation, values = step.operation, factors.get(position, step.constants)
        for i, source in step.sources:
            if not wanted[source]:
                continue
            if isinstance(operation, ops.Add):
                adjoints.add(source, v, sign * operation.signs[i])
            elif isinstance(operation, ops.Index) and operation.is_basic:
                adjoints.add_at(source, operation.key, v, sign)
            else:
                adjoints.add(source, operation.adjoint(i, v, values), sign)


class _Adjoints:
    """What has reached each step so far, as an array and a sign. It is copied only where a second array joins it."""

    def __init__(self, steps: Sequence[Step], totals: Values) -> None:
        self.steps, self.totals = steps, totals
        self.pending: dict[int, tuple[Array, int]] = {}
        self.writable: set[int] = set()

    def add(self, position: int, v: Array, sign: int) -> None:
        step = self.steps[position]
        if step.name is None and position not in self.pending:
            self.pending[position] = (v if step.is_complex else v.real), sign
        else:
            self.add_at(position, ..., v, sign)

    def add_at(self, position: int, key: Any, v: Array, sign: int) -> None:
        step = self.steps[position]
        total = self._total(position, v) if step.name is None else self.totals[step.name]
        if sign > 0:
            total[key] += v if step.is_complex else v.real
        else:
            total[key] -= v if step.is_complex else v.real

    def _total(self, position: int, like: Array) -> Array:
        if position not in self.writable:
            step = self.steps[position]
            total = np.zeros_like(like, complex if step.is_complex else float, "C", shape=step.shape)
            if position in self.pending:
                np.multiply(*self.pending[position], out=total)
            self.pending[position] = total, 1
            self.writable.add(position)
        return self.pending[position][0]
