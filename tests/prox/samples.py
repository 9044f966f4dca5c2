"""Instances of every built-in operator, by registered name, each with a shape of variable that it takes."""

import numpy as np
import pytest
from scipy.special import expit

from opsplit import prox as P

rng = np.random.default_rng(0)
WIDE, TALL, SQUARE = rng.normal(size=(3, 5)), rng.normal(size=(12, 5)), rng.normal(size=(5, 5))
V, W = rng.normal(size=5), np.array([2.0, 1.5, 1.5, 0.3, 0.0])
LABELS = np.where(rng.random(12) < 0.5, -1, 1)
ROTATION = np.linalg.qr(SQUARE)[0]
FOURIER = np.fft.fft(np.eye(5))


def softplus(x):
    return np.logaddexp(0, x).sum()


def absolute(x):
    return np.abs(x).sum()


def shrink(x, step):
    return np.sign(x) * np.maximum(np.abs(x) - step, 0)


def halved(x):
    return x / 2


def unchanged(x):
    return x


def positive_part(x):
    return np.maximum(x, 0)


SAMPLES = {
    "zero": [P.Zero()],
    "linear": [P.Linear(V), P.Linear(1j * V)],
    "squared-norm": [P.SquaredNorm(), P.SquaredNorm(W, V)],
    "least-squares": [P.LeastSquares(WIDE, V[:3]), P.LeastSquares(TALL, LABELS)],
    "quadratic": [P.Quadratic(WIDE.T @ WIDE, V), P.Quadratic(SQUARE, V)],
    "squared-distance": [P.SquaredDistance(P.L1Ball()), P.SquaredDistance(P.Sparse(2))],
    "huber": [P.Huber(0.7), P.Huber(W + 0.1), P.Huber(0.7, W)],
    "logistic": [P.Logistic(WIDE, LABELS[:3]), P.Logistic(TALL, LABELS)],
    # These three have a prox only on a map with orthogonal rows, and on a real vector.
    "compose": [P.compose(P.L1(), 2 * ROTATION[:3], V[:3])],
    "inequalities": [P.Inequalities(ROTATION[:3], -1, [0, 1, np.inf])],
    "total-variation": [P.TotalVariation(0.7)],
    "smooth": [P.Smooth(softplus, expit, 0.25, convex=True)],
    "logistic-loss": [P.LogisticLoss(LABELS[:5])],
    "hinge-loss": [P.HingeLoss(LABELS[:5])],
    "quantile-loss": [P.QuantileLoss(0.2), P.QuantileLoss(W / 2)],
    "poisson-loss": [P.PoissonLoss([3, 0, 1, 40, 0])],
    "squared-hinge-loss": [P.SquaredHingeLoss(LABELS[:5], W)],
    "log-poisson-loss": [P.LogPoissonLoss([3, 0, 1, 40, 0])],
    "softmax-loss": [(P.SoftmaxLoss([2, 0]), (2, 3))],
    "entropy": [P.Entropy()],
    "sum-largest": [P.SumLargest(2)],
    "distance": [P.Distance(P.L2Ball(1, V))],
    "l1-minus-l2": [P.L1MinusL2(0.7)],
    "exponential-cone": [(P.ExponentialCone(), (2, 3))],
    "power-cone": [(P.PowerCone([0.3, 0.9], axis=0), (3, 2))],
    "radial": [(P.radial(P.Huber(0.7)), (3, 2))],
    "l21": [(P.L21(0.7), (3, 2)), (P.L21(2, axis=1), (2, 2, 2))],
    "l1": [P.L1(), P.L1(W)],
    "l2-norm": [P.L2Norm(2)],
    "l-inf": [P.LInf(2)],
    "elastic-net": [P.ElasticNet(W, 0.5)],
    "group-l2": [P.GroupL2([[0, 3], [1]], [1, 2]), P.GroupL2([7, 2, 7, 2, 2])],
    "sorted-l1": [P.SortedL1(W)],
    "total-variation-1d": [P.TotalVariation1D(0.5)],
    "nuclear": [(P.Nuclear(0.5), (3, 4))],
    "neg-log-det": [(P.NegLogDet(), (3, 3))],
    "l0": [P.L0(W)],
    "l-half": [P.LHalf(W)],
    "mcp": [P.MCP(W, 2)],
    "scad": [P.SCAD(W, 3.7)],
    "log-sum": [P.LogSum(W, 0.5)],
    "capped-l1": [P.CappedL1(W, 0.8)],
    "point": [P.Point(V)],
    "box": [P.Box(-W, 0.1)],
    "non-negative": [P.NonNegative()],
    "affine": [P.Affine(WIDE, V[:3])],
    "half-space": [P.HalfSpace(V, 0.5), P.HalfSpace(W, 0)],
    "l1-ball": [P.L1Ball(2)],
    "l2-ball": [P.L2Ball(2, V)],
    "simplex": [P.Simplex(2)],
    "second-order-cone": [P.SecondOrderCone()],
    "psd-cone": [(P.PSDCone(), (3, 3))],
    "sparse": [P.Sparse(2), P.Sparse(3, 0.7)],
    "sparse-simplex": [P.SparseSimplex(2)],
    "rank": [(P.Rank(1), (3, 4))],
    "sphere": [P.Sphere(2)],
    "finite-set": [P.FiniteSet([1, -0.3, 4]), P.FiniteSet([1, 1j, -1, -1j])],
    "magnitudes": [P.Magnitudes(W)],
    "orthonormal": [(P.Orthonormal(), (4, 2))],
    "union": [P.Union(P.L2Ball(1, V), P.L1Ball(0.3), P.Sparse(1))],
    "scaled": [2.5 * P.MCP(), 0.1 * P.LeastSquares(WIDE, V[:3])],
    "translate": [P.translate(P.L0(), V), P.translate(P.Simplex(), 100 * V)],
    "tilt": [P.tilt(P.Huber(), V), P.tilt(P.Box(0, 1), V)],
    "add-quadratic": [P.add_quadratic(P.Huber(), 2), P.add_quadratic(P.Sparse(2), -0.2)],
    "precompose": [
        P.precompose(P.L0(), 2 * ROTATION),
        P.precompose(P.NonNegative(), 3 * ROTATION[:2]),
        P.precompose(P.SquaredNorm(), FOURIER[:3]),
    ],
    "conjugate": [
        P.conjugate(P.L1(W)),
        P.conjugate(P.Simplex()),
        P.conjugate(P.Huber()),
        P.conjugate(P.ElasticNet()),
        (P.conjugate(P.Nuclear()), (2, 3)),
    ],
    "envelope": [P.envelope(P.L1(), 0.5), P.envelope(P.MCP(), 2), P.envelope(P.L0(), 0.5)],
    "separable": [P.separable(P.L1(), P.Simplex(), blocks=[2, 3]), (P.separable(P.Huber(), P.Zero()), (2, 3))],
    "spectral": [(P.spectral(P.L0()), (3, 2)), (P.spectral(P.Huber()), (2, 3)), (P.spectral(P.Simplex()), (2, 2))],
    "from-functions": [P.from_functions(absolute, shrink, convex=True, indicator=False)],
    "from-denoiser": [P.from_denoiser(unchanged)],
    "red": [P.RED(halved, 2.0)],
    "from-projection": [P.from_projection(positive_part, convex=True)],
}

# The operators that refuse a complex variable, and those whose own functions or closed forms here do not take one.
REAL_ONLY = {"box", "non-negative", "simplex", "sparse-simplex", "second-order-cone", "total-variation-1d", "logistic"}
REAL_ONLY |= {"logistic-loss", "hinge-loss", "quantile-loss", "poisson-loss", "inequalities"}
REAL_ONLY |= {"squared-hinge-loss", "log-poisson-loss", "softmax-loss", "entropy", "sum-largest"}
REAL_ONLY |= {"exponential-cone", "power-cone"}
REAL_FUNCTIONS = {"smooth", "from-projection", "total-variation"}
WITHOUT_PROX = {"minus": [P.minus(P.L2Norm())]}


def instances(name):
    return [sample if isinstance(sample, tuple) else (sample, (5,)) for sample in (SAMPLES | WITHOUT_PROX)[name]]


every_sample = pytest.mark.parametrize(
    ("op", "shape"),
    [pytest.param(*pair, id=f"{name}-{i}") for name in SAMPLES for i, pair in enumerate(instances(name))],
)
