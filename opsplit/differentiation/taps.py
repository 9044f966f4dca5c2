"""The calls of a user's own functions through which torch or JAX carries a gradient on to whatever those depend on.

Each function is called once more, at the solution. The gradient with respect to its result is known in closed form.
"""

from collections.abc import Callable, Iterator
from contextlib import suppress
from enum import Enum, auto
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from opsplit.core.arrays import Array, in_precision_of
from opsplit.core.autodiff import pullback_with_graph
from opsplit.core.checks import brief
from opsplit.core.errors import NoGradientError
from opsplit.core.kinds import InKind, Kind, UsersTerm, unwrapped
from opsplit.core.libraries import Library, is_followed, noting_followed
from opsplit.core.modules import as_function
from opsplit.core.recording import recorded
from opsplit.core.traits import summands_of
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
from opsplit.prox.vjp_check import UNDEFINED


class Role(Enum):
    """A value comes after the prox or the gradient of its term, and an adjoint after its linear map."""

    RESPONSE = auto()
    VALUE = auto()
    ADJOINT = auto()


class Tap(NamedTuple):
    """A call, and the gradient with respect to its result. `map` is the map whose forward function it calls, if any."""

    call: Callable[[], Any]
    gradient: Callable[[], Array | float]
    role: Role = Role.RESPONSE
    map: object = None


def taps_of(term: TermGradients, kind: Kind) -> Iterator[Tap]:
    """Yield those of a term. Their order depends on the solution alone, and not on what is differentiated."""
    for edge in term.edges():
        if isinstance(edge.given, FromProducts) and edge.given._library == kind.library:
            yield from _of_linear_map(edge, edge.given)
    for node in term.root.nodes():
        if isinstance(node.op, OfNonlinear) and isinstance(node.op.F, FromVjp) and node.op.F._library == kind.library:
            yield from _of_nonlinear_map(node, node.op.F, kind)
    for leaf in term.root.leaves():
        yield from _of_leaf(leaf, kind, of_objective=term.context.of_objective)


def followed_map(F: object, library: Library) -> list[Any]:
    """Return a result of a `linear_map` or a `nonlinear_map`, in a list, if it needs a gradient."""
    outputs = []
    if isinstance(F, FromProducts) and F._library == library:
        outputs = [F.with_graph("forward", np.zeros(F.dims))]
    elif isinstance(F, FromVjp) and F._library == library:
        with suppress(*UNDEFINED):  # then it has no cache either, so the run has shown whether it needs one
            outputs = [as_function(F.forward)(F._given(F.like))]
    return [*filter(is_followed, outputs)]


def untapped_in(term: TermGradients) -> Iterator[tuple[object, Any]]:
    """Yield each part of a term that no tap calls but which uses a tensor that needs a gradient, with such a tensor."""
    for node in term.root.nodes():
        is_untapped_leaf = node.u.size and not node.children and _functions_of(node.op) == _Functions()
        local = node.local if is_untapped_leaf else None
        with noting_followed(every=True) as found:
            if local is not None:
                local.response(local.given)
            elif node.children and isinstance(node.op, UsersTerm):
                summands_of(node.op, node.u.shape)
        yield from ((node.op, tensor) for tensor in found)


def _of_linear_map(edge: Edge, K: FromProducts) -> Iterator[Tap]:
    if edge.K.columns > 1 or (edge.u.dtype.kind == "c" and K.domain_type.kind != "c"):
        raise NoGradientError(f"The like of {brief(K)} has another shape or type than its argument. Make it the same.")
    yield Tap(partial(K.with_graph, "forward", edge.u), lambda: -edge.move, map=K)
    yield Tap(partial(K.with_graph, "adjoint", edge.dual), lambda: -edge.du, Role.ADJOINT)


def _of_nonlinear_map(node: Node, F: FromVjp, kind: Kind) -> Iterator[Tap]:
    child, forward = node.children[0], recorded(as_function(F.forward))
    dual = child.dual if F.range.is_complex else child.dual.real
    dual = kind.library.outward(np.array(in_precision_of(F.like, dual)).reshape(F._value_shape))
    vjp: Any = recorded(F.vjp) if F.vjp else partial(pullback_with_graph, kind.library, forward)
    yield Tap(lambda: forward(F._given(node.u)), lambda: -child.move, map=F)
    yield Tap(lambda: vjp(F._given(node.u), dual), lambda: -node.du)


class _Functions(NamedTuple):
    value: Any = None
    prox: Any = None
    gradient: Any = None


def _functions_of(op: object) -> _Functions:
    """Return the user's own functions behind an operator."""
    found = _Functions()
    if isinstance(op, UsersTerm):
        term = unwrapped(op)
        found = _Functions(term, getattr(term, "prox", None), getattr(term, "gradient", None))
    elif isinstance(op, FromFunctions):
        found = _Functions(op.value, op._given_prox, op._given_gradient)
    elif isinstance(op, Smooth):
        found = _Functions(op.value, gradient=op.gradient)
    elif isinstance(op, FromProjection) and isinstance(project := op.project, InKind):
        return _Functions(prox=lambda x, _: recorded(project.function)(x))
    elif (denoiser := denoiser_of(op)) is not None:
        return _Functions(prox=denoiser.with_graph)
    originals = (each.function if isinstance(each, InKind) else each for each in found)
    return _Functions(*(None if each is None else recorded(each) for each in originals))


def _of_leaf(leaf: Node, kind: Kind, *, of_objective: bool) -> Iterator[Tap]:
    functions = _functions_of(leaf.op)
    if functions == _Functions():
        return
    local, factor = leaf.local, leaf.factor
    given = kind.outward(local.space.shaped(local.given).copy())

    def of_output(multiple: float) -> Array:
        if of_objective:
            return -leaf.dual if leaf.block.is_set else np.zeros_like(leaf.dual)
        return multiple * local.space.shaped(output_weights(leaf))

    if kind.library.name == "jax" and isinstance(curvature := getattr(leaf.op, "second_derivative", None), InKind):
        recorded(curvature.function)(given)  # the backward pass calls it too
    if isinstance(leaf.op, RED):
        yield Tap(partial(functions.prox, given, 1.0), partial(of_output, -factor * leaf.op.weight))
    elif local.is_smooth:
        yield Tap(partial(functions.gradient, given), partial(of_output, factor))
    else:
        yield Tap(partial(functions.prox, given, kind.outward(leaf.block.own_step(local.step))), partial(of_output, 1))
    if functions.value is not None and not leaf.block.is_set:
        point = kind.outward(local.space.shaped(local.given if local.is_smooth else local.here).copy())
        yield Tap(partial(functions.value, point), lambda: factor if of_objective else 0.0, Role.VALUE)
