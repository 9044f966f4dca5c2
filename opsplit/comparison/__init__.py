"""Problems by solvers, fairly and repeatably, with tables and plots."""

from opsplit.comparison.compare import compare
from opsplit.comparison.families import Family, Grid
from opsplit.comparison.report import Comparison

__all__ = ["Comparison", "Family", "Grid", "compare"]
