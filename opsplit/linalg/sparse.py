"""SciPy's sparse matrices: decomposed if one side is short, factored if the fill is low, and otherwise iterated on."""

from functools import partial
from typing import Any

import numpy as np

from opsplit.core import checks
from opsplit.core.arrays import Array, epsilon, in_double
from opsplit.core.caching import cached_property
from opsplit.core.costs import count_products
from opsplit.core.errors import OpsplitValueError
from opsplit.linalg.basis import TINY_MATRIX, Stored, adjoint_times, by_rows, times
from opsplit.linalg.definite import dense_is_semidefinite, discs, sparse_is_semidefinite
from opsplit.linalg.dense import DenseMap, decomposed_affine, decomposed_least_squares, row_scales
from opsplit.linalg.interface import LARGEST_NORM, LinearMap, System, overflowing
from opsplit.linalg.iterative import IterativeLeastSquares, IterativeQuadratic
from opsplit.linalg.preconditioners import WIDEST, Diagonal, Factors, Preconditioner
from opsplit.linalg.projections import FactoredProjection, IterativeProjection

_SHORT = 400  # a matrix with a side up to this length is always decomposed
_LONGEST_SHORT = 2000  # and up to this length if its Gram matrix is about the size of the matrix
_SMALL = 100_000  # entries below which making the transpose costs as much as a product with it


