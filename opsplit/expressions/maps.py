"""The derivative of an expression as a linear map on the flat variable: a matrix where it can be, or an operator."""

import numpy as np

from opsplit.core.arrays import Array, in_double
from opsplit.expressions import operations as ops
from opsplit.expressions.evaluation import Factors, add_adjoint, derivative_of
from opsplit.expressions.expression import Expression, Variable
from opsplit.expressions.graph import without_constants
from opsplit.expressions.layout import Layout
from opsplit.expressions.matrices import matrix_of
from opsplit.expressions.squares import squares_of
from opsplit.linalg import LinearMap, as_map
from opsplit.linalg.action import Action, Space
from opsplit.linalg.products import Applied


def action_on(layout: Layout, expression: Expression, range: Space, factors: Factors | None = None) -> Action:
    """Return the derivative at some `factors`, or the linear part of an affine expression."""
    range = layout.space.beside(range.shape, is_complex=range.is_complex) if layout.space.device else range
    if factors is None:
        if len(layout.unknowns) == 1 and (action := _of_one_map(expression, layout.space, range)):
            return action
        if not layout.space.device and (matrix := matrix_of(layout, expression.steps)) is not None:
            return Action(as_map("K", matrix), layout.space, range)
    at: Factors = factors or {}

    def apply(x: Array) -> Array:
        return derivative_of(
            expression.steps, layout.views(layout.space.placed(in_double(x)), expression.unknowns), at
        ).reshape(-1)

    def adjoint(v: Array) -> Array:
        total = layout.space.zeros()
        add_adjoint(expression.steps, v.reshape(expression.shape), at, layout.views(total, expression.unknowns))
        return total.reshape(-1)

    shape, dtype = (expression.size, layout.size), complex if expression.is_complex else float
    K = Applied(shape, np.dtype(dtype), apply, adjoint, precision_of(expression), squares_of(layout, expression, at))
    return Action(K, layout.space, range)


def _of_one_map(expression: Expression, domain: Space, range: Space) -> Action | None:
    """Return the map of Ku − b as it stands, so that it keeps its own fast paths."""
    sign, inner, _ = without_constants(expression)
    if sign < 0:
        return None
    if isinstance(inner, Variable):
        return Action(None, domain, range)
    operation, unknown = inner.operation, inner.operands[-1]
    if not isinstance(unknown, Variable):
        return None
    if isinstance(operation, ops.Through):
        return Action(operation.map, domain, range, operation.action.columns)
    if isinstance(operation, ops.MatMul) and unknown.ndim == 2:
        return Action(as_map("K", inner.operands[0]), domain, range, unknown.shape[1])
    return None


def precision_of(expression: Expression) -> float:
    """Return the relative error of its values, which is that of the least precise of its maps."""
    maps = (step.operation.map for step in expression.steps if isinstance(step.operation, ops.Through))
    return max([LinearMap.precision, *(each.precision for each in maps)])
