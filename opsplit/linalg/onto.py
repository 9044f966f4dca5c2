"""The curvature of u ↦ min{q(x) : Kx = u}. If K is onto it is smooth, with σ = σ_q/‖K‖² and L = L_q/λ_min(KKᴴ)."""

import math
from collections.abc import Callable, Sequence
from functools import cache

import numpy as np

from opsplit.core.arrays import Array
from opsplit.core.device import ARRAYS, Device, on_device
from opsplit.linalg.graph_system import GraphSystem, Weights
from opsplit.linalg.interface import EPS
from opsplit.linalg.spectrum import Spectrum, bound_spectrum, random_vector

_SINGULAR = 1e-13  # the ratio of the extreme eigenvalues of KKᴴ below which rounding hides its rank


def _spectrum(product: Callable[[Array], Array], size: int, device: Device | None = None) -> Spectrum:
    return bound_spectrum(product, on_device(random_vector(size, np.dtype(float)), device), 0.0, math.inf, EPS)


def curvature_bounds(system: GraphSystem, factors: Sequence[Weights]) -> Callable[[], tuple[float, float]] | None:
    """Return what gives σ and L in the variable u/√factors, or None unless there is one block and its map is onto."""
    K, size, device = system.blocks[0], system.space.size, system.space.device
    if len(system.blocks) > 1 or K.range.size > size:
        return None
    roots = np.sqrt(factors[0])
    if K.is_identity:
        return cache(lambda: _spectrum(lambda v: roots * system.curvature(roots * v), size, device)[::2])
    gram = _spectrum(lambda v: K.forward(K.backward(v / roots)) / roots, K.range.size, device)
    lacks_a_matrix = K.is_matrix_free or (K.domain.device and K.stored is None)
    least = gram.floor if lacks_a_matrix else _least_eigenvalue(K.matrix(), roots)
    if not least > _SINGULAR * gram.ceiling:
        return None

    @cache
    def bounds() -> tuple[float, float]:
        hessian = _spectrum(system.curvature, size, device)
        return hessian.floor / gram.ceiling, hessian.ceiling / least

    return bounds


def _least_eigenvalue(matrix: Array, roots: Weights) -> float:
    """Return a lower bound on the eigenvalues of BBᵀ, where B is the matrix with its rows divided by `roots`."""
    if isinstance(matrix, ARRAYS):
        return float(np.linalg.svd(matrix / np.reshape(roots, (-1, 1)), compute_uv=False)[-1]) ** 2 * (1 - 1e-6)
    from scipy.sparse.linalg import splu

    try:
        factors = splu((matrix @ matrix.T).tocsc())
    except RuntimeError:
        return 0.0
    return 1 / _spectrum(lambda v: roots * factors.solve(roots * v), matrix.shape[0]).ceiling
