"""A bound on the norm of a map on one part of its variable."""

import math

import numpy as np

from opsplit.core.arrays import Array
from opsplit.linalg.action import Action
from opsplit.linalg.spectrum import bound_spectrum, random_vector


def norm_on_part(K: Action, where: slice) -> float:
    """Return an upper bound on the norm of K on these entries of the flattened variable."""
    return K.once(f"norm on {where}", lambda: math.sqrt(_squared_norm(K, where)))


def _squared_norm(K: Action, where: slice) -> float:
    whole = K.domain.zeros()
    part = whole.reshape(-1)[where]

    def product(v: Array) -> Array:
        part[...] = v
        return K.adjoint(K.apply(whole)).reshape(-1)[where].copy()

    start = random_vector(part.size, part.dtype)
    return bound_spectrum(product, start, 0.0, _by_sums(K, where), K.precision).ceiling


def _by_sums(K: Action, where: slice) -> float:
    """Return ‖ |K|ᵀ|K|1 ‖∞ for a matrix. It bounds the squared norm, and closely so for differences and blurs."""
    if K.stored is None or K.columns > 1:
        return math.inf
    magnitudes, marks = abs(K.stored), np.zeros(K.domain.entries)
    marks[where] = 1.0
    return float((magnitudes.T @ (magnitudes @ marks))[where].max())
