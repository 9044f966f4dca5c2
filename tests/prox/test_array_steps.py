"""A step for each entry or group, and the facts that the rules pass on."""

import pickle

import numpy as np
import pytest
from prox.samples import FOURIER, REAL_ONLY, ROTATION, SAMPLES, V, absolute, every_sample, instances, shrink

from opsplit import OpsplitError, Properties, adapt
from opsplit import prox as P
from opsplit.core.workspace import open_workspace
from opsplit.prox.ties import ties_of
from opsplit.testing import check_prox

SEPARABLE = {
    *("zero", "linear", "squared-norm", "huber", "l1", "elastic-net", "box", "non-negative", "point", "finite-set"),
    *("magnitudes", "l0", "l-half", "mcp", "scad", "log-sum", "capped-l1"),
    *(
        "hinge-loss",
        "logistic-loss",
        "quantile-loss",
        "poisson-loss",
        "squared-hinge-loss",
        "log-poisson-loss",
        "entropy",
    ),
}
PASSING_RULES = {
    "scaled": lambda op: 3 * op,
    "translate": lambda op: P.translate(op, 0.7),
    "tilt": lambda op: P.tilt(op, -0.4),
    "add_quadratic": lambda op: P.add_quadratic(op, 0.5),
    "concave add_quadratic": lambda op: P.add_quadratic(op, -1e-3),
    "conjugate": lambda op: P.conjugate(2 * op),
    "envelope": lambda op: P.envelope(op, 0.5),
}


class Plain:
    """A user's operator that would broadcast an array of steps without a word."""

    def __call__(self, x):
        return x @ x / 2

    def prox(self, x, step):
        assert isinstance(step, float)
        return x / (1 + step)


def assert_takes_tied_steps(op, shape, dtype=float):
    rng = np.random.default_rng(0)
    ties = ties_of(op, shape)
    labels = (np.arange(np.prod(shape)) if ties is None else ties).reshape(shape)
    assert set(labels.flat) == set(range(labels.max() + 1))
    for _ in range(5):
        x, levels = (4 * rng.normal(size=shape)).astype(dtype), 10 ** rng.uniform(-2, 2, labels.max() + 1)
        expected = sum(op.prox(x, level) * (labels == i) for i, level in enumerate(levels))
        tolerance = 1000 * np.finfo(dtype).eps
        for prox in (op.prox, open_workspace(op).prox):
            point = prox(x, levels[labels])
            assert point.dtype == expected.dtype
            np.testing.assert_allclose(point, expected, rtol=tolerance, atol=tolerance)


@pytest.mark.parametrize("name", sorted(SEPARABLE))
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_separable_operators_take_a_step_for_each_entry(name, dtype):
    for op, shape in instances(name):
        assert op.properties.separable
        assert ties_of(op, shape) is None
        assert_takes_tied_steps(op, shape, dtype)


@pytest.mark.parametrize("op", [P.MCP(1, 2), P.SCAD(1, 3.7), P.L0(), P.LHalf(), P.LogSum(2, 0.5), P.CappedL1(1, 0.8)])
def test_a_nonconvex_prox_is_the_global_minimiser_in_each_entry(op):
    x, steps = np.meshgrid(np.linspace(-9, 9, 41), [0.1, 1, 1.99, 2, 2.7, 3, 4.7, 6, 30])
    grid = np.arange(-1000, 1001)[:, None, None] / 100
    lowest = (op._penalty(np.abs(grid)) + (grid - x) ** 2 / (2 * steps)).min(axis=0)
    point = op.prox(x, steps)
    assert (op._penalty(np.abs(point)) + (point - x) ** 2 / (2 * steps) <= lowest + 1e-12).all()


@pytest.mark.parametrize("rule", PASSING_RULES.values(), ids=PASSING_RULES)
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_rules_pass_steps_on(rule, dtype):
    assert rule(P.Huber()).properties.separable
    for op in (P.Huber(), P.L21(axis=0), P.GroupL2(2), P.separable(P.L1(), P.L2Norm())):
        np.testing.assert_array_equal(ties_of(rule(op), (2, 3)), ties_of(op, (2, 3)))
        assert_takes_tied_steps(rule(op), (2, 3), dtype)
    assert not ties_of(rule(P.L2Norm()), (2, 3)).any()


@pytest.mark.parametrize(
    ("op", "shape", "ties"),
    [
        (P.GroupL2([7, 2, 7, 2, 2]), (5,), [1, 0, 1, 0, 0]),
        (P.GroupL2([[0, 3], [1]], [1, 2]), (5,), [0, 1, 2, 0, 3]),
        (P.GroupL2([[0, 2], [1, 3]]), (4,), [0, 1, 0, 1]),
        (P.L21(), (2, 2), [0, 0, 1, 1]),
        (P.L21(axis=1), (2, 2, 2), [0, 1, 0, 1, 2, 3, 2, 3]),
        (P.separable(P.L1(), Plain(), P.GroupL2(2), blocks=[2, 2, 4]), (8,), [0, 1, 2, 2, 3, 3, 4, 4]),
        (P.separable(P.Simplex(), P.Box(0, 1), blocks=[[0, 2], [1, 3]]), (4,), [0, 1, 0, 2]),
        (P.separable(P.L1(), P.Huber()), (2,), None),
        (P.SquaredDistance(P.FiniteSet([0, 1])), (3,), None),
        (adapt(P.L1(np.ones(4)), shape=(2, 2)), (2, 2), None),
        (P.from_functions(absolute, shrink, separable=True), (3,), None),
        (P.from_projection(np.round, separable=True), (3,), None),
    ],
)
def test_ties(op, shape, ties):
    np.testing.assert_array_equal(ties_of(op, shape), ties)
    assert_takes_tied_steps(op, shape)


