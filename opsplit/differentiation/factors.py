"""The inverse of a sum of symmetric matrices, each dense, sparse or diagonal."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from opsplit.core.arrays import Array
from opsplit.core.errors import NoGradientError
from opsplit.linalg.factorisations import cholesky_inverse

_FEW = 300  # unknowns up to which a dense factorisation is the quicker, whatever the zeros
_GROWTH = 100  # of a ridge that was too small
_TRIES = 12

Inverse = Callable[[Array], Array]


def inverse_of(parts: Sequence[Any], scale: Array, ridge: float, *, is_convex: bool, tests_minimum: bool) -> Inverse:
    """Return the product with the inverse of the sum plus ridge·diag(scale). The ridge grows until that is definite.

    With `tests_minimum` the sum is the whole Hessian, and the ridge grows only once, for its errors.
    """
    diagonal = sum((part for part in parts if part.ndim == 1), np.zeros(scale.size))
    matrices = [part for part in parts if part.ndim == 2]
    is_dense = scale.size <= _FEW or any(isinstance(part, np.ndarray) for part in matrices)
    for tried in range(2 if tests_minimum else _TRIES):
        shifted = diagonal + ridge * _GROWTH**tried * scale
        if not matrices:
            inverse = _of_diagonal(shifted)
        else:
            inverse = _of_dense(matrices, shifted) if is_dense else _of_sparse(matrices, shifted, is_convex=is_convex)
        if inverse is not None:
            return inverse
    raise no_minimum()


def no_minimum() -> NoGradientError:
    return NoGradientError(
        "The solution is no strict local minimum: the objective curves down from it, or its curvature is not finite. "
        "So it has no gradient to rely on. Solve from another x0."
    )


def _of_diagonal(diagonal: Array) -> Inverse | None:
    return (lambda right: right / diagonal) if (diagonal > 0).all() else None


def _of_dense(matrices: Sequence[Any], diagonal: Array) -> Inverse | None:
    total = np.diag(diagonal)
    for matrix in matrices:
        total += matrix if isinstance(matrix, np.ndarray) else matrix.toarray()
    inverse, is_definite = cholesky_inverse(total)
    return inverse if is_definite else None


def _of_sparse(matrices: Sequence[Any], diagonal: Array, *, is_convex: bool) -> Inverse | None:
    """Reading the pivots copies the factors, so a convex problem does without."""
    import qdldl
    from scipy import sparse

    total = sum(matrices, sparse.diags_array(diagonal, format="csc"))
    try:
        solver = qdldl.Solver(sparse.csc_matrix(sparse.triu(total, format="csc")), upper=True)
    except (RuntimeError, ValueError):  # a pivot is zero
        return None
    inverse: Inverse = solver.solve
    return inverse if is_convex or (solver.factors()[1] > 0).all() else None
