"""The base of the cones in three dimensions."""

import sys
from abc import abstractmethod

import numpy as np

from opsplit.core import checks
from opsplit.core.arrays import Array
from opsplit.core.errors import OpsplitValueError
from opsplit.core.properties import Properties
from opsplit.prox.sliced_sets import SlicedSet
from opsplit.prox.slices import Slices


class ConeOfTriples(SlicedSet):
    """A convex cone for each slice along one axis. A subclass writes `_project_triples`, on the columns of 3 rows."""

    homogeneous = True
    real_only = True

    def _slice_along_one(self, axis: int) -> None:
        self._slice_along(checks.integer("axis", axis, at_least=-sys.maxsize))

    def _declare(self) -> Properties:
        return Properties(convex=True, indicator=True, slices=self.axis)

    @abstractmethod
    def _project_triples(self, triples: Array, slices: Slices) -> Array: ...

    def _project_rows(self, rows: Array, slices: Slices) -> Array:
        if slices.length != 3:
            raise OpsplitValueError(
                f"x has shape {slices.shape}, but {type(self).__name__} takes triples along the axis "
                f"{self.axis}. Give that axis the length 3, or choose another with axis=."
            )
        return self._project_triples(np.ascontiguousarray(rows.T), slices).T
