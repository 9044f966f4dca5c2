"""The semidefinite cone on the triangles of matrices. Pickles and results files name it."""

import math
from collections.abc import Callable
from functools import cached_property, partial

import numpy as np

from opsplit.core.arrays import Array
from opsplit.core.properties import Properties
from opsplit.core.workspace import Workspace
from opsplit.prox.semidefinite import of_hermitian
from opsplit.prox.sliced_sets import SlicedSet
from opsplit.prox.slices import Slices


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

    def _project_rows(self, rows: Array, slices: Slices | None = None) -> Array:
        return self._through(of_hermitian, rows)

    def _through(self, project: Callable[[Array], Array], rows: Array) -> Array:
        indices, triangle, factors = self._layout
        nearest = project((rows / factors).take(indices, axis=1))
        packed: Array = nearest.reshape(-1, indices.size).take(triangle, axis=1) * factors
        return packed

    def workspace(self) -> Workspace:
        """Return the projection for one run, which has no checks and always takes the fewer eigenvectors."""
        project = partial(of_hermitian, cancelling=math.inf)
        return Workspace(lambda x, _: self._through(project, x.reshape(-1, x.shape[-1])).reshape(x.shape))
