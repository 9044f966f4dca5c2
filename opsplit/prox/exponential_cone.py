"""The exponential cone.

Its curved edge is made of the rays through (ρ, 1, exp ρ), and its polar's of the normals (1, 1 − ρ, −exp −ρ) there. A
point (r, s, t) between the two is a sum of one of each, for the ρ at which

    ((ρ − 1)r + s)·exp ρ − (r − ρs)·exp −ρ = (ρ² − ρ + 1)t,

with both brackets on the left positive. Its projection is that onto the ray, and so lies on the edge whatever ρ is.
"""

import math

import numpy as np

from opsplit.core.arrays import Array
from opsplit.prox.slices import Slices
from opsplit.prox.triples import ConeOfTriples, Projection

_RATIO = 1e20  # beyond this ratio of two coordinates, the smaller is far below the rounding error of the point
_UPRIGHT = 60.0  # the ρ beyond which a ray is the z axis, far below rounding
_FLOOR = np.array([[-math.inf], [0.0], [0.0]])
_ROOT_E = math.exp(0.5)
# The normal of the plane that holds the ray and its normal for ρ = ½. It points to the side where ρ is less.
_MIDDLE = np.array([-_ROOT_E / 2 - 1 / _ROOT_E, _ROOT_E + 0.5 / _ROOT_E, -0.75])
_MIRROR = np.array([[0, 1, 0], [1, 0, 0], [0, 0, -math.e]])
# The first four Taylor coefficients of `_root`'s h/w, times w, in terms of cw², cmw², τw, ρcmw², ρτw, ρ²τw, δ and 1.
_DERIVATIVES = np.array(
    [
        [-1, 0, -1, 1, 1, -1, 1, 0],
        [1, 1, 1, -1, -2, 0, 1, 1],
        [-0.5, -1, -1, 0.5, 0, 0, 0.5, 1],
        [1 / 6, 0.5, 0, -1 / 6, 0, 0, 1 / 6, 0.5],
    ]
)
# The same for `_refined`'s h, in terms of rE, sE, r/E, s/E, ρrE, ρs/E, t, ρt and ρ²t, with E = exp ρ.
_TAYLOR = np.array(
    [
        [-1, 1, -1, 0, 1, 1, -1, 1, -1],
        [0, 1, 1, 1, 1, -1, 1, -2, 0],
        [1 / 2, 1 / 2, -1 / 2, -1, 1 / 2, 1 / 2, -1, 0, 0],
        [1 / 3, 1 / 6, 1 / 6, 1 / 2, 1 / 6, -1 / 6, 0, 0, 0],
    ]
)
_SETTLED = 1e-4  # a change in ρ after which, at order 4, the next is below rounding
_WARM_STEPS = 4  # more would cost as much as to start afresh
_NEGLIGIBLE = np.array(1e-20)  # the exp ±ρ below which the curved edge is a coordinate plane, far below rounding
_ZERO, _ONE = np.array(0.0), np.array(1.0)  # NumPy takes half as long over these as over Python's numbers


class ExponentialCone(ConeOfTriples):
    """The closure of {(x, y, z): y > 0, y·exp(x/y) ≤ z}, for each triple along the axis.

    Its projection takes linear time, and needs real arrays in host memory.

    Args:
        axis: The axis that holds x, y and z. It has length 3.
    """

    def __init__(self, axis: int = -1) -> None:
        self._slice_along_one(axis)

    def _project_triples(self, triples: Array, slices: Slices) -> Array:
        r, s, t = triples
        with np.errstate(all="ignore"):  # every triple goes through every formula, and keeps the result that applies
            point = _onto_rays(triples, _ray(triples))
            # A point of the cone stays, and one with r, s ≤ 0 goes to the flat face.
            plain = np.where(s > 0, s * np.exp(r / s) <= t, r <= 0)
        return np.where(plain, np.maximum(triples, _FLOOR), point) if np.count_nonzero(plain) else point

    def _warm_projection(self) -> Projection:
        return _WarmProjection()


def _onto_rays(triples: Array, rho: Array) -> Array:
    """Return the projection of each triple onto the ray through (ρ, 1, exp ρ)."""
    rho = np.minimum(rho, _UPRIGHT)
    height = np.exp(rho)
    length = np.maximum(rho * triples[0] + triples[1] + height * triples[2], 0.0) / (rho * rho + height * height + 1.0)
    return np.array([length * rho, length, length * height])


def _ray(triples: Array) -> Array:
    """Return each triple's ρ. It is finite also in the polar cone, where the projection onto any ray is 0.

    Exchanging r with s, t with −t and ρ with 1 − ρ keeps the equation but for factors of e. So the root that is sought
    is at least ½, and the equation is divided by the r that is then positive.
    """
    mirrored = _MIDDLE.dot(triples) > 0
    turned = np.where(mirrored, _MIRROR.dot(triples), triples)
    ratios = (turned[1:] / turned[0]).clip(-_RATIO, _RATIO)
    root = np.fmin(np.fmax(_root(ratios[0], ratios[1], np.where(mirrored, math.e**2, 1.0)), 0.5), 2 * _RATIO)
    return np.where(mirrored, 1 - root, root)


