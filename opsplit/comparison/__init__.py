"""Problems by solvers, fairly and repeatably, with tables and plots."""

from opsplit.comparison.baseline import Baseline
from opsplit.comparison.families import Family, Grid
from opsplit.comparison.report import Comparison
from opsplit.comparison.running import compare

__all__ = ["Baseline", "Comparison", "Family", "Grid", "compare"]
