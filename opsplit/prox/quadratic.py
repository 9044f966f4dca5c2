"""The terms whose prox solves a linear system, on a dense or sparse matrix or a SciPy or PyLops operator."""

from __future__ import annotations

import math
from abc import abstractmethod
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from opsplit.core.arrays import Array, Shape, inner, norm
from opsplit.core.blocks import Summand
from opsplit.core.caching import cached_property
from opsplit.core.device import device_of
from opsplit.core.errors import OpsplitValueError
from opsplit.core.properties import AnyLayout, Properties
from opsplit.core.workspace import Workspace
from opsplit.linalg import LinearMap, MatrixLike, System, as_map
from opsplit.prox.base import Operator, Set, SmoothOperator, rounding_tolerance
from opsplit.prox.convex_sets import Point
from opsplit.prox.flattening import in_any_shape
from opsplit.prox.smooth import SquaredNorm

_HALF_SQUARE, _ORIGIN = SquaredNorm(), Point(0.0)


class _Linear(Operator):
    """A term made of a map and its data. Its system is prepared when first needed, and serves every step."""

    def __init__(self, linear_map: LinearMap, name: str, data: ArrayLike) -> None:
        self._map = linear_map
        self._data, self._variable_shape = linear_map.right_side(name, data)

    @abstractmethod
    def _prepare(self, data: Array) -> System: ...

    @cached_property
    def _system(self) -> System:
        return self._prepare(self._columns(self._data))

    @cached_property
    def _flattens(self) -> bool:
        """Whether the map acts on x flattened. Otherwise the data have several columns, and it acts on each of x's."""
        return math.prod(self._variable_shape) == self._map.shape[1]

    def _columns(self, array: Array) -> Array:
        """Return x or the data as the map takes it."""
        return array.ravel() if self._flattens else array

    def _declare(self) -> Properties:
        shape = AnyLayout(self._variable_shape) if self._flattens else self._variable_shape
        return Properties(convex=True, quadratic=True, shape=shape, dtype=self._map.variable_type(self._data))

    def _declare_smooth(self) -> Properties:
        return _Linear._declare(self).replace(
            indicator=False,
            lipschitz=lambda: self._system.lipschitz,
            smooth=True,
            curvature=lambda: self._system.curvature,
        )

    def _solve(self, x: Array, step: float) -> Array:
        return self._system.prox(x.ravel(), step).reshape(x.shape)

    def workspace(self) -> Workspace:
        """Return the fast path for one run."""
        return in_any_shape(self._system.workspace())

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, _Linear) or type(other) is not type(self):
            return NotImplemented
        return self._map.same_as(other._map) and np.array_equal(self._data, other._data)

    def __hash__(self) -> int:
        return hash((type(self), self._map.shape))


class LeastSquares(_Linear, SmoothOperator):
    """½‖Ax − b‖².

    For a dense p × q matrix, a prox costs about pq operations at any step, after one decomposition that costs
    pq·min(p, q). A large sparse matrix or an operator takes a sparse factorisation, fast transforms or conjugate
    gradients. With a matrix b, one factorisation serves all its columns. Pickling leaves it behind.

    For such a large A, `properties.lipschitz` is a bound from Lanczos steps on a random vector, with a one in a million
    chance of being too low. It is at most 1% too high if A's shorter side is up to 10,000, 9% up to 100,000, and 20%
    beyond.

    Args:
        A: A dense or sparse matrix, or a linear operator. It may be wide, tall, rank-deficient or badly conditioned.
        b: The data, with an entry for each row of A. A matrix b makes x a matrix.

    Example:
        >>> from opsplit import Problem, solve
        >>> from opsplit.prox import LeastSquares, NonNegative
        >>> fit = LeastSquares([[1, 0], [0, 2]], [3, -4])
        >>> fit([0, 0])
        12.5
        >>> solve(Problem(fit, NonNegative())).solution.round(3).tolist()
        [3.0, 0.0]
    """

    def __init__(self, A: MatrixLike, b: ArrayLike) -> None:
        super().__init__(as_map("A", A, data=b), "b", b)
        self.A, self.b = self._map.source, self._data

    def _prepare(self, data: Array) -> System:
        return self._map.least_squares(data)

    def _declare(self) -> Properties:
        return self._declare_smooth()

    def _summands(self, shape: Shape) -> list[Summand]:
        return [Summand(_HALF_SQUARE, self._map, self.b, shape=self.b.shape)]

    def _misfit(self, x: Array) -> Array:
        misfit: Array = self._map.apply(self._columns(x)) - self._columns(self.b)
        return misfit

    def _value(self, x: Array) -> float:
        misfit = self._misfit(x)
        return inner(misfit, misfit) / 2

    def _gradient(self, x: Array) -> Array:
        return self._map.adjoint(self._misfit(x)).reshape(x.shape)

    def _prox(self, x: Array, step: float) -> Array:
        return self._solve(x, step)


