"""Columns that are nearly combinations of others, as powers of a year are, or a large mean beside an intercept.

They are found as a QR factorisation with column pivoting would find them, in two stages. A Cholesky factorisation of
the Gram matrix picks the columns that are well apart. Only what those leave of the others goes through QR.
"""

import math
from typing import NamedTuple

import numpy as np

from opsplit.core.arrays import Array
from opsplit.core.device import ARRAYS, as_array
from opsplit.linalg import factorisations
from opsplit.linalg.basis import Stored

_EPS = float(np.finfo(float).eps)
_LARGE = 3  # standard deviations: a smaller mean costs too little to be worth a copy of the matrix
_NEAR, _NEAR_IN_32_BITS = 1e-4, 3e-3  # a column so near to the span of others can hide its dual residual behind theirs
_APART = 1e-2  # once there is such a column, all that are nearer than this are mended
_ROUNDINGS, _ROUNDINGS_OF_DATA = 500, 4  # a column within so many rounding errors of that span is taken to lie in it
_PREFERENCE = 1e-1  # a short column is a pivot before a long one, unless it adds this much less to their span
_MOST_ENTRIES = 20_000_000  # of the columns of a sparse matrix that are made dense


class Combinations(NamedTuple):
    """K = CU, where the columns of C are far from dependent, and U is I plus `weights` in the rows `pivots`.

    U is triangular in the order of the pivots.

    Attributes:
        is_resolved: Whether the precision of the data shows the rank of K. It does not where columns come ever nearer
            to the span of the others until rounding error hides them, as the powers of a time stamp do.
    """

    pivots: Array
    weights: Array
    is_resolved: bool = True

    def among(self, columns: Array, size: int) -> "Combinations":
        """Return them for a matrix of `size` columns, given those for these of its columns."""
        weights = np.zeros_like(self.weights, order="C", shape=(self.pivots.size, size))
        weights[:, columns] = self.weights
        return Combinations(np.take(columns, self.pivots), weights, self.is_resolved)

    def removed_from(self, matrix: Stored) -> Stored:
        """Return C, where no pivot has weights of its own."""
        from scipy import sparse

        weights = self.weights if isinstance(matrix, ARRAYS) else sparse.csr_array(self.weights)
        return matrix - matrix[:, self.pivots] @ weights

    @property
    def involved(self) -> Array:
        """Marks the columns that change, and those that are subtracted from them."""
        marks = as_array(self.weights.any(axis=0))
        marks[self.pivots] = True
        return marks


def entries_by_column(matrix: Stored) -> Array:
    """Return the number of nonzeros in each column."""
    if isinstance(matrix, ARRAYS):
        return as_array((matrix != 0).sum(axis=0))
    return np.diff(matrix.indptr) if matrix.format == "csc" else np.bincount(matrix.indices, minlength=matrix.shape[1])


def large_means(matrix: Stored) -> Combinations | None:
    """Return a constant column, and the means of the others divided by its value, if one of those is large."""
    if isinstance(matrix, ARRAYS):
        return _large_means(matrix)
    # A column with a large mean is nearly full. Only those are centred, so the matrix stays as sparse as it is.
    rows, size = matrix.shape
    full = np.flatnonzero(entries_by_column(matrix) * (1 + _LARGE**-2) >= rows)
    found = None if full.size < 2 else _large_means(matrix[:, full].toarray())
    return None if found is None else found.among(full, size)


def _large_means(matrix: Array) -> Combinations | None:
    constant = constant_columns(matrix)
    if not constant.size:
        return None
    means = matrix.mean(axis=0)
    means[constant] = 0
    large = np.abs(means) > _LARGE * matrix.std(axis=0)
    return Combinations(constant[-1:], means[None] / matrix[0, int(constant[-1])]) if large.any() else None


