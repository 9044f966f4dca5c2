"""The singular value decomposition of a dense matrix, by the cheapest route that is accurate."""

from dataclasses import dataclass

import numpy as np

from opsplit.core.arrays import Array, in_double, norm
from opsplit.core.errors import OpsplitValueError

# A Gram matrix gives an eigenvalue e to a relative accuracy of eps·max(e)/e. Below this ratio that is not enough.
_GRAM_RATIO = 1e-5


def times(matrix: Array, x: Array) -> Array:
    """Return matrix @ x. Where x is sparse and columns are contiguous, only the columns that count are read."""
    if matrix.size > 20_000 and matrix.flags.f_contiguous:
        support = (x != 0).nonzero()[0]
        if 4 * support.size < x.size:
            return _product(matrix[:, support], x[support])
    return _product(matrix, x)


def adjoint_times(matrix: Array, v: Array) -> Array:
    """Return matrixᴴ @ v, without a conjugated copy of the matrix."""
    if matrix.dtype.kind == "c":
        return _product(matrix.T, v.conj()).conj()
    return _product(matrix.T, v)


def _product(matrix: Array, x: Array) -> Array:
    # NumPy would make a complex copy of a real matrix at every call.
    mixed = x.dtype.kind == "c" and matrix.dtype.kind != "c"
    result: Array = matrix @ x.real + 1j * (matrix @ x.imag) if mixed else matrix @ x
    return result


@dataclass(frozen=True)
class Basis:
    """Orthonormal vectors V, kept as Vᴴ = mixᴴ·rows so that those of a wide matrix need never be formed."""

    rows: Array
    mix: Array | None = None

    def coordinates(self, x: Array) -> Array:
        """Return Vᴴx."""
        product = times(self.rows, x)
        return product if self.mix is None else adjoint_times(self.mix, product)

    def combine(self, coordinates: Array) -> Array:
        """Return V·coordinates."""
        return adjoint_times(self.rows, coordinates if self.mix is None else _product(self.mix, coordinates))


def decompose(A: Array, b: Array) -> tuple[Basis, Array, Array]:
    """Return V, s and Uᴴb for A = U diag(s) Vᴴ, without the singular values that are zero to rounding."""
    A = in_double(A)
    wide = A.shape[0] < A.shape[1]
    short = A if wide else A.conj().T
    with np.errstate(over="ignore", invalid="ignore"):
        gram = short @ short.conj().T
    rounding = max(A.shape) * float(np.finfo(float).eps)

    if 1e-250 < np.abs(gram.diagonal()).max() < 1e250:
        squares, vectors = np.linalg.eigh(gram)
        doubtful = int(np.searchsorted(squares, _GRAM_RATIO * squares[-1]))
        # The doubtful directions do no harm if A itself shows that they are null.
        if norm(vectors[:, :doubtful].conj().T @ short) <= rounding * np.sqrt(squares[-1]):
            s, vectors = np.sqrt(squares[doubtful:]), vectors[:, doubtful:]
            if wide:
                return Basis(A, vectors / s), s, adjoint_times(vectors, b)
            basis = Basis(np.asfortranarray(vectors.conj().T))
            return basis, s, basis.coordinates(adjoint_times(A, b)) / s

    U, s, rows = np.linalg.svd(A, full_matrices=False)
    if s[0] > 1e154:
        raise OpsplitValueError(f"The matrix has norm {s[0]:.3g}, whose square overflows. Scale the data down.")
    rank = int(np.count_nonzero(s > rounding * s[0]))
    return Basis(np.asfortranarray(rows[:rank])), s[:rank], adjoint_times(U[:, :rank], b)
