"""Polishing: moving a solution exactly into the sets, with exactly the zeros that the penalties found.

The answer comes from one term's prox, and meets the others only to within the residual. Each of them has its own
point, as near, that has its structure exactly. This combines those structures where they can be combined.
"""

import math
from collections.abc import Callable, Sequence
from contextlib import suppress

import numpy as np

from opsplit.core.arrays import Array, epsilon, in_double, in_precision_of, inner, norm
from opsplit.core.errors import ProxError
from opsplit.core.probes import domain_point
from opsplit.core.properties import properties_of
from opsplit.core.protocols import ProxOperator
from opsplit.linalg.krylov import conjugate_gradients
from opsplit.model.blocks import has_complex_data
from opsplit.model.iterate import Iterate
from opsplit.model.model import Model

_ROUNDS = 30  # rounds of alternating projections. If they need more, the sets meet at too narrow an angle
_NEAR = 100  # the polished point has to lie within so many residuals of the answer
_MOST_PROJECTIONS = 100  # projections onto an affine set, to find a point of it with given zeros


def polished(model: Model, iterate: Iterate, expired: Callable[[], bool]) -> Array:
    """Return a point close to the iterate's that is exact for all the terms, if one is found in time, or that one."""
    answer = start = iterate.x
    own_points = []
    for index, term in enumerate(model.terms):
        if properties_of(term).differentiable or any(block.needs_map for block in model.parts[index]):
            continue
        if has_complex_data(term) and not model.space.is_complex:
            return answer  # its projection would leave the real numbers
        listed = (model.whole(index), *model.rows[index])
        plain = next((block for block in listed if block.K.is_identity and block.key in iterate.points), None)
        own = answer if plain is None else (iterate.points[plain.key] + plain.offset).reshape(answer.shape)
        if plain is not model.whole(index) and iterate.points:
            own = own.copy()  # it is not the point of the whole term's prox
        elif np.array_equal(own := in_precision_of(answer, own), answer):
            own = answer
        own_points.append((term, own))
        if plain is not None and plain.is_set and plain.facts.separable and plain.key in iterate.duals:
            start = np.where(iterate.duals[plain.key].reshape(answer.shape) == 0, start, own)  # onto the active bounds
    if all(own is answer for _, own in own_points) or expired():
        return answer
    return _combined(answer, in_precision_of(answer, start), own_points, expired)


def _combined(
    answer: Array, start: Array, own_points: Sequence[tuple[ProxOperator, Array]], expired: Callable[[], bool]
) -> Array:
    residual = max(norm(own - answer) for _, own in own_points) + math.sqrt(epsilon(answer)) * norm(answer)
    sets = [term for term, _ in own_points if properties_of(term).indicator or term(answer) == math.inf]
    free = answer != 0
    for term, own in own_points:
        if not properties_of(term).indicator:
            free &= own != 0

    def is_exact(point: Array) -> bool:
        near = norm(point - answer) <= _NEAR * residual
        return near and all(not expired() and term(point) < math.inf for term, _ in own_points)

    point = np.where(free, start, 0)
    costly = not free.all() and any(properties_of(term).quadratic for term in sets)
    for _ in range(1 if costly else _ROUNDS):
        before = point
        for term in sets:
            if expired():
                return answer
            point = np.where(free, _project(term, point, free, expired), 0)
        if is_exact(point):
            return point
        if np.array_equal(point, before):
            break
    exact = (own for _, own in own_points if not own[~free].any() and is_exact(in_precision_of(answer, own)))
    return in_precision_of(answer, next(exact, answer))


def _project(term: ProxOperator, point: Array, free: Array, expired: Callable[[], bool]) -> Array:
    if properties_of(term).quadratic and not free.all():
        return in_precision_of(point, _project_with_zeros(term, in_double(point), free, expired))
    projected = domain_point(term, in_double(point))
    return point if projected is None else in_precision_of(point, projected)


def _project_with_zeros(affine: ProxOperator, point: Array, free: Array, expired: Callable[[], bool]) -> Array:
    """Minimise the distance to an affine set over the free entries."""

    def downhill(at: Array) -> Array:
        return np.where(free, affine.prox(at, 1.0) - at, 0)

    def product(direction: Array) -> tuple[Array]:
        length = size / norm(direction)  # a long probe, so that the difference does not cancel
        change = (descent - downhill(point + length * direction)) / length
        if expired() or inner(direction, change) <= 1e-10 * inner(direction, direction):
            raise ProxError("The set has no nearer point with these zeros that can be found in time.")
        return (change,)

    size, descent, moved = norm(point), downhill(point), point.copy()
    with suppress(ProxError):  # what has been gained is kept
        conjugate_gradients(product, 0.0, 1.0, descent, [moved], 1e-14 * size, limit=_MOST_PROJECTIONS if size else 0)
    return moved
