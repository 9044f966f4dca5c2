"""Data that broadcast over a batch mean what they would if they were written out in full."""

import pickle

import numpy as np
import pytest
from devices import fetched, guarded, sender
from numpy.testing import assert_allclose
from scipy.sparse.linalg import LinearOperator

from opsplit import Problem, Variable, solve
from opsplit import prox as P
from opsplit.core import claims

RNG = np.random.default_rng(0)
SHAPE = (3, 4, 5)
X = 2 * RNG.normal(size=SHAPE)
WEIGHTS = {shape: RNG.uniform(0.2, 0.9, shape) for shape in [(3, 1, 1), (4, 5), (5,), (3, 1, 5)]}
EACH, PIXELS = WEIGHTS[3, 1, 1], WEIGHTS[4, 5]
MAKERS = {
    **{op.__name__: op for op in (P.L1, P.ElasticNet, P.SquaredNorm, P.Huber, P.QuantileLoss, P.PoissonLoss, P.Linear)},
    **{op.__name__: op for op in (P.L0, P.LHalf, P.MCP, P.SCAD, P.LogSum, P.CappedL1, P.Point, P.Magnitudes)},
    "center": lambda w: P.SquaredNorm(2, w),
    "box": lambda w: P.Box(-w, 2 * w),
    "ball": lambda w: P.L2Ball(1, w, axis=(1, 2)),
    "logistic": lambda w: P.LogisticLoss(np.sign(w - 0.5), w),
    "translate": lambda w: 2 * P.translate(P.L1(w), w),
    "tilt": lambda w: P.tilt(P.SquaredNorm(w), w),
    "conjugate": lambda w: P.conjugate(P.L1(w)),
}
every_weight = pytest.mark.parametrize("weight", WEIGHTS.values(), ids=map(str, WEIGHTS))


def full(weight):
    return np.broadcast_to(weight, SHAPE)


@every_weight
@pytest.mark.parametrize("name", MAKERS)
def test_value_prox_and_gradient(name, weight):
    op, written_out = pickle.loads(pickle.dumps(MAKERS[name](weight))), MAKERS[name](full(weight))
    point = written_out.prox(X, 0.7)
    assert_allclose(op.prox(X, 0.7), point, 1e-13)
    assert op(point) == pytest.approx(written_out(point), 1e-13)
    if op.properties.separable:
        assert_allclose(op.prox(X, np.abs(X)), written_out.prox(X, np.abs(X)), 1e-13)
    if hasattr(op, "gradient"):
        assert_allclose(op.gradient(X), written_out.gradient(X), 1e-13, strict=True)
    entries = np.array([59, 3, 21])
    if part := claims.restriction_of(op, SHAPE, entries):
        assert_allclose(part.prox(X.ravel()[entries], 0.7), point.ravel()[entries], 1e-13)


@pytest.mark.parametrize("name", MAKERS)
def test_on_a_device(name):
    send = sender("strict")
    with guarded():
        point = MAKERS[name](EACH).prox(send(X), 0.7)
    assert_allclose(fetched(point), MAKERS[name](full(EACH)).prox(X, 0.7), 1e-12, 1e-14)


@pytest.mark.parametrize("make", [P.L21, P.L2Ball, P.L1Ball, P.Simplex, lambda w, axis: P.radial(P.L1(w), axis)])
@every_weight
def test_a_number_for_each_slice(make, weight):
    x = np.stack([X, X[::-1]])
    assert_allclose(make(weight, axis=0).prox(x, 0.7), make(full(weight), axis=0).prox(x, 0.7), 1e-13)


def test_a_weight_for_each_picture_and_a_centre_for_each_pixel():
    op = P.SquaredNorm(EACH, PIXELS)
    assert op.properties.shape == SHAPE
    assert_allclose(op.prox(X, 1), (X + EACH * PIXELS) / (1 + EACH))


