"""The projection of a matrix, or of each in a stack, onto the positive semidefinite cone."""

import math
from collections.abc import Callable

import numpy as np

from opsplit.core.arrays import Array, norm
from opsplit.core.device import device_of

_TINY, _EPS = float(np.finfo(float).tiny), float(np.finfo(float).eps)
_LARGE = 24  # the side from which the eigenvectors of one sign cost much less than all of them
_CANCELLING = 100  # how much larger than the positive part the negative one may be, if it is taken from the matrix
_SOUND = 2 * _EPS  # times the side: the error that rounding explains in the eigenvectors of a matrix of norm 1


def positive_part(X: Array) -> Array:
    """Return the Hermitian part of each matrix without its negative eigenvalues, or NaN for one that is not finite."""
    half = 0.5 * X
    part = of_hermitian(half + half.swapaxes(-2, -1).conj())
    part *= 0.5
    part += part.swapaxes(-2, -1).conj()  # which makes it exactly Hermitian
    return part


def of_hermitian(H: Array, cancelling: float = _CANCELLING) -> Array:
    """Return `positive_part` of Hermitian matrices, which is Hermitian only up to rounding.

    A negative part that is at most `cancelling` times the positive one may be taken from the matrix. What is left is
    as near to the projection whatever their ratio, but is semidefinite only to the rounding error of the larger.
    """
    return where_finite(lambda finite: _of_finite(finite, cancelling), H)


def where_finite(function: Callable[[Array], Array], X: Array) -> Array:
    """Return a function of each matrix, or NaN for one that is not finite, which LAPACK must not be given."""
    if not device_of(X) and (norm(X) < math.inf or np.isfinite(X).all()):
        return function(X)
    finite = np.isfinite(X).all(axis=(-2, -1), keepdims=True)
    return np.where(finite, function(np.where(finite, X, 0)), math.nan)


def _of_finite(H: Array, cancelling: float) -> Array:
    side = H.shape[-1]
    if side == 2 and H.ndim > 2:
        return _of_two_rows(H)
    if side < _LARGE or H.dtype != float or device_of(H):
        return _by_all_eigenvectors(H)
    parts = [_by_fewer_eigenvectors(each, cancelling) for each in H.reshape(-1, side, side)]
    return (parts[0] if len(parts) == 1 else np.array(parts)).reshape(H.shape)


def _by_all_eigenvectors(H: Array) -> Array:
    eigenvalues, V = np.linalg.eigh(H)
    if H.ndim == 2 and not device_of(H):
        first = eigenvalues.searchsorted(0.0, "right")
        eigenvalues, V = eigenvalues[first:], V[:, first:]
    factor = V * np.sqrt(np.maximum(eigenvalues, 0.0))[..., None, :]
    part: Array = factor @ factor.swapaxes(-2, -1).conj()
    return part


def _by_fewer_eigenvectors(H: Array, cancelling: float) -> Array:
    """For one real matrix: all eigenvalues of its tridiagonal form, and the eigenvectors of the rarer sign alone.

    LAPACK's drivers for a part of the spectrum find the eigenvalues by bisection, which is several times slower.
    """
    from scipy.linalg import lapack

    side, size = len(H), norm(H)
    if not _TINY < size < math.inf:
        return _by_all_eigenvectors(H)
    unit = H / size
    reflectors, diagonal, beside, tau, _ = lapack.dsytrd(unit.T, lower=1, lwork=32 * side)
    eigenvalues, failed = lapack.dsterf(diagonal, beside)
    if failed:
        return _by_all_eigenvectors(H)
    negative, positive = eigenvalues[eigenvalues < -_EPS], eigenvalues[eigenvalues > _EPS]
    subtracts = negative.size < positive.size and -eigenvalues[0] <= cancelling * eigenvalues[-1]
    wanted = negative if subtracts else positive
    if not wanted.size:
        return H.copy() if subtracts else np.zeros_like(H)
    if 2 * wanted.size > side:
        return _by_all_eigenvectors(H)
    one_block = np.ones(side, np.int32), np.full(side, side, np.int32)
    V = lapack.dstein(diagonal, beside, wanted, *one_block)[0]
    V[1:] = lapack.dormqr("L", "N", reflectors[1:, :-1], tau, V[1:], lwork=32 * wanted.size)[0]
    # Inverse iteration may fail in a cluster. Only if the columns are orthonormal eigenvectors is this 0.
    if not norm(unit @ V - (V * wanted) @ (V.T @ V)) <= _SOUND * side:
        return _by_all_eigenvectors(H)
    V *= np.sqrt(size * np.abs(wanted))
    part: Array = V @ V.T
    if subtracts:
        part += H
    return part


def _of_two_rows(H: Array) -> Array:
    """In closed form, which spares LAPACK's overhead on each matrix. The eigenvalues are middle ± gap."""
    first, second = H[..., 0, 0].real, H[..., 1, 1].real
    middle, gap = 0.5 * (first + second), np.hypot(0.5 * (first - second), np.abs(H[..., 0, 1]))
    new_gap = np.minimum(np.maximum(0.5 * (middle + gap), 0.0), gap)
    factor = new_gap / np.maximum(gap, _TINY)
    shift = np.maximum(middle, new_gap) - factor * middle
    point: Array = H * factor[..., None, None]
    point[..., 0, 0] += shift
    point[..., 1, 1] += shift
    return point
