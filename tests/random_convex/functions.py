"""The convex functions of the catalogue, each beside its twin."""

import cvxpy as cp
import numpy as np

from random_convex.space import Term, kind


def dot(weights, u):
    return cp.sum(cp.multiply(weights, u))


def flat(u):
    return cp.vec(u, order="C")


@kind("fit", units=True, origin=True)
def least_squares(s, noise=1):
    if not (s.is_vector or s.modelling):
        return None
    A = s.matrix(s.count(1, 2 * s.shape[0]))
    b = A @ s.anchor + noise * s.normal((len(A), *s.shape[1:]))
    source = "LeastSquares({}, {})".format(*s.mapped(A, np.sqrt(s.worth), b))
    return Term(source, lambda u: cp.sum_squares(A @ u - b) / 2)


@kind("fit", units=True)
def quadratic(s):
    if not s.is_vector:
        return None
    B = s.matrix(s.count(1, 2 * s.shape[0]))
    q = B.T @ s.normal(len(B)) if s.chance(0.7) else s.normal()
    root = B / s.unit
    source = f"Quadratic({s.stored(s.worth * (root.T @ root))}, {s.weight(q)})"
    return Term(source, lambda u: cp.sum_squares(B @ u) / 2 + q @ u)


@kind("fit", units=True, origin=True)
def squared_norm(s):
    w, center = s.weights(), s.anchor + s.normal()
    return Term(f"SquaredNorm({s.weight(w, 2)}, {s.point(center)})", lambda u: dot(w / 2, cp.square(u - center)))


@kind("fit", units=True)
def logistic(s):
    if not s.is_vector:
        return None
    A = s.matrix(s.count(2 * s.shape[0], 4 * s.shape[0]))
    labels = s.signs(len(A))
    source = s.times(s.worth, f"Logistic({s.stored(A / s.unit)}, {s.text(labels)})")
    return Term(source, lambda u: cp.sum(cp.logistic(-cp.multiply(labels, A @ u))))


@kind("fit", units=True, origin=True)
def log_cosh(s):
    center = s.anchor + s.normal()
    u = f"(x - {s.point(center)}) / {s.text(s.unit)}"
    value = f"lambda x: {s.text(s.worth)} * logaddexp({u}, -{u}).sum()"
    gradient = f"lambda x: {s.weight(1)} * tanh({u})"
    source = f"Smooth({value}, {gradient}, {s.text(s.worth / np.min(s.unit) ** 2)}, convex=True)"
    return Term(source, lambda u: cp.sum(cp.logistic(2 * (u - center)) - (u - center)))


@kind("penalty", units=True, origin=True)
def zero(s):
    return Term("Zero()") if s.chance(0.3) else None


@kind("penalty", units=True)
def linear(s):
    c = s.normal()
    return Term(f"Linear({s.weight(c)})", lambda u: dot(c, u))


@kind("penalty")
def ridge(s):
    w = s.positive()
    return Term(f"SquaredNorm({s.weight(w, 2)})", lambda u: w / 2 * cp.sum_squares(u))


@kind("penalty")
def huber(s):
    delta = s.positive()
    source = s.times(s.worth / s.unit**2, f"Huber({s.text(delta * s.unit)})")
    return Term(source, lambda u: cp.sum(cp.huber(u, delta)) / 2)


@kind("penalty")
def l1(s, strength=1):
    w = strength * s.positive()
    return Term(f"L1({s.weight(w)})", lambda u: w * cp.sum(cp.abs(u)))


@kind("penalty", units=True)
def weighted_l1(s):
    w = s.positive(s.shape) * (s.rng.random(s.shape) < 0.8)
    return Term(f"L1({s.weight(w)})", lambda u: dot(w, cp.abs(u)))


@kind("penalty")
def l2_norm(s, strength=1):
    w = strength * s.positive()
    return Term(f"L2Norm({s.weight(w)})", lambda u: w * cp.norm(flat(u)))


@kind("penalty")
def l_inf(s):
    w = s.positive()
    return Term(f"LInf({s.weight(w)})", lambda u: w * cp.max(cp.abs(u)))


@kind("penalty", units=True)
def elastic_net(s):
    a, b = s.weights(), s.weights()
    return Term(f"ElasticNet({s.weight(a)}, {s.weight(b, 2)})", lambda u: dot(a, cp.abs(u)) + dot(b / 2, cp.square(u)))


@kind("penalty")
def group_l2(s):
    if not s.is_vector:
        return None
    labels, w = s.rng.integers(3, size=s.shape), s.positive()
    groups = [np.flatnonzero(labels == label).tolist() for label in np.unique(labels)]
    return Term(f"GroupL2({groups}, {s.weight(w)})", lambda u: w * sum(cp.norm(u[group]) for group in groups))


@kind("penalty")
def sorted_l1(s):
    if not s.is_vector:
        return None
    w = np.sort(s.positive(s.shape))[::-1]
    return Term(f"SortedL1({s.weight(w)})", lambda u: cp.dotsort(cp.abs(u), w))


