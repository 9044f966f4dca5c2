"""Scalings that are settled before the first iteration."""

from __future__ import annotations

from opsplit.core.part import Part
from opsplit.core.protocols import NextFactors, StepGroups


class Unscaled(Part):
    """One step for the whole variable."""

    uniform = True

    def bind(self, groups: StepGroups, /) -> NextFactors:
        return lambda _: None


class Equilibrated(Part):
    """Steps that even out the rows and columns of the data, so that their scales play no part."""

    def bind(self, groups: StepGroups, /) -> NextFactors:
        return lambda state: groups.equilibrated if state is None else None
