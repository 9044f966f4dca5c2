"""Operator splitting for sums of functions, convex or not."""

from opsplit.core.errors import ConvergenceWarning, OpsplitError
from opsplit.core.properties import Properties

__all__ = ["ConvergenceWarning", "OpsplitError", "Properties"]