class Affine(_Linear, Set):
    """The set {x : Ax = b}.

    For a dense p × q matrix, a projection costs about pq operations, after one decomposition that costs pq·min(p, q). A
    large sparse matrix or an operator takes a sparse factorisation or conjugate gradients.

    Args:
        A: A dense or sparse matrix, or a linear operator. Redundant rows are allowed.
        b: The right side. A matrix b makes x a matrix.

    Raises:
        OpsplitValueError: If the equations are found to be inconsistent.
    """

    def __init__(self, A: MatrixLike, b: ArrayLike) -> None:
        super().__init__(as_map("A", A), "b", b)
        self.A, self.b = self._map.source, self._data
        _ = self._system  # finds out now whether the set is empty

    def _prepare(self, data: Array) -> System:
        return self._map.affine(data)

    def _declare(self) -> Properties:
        return super()._declare().replace(indicator=True)

    def _summands(self, shape: Shape) -> list[Summand]:
        return [Summand(_ORIGIN, self._map, self.b, shape=self.b.shape)]

    def equations(self, shape: Shape, /) -> tuple[Any, Array] | None:
        """Return the real K and b of equations Kx = b that hold on the set, if there are any."""
        is_matrix = not hasattr(self.A, "matvec") and self._map.shape[1] == math.prod(shape)
        return (self.A, self.b.ravel()) if is_matrix else None

    def with_right_side(self, b: Array, /) -> Affine:
        """Return the set with another b in its `equations`."""
        return self.replace(b=b.reshape(self.b.shape))

    def _project(self, x: Array) -> Array:
        point = self._solve(x, 1.0)
        # If x is much larger than its projection, that has an error of eps·‖x‖. Projecting again removes it.
        if device_of(x):  # which is cheaper than to wait for the norms
            return self._solve(point, 1.0)
        for _ in range(3):
            if norm(point) >= 0.1 * norm(x):
                break
            x, point = point, self._solve(point, 1.0)
        return point

    def _contains(self, x: Array) -> bool:
        return norm(self._solve(x, 1.0) - x) <= max(rounding_tolerance(x), 100 * self._map.precision) * norm(x)


class Quadratic(_Linear, SmoothOperator):
    """½xᵀQx + qᵀx.

    For a dense n × n matrix, a prox costs n² operations, after one decomposition that costs n³. The prox exists while
    1 + step·λ_min > 0, where λ_min is the least eigenvalue. At a longer step it raises an error that gives the limit.

    A large term is declared convex only on evidence: diagonal dominance, the pivots of a factorisation, or Lanczos
    bounds. An operator has only those bounds, as does a sparse Q whose factors would take minutes. If its eigenvalues
    crowd toward zero it may be left undecided, and then gets the cautious steps of a nonconvex problem. If you know
    better, pass `opsplit.adapt(Quadratic(Q, q), convex=True, curvature=0)`.

    Args:
        Q: A square dense or sparse matrix, or a linear operator. It need be neither symmetric nor definite. A symmetric
            operator needs only `matvec`.
        q: A vector. The default is 0.
    """

    def __init__(self, Q: MatrixLike, q: ArrayLike | None = None) -> None:
        linear_map = as_map("Q", Q, may_be_symmetric=True)
        rows, columns = linear_map.shape
        if rows != columns:
            raise OpsplitValueError(f"Q must be square, but has shape {linear_map.shape}.")
        super().__init__(linear_map, "q", np.zeros(rows, linear_map.dtype) if q is None else q)
        self.Q, self.q = self._map.source, self._data
        if self.q.size != rows:
            raise OpsplitValueError(
                f"q has shape {self.q.shape}, but Q has shape {linear_map.shape}. Pass a vector of shape ({rows},)."
            )

    @cached_property
    def _semidefinite(self) -> bool | None:
        return self._map.once("semidefinite", self._map.is_semidefinite)

    def constant_hessian(self) -> LinearMap | None:
        """Return the Hessian, where the function is a convex quadratic."""
        return self._map if self.properties.convex else None

    def _prepare(self, data: Array) -> System:
        return self._map.quadratic(data, semidefinite=self._semidefinite)

    def _declare(self) -> Properties:
        return self._declare_smooth().replace(
            convex=lambda: self._system.convex if self._semidefinite is None else self._semidefinite
        )

    def _value(self, x: Array) -> float:
        return self._map.form(x.ravel()) / 2 + inner(x, self.q)

    def _gradient(self, x: Array) -> Array:
        gradient: Array = self._map.hermitian(x.ravel()) + self.q.ravel()
        return gradient.reshape(x.shape)

    def _prox(self, x: Array, step: float) -> Array:
        return self._solve(x, step)
