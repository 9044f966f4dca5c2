"""The singular value decomposition of a dense matrix, or a sparse one with a short side, made cheaply."""

import math
from dataclasses import dataclass
from itertools import accumulate
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from opsplit.core.arrays import Array, in_double, norm
from opsplit.core.costs import count_factorisation, count_products
from opsplit.core.device import ARRAYS, as_array, contiguous, device_of
from opsplit.linalg.interface import EPS, LARGEST_NORM, overflowing

Stored: TypeAlias = Any
"""A dense array or a compressed sparse one."""

# A Gram matrix gives an eigenvalue e to a relative accuracy of eps·max(e)/e. Below this ratio that is not enough.
_GRAM_RATIO = 1e-5
TINY_MATRIX = 10_000
"""The entries, zeros included, up to which a dense matrix is quicker than a sparse one."""


SELECTIVE = 20_000
"""The entries of a dense matrix beyond which it pays to skip the columns at which x is 0."""


def times(matrix: Stored, x: Array) -> Array:
    """Return matrix @ x. Where x is sparse and columns are contiguous, only the columns that count are read."""
    if isinstance(matrix, ARRAYS):
        selective = matrix.size > SELECTIVE and matrix.flags.f_contiguous
    else:
        selective = matrix.size > 200_000 and matrix.format == "csc"
    if selective and x.ndim == 1 and not device_of(x):  # a device would have to wait for the support
        support = (x != 0).nonzero()[0]
        if 4 * support.size < x.size:
            return _product(matrix[:, support], x[support])
    return _product(matrix, x)


def by_rows(values: Array, like: Array) -> Array:
    """Return a number for each row of a vector or a matrix, in the shape that broadcasts against it."""
    return values if like.ndim == 1 else values[:, None]


def adjoint_times(matrix: Stored, v: Array) -> Array:
    """Return matrixᴴ @ v, without a conjugated copy of the matrix."""
    if matrix.dtype.kind == "c":
        return _product(matrix.T, v.conj()).conj()
    return _product(matrix.T, v)


def _product(matrix: Stored, x: Array) -> Array:
    # NumPy would make a complex copy of a real matrix at every call.
    mixed = x.dtype.kind == "c" and matrix.dtype.kind != "c"
    result: Array = matrix @ x.real + 1j * (matrix @ x.imag) if mixed else matrix @ x
    return result


@dataclass(frozen=True)
class Basis:
    """Orthonormal vectors V, kept as Vᴴ = mixᴴ·rows so that those of a wide matrix need never be formed."""

    rows: Stored
    mix: Array | None = None

    def coordinates(self, x: Array) -> Array:
        """Return Vᴴx."""
        count_products()
        product = times(self.rows, x)
        return product if self.mix is None else adjoint_times(self.mix, product)

    def combine(self, coordinates: Array) -> Array:
        """Return V·coordinates."""
        count_products()
        return adjoint_times(self.rows, coordinates if self.mix is None else _product(self.mix, coordinates))

    def formed(self) -> Array:
        """Return Vᴴ, for dense rows."""
        rows: Array = self.rows if self.mix is None else self.mix.conj().T @ self.rows
        return rows


