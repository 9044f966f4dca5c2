"""Whether a Hermitian matrix is positive semidefinite up to rounding, by one factorisation of it, shifted."""

import math

import numpy as np

from opsplit.core.arrays import Array, norm
from opsplit.linalg.basis import Stored
from opsplit.linalg.fill import envelope_widths
from opsplit.linalg.interface import EPS
from opsplit.linalg.spectrum import bound_spectrum, random_vector

# Bounds on the operations of a factorisation. They are pessimistic, most often by a factor of ten or more.
_QUICK = 1e10  # beyond this, Lanczos steps are so much cheaper that they are tried first
_HOPELESS = 3e11  # minutes and gigabytes
_LOW_DEGREE = 40  # eliminating an unknown with fewer neighbours costs next to nothing


def dense_is_semidefinite(H: Array, rounding: float) -> bool:
    """Whether no eigenvalue is below −rounding·‖H‖. H is overwritten."""
    if not (largest := float(np.abs(H).max())):
        return True
    H /= largest
    vector, size = H[np.abs(H.diagonal()).argmax()].conj(), 1.0
    length = norm(vector)
    for _ in range(5):  # power iterations, for a size that is at most ‖H‖
        vector = H @ (vector / (length or 1.0))
        length = norm(vector)
        size = max(size, length)
    H.flat[:: len(H) + 1] += rounding * size
    try:
        np.linalg.cholesky(H)
    except np.linalg.LinAlgError:
        return False
    return True


def discs(H: Stored) -> tuple[float, float]:
    """Return Gershgorin's bounds on the eigenvalues of a sparse matrix."""
    diagonal = H.diagonal().real
    radii = abs(H).sum(axis=1) - abs(diagonal)
    return float((diagonal - radii).min()), float((diagonal + radii).max())


def sparse_is_semidefinite(H: Stored, rounding: float) -> bool | None:
    """Whether no eigenvalue is below −rounding·‖H‖∞, or None if the factorisation that would tell is too costly."""
    floor, ceiling = discs(H)
    size = max(ceiling, -floor)
    if floor >= -rounding * size:
        return True
    if H.diagonal().real.min() < -rounding * size:
        return False
    H = H / size
    if (work := _work(H)) > _QUICK:
        start = random_vector(H.shape[0], H.dtype)
        spectrum = bound_spectrum(H.dot, start, -1.0, 1.0, EPS)
        if spectrum.floor >= 0 or spectrum.lowest < -rounding:
            return spectrum.floor >= 0
        if work > _HOPELESS and _work(_core(H)) > _HOPELESS:
            return None
    return _has_positive_pivots(H, rounding)


def _has_positive_pivots(H: Stored, shift: float) -> bool:
    import qdldl
    from scipy import sparse

    if H.dtype.kind == "c":
        H = sparse.block_array([[H.real, -H.imag], [H.imag, H.real]])
    upper = sparse.csc_matrix(sparse.triu(H) + shift * sparse.eye_array(H.shape[0]))
    try:
        pivots = qdldl.Solver(upper, upper=True).factors()[1]
    except (RuntimeError, ValueError):  # a pivot is zero
        return False
    return bool((pivots > 0).all())


def _work(H: Stored) -> float:
    """Return a bound on the operations that factor H in a good order."""
    if (dense := H.shape[0] ** 3 / 3) <= _QUICK:
        return float(dense)
    widths = envelope_widths(H.tocsr())[1]
    return float(widths @ widths)


def _core(H: Stored) -> Stored:
    """Return the pattern that is left once the unknowns with few neighbours are eliminated, many at a time."""
    from scipy import sparse

    pattern = sparse.csr_array(H, dtype=bool) + sparse.eye_array(H.shape[0], dtype=bool, format="csr")
    rng = np.random.default_rng(0)
    while True:
        degrees = np.diff(pattern.indptr)
        ranks = degrees + rng.random(degrees.size)
        lowest_around = ranks == np.minimum.reduceat(ranks[pattern.indices], pattern.indptr[:-1])
        gone = lowest_around & (degrees <= _LOW_DEGREE)
        if not math.sqrt(gone.size) / 4 < np.count_nonzero(gone) < gone.size:  # too few to be worth another pass
            return pattern
        kept = pattern[~gone]
        pattern = kept[:, ~gone] + kept[:, gone] @ kept[:, gone].T
