"""Splitting schemes: what one iteration does."""

from opsplit.core.part import by_name
from opsplit.schemes.admm import ADMM
from opsplit.schemes.davis_yin import DavisYin
from opsplit.schemes.ergodic import Ergodic
from opsplit.schemes.fista import FISTA
from opsplit.schemes.forward_backward import ForwardBackward
from opsplit.schemes.four_operator import FourOperator
from opsplit.schemes.halpern import Halpern
from opsplit.schemes.inertial import Inertial
from opsplit.schemes.palm import PALM
from opsplit.schemes.primal_dual import PrimalDual
from opsplit.schemes.projection_methods import AlternatingProjections, CyclicDouglasRachford
from opsplit.schemes.proximal_dca import ProximalDCA
from opsplit.schemes.raar import RAAR
from opsplit.schemes.relaxed import DouglasRachford, PeacemanRachford, Relaxed
from opsplit.schemes.resolvent import MalitskyTam, Ryu
from opsplit.schemes.restarted_halpern import RestartedHalpern
from opsplit.schemes.shifted import ShiftedPeacemanRachford

__all__ = [
    "ADMM",
    "FISTA",
    "PALM",
    "RAAR",
    "AlternatingProjections",
    "CyclicDouglasRachford",
    "DavisYin",
    "DouglasRachford",
    "Ergodic",
    "ForwardBackward",
    "FourOperator",
    "Halpern",
    "Inertial",
    "MalitskyTam",
    "PeacemanRachford",
    "PrimalDual",
    "ProximalDCA",
    "Relaxed",
    "RestartedHalpern",
    "Ryu",
    "ShiftedPeacemanRachford",
]

BUILT_IN = by_name(*(globals()[name] for name in __all__))
