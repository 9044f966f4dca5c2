"""The discrete gradient of total variation."""

import math
from collections.abc import Sequence
from functools import reduce
from typing import Any

import numpy as np

from opsplit.core.arrays import Array, Shape


class Differences:
    """Forward differences along some axes, stacked on a new first one. Those across the edge are 0, unless `periodic`.

    It is an operator as PyLops' `Gradient` is, but makes no temporaries and also knows its sparse matrix.

    Args:
        axes: Those that are differenced, as numbers from 0. The default is all.
        spacing: What the differences along each of them are divided by. The default is 1.
    """

    dtype = np.dtype(float)

    def __init__(
        self,
        dims: Shape,
        *,
        axes: Sequence[int] | None = None,
        spacing: Sequence[float] | None = None,
        periodic: bool = False,
    ) -> None:
        self.axes = tuple(range(len(dims)) if axes is None else axes)
        self.spacing = (1.0,) * len(self.axes) if spacing is None else tuple(spacing)
        self.dims, self.dimsd, self.periodic = dims, (len(self.axes), *dims), periodic
        self.shape = (math.prod(self.dimsd), math.prod(dims))

    def wrapped(self) -> "Differences":
        """Return the same differences, made periodic."""
        return Differences(self.dims, axes=self.axes, spacing=self.spacing, periodic=True)

    @property
    def row_size(self) -> float:
        """The root mean square of the norms of the rows, away from the edge."""
        return math.sqrt(sum(2 / h**2 for h in self.spacing) / len(self.axes))

    @property
    def is_isotropic(self) -> bool:
        """Whether the rows along all its axes are of one size."""
        return len(set(self.spacing)) == 1

    @property
    def squared_norm(self) -> float:
        """‖K‖², or a bound on it for periodic differences along an odd side."""
        sides = ((self.dims[axis], h) for axis, h in zip(self.axes, self.spacing, strict=True) if self.dims[axis] > 1)
        return sum(4 * (math.cos(0 if self.periodic else math.pi / (2 * side)) / h) ** 2 for side, h in sides)

    def apply(self, x: Array, sign: int = -1) -> Array:
        """Return the differences; or with `sign` = 1, the product with the matrix whose entries are squared."""
        combine, out = np.subtract if sign < 0 else np.add, np.empty_like(x, order="C", shape=self.dimsd)
        flat = x.reshape(-1)
        for axis, h, part in zip(self.axes, self.spacing, out, strict=True):
            # One sweep through memory is quicker than one for each row. It is wrong only across the edge.
            stride = math.prod(self.dims[axis + 1 :])
            combine(flat[stride:], flat[:-stride], out=part.reshape(-1)[:-stride])
            source = x.swapaxes(0, axis)
            part.swapaxes(0, axis)[-1:] = combine(source[:1], source[-1:]) if self.periodic and len(source) > 1 else 0
            if h != 1:
                part *= _entry(h, sign)
        return out

    def adjoint(self, v: Array, sign: int = -1) -> Array:
        """Return minus the divergence: the transpose of `apply`, for either sign."""
        combine = np.subtract if sign < 0 else np.add
        each = zip(self.axes, self.spacing, v, strict=True)
        parts = {axis: part if h == 1 else part * _entry(h, sign) for axis, h, part in each if self.dims[axis] > 1}
        if (first := parts.pop(0, None)) is None:
            out = np.zeros_like(v, order="C", shape=self.dims)
        else:
            out = np.empty_like(v, order="C", shape=self.dims)
            combine(first[:-1], first[1:], out=out[1:])
            if self.periodic:
                out[:1] = combine(first[-1:], first[:1])
            else:
                out[:1], out[-1:] = sign * first[:1], first[-2:-1]
        flat = out.reshape(-1)
        for axis, part in parts.items():
            along, source = out.swapaxes(0, axis), part.swapaxes(0, axis)
            across = source[-1] if self.periodic else 0
            edges = combine(along[0] + across, source[0]), combine(along[-1] + source[-2], across)
            stride = math.prod(self.dims[axis + 1 :])
            flat[stride:] += part.reshape(-1)[:-stride]
            combine(out, part, out=out)
            along[0], along[-1] = edges
        return out

    def sums(self, x: Array) -> Array:
        """Return `apply` with every entry of the matrix squared."""
        return self.apply(x, 1)

    def tocsc(self) -> Any:
        from scipy import sparse

        def along(axis: int, h: float) -> Any:
            side = self.dims[axis]
            rows = np.arange(side if self.periodic else side - 1)
            indices = np.tile(rows, 2), np.concatenate([rows, (rows + 1) % side])
            step: Any = sparse.csr_array((np.repeat([-1 / h, 1 / h], rows.size), indices), shape=(side, side))
            return reduce(sparse.kron, (step if i == axis else sparse.eye_array(n) for i, n in enumerate(self.dims)))

        return sparse.vstack(list(map(along, self.axes, self.spacing)), format="csc")


def _entry(spacing: float, sign: int) -> float:
    return 1 / spacing if sign < 0 else 1 / spacing**2
