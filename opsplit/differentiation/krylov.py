"""The Krylov iterations of the gradient's system, for the parts of it that are known only by products."""

import math
from collections.abc import Callable

import numpy as np

from opsplit.core.arrays import Array, inner, norm

Product = Callable[[Array], Array]

_RESTART = 100
_SEARCH = 200  # steps of conjugate gradients in which negative curvature has to show
_EXHAUSTED = 1e-12  # the share of a product that is new, below which the Krylov space has stopped growing


def gmres_cycle(product: Product, right: Array, goal: float) -> Array:
    """Return the vector of a Krylov space with the least residual. The space grows until that is below the goal.

    The system may be singular. So the small least-squares problem is solved by the SVD, and not by its triangle.
    """
    basis, hessenberg = np.empty((_RESTART + 1, right.size)), np.zeros((_RESTART + 1, _RESTART))
    size = norm(right)
    basis[0] = right / size
    left_null = np.ones(_RESTART + 1)  # of the Hessenberg matrix. The residual is size/‖left_null‖
    for k in range(1, _RESTART + 1):
        new = product(basis[k - 1])
        if not math.isfinite(whole := norm(new)):
            return np.zeros_like(right)
        column = hessenberg[:k, k - 1]
        column += basis[:k] @ new
        new -= column @ basis[:k]
        if norm(new) < 0.1 * whole:  # cancellation has cost orthogonality
            again = basis[:k] @ new
            new -= again @ basis[:k]
            column += again
        hessenberg[k, k - 1] = length = norm(new)
        if length <= _EXHAUSTED * whole:
            break
        basis[k], left_null[k] = new / length, -inner(left_null[:k], column) / length
        if size <= goal * norm(left_null[: k + 1]):
            break
    coefficients = np.linalg.lstsq(hessenberg[: k + 1, :k], size * np.eye(k + 1)[0], rcond=1e-14)[0]
    return np.asarray(coefficients @ basis[:k])


def curves_down(hessian: Product, inverse: Product, right: Array) -> bool:
    """Whether preconditioned conjugate gradients meet negative curvature. With any, they cannot converge first."""
    residual, direction = right, inverse(right)
    first = energy = inner(residual, direction)
    for _ in range(_SEARCH):
        product = hessian(direction)
        if (curvature := inner(direction, product)) <= 0:
            return True
        residual = residual - energy / curvature * product
        scaled = inverse(residual)
        energy, last = inner(residual, scaled), energy
        if not energy > 1e-10 * first:
            break
        direction = scaled + energy / last * direction
    return False
