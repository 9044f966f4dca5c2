"""Stopping criteria. Join them with | and &."""

from opsplit.core.part import by_name
from opsplit.stopping.budgets import MaxIterations, TimeLimit
from opsplit.stopping.logic import AllOf, AnyOf
from opsplit.stopping.residual import Residual
from opsplit.stopping.targets import ObjectiveBelow, RelativeChange

__all__ = ["AllOf", "AnyOf", "MaxIterations", "ObjectiveBelow", "RelativeChange", "Residual", "TimeLimit"]

BUILT_IN = by_name(*(globals()[name] for name in __all__))
