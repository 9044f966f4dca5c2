"""A sparse fit on one working set, and the linear systems of its Newton steps."""

import math
from contextlib import suppress
from copy import copy
from typing import Any, NamedTuple, cast

import numpy as np

from opsplit.core.arrays import Array, norm
from opsplit.core.caching import cached_property
from opsplit.core.costs import count_factorisation, count_products
from opsplit.core.errors import ProxError
from opsplit.linalg.basis import Stored
from opsplit.linalg.krylov import conjugate_gradients
from opsplit.linalg.squares import squared_norms
from opsplit.methods.working.restriction import Restriction
from opsplit.methods.working.sparse_fit import SparseFit

SUFFICIENT = 1e-4
"""The share of a promised decrease for which a move is accepted."""
DAMPING = 1e-11
"""The share of its diagonal that is added to a Hessian, so that dependent columns still give a direction."""

_ROUNDING = 4e-15  # the rounding error of a sum, relative to its terms
_ONE_THREAD = 120  # unknowns up to which SciPy's LAPACK starts no threads, which would compete with NumPy's
_LONG = 3000  # a system with more unknowns than this is never factored
_HOPEFUL = 12  # conjugate gradients are tried only if a factorisation costs at least so many of their steps

# Costs, in the operations of a dense factorisation.
_PYTHON = 600_000  # the interpreter's overhead in one step of conjugate gradients
_PRODUCTS = 12  # its two products, for each entry of the matrix
_SPARSE_SETUP = 6_000_000  # the overhead of a product of sparse matrices
_SPARSE = 100  # and each of its multiplications


class Point(NamedTuple):
    """The entries in the working set, the argument of the loss there, and the value of all but the penalty."""

    x: Array
    argument: Array
    value: float


