"""Dense matrices: one decomposition serves every step."""

import math
from dataclasses import dataclass
from functools import partial

import numpy as np

from opsplit.core import checks
from opsplit.core.arrays import DOUBLE, Array, epsilon, in_double, in_precision_of, inner, norm
from opsplit.core.costs import count_factorisation, count_products
from opsplit.core.device import Device, contiguous, device_of, on_device
from opsplit.core.errors import OpsplitValueError
from opsplit.core.workspace import Workspace
from opsplit.linalg.basis import SELECTIVE, SVD, Basis, SparseCoordinates, adjoint_times, by_rows, decompose, times
from opsplit.linalg.definite import dense_is_semidefinite
from opsplit.linalg.interface import EPS, LinearMap, System, require_solution, step_too_long

# Below this many entries a pass over the matrix costs less than carrying the coordinates Vᴴx along with x.
_WORTH_TRACKING = 20_000


@dataclass(frozen=True)
class DiagonalSystem:
    """½ Σ eᵢ|cᵢ|² − Re⟨r, c⟩ in the coordinates c = Vᴴx; or the set {c = r} when there are no eigenvalues e.

    The prox moves x within the span of V alone, so it needs one product with V once c is known. For a
    matrix variable, r is a matrix and e a column.
    """

    basis: Basis
    eigenvalues: Array | None
    target: Array
    lipschitz: float = 0.0
    curvature: float = 0.0

    @property
    def convex(self) -> bool:
        return self.curvature >= 0

    def prox(self, x: Array, step: float, /) -> Array:
        if self.target.ndim == 2:
            X = x.reshape(-1, self.target.shape[1])
            return self.tracked_prox(X, self.basis.coordinates(X), step)[0].reshape(-1)
        return self.tracked_prox(x, self.basis.coordinates(x), step)[0]

    def tracked_prox(self, x: Array, c: Array, step: float, /) -> tuple[Array, Array]:
        if self.eigenvalues is None:
            moved = self.target
        elif 1 + step * self.curvature > 0:
            moved = (c + step * self.target) / (1 + step * self.eigenvalues)
        else:
            raise step_too_long(step, self.curvature)
        if moved.size == x.size:  # V is square: nothing of x is kept, so nothing can cancel
            return in_precision_of(x, self.basis.combine(moved)), moved
        return in_precision_of(x, x + self.basis.combine(moved - c)), moved

    def workspace(self) -> Workspace:
        if self.basis.rows.size < _WORTH_TRACKING or self.target.ndim == 2 or device_of(self.target):
            return Workspace(self.prox)
        return Workspace(self.prox, SparseCoordinates(self.basis), self.tracked_prox)


