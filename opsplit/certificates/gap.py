"""The gap test, for a convex problem with a norm or a loss behind a map. For any sᵢ, the objective is off by at most

    Σ hᵢ(uᵢ) + hᵢ*(sᵢ) − ⟨sᵢ, uᵢ⟩  +  ⟨Σ Kᵢᴴsᵢ, x − x*⟩

A prox at a long step gives an s ≈ y in the domain of h*, and a point p with h*(s) = ⟨s, p⟩ − h(p).
Floating-point warnings have to be off.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from opsplit.certificates.scales import FLOOR, LONG, Scales
from opsplit.core.arrays import Array, in_precision_of, inner, norm
from opsplit.core.device import ARRAYS
from opsplit.linalg.graph_system import PICTURE
from opsplit.linalg.routes import is_picture
from opsplit.model.blocks import Block
from opsplit.model.model import Model
from opsplit.prox.step_arrays import Step

SINGLE_ROUNDING = 4 * float(np.finfo(np.float32).eps)
"""What a test in 32 bits adds to the relative gap, for the rounding of its own arithmetic."""

_MOST_MISFIT = 10  # times the other terms: the most that the quadratics add to the size of the objective


class Residuals(NamedTuple):
    """What one block's prox shows: s, the relative primal residual, and the block's part of the gap."""

    subgradient: Array
    primal: float = 0.0
    gap: float = 0.0


class Figures(NamedTuple):
    """The relative figures of a test."""

    primal: float
    dual: float
    gap: float


def has_gap_test(model: Model) -> bool:
    """Whether it is convex with a norm or a loss behind a map, where the KKT residuals lag far behind the objective."""
    behind = any(block.needs_map and block.hessian is None and not block.is_set for block in model.blocks)
    return behind and model.is_convex and model.is_exact


def gap_test(scales: Scales, residuals_of: Callable[[Block], Residuals]) -> Figures | None:
    """Return the figures, or None if the test shows nothing. `residuals_of` gives a block's in the KKT test.

    They are relative to `_size_of_objective`.
    """
    size = _size_of_objective(scales)
    each = {block: _at_a_long_step(scales, block) or residuals_of(block) for block in scales.model.blocks}
    if not size or not (gap := sum(own.gap for own in each.values()) / size) < math.inf:
        return None
    dual = _cost_of_dual_residual(scales, {block: own.subgradient for block, own in each.items()}, size, gap)
    return Figures(max(own.primal for own in each.values()), dual, gap + SINGLE_ROUNDING * scales.is_single)


def _size_of_objective(scales: Scales) -> float:
    """Return the value of the terms that are not quadratic, since a constant in the objective must buy nothing.

    On a picture, a quadratic of the pixels themselves adds how far it is above its own minimum. A constraint may keep
    it far above that, so its share is limited.
    """
    model = scales.model
    size = sum(scales.of_value(block) for block in model.blocks if block.hessian is None)
    if not _is_like_a_picture(model.given):
        return size
    misfit = 0.0
    for block, y in scales.duals.items():
        if block.K.K is None and isinstance(block.hessian, float | ARRAYS):
            y = scales.ordinary(y.reshape(scales.x.shape), dual=True).reshape(y.shape)
            weights = in_precision_of(y, np.where(block.hessian > 0, 2 * block.factor * block.hessian, math.inf))
            misfit += inner(y, y / weights)
    return size + min(misfit, _MOST_MISFIT * size) if misfit < math.inf else size


def _cost_of_dual_residual(scales: Scales, subgradients: dict[Block, Array], size: float, negligible: float) -> float:
    """Return ⟨Σ Kᴴs, x − x*⟩ over `size`. Strong convexity bounds it, and on a picture it is also estimated."""
    model, total = scales.model, scales.adjoint_sum(subgradients)
    plain = (block for block in model.blocks if block.K.K is None and block.has_gradient)
    curvature = sum(block.factor * max(block.facts.curvature or 0, 0) for block in plain)
    bound = (length := norm(total)) / size * length / (2 * curvature) if curvature else math.inf
    if not (bound > negligible and _is_like_a_picture(model.given)):
        return bound
    # x − x* is taken to be in proportion to the dual residual, and 1/δ times as large.
    sizes = np.zeros_like(total.real)
    for block, s in subgradients.items():
        if block.hessian is None:
            sizes += block.K.magnitudes(np.abs(s), adjoint=True, spare=True)
    share = norm(scales.scaled(total)) / (norm(scales.scaled(scales.ordinary(sizes, dual=True))) or math.nan)
    del sizes
    estimate = share * share / FLOOR
    return bound if estimate >= bound else min(bound, estimate + _cost_along_x(scales, total) / size)


def _cost_along_x(scales: Scales, residual: Array) -> float:
    """Return |⟨r, x⟩|, for an x − x* that is like x itself, less what the curvature of the quadratics rules out.

    With their Hessian H, a move along x gains at most ⟨r, x⟩²/(2⟨x, Hx⟩). The part of x that is not along Hx, such as
    the pixels that a mask hides, may have no curvature and counts in full.
    """
    x = scales.ordinary(scales.x, dual=False)
    slope = inner(residual, x)
    if x is not scales.x:
        return abs(slope)
    bent = np.zeros_like(x)
    for block, y in scales.duals.items():
        if block.hessian is not None:
            bent += block.K.adjoint(y - in_precision_of(y, block.gradient_at_zero))
    if not 0 < (curvature := inner(x, bent)) < math.inf:
        return abs(slope)
    length = norm(bent)
    unseen = slope - curvature / length * inner(residual, bent) / length
    return min(abs(slope), abs(unseen) + slope / curvature * slope / 2)


def _is_like_a_picture(model: Model) -> bool:
    """Whether it is one, or is as large and has columns of about one size. Only then is the gap estimated."""
    large = model.space.entries >= PICTURE
    return is_picture(model.space, model.maps) or (large and float(model.scaling.min()) ** 2 >= FLOOR)


def _at_a_long_step(scales: Scales, block: Block) -> Residuals | None:
    """Return a block's s and its Fenchel gap, or None if no long step suits it."""
    if block.has_gradient or block.is_set or not scales.value(block) < math.inf:
        return None
    y, marks = scales.duals[block], scales.outlying_summands(block)
    ordinary = norm(scales.arguments[block] if marks is None else np.where(marks, 0, scales.arguments[block]))
    length = LONG * ordinary / (norm(y) or math.nan)
    if not 0 < length < math.inf or (marks is not None and block.takes_one_step):
        return None
    if scales.is_single and marks is None:
        return _in_single(scales, block, length)
    step: Step = length if marks is None else np.where(marks, FLOOR**2 * scales.step(block), length)
    u = scales.arguments[block]
    point = block.prox_or_nan(u + step * y, step)
    subgradient = u - point
    subgradient /= step
    subgradient += y
    return Residuals(subgradient, 0.0, fenchel_gap(scales, block, u, point, subgradient))


