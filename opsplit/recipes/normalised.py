"""From the caller's A, b and k to a design without scale, and from a support back to the caller's x."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from opsplit.assembly.placement import common_library
from opsplit.core import checks
from opsplit.core.arrays import Array, epsilon, norm
from opsplit.core.errors import OpsplitTypeError, OpsplitValueError
from opsplit.core.libraries import inward, require_host
from opsplit.recipes.design import Design

# Up to this many entries a sparse matrix is made dense, which gives the same answer for either storage.
_SMALL = 4_000_000


class Task:
    """Validated data. A dense A in double precision is neither copied nor written to.

    Args:
        A: The matrix.
        b: The right-hand side.
        k: The most nonzeros allowed.
        center: Subtract its mean from b and from each column, as a model with an intercept needs.
    """

    def __init__(self, A: Any, b: ArrayLike, k: int, *, center: bool = False) -> None:
        self.library = common_library((), {}, {"A": A, "b": b})
        require_host(self.library, "A and b", "a recipe")
        matrix = _matrix(inward(A))
        rows, columns = matrix.shape
        b = checks.vector("b", b, rows, f"A has shape {matrix.shape}", real=True)
        self.k = min(checks.integer("k", k), rows, columns)
        self.dtype = np.result_type(matrix.dtype, b.dtype)
        self.single = max(epsilon(matrix), epsilon(b)) > 1e-10
        """Whether any of the data came in single precision."""
        noise = 1e-6 if epsilon(matrix) > 1e-10 else 1e-12
        matrix, b = matrix.astype(float, copy=False), b.astype(float)

        self.norms, offsets = _norms(matrix), None
        if center:
            b = b - (b.mean() if np.ptp(b) else b)
            matrix, offsets, self.norms = _centered(matrix, self.norms)
        self.size = norm(b)
        self.weights = np.divide(1, self.norms, out=np.zeros(columns), where=self.norms > 1e-300)
        self.design = Design(matrix, b / (self.size or 1), noise, self.weights, offsets)

    def solution(self, support: Array) -> tuple[Array, float]:
        """Return the least-squares x on a support, in the caller's precision, and its ‖Ax − b‖/‖b‖."""
        factors = self.design.factor(support)
        support = factors.support
        x = np.zeros(self.design.shape[1], self.dtype)
        with np.errstate(all="ignore"):
            scales = self.weights[support] * self.size
            x[support] = factors.coefficients() * scales
            stored = x[support] / scales
        if not np.isfinite(stored).all():
            raise OpsplitValueError(f"A and b differ so much in scale that x does not fit {self.dtype}. Rescale one.")
        return x, norm(self.design.take(support) @ stored - self.design.target)


def _matrix(A: Any) -> Any:
    """Return a real matrix as an array, or as a CSC array if it is sparse and large."""
    sparse = hasattr(A, "tocsc")
    if not sparse and hasattr(A, "matvec"):
        raise OpsplitTypeError("A is matrix-free, but the recipes read its columns. Pass an array or a sparse matrix.")
    matrix = A if sparse else checks.floats("A", A)
    if matrix.ndim != 2 or 0 in matrix.shape:
        raise OpsplitValueError(f"A must be a matrix with at least one row and column, but has shape {matrix.shape}.")
    if matrix.dtype.kind == "c":
        raise OpsplitTypeError("A must be real, but it is complex. Use solve(Problem(LeastSquares(A, b), Sparse(k))).")
    if not sparse:
        return matrix if matrix.flags.forc else np.asfortranarray(matrix)
    if matrix.shape[0] * matrix.shape[1] <= _SMALL:
        return checks.floats("A", A.toarray())

    from scipy.sparse import csc_array

    matrix = csc_array(matrix, copy=True)
    matrix.data = checks.floats("A", matrix.data)
    matrix.sum_duplicates()
    return matrix


def _norms(matrix: Any) -> Array:
    """Return the norm of each column, even where its square is out of range. Refuse NaN and inf."""
    dense = isinstance(matrix, np.ndarray)
    with np.errstate(over="ignore", invalid="ignore"):
        squares = np.einsum("ij,ij->j", matrix, matrix) if dense else matrix.power(2).sum(axis=0)
    norms: Array = np.sqrt(squares)
    unsafe = ~((squares > 1e-250) & (squares < 1e250))
    for j in np.flatnonzero(unsafe if dense else unsafe & (np.diff(matrix.indptr) > 0)):
        entries = matrix[:, j] if dense else matrix.data[matrix.indptr[j] : matrix.indptr[j + 1]]
        if not np.isfinite(entries).all():
            raise OpsplitValueError(f"A must be finite (no NaN or inf), but column {j} is not. Remove or replace it.")
        norms[j] = norm(entries)
    return norms


def _centered(matrix: Any, norms: Array) -> tuple[Any, Array | None, Array]:
    """Return the centred matrix, what is still to be subtracted from it, and its norms: zero for constant columns."""
    rows, means = matrix.shape[0], matrix.mean(axis=0)
    if isinstance(matrix, np.ndarray):
        matrix, offsets = matrix - means, None
        matrix -= matrix.mean(axis=0)  # the rounding error of the first mean
        spread = _norms(matrix)
    else:
        stored, deviations, offsets = np.diff(matrix.indptr), matrix.copy(), means
        deviations.data -= np.repeat(means, stored)
        spread = np.hypot(_norms(deviations), np.sqrt(rows - stored) * means)
    return matrix, offsets, np.where(spread > 1e-14 * norms * (1 if offsets is None else rows), spread, 0)