def _root(m: Array, tau: Array, c: Array) -> Array:
    """Return the ρ = 1 − m + δ ≥ ½ for which h = δ − c(1 − ρm)w² − (ρ² − ρ + 1)τw is 0, with w = exp −ρ.

    With its polynomials held at a guess of ρ, this is Lambert's δ·exp δ = C, which starts δ within 1.5 of the root.
    From there one iteration of Householder's of order 4 and two of Halley's reach rounding, for all m and τ.
    """
    least, factors, terms = 1 - m, np.array([c, c * m, tau]), np.empty((8, m.size))
    terms[7] = 1
    delta, squared, plain, inner, outer = terms[6], terms[:2], terms[:3], terms[1:3], terms[3:5]

    def evaluate(rows: Array) -> Array:
        """Return some rows of `_DERIVATIVES` at δ. Stacks and a matrix product halve the number of calls."""
        rho = least + delta
        w = np.exp(-rho)
        np.multiply(factors, w, out=plain)
        np.multiply(squared, w, out=squared)
        np.multiply(inner, rho, out=outer)
        np.multiply(terms[4], rho, out=terms[5])
        values: Array = rows.dot(terms)
        return values

    np.maximum(np.log(_ROOT_E * (1 + np.maximum(tau, 0.0))) - least, 0.0, out=delta)
    C = np.maximum(delta - evaluate(_DERIVATIVES[0]), 0.0) * np.exp(delta)
    np.log(1 + C / (1 + delta), out=delta)
    h, h1, h2, h3 = evaluate(_DERIVATIVES)
    newton = h / h1
    delta -= h / (h1 - h / (h1 - newton * h2) * (h2 - newton * h3))
    for _ in range(2):
        h, h1, h2 = evaluate(_DERIVATIVES[:3])
        delta -= h / (h1 - h / h1 * h2)
    root: Array = least + delta
    return root


class _WarmProjection:
    """The projection for one run. It refines each triple's last ρ, and starts afresh where that gives no root."""

    def __init__(self) -> None:
        self.rho = np.empty(0)

    @np.errstate(all="ignore")
    def __call__(self, triples: Array, slices: Slices) -> Array:
        if self.rho.size != slices.count:
            self.rho = _ray(triples)
        r, s, t = triples[0], triples[1], triples[2]
        # As above, but also for the points so near to a coordinate plane that their ρ would be huge.
        plain = np.where(s > _ZERO, np.exp(r / s) <= np.maximum(t / s, _NEGLIGIBLE), r <= _ZERO)
        polar = (r > _ZERO) & (np.exp(s / r - _ONE) <= np.maximum(-t / r, _NEGLIGIBLE))
        between = (~(plain | polar)).nonzero()[0]
        if between.size == slices.count:
            point, self.rho = _onto_edge(triples, self.rho)
            return point
        nearest: Array = np.maximum(triples, _FLOOR)
        nearest[:2] *= ~polar
        nearest[:, between], self.rho[between] = _onto_edge(triples.take(between, axis=1), self.rho[between])
        return nearest


def _onto_edge(triples: Array, guess: Array) -> tuple[Array, Array]:
    """Return the projections of triples between the cone and its polar, and their ρ."""
    r, s, t = triples[0], triples[1], triples[2]
    rho = _refined(r, s, t, guess)
    height = np.exp(rho)
    length = (rho * r + s + height * t) / (rho * rho + height * height + _ONE)
    point = np.array([length * rho, length, length * height])
    # The equation has other roots too. At the right one, the parts along the ray and along its normal are positive.
    lost = (~(np.minimum(length, r + s - rho * s - t / height) > _ZERO)).nonzero()[0]
    if lost.size:
        rho[lost] = _ray(triples[:, lost])
        point[:, lost] = _onto_rays(triples[:, lost], rho[lost])
    return point, rho


def _refined(r: Array, s: Array, t: Array, rho: Array) -> Array:
    """Return the roots of h, the equation's left side less its right, by a few of Householder's iterations, or NaN."""
    for _ in range(_WARM_STEPS):
        height = np.exp(rho)
        rising, falling, rho_t = r * height, s / height, rho * t
        terms = [rising, s * height, r / height, falling, rho * rising, rho * falling, t, rho_t, rho * rho_t]
        taylor = _TAYLOR.dot(terms)
        h, h1, h2, h3 = taylor[0], taylor[1], taylor[2], taylor[3]
        newton = h / h1
        rho = rho - h / (h1 - h / (h1 - newton * h2) * (h2 - newton * h3))
        if newton.dot(newton) <= _SETTLED**2:
            break
    else:
        rho[~(np.abs(newton) <= _SETTLED)] = math.nan
    return rho