class Subproblem:
    """The fit with every other entry held at 0. The entries of a group have to be adjacent."""

    def __init__(self, fit: SparseFit, entries: Array, *, iterates: bool) -> None:
        self.fit, self.rows = fit, fit.rows(entries)
        self.columns = self.rows.T
        self.penalty = Restriction(fit.penalty, fit.shape, entries, None if fit.labels is None else fit.labels[entries])
        self.steps, self.ridge, self.tilt = fit.steps[entries], fit.ridge[entries], fit.tilt[entries]
        self.scaling = fit.scaling[entries]
        self.is_quadratic = fit.loss.hessian is not None
        self._offset = np.broadcast_to(fit.loss.offset, fit.loss.K.range.shape).reshape(-1)
        self._roots: Array | None = None
        self.iterates = iterates
        """Whether conjugate gradients are still worth a try."""

    def with_penalty_times(self, factor: float) -> "Subproblem":
        other = copy(self)
        other.penalty = self.penalty.times(factor)
        return other

    def forward(self, x: Array) -> Array:
        count_products()
        product: Array = self.columns @ x
        return product

    def backward(self, v: Array) -> Array:
        count_products()
        product: Array = self.rows @ v
        return product

    def at(self, x: Array) -> Point:
        argument = self.forward(x) - self._offset
        simple = float(x @ (self.ridge * x / 2 + self.tilt)) if self.fit.simple else 0.0
        return Point(x, argument, self.fit.value(argument) + simple)

    def rounding_error(self, point: Point, objective: float) -> float:
        """Return the rounding error of the objective. In a close fit, most of it comes from the error of Ax."""
        return _ROUNDING * (2 * abs(objective) + math.sqrt(abs(point.value)) * norm(point.x / self.scaling))

    def support(self, point: Point) -> int:
        """Return how many entries or groups are not zero."""
        starts = self.penalty.starts
        return int(np.count_nonzero(point.x if starts is None else np.logical_or.reduceat(point.x != 0, starts)))

    def gradient(self, point: Point) -> Array:
        gradient = self.backward(self.fit.loss_gradient(point.argument))
        return gradient + (self.ridge * point.x + self.tilt) if self.fit.simple else gradient

    def roots(self, point: Point) -> Array:
        """Return the square roots of the second derivatives of the loss."""
        if self._roots is None or not self.is_quadratic:
            self._roots = np.sqrt(self.fit.second_derivatives(point.argument))
        return self._roots

    @cached_property
    def _gram(self) -> Array | None:
        """The whole Hessian of the loss, if it is constant and no larger than the rows."""
        if not (self.is_quadratic and isinstance(self.rows, np.ndarray) and len(self.rows) <= self.rows.shape[1]):
            return None
        rows = self.rows * self._roots
        gram: Array = rows @ rows.T
        return gram

    def solve(self, free: Array, roots: Array, diagonal: Array, right: Array, accuracy: float) -> Array | None:
        """Solve with the loss's Hessian on the free entries plus a diagonal, or return None if that is not definite."""
        if 2 * free.size > self.steps.size and self._gram is not None:
            return _by_factors(self._gram.take(free, 0).take(free, 1), diagonal, right)
        return self.solve_gram(scaled(self.rows[free], None, roots), diagonal, right, accuracy)

    def solve_gram(self, rows: Stored, diagonal: Any, right: Array, accuracy: float) -> Array | None:
        """Solve (rows·rowsᵀ + diagonal)u = right, or return None if the matrix is not positive definite.

        Conjugate gradients get as long as a factorisation would take, until they have once failed in that time.
        """
        side, is_dense = rows.shape[0], isinstance(rows, np.ndarray)
        direct = side**3 + (side * rows.size if is_dense else _SPARSE_SETUP + _SPARSE * rows.nnz**2 // rows.shape[1])
        limit = min(direct // (_PYTHON + _PRODUCTS * (rows.size + rows.shape[1])), side)
        if side > _LONG or (limit >= _HOPEFUL and self.iterates):
            solution, self.iterates = _by_products(rows, diagonal, right, accuracy, limit)
            if self.iterates or side > _LONG:  # an unfinished solve still gives a descent direction
                return solution if solution.any() else None
        gram = rows @ rows.T
        return _by_factors(gram if is_dense else gram.toarray(), diagonal, right)


def scaled(rows: Stored, left: Array | None, right: Array) -> Stored:
    """Scale the rows and the columns of a matrix, in place."""
    if isinstance(rows, np.ndarray):
        rows *= right
        if left is not None:
            rows *= left[:, None]
    else:
        rows.data *= right[rows.indices] if left is None else right[rows.indices] * left.repeat(np.diff(rows.indptr))
    return rows


def _by_products(rows: Stored, diagonal: Any, right: Array, accuracy: float, limit: int) -> tuple[Array, bool]:
    """Solve by conjugate gradients. Return their last iterate, and whether it meets the accuracy."""
    columns, solution = rows.T, np.zeros(right.size)
    scales = 1 / (squared_norms(rows) + np.abs(diagonal))

    def product(u: Array) -> tuple[Array]:
        count_products(2)
        return (rows @ (columns @ u) + diagonal * u,)

    try:
        conjugate_gradients(product, 0.0, 1.0, right, [solution], accuracy * norm(right), scales.__mul__, limit)
    except ProxError:
        return solution, False
    return solution, True


def _by_factors(gram: Array, diagonal: Any, right: Array) -> Array | None:
    from scipy.linalg.lapack import dposv, dpotrs

    count_factorisation()
    gram.reshape(-1, order="A")[:: len(gram) + 1] += diagonal
    if len(gram) > _ONE_THREAD:
        with suppress(np.linalg.LinAlgError):
            return cast(Array, dpotrs(np.linalg.cholesky(gram).T, right)[0])
    elif not (found := dposv(gram.T, right, lower=True))[2]:
        return cast(Array, found[1])
    if isinstance(diagonal, np.ndarray) and diagonal.min() < 0:
        return None
    try:  # it is definite, but for rounding
        return np.linalg.solve(gram, right)
    except np.linalg.LinAlgError:
        return None
