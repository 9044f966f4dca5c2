"""Products with the squared entries of an expression's derivative, by the same steps on squared data.

They are exact unless an entry of an unknown reaches an entry of the result in two ways.
"""

from collections.abc import Sequence
from functools import cache
from typing import Any

import numpy as np

from opsplit.core.arrays import Array
from opsplit.core.device import as_array
from opsplit.expressions import operations as ops
from opsplit.expressions.entrywise import Entrywise
from opsplit.expressions.evaluation import Factors, add_adjoint, derivative_of
from opsplit.expressions.expression import Expression
from opsplit.expressions.graph import Step
from opsplit.expressions.layout import Layout
from opsplit.linalg.squares import Squares


class _SquaredMap(ops.Through):
    def __init__(self, of: ops.Through) -> None:
        self.squares = of.action.squares

    def forward(self, *values: Any) -> Array:
        return self.squares.apply(values[0])

    def adjoint(self, i: int, v: Array, values: Sequence[Any]) -> Array:
        return self.squares.adjoint(v)


class _SquaredSlopes(Entrywise):
    """The values that it is given are the squared slopes themselves."""

    def slope(self, i: int, values: Sequence[Any]) -> Array:
        squares: Array = values[i]
        return squares

    def forward(self, *values: Any) -> Array:
        raise TypeError("Squared slopes belong to a derivative, and have no value.")

    def text(self, *operands: str) -> str:
        return ", ".join(operands)


def _squared(steps: Sequence[Step], factors: Factors) -> tuple[list[Step], Factors]:
    twins, squared = [], {}
    for position, step in enumerate(steps):
        operation = step.operation
        if isinstance(operation, ops.Add):
            operation = ops.Add((1,) * len(operation.signs))
        elif isinstance(operation, ops.Through):
            operation = _SquaredMap(operation)
        elif isinstance(operation, ops.Product):
            values = factors.get(position, step.constants)
            squared[position] = [None if each is None else np.abs(each) ** 2 for each in values]
        elif isinstance(operation, Entrywise):
            slopes = {i: operation.slope(i, factors[position]) for i, _ in step.sources}
            squared[position] = [np.abs(slopes[i]) ** 2 if i in slopes else None for i in range(len(step.constants))]
            operation = _SquaredSlopes()
        twins.append(step._replace(operation=operation, is_complex=False))
    return twins, squared


def squares_of(layout: Layout, expression: Expression, factors: Factors) -> Squares:
    twin = cache(lambda: _squared(expression.steps, factors))

    def apply(x: Array) -> Array:
        steps, squared = twin()
        parts = {name: x[layout.slices[name]].reshape(*u.shape, -1).sum(-1) for name, u in expression.unknowns.items()}
        return as_array(derivative_of(steps, parts, squared)).flatten()

    def adjoint(v: Array) -> Array:
        steps, squared = twin()
        totals = {name: layout.space.full(unknown.shape, 0) for name, unknown in expression.unknowns.items()}
        add_adjoint(steps, v.reshape(expression.shape), squared, totals)
        flat = layout.space.full(layout.size, 0)
        for name, unknown in expression.unknowns.items():
            flat[layout.slices[name]] = totals[name].repeat(1 + layout.is_paired(unknown))
        return flat

    return Squares(apply, adjoint)