@kind("penalty")
def total_variation_1d(s):
    w = s.positive()
    if not s.is_vector or s.shape[0] < 2:
        return None
    return Term(f"TotalVariation1D({s.weight(w)})", lambda u: w * cp.norm1(cp.diff(u)))


@kind("penalty")
def nuclear(s):
    w = s.positive()
    return None if s.is_vector else Term(f"Nuclear({s.weight(w)})", lambda u: w * cp.normNuc(u))


@kind("penalty")
def spectral(s):
    if s.is_vector:
        return None
    w = s.positive()
    name, norm = s.pick(("LInf", cp.sigma_max), ("L1", cp.normNuc), ("L2Norm", lambda u: cp.norm(u, "fro")))
    return Term(f"spectral({name}({s.weight(w)}))", lambda u: w * norm(u))


@kind("penalty")
def squared_distance(s):
    r = s.positive()
    inner, excess = s.pick(
        (f"L2Ball({s.point(r)})", lambda u: cp.norm(flat(u)) - r),
        (f"Box({s.point(-r)}, {s.point(r)})", lambda u: cp.abs(u) - r),
        ("NonNegative()", lambda u: -u),
    )
    source = s.times(s.worth / s.unit**2, f"SquaredDistance({inner})")
    return Term(source, lambda u: cp.sum(cp.square(cp.pos(excess(u)))) / 2)


@kind("penalty")
def envelope(s):
    w, mu = s.positive(), s.positive()
    name, size = s.pick(("L1", cp.abs), ("L2Norm", lambda u: cp.norm(flat(u))))
    source = f"envelope({name}({s.weight(w)}), {s.text(mu * s.unit**2 / s.worth)})"
    return Term(source, lambda u: cp.sum(cp.huber(size(u), w * mu)) / (2 * mu))


@kind("penalty")
def conjugate(s):
    a, b = s.positive(), s.positive()
    inner, cost = s.pick(
        (f"Simplex({s.weight(a)})", lambda u: a * cp.max(u)),
        (f"Box({s.weight(-a)}, {s.weight(b)})", lambda u: cp.sum(cp.maximum(-a * u, b * u))),
        (f"SquaredNorm({s.text(a * s.unit**2 / s.worth)})", lambda u: cp.sum_squares(u) / (2 * a)),
        (f"L1Ball({s.weight(a)})", lambda u: a * cp.max(cp.abs(u))),
    )
    return Term(f"conjugate({inner})", cost)


@kind("penalty", modelling=True)
def l21(s):
    w, axis = s.positive(), s.pick(0, -1)
    source = f"L21({s.weight(w)}, axis={axis})"
    return Term(source, lambda u: w * cp.sum(cp.norm(u, 2, axis=None if u.ndim == 1 else axis % 2)))


@kind("penalty", modelling=True)
def quantile_loss(s):
    q = s.count(1, 7) / 8
    return Term(s.times(s.worth / s.unit, f"QuantileLoss({q})"), lambda u: cp.sum(cp.maximum(q * u, (q - 1) * u)))


@kind("fit", modelling=True)
def margin_loss(s):
    if s.unit != 1:
        return None
    labels = s.signs(s.shape)
    name, loss = s.pick(("HingeLoss", lambda m: cp.pos(1 - m)), ("LogisticLoss", lambda m: cp.logistic(-m)))
    return Term(s.times(s.worth, f"{name}({s.text(labels)})"), lambda u: cp.sum(loss(cp.multiply(labels, u))))


@kind("barrier", modelling=True)
def poisson_loss(s):
    if s.anchor.min() <= 0:
        return None
    counts = s.rng.poisson(2, s.shape).astype(float)
    counts.flat[0] += 1
    seen = np.flatnonzero(counts)
    source = s.times(s.worth / s.unit, f"PoissonLoss({s.text(counts * s.unit)})")
    return Term(
        source,
        lambda u: cp.sum(u) - counts.ravel()[seen] @ (cp.log(flat(u)[seen]) + np.log(s.unit)),
        lambda u: [u >= 0],
    )


@kind("barrier")
def neg_log_det(s):
    if s.is_vector or not np.array_equal(s.anchor, s.anchor.T) or np.linalg.eigvalsh(s.anchor)[0] < 0.1:
        return None
    p = len(s.anchor)
    B = s.normal((s.count(1, 2 * p), p))
    S = B.T @ B / 2
    return Term(
        f"tilt({s.times(s.worth, 'NegLogDet()')}, {s.weight(S)})",
        lambda u: dot(S, u) - cp.log_det((u + u.T) / 2) - p * np.log(s.unit),
        lambda u: [cp.upper_tri(u - u.T) == 0, u >> 0],
    )


def sample_weights(s, shape):
    """Return weights of which a few are 0."""
    return s.positive(shape) * (s.rng.random(shape) < 0.9)


