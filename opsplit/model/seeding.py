"""A start for the unknowns of nonlinear expressions. At zero a product has a saddle, and a logarithm has no value."""

import math
from collections.abc import Callable, Collection, Iterator, Sequence

import numpy as np

from opsplit.core import checks
from opsplit.core.arrays import Array, in_double, inner, norm
from opsplit.core.device import as_array
from opsplit.core.probes import domain_point, try_prox
from opsplit.core.properties import properties_of
from opsplit.core.protocols import ProxOperator
from opsplit.core.terms import gradient_of
from opsplit.expressions.domains import entered
from opsplit.expressions.entrywise import Entrywise
from opsplit.expressions.evaluation import Factors, value_of
from opsplit.expressions.expression import Expression, concatenated, unknowns_of
from opsplit.expressions.layout import Layout
from opsplit.model.expression_terms import OnLayout
from opsplit.model.flattening import Flattening
from opsplit.prox.of_expression import OfExpression

_ROUNDS = 6  # rounds of scaling
_MOST_ROUNDS = 40  # for higher powers, and exponentials
_NEAR = 10.0  # the factor by which the size of the first expression may then still be off
_LONG_STEP = 1e30  # the prox at this step is a minimiser


def seeded(flat: Flattening, x: Array, given: Collection[str]) -> Array:
    """Move the unknowns that have no value into the domains of the expressions, and off their stationary points."""
    layout = flat.layout
    if not flat.nonlinear or not (free := layout.unknowns.keys() - {*given}):
        return x
    whole = concatenated([term.expression for term in flat.nonlinear])
    movable = _entries_of(layout, unknowns_of(whole.nonlinear_nodes).keys() & free)

    def inside(point: Array) -> Array:
        return entered(whole, layout, point, lambda trial: _confined(flat, np.where(movable, trial, point), movable))

    with np.errstate(all="ignore"):
        origin = inside(in_double(x))
        stationary = [node for node, values in _with_operands(whole, layout, origin) if _may_rest(node, values)]
        if not (names := unknowns_of(stationary).keys() & free):
            return origin.astype(x.dtype)
        drawn, chosen = _drawn(layout, names), _entries_of(layout, names)

        def point_at(scale: float) -> Array:
            return inside(_confined(flat, origin + scale * drawn, chosen))

        return point_at(_scale(flat.nonlinear[0], layout, origin, point_at)).astype(x.dtype)


def _with_operands(expression: Expression, layout: Layout, x: Array) -> Iterator[tuple[Expression, list[Array]]]:
    """Pair each node that is not affine with the values of its operands at x."""
    factors: Factors = {}
    value_of(expression.steps, layout.views(in_double(x), expression.unknowns), factors)
    return zip(expression.nonlinear_nodes, factors.values(), strict=True)


def _slopes(node: Expression, operation: Entrywise, values: Sequence[Array]) -> list[Array]:
    return [operation.slope(i, values) for i, each in enumerate(node.operands) if isinstance(each, Expression)]


def _may_rest(node: Expression, values: Sequence[Array]) -> bool:
    """Whether it is a product, or a function that is flat in some entry. At 0, cos(u) is and exp(u) is not."""
    if not isinstance(operation := node.operation, Entrywise):
        return True
    return not np.all(sum(np.abs(slope) for slope in _slopes(node, operation, values)))


def _entries_of(layout: Layout, names: Collection[str]) -> Array:
    chosen = np.zeros(layout.size, bool)
    for name in names:
        chosen[layout.slices[name]] = True
    return chosen.reshape(layout.space.shape)


def _drawn(layout: Layout, names: Collection[str]) -> Array:
    rng, drawn = np.random.default_rng(0), layout.space.zeros()
    for name in sorted(names):
        view = layout.view(drawn, layout.unknowns[name])
        view[...] = rng.standard_normal(view.shape)
        if view.dtype.kind == "c":
            view += 1j * rng.standard_normal(view.shape)
    return drawn


def _confined(flat: Flattening, point: Array, chosen: Array) -> Array:
    """Move the chosen entries into the sets on whole unknowns. They are mirrored, so that few end on a bound."""
    for term in flat.plain:
        if (inside := domain_point(term, point)) is not None:
            inside = domain_point(term, 2 * inside - point)
        point = point if inside is None else np.where(chosen, inside, point)
    return point


def _scale(term: OfExpression, layout: Layout, origin: Array, point_at: Callable[[float], Array]) -> float:
    """Return the scale at which the term's expression moves about as far as it is from its data."""
    expression, argument = term.expression, OnLayout(term.expression, layout, term.range).value

    def misfit(scale: float) -> float:
        return norm(argument(point_at(scale)) - at_origin) / wanted

    at_origin = argument(origin)
    if not math.isfinite(wanted := _distance_from_minimiser(term.op, at_origin) or 1.0):
        return 1.0
    functions = [(step.operation, step.constants) for step in expression.steps if isinstance(step.operation, Entrywise)]
    if all(operation.is_polynomial(constants) for operation, constants in functions):
        return _scale_of_polynomial(misfit)
    # Any other is never scaled up. A function such as tanh may not reach its data, and is flat far from 0.
    return next((scale for scale in (0.25**count for count in range(_MOST_ROUNDS)) if misfit(scale) <= 1), 1.0)


def _scale_of_polynomial(misfit_at: Callable[[float], float]) -> float:
    """Each round assumes the degree 2. At a higher one that overshoots, and bisection takes over."""
    scale, low, high = 1.0, 0.0, math.inf
    for count in range(1, _MOST_ROUNDS):
        misfit = misfit_at(scale)
        low, high = (scale, high) if misfit < 1 else (low, scale)
        is_bracketed = low > 0 and high < math.inf
        if count >= _ROUNDS and (1 / _NEAR < misfit < _NEAR or not is_bracketed):
            break
        scale /= math.sqrt(misfit) if 0 < misfit < math.inf else 1.0
        if is_bracketed and not low < scale < high:
            scale = math.sqrt(low) * math.sqrt(high)
    return scale


def _distance_from_minimiser(op: ProxOperator, u: Array) -> float:
    """Estimate that by a Newton step, or by the prox at a long step. Where neither shows a minimiser, take |u|."""
    if properties_of(op).differentiable:
        gradient = as_array(gradient_of(op, u))
        nudge = -1e-6 * (norm(u) or 1.0) / (norm(gradient) or math.inf) * gradient
        curvature = inner(gradient_of(op, u + nudge) - gradient, nudge) / (inner(nudge, nudge) or math.inf)
        return norm(gradient) / curvature if curvature > 0 else norm(u)
    far, farther = try_prox(op, u, _LONG_STEP), try_prox(op, u, 100 * _LONG_STEP)
    if far is None or farther is None or norm(farther - u) > 2 * norm(far - u):
        return norm(u)
    return norm(far - u) or norm(u)


def saddle(flat: Flattening, x: Array) -> str | None:
    """Return a warning, if a product or a function has a derivative of zero at x."""
    if not flat.nonlinear:
        return None
    with np.errstate(all="ignore"):
        for node, values in _with_operands(concatenated([term.expression for term in flat.nonlinear]), flat.layout, x):
            if any(
                value.any() for value, each in zip(values, node.operands, strict=True) if isinstance(each, Expression)
            ):
                continue
            if not isinstance(operation := node.operation, Entrywise):
                return f"Both factors of {checks.brief(node)} are zero, which may be a saddle. Try another x0."
            if not any(slope.any() for slope in _slopes(node, operation, values)):
                return f"{checks.brief(node)} is flat at zero, so this may be a maximum or a saddle. Try another x0."
    return None
