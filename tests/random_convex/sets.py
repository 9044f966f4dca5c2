"""The convex sets of the catalogue, each beside its twin. Each holds the anchor of its space."""

import cvxpy as cp
import numpy as np

from random_convex.functions import dot, draw_axis, flat
from random_convex.space import Term, kind


def between(lower, upper, u):
    """Return the constraints lower ≤ u ≤ upper, without the infinite ones and with equal bounds as equations."""
    lower, upper = (np.broadcast_to(bound, u.shape).ravel() for bound in (lower, upper))
    u, equal = flat(u), lower == upper
    below, above = np.isfinite(lower) & ~equal, np.isfinite(upper) & ~equal
    return [
        *([u[equal] == lower[equal]] if equal.any() else []),
        *([u[below] >= lower[below]] if below.any() else []),
        *([u[above] <= upper[above]] if above.any() else []),
    ]


def bounds_around(s, middle):
    """Return bounds that hold `middle`. Some are infinite, and a few are equal."""
    free = s.rng.random(middle.shape) < 0.9
    below, above = (np.where(s.rng.random(middle.shape) < 0.2, np.inf, s.positive(middle.shape)) for _ in range(2))
    return middle - np.where(free, below, 0), middle + np.where(free, above, 0)


def box_of(s, lower, upper):
    return Term(f"Box({s.point(lower)}, {s.point(upper)})", constraints=lambda u: between(lower, upper, u))


def half_space_of(s, a, b):
    source = f"HalfSpace({s.text(a / s.unit)}, {s.text(b + np.sum(a / s.unit * s.origin))})"
    return Term(source, constraints=lambda u: [dot(a, u) <= b])


def ball_of(s, radius, center):
    source = f"L2Ball({s.text(radius * s.unit)}, {s.point(center)})"
    return Term(source, constraints=lambda u: [cp.norm(flat(u - center)) <= radius])


def affine_of(s, A, b):
    return Term("Affine({}, {})".format(*s.mapped(A, s.pick(1, np.max(s.unit)), b)), constraints=lambda u: [A @ u == b])


def direction(s):
    """Return an array of the space's shape that is not zero."""
    drawn = s.normal()
    drawn.flat[s.rng.integers(drawn.size)] = s.pick(-1, 1)
    return drawn


@kind("set", units=True, origin=True)
def point(s):
    return Term(f"Point({s.point(s.anchor)})", constraints=lambda u: [u == s.anchor]) if s.chance(0.2) else None


@kind("set", units=True, origin=True)
def box(s):
    if s.chance(0.3):
        return box_of(s, s.anchor.min() - s.positive(), s.anchor.max() + s.positive())
    return box_of(s, *bounds_around(s, s.anchor))


@kind("set", units=True)
def non_negative(s):
    return Term("NonNegative()", constraints=lambda u: [u >= 0]) if s.anchor.min() >= 0 else None


@kind("set", units=True, origin=True)
def affine(s):
    if not (s.is_vector or s.modelling):
        return None
    A = s.matrix(s.count(1, max(s.shape[0] - 1, 1)))
    return affine_of(s, A, A @ s.anchor)


@kind("set", units=True, origin=True)
def half_space(s):
    a = direction(s)
    return half_space_of(s, a, np.sum(a * s.anchor) + s.positive())


@kind("set")
def l1_ball(s):
    radius = np.abs(s.anchor).sum() + s.positive()
    return Term(f"L1Ball({s.point(radius)})", constraints=lambda u: [cp.sum(cp.abs(u)) <= radius])


@kind("set", origin=True)
def l2_ball(s):
    center = s.pick(0.0, s.anchor + s.normal())
    return ball_of(s, s.snap(np.linalg.norm(s.anchor - center)) + s.positive(), center)


@kind("set")
def simplex(s):
    total = s.anchor.sum()
    if s.anchor.min() < 0 or total == 0:
        return None
    return Term(f"Simplex({s.point(total)})", constraints=lambda u: [u >= 0, cp.sum(u) == total])


@kind("set")
def second_order_cone(s):
    if not s.is_vector or s.shape[0] < 2 or np.linalg.norm(s.anchor[1:]) > s.anchor[0]:
        return None
    return Term("SecondOrderCone()", constraints=lambda u: [cp.norm(u[1:]) <= u[0]])


