"""The sizes of a map's entries, which give the scales of its rows and columns and the size of a product's terms."""

from collections.abc import Callable, Iterable, Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

from opsplit.core.arrays import Array, Shape, in_double
from opsplit.core.device import ARRAYS, as_array, device_of
from opsplit.linalg.basis import TINY_MATRIX, Stored
from opsplit.linalg.differences import Differences
from opsplit.linalg.interface import LinearMap
from opsplit.linalg.spectrum import random_vector

_CACHED = 60_000  # entries that fit in the cache
_KEPT, _SEVERAL = 5_000_000, 3  # entries of a dense matrix whose squares are kept, once they have had so many products
_LARGE = 1000  # rows or columns, beyond which an operator gets few probes
_UNEVEN_PROBES = 10  # how many it gets once those have shown that its rows or columns differ
_CANCELLED = 1e-10  # an estimate that is below this fraction of another is small by cancellation, not by chance
_NEGLIGIBLE = 1e-29  # the share of the largest squared norm that a transform's rounding leaves in an empty column
_DESIGN = 100  # columns, up to which a tiny one is more likely a feature in small units
_REPEATS = 1e-3  # the relative difference within which two products agree
_PROBE_NOISE = 50  # the ratio of the 95th to the 5th percentile that few probes give to even columns, with a margin


class Squares(NamedTuple):
    """Products with |K|², taken entry by entry, and with its transpose. For an operator they are estimates."""

    apply: Callable[[Array], Array]
    adjoint: Callable[[Array], Array]
    even: bool = False
    """Whether all rows, and all columns, are known to be of about one size."""


def squares_of(
    K: LinearMap | Differences | None, shape: Shape, range_shape: Shape, columns: int, placed: Callable[[Array], Array]
) -> Squares:
    """Return the squares of a map between arrays of these shapes. `placed` puts a probe where those live."""
    if K is None:
        return Squares(lambda x: x.reshape(range_shape), lambda v: v.reshape(shape), even=True)
    if isinstance(K, Differences):
        return Squares(lambda x: K.sums(x.reshape(K.dims)), lambda v: K.adjoint(v, sign=1).reshape(shape), even=True)
    flat = getattr(K, "squares", None) or (_probed(K, placed) if hasattr(K.source, "matvec") else _stored(K))
    if len(shape) == len(range_shape) == 1:
        return flat
    layout = (-1,) if columns == 1 else (-1, columns)
    return Squares(
        lambda x: flat.apply(x.reshape(layout)).reshape(range_shape),
        lambda v: flat.adjoint(v.reshape(layout)).reshape(shape),
        flat.even,
    )


def _squared(v: Array) -> Array:
    return np.square(np.abs(v) if v.dtype.kind == "c" else v, dtype=float)


def squared_norms(rows: Stored) -> Array:
    """Return the squared norm of each row of a real matrix, dense or compressed."""
    if isinstance(rows, ARRAYS):
        squares: Array = np.vecdot(rows, rows) if rows.flags.c_contiguous else np.einsum("ij,ij->i", rows, rows)
    else:
        squares = type(rows)((rows.data**2, rows.indices, rows.indptr), rows.shape) @ np.ones(rows.shape[1])
    return squares


def _stored(K: LinearMap) -> Squares:
    matrix = K.source
    if not isinstance(matrix, ARRAYS) and K.shape[0] * K.shape[1] <= TINY_MATRIX:
        matrix = matrix.toarray()
    if not isinstance(matrix, ARRAYS):
        squared = type(matrix)((_squared(matrix.data), matrix.indices, matrix.indptr), shape=matrix.shape)
        return Squares(squared.dot, squared.T.dot)
    if matrix.size <= _CACHED or device_of(matrix):
        squared = _squared(matrix)
        return Squares(squared.__matmul__, squared.T.__matmul__)
    blocks = _SquaredBlocks(matrix)
    return Squares(
        lambda x: as_array(sum(squared @ x[columns] for columns, squared in blocks)),
        lambda v: np.concatenate([squared.T @ v for _, squared in blocks]),
    )


