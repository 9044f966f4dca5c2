"""What every operator has to do."""

import pickle

import numpy as np
import pytest
from prox.samples import REAL_FUNCTIONS, REAL_ONLY, SAMPLES, WITHOUT_PROX, every_sample, instances

from opsplit import OpsplitError, prox, registry
from opsplit.core.arrays import norm
from opsplit.core.part import arguments
from opsplit.testing import check_prox

NAMES = [name for name in registry.names("prox") if name in prox.BUILT_IN and name not in WITHOUT_PROX]


def draw(op, shape, seed=1):
    x = np.random.default_rng(seed).normal(size=shape)
    return x + 0j if op.properties.dtype == complex else x


@pytest.mark.parametrize("name", NAMES)
def test_every_registered_operator_passes_check_prox(name):
    for op, shape in instances(name):
        assert type(op) is prox.BUILT_IN[name]
        check_prox(op, shape)


def test_every_public_operator_is_registered():
    assert sorted(NAMES) == sorted(SAMPLES)
    assert {getattr(prox, name) for name in prox.__all__} <= set(prox.BUILT_IN.values())


@pytest.mark.parametrize("name", sorted(set(NAMES) - REAL_FUNCTIONS))
def test_complex_variables_work_or_are_refused(name):
    op, shape = instances(name)[-1 if name == "separable" else 0]
    if name in REAL_ONLY:
        with pytest.raises(TypeError, match="real variables only"):
            op.prox(np.full(shape, 1j), 1.0)
    else:
        check_prox(op, shape, dtype=complex, steps=[0.3, 5])


@every_sample
def test_is_a_value(op, shape):
    x = draw(op, shape)
    before = op.prox(x, 0.1)
    copy = pickle.loads(pickle.dumps(op))
    assert copy == op
    assert hash(copy) == hash(op)
    assert copy.properties == op.properties
    np.testing.assert_allclose(copy.prox(x, 0.1), before, atol=1e-14)
    assert repr(op).startswith(f"{type(op).__name__}(")
    assert " at 0x" not in repr(op)
    for name in set(arguments(op)) - {"prox"}:
        with pytest.raises(AttributeError, match="immutable"):
            setattr(op, name, None)


@pytest.mark.parametrize("name", NAMES)
def test_declares_its_kind(name):
    facts = instances(name)[0][0].properties
    assert facts.convex in (True, False)
    assert facts.indicator in (True, False)


@every_sample
def test_integers_are_read_as_doubles(op, shape):
    x = np.random.default_rng(2).integers(-3, 4, shape)
    point = op.prox(x, 0.1)
    assert point.dtype in (np.float64, np.complex128)
    np.testing.assert_array_equal(point, op.prox(x.astype(float), 0.1))


@every_sample
@pytest.mark.parametrize("step", [0, -1.0, np.nan, np.inf, "1"])
def test_a_bad_step_is_refused(op, shape, step):
    with pytest.raises(OpsplitError, match="step"):
        op.prox(np.ones(shape), step)


@every_sample
def test_extreme_steps_and_inputs_give_finite_points_of_the_domain(op, shape):
    refuses_long_steps = op in (SAMPLES["quadratic"][1], SAMPLES["add-quadratic"][1])
    for step in (1e-100, 1e-20, 0.1) if refuses_long_steps else (1e-100, 1e-20, 1.0, 1e20, 1e60):
        for scale in (1e-60, 1.0, 1e20, 1e60):
            if isinstance(op, prox.Smooth) and step >= scale >= 1e20:
                continue  # a gradient alone cannot find that prox, and `test_iterative` has the refusal
            point = op.prox(scale * draw(op, shape), step)
            assert np.isfinite(point).all(), (step, scale)
            assert not op.properties.indicator or op(point) == 0, (step, scale)


@every_sample
def test_a_vanishing_step_leaves_a_point_of_the_domain_alone(op, shape):
    x = op.prox(draw(op, shape), 0.1)
    for dtype, rtol in ((x.dtype, 1e-12), (np.complex64 if x.dtype.kind == "c" else np.float32, 1e-5)):
        assert norm(op.prox(x.astype(dtype), 1e-100) - x) <= rtol * max(norm(x), 1)


@every_sample
def test_nan_is_survived(op, shape):
    assert op.prox(np.full(shape, np.nan), 0.1).shape == shape
