"""A first step that suits the scale of the data, found from the terms alone."""

import math
from contextlib import suppress
from typing import Protocol, runtime_checkable

import numpy as np

from opsplit.core.arrays import Array, in_double, norm
from opsplit.core.errors import OpsplitError
from opsplit.core.probes import domain_point, try_prox
from opsplit.core.properties import properties_of
from opsplit.core.protocols import ProxOperator, Run
from opsplit.core.traits import shift_of

_SHORT_MOVE = 0.01  # a relative move below this, where a third was expected, calls for a longer step
NOISE = 1e-9  # a quantity below this fraction of another may be only that one's rounding error


@runtime_checkable
class PartlySmooth(Protocol):
    """A sum of terms on separate entries, of which some may be smooth."""

    def largest_lipschitz(self) -> float:
        """Return the largest L among those, or 0."""


def natural_step(run: Run) -> float:
    """Return 1/L, or else the step at which a prox moves a typical point by a third of its size."""
    if run.typical_step is not None:
        return run.typical_step
    terms = [term for term in (run.f, run.g) if not properties_of(term).indicator]
    if lipschitz := max((properties_of(term).lipschitz or 0 for term in terms), default=0):
        return 1 / lipschitz
    with np.errstate(all="ignore"):
        point = _typical_point(run) if terms else None
        steps = [] if point is None else [moving_step(term, point) for term in terms]
    step = min(filter(None, steps), default=1.0)
    largest = run.f.largest_lipschitz() if isinstance(run.f, PartlySmooth) else 0.0
    return step if NOISE * step * largest < 1 else 1 / largest  # at a minimiser, only rounding moves the point


def _inside(term: ProxOperator, start: Array) -> Array | None:
    """Return the nearest point of the domain.

    The prox of a barrier stays off the boundary by a distance that depends on the step, and so says nothing about the
    scale of the data. For such a term, return 0.
    """
    point = domain_point(term, start)
    if point is not None and point is not start and not np.array_equal(point, start) and _in_domain(term, start):
        return start  # the prox moved it only by rounding error
    if point is None or properties_of(term).smooth or properties_of(term).indicator or not point.any():
        return point
    nearer = try_prox(term, start, 1e-140)
    return point if nearer is None or norm(nearer) > norm(point) / 2 else np.zeros_like(point)


def _in_domain(term: ProxOperator, x: Array) -> bool:
    with suppress(OpsplitError):
        return term(x) < math.inf
    return False


def _typical_point(run: Run) -> Array | None:
    """Return a point that the data put at their own scale: in a term's domain, or else near a term's minimiser."""
    start = in_double(run.x0)
    inside = [point for term in (run.f, run.g) if (point := _inside(term, start)) is not None and point.any()]
    if inside:
        return max(inside, key=norm)
    lowest = [_lowest_point(term, start, other) for term, other in ((run.f, run.g), (run.g, run.f))]
    found = [point for point in lowest if point is not None and point.any()]
    return next((point for point in found if norm(point) > NOISE * max(map(norm, found))), None)


def _lowest_point(term: ProxOperator, start: Array, other: ProxOperator | None = None) -> Array | None:
    """A long prox nears the term's minimiser. If it has none, the other's domain may bring the point back."""
    points = []
    for step in (1e18, 1e20):
        point = try_prox(term, start, step)
        points.append(point if point is None or other is None else _inside(other, point))
    near, far = points
    return far if near is not None and far is not None and norm(near) / 2 <= norm(far) <= 2 * norm(near) else None


def settled_point(term: ProxOperator, start: Array) -> Array | None:
    """Return a minimiser of the term, or failing that the nearest point of its domain."""
    lowest = None if properties_of(term).indicator else _lowest_point(term, start)
    return _inside(term, start) if lowest is None else lowest


def moving_step(term: ProxOperator, point: Array) -> float | None:
    """Return the step at which the prox moves a point by a third of its size.

    It searches upward from a tiny step, since the move grows in proportion to the step until it saturates.
    """
    if (start := domain_point(term, point)) is None:
        return None
    step, size = 1e-30, norm(point)
    while size and step < 1e30 and (moved := try_prox(term, start, step)) is not None:
        share = norm(moved - start) / size
        if share > NOISE:
            return _grown(term, start, size, step / (3 * share), share)
        step *= 1e7
    return None


def _grown(term: ProxOperator, start: Array, size: float, step: float, share: float) -> float:
    """On a barrier's edge the move grows only like the root of the step, so a first guess falls far short."""
    known = 3 * share * step
    while (moved := try_prox(term, start, step)) is not None:
        known, before, share = step, share, norm(moved - start) / size
        if not 2 * before < share < _SHORT_MOVE:
            return step
        step /= 3 * share
    return step if (properties_of(term).curvature or 0) < 0 else known  # `longest_step` bounds the former


def longest_step(run: Run) -> float:
    """Return half the step beyond which a term's negative curvature could leave its prox without a minimiser."""
    each = [properties_of(term) for term in (run.f, run.g)]
    concavity = max((-(p.curvature or 0) for p in each if not p.convex), default=0)
    concavity = max(concavity, shift_of(run) / 1.98)  # a shifted scheme's limit is exact, and needs little margin
    return 0.5 / concavity if concavity > 0 else math.inf


def usable_step(run: Run, step: float) -> float:
    """Return the step, shortened if the prox of f or g does not exist there. Where g does not say, it is tried."""
    step, g = min(step, longest_step(run)), properties_of(run.g)
    if g.indicator or g.curvature is not None:
        return step
    return next((step / 2**i for i in range(30) if try_prox(run.g, run.x0, step / 2**i) is not None), step)
