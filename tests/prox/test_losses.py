"""The losses, L21 and denoisers, against arithmetic in many digits and plain formulas."""

from decimal import Decimal, localcontext

import numpy as np
import pyproximal
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from prox.test_array_steps import Plain

from opsplit import OpsplitError, Problem, adapt, solve
from opsplit import prox as P

SIZES = [1e-30, 1e-6, 0.3, 1, 2.5, 7, 40, 800, 1e6, 1e15, 1e40]


def test_known_values():
    hinge, quantile, poisson = P.HingeLoss([1, -1, 1]), P.QuantileLoss(0.25), P.PoissonLoss([2, 0, 0])
    assert (hinge([2, 2, 0.5]), quantile([4, -4]), poisson([1, 0, 3])) == (3.5, 4, 4)
    assert_array_equal(hinge.prox([2, 2, 0.5], 1.0), [2, 1, 1])
    assert_array_equal(quantile.prox([4, -4, 0.2], 2.0), [3.5, -2.5, 0])
    assert_array_equal(poisson.prox([2, 0.5, 3], 1.0), [2, 0, 2])
    assert poisson([0, 1, 1]) == poisson([1, -1, 1]) == np.inf
    assert P.LogisticLoss([1, -1])([0, 1000]) == pytest.approx(1000 + np.log(2))


def test_the_logistic_prox_is_exact_at_every_step_and_margin():
    v, steps = (grid.ravel() for grid in np.meshgrid([0, *SIZES, *np.negative(SIZES)], SIZES))
    v, steps = np.r_[v, -steps / 2, -steps * 0.999], np.tile(steps, 3)
    with localcontext(prec=120):
        for m, start, step in np.vectorize(Decimal)(np.c_[-P.LogisticLoss(-1).prox(-v, steps), v, steps]):
            share = 1 / (1 + Decimal(max(-9999, min(m, 9999))).exp())
            slope = 1 + step * share * (1 - share)
            assert abs(m - start - step * share) <= Decimal("1e-15") * (abs(m) * slope + abs(start) + step * share)


def test_the_poisson_prox_does_not_cancel():
    x, steps = (grid.ravel() for grid in np.meshgrid([*SIZES, *np.negative(SIZES), -1e200], SIZES))
    with localcontext(prec=600):
        halves = [((Decimal(v) - Decimal(t)) / 2, 3 * Decimal(t)) for v, t in zip(x, steps, strict=True)]
        expected = [float(h + (h * h + c).sqrt()) for h, c in halves]
    assert_allclose(P.PoissonLoss(3).prox(x, steps), expected, rtol=1e-15)
    assert P.PoissonLoss(3).prox(np.float32([-1]), 1e-100) > 0


@pytest.mark.parametrize("loss", [P.HingeLoss, P.LogisticLoss, P.PoissonLoss])
def test_whole_numbers_in_a_column_fit_a_float32_vector(loss):
    result = solve(Problem(P.SquaredNorm(1, np.float32([1, 2, 3])), loss(np.ones((3, 1), int))))
    assert (result.converged, result.solution.dtype, result.solution.shape) == (True, np.float32, (3,))
    assert loss(np.ones((3, 2))).properties.shape == (3, 2)


@pytest.mark.parametrize("dtype", [np.float32, np.float64, np.complex64, np.complex128])
@pytest.mark.parametrize(("shape", "axis"), [((2, 150, 160), 0), ((20_000, 3), -1), ((3, 70, 600), 1), ((5,), 0)])
def test_l21_is_the_plain_formula(shape, axis, dtype):
    real, imaginary = np.random.default_rng(0).normal(size=(2, *shape))
    x = (real + 1j * imaginary if np.dtype(dtype).kind == "c" else real).astype(dtype)
    lengths, op = np.linalg.norm(x.astype(complex), axis=axis, keepdims=True), P.L21(0.5, axis)
    expected, tolerance = x * np.maximum(1 - 1 / lengths, 0), 30 * float(np.finfo(dtype).eps)
    assert op(x) == pytest.approx(lengths.sum() / 2, rel=1e-12)
    assert_allclose(op.prox(np.asfortranarray(x), 2.0), expected, atol=tolerance)
    for scale in (float(np.finfo(dtype).max) ** 0.6, float(np.finfo(dtype).max) ** -0.6):  # squares leave the range
        assert_allclose(op.prox(scale * x, 2 * scale) / scale, expected, atol=tolerance)
        assert op(scale * x) / scale == pytest.approx(op(x), rel=tolerance)
    assert_array_equal(P.L21(0, axis).prox(x * (real > 0), 1.0), x * (real > 0))


def test_a_denoiser_gets_the_step_only_if_it_needs_it():
    assert P.from_denoiser(lambda x, weight=4: x / weight).prox([8], 2.0) == 2
    op = P.from_denoiser(lambda x, step: np.divide(x, step, out=x))
    assert op.prox(x := np.array([8.0]), 2.0) == 4
    assert (x, op(x), op.properties.indicator) == (8, 0, False)
    assert "no value" in (2 * op).properties.inexact


@pytest.mark.parametrize("op", [Plain(), pyproximal.L2(), pyproximal.Euclidean(), pyproximal.Log(1.0)])
@pytest.mark.parametrize("factor", [3, np.float64(3)])
def test_an_adapted_term_can_be_scaled(op, factor):
    x = np.array([1.0, -5.0])
    assert (factor * adapt(op))(x) == (adapt(op) * factor)(x) == pytest.approx(3 * op(x))


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: P.HingeLoss([0, 1]), r"2\*labels - 1"),
        (lambda: P.LogisticLoss(0), "labels must be -1 or"),
        (lambda: P.QuantileLoss(50), "q must be at least 0 and at most 1"),
        (lambda: P.PoissonLoss([1, -1]), "counts must be at least 0"),
        (lambda: P.L21(axis=2).prox(np.ones((2, 2)), 1.0), "axis is 2"),
        (lambda: P.L21(axis=0.5), "axis must be a whole number"),
        (lambda: P.from_denoiser(lambda x, step, more: x), "denoise needs a value for .more."),
        (lambda: P.from_denoiser(np.ravel).prox(np.ones((2, 2)), 1.0), "denoise returned shape"),
    ],
)
def test_bad_input(make, message):
    with pytest.raises(OpsplitError, match=message):
        make()
