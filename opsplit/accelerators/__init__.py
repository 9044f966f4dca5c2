"""Accelerators: fewer iterations to the same fixed point."""

from opsplit.accelerators.anderson import Anderson
from opsplit.accelerators.line_search import LineSearch
from opsplit.core.part import by_name

__all__ = ["Anderson", "LineSearch"]

BUILT_IN = by_name(Anderson, LineSearch)
