"""Accelerators: fewer iterations to the same fixed point."""

from opsplit.core.part import by_name

BUILT_IN = by_name()
