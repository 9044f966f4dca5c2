"""Scalings that are settled before the first iteration."""

from __future__ import annotations

from opsplit.core.part import Part
from opsplit.core.protocols import NextFactors, StepGroups


class Unscaled(Part):
    """One step for the whole variable. Give it to keep `solve` from choosing a scaling."""

    uniform = True

    def bind(self, groups: StepGroups, /) -> NextFactors:
        return lambda _: None


class Equilibrated(Part):
    """A step for each entry, set once by normalising the columns and rows of the maps and the Hessian in turn."""

    def bind(self, groups: StepGroups, /) -> NextFactors:
        return lambda state: groups.equilibrated if state is None else None
