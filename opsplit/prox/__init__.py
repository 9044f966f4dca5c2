"""The catalogue of operators, and the calculus that makes new ones from them."""

from collections.abc import Callable

from opsplit.core.part import by_name
from opsplit.core.protocols import ProxOperator
from opsplit.prox.black_box import Smooth
from opsplit.prox.calculus import AddQuadratic, Scaled, Tilt, Translate
from opsplit.prox.callables import FromDenoiser, FromFunctions, FromProjection
from opsplit.prox.composition import Precompose, Separable
from opsplit.prox.concave import Minus
from opsplit.prox.convex_sets import Box, HalfSpace, L2Ball, NonNegative, Point, SecondOrderCone, Simplex
from opsplit.prox.distance import Distance
from opsplit.prox.duality import Conjugate, Envelope
from opsplit.prox.entropy import Entropy
from opsplit.prox.exponential_cone import ExponentialCone
from opsplit.prox.groups import L21, GroupL2
from opsplit.prox.l1_ball import L1Ball, LInf
from opsplit.prox.logistic import Logistic
from opsplit.prox.losses import HingeLoss, LogisticLoss, LogPoissonLoss, PoissonLoss, QuantileLoss, SquaredHingeLoss
from opsplit.prox.mapped import Compose, Inequalities, TotalVariation
from opsplit.prox.matrices import NegLogDet, Nuclear, Orthonormal, PSDCone, Rank, Spectral
from opsplit.prox.nonconvex_sets import FiniteSet, Magnitudes, Sparse, SparseSimplex, Sphere, Union
from opsplit.prox.norm_difference import L1MinusL2
from opsplit.prox.norms import L1, ElasticNet, L2Norm, SortedL1
from opsplit.prox.order_statistics import SumLargest
from opsplit.prox.penalties import L0, MCP, SCAD, CappedL1, LHalf, LogSum
from opsplit.prox.power_cone import PowerCone
from opsplit.prox.quadratic import Affine, LeastSquares, Quadratic
from opsplit.prox.radial_rule import Radial
from opsplit.prox.red import RED
from opsplit.prox.smooth import Huber, Linear, SquaredDistance, SquaredNorm, Zero
from opsplit.prox.softmax import SoftmaxLoss
from opsplit.prox.total_variation import TotalVariation1D

__all__ = [
    "L0",
    "L1",
    "L21",
    "MCP",
    "RED",
    "SCAD",
    "Affine",
    "Box",
    "CappedL1",
    "Distance",
    "ElasticNet",
    "Entropy",
    "ExponentialCone",
    "FiniteSet",
    "GroupL2",
    "HalfSpace",
    "HingeLoss",
    "Huber",
    "Inequalities",
    "L1Ball",
    "L1MinusL2",
    "L2Ball",
    "L2Norm",
    "LHalf",
    "LInf",
    "LeastSquares",
    "Linear",
    "LogPoissonLoss",
    "LogSum",
    "Logistic",
    "LogisticLoss",
    "Magnitudes",
    "NegLogDet",
    "NonNegative",
    "Nuclear",
    "Orthonormal",
    "PSDCone",
    "Point",
    "PoissonLoss",
    "PowerCone",
    "Quadratic",
    "QuantileLoss",
    "Rank",
    "SecondOrderCone",
    "Simplex",
    "Smooth",
    "SoftmaxLoss",
    "SortedL1",
    "Sparse",
    "SparseSimplex",
    "Sphere",
    "SquaredDistance",
    "SquaredHingeLoss",
    "SquaredNorm",
    "SumLargest",
    "TotalVariation",
    "TotalVariation1D",
    "Union",
    "Zero",
    "add_quadratic",
    "compose",
    "conjugate",
    "envelope",
    "from_denoiser",
    "from_functions",
    "from_projection",
    "minus",
    "precompose",
    "radial",
    "separable",
    "spectral",
    "tilt",
    "translate",
]

# A rule is its class, so that what it returns can be compared, pickled and written to a spec.
compose = Compose
translate = Translate
tilt = Tilt
add_quadratic = AddQuadratic
minus = Minus
precompose = Precompose
conjugate = Conjugate
envelope = Envelope
separable = Separable
spectral = Spectral
radial = Radial
from_denoiser = FromDenoiser
from_functions = FromFunctions
from_projection = FromProjection

BUILT_IN: dict[str, Callable[..., ProxOperator]] = by_name(Scaled, *(globals()[name] for name in __all__))
