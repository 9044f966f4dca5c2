"""The bases in which the maps of imaging are diagonal: the entries themselves, cosines, and complex exponentials."""

from typing import Any

import numpy as np

from opsplit.core.arrays import Array, Shape
from opsplit.core.device import as_array
from opsplit.linalg.action import Space
from opsplit.linalg.cosines import cosine_transform

_CRITICAL = 2048  # bytes. Rows that are a multiple of this apart take nearly twice as long to transform across


class Pixels:
    """A variable as an array on a grid. It suits masks and weights, and a subclass transforms it."""

    def __init__(self, grid: Space) -> None:
        self.grid = grid
        self.shape: Shape = grid.shape
        """The shape of the array of coefficients."""
        self.real_type: Any = np.float32 if grid.is_single else np.float64

    def analyse(self, flat: Array, *, spare: bool = False) -> Array:
        """Return the coefficients of a flat real vector in a new array. With `spare`, `flat` may be reused."""
        return self.grid.shaped(flat if spare else flat.copy())

    def synthesise(self, coefficients: Array) -> Array:
        """Undo `analyse`. The coefficients may be overwritten."""
        return self.grid.flat(coefficients)

    def signs(self, seed: int) -> Array:
        """Return random coefficients of magnitude 1."""
        bits = np.random.default_rng(seed).integers(2, size=self.shape)
        signs: Array = bits.astype(self.real_type) * 2 - 1
        return self.grid.placed(signs)

    def noise(self, seed: int) -> Array:
        """Return a flat real vector of random numbers between −½ and ½."""
        return self.grid.placed(np.random.default_rng(seed).random(self.grid.size, self.real_type) - 0.5)

    def scaled(self, flat: Array, factors: Array | float, *, spare: bool = False) -> Array:
        """Return the vector with each coefficient multiplied by its factor."""
        coefficients = self.analyse(flat, spare=spare)
        coefficients *= factors
        return self.synthesise(coefficients)


class Cosines(Pixels):
    """The DCT. It suits differences that stop at the edge, and symmetric blurs that reflect there."""

    def analyse(self, flat: Array, *, spare: bool = False) -> Array:
        if self.grid.device:
            return cosine_transform(self.grid.shaped(flat))
        return as_array(_fft().dctn(_staggered(self.grid.shaped(flat), spare=spare), norm="ortho", overwrite_x=True))

    def synthesise(self, coefficients: Array) -> Array:
        if self.grid.device:
            return self.grid.flat(cosine_transform(coefficients, inverse=True))
        return self.grid.flat(_fft().idctn(coefficients, norm="ortho", overwrite_x=True))


class Waves(Pixels):
    """The FFT. It suits periodic maps and samples of the spectrum. A real variable needs half the coefficients."""

    def __init__(self, grid: Space) -> None:
        super().__init__(grid)
        if not grid.is_complex:
            self.shape = (*grid.shape[:-1], grid.shape[-1] // 2 + 1)

    def analyse(self, flat: Array, *, spare: bool = False) -> Array:
        if self.grid.device:
            return (np.fft.fftn if self.grid.is_complex else np.fft.rfftn)(self.grid.shaped(flat), norm="ortho")
        if not self.grid.is_complex:
            return as_array(_fft().rfftn(self.grid.shaped(flat), norm="ortho"))
        return as_array(_fft().fftn(_staggered(self.grid.shaped(flat), spare=spare), norm="ortho", overwrite_x=True))

    def synthesise(self, coefficients: Array) -> Array:
        fft, shape = _fft(), self.grid.shape
        if self.grid.device:
            inverse = np.fft.ifftn if self.grid.is_complex else np.fft.irfftn
            return self.grid.flat(inverse(coefficients, s=shape, axes=tuple(range(len(shape))), norm="ortho"))
        if self.grid.is_complex:
            return self.grid.flat(fft.ifftn(coefficients, norm="ortho", overwrite_x=True))
        # irfftn would copy the coefficients first.
        rows = fft.ifftn(coefficients, axes=range(len(shape) - 1), norm="ortho", overwrite_x=True)
        return self.grid.flat(fft.irfft(rows, shape[-1], norm="ortho"))

    def signs(self, seed: int) -> Array:
        noise = self.analyse(self.noise(seed))  # with a real one's symmetry
        return as_array(noise / np.abs(noise))


def _staggered(x: Array, *, spare: bool) -> Array:
    """Return an array that a transform may overwrite, with rows that do not all compete for one cache set."""
    if x.ndim == 1 or x.strides[0] % _CRITICAL:
        return x if spare else x.copy()
    room = np.empty((len(x), *(side + 1 for side in x.shape[1:-1]), x.shape[-1] + 8), x.dtype)
    part = room[tuple(map(slice, x.shape))]
    part[...] = x
    return part


def _fft() -> Any:
    from scipy import fft

    return fft
