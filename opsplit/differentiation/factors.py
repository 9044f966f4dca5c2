"""The inverse of a sum of symmetric matrices, each dense, sparse or diagonal."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from opsplit.core.arrays import Array
from opsplit.core.errors import NoGradientError
from opsplit.linalg.factorisations import cholesky_inverse

_FEW = 300  # unknowns up to which a dense factorisation is the quicker, whatever the zeros


def inverse_of(parts: Sequence[Any], scale: Array, ridge: float, *, is_whole: bool) -> Callable[[Array], Array]:
    """Return the product with the inverse of the sum plus ridge·diag(scale).

    If that `is_whole` Hessian and not positive definite, the point is no minimum. Otherwise the ridge grows until it is.
    """
    from scipy import sparse

    diagonal = sum((part for part in parts if part.ndim == 1), np.zeros(scale.size))
    matrices = [part for part in parts if part.ndim == 2]
    is_dense = scale.size <= _FEW or any(isinstance(part, np.ndarray) for part in matrices)
    if is_dense:
        total = sum(
            (part.toarray() if sparse.issparse(part) else part for part in matrices), np.zeros((scale.size,) * 2)
        )
    while np.isfinite(ridge):
        shifted = diagonal + ridge * scale
        if not matrices:
            inverse, is_definite = shifted.__rtruediv__, bool((shifted > 0).all())
        elif is_dense:
            inverse, is_definite = cholesky_inverse(total + np.diag(shifted))
        else:
            inverse, is_definite = _sparse_inverse(sum(matrices, sparse.diags_array(shifted)))
        if is_definite:
            return inverse
        if is_whole and ridge > 1e-7:
            break
        ridge *= 100
    raise NoGradientError(
        "The solution is no strict local minimum: the objective curves down from it, or its curvature is not finite. So "
        "it has no gradient to rely on. Solve from another x0."
    )


def _sparse_inverse(matrix: Any) -> tuple[Callable[[Array], Array], bool]:
    import qdldl
    from scipy import sparse

    try:
        solver = qdldl.Solver(sparse.csc_matrix(sparse.triu(matrix)), upper=True)
    except (RuntimeError, ValueError):  # a pivot is zero
        return np.negative, False
    return solver.solve, bool((solver.factors()[1] > 0).all())
