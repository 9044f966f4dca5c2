"""Dense factorisations that the array API lacks: by LAPACK in host memory, and by their plain loops on a device."""

from collections.abc import Callable
from typing import Any

import numpy as np

from opsplit.core.arrays import Array
from opsplit.core.device import as_array, device_of, on_device


def _lapack(name: str, matrix: Array) -> Any:
    from scipy.linalg import lapack

    return getattr(lapack, ("z" if matrix.dtype.kind == "c" else "d") + name)


def _lower_factor(matrix: Array) -> Array | None:
    try:
        return np.linalg.cholesky(matrix)
    except np.linalg.LinAlgError:
        return None


def is_definite(matrix: Array) -> bool:
    """Whether a Hermitian matrix has a Cholesky factor. The matrix may be overwritten."""
    if device_of(matrix):
        return _lower_factor(matrix) is not None
    return not _lapack("potrf", matrix)(matrix.T, overwrite_a=True, clean=False)[1]


def cholesky_inverse(matrix: Array) -> tuple[Callable[[Array], Array], bool]:
    """Return the product with the inverse of a real symmetric matrix, and whether that is positive definite."""
    if not device_of(matrix):
        factor, failed = _lapack("potrf", matrix)(matrix.T, lower=True, clean=False)
        substitute = _lapack("potrs", matrix)
        return lambda v: substitute(factor, v, lower=True)[0], not failed
    if (factor := _lower_factor(matrix)) is None:
        return lambda v: v * np.nan, False
    inverse = np.linalg.inv(factor)  # two products suit a device better than two substitutions
    return lambda v: inverse.T @ (inverse @ v), True


def substituted(upper: Array, right: Array) -> Array:
    """Return (UᴴU)⁻¹·right."""
    if device_of(upper):
        return np.linalg.solve(upper, np.linalg.solve(upper.conj().T, right))
    from scipy.linalg import cho_solve

    return as_array(cho_solve((upper, False), right, check_finite=False))


def unit_triangular_solved(upper: Array, right: Array) -> Array:
    """Return (I + U)⁻¹·right, for the part U of a matrix above its diagonal."""
    if device_of(upper):
        return np.linalg.solve(np.triu(upper, 1) + np.eye(len(upper)), right)
    from scipy.linalg import solve_triangular

    return as_array(solve_triangular(upper, right, unit_diagonal=True))


def pivoted_cholesky(matrix: Array, least_pivot: float) -> tuple[Array, Array]:
    """Return an order of the columns, and the upper factor for those at its head whose pivots are above the least."""
    if not device_of(matrix):
        factor, order, rank, _ = _lapack("pstrf", matrix)(matrix, tol=least_pivot)
        return np.triu(factor[:rank, :rank]), order - 1
    rest, rows = matrix.copy(), []
    pivots: list[int] = []
    while len(pivots) < len(matrix) and (pivot := (diagonal := rest.diagonal().real).max()) > least_pivot:
        pivots.append(int(diagonal.argmax()))
        rows.append(rest[pivots[-1]] / np.sqrt(pivot))
        rest -= np.outer(rows[-1].conj(), rows[-1])
    return np.triu(np.stack(rows)[:, pivots]), _with_the_others(pivots, matrix)


def pivoted_qr(matrix: Array) -> tuple[Array, Array]:
    """Return R, and the order of the columns in which each is the farthest from the span of those before it."""
    if not device_of(matrix):
        from scipy.linalg import qr

        triangle, order = qr(matrix, mode="r", pivoting=True, check_finite=False)
        return triangle, order
    pivots: list[int] = []
    rest, rows = matrix.copy(), []  # by modified Gram-Schmidt, whose R is as accurate as Householder's
    while len(pivots) < min(matrix.shape) and (length := (lengths := np.linalg.norm(rest, axis=0)).max()) > 0:
        pivots.append(int(lengths.argmax()))
        direction = rest[:, pivots[-1]] / length
        rows.append(direction.conj() @ rest)
        rest -= np.outer(direction, rows[-1])
        rest[:, pivots[-1]] = 0
    order = _with_the_others(pivots, matrix)
    return np.triu(np.stack(rows)[:, order]), order


def _with_the_others(pivots: list[int], matrix: Array) -> Array:
    """Return the order of a matrix's columns that begins with these."""
    others = sorted(set(range(matrix.shape[1])) - set(pivots))
    return on_device(np.array(pivots + others), matrix)