class DenseMap(LinearMap):
    """A private copy of a matrix, stored by columns so that a sparse vector reads few of them."""

    def __init__(self, name: str, matrix: object) -> None:
        self.name = name
        self.source = checks.array(name, matrix, order="F")
        if self.source.ndim != 2:
            raise OpsplitValueError(
                f"{name} must be a matrix, but has shape {self.source.shape}. Write a single row as [[...]]."
            )

    def apply(self, x: Array) -> Array:
        count_products()
        return self.source @ x if x.dtype is DOUBLE and self.source.size <= SELECTIVE else times(self.source, x)

    def adjoint(self, v: Array) -> Array:
        count_products()
        return self.source.T @ v if v.dtype is self.source.dtype is DOUBLE else adjoint_times(self.source, v)

    def least_squares(self, b: Array) -> System:
        return decomposed_least_squares(self, b)

    def affine(self, b: Array) -> System:
        precision = max(epsilon(self.source), epsilon(b))
        if (scaled := self.once("scaled rows", self._scaled_rows)) is None:
            return decomposed_affine(self, b, precision)
        A, sizes = scaled
        return decomposed_affine(A, b / by_rows(sizes, b), precision)

    def _scaled_rows(self) -> tuple["DenseMap", Array] | None:
        A = in_double(self.source)
        sizes = row_scales(np.abs(A).max(axis=1))
        return None if sizes is None else (DenseMap(self.name, A / sizes[:, None]), sizes)

    def form(self, x: Array) -> float:
        """Far along a null vector the product cancels. Then the eigenvalues give the value, as they give the prox."""
        direct = super().form(x)
        size = inner(self.once("root of diagonal", lambda: np.sqrt(np.abs(self.source.diagonal()))), np.abs(x))
        if not abs(direct) < math.sqrt(EPS) * size * size < math.inf:
            return direct
        basis, eigenvalues = self._decomposed(self.once("semidefinite", self.is_semidefinite))
        spectral = inner(eigenvalues, np.abs(basis.coordinates(in_double(x))) ** 2)
        return spectral if abs(spectral - direct) <= self._negligible() * size * size else direct

    def _hermitian_part(self) -> Array:
        Q = in_double(self.source)
        part: Array = (Q + Q.conj().T) / 2
        return part

    def _negligible(self) -> float:
        """A product such as BᵀB is singular only up to this share of its norm, and must not pass for nonconvex."""
        return 4 * epsilon(self.source) * math.sqrt(len(self.source))

    def is_semidefinite(self) -> bool | None:
        return dense_is_semidefinite(self._hermitian_part(), self._negligible()) or None

    def quadratic(self, q: Array, *, semidefinite: bool | None = None) -> System:
        basis, eigenvalues = self._decomposed(semidefinite)
        largest, least = float(np.abs(eigenvalues).max()), float(eigenvalues.min())
        return DiagonalSystem(basis, eigenvalues, -basis.coordinates(q), largest, least)

    def _decomposed(self, semidefinite: bool | None) -> tuple[Basis, Array]:
        return self.once(("eigenvalues", semidefinite), partial(self._eigenvalues, semidefinite))

    def _eigenvalues(self, semidefinite: bool | None) -> tuple[Basis, Array]:
        """Return the eigenvectors and eigenvalues of the Hermitian part, with 0 for those that are rounding error."""
        count_factorisation()
        eigenvalues, vectors = np.linalg.eigh(self._hermitian_part())
        if semidefinite:
            eigenvalues = eigenvalues.clip(0)
        largest = float(np.abs(eigenvalues).max())
        rounding = largest * np.where(eigenvalues < 0, self._negligible(), epsilon(vectors) * math.sqrt(len(vectors)))
        eigenvalues[np.abs(eigenvalues) <= rounding] = 0
        return Basis(contiguous(vectors.conj().T, order="F")), eigenvalues


def row_scales(sizes: Array) -> Array | None:
    """Return what to divide equations by, given their largest entries, or None if they are already of one size.

    Scaling an equation leaves the set as it is, and keeps a small row from passing for rounding error.
    """
    sizes = np.where(sizes == 0, sizes.max() or 1.0, sizes)
    return sizes if sizes.min() < 0.1 * sizes.max() else None


def svd_of(A: LinearMap, device: Device | None = None) -> SVD:
    """Return the singular value decomposition of a stored map, where it will be used."""
    return A.once(("svd", device) if device else "svd", lambda: decompose(on_device(A.source, device)))


def decomposed_least_squares(A: LinearMap, b: Array) -> DiagonalSystem:
    """Prepare the prox of ½‖Ax − b‖² by the singular value decomposition."""
    svd = svd_of(A, device_of(b))
    squares, target = svd.values**2, by_rows(svd.values, b) * svd.projected(b)
    curvature = float(squares.min()) if squares.size == A.shape[1] else 0.0
    return DiagonalSystem(svd.right, by_rows(squares, b), target, float(squares.max(initial=0)), curvature)


def decomposed_affine(A: LinearMap, b: Array, precision: float) -> DiagonalSystem:
    """Prepare the projection onto {Ax = b}, for data that are known to the given precision."""
    svd = svd_of(A, device_of(b))
    target = svd.projected(b) / by_rows(svd.values, b)
    if svd.values.size < A.shape[0]:
        nearest = svd.right.combine(target)
        require_solution(A.name, A.apply(nearest), b, svd.values.max(initial=0) * norm(nearest), precision)
    return DiagonalSystem(svd.right, None, target)
