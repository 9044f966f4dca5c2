"""Wright's omega function, which solves the prox of an exponential or of an entropy."""

import numpy as np

from opsplit.core.arrays import Array
from opsplit.core.device import device_of

_LOW, _HIGH = -40.0, 1e20  # beyond these, ω is exp(level) and the level itself, to rounding


def wright_omega(levels: Array) -> Array:
    """Return the ω with ω + log ω = level, for each entry. SciPy is imported only when it is needed."""
    if device_of(levels):
        return _by_iteration(levels)
    from scipy.special import wrightomega

    return np.asarray(wrightomega(levels))


def _by_iteration(levels: Array) -> Array:
    """Start within 2% of ω, from where two steps of fourth order reach rounding."""
    level = levels.clip(_LOW, _HIGH)
    omega = np.maximum(level, 0) + np.log1p(np.exp(-np.abs(level)))
    omega *= 1 - np.log1p(omega) / (2 + omega)
    for _ in range(2):
        residual, slope = level - omega - np.log(omega), 1 + omega
        q = slope * (slope + 2 / 3 * residual)
        omega *= 1 + residual / slope * ((q - residual / 2) / (q - residual))
    return np.where(levels < _LOW, np.exp(np.minimum(levels, _LOW)), np.where(levels > _HIGH, levels, omega))
