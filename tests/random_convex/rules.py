"""The calculus and the terms that act through a map, and the drawing of a term of any kind."""

import cvxpy as cp
import numpy as np

from random_convex.functions import dot, flat
from random_convex.sets import between, bounds_around, l1_ball, l2_ball
from random_convex.space import KINDS, Term, kind

FUNCTIONS = ("fit", "penalty", "barrier")
PLAIN = (*FUNCTIONS, "set")


def draw(s, roles, wanted=lambda kind: True):
    """Return a term that has one of the roles, or None if none suits the space."""
    kinds = [kind for kind in KINDS if kind.role in roles and wanted(kind) and (s.modelling or not kind.modelling)]
    kinds = [kind for kind in kinds if s.extended or not kind.extended]
    for index in s.rng.permutation(len(kinds)):
        if term := draw_kind(s, kinds[index]):
            return term
    return None


def draw_kind(s, kind):
    """Return a term of this kind or None, making up for an origin or for units that the kind does not take."""
    if np.ndim(s.origin) and not kind.origin:
        term = draw_kind(s.but(origin=0.0), kind)
        return term and term.inside(f"translate({term.source}, {s.text(s.origin)})")
    if np.ndim(s.unit) and not kind.units:
        if not (s.squeezed and (kind.role == "penalty" or kind.draw in (l1_ball, l2_ball))):
            return None
        if np.ndim(s.origin):
            return draw_kind(s, kind._replace(origin=False))
        shares = s.unit / s.unit.max()
        anchor = s.snap(shares * s.anchor) if kind.draw is l2_ball else shares * s.anchor
        term = kind.draw(s.but(anchor=anchor, unit=s.unit.max()))
        return term and term.inside(term.source, lambda u: cp.multiply(shares, u))
    return kind.draw(s)


def as_own(s, term):
    """Return the term as a user would write it, with all, some or none of its properties."""
    form = s.pick("Own({})", "Own({}, declared=True)", "from_functions(op := {}, op.prox, convex=True)")
    if term.source.startswith(("Box", "L1Ball", "L2Ball", "Simplex", "Affine", "HalfSpace")) and "from_" in form:
        form = "from_projection(lambda x, op={}: op.prox(x, 1.0), convex=True)"
    return term.inside(form.format(term.source))


def draw_anchor(s, shape):
    """Return a point that is arbitrary, or lies in some of the cones."""
    anchor = s.normal(shape)
    if len(shape) == 2 and shape[0] == shape[1] and s.chance(0.7):
        return s.snap(anchor @ anchor.T / 4) + np.eye(shape[0])
    if s.chance(0.4):
        return anchor
    anchor = s.positive(shape)
    if len(shape) == 1 and s.chance(0.3):
        anchor[0] += s.snap(np.linalg.norm(anchor[1:]))
    return anchor


@kind("rule", units=True, origin=True)
def scaled(s):
    factor = s.pick(0.25, 4.0)
    term = draw(s.but(worth=s.worth / factor), PLAIN)
    return term.inside(f"{factor} * ({term.source})")


@kind("rule", units=True)
def translate(s):
    inner = draw_anchor(s, s.shape)
    shift, term = s.anchor - inner, draw(s.but(anchor=inner), PLAIN)
    return term.inside(f"translate({term.source}, {s.point(shift)})", lambda u: u - shift)


@kind("rule", units=True)
def tilt(s):
    c, term = s.normal(), draw(s, PLAIN)
    return Term(f"tilt({term.source}, {s.weight(c)})", lambda u: term.cost(u) + dot(c, u), term.constraints)


@kind("rule")
def add_quadratic(s):
    a, term = s.positive(), draw(s, PLAIN)
    source = f"add_quadratic({term.source}, {s.weight(a, 2)})"
    return Term(source, lambda u: term.cost(u) + a / 2 * cp.sum_squares(u), term.constraints)


@kind("rule")
def precompose(s):
    n = s.shape[0]
    if not s.is_vector:
        return None
    if s.exact:
        mirror = s.signs(n) * (np.arange(n) < (4 if n >= 4 else 2))
        Q = s.rng.permutation(np.eye(n) - 2 * np.outer(mirror, mirror) / (mirror @ mirror))
    else:
        Q = np.linalg.qr(s.rng.standard_normal((n, n)))[0]
    Q, gain = Q[: s.count(2, n)], s.pick(1, 2)
    term = draw(s.but(anchor=Q @ s.anchor, unit=gain * s.unit, ray=None), PLAIN)
    return term.inside(f"precompose({term.source}, {s.text(gain * Q)})", lambda u: Q @ u)