def constant_columns(matrix: Array) -> Array:
    """Return the indices of the columns whose entries are all the same, and not 0."""
    first = matrix[0]
    candidates = ((first == matrix[-1]) & (first == matrix[len(matrix) // 2]) & (first != 0)).nonzero()[0]
    constant: Array = candidates[(matrix[:, candidates] == first[candidates]).all(axis=0)]
    return constant


def column_norms(matrix: Stored) -> Array:
    """Return the Euclidean norm of each column."""
    if isinstance(matrix, ARRAYS):
        return as_array(np.sqrt(np.einsum("ij,ij->j", matrix.conj(), matrix).real))
    return as_array(np.sqrt(abs(matrix).power(2).sum(axis=0))).reshape(-1)


def _dense(matrix: Stored) -> Array:
    return matrix if isinstance(matrix, ARRAYS) else as_array(matrix.toarray())


def _gram(matrix: Stored, norms: Array) -> Array:
    """Return the Gram matrix of the columns divided by these norms."""
    gram: Array = _dense(matrix.conj().T @ matrix) / norms
    gram /= norms[:, None]
    return gram


def _near(eps: float) -> float:
    return _NEAR if eps < _NEAR**2 else _NEAR_IN_32_BITS


def are_apart(matrix: Stored, eps: float) -> bool:
    """Whether no singular value is small, once the columns are normalised. If none is in some rows, none is in all."""
    rows, size = matrix.shape
    norms = column_norms(matrix)
    if not norms.all():
        return False
    if rows < size:
        gram = _gram((matrix / norms).conj().T, np.ones(rows))
    else:
        gram = _gram(matrix[:: max(rows // (2 * size), 1)] if isinstance(matrix, ARRAYS) else matrix, norms)
    gram.flat[:: len(gram) + 1] -= _near(eps) ** 2
    return factorisations.is_definite(gram)


def dependences(matrix: Stored, eps: float) -> Combinations | None:
    """Return the columns that nearly, but not quite, lie in the span of others. `eps` is the precision of the data."""
    norms = column_norms(matrix)
    if not (usable := (norms > 0) & (norms < math.inf)).all():
        found = dependences(matrix[:, columns], eps) if (columns := np.flatnonzero(usable)).size > 1 else None
        return None if found is None else found.among(columns, norms.size)
    apart, others, cholesky = _well_apart(matrix, norms)
    if not others.size or (not isinstance(matrix, ARRAYS) and matrix.shape[0] * others.size > _MOST_ENTRIES):
        return None
    weights, remainders = _projected(matrix, norms, apart, others, cholesky)
    noise = max(_ROUNDINGS * _EPS, _ROUNDINGS_OF_DATA * eps)
    outside = np.flatnonzero(column_norms(remainders) > noise)
    if not outside.size:
        return None
    triangle, order = factorisations.pivoted_qr(remainders[:, outside])
    distances = np.abs(triangle.diagonal())
    rank = int(np.cumprod(distances > noise).sum())
    if not rank or distances[rank - 1] > _near(eps):
        return None
    near, hidden = outside[order[:rank]], outside[order[rank:]]
    # The next power of a column that is only √noise from the others would lie in their span, to within rounding.
    is_resolved = distances[rank - 1] > 3 * math.sqrt(noise) or _are_copies(remainders, hidden, near, noise)
    pivots = np.concatenate([apart, others[near]])
    unit = np.zeros_like(weights, shape=(pivots.size, norms.size))
    unit[: apart.size, others[near]] = weights[:, near]
    unit[apart.size :, others[near]] = np.triu(triangle[:rank, :rank] / triangle.diagonal()[:rank, None], 1)
    unit[np.abs(unit) < _EPS] = 0
    used = unit.any(axis=1)
    return Combinations(pivots[used], unit[used] * norms / norms[pivots[used], None], bool(is_resolved))


def _well_apart(matrix: Stored, norms: Array) -> tuple[Array, Array, Array]:
    """Return columns that are far from dependent, the others, and the Cholesky factor of the former's Gram matrix.

    Short columns come first where that is sound, so that a long one loses its mean and no column becomes tiny.
    """
    preference = np.fmax(np.sqrt(norms.min() / norms), _PREFERENCE)
    gram = _gram(matrix, norms / preference)
    factor, order = factorisations.pivoted_cholesky(gram, (_APART * _PREFERENCE) ** 2)
    apart, others = order[: len(factor)], order[len(factor) :]
    return apart, others, factor / preference[apart]


def _projected(matrix: Stored, norms: Array, onto: Array, others: Array, cholesky: Array) -> tuple[Array, Array]:
    """Return the least-squares weights of some normalised columns on others, and what those leave of them."""
    basis, sizes = matrix[:, onto], norms[onto, None]
    remainders = _dense(matrix[:, others]) / norms[others]
    weights = np.zeros_like(remainders, order="C", shape=(onto.size, others.size))
    for _ in range(3):  # the normal equations square the condition number, which iterative refinement makes up for
        correction = factorisations.substituted(cholesky, basis.conj().T @ remainders / sizes)
        weights += correction
        remainders -= basis @ (correction / sizes)
    return weights, remainders


def _are_copies(remainders: Array, some: Array, others: Array, noise: float) -> bool:
    """Whether each of some columns is one of the others again, but for its sign and rounding error."""

    def distance(column: Array) -> float:
        return float(min(column_norms(remainders[:, others] - sign * column).min() for sign in (1, -1)))

    return all(distance(remainders[:, some[i : i + 1]]) <= noise for i in range(some.size))
