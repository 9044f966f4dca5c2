"""The calls of a user's own functions through which torch or JAX carries a gradient on to whatever those depend on.

Each function is called once more, at the solution. The gradient with respect to its result is known in closed form.
"""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from opsplit.core.arrays import Array
from opsplit.core.autodiff import pullback_with_graph
from opsplit.core.checks import brief
from opsplit.core.errors import NoGradientError
from opsplit.core.kinds import InKind, Kind, UsersTerm
from opsplit.core.modules import as_function
from opsplit.differentiation.denoisers import denoiser_of
from opsplit.differentiation.responses import output_weights
from opsplit.differentiation.terms import TermGradients
from opsplit.differentiation.tree import Edge, Node
from opsplit.linalg.functions import FromProducts
from opsplit.prox.black_box import Smooth
from opsplit.prox.callables import FromFunctions, FromProjection
from opsplit.prox.nonlinear_maps import FromVjp
from opsplit.prox.of_nonlinear import OfNonlinear
from opsplit.prox.red import RED


class Tap(NamedTuple):
    """A call, and the gradient with respect to its result. `is_value` marks a term's value, which the objective needs."""

    call: Callable[[], Any]
    gradient: Callable[[], Array | float]
    is_value: bool = False


def taps_of(term: TermGradients, kind: Kind) -> Iterator[Tap]:
    """Yield those of a term. Their order depends on the solution alone, and not on what is differentiated."""
    for edge in term.edges():
        if isinstance(edge.given, FromProducts) and edge.given._library == kind.library:
            yield from _of_linear_map(edge, edge.given, kind)
    for node in term.root.nodes():
        if isinstance(node.op, OfNonlinear) and isinstance(node.op.F, FromVjp) and node.op.F._library == kind.library:
            yield from _of_nonlinear_map(node, node.op.F, kind)
    for leaf in term.root.leaves():
        yield from _of_leaf(leaf, kind, of_objective=term.context.of_objective)


def _of_linear_map(edge: Edge, K: FromProducts, kind: Kind) -> Iterator[Tap]:
    if edge.K.columns > 1 or (edge.u.dtype.kind == "c" and K.domain_type.kind != "c"):
        raise NoGradientError(f"The like of {brief(K)} has another shape or type than its argument. Make it the same.")
    u = kind.library.outward(edge.u.reshape(K.dims).astype(K.domain_type))
    dual = edge.dual if K.range_type.kind == "c" else edge.dual.real
    dual = kind.library.outward(dual.reshape(K.dimsd).astype(K.range_type))
    forward = as_function(K._forward)
    adjoint = partial(pullback_with_graph, kind.library, forward, u) if K._adjoint is None else as_function(K._adjoint)
    yield Tap(partial(forward, u), lambda: -edge.move)
    yield Tap(partial(adjoint, dual), lambda: -edge.du)


def _of_nonlinear_map(node: Node, F: FromVjp, kind: Kind) -> Iterator[Tap]:
    child, forward = node.children[0], as_function(F.forward)
    dual = kind.outward((child.dual if F.range.is_complex else child.dual.real).reshape(F._value_shape))
    vjp: Any = F.vjp or partial(pullback_with_graph, kind.library, forward)
    yield Tap(lambda: forward(F._given(node.u)), lambda: -child.move)
    yield Tap(lambda: vjp(F._given(node.u), dual), lambda: -node.du)


class _Functions(NamedTuple):
    value: Any = None
    prox: Any = None
    gradient: Any = None


def _functions_of(op: object) -> _Functions:
    """Return the user's own functions behind an operator."""
    found = _Functions()
    if isinstance(op, UsersTerm):
        found = _Functions(op._term, getattr(op._term, "prox", None), getattr(op._term, "gradient", None))
    elif isinstance(op, FromFunctions):
        found = _Functions(op.value, op._given_prox, op._given_gradient)
    elif isinstance(op, Smooth):
        found = _Functions(op.value, gradient=op.gradient)
    elif isinstance(op, FromProjection) and isinstance(project := op.project, InKind):
        found = _Functions(prox=lambda x, _: project.function(x))
    elif (denoiser := denoiser_of(op)) is not None:
        found = _Functions(prox=denoiser.with_graph)
    return _Functions(*(each.function if isinstance(each, InKind) else each for each in found))


def _of_leaf(leaf: Node, kind: Kind, *, of_objective: bool) -> Iterator[Tap]:
    functions = _functions_of(leaf.op)
    if not any(each is not None for each in functions):
        return
    local, factor = leaf.local, leaf.factor
    given = kind.outward(local.space.shaped(local.given).copy())

    def of_output(multiple: float) -> Array:
        if of_objective:
            return -leaf.dual if leaf.block.is_set else np.zeros_like(leaf.dual)
        return multiple * local.space.shaped(output_weights(leaf))

    if isinstance(leaf.op, RED):
        yield Tap(partial(functions.prox, given, 1.0), partial(of_output, -factor * leaf.op.weight))
    elif local.is_smooth:
        yield Tap(partial(functions.gradient, given), partial(of_output, factor))
    else:
        yield Tap(partial(functions.prox, given, kind.outward(leaf.block.own_step(local.step))), partial(of_output, 1))
    if functions.value is not None and not leaf.block.is_set:
        point = kind.outward(local.space.shaped(local.given if local.is_smooth else local.here).copy())
        yield Tap(partial(functions.value, point), lambda: factor * of_objective, is_value=True)
