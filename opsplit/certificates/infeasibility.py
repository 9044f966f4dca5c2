"""Farkas' lemma, through the proxes alone.

A far point and its projection give a half-space {u : ⟨nᵢ, u − pᵢ⟩ ≤ 0} that holds a block's domain. If Σ Kᵢᴴnᵢ = 0 and
one x has Σ ⟨nᵢ, Kᵢx − bᵢ − pᵢ⟩ > 0, then every x has, so none lies in all the domains.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from opsplit.certificates.scales import Scales
from opsplit.core.arrays import Array, distance, inner, norm
from opsplit.core.probes import domain_point
from opsplit.linalg.equilibration import filled
from opsplit.model.blocks import Block
from opsplit.model.iterate import Duals
from opsplit.model.model import Model

_FAR = 1e8  # how far out the domains are probed, relative to the size of the candidate
_RADIUS = 1e6  # how far out they have to be shown disjoint. Its inverse is the least gap that counts
_OUTSIDE = 1e-2  # a projection that undoes less than this share of a long move may be rounding, and gives no normal
_ROUNDING = 1e-14  # the relative error in the projection of a far point


class _HalfSpace(NamedTuple):
    """`gap` is a lower bound on ⟨n, u − p⟩ over the domain."""

    normal: Array
    gap: float


def farkas_vector(model: Model, blocks: Sequence[Block], x: Array, directions: Duals) -> Duals | None:
    """Return normals near these directions that prove the domains disjoint, or None. x gives only the scale."""
    if not (blocks := [block for block in blocks if block.key in directions and not block.facts.smooth]):
        return None
    scales = Scales(model, x, {})
    arguments = [block.argument(x) for block in blocks]
    nearest = [domain_point(block.op, u) for block, u in zip(blocks, arguments, strict=True)]
    if len(points := [point for point in nearest if point is not None]) < len(blocks):
        return None
    # A point at 0 has no size, so the distance to the domains counts as one too.
    each = zip(blocks, arguments, points, strict=True)
    violation = max(float((np.abs(u - point) / model.row_scaling(block)).max()) for block, u, point in each)
    around = np.maximum(scales.of_x, violation * model.scaling)
    sizes = [block.K.magnitudes(around) + np.abs(block.offset) for block in blocks]
    sizes = [np.maximum(own, _ROUNDING * filled(own)) for own in sizes]  # or any error in an empty row would be a gap

    def half_space(i: int, direction: Array) -> _HalfSpace | None:
        return _half_space(blocks[i], arguments[i], points[i], direction, filled(sizes[i] + np.abs(points[i])))

    found = [half_space(i, directions[block.key]) for i, block in enumerate(blocks)]
    if len(spaces := [space for space in found if space is not None]) < len(blocks):
        return None

    def proves() -> tuple[bool, Array]:
        parts = [block.K.adjoint(space.normal) for block, space in zip(blocks, spaces, strict=True)]
        total = sum(parts[1:], parts[0])
        gap = sum(space.gap for space in spaces)
        size = sum(inner(np.abs(space.normal), own) for own, space in zip(sizes, spaces, strict=True))
        return gap > max(size / _RADIUS, _RADIUS * inner(np.abs(total), around)), total

    proven, total = proves()
    for i, block in enumerate(blocks):
        if not proven and block.K.is_identity:  # a bounded set has a half-space for any normal, so it can take the rest
            spaces[i] = half_space(i, spaces[i].normal - total.reshape(sizes[i].shape)) or spaces[i]
            proven, total = proves()
    return {block.key: space.normal for block, space in zip(blocks, spaces, strict=True)} if proven else None


def _half_space(block: Block, u: Array, nearest: Array, direction: Array, sizes: Array) -> _HalfSpace | None:
    """Go far along a direction from the point of the domain that is nearest to u, and project back."""
    lengths = np.abs(direction)
    if not 0 < (longest := float(lengths.max())) < np.inf:
        return _HalfSpace(np.zeros_like(u), 0.0) if longest == 0 else None
    if block.ties is not None:
        sizes, lengths = (block.group_norms(each) for each in (sizes, lengths))
    step = _FAR * sizes / np.maximum(lengths, _ROUNDING * longest)
    move, point = step * direction, nearest
    for _ in range(2):  # the first point may lie far from where the half-space touches, which tilts it
        far = point + move
        if (found := domain_point(block.op, far)) is None:
            return None
        point = found
    if not block.facts.separable and not distance(far, point) > _OUTSIDE * norm(move):
        return _HalfSpace(np.zeros_like(far), 0.0)
    uncertain = np.abs(far) if block.ties is None else block.group_norms(np.abs(far))
    error = _ROUNDING * inner(uncertain * (far != point) / step, np.abs(point - u))
    # A projection from afar may be off by more than that, but the half-space has to hold the nearest point too.
    normal = (far - point) / step
    return _HalfSpace(normal, min(inner(normal, u - point) - error, inner(normal, u - nearest)))