class Halved(P.L1):
    def prox(self, x, step):
        return super().prox(x, float(step) / 2)


class Regrouped(P.GroupL2):
    def prox(self, x, step):
        return super().prox(x, float(step))


@pytest.mark.parametrize(
    "op",
    [
        *(P.L2Norm(), P.Simplex(), P.precompose(P.L1(), ROTATION), P.Union(P.Point(0), P.Point(1))),
        *(2 * P.translate(Plain(), 1), P.from_functions(absolute, shrink), 2 * Halved(), 2 * Regrouped(1)),
    ],
)
def test_any_other_operator_takes_one_step(op):
    assert not op.properties.separable
    np.testing.assert_array_equal(ties_of(op, (5,)), np.zeros(5))
    with pytest.raises(OpsplitError, match="step must be one number"):
        op.prox(V, np.ones(5))


def test_a_subclass_that_keeps_the_prox_stays_separable():
    assert type("Named", (P.MCP,), {})().properties.separable


@pytest.mark.parametrize(
    ("op", "step", "message"),
    [
        (P.L1(), np.ones(3), r"step has shape \(3,\)"),
        (P.Box(), [1, 0, 1, 1], "positive and finite in every entry, but holds 0"),
        (P.L1(), [1, np.nan, 1, 1], "holds nan"),
        (P.L1(), [1, np.inf, 1, 1], "holds inf"),
        (P.L1(), np.full(4, 1j), "step must be real"),
        (P.add_quadratic(P.L1(), -1), [0.5, 2, 0.5, 0.5], "too long"),
        (P.GroupL2(2), [1, 1, 1, 2], "varies within a group"),
        (P.GroupL2([0, 1, 1, 1]), [1, 1, 1, 2], "varies within a group"),
        (P.L21(), [1, 1, 1, 2], "varies within a group"),
        (P.separable(P.L1(), Plain(), blocks=[2, 2]), [1, 1, 1, 2], r"varies within the block of ops\[1\]"),
    ],
)
def test_bad_steps_are_refused(op, step, message):
    with pytest.raises(OpsplitError, match=message):
        op.prox(np.ones(4), step)


def writes_to_steps(x, step):
    step *= 2
    return shrink(x, step / 2)


class Careless:
    properties = Properties(separable=True)
    __call__, prox = staticmethod(absolute), staticmethod(writes_to_steps)


@pytest.mark.parametrize(
    ("op", "message"),
    [
        (adapt(P.L2Norm(), separable=True), "depend on another entry"),
        (adapt(P.Simplex(), separable=True), "depend on another entry"),
        (P.from_functions(absolute, lambda x, step: shrink(x, float(step)), separable=True), "it raised"),
        (P.from_functions(absolute, lambda x, step: shrink(x, np.mean(step)), separable=True), "it gave"),
        (Careless(), "write to its steps"),
    ],
)
def test_check_prox_rejects_a_false_claim(op, message):
    with pytest.raises(AssertionError, match=message):
        check_prox(op, 4)


@every_sample
def test_an_operator_that_declares_real_refuses_complex(op, shape):
    if op.properties.real:
        with pytest.raises(TypeError, match="real variables only"):
            op.prox(np.full(shape, 1j), 1.0)
    elif op not in SAMPLES["smooth"] + SAMPLES["from-projection"] + SAMPLES["total-variation"]:
        assert op.prox(np.full(shape, 1j), 0.1).dtype == complex


def test_rules_pass_on_real_and_inexact():
    assert all(op.properties.real for name in REAL_ONLY for op, _ in instances(name))
    rough = adapt(P.Box(0, 1), inexact="it is rough")
    keeping = [
        *(rule(rough) for rule in PASSING_RULES.values()),
        *(P.precompose(rough, ROTATION), P.Union(P.Sphere(), rough), P.separable(P.L1(), rough)),
        *(P.SquaredDistance(rough), P.tilt(rough, 1j)),
    ]
    dropping = [P.precompose(rough, FOURIER), P.spectral(rough), P.translate(rough, 1j)]
    assert all(op.properties.real for op in keeping)
    assert not any(op.properties.real for op in dropping)
    assert {op.properties.inexact for op in keeping + dropping} == {"it is rough"}
    assert not P.spectral(P.L1()).properties.separable
    np.testing.assert_array_equal(P.tilt(P.NonNegative(), -1 + 5j).prox([1.0], 1.0), [2])


def test_a_pickle_holds_no_facts():
    op = 2 * P.Box(0, 1)
    assert (op.properties.separable, op.properties.real) == (True, True)
    saved = pickle.dumps(op)
    assert b"separable" not in saved


def test_rules_treat_the_shape_of_a_mapped_term_as_a_default():
    flat, image = adapt(P.L1(), mapped=True, shape=6), np.ones((2, 3))
    assert ((2 * flat)(image), P.translate(flat, 3 * image)(image)) == (12, 12)
    with pytest.raises(OpsplitError, match="shapes do not match"):
        P.tilt(flat, np.ones(5))
