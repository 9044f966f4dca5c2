"""Functions and sets of matrices, which act on singular values or eigenvalues."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial

import numpy as np

from opsplit.core import checks, claims
from opsplit.core.arrays import Array, Shape, epsilon, in_double, norm
from opsplit.core.caching import cached_property
from opsplit.core.device import Device, device_of, on_device
from opsplit.core.errors import OpsplitValueError
from opsplit.core.properties import Properties, carried, properties_of
from opsplit.core.protocols import ProxOperator
from opsplit.core.terms import as_term, gradient_of
from opsplit.prox.base import Operator, Set, rounding_tolerance
from opsplit.prox.rule import Rule, value_near
from opsplit.prox.semidefinite import positive_part, where_finite
from opsplit.prox.shrinkage import without_rounding_error
from opsplit.prox.sliced_sets import near_in_each
from opsplit.prox.slices import Slices, slices_of, whole_norm


def _matrix(op: Operator, x: Array, *, square: bool = False) -> Array:
    if x.ndim != 2 or (square and x.shape[0] != x.shape[1]):
        raise OpsplitValueError(
            f"x has shape {x.shape}, but {type(op).__name__} takes a {'square ' * square}matrix. "
            "Start from an x0 that is one."
        )
    return in_double(x)


def _singular_values(X: Array) -> Array:
    return np.linalg.svd(X, compute_uv=False) if np.isfinite(X).all() else np.abs(X.diagonal()) * math.nan


def _map_singular_values(X: Array, change: Callable[[Array], Array]) -> Array:
    return where_finite(partial(_with_singular_values, change), X)


def _with_singular_values(change: Callable[[Array], Array], X: Array) -> Array:
    U, s, rows = np.linalg.svd(X, full_matrices=False)
    s = change(s)
    rank = s.size if device_of(s) else s.size - int((s != 0)[::-1].argmax())  # zeros come last
    point: Array = (U[:, :rank] * s[:rank]) @ rows[:rank]
    return point


def _map_eigenvalues(X: Array, change: Callable[[Array], Array]) -> Array:
    """Change the eigenvalues of the Hermitian part of X. The result is exactly Hermitian."""
    return where_finite(partial(_with_eigenvalues, change), X)


def _with_eigenvalues(change: Callable[[Array], Array], X: Array) -> Array:
    eigenvalues, V = np.linalg.eigh(_hermitian(X))
    return _hermitian((V * change(eigenvalues)) @ V.conj().T)


def _hermitian(X: Array) -> Array:
    part: Array = (X + X.conj().T) / 2
    return part


class Nuclear(Operator):
    """weight·Σσᵢ(X), the sum of the singular values of a matrix X.

    Its prox takes one singular value decomposition. `weight` is one number, at least 0.
    """

    homogeneous = True

    def __init__(self, weight: float = 1.0) -> None:
        self.weight = checks.number("weight", weight, at_least=0)

    def _declare(self) -> Properties:
        return Properties(convex=True, indicator=False)

    def _value(self, x: Array) -> float:
        return self.weight * float(_singular_values(_matrix(self, x)).sum())

    def _prox(self, x: Array, step: float) -> Array:
        X, threshold = _matrix(self, x), step * self.weight
        if not device_of(X) and 1e-70 < norm(X) < 1e70:
            # The Gram matrix is faster than the SVD. Its relative error is eps·σ₁/threshold, and ‖gram‖ ≥ σ₁².
            wide = X.shape[0] < X.shape[1]
            short = X if wide else X.conj().T
            gram = short @ short.conj().T
            if math.sqrt(norm(gram)) <= 1e3 * threshold:
                squares, U = np.linalg.eigh(gram)
                first = squares.searchsorted(threshold * threshold, "right")
                U, factors = U[:, first:], 1 - threshold / np.sqrt(squares[first:])
                point: Array = (U * factors) @ (U.conj().T @ X) if wide else (X @ U) @ (U * factors).conj().T
                return point
        return _map_singular_values(X, lambda s: np.maximum(s - threshold, 0))


class NegLogDet(Operator):
    """−log det X on the symmetric (or Hermitian) positive definite matrices, and inf elsewhere.

    For a p × p matrix, its prox takes one eigendecomposition, which costs p³ operations.
    """

    def _declare(self) -> Properties:
        return Properties(convex=True, indicator=False)

    def _value(self, x: Array) -> float:
        X = _matrix(self, x, square=True)
        if not (np.isfinite(X).all() and norm(X - X.conj().T) <= rounding_tolerance(x) * norm(X)):
            return math.inf
        try:
            return -2 * float(np.log(np.linalg.cholesky(_hermitian(X)).diagonal().real).sum())
        except np.linalg.LinAlgError:
            return math.inf

    def _prox(self, x: Array, step: float) -> Array:
        def positive_root(e: Array) -> Array:
            larger = (np.abs(e) + np.hypot(e, 2 * math.sqrt(step))) / 2
            roots = np.where(e > 0, larger, step / larger)
            # An eigenvalue below the rounding error of the matrix could come out negative.
            floored: Array = np.maximum(roots, 2 * epsilon(x) * whole_norm(roots))
            return floored

        return _map_eigenvalues(_matrix(self, x, square=True), positive_root)


class PSDCone(Set):
    """The symmetric (or Hermitian) positive semidefinite matrices. x may be a stack of them, in its last two axes.

    A projection takes one eigendecomposition of each matrix.
    """

    homogeneous = True

    def _declare(self) -> Properties:
        return Properties(convex=True, indicator=True, slices=(-2, -1))

    def step_groups(self, shape: Shape, /) -> Array:
        """Return a label for each entry. Entries with one label have to share a step."""
        return self._matrices(shape).labels()

    def _matrices(self, shape: Shape) -> Slices:
        if len(shape) < 2 or shape[-1] != shape[-2]:
            raise OpsplitValueError(
                f"x has shape {shape}, but {type(self).__name__} takes a square matrix, or a stack of them in its last "
                "two axes. Start from an x0 that is one."
            )
        return slices_of(shape, (-2, -1))

    def _contains(self, x: Array) -> bool:
        return near_in_each(self._matrices(x.shape), x, self._project(x))

    def _project(self, x: Array) -> Array:
        self._matrices(x.shape)
        return positive_part(in_double(x))


class Rank(Set):
    """The matrices of rank at most k.

    The set is not convex. A projection takes one singular value decomposition, and keeps the k largest values.
    """

    def __init__(self, k: int) -> None:
        self.k = checks.integer("k", k)

    def _declare(self) -> Properties:
        return Properties(convex=self.k == 0, indicator=True)

    def _contains(self, x: Array) -> bool:
        s = _singular_values(_matrix(self, x))
        return norm(s[self.k :]) <= rounding_tolerance(x) * norm(s)

    def _project(self, x: Array) -> Array:
        X = _matrix(self, x)
        if self.k >= min(X.shape):
            return x.copy()
        return _map_singular_values(X, lambda s: np.where(np.arange(s.size, like=s) < self.k, s, 0))


class Orthonormal(Set):
    """The matrices with orthonormal columns, or with orthonormal rows if they are wide.

    That is XᴴX = I, or XXᴴ = I. The set is not convex. A projection takes one singular value decomposition.
    """

    def _declare(self) -> Properties:
        return Properties(convex=False, indicator=True)

    def _project(self, x: Array) -> Array:
        return _map_singular_values(_matrix(self, x), np.ones_like)


class Spectral(Rule):
    """op(σ(X)): a function of a matrix's singular values, in decreasing order.

    `op` has to ignore the order of its entries. It should ignore their signs too, as a norm or a penalty does.

    Its prox costs one singular value decomposition and one prox of op.
    """

    def __init__(self, op: ProxOperator) -> None:
        self.op = as_term("op", op)
        shape = properties_of(self.op).shape
        if shape is not None and len(shape) != 1:
            raise OpsplitValueError(f"op must take the vector of singular values, but it takes shape {shape}.")
        if shape is not None:
            self._require_symmetry(shape[0], claims.device_of_data(self.op))

    @cached_property
    def _increasing(self) -> bool:
        """Whether a convex `op` grows with each entry, which is what makes the spectral function convex."""
        ramp = on_device(np.arange(float(*properties_of(self.op).shape or (8,))), claims.device_of_data(self.op))
        samples = [scale * ramp for scale in (0, 1e-6, 1, 1e6)]
        return all(np.all(np.abs(2 * self.op.prox(v, 1.0) - v) <= v + rounding_tolerance(v) * v[-1]) for v in samples)

    def _declare(self) -> Properties:
        of = properties_of(self.op)
        if of.convex and not self._increasing:
            return Properties(convex=False, indicator=of.indicator, **carried([of]))
        return of.replace(shape=None, dtype=None, quadratic=None, separable=None, slices=None, real=None)

    def _value(self, x: Array) -> float:
        s = _singular_values(self._checked(x))
        return value_near(
            self.op, without_rounding_error(s, 10 * epsilon(x) * norm(s)), rounding_tolerance(x) * norm(s)
        )

    def _gradient(self, x: Array) -> Array:
        return _map_singular_values(self._checked(x), lambda s: gradient_of(self.op, s))

    def _prox(self, x: Array, step: float) -> Array:
        def change(s: Array) -> Array:
            moved = self.op.prox(s, step)
            if moved.min() < 0 and moved.min() < -rounding_tolerance(s) * norm(s):
                raise self._unsuitable("signs")
            return moved

        return _map_singular_values(self._checked(x), change)

    def _checked(self, x: Array) -> Array:
        X = _matrix(self, x)
        self._require_symmetry(min(X.shape), device_of(X))
        return X

    @cached_property
    def _symmetric_sizes(self) -> set[int]:
        return set()

    def _require_symmetry(self, size: int, device: Device | None) -> None:
        if size in self._symmetric_sizes:
            return
        for scale in (1e-6, 1.0, 1e6):
            point = self.op.prox(on_device(scale * np.linspace(2, 0.5, size), device), 1e-6 * scale)
            if not math.isclose(self.op(point), self.op(np.roll(point, 1)), rel_tol=1e-8):
                raise self._unsuitable("order")
        self._symmetric_sizes.add(size)

    def _unsuitable(self, what: str) -> OpsplitValueError:
        return OpsplitValueError(
            f"spectral needs an op that ignores the {what} of its entries, but {self.op!r} does not. "
            "Use a norm or a penalty with one weight for all entries, or SortedL1."
        )