@kind("fit", units=True, extended=True)
def weighted_logistic(s):
    if not s.is_vector:
        return None
    A = s.matrix(s.count(2 * s.shape[0], 4 * s.shape[0]))
    labels, w = s.signs(len(A)), sample_weights(s, len(A))
    source = f"Logistic({s.stored(A / s.unit)}, {s.text(labels)}, weights={s.text(s.worth * w)})"
    return Term(source, lambda u: dot(w, cp.logistic(-cp.multiply(labels, A @ u))))


@kind("fit", modelling=True, extended=True)
def weighted_loss(s):
    if s.unit != 1:
        return None
    labels, counts, w = s.signs(s.shape), 1.0 + s.rng.poisson(1, s.shape), sample_weights(s, s.shape)
    name, data, loss = s.pick(
        ("HingeLoss", labels, lambda u: cp.pos(1 - cp.multiply(labels, u))),
        ("SquaredHingeLoss", labels, lambda u: cp.square(cp.pos(1 - cp.multiply(labels, u)))),
        ("LogisticLoss", labels, lambda u: cp.logistic(-cp.multiply(labels, u))),
        ("QuantileLoss", 0.25, lambda u: cp.maximum(u / 4, -3 * u / 4)),
    )
    if s.chance(0.3) and np.abs(s.anchor).max() < 5:
        name, data, loss = "LogPoissonLoss", counts, lambda u: cp.exp(u) - cp.multiply(counts, u)
        w = s.positive(s.shape)  # the twin's exp could overflow in an entry that costs nothing
    return Term(f"{name}({s.text(data)}, weights={s.text(s.worth * w)})", lambda u: dot(w, loss(u)))


@kind("fit", modelling=True, extended=True)
def softmax_loss(s):
    """The labels are smoothed by a tilt, so that the least value is attained."""
    if s.is_vector or s.unit != 1:
        return None
    samples, classes = s.shape
    labels, w = s.rng.integers(classes, size=samples), s.positive(samples)
    own = np.eye(classes)[labels]
    c = w[:, None] * (classes * own - 1) / 16
    source = f"tilt(SoftmaxLoss({labels.tolist()}, {s.text(s.worth * w)}, classes={classes}), {s.weight(c)})"
    return Term(source, lambda u: w @ cp.log_sum_exp(u, axis=1) + dot(c - w[:, None] * own, u))


@kind("barrier", modelling=True, extended=True)
def weighted_poisson_loss(s):
    if s.anchor.min() <= 0:
        return None
    counts, w = 1.0 + s.rng.poisson(1, s.shape), s.positive(s.shape)
    source = f"PoissonLoss({s.text(counts * s.unit)}, weights={s.weight(w)})"
    return Term(source, lambda u: dot(w, u) - dot(w * counts, cp.log(u) + np.log(s.unit)), lambda u: [u >= 0])


@kind("barrier", extended=True)
def entropy(s):
    if s.anchor.min() <= 0 or s.unit != 1:
        return None
    return Term(s.times(s.worth, "Entropy()"), lambda u: -cp.sum(cp.entr(u)), lambda u: [u >= 0])


@kind("penalty", extended=True)
def sum_largest(s):
    k = s.count(1, s.anchor.size - 1)  # CVXPY fails on the sum of all
    return Term(s.times(s.worth / s.unit, f"SumLargest({k})"), lambda u: cp.sum_largest(flat(u), k))


@kind("penalty", extended=True)
def distance(s):
    r = s.positive()
    inner, cost = s.pick(
        (f"L2Ball({s.point(r)})", lambda u: cp.pos(cp.norm(flat(u)) - r)),
        (f"Box({s.point(-r)}, {s.point(r)})", lambda u: cp.norm(cp.pos(cp.abs(flat(u)) - r))),
    )
    return Term(s.times(s.worth / s.unit, f"Distance({inner})"), cost)


def draw_axis(s):
    """Return an axis as opsplit and as CVXPY take it, and the shape of an array with a number for each slice."""
    axis = s.pick(0, -1)
    return (axis, None, ()) if s.is_vector else (axis, axis % 2, (s.shape[1 - axis % 2],))


@kind("penalty", modelling=True, extended=True)
def weighted_l21(s):
    axis, along, outer = draw_axis(s)
    w = s.positive(outer)
    return Term(f"L21({s.weight(w)}, axis={axis})", lambda u: dot(w, cp.norm(u, 2, axis=along)))


@kind("penalty", extended=True)
def radial(s):
    (axis, along, _), a = draw_axis(s), s.positive()
    inner, cost = s.pick(
        (s.times(s.worth / s.unit**2, f"Huber({s.text(a * s.unit)})"), lambda n: cp.sum(cp.huber(n, a)) / 2),
        (f"LInf({s.weight(a)})", lambda n: a * cp.max(n)),
    )
    return Term(f"radial({inner}, {axis})", lambda u: cost(cp.norm(u, 2, axis=along)))