@kind("rule", units=True)
def separable(s):
    if not s.is_vector or s.shape[0] < 4:
        return None
    cut = s.count(2, s.shape[0] - 2)
    head, tail = slice(cut), slice(cut, None)
    first, second = (
        draw(s.but(anchor=s.anchor[block], unit=s.unit[block] if np.ndim(s.unit) else s.unit, ray=None), PLAIN)
        for block in (head, tail)
    )
    return Term(
        f"separable({first.source}, {second.source}, blocks={[cut, s.shape[0] - cut]})",
        lambda u: first.cost(u[head]) + second.cost(u[tail]),
        lambda u: first.constraints(u[head]) + second.constraints(u[tail]),
    )


def composed(s, roles):
    if not s.is_vector:
        return None
    K = s.matrix(s.count(2, 2 * s.shape[0]))
    shifted = np.any(s.origin) or s.chance(0.6)
    inner = draw_anchor(s, (len(K),)) if shifted else K @ s.anchor
    b, unit = K @ s.anchor - inner, s.pick(1.0, 1.0, np.sqrt(s.worth))
    image = s.but(anchor=inner, unit=unit, origin=0.0, ray=None, storage="")
    losses = draw(image, roles, lambda kind: kind.modelling) if s.chance(0.5) else None
    term = losses or draw(image, roles)
    if s.chance(0.1):
        term = as_own(s, term)
    if not shifted:
        return term.inside(f"compose({term.source}, {s.mapped(K, unit)[0]})", lambda u: K @ u)
    return term.inside("compose({}, {}, {})".format(term.source, *s.mapped(K, unit, b)), lambda u: K @ u - b)


@kind("mapped function", units=True, origin=True, modelling=True)
def composed_function(s):
    return composed(s, FUNCTIONS)


@kind("mapped set", units=True, origin=True, modelling=True)
def composed_set(s):
    return composed(s, ("set",))


@kind("mapped set", units=True, origin=True, modelling=True)
def inequalities(s):
    if not s.is_vector:
        return None
    A = s.matrix(s.count(1, 2 * s.shape[0]))
    lower, upper = bounds_around(s, A @ s.anchor)
    source = "Inequalities({}, {}, {})".format(*s.mapped(A, s.pick(1, np.max(s.unit)), lower, upper))
    return Term(source, constraints=lambda u: between(lower, upper, A @ u))


@kind("mapped function", modelling=True)
def total_variation(s):
    if s.is_vector and s.chance(0.5):
        return None
    w, isotropic = s.positive(), s.chance(0.5)
    down, across = (np.diff(np.eye(n), axis=0, append=np.eye(n)[-1:]) for n in (s.shape[0], s.shape[-1]))

    def cost(u):
        if u.ndim == 1:
            return w * cp.norm1(down @ u)
        differences = cp.vstack([cp.vec(down @ u, order="C"), cp.vec(u @ across.T, order="C")])
        return w * cp.sum(cp.norm(differences, 2, axis=0) if isotropic else cp.abs(differences))

    return Term(f"TotalVariation({s.weight(w)}, isotropic={isotropic})", cost)


@kind("mapped function", modelling=True, extended=True)
def weighted_total_variation(s):
    """A matrix is differenced along both axes, or along one, with the other for its colours."""
    axes = s.pick((0,), (0,) if s.is_vector else s.pick((1,), (0, 1)))
    isotropic, coupled, spacing = s.chance(0.5), s.chance(0.6), [s.pick(0.5, 1.0, 2.0) for _ in axes]
    w = s.positive(tuple(s.shape[axis] for axis in axes))
    steps = [np.diff(np.eye(n), axis=0, append=np.eye(n)[-1:]) / h for n, h in zip(w.shape, spacing, strict=True)]

    def cost(u):
        if len(axes) == 1:
            parts = cp.reshape(steps[0] @ (u.T if axes[0] else u), (w.size, -1), order="C")
            return w @ cp.norm(parts, 2 if coupled else 1, axis=1)
        parts = cp.vstack([flat(steps[0] @ u), flat(u @ steps[1].T)])
        return w.ravel() @ cp.norm(parts, 2 if isotropic else 1, axis=0)

    keywords = f"isotropic={isotropic}, axes={axes}, spacing={spacing}, coupled={coupled}"
    return Term(f"TotalVariation({s.weight(w)}, {keywords})", cost)
