"""The semidefinite cone on the triangles of matrices. Pickles and results files name it."""

import math
from collections.abc import Callable
from functools import cached_property

import numpy as np
from scipy.linalg.lapack import dsyevr

from opsplit.core.arrays import Array, norm
from opsplit.core.properties import Properties
from opsplit.core.workspace import Workspace
from opsplit.prox.semidefinite import positive_part
from opsplit.prox.sliced_sets import SlicedSet
from opsplit.prox.slices import Slices

_LARGE = 20  # the side from which a part of the spectrum costs much less than all of it
_FEW = 6  # and that part has to be at most one eigenvalue in so many


class PackedPSDCone(SlicedSet):
    """A positive semidefinite matrix in each row: its lower triangle, row by row, with √2 times each off-diagonal.

    That keeps lengths and angles, and halves the rows of the linear system.
    """

    real_only = True
    axis = -1

    def __init__(self, side: int) -> None:
        self.side = side

    def _declare(self) -> Properties:
        return Properties(convex=True, indicator=True, slices=-1)

    @cached_property
    def _layout(self) -> tuple[Array, Array, Array]:
        """Where each entry of a matrix lies in a row, where each of a row lies in a flat matrix, and the factors."""
        i, j = np.tril_indices(self.side)
        indices = np.empty((self.side, self.side), np.intp)
        indices[i, j] = indices[j, i] = np.arange(i.size)
        return indices, i * self.side + j, np.where(i == j, 1.0, math.sqrt(2))

    def _through(self, project: Callable[[Array], Array], rows: Array) -> Array:
        indices, triangle, factors = self._layout
        nearest = project((rows / factors).take(indices, axis=1))
        packed: Array = nearest.reshape(len(rows), -1).take(triangle, axis=1) * factors
        return packed

    def _project_rows(self, rows: Array, slices: Slices) -> Array:
        return self._through(positive_part, rows)

    def workspace(self) -> Workspace:
        """Return the projection for one run, which has no checks and makes use of a low rank."""
        project = _Tracking() if self.side >= _LARGE else positive_part
        return Workspace(lambda x, _: self._through(project, x.reshape(-1, x.shape[-1])).reshape(x.shape))


class _Tracking:
    """Projects a stack. If a matrix had few eigenvalues of one sign the last time, only those are computed."""

    def __init__(self) -> None:
        self.positive: dict[int, int] = {}

    def __call__(self, matrices: Array) -> Array:
        return np.stack([self._project(index, X) for index, X in enumerate(matrices)])

    def _project(self, index: int, X: Array) -> Array:
        side, radius = len(X), 2 * norm(X)
        if not 0 < radius < math.inf:
            return positive_part(X)
        positive = self.positive.get(index, side // 2)
        sign = 1 if 2 * positive <= side else -1
        failed = 1
        if _FEW * min(positive, side - positive) <= side:
            values, vectors, count, _, failed = dsyevr(sign * X.T, range="V", vl=0.0, vu=radius, lower=1, overwrite_a=1)
            kept = slice(count)
        if failed:
            values, vectors = np.linalg.eigh(sign * X)
            kept = slice(values.searchsorted(0.0, "right"), None)
        factor = vectors[:, kept] * np.sqrt(values[kept].clip(min=0))
        self.positive[index] = factor.shape[1] if sign > 0 else side - factor.shape[1]
        part: Array = factor @ factor.T
        return part if sign > 0 else X + part
