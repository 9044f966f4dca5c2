"""The orthonormal cosine transform by an FFT of the same length (Makhoul 1980), since the array API has none."""

from functools import lru_cache

import numpy as np

from opsplit.core.arrays import Array


def cosine_transform(x: Array, *, inverse: bool = False) -> Array:
    """Return the DCT of type II along every axis, or its inverse."""
    if x.dtype.kind == "c":
        return cosine_transform(x.real, inverse=inverse) + 1j * cosine_transform(x.imag, inverse=inverse)
    for axis in range(x.ndim):
        x = (_backward if inverse else _forward)(x.swapaxes(axis, -1)).swapaxes(axis, -1)
    return x


@lru_cache(maxsize=32)
def _phases(side: int, dtype: np.dtype[np.floating], inverse: bool) -> Array:
    """Return the turn by a quarter of a sample, with the factors that make the transform orthonormal."""
    frequencies = np.arange(side)
    phases = np.exp(-0.5j * np.pi * frequencies / side) * np.sqrt(np.where(frequencies, 2, 1) / side)
    phases = (phases.conj() * side if inverse else phases).astype(np.result_type(dtype, np.complex64))
    phases.flags.writeable = False
    return phases


def _forward(x: Array) -> Array:
    """The even entries go first, and then the odd ones backward."""
    folded = np.concatenate([x[..., ::2], x[..., 1::2][..., ::-1]], axis=-1)
    coefficients: Array = (np.fft.fft(folded, axis=-1) * _phases(x.shape[-1], x.dtype, False)).real
    return coefficients


def _backward(coefficients: Array) -> Array:
    """The transpose of `_forward`."""
    side, x = coefficients.shape[-1], np.empty_like(coefficients)
    folded = np.fft.ifft(coefficients * _phases(side, x.dtype, True), axis=-1).real
    x[..., ::2], x[..., 1::2] = folded[..., : (side + 1) // 2], folded[..., (side + 1) // 2 :][..., ::-1]
    return x
