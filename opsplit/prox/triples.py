"""The base of the cones in three dimensions."""

import sys
from abc import abstractmethod
from collections.abc import Callable
from typing import TypeAlias

import numpy as np

from opsplit.core import checks
from opsplit.core.arrays import Array, in_precision_of
from opsplit.core.errors import OpsplitValueError
from opsplit.core.properties import Properties
from opsplit.core.workspace import Workspace
from opsplit.prox.sliced_sets import SlicedSet
from opsplit.prox.slices import Slices, slices_of

Projection: TypeAlias = Callable[[Array, Slices], Array]


class ConeOfTriples(SlicedSet):
    """A convex cone for each slice along one axis. A subclass writes `_project_triples`, on the columns of 3 rows."""

    homogeneous = True
    real_only = True

    def _slice_along_one(self, axis: int) -> None:
        self._slice_along(checks.integer("axis", axis, at_least=-sys.maxsize))

    def _declare(self) -> Properties:
        return Properties(convex=True, indicator=True, slices=self.axis, host_only=True)

    @abstractmethod
    def _project_triples(self, triples: Array, slices: Slices) -> Array: ...

    def _warm_projection(self) -> Projection:
        """Return `_project_triples` for one run. It may start each root finding from the last one's result."""
        return self._project_triples

    def _columns(self, rows: Array, slices: Slices) -> Array:
        if slices.length != 3:
            raise OpsplitValueError(
                f"x has shape {slices.shape}, but {type(self).__name__} takes triples along the axis "
                f"{self.axis}. Give that axis the length 3, or choose another with axis=."
            )
        return np.ascontiguousarray(rows.T, float)

    def _project_rows(self, rows: Array, slices: Slices) -> Array:
        return self._project_triples(self._columns(rows, slices), slices).T

    def workspace(self) -> Workspace:
        """Return the projection for one run, which is quicker for a point that is near the last one."""
        project = self._warm_projection()

        def prox(x: Array, step: float) -> Array:
            x = self._variable(x)
            slices = slices_of(x.shape, self.axis)
            return in_precision_of(x, slices.whole(project(self._columns(slices.rows(x), slices), slices).T))

        return Workspace(prox)
