"""Where an expression has a derivative, and a way to get there. That domain is open: sqrt(0) is outside."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from opsplit.core.arrays import Array, inner
from opsplit.expressions.entrywise import Domain, Entrywise
from opsplit.expressions.evaluation import Factors, add_adjoint, value_of
from opsplit.expressions.expression import Expression, concatenated
from opsplit.expressions.graph import Step
from opsplit.expressions.layout import Layout

_ROUNDS = 200
_NARROWING = 0.9  # the margin falls by this factor in each round, since the domain may be thin


class Restriction(NamedTuple):
    """An operand of the step at some position has to lie in this domain."""

    position: int
    operand: int
    domain: Domain


def restrictions_of(steps: Sequence[Step]) -> list[Restriction]:
    found = []
    for position, step in enumerate(steps):
        if isinstance(step.operation, Entrywise):
            for i, _ in step.sources:
                if (domain := step.operation.domain(i, step.constants)) is not None:
                    found.append(Restriction(position, i, domain))
    return found


def is_inside(restrictions: Sequence[Restriction], factors: Factors) -> bool:
    """Whether they hold at the point that gave these `factors`."""
    return not any(each.domain.excludes(factors[each.position][each.operand]).any() for each in restrictions)


def entered(expression: Expression, layout: Layout, x: Array, confine: Callable[[Array], Array]) -> Array:
    """Return a point of the domain, or x if none is found. Each trial is `confine`d to where it may lie.

    A round takes Polyak's step on the squared distance of the operands from points inside their domains.
    """
    if not (restrictions := restrictions_of(expression.steps)):
        return x
    point = x
    for count in range(_ROUNDS):
        operands, excesses = _outside(expression, restrictions, layout.views(point), _NARROWING**count)
        if not operands:
            return point
        excess, whole, gradient = np.concatenate(excesses, axis=None), concatenated(operands), layout.space.zeros()
        factors: Factors = {}
        value_of(whole.steps, layout.views(point), factors)
        add_adjoint(whole.steps, excess, factors, layout.views(gradient))
        if not 0 < (squared_slope := inner(gradient, gradient)) < np.inf:
            break
        point = confine(point - inner(excess, excess) / squared_slope * gradient)
    return x


def _outside(
    expression: Expression, restrictions: Sequence[Restriction], values: dict[str, Array], margin: float
) -> tuple[list[Expression], list[Array]]:
    """Return the innermost operands that are outside their domains, and by how much they miss the margin."""
    factors: Factors = {}
    value_of(expression.steps, values, factors)
    nodes = dict(zip(factors, expression.nonlinear_nodes, strict=True))
    broken = {each.position: each for each in restrictions if not is_inside([each], factors)}
    operands, excesses, undefined = [], [], set()
    for position, step in enumerate(expression.steps):
        if any(source in undefined for _, source in step.sources):
            undefined.add(position)
        elif position in broken:
            undefined.add(position)
            _, i, domain = broken[position]
            operands.append(nodes[position].operands[i])
            excesses.append(factors[position][i] - domain.entered(factors[position][i], margin))
    return operands, excesses