class SparseMap(LinearMap):
    """A private copy of a sparse matrix, compressed along its longer side."""

    def __init__(self, name: str, matrix: Any) -> None:
        from scipy import sparse

        if matrix.ndim != 2 or 0 in matrix.shape:
            raise OpsplitValueError(f"{name} must be a matrix with rows and columns, but has shape {matrix.shape}.")
        dtype = checks.floats(name, np.zeros(1, matrix.dtype)).dtype
        kind = sparse.csc_array if matrix.shape[0] <= matrix.shape[1] else sparse.csr_array
        self.name, self.source = name, kind(matrix.astype(dtype, copy=False), copy=True)
        self.source.sum_duplicates()
        self.source.eliminate_zeros()
        if not np.isfinite(self.source.data).all():
            entries = self.source.tocoo()
            bad = int(np.isfinite(entries.data).argmin())
            raise OpsplitValueError(
                f"{name} must be finite (no NaN or inf), but holds {entries.data[bad]} at index "
                f"[{entries.row[bad]}, {entries.col[bad]}]. Remove or replace it."
            )
        if max(self.source.nnz, *matrix.shape) < 2**31:  # products are bound by memory, so short indices are faster
            self.source.indices = self.source.indices.astype(np.int32, copy=False)
            self.source.indptr = self.source.indptr.astype(np.int32, copy=False)
        self.source.data.flags.writeable = False
        self.worth_tracking = self.source.nnz > 200_000 and 4 * self.shape[0] <= self.shape[1]

    @cached_property
    def _double(self) -> Stored:
        return in_double(self.source)

    @cached_property
    def _adjoint(self) -> Stored:
        return self._double.conj(copy=False).T

    def same_as(self, other: LinearMap) -> bool:
        return isinstance(other, SparseMap) and self.shape == other.shape and (self.source != other.source).nnz == 0

    @cached_property
    def _operands(self) -> tuple[Stored, Stored] | None:
        """The matrix and its adjoint in the form that is quickest, if it is so small that calls are the main cost."""
        if self.source.nnz >= _SMALL:
            return None
        if self.shape[0] * self.shape[1] > TINY_MATRIX:
            return self._double, self._adjoint
        return (dense := self._double.toarray()), dense.conj().T

    def apply(self, x: Array) -> Array:
        count_products()
        return self._operands[0] @ x if self._operands else times(self._double, x)

    def adjoint(self, v: Array) -> Array:
        count_products()
        return self._operands[1] @ v if self._operands else adjoint_times(self._double, v)

    def hermitian(self, x: Array) -> Array:
        if self._operands is None:
            return super().hermitian(x)
        count_products(2)
        product: Array = self._hermitian_part @ x if self._diagonal is None or x.ndim > 1 else self._diagonal * x
        return product

    @cached_property
    def _diagonal(self) -> Array | None:
        """The Hermitian part of a diagonal matrix, as the cost of a programme often is. Otherwise None."""
        if self.source.nnz > self.shape[0] or np.count_nonzero(diagonal := self._double.diagonal()) < self.source.nnz:
            return None
        return np.ascontiguousarray(diagonal.real)

    def _has_short_side(self) -> bool:
        side = min(self.shape)
        return side <= _SHORT or (side <= _LONGEST_SHORT and side**2 <= 4 * self.source.nnz)

    def _norm_bound(self) -> float:
        """Return √(‖A‖₁‖A‖∞), which is at least ‖A‖."""
        sizes = abs(self._double)
        bound = float(np.sqrt(sizes.sum(axis=0).max()) * np.sqrt(sizes.sum(axis=1).max()))
        if bound > LARGEST_NORM:
            raise overflowing(bound)
        return bound * (1 + 1e-12)

    def least_squares(self, b: Array) -> System:
        if self._has_short_side():
            return decomposed_least_squares(self, b)
        ceiling = self.once("norm bound", self._norm_bound) ** 2
        return IterativeLeastSquares(self, b, self.once("preconditioner", self._preconditioner), ceiling)

    def _preconditioner(self) -> Preconditioner | None:
        """Return one for the Gram matrix of the shorter side."""
        short = self._double if self.shape[0] <= self.shape[1] else self._adjoint
        return _gram_factors(short) or _diagonal(np.bincount(short.indices, abs(short.data) ** 2, min(self.shape)))

    def affine(self, b: Array) -> System:
        A, precision = self, max(epsilon(self.source), epsilon(b))
        if (scaled := self.once("scaled rows", self._scaled_rows)) is not None:
            A, b = scaled[0], b / by_rows(scaled[1], b)
        if A._has_short_side():
            return decomposed_affine(A, b, precision)
        size = A.once("norm bound", A._norm_bound)
        if size > 1e-140 and (factors := A.once("factors of the rows", partial(_gram_factors, A._double))):
            return FactoredProjection(A, b, size, precision, factors)
        return IterativeProjection(A, b, precision)

    def _scaled_rows(self) -> tuple["SparseMap", Array] | None:
        from scipy.sparse import diags_array

        sizes = row_scales(abs(self._double).max(axis=1).toarray().ravel())
        return None if sizes is None else (SparseMap(self.name, diags_array(1 / sizes) @ self._double), sizes)

    @cached_property
    def _hermitian_part(self) -> Stored:
        matrix, adjoint = self._operands or (self._double, self._adjoint)
        return (matrix + adjoint) / 2

    def is_semidefinite(self) -> bool | None:
        if self._diagonal is not None and self._diagonal.min() >= 0:
            return True
        H, rounding = self._hermitian_part, max(1e-13, 4 * epsilon(self.source))
        if isinstance(H, np.ndarray):
            return dense_is_semidefinite(H.copy(), rounding) or None
        answer = sparse_is_semidefinite(H, rounding)
        return answer if self.shape[0] > _SHORT else answer or None  # a small one is treated like a dense one

    def quadratic(self, q: Array, *, semidefinite: bool | None = None) -> System:
        if self.shape[0] <= _SHORT:
            dense = self.once("dense", lambda: DenseMap(self.name, self.source.toarray()))
            return dense.quadratic(q, semidefinite=semidefinite)
        H, preconditioner, (floor, ceiling) = self.once("hessian", self._hessian)
        floor = max(floor, 0.0) if semidefinite else floor
        return IterativeQuadratic(H, q, preconditioner, floor, ceiling * (1 + 1e-12))

    def _hessian(self) -> tuple[LinearMap, Preconditioner | None, tuple[float, float]]:
        """Return the Hermitian part, with a preconditioner and with bounds on its eigenvalues."""
        H = _Hermitian(self.name, self._hermitian_part)
        return H, Factors.if_cheap(H.source, H.source.nnz) or _diagonal(H.source.diagonal().real), discs(H.source)


class _Hermitian(SparseMap):
    def hermitian(self, x: Array) -> Array:
        return self.apply(x)


def _gram_factors(A: Stored) -> Factors | None:
    """Return the factorisations of AAᴴ if they are cheap. A sample of its rows shows whether to form it at all."""
    A = A.tocsc()
    if np.diff(A.indptr).max() > WIDEST:
        return None
    sample = A[np.linspace(0, A.shape[0] - 1, 16).astype(int)]
    if (A @ sample.conj().T).nnz > 16 * WIDEST:
        return None
    return Factors.if_cheap(A @ A.conj().T, A.nnz)


def _diagonal(diagonal: Array) -> Preconditioner | None:
    """Return the diagonal preconditioner, unless it is too even to matter."""
    return Diagonal(diagonal) if diagonal.max() > 10 * diagonal.min() else None
