"""Bounds on the eigenvalues of a Hermitian map, from products with it alone."""

import math
from collections.abc import Callable, Hashable
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from opsplit.core.arrays import Array, Shape, inner, norm
from opsplit.core.device import device_of
from opsplit.linalg.krylov import finite

_RISK = 1e-6  # the chance, over random starts, that a bound fails
_RESOLUTION = 1e-6  # how near to an eigenvalue rounding lets a bound come, relative to the largest
_MOST_STEPS = 400
_FEW = 4096  # random weights that are kept, since making a generator costs more than a small product


class Spectrum(NamedTuple):
    """The eigenvalues lie in [floor, ceiling]. One of them is at most `lowest`."""

    floor: float
    lowest: float
    ceiling: float


def random_vector(size: int, dtype: np.dtype[Any], seed: int = 0) -> Array:
    """Return the same Gaussian vector at every call, in 64 bits, and complex if `dtype` is."""
    rng = np.random.default_rng([seed, 20170])  # a stream that a user's own random data is unlikely to share
    return rng.standard_normal(2 * size).view(complex) if dtype.kind == "c" else rng.standard_normal(size)


def random_weights(shape: Shape, seed: int = 0) -> Array:
    """Return the same array of numbers between −1 and 1 at every call. It must not be written to."""
    size = math.prod(shape)
    return (_uniform(seed, _FEW)[:size] if size <= _FEW else _uniform.__wrapped__(seed, size)).reshape(shape)


def fingerprint(values: Array) -> Hashable:
    """Return a key for an array's entries. On a device that is their sum under random weights."""
    if device_of(values):
        return values.shape, np.vdot(random_weights(values.shape), values)
    return hash(values.tobytes())


@cache
def _uniform(seed: int, size: int) -> Array:
    return np.random.default_rng([seed, 20171]).uniform(-1, 1, size)


def bound_spectrum(
    product: Callable[[Array], Array], start: Array, floor: float, ceiling: float, precision: float
) -> Spectrum:
    """Sharpen the known bounds `floor` and `ceiling` by Lanczos steps from a random start.

    The k-th Lanczos vector is p(H)·start, for a polynomial p whose roots are the Ritz values. It has norm 1, so an
    eigenvalue can only lie where |p| is large if the start is almost orthogonal to its eigenvector: a rare event.
    """
    margin = 0.01 if start.size <= 10_000 else 0.09 if start.size <= 100_000 else 0.2  # 100, 35 or 25 steps
    threshold = math.log(math.sqrt(2 * start.size) / _RISK)
    vector, previous, beta = start / norm(start), np.zeros_like(start), 0.0
    alphas: list[float] = []
    betas: list[float] = []
    while True:
        following = product(vector) - beta * previous
        alphas.append(inner(vector, following))
        following -= alphas[-1] * vector
        beta = finite(norm(following))
        betas.append(beta)
        if len(betas) < 60 or len(betas) % 20 == 0 or beta == 0:
            ritz = np.linalg.eigvalsh(np.diag(alphas) + np.diag(betas[:-1], -1))
            size = float(np.abs(ritz).max())
            rounding = 100 * precision * size
            level = threshold + float(np.log(betas).sum()) if beta else -math.inf
            low = float(ritz[0])
            found = Spectrum(
                max(floor, -_edge(-ritz, level, rounding)), low, min(ceiling, _edge(ritz, level, rounding))
            )
            if low >= -4 * rounding and -_RESOLUTION * size - 4 * rounding <= found.floor < 0:  # it is singular
                found = found._replace(floor=0.0)
            sign_known = found.floor >= 0 or low < -4 * rounding
            tight = max(found.ceiling, -found.floor) <= (1 + margin) * size
            if (tight and sign_known) or beta == 0 or len(betas) == _MOST_STEPS:
                return found if low < -4 * rounding else found._replace(lowest=max(low, 0.0))
        vector, previous = following / beta, vector


def _edge(ritz: Array, level: float, rounding: float) -> float:
    """Return a t beyond the Ritz values, by at least `rounding`, at which Σ log(t − ritz) has reached `level`."""
    top = float(ritz.max())
    if rounding == 0:
        return top if level == -math.inf else math.inf
    distances = rounding * 1.1 ** np.arange(400.0)
    reached = np.log(distances[:, None] + (top - ritz)).sum(axis=1) >= level
    return top + float(distances[reached.argmax()]) if reached.any() else math.inf
