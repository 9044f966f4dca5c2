"""Placing a converged solution exactly in the sets, with exactly the zeros that the penalties found.

The answer comes from one term's prox, and meets the others only to within the residual. Each of them has its own
point, as near, that has its structure exactly. This combines those structures where they can be combined.
"""

import math
from collections.abc import Sequence

import numpy as np

from opsplit.core.arrays import Array, epsilon, in_double, in_precision_of, inner, norm
from opsplit.core.probes import domain_point
from opsplit.core.properties import properties_of
from opsplit.core.protocols import ProxOperator

_ROUNDS = 30


def finished(terms: Sequence[ProxOperator], own_points: Sequence[Array], residual: float) -> Array:
    """Return a point close to the last term's own that is exact for all the terms, or failing that its own."""
    answer = own_points[-1]
    rough = [(term, own) for term, own in zip(terms, own_points, strict=True) if not properties_of(term).smooth]
    if all(term is terms[-1] for term, _ in rough):
        return answer
    sets = [term for term, _ in rough if properties_of(term).indicator or term(answer) == math.inf]
    free = answer != 0
    for term, own in rough:
        if not properties_of(term).indicator:
            free &= own != 0

    def is_exact(point: Array) -> bool:
        near = norm(point - answer) <= 100 * (residual + epsilon(answer) * norm(answer))
        return near and all(term(point) < math.inf for term, _ in rough)

    point = np.where(free, answer, 0)
    costly = not free.all() and any(properties_of(term).quadratic for term in sets)
    for _ in range(1 if costly else _ROUNDS):
        before = point
        for term in sets:
            point = np.where(free, _project(term, point, free), 0)
        if is_exact(point):
            return point
        if np.array_equal(point, before):
            break
    return next((own for _, own in rough if not own[~free].any() and is_exact(own)), answer)


def _project(term: ProxOperator, point: Array, free: Array) -> Array:
    if properties_of(term).quadratic and not free.all():
        return in_precision_of(point, _project_with_zeros(term, in_double(point), free))
    projected = domain_point(term, in_double(point))
    return point if projected is None else in_precision_of(point, projected)


def _project_with_zeros(affine: ProxOperator, point: Array, free: Array) -> Array:
    """Minimise the distance to an affine set over the free entries, by conjugate gradients."""

    def downhill(at: Array) -> Array:
        return np.where(free, affine.prox(at, 1.0) - at, 0)

    size = norm(point)
    direction = slope = downhill(point)
    for _ in range(100):
        if norm(slope) <= 1e-14 * size:
            break
        probe = direction * (size / norm(direction))  # a long probe, so that the difference does not cancel
        bend = slope - downhill(point + probe)
        if (curvature := inner(probe, bend)) <= 1e-10 * size * size:
            break
        length = inner(slope, probe) / curvature
        point, before, slope = point + length * probe, slope, slope - length * bend
        direction = slope + (norm(slope) / norm(before)) ** 2 * direction
    return point
