"""A ray: a direction along which every block stays finite and the objective falls without limit.

It shows that there is no minimum. The problem is unbounded if it is feasible, which a ray does not show.
"""

import math

import numpy as np

from opsplit.certificates.scales import FLOOR, ROUNDING, Scales
from opsplit.core.arrays import Array, inner
from opsplit.core.probes import domain_point
from opsplit.linalg.action import Action
from opsplit.linalg.spectrum import random_weights
from opsplit.model.blocks import Block
from opsplit.model.iterate import Duals
from opsplit.model.model import Model
from opsplit.model.outlying_data import bounds_of

_FAR = 1e14  # how far along a ray the objective has to keep falling, relative to the candidate and to 1
_NEAR = 1e4  # it has to fall there too, since far out a term's slope may be lost to rounding
_LEAST = 1e-6  # the share of the sizes of its terms by which it has to fall
_INSIDE = 1e-9  # the angle by which rounding lets a ray leave a block's domain, or the null space of its map
_FLAT = 1e-14  # a curvature below this fraction of the Hessian's diagonal is only rounding error


def ray(model: Model, x: Array, duals: Duals, direction: Array) -> Array | None:
    """Return a direction, or its large entries alone, if that is a ray. x and the duals give only the scales."""
    sizes = np.abs(direction) / model.scaling
    if model.only_sets or not 0 < (length := float(sizes.max())) < math.inf:
        return None
    scales, large = Scales(model, x, duals), sizes > FLOOR * length
    size = max(float((scales.of_x / model.scaling).max()), 1.0)  # a run with a tiny step has tiny iterates
    bound = max(float(np.max(bounds_of(block) / model.row_scaling(block))) for block in model.blocks)
    distances = max(_FAR * size, _NEAR * bound), _NEAR * size
    for candidate in (direction,) if large.all() else (direction, direction * large):
        if all(_falls(scales, candidate / length, distance) for distance in distances):
            return candidate / float(np.abs(candidate).max())
    return None


def _falls(scales: Scales, direction: Array, distance: float) -> bool:
    model = scales.model
    along = distance * direction
    leeway = _INSIDE * np.maximum(np.abs(along), np.minimum(distance * model.scaling, np.abs(along).max()))
    rise = size = curvature = 0.0
    for block in scales.model.blocks:
        u = scales.arguments[block]
        move, allowed = block.K.apply(along), block.K.magnitudes(leeway)
        if block.hessian is None and block.K.K is not None:
            move = np.where(np.abs(move) > allowed, move, 0)
        if block.hessian is not None:  # far out, rounding would pass for curvature, so that is tested separately
            subgradient = block.gradient(0 * move)
            curvature += inner(block.gradient(move) - subgradient, move)
            rise += inner(subgradient, move) if isinstance(block.hessian, Action) or not np.any(block.hessian) else 0.0
        elif block.has_gradient and block.facts.smooth and block.facts.convex:
            subgradient = block.gradient(u + move)
            rise += inner(subgradient, move)
        else:
            start = domain_point(block.op, u)
            end = None if start is None else domain_point(block.op, start + move)
            if start is None or end is None or (np.abs(end - (start + move)) > allowed).any():
                return False
            subgradient = 0 * move if block.has_gradient else scales.duals[block]
            rise += inner(np.abs(subgradient), np.abs(end - (start + move)))
            rise += 0.0 if block.is_set else _rise(block, start, move, end)
        own = inner(np.abs(subgradient), np.abs(move))
        if block.has_gradient:
            slopes = np.abs(block.K.adjoint(subgradient))
            rise += inner(slopes, np.minimum(leeway, np.abs(along)))  # a fall that the leeway alone buys is none
            if block.hessian is not None and model.given is not model:  # what a change of variable cancels is no scale
                own = min(own, inner(slopes, np.abs(along)) + ROUNDING / _LEAST * own)
        size += own
    return rise < -_LEAST * size and curvature <= _FLAT * inner(along, model.curvature * along)


def _rise(block: Block, start: Array, move: Array, end: Array) -> float:
    """Return twice the change in value over the far half of the move. Near the start, a steep term may fall by more."""
    if (middle := domain_point(block.op, start + move / 2)) is None:
        return math.inf
    return 2 * (block.value(end) - block.value(middle)) + _value_error(block, start, move)


def _value_error(block: Block, start: Array, move: Array) -> float:
    """Return the rounding error in a value far out. Its terms may cancel along the ray, but not in every direction."""
    point = domain_point(block.op, start + random_weights(move.shape, 0) * move)
    size = math.inf if point is None else abs(block.value(point))
    return ROUNDING * size if size < math.inf else 0.0