PROBLEMS = {
    "l1": lambda w: (P.SquaredNorm(center=X), P.L1(w)),
    "fit": lambda w: (P.SquaredNorm(w, X), P.L1(0.3), P.NonNegative()),
    "ridge": lambda w: (P.translate(P.L1(), X), P.SquaredNorm(w), P.TotalVariation(0.2, axes=(1, 2))),
    "box": lambda w: (P.SquaredNorm(center=X), P.Box(-w, w), P.TotalVariation(0.2, axes=(1, 2))),
    "variation": lambda w: (P.SquaredNorm(center=X), P.TotalVariation(w, axes=(1, 2))),
    "anisotropic": lambda w: (P.SquaredNorm(center=X), P.TotalVariation(w, axes=(1, 2), isotropic=False)),
    "behind a map": lambda w: (P.SquaredNorm(center=X), P.compose(P.Huber(0.5, w), np.tri(60) / 8, X[::-1])),
    "fit behind a map": lambda w: (P.compose(P.SquaredNorm(w), np.eye(60) + np.tri(60) / 30, X), P.L1(full(0.1))),
}


@pytest.mark.parametrize("weight", [EACH, PIXELS], ids=["each", "pixels"])
@pytest.mark.parametrize("name", PROBLEMS)
def test_whole_solves(name, weight):
    ours, expected = (solve(Problem(*PROBLEMS[name](w)), tol=1e-8) for w in (weight, full(weight)))
    assert ours.converged
    assert_allclose(ours.solution, expected.solution, atol=1e-5, strict=True)


def test_a_batch_is_solved_as_its_pictures_are():
    batch = solve(Problem(P.SquaredNorm(center=X), P.TotalVariation(EACH, axes=(1, 2))), tol=1e-8).solution
    for picture, weight, ours in zip(X, EACH.ravel(), batch, strict=True):
        alone = solve(Problem(P.SquaredNorm(center=picture), P.TotalVariation(weight)), tol=1e-8).solution
        assert_allclose(ours, alone, atol=1e-5)


def test_the_start_may_be_the_batch():
    result = solve(Problem(P.SquaredNorm(center=PIXELS), P.Box(upper=0.5)), x0=X)
    assert_allclose(result.solution, full(np.minimum(PIXELS, 0.5)), atol=1e-5, strict=True)


COLUMN, VECTOR = np.ones((4, 1)), np.ones(4)


@pytest.mark.parametrize(
    "call",
    [
        lambda: P.L1(COLUMN).prox(VECTOR, 1),
        lambda: P.L1([1.0]).prox(VECTOR, 1),
        lambda: P.L1(np.ones(3)).prox(X, 1),
        lambda: P.L1(full(EACH)).prox(PIXELS, 1),
        lambda: P.SquaredNorm(COLUMN, VECTOR),
        lambda: P.Box(-COLUMN, COLUMN.T),
        lambda: Problem(P.L1(COLUMN), P.SquaredNorm(center=VECTOR)),
        lambda: Problem(P.L1(COLUMN), P.LeastSquares(np.eye(8), np.ones(8))),
        lambda: P.SortedL1(VECTOR).prox(np.ones((3, 4)), 1),
        lambda: P.SoftmaxLoss([0, 1, 0, 1], np.ones((3, 4))),
        lambda: P.Logistic(np.eye(4), VECTOR, np.ones((3, 4))),
        lambda: P.L21(VECTOR, axis=0).prox(np.ones((2, 4, 4)), 1),
        lambda: P.TotalVariation(EACH, axes=(1, 2), coupled=True)(X),
    ],
)
def test_a_shape_that_does_not_fit_is_refused(call):
    with pytest.raises(ValueError, match="shape"):
        call()


def test_an_ambiguous_shape_is_refused_with_both_meanings():
    for call in (lambda: P.L1(VECTOR)(np.eye(4)), lambda: Problem(P.L1(VECTOR), P.Point(np.eye(4)))):
        with pytest.raises(ValueError, match=r"by the shape \(1, 4\) or \(4, 1\)"):
            call()


@pytest.mark.parametrize("weight", [EACH, PIXELS], ids=["each", "pixels"])
def test_a_map_or_an_unknown_says_how_large_the_batch_is(weight):
    doubling = LinearOperator((60, 60), lambda x: 2 * x, lambda y: 2 * y, dtype=float)
    expected = np.sign(X) * np.maximum(np.abs(X) / 2 - weight / 4, 0)
    mapped = Problem(P.compose(P.SquaredNorm(), doubling, X), P.L1(weight))
    assert_allclose(solve(mapped, tol=1e-8).solution, expected, atol=1e-6, strict=True)
    u = Variable("u", SHAPE)
    named = Problem(P.compose(P.SquaredNorm(), 2 * u - X), P.compose(P.L1(weight), u))
    assert_allclose(solve(named, tol=1e-8).solution, expected.ravel(), atol=1e-6)
