"""Splitting schemes: what one iteration does."""

from opsplit.core.part import by_name
from opsplit.schemes.ergodic import Ergodic
from opsplit.schemes.forward_backward import ForwardBackward
from opsplit.schemes.halpern import Halpern
from opsplit.schemes.raar import RAAR
from opsplit.schemes.relaxed import DouglasRachford, PeacemanRachford, Relaxed
from opsplit.schemes.shifted import ShiftedPeacemanRachford

__all__ = [
    "RAAR",
    "DouglasRachford",
    "Ergodic",
    "ForwardBackward",
    "Halpern",
    "PeacemanRachford",
    "Relaxed",
    "ShiftedPeacemanRachford",
]

BUILT_IN = by_name(*(globals()[name] for name in __all__))