class SparseCoordinates:
    """Vᴴx for one run. Once the support of x has settled, the columns of Vᴴ on it are formed and kept."""

    def __init__(self, basis: Basis) -> None:
        self.basis = basis
        self.support, self.repeats = b"", 0
        self.columns: Array | None = None

    def __call__(self, x: Array) -> Array:
        rows, mix = self.basis.rows, self.basis.mix
        support = (x != 0).nonzero()[0]
        if mix is None or not isinstance(rows, ARRAYS) or support.size > min(len(mix), x.size // 4):
            return self.basis.coordinates(x)
        count_products()
        if (key := support.tobytes()) != self.support:
            self.support, self.repeats, self.columns = key, 0, None
        self.repeats += 1
        if self.columns is None:
            if self.repeats <= 4 + support.size // 8:  # until the products saved would have paid for forming them
                return adjoint_times(mix, _product(rows[:, support], x[support]))
            self.columns = adjoint_times(mix, rows[:, support])
        return _product(self.columns, x[support])


class SVD(NamedTuple):
    """A = U diag(values) Vᴴ, without the singular values that are zero to rounding."""

    left: Basis
    values: Array
    right: Basis

    def projected(self, b: Array) -> Array:
        """Return Uᴴb. A U that is not formed is orthonormal only to eps·cond(A), which refinement makes up for."""
        left, last = self.left, math.inf
        coordinates = left.coordinates(b)
        while left.mix is not None:
            correction = left.coordinates(b - left.combine(coordinates))
            coordinates = coordinates + correction
            if not len(b) * EPS * norm(coordinates) < (size := norm(correction)) < last / 2:
                break
            last = size
        return coordinates


def decompose(A: Stored) -> SVD:
    """Return the decomposition of a dense matrix, or of a sparse one that is never made dense."""
    count_factorisation()
    A, rounding = in_double(A), max(A.shape) * EPS
    if (found := singular_bases(A, rounding)) is not None:
        return found
    wide = A.shape[0] < A.shape[1]
    short = A if wide else A.conj().T
    _, s, formed = _singular(_triangle(short.conj().T), rounding)
    long = Basis(short, formed.rows.conj().T / s)
    return SVD(formed, s, long) if wide else SVD(long, s, formed)


def singular_bases(A: Stored, rounding: float, gram_ratio: float = _GRAM_RATIO) -> SVD | None:
    """Return U, s and V, without the singular values below rounding·‖A‖: from the Gram matrix, if that is accurate.

    Otherwise a dense matrix gets an SVD, and a sparse one gives None.
    """
    dense, wide = isinstance(A, ARRAYS), A.shape[0] < A.shape[1]
    short = A if wide else A.conj().T
    with np.errstate(over="ignore", invalid="ignore"):
        gram = short @ short.conj().T
    if 1e-250 < np.abs(gram.diagonal()).max() < 1e250:
        squares, vectors = np.linalg.eigh(gram if dense else gram.toarray())
        inaccurate = int(np.searchsorted(squares, gram_ratio * squares[-1]))
        # The directions of inaccurate eigenvalues do no harm if A itself shows that they are null.
        if _is_null(vectors[:, :inaccurate], short, rounding * np.sqrt(squares[-1])):
            s, vectors = np.sqrt(squares[inaccurate:]), vectors[:, inaccurate:]
            rows, long = vectors.conj().T, Basis(short, vectors / s)
            return SVD(Basis(rows), s, long) if wide else SVD(long, s, Basis(contiguous(rows, order="F")))
    return _singular(A, rounding) if dense else None


def _singular(A: Array, rounding: float) -> SVD:
    U, s, rows = np.linalg.svd(A, full_matrices=False)
    if s[0] > LARGEST_NORM:
        raise overflowing(s[0])
    rank = int(np.count_nonzero(s > rounding * s[0]))
    return SVD(Basis(U[:, :rank].conj().T), s[:rank], Basis(contiguous(rows[:rank], order="F")))


def _is_null(vectors: Array, short: Stored, tolerance: float) -> bool:
    """Whether ‖vectorsᴴ·short‖ ≤ tolerance. For a sparse matrix that product is formed a row at a time."""
    rows = vectors.conj().T
    if isinstance(short, ARRAYS):
        return norm(rows @ short) <= tolerance
    return all(total <= tolerance for total in accumulate((norm(row @ short) for row in rows[::-1]), math.hypot))


def _triangle(A: Stored) -> Array:
    """Return R for a tall sparse A = QR. A few rows are taken in at a time, and Q is never formed."""
    A, columns = A.tocsr(), A.shape[1]
    height = max(4 * columns, 1000)
    triangle: Array = np.zeros((0, columns))
    for start in range(0, A.shape[0], height):
        triangle = as_array(np.linalg.qr(np.vstack([triangle, A[start : start + height].toarray()]), mode="r"))
    return triangle
