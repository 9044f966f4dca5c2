"""Fits to awkward columns. The twin has the same fit in a basis of orthogonal columns."""

from fractions import Fraction

import numpy as np
from scipy.linalg import solve_triangular
from scipy.optimize import linprog
from scipy.special import expit

from random_convex.raw import pieces as h
from random_convex.raw.designs import condition
from random_convex.raw.pieces import Piece
from random_convex.raw.twins import Twin

ROUNDINGS = 4  # the error that Ax may have, in units of eps·|A||x|
rational = np.frompyfunc(Fraction, 1, 1)


def exact_product(A, B):
    return np.asarray(rational(A) @ rational(B), float)


class Basis:
    """A matrix A, and a T for which B = AT has nearly orthogonal columns with entries near 1.

    The product is exact, so B spans what the stored A spans, however A was rounded. x = unit·Tu gives Ax = unit·Bu.
    """

    def __init__(self, A, unit=1.0):
        m, n = A.shape
        norms = np.linalg.norm(A, axis=0)
        R = np.linalg.qr(A / norms, mode="r")
        self.T = np.sqrt(m) * solve_triangular(R * np.sign(np.diag(R))[:, None], np.eye(n)) / norms[:, None]
        self.A, self.B, self.unit = A, exact_product(A, self.T), unit

    def to_u(self, x):
        return np.linalg.lstsq(self.B, exact_product(self.A, x) / self.unit)[0]

    def to_x(self, u):
        return exact_product(self.T, self.unit * u)

    def rounding(self, x):
        return ROUNDINGS * np.finfo(float).eps * np.max(np.abs(self.A) @ np.abs(x)) / self.unit

    def twin(self, pieces, worth=1.0, planned="solvable"):
        return Twin(pieces, len(self.T), self.to_u, self.to_x, worth, planned=planned, rounding=self.rounding)


def response(draw, B, noise):
    """Return values near 1 that the columns explain, or a wave that they explain in part."""
    m, n = B.shape
    explained, wave = B @ draw.normal(n) / np.sqrt(n), np.sin(np.linspace(-1, 1, m) * draw.rng.uniform(2, 6))
    return draw.pick(explained, explained + wave) + noise * draw.normal(m)


def loss(draw, name, basis):
    """Return the raw piece of a loss, its tame one, the unit of the raw objective, and the values that it fits."""
    A, B, unit = basis.A, basis.B, basis.unit
    b = response(draw, B, draw.pick(0, 0.1, 0.1, 0.5))
    if name == "logistic":
        function = h.logistic(np.where(draw.rng.random(len(b)) < expit(b), 1.0, -1.0))
        return Piece(function, A), Piece(function, B), 1.0, b
    if name == "poisson":
        function = h.poisson(draw.rng.poisson(np.exp(b / 2)).astype(float))
        return Piece(function, A), Piece(function, B), 1.0, b / 2
    raw, tame, worth = {
        "squares": (h.squares(), h.squares(), unit**2),
        "huber": (h.huber(0.3 * unit), h.huber(0.3), unit**2),
        "l1": (h.absolute(), h.absolute(), unit),
        "quantile": (h.quantile(0.8), h.quantile(0.8), unit),
    }[name]
    return Piece(raw, A, unit * b), Piece(tame, B, b), worth, b


def side_terms(draw, basis, worth, b):
    """Return the raw and the tame pieces of what goes with a loss: nothing, limits on the fit, or a term on x."""
    A, B, unit = basis.A, basis.B, basis.unit
    m, n = A.shape
    sizes = np.linalg.norm(basis.T, axis=1)
    C, units = basis.T / sizes[:, None], unit * sizes  # x = units·Cu
    story = draw.tagged(*["no penalty"] * 5, "capped fit", "through a point", "bounds", "lasso", "ridge")
    if story == "capped fit":
        cap = np.full(m, np.quantile(np.abs(b), 0.7))
        return [Piece(h.between(-np.inf, unit * cap), A)], [Piece(h.between(-np.inf, cap), B)]
    if story == "through a point":
        value = b[:1] + 0.5
        return [Piece(h.between(unit * value, unit * value), A[:1])], [Piece(h.between(value, value), B[:1])]
    if story == "bounds":  # one coefficient is held to half of what least squares gives it
        half, chosen = C @ np.linalg.lstsq(B, b)[0] / 2, np.arange(n) == draw.count(0, n - 1)
        lower, upper = np.where(chosen & (half < 0), half, -np.inf), np.where(chosen & (half >= 0), half, np.inf)
        return [Piece(h.between(units * lower, units * upper))], [Piece(h.between(lower, upper), C)]
    weights = np.full(n, draw.pick(0.1, 1.0))
    if story == "lasso":
        return [Piece(h.absolute(worth * weights / units))], [Piece(h.absolute(weights), C)]
    if story == "ridge":
        return [Piece(h.ridge(worth * weights / units**2))], [Piece(h.ridge(weights), C)]
    return [], []


def least_width(B, b):
    """Return the least max |Bu − b|, by HiGHS."""
    m, n = B.shape
    rows = np.c_[np.r_[B, -B], -np.ones(2 * m)]
    return linprog(np.r_[np.zeros(n), 1], rows, np.r_[b, -b], bounds=(None, None)).fun


def band(draw, basis, story):
    """Return the search for a fit within a band around the data, which is wide enough or clearly too narrow."""
    b = response(draw, basis.B, 0.2)
    narrow = story == "infeasible"
    width = least_width(basis.B, b) * (draw.pick(0.5, 0.8) if narrow else draw.pick(1.2, 2.0))
    raw = [Piece(h.between(basis.unit * (b - width), basis.unit * (b + width)), basis.A)]
    tame = [Piece(h.between(b - width, b + width), basis.B)]
    return draw.stated(raw, basis.twin(tame, planned="infeasible" if narrow else "solvable"))


def envelope(draw, basis, story):
    """Return the lowest fit that lies above the data, in the mean. The highest is unbounded."""
    b = response(draw, basis.B, 0.2)
    c = basis.A.mean(axis=0) if story == "envelope" else -basis.A.mean(axis=0)
    raw = [Piece(h.linear(c)), Piece(h.between(basis.unit * b, np.inf), basis.A)]
    tame = [Piece(h.linear(exact_product(c, basis.T))), Piece(h.between(b, np.inf), basis.B)]
    return draw.stated(raw, basis.twin(tame, basis.unit, "solvable" if story == "envelope" else "unbounded"))


def fit(draw, design):
    """Return a problem on the columns that `design` draws."""
    A = design(draw)
    draw.notes.append(f"{A.shape[0]} x {A.shape[1]}, condition {condition(A):.0e} once normalised")
    stories = [*["squares"] * 5, *["l1", "huber", "logistic", "band"] * 2, "quantile", "poisson", "infeasible"]
    if (A > 0).all(axis=0).any():  # then some fit lies above any data
        stories += ["envelope", "unbounded"]
    story = draw.tagged(*stories)
    unit = 1.0 if story in ("logistic", "poisson") else draw.pick(1.0, 1.0, 1.0, 1e-3, 1e5)
    draw.notes.append(f"response in units of {unit:g}")
    basis = Basis(Basis(A).B if draw.tame else A, unit)
    if story in ("band", "infeasible"):
        return band(draw, basis, story)
    if story in ("envelope", "unbounded"):
        return envelope(draw, basis, story)
    raw, tame, worth, b = loss(draw, story, basis)
    raw_sides, tame_sides = side_terms(draw, basis, worth, b)
    return draw.stated([raw, *raw_sides], basis.twin([tame, *tame_sides], worth))
