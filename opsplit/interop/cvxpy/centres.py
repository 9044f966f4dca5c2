"""Linear maps of a cone onto itself, which bring a point with entries of very different sizes to its middle.

The entries of a cone share one step, so no scaling of the rows helps with exp(15) ≤ t, whose triple is (15, 1, 3e6).
But these maps keep each cone as it is, and so the programme:

    exponential               (r, s, t) ↦ (r − ρs, s, t·exp −ρ)
    power, of exponent α      (x, y, z) ↦ (x·exp −ρ, y·exp ρ, z·exp (1 − 2α)ρ)
    rotated second-order      (u, v, w) ↦ (u·exp −ρ, v·exp ρ, w),  where u and v are t ± x₁ for the cone ‖x‖ ≤ t
"""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from opsplit.core.arrays import Array
from opsplit.interop.cvxpy.programme import Programme

_OFF_CENTRE = 2.0  # a smaller ρ is not worth new duals and steps
_STRIDE = 10.0  # the most that ρ changes at once, since it is read from an unfinished run
_FARTHEST = 100.0  # a solution at infinity, or at the apex, would draw ρ on without end


class Centres(NamedTuple):
    """The ρ of each cone. Two such maps in a row are the map of the sum."""

    exponential: Array
    power: Array
    second_order: Array


def origin(programme: Programme) -> Centres:
    """Return the centres that change nothing."""
    counts = len(programme.exponential), len(programme.power), len(programme.second_order[0])
    return Centres(*map(np.zeros, counts))


def rotated_cones(programme: Programme) -> Array:
    """Mark the second-order cones whose first two rows are a sum and a difference, as CVXPY writes w² ≤ uv."""
    starts, sizes = programme.second_order
    marks = sizes > 2
    if not marks.any():
        return marks
    data = sparse.hstack([programme.A, sparse.csr_array(programme.b[:, None])], format="csr")
    first, second = data[starts[marks]], data[starts[marks] + 1]
    plus, minus, either = (np.diff(each.indptr) for each in (first + second, first - second, abs(first) + abs(second)))
    marks[marks] = (np.minimum(plus, minus) > 0) & (plus + minus < 2 * either)
    return marks


def has_centres(programme: Programme) -> bool:
    """Whether it has a cone that can be centred."""
    if programme.exponential.size or programme.power.size:
        return True
    return bool(programme.second_order[0].size and rotated_cones(programme).any())


def moves_to(programme: Programme, centres: Centres, x: Array) -> Centres | None:
    """Return what to add to the centres to bring x to the middle of the cones, or None if it is near enough."""
    centred = recentred(programme, centres)
    slack, starts, rotated = centred.b - centred.A @ x, programme.second_order[0], rotated_cones(programme)
    wanted = origin(programme)
    with np.errstate(all="ignore"):
        r, s, _ = slack[programme.exponential].T
        wanted.exponential[:] = np.where(s > 0, r / s, 0.0)
        wanted.power[:] = _half_log_ratio(*slack[programme.power].T[:2])
        t, first = slack[starts[rotated]], slack[starts[rotated] + 1]
        wanted.second_order[rotated] = _half_log_ratio(t + first, t - first)
    moves = [
        (old + np.nan_to_num(new).clip(-_STRIDE, _STRIDE)).clip(-_FARTHEST, _FARTHEST) - old
        for old, new in zip(centres, wanted, strict=True)
    ]
    return Centres(*moves) if np.abs(np.concatenate(moves)).max(initial=0) > _OFF_CENTRE else None


def _half_log_ratio(u: Array, v: Array) -> Array:
    return np.where((u != 0) & (v != 0), np.log(np.abs(u / v)) / 2, 0.0)


def _factors(programme: Programme, centres: Centres) -> list[Any]:
    """Return the map on the rows as factors, first to last. Their product would lose the smaller of u and v."""
    total, starts = programme.b.size, programme.second_order[0]
    rho = centres.second_order[centres.second_order != 0]
    u = starts[centres.second_order != 0]
    v, (r, s, t), (x, y, z) = u + 1, programme.exponential.T, programme.power.T

    def matrix(diagonal: Array, values: Array, rows: Array, columns: Array) -> Any:
        every = np.arange(total)
        return sparse.csr_array((np.r_[diagonal, values], (np.r_[every, rows], np.r_[every, columns])), (total, total))

    logs, signs, halves = np.zeros(total), np.ones(total), np.ones(total)
    logs[t], logs[u], logs[v] = -centres.exponential, -rho, rho
    logs[x], logs[y], logs[z] = -centres.power, centres.power, (1 - 2 * programme.alpha) * centres.power
    middle = matrix(np.exp(logs), -centres.exponential, r, s)
    if not u.size:
        return [middle]
    signs[v], halves[u], halves[v] = -1.0, 0.5, 0.5
    mix = matrix(signs, np.ones(2 * u.size), np.r_[u, v], np.r_[v, u])
    return [mix, middle, sparse.diags_array(halves) @ mix]


def recentred(programme: Programme, centres: Centres) -> Programme:
    """Return the same programme, with each cone's rows mapped."""
    if not any(map(np.any, centres)):
        return programme
    A, b = programme.A, programme.b
    for factor in _factors(programme, centres):
        A, b = sparse.csr_array(factor @ A), factor @ b
    A.eliminate_zeros()
    return programme._replace(A=A, b=b)


def duals_before(programme: Programme, centres: Centres, duals: Array) -> Array:
    """Return the duals of a programme, given those of its `recentred` form."""
    if any(map(np.any, centres)):
        for factor in reversed(_factors(programme, centres)):
            duals = factor.T @ duals
    return duals
