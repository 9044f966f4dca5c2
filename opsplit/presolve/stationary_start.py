"""A start near zero, for a nonconvex problem in which a run from zero itself could rest at a maximum or a saddle."""

import math
from collections.abc import Callable
from contextlib import suppress

import numpy as np

from opsplit.core.arrays import Array, in_precision_of, inner, norm
from opsplit.core.errors import OpsplitError
from opsplit.core.probes import domain_point
from opsplit.linalg.spectrum import random_vector, random_weights
from opsplit.model.blocks import Block
from opsplit.model.model import Model
from opsplit.prox.of_nonlinear import OfNonlinear
from opsplit.prox.vjp_check import UNDEFINED

_NEAR = 1e-3  # the length of the move, relative to that of a gradient step. Where the gradient is zero, relative to 1
_DIRECTIONS = 30  # the dimension of the Krylov space in which negative curvature is sought


def near_zero(model: Model, zero: Array, *, may_choose: bool) -> Array:
    """Return zero, or a seeded random point near it if zero is stationary and there is a sign that it is no minimum.

    A symmetry can also hold a run that moves, as in the hard case of a trust region. So one that `may_choose` its own
    iterates leaves zero under any smooth term that is declared nonconvex.
    """
    if model.nonlinear:
        return zero if model.flattening else _for_nonlinear_maps(model, zero)
    if model.is_convex or model.only_sets or model.has_products or model.is_remote or not model.is_exact:
        return zero
    space, smooth = model.space, [block for block in model.blocks if block.has_gradient and not block.subtracted]
    direction = space.shaped(space.placed(random_vector(space.size, np.dtype(float), seed=1)))
    probe = _NEAR * direction / norm(direction)
    with np.errstate(all="ignore"), suppress(OpsplitError):
        if not all(block.facts.smooth or math.isfinite(_at_zero(block)) for block in smooth):
            return zero
        is_declared = any(block.facts.convex is False for block in smooth)
        if not any(block.gradient_at_zero.any() for block in smooth):
            if is_declared or _others_prefer(model, probe) or _curves_down(model, probe):
                return in_precision_of(zero, probe)
        elif is_declared and may_choose:
            gradient = _gradient(model, space.zeros())
            curvature = norm(_gradient(model, probe) - gradient) / _NEAR
            length = norm(gradient) / curvature if curvature else math.inf
            return in_precision_of(zero, length * probe if 0 < length < 1 else probe)
    return zero


def _for_nonlinear_maps(model: Model, zero: Array) -> Array:
    """Return zero if every map is defined there and moves with x. Otherwise a `like`, or a seeded point."""
    space, terms = model.space, model.nonlinear.values()
    direction = space.shaped(space.placed(random_vector(space.size, np.dtype(float), seed=1)))
    likes = [term.F.like.reshape(space.shape) for term in terms if term.F.like is not None]
    for x in (zero, *likes, np.abs(direction) / (1 + np.abs(direction)), direction):
        x = x.astype(zero.dtype) if space.is_complex else x.real.astype(zero.dtype)
        if all(_moves_at(term, x) for term in terms):
            return x
    return zero


def _moves_at(term: OfNonlinear, x: Array) -> bool:
    with np.errstate(all="ignore"), suppress(*UNDEFINED):
        u, pullback = term.at(x)
        return math.isfinite(norm(u)) and 0 < norm(pullback(random_weights(u.shape).astype(u.dtype))) < math.inf
    return False


def _at_zero(block: Block) -> float:
    return block.value(block.K.range.zeros() - block.offset)


def _gradient(model: Model, x: Array) -> Array:
    parts = (block.K.adjoint(block.gradient(block.argument(x))) for block in model.blocks if block.has_gradient)
    return sum(parts, model.space.zeros())


def _others_prefer(model: Model, probe: Array) -> bool:
    """Whether a nonconvex term with no gradient is lower near the probe. A set without zero breaks its tie blindly."""
    for block in model.blocks:
        is_nonconvex = block.facts.convex is False or (block.facts.curvature or 0) < 0
        if block.has_gradient or block.subtracted or not is_nonconvex:
            continue
        point = domain_point(block.op, block.argument(probe))
        if point is not None and block.value(point) < _at_zero(block):
            return True
    return False


def _curves_down(model: Model, probe: Array) -> bool:
    """Whether the smooth terms, with a gradient of zero at zero, fall along some direction. That shows nonconvexity."""
    if all(block.facts.convex or block.subtracted for block in model.blocks if block.has_gradient):
        return False

    def product(v: Array) -> Array:
        return model.space.flat(_gradient(model, model.space.shaped(_NEAR * v)))

    lowest = _lowest_ritz_vector(product, model.space.flat(probe))
    return lowest is not None and min(inner(v, product(v)) for v in (lowest, -lowest)) < 0


def _lowest_ritz_vector(product: Callable[[Array], Array], start: Array) -> Array | None:
    """Return the unit vector of least curvature in a Krylov space, or None if a product is not finite."""
    basis, products = [start / norm(start)], []
    while True:
        products.append(product(basis[-1]))
        if not math.isfinite(size := norm(products[-1])):
            return None
        following = products[-1]
        for vector in basis:
            following = following - inner(vector, following) * vector
        if len(basis) == min(_DIRECTIONS, start.size) or norm(following) <= 1e-8 * size:
            break
        basis.append(following / norm(following))
    projected = np.stack(basis) @ np.stack(products).T
    lowest: Array = np.linalg.eigh(projected + projected.T)[1][:, 0] @ np.stack(basis)
    return lowest