def _in_single(scales: Scales, block: Block, length: float) -> Residuals:
    """The same in 32 bits, with two arrays at a time.

    The long step leaves an error of Λ eps in p, which would hide a gap. A second prox at a balanced step removes it.
    """
    w = length * scales.duals[block]
    w += scales.arguments[block]
    scales.release(block)
    point = block.prox_or_nan(w, length)
    w -= point
    w /= LONG
    w += point
    del point
    point = block.prox_or_nan(w, length / LONG)
    subgradient = w
    subgradient -= point
    subgradient /= length / LONG
    conjugate = inner(subgradient, point) - block.value(point)
    del point
    gap = scales.value(block) + conjugate - inner(subgradient, block.argument(scales.x))
    return Residuals(subgradient, 0.0, abs(gap) if math.isfinite(gap) else math.inf)


def fenchel_gap(scales: Scales, block: Block, u: Array, point: Array, subgradient: Array) -> float:
    """Return a block's Fenchel gap. Outliers are summed separately, or the others would be lost to rounding."""
    if (marks := scales.outlying_summands(block)) is None:
        at_u = scales.value(block) if u is scales.arguments[block] else None
        return _gap(block, u, point, subgradient, at_u)
    if block.takes_one_step:
        return math.inf
    rest = _gap(block, scales.at_anchor(block, marks, u), scales.at_anchor(block, marks, point), subgradient)
    own = _gap(block, np.where(marks, u, point), point, subgradient)
    return rest + max(own - scales.eps * abs(scales.value(block)), 0.0)


def _gap(block: Block, u: Array, point: Array, subgradient: Array, at_u: float | None = None) -> float:
    """Return h(u) − h(p) − ⟨s, u − p⟩, or inf if a value is not finite. Where it is negative, that is its error."""
    gap = (block.value(u) if at_u is None else at_u) - block.value(point) - inner(subgradient, u - point)
    return abs(gap) if math.isfinite(gap) else math.inf
