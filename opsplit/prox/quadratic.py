"""The terms whose prox solves a linear system. One factorisation, made when first needed, serves every step."""

from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from opsplit.core import checks
from opsplit.core.arrays import Array, inner, norm
from opsplit.core.errors import OpsplitValueError
from opsplit.core.properties import Properties
from opsplit.core.session import Session
from opsplit.linalg import System, as_map
from opsplit.prox.base import Set, SmoothOperator, slack


class _Equations:
    """The data of Ax = b."""

    def __init__(self, A: ArrayLike, b: ArrayLike) -> None:
        self._map = as_map("A", A)
        self.A = self._map.source
        self.b = checks.vector("b", b, self._map.shape[0], f"A has shape {self._map.shape}")

    def _facts(self) -> Properties:
        dtype = np.result_type(self._map.dtype, self.b)
        return Properties(convex=True, quadratic=True, shape=self._map.shape[1], dtype=dtype)


class LeastSquares(_Equations, SmoothOperator):
    """½‖Ax − b‖². A may be wide, tall, rank-deficient or badly conditioned."""

    @cached_property
    def _system(self) -> System:
        return self._map.least_squares(self.b)

    def _declare(self) -> Properties:
        return self._facts().replace(
            indicator=False, lipschitz=lambda: self._system.lipschitz, curvature=lambda: self._system.curvature
        )

    def _value(self, x: Array) -> float:
        misfit = self._map.apply(x) - self.b
        return inner(misfit, misfit) / 2

    def _gradient(self, x: Array) -> Array:
        return self._map.adjoint(self._map.apply(x) - self.b)

    def _prox(self, x: Array, step: float) -> Array:
        return self._system.prox(x, step)

    def session(self) -> Session:
        """Return the fast path for one run."""
        return self._system.session()


class Affine(_Equations, Set):
    """The set {x : Ax = b}. Redundant equations are fine; inconsistent ones are an error."""

    def __init__(self, A: ArrayLike, b: ArrayLike) -> None:
        super().__init__(A, b)
        _ = self._system  # finds out now whether the set is empty

    @cached_property
    def _system(self) -> System:
        return self._map.affine(self.b)

    def _declare(self) -> Properties:
        return self._facts().replace(indicator=True)

    def _project(self, x: Array) -> Array:
        point = self._system.prox(x, 1.0)
        # Coming from far away leaves an error of eps·‖x‖. Projecting again removes it.
        for _ in range(3):
            if norm(point) >= 0.1 * norm(x):
                break
            x, point = point, self._system.prox(point, 1.0)
        return point

    def _contains(self, x: Array) -> bool:
        return norm(self._system.prox(x, 1.0) - x) <= slack(x) * norm(x)

    def session(self) -> Session:
        """Return the fast path for one run."""
        return self._system.session()


class Quadratic(SmoothOperator):
    """½xᵀQx + qᵀx. Q need be neither symmetric nor definite; the prox exists while 1 + step·λ_min > 0."""

    def __init__(self, Q: ArrayLike, q: ArrayLike | None = None) -> None:
        self._map = as_map("Q", Q)
        rows, columns = self._map.shape
        if rows != columns:
            raise OpsplitValueError(f"Q must be square, but has shape {self._map.shape}.")
        self.Q = self._map.source
        linear = np.zeros(rows, self._map.dtype) if q is None else q
        self.q = checks.vector("q", linear, rows, f"Q has shape {self._map.shape}")

    @cached_property
    def _system(self) -> System:
        return self._map.quadratic(self.q)

    def _declare(self) -> Properties:
        return Properties(
            convex=lambda: self._system.curvature >= 0,
            lipschitz=lambda: self._system.lipschitz,
            curvature=lambda: self._system.curvature,
            indicator=False,
            quadratic=True,
            shape=self.q.shape,
            dtype=np.result_type(self._map.dtype, self.q),
        )

    def _value(self, x: Array) -> float:
        return inner(x, self._map.apply(x) / 2 + self.q)

    def _gradient(self, x: Array) -> Array:
        gradient: Array = (self._map.apply(x) + self._map.adjoint(x)) / 2 + self.q
        return gradient

    def _prox(self, x: Array, step: float) -> Array:
        return self._system.prox(x, step)

    def session(self) -> Session:
        """Return the fast path for one run."""
        return self._system.session()
