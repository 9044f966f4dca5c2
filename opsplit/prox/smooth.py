"""Smooth terms with a prox in closed form."""

import numpy as np
from numpy.typing import ArrayLike

from opsplit.core import checks
from opsplit.core.arrays import Array, inner
from opsplit.core.errors import OpsplitValueError
from opsplit.core.properties import Properties, properties_of
from opsplit.core.protocols import ProxOperator
from opsplit.core.session import Session, open_session
from opsplit.core.terms import as_term
from opsplit.prox.base import SmoothOperator, dtype_of, shape_of


class Zero(SmoothOperator):
    """The zero function."""

    def _declare(self) -> Properties:
        return Properties(convex=True, lipschitz=0, indicator=False, quadratic=True)

    def _value(self, x: Array) -> float:
        return 0.0

    def _gradient(self, x: Array) -> Array:
        return np.zeros_like(x)

    def _prox(self, x: Array, step: float) -> Array:
        return x.copy()


class SquaredNorm(SmoothOperator):
    """(weight/2)‖x − center‖². Both may be given per entry."""

    def __init__(self, weight: ArrayLike = 1.0, center: ArrayLike = 0.0) -> None:
        self.weight = checks.weights("weight", weight)
        self.center = checks.entries("center", center)
        shape_of(weight=self.weight, center=self.center)

    def _declare(self) -> Properties:
        return Properties(
            convex=True,
            lipschitz=np.max(self.weight),
            curvature=np.min(self.weight),
            indicator=False,
            quadratic=True,
            shape=shape_of(weight=self.weight, center=self.center),
            dtype=dtype_of(self.center),
        )

    def _value(self, x: Array) -> float:
        return inner(x - self.center, self._gradient(x)) / 2

    def _gradient(self, x: Array) -> Array:
        gradient: Array = self.weight * (x - self.center)
        return gradient

    def _prox(self, x: Array, step: float) -> Array:
        keep = 1 / (1 + step * self.weight)
        point: Array = keep * x + (step * self.weight * keep) * self.center
        return point


class SquaredDistance(SmoothOperator):
    """½ dist²(x, set). It is smooth, with L = 1, when the set is convex."""

    def __init__(self, set: ProxOperator) -> None:
        self.set = as_term("set", set)
        if properties_of(set).indicator is False:
            raise OpsplitValueError(f"set must be a set, such as Affine(A, b), but {set!r} is a function.")

    def _declare(self) -> Properties:
        of = properties_of(self.set)
        return of.replace(indicator=False, lipschitz=1.0 if of.convex else None, curvature=None)

    def _value(self, x: Array) -> float:
        offset = self._gradient(x)
        return inner(offset, offset) / 2

    def _gradient(self, x: Array) -> Array:
        offset: Array = x - self.set.prox(x, 1.0)
        return offset

    def _prox(self, x: Array, step: float) -> Array:
        return _toward(x, self.set.prox(x, 1.0), step)

    def session(self) -> Session:
        """Return the set's fast path, for one run."""
        of = open_session(self.set)

        def tracked_prox(x: Array, image: Array, step: float) -> tuple[Array, Array]:
            assert of.tracked_prox is not None
            point, point_image = of.tracked_prox(x, image, 1.0)
            return _toward(x, point, step), _toward(image, point_image, step)

        def prox(x: Array, step: float) -> Array:
            return _toward(x, of.prox(x, 1.0), step)

        return Session(prox, of.image, tracked_prox if of.tracked_prox else None, of.tighten, of.error)


def _toward(x: Array, projection: Array, step: float) -> Array:
    point: Array = projection + (x - projection) / (1 + step)
    return point