@kind("set")
def psd_cone(s):
    if s.is_vector or not np.array_equal(s.anchor, s.anchor.T) or np.linalg.eigvalsh(s.anchor)[0] < 0:
        return None
    return Term("PSDCone()", constraints=lambda u: [cp.upper_tri(u - u.T) == 0, u >> 0])


@kind("set")
def dual_ball(s):
    sizes = [("L1", lambda u: cp.max(cp.abs(u))), ("LInf", lambda u: cp.sum(cp.abs(u)))]
    name, size = s.pick(*sizes) if s.is_vector else ("Nuclear", cp.sigma_max)
    radius = s.snap(size(s.anchor).value) + s.positive()
    return Term(f"conjugate({name}({s.point(radius)}))", constraints=lambda u: [size(u) <= radius])


@kind("set", extended=True)
def simplices(s):
    axis, along, _ = draw_axis(s)
    total = s.anchor.sum(axis=along)
    if s.anchor.min() < 0 or np.min(total) == 0:
        return None
    upper = s.pick(np.inf, s.anchor.max() + s.positive() / 4, s.anchor + s.positive(s.shape) / 4)
    source = f"Simplex({s.point(total)}, upper={s.point(upper)}, axis={None if s.is_vector else axis})"
    return Term(source, constraints=lambda u: [*between(0, upper, u), cp.sum(u, axis=along) == total])


@kind("set", extended=True)
def balls(s):
    (axis, along, outer), p = draw_axis(s), s.pick(1, 2)
    radius = s.snap(np.linalg.norm(s.anchor, p, axis=along)) + s.positive(outer)
    source = f"L{p}Ball({s.point(radius)}, axis={axis})"
    return Term(source, constraints=lambda u: [cp.norm(u, p, axis=along) <= radius])


def cones_of(s, name, length, member, constraint):
    """Return cones on slices of this length, moved so that they hold the anchor. `member` draws one point inside."""
    axes = [axis for axis, side in enumerate(s.shape) if side == length]
    if not axes:
        return None
    axis = s.pick(*axes)
    inside = np.array([member() for _ in range(s.anchor.size // length)])
    shift = s.anchor - (inside if axis else inside.T).reshape(s.shape)

    def constraints(u):
        return [constraint((u - shift).T if axis else cp.reshape(u - shift, (length, -1), order="C"))]

    return Term(f"translate({name}axis={axis}), {s.point(shift)})", constraints=constraints)


@kind("set", extended=True)
def second_order_cones(s):
    def member():
        tail = s.normal(length - 1)
        return [s.snap(np.linalg.norm(tail)) + s.positive(), *tail]

    if (length := s.pick(*s.shape)) < 2:
        return None
    return cones_of(s, "SecondOrderCone(", length, member, lambda v: cp.norm(v[1:], axis=0) <= v[0])


@kind("set", extended=True)
def exponential_cones(s):
    def member():
        y = s.positive()
        x = min(s.normal(()), y)
        return [x, y, s.snap(y * np.exp(x / y)) + s.positive()]

    return cones_of(s, "ExponentialCone(", 3, member, lambda v: cp.ExpCone(v[0], v[1], v[2]))


@kind("set", extended=True)
def power_cones(s):
    def member():
        x, y = s.positive(2)
        return [x, y, s.snap(s.rng.uniform(-0.7, 0.7) * min(x, y))]

    alpha = s.count(1, 7) / 8
    return cones_of(s, f"PowerCone({alpha}, ", 3, member, lambda v: cp.PowCone3D(v[0], v[1], v[2], alpha))


def behind(s, corner, normal):
    """Return a set that holds `corner` and lies in ⟨normal, u − corner⟩ ≤ 0. A ball meets that plane nowhere else."""
    level = np.sum(normal * corner)
    choices = ["half-space", "box", *["ball"] * (np.ndim(s.unit) == 0), *["plane"] * s.is_vector]
    match s.pick(*choices):
        case "half-space":
            return half_space_of(s, normal, level)
        case "box":
            width = s.pick(s.positive(s.shape), np.inf)
            lower, upper = np.where(normal < 0, corner, corner - width), np.where(normal > 0, corner, corner + width)
            return box_of(s, lower, upper)
        case "ball":
            return ball_of(s, np.linalg.norm(normal), corner - normal)
        case _:
            return affine_of(s, normal[None], np.array([level]))


def facing(s, gap):
    """Return two sets on either side of a plane through the anchor: touching there, or at least `gap` apart."""
    normal = direction(s)
    return [behind(s, s.anchor, normal), behind(s, s.anchor + gap * np.sign(normal), -normal)]
