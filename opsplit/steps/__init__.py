"""Step policies: the step γ of each iteration."""

from opsplit.core.part import by_name
from opsplit.steps.adaptive import Adaptive
from opsplit.steps.annealed import Annealed
from opsplit.steps.backtracking import Backtracking
from opsplit.steps.clipped import Clipped
from opsplit.steps.fixed import Constant, InverseLipschitz, Safe
from opsplit.steps.halving import Halving
from opsplit.steps.schedule import Schedule
from opsplit.steps.secant import Secant

__all__ = [
    "Adaptive",
    "Annealed",
    "Backtracking",
    "Clipped",
    "Constant",
    "Halving",
    "InverseLipschitz",
    "Safe",
    "Schedule",
    "Secant",
]

BUILT_IN = by_name(*(globals()[name] for name in __all__))
