"""What the operators need from a linear map, however it is stored."""

from abc import ABC, abstractmethod
from typing import Any, Protocol

import numpy as np

from opsplit.core.arrays import Array
from opsplit.core.session import Session


class System(Protocol):
    """The prox of a quadratic function or of an affine set, prepared for every step."""

    @property
    def lipschitz(self) -> float:
        """An upper bound on the magnitude of the Hessian's eigenvalues."""

    @property
    def curvature(self) -> float:
        """A lower bound on the Hessian's eigenvalues."""

    def prox(self, x: Array, step: float, /) -> Array:
        """Return the exact prox, in the precision of x. The same call always gives the same result."""

    def session(self) -> Session:
        """Return the fastest form of the prox, for one run."""


class LinearMap(ABC):
    """A validated matrix or operator A. It keeps no factorisation: the `System`s that it makes do."""

    name: str
    source: Any
    """What the map was made from, as a private copy where one can be made."""

    @property
    def shape(self) -> tuple[int, int]:
        rows, columns = self.source.shape
        return int(rows), int(columns)

    @property
    def dtype(self) -> np.dtype[Any]:
        dtype: np.dtype[Any] = np.dtype(self.source.dtype)
        return dtype

    @abstractmethod
    def apply(self, x: Array) -> Array:
        """Return Ax."""

    @abstractmethod
    def adjoint(self, v: Array) -> Array:
        """Return Aᴴv."""

    @abstractmethod
    def least_squares(self, b: Array) -> System:
        """Prepare the prox of ½‖Ax − b‖²."""

    @abstractmethod
    def affine(self, b: Array) -> System:
        """Prepare the projection onto {Ax = b}, or raise if that set is empty."""

    @abstractmethod
    def quadratic(self, q: Array) -> System:
        """Prepare the prox of ½xᴴAx + Re qᴴx. Only the Hermitian part of A counts."""