class _SquaredBlocks:
    """Some columns at a time, with their squares. Fresh memory to keep them all pays only after several products."""

    def __init__(self, matrix: Array) -> None:
        width = max(1, _CACHED // len(matrix))
        self.columns = [np.s_[start : start + width] for start in range(0, matrix.shape[1], width)]
        self.matrix, self.products = matrix, 0
        self.kept: list[Array] = []

    def __iter__(self) -> Iterator[tuple[slice, Array]]:
        self.products += 1
        squares = (_squared(self.matrix[:, columns]) for columns in self.columns)
        if not self.kept and self.products > _SEVERAL and self.matrix.size <= _KEPT:
            self.kept = [*squares]
        return zip(self.columns, self.kept or squares, strict=True)


def _probed(K: LinearMap, placed: Callable[[Array], Array]) -> Squares:
    """Model |Kᵢⱼ|² as rowᵢ·columnⱼ. The mean square of a product with random numbers is a sum of squares."""
    large = max(K.shape) > _LARGE
    seeds = range(2, 5 if large else 10)

    def mean_squares(product: Callable[[Array], Array], probes: Iterable[Array]) -> Array:
        squares = [_squared(in_double(product(probe))) for probe in probes]
        return sum(each / len(squares) for each in squares) + np.zeros(1)

    def sizes(product: Callable[[Array], Array], scales: Array) -> Array:
        def probe_from(seed: int) -> Array:
            return placed(random_vector(scales.size, np.dtype(float), seed))

        inverse = 1 / np.sqrt(np.where(scales > 0, scales, np.inf))
        probes = [*map(probe_from, seeds)]
        total = mean_squares(product, (np.sign(probe) * inverse for probe in probes))
        # Signs vary least, but entries of one size can cancel them in every probe. Gaussian numbers never cancel.
        if (total < _CANCELLED * mean_squares(product, [probes[0] * inverse])).any():
            total = mean_squares(product, (probe * inverse for probe in probes))
        tiny = (total > 0) & (total < _CANCELLED * total.max())
        if tiny.any():  # an FFT leaves rounding error where an entry is 0. Unlike a small entry, it does not repeat
            once, again = product(probes[0] * inverse), product(np.pi * probes[0] * inverse) / np.pi
            total[tiny & ~(np.abs(once - again) < _REPEATS * np.abs(once))] = 0
        if not large:
            return total
        if _is_level(total):
            return np.full_like(total, total.mean())
        # The next pass divides by these sizes, and of so many, few probes leave some far too small by chance.
        is_filled = total > 0
        total *= len(seeds)
        for seed in range(seeds.stop, seeds.start + _UNEVEN_PROBES):
            total += _squared(in_double(product(probe_from(seed) * inverse)))
        return np.where(is_filled, total / _UNEVEN_PROBES, 0)

    columns = sizes(K.adjoint, np.ones(K.shape[0]))
    rows = sizes(K.apply, columns)
    columns = sizes(K.adjoint, rows) if np.ptp(rows) else columns / (float(rows[0]) or 1.0)
    if K.shape[1] > _DESIGN:
        columns = np.where(columns > _NEGLIGIBLE * columns.max(), columns, 0)
    columns = columns / max(1, int(np.count_nonzero(rows)))
    if not np.ptp(rows) and not np.ptp(columns):
        return _even(K.shape, float(rows[0] * columns[0]))
    return Squares(lambda x: np.multiply.outer(rows, columns @ x), lambda v: np.multiply.outer(columns, rows @ v))


def _is_level(estimates: Array) -> bool:
    """Whether they differ by no more than the noise of a few probes."""
    sample = estimates[:: max(1, estimates.size // 10_000)]
    return bool(np.quantile(sample, 0.95) <= _PROBE_NOISE * np.quantile(sample, 0.05))


def _even(shape: tuple[int, int], square: float) -> Squares:
    """Return the squares of a map whose entries are modelled as all alike."""

    def product(length: int, x: Array) -> Array:
        result = np.empty_like(x, float, shape=(length, *x.shape[1:]))
        result[...] = square * x.sum(axis=0, dtype=float)
        return result

    return Squares(partial(product, shape[0]), partial(product, shape[1]), even=True)
