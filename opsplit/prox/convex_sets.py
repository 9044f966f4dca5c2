"""Convex sets of vectors."""

import math

import numpy as np
from numpy.typing import ArrayLike

from opsplit.core import checks
from opsplit.core.arrays import Array
from opsplit.core.errors import OpsplitValueError
from opsplit.core.properties import Properties
from opsplit.prox.base import Set, dtype_of, shape_of, slack
from opsplit.prox.shrinkage import onto_simplex, with_sizes


class Point(Set):
    """The set {p}."""

    def __init__(self, p: ArrayLike) -> None:
        self.p = checks.entries("p", p)

    def _declare(self) -> Properties:
        return Properties(convex=True, indicator=True, quadratic=True, shape=shape_of(p=self.p), dtype=dtype_of(self.p))

    def _project(self, x: Array) -> Array:
        return np.full(x.shape, self.p, np.result_type(x, self.p))


class Box(Set):
    """The set {lower ≤ x ≤ upper}. A bound may be infinite, and given per entry."""

    real_only = True

    def __init__(self, lower: ArrayLike = -math.inf, upper: ArrayLike = math.inf) -> None:
        self.lower = checks.entries("lower", lower, real=True, infinite=True)
        self.upper = checks.entries("upper", upper, real=True, infinite=True)
        shape_of(lower=self.lower, upper=self.upper)
        if np.any((self.lower > self.upper) | (self.lower == math.inf) | (self.upper == -math.inf)):
            raise OpsplitValueError("The box is empty: lower must be at most upper, with a finite point between them.")

    def _declare(self) -> Properties:
        return Properties(convex=True, indicator=True, shape=shape_of(lower=self.lower, upper=self.upper))

    def _project(self, x: Array) -> Array:
        point: Array = x.clip(self.lower, self.upper)
        return point


class L1Ball(Set):
    """The set {Σ|xᵢ| ≤ radius}."""

    def __init__(self, radius: float = 1.0) -> None:
        self.radius = checks.number("radius", radius, at_least=0)

    def _declare(self) -> Properties:
        return Properties(convex=True, indicator=True)

    def _contains(self, x: Array) -> bool:
        return bool(np.abs(x).sum(dtype=float) <= self.radius * (1 + slack(x)))

    def _project(self, x: Array) -> Array:
        sizes = np.abs(x)
        if sizes.sum(dtype=float) <= self.radius:
            return x.copy()
        return with_sizes(x, onto_simplex(sizes, self.radius))
