"""What the operators need from a linear map, however it is stored."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable
from typing import Any, Protocol, TypeAlias, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from opsplit.core import checks
from opsplit.core.arrays import Array, Shape, inner, norm
from opsplit.core.caching import cached_property
from opsplit.core.errors import OpsplitValueError
from opsplit.core.migration import Migrated
from opsplit.core.workspace import Workspace

T = TypeVar("T")

EPS = float(np.finfo(float).eps)
LARGEST_NORM = 1e154
UNMATCHED = "the adjoint of a map is not matched to it"


class SparseMatrix(Protocol):
    """A SciPy sparse array or matrix, in any format."""

    def tocsc(self) -> Any: ...


class MatrixFree(Protocol):
    """A SciPy or PyLops `LinearOperator`."""

    def matvec(self, x: Any, /) -> Any: ...

    def rmatvec(self, v: Any, /) -> Any: ...


MatrixLike: TypeAlias = ArrayLike | SparseMatrix | MatrixFree


class System(Protocol):
    """The prox of a quadratic function or of an affine set, prepared for every step.

    Unlike a `Route`, it serves any step, bounds its own error and the Hessian's eigenvalues, and is shared by runs.
    That makes DR several times as fast on large sparse matrices and operators.
    """

    @property
    def lipschitz(self) -> float:
        """An upper bound on the magnitude of the Hessian's eigenvalues."""

    @property
    def curvature(self) -> float:
        """A lower bound on the Hessian's eigenvalues."""

    @property
    def convex(self) -> bool | None:
        """Whether the Hessian is positive semidefinite, or None if that could not be settled."""

    def prox(self, x: Array, step: float, /) -> Array:
        """Return the exact prox, in the precision of x. The same call always gives the same result."""

    def workspace(self) -> Workspace:
        """Return the fastest form of the prox, for one run."""


class LinearMap(Migrated, ABC):
    """A validated matrix or operator A. It keeps what is computed from it alone, for all the terms that share it."""

    name: str
    source: Any
    """What the map was made from, as a private copy where one can be made."""
    precision = EPS
    """The relative error of its products with 64-bit vectors."""
    is_matched = True
    """Whether `adjoint` is the true one. If the user has allowed another, no run can be certified."""
    worth_tracking = False
    """Whether Ax is short, and so much cheaper for a sparse x that a run should carry it along."""

    @cached_property
    def shape(self) -> tuple[int, int]:
        rows, columns = self.source.shape
        return int(rows), int(columns)

    @cached_property
    def dtype(self) -> np.dtype[Any]:
        dtype: np.dtype[Any] = np.dtype(self.source.dtype)
        return dtype

    @property
    def is_exact(self) -> bool:
        """Whether its products are right to 64 bits, and its adjoint is."""
        return self.precision <= EPS

    @property
    def dims(self) -> Shape:
        """The shape of x that a PyLops operator declares, or else the flat one."""
        return self._declared("dims", self.shape[1])

    @property
    def declares_dims(self) -> bool:
        """Whether `dims` were given to the operator. PyLops also has them for a matrix or a bare function."""
        if len(self.dims) > 1:
            return True
        return getattr(self.source, "_dims", None) is not None and not getattr(self.source, "explicit", False)

    @property
    def dimsd(self) -> Shape:
        """The same for Ax."""
        return self._declared("dimsd", self.shape[0])

    def _declared(self, attribute: str, size: int) -> Shape:
        if (declared := getattr(self.source, attribute, None)) is None:
            return (size,)
        shape = tuple(map(int, np.atleast_1d(declared)))
        return shape if shape and math.prod(shape) == size else (size,)

    def once(self, key: Hashable, compute: Callable[[], T]) -> T:
        """Return something that depends on the map alone, and compute it only the first time.

        Terms and threads share it, so it must hold no state of a run. Threads that race all get the first result.
        """
        known: dict[Hashable, T] = self.__dict__.setdefault("_computed", {})
        return known[key] if key in known else known.setdefault(key, compute())

    def __getstate__(self) -> dict[str, Any]:
        cached = {name for name in vars(self) if isinstance(getattr(type(self), name, None), cached_property)}
        return {name: value for name, value in vars(self).items() if name not in {*cached, "_computed"}}

    def same_as(self, other: "LinearMap") -> bool:
        """Whether the two maps are stored alike and have the same entries."""
        return type(other) is type(self) and np.array_equal(self.source, other.source)

    def right_side(self, name: str, value: object) -> tuple[Array, Shape]:
        """Return a validated vector or matrix with as many rows, and the shape of the variable that goes with it."""
        rows, columns = self.shape
        data = checks.array(name, value)
        if data.ndim == 2 and len(data) == rows and data.shape[1] > 1:
            return data, (columns, data.shape[1])
        return checks.vector(name, data, rows, f"{self.name} has shape {self.shape}"), (columns,)

    def variable_type(self, b: Array) -> np.dtype[Any]:
        """Return the type of an x for which Ax = b."""
        return np.result_type(self.dtype, b)

    def form(self, x: Array) -> float:
        """Return the real part of xᴴAx."""
        return inner(x, self.apply(x))

    def hermitian(self, x: Array) -> Array:
        """Return (A + Aᴴ)x/2."""
        product: Array = (self.apply(x) + self.adjoint(x)) / 2
        return product

    def is_semidefinite(self) -> bool | None:
        """Whether the Hermitian part is positive semidefinite up to rounding. None leaves that to its `System`."""
        return None

    @abstractmethod
    def apply(self, x: Array) -> Array:
        """Return Ax, for a vector or a matrix x."""

    @abstractmethod
    def adjoint(self, v: Array) -> Array:
        """Return Aᴴv, for a vector or a matrix v."""

    @abstractmethod
    def least_squares(self, b: Array) -> System:
        """Prepare the prox of ½‖Ax − b‖². For a matrix b it takes and returns x flattened, as does `affine`'s."""

    @abstractmethod
    def affine(self, b: Array) -> System:
        """Prepare the projection onto {Ax = b}, or raise if that set is empty."""

    @abstractmethod
    def quadratic(self, q: Array, *, semidefinite: bool | None = None) -> System:
        """Prepare the prox of ½xᴴAx + Re qᴴx. Only the Hermitian part of A counts, which may be known to be PSD."""


def require_solution(name: str, best: Array, b: Array, size: float, precision: float) -> None:
    """Raise unless `best`, the Ax nearest to b, is b up to rounding. `size` is ‖A‖·‖x‖."""
    residual = norm(best - b)
    if residual > max(1e-10, 10 * precision) * (norm(b) + size):
        raise OpsplitValueError(
            f"The equations {name}x = b are inconsistent: the least relative residual is {residual / norm(b):.2g}, so "
            f"the affine set is empty. Correct b, or use LeastSquares({name}, b) to fit it."
        )


def step_too_long(step: float, eigenvalue: float) -> OpsplitValueError:
    """Return the error for a step at which an indefinite quadratic has no prox."""
    return OpsplitValueError(
        f"step = {step:g} is too long: the matrix has the eigenvalue {eigenvalue:g}, so the prox has no minimiser. "
        f"Use a step below {-1 / eigenvalue:g}."
    )


def overflowing(size: float) -> OpsplitValueError:
    """Return the error for a map that is too large to square."""
    return OpsplitValueError(f"The matrix has norm {size:.3g}, whose square overflows. Scale the data down.")
