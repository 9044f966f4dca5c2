"""Terms h(Kx − b) that can be written in opsplit, in named unknowns or in CVXPY."""

from collections.abc import Callable
from typing import NamedTuple

import cvxpy as cp
import numpy as np
from scipy import sparse

from opsplit import Problem, Variable, prox

FORMS = ("dense", "sparse", "unknowns", "cvxpy")


class Function(NamedTuple):
    """A function h, as an operator and in CVXPY.

    Attributes:
        summands: The expression whose entries sum to h.
        total: That sum as a user would write it, if not by `cp.sum`.
        behind: The catalogue's own operator for h(Kx − b), as a function of K and b, if it has one.
    """

    operator: object
    summands: Callable = lambda r: cp.Constant(0.0)
    constraints: Callable = lambda r: []
    total: Callable | None = None
    behind: Callable | None = None

    def cost(self, r):
        return self.total(r) if self.total else cp.sum(self.summands(r))


class Piece(NamedTuple):
    """h(Kx − b). With no K it is h(x)."""

    h: Function
    K: np.ndarray | None = None
    b: np.ndarray | None = None

    def argument(self, x):
        if self.K is None:
            return x
        return self.K @ x if self.b is None else self.K @ x - self.b


def squares():
    return Function(
        prox.SquaredNorm(), lambda r: cp.square(r) / 2, total=lambda r: cp.sum_squares(r) / 2, behind=prox.LeastSquares
    )


def ridge(weights):
    return Function(prox.SquaredNorm(weights), lambda r: cp.square(cp.multiply(np.sqrt(weights), r)) / 2)


def absolute(weights=None):
    if weights is None:
        return Function(prox.L1(), cp.abs, total=cp.norm1)
    return Function(prox.L1(weights), lambda r: cp.multiply(weights, cp.abs(r)))


def huber(delta):
    return Function(prox.Huber(delta), lambda r: cp.huber(r, delta) / 2)


def quantile(q):
    return Function(prox.QuantileLoss(q), lambda r: cp.maximum(q * r, (q - 1) * r))


def logistic(labels):
    return Function(
        prox.LogisticLoss(labels),
        lambda r: cp.logistic(cp.multiply(-labels, r)),
        behind=lambda K, b: prox.Logistic(K, labels),
    )


def poisson(counts):
    return Function(prox.LogPoissonLoss(counts), lambda r: cp.exp(r) - cp.multiply(counts, r))


def linear(c):
    return Function(prox.Linear(c), lambda r: cp.multiply(c, r))


def lengths(weight, axes):
    """Return the weighted sum of the lengths of vectors, whose first components come first."""
    return Function(None, lambda r: weight * cp.norm(cp.reshape(r, (axes, r.size // axes), order="C"), axis=0))


def between(lower, upper):
    """Return the set lower ≤ r ≤ upper. At least one of the two is an array."""
    lower, upper = (np.array(side, float) for side in np.broadcast_arrays(lower, upper))
    equal = lower == upper
    below, above = np.isfinite(lower) & ~equal, np.isfinite(upper) & ~equal

    def constraints(r):
        found = [r[equal] == lower[equal]] if equal.any() else []
        found += [r[below] >= lower[below]] if below.any() else []
        return found + ([r[above] <= upper[above]] if above.any() else [])

    return Function(
        prox.Box(lower, upper), constraints=constraints, behind=lambda K, b: prox.Inequalities(K, lower, upper)
    )


def model(pieces, x):
    """Return the CVXPY objective and constraints of the pieces."""
    cost = sum(piece.h.cost(piece.argument(x)) for piece in pieces)
    return cost, [constraint for piece in pieces for constraint in piece.h.constraints(piece.argument(x))]


def state(pieces, size, form):
    """Return the sum of the pieces as a problem in one of the `FORMS`. Its solution is x, flat."""
    if form == "cvxpy":
        cost, constraints = model(pieces, cp.Variable(size, name="x"))
        return cp.Problem(cp.Minimize(cost), constraints)
    if form == "unknowns":
        return in_unknowns(pieces, size)
    stored = sparse.csr_array if form == "sparse" else np.asarray
    return Problem(*(term(piece, stored) for piece in pieces))


def term(piece, stored):
    if piece.K is None:
        return piece.h.operator
    if piece.h.behind:
        return piece.h.behind(stored(piece.K), piece.b)
    return prox.compose(piece.h.operator, stored(piece.K), piece.b)


def in_unknowns(pieces, size):
    """Return the problem in a vector w and a number c, which is the last entry of x, as an intercept would be."""
    w, c = Variable("w", size - 1), Variable("c", 1)
    terms = []
    for piece in pieces:
        K = np.eye(size) if piece.K is None else piece.K
        image = K[:, :-1] @ w + K[:, -1:] @ c
        terms.append(prox.compose(piece.h.operator, image if piece.b is None else image - piece.b))
    return Problem(*terms)
