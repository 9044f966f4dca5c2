"""The cones, against projections that are known by construction: a point of the edge plus a normal there."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.linalg import block_diag, lapack

from opsplit import prox as P
from opsplit.prox import exponential_cone, power_cone, semidefinite

COUNT = 5000
CONES = [P.ExponentialCone(), P.PowerCone(0.3), P.SecondOrderCone(axis=-1)]


def lengths(rows):
    return np.linalg.norm(rows, axis=1, keepdims=True)


def assert_recovers(cone, rays, normals, rng):
    """From 1e-8 to 1e8 in size, and from within rounding of the edge to 1e18 times as far as the projection is long."""
    points = rays / lengths(rays) * 10 ** rng.uniform(-8, 8, (COUNT, 1))
    x = points + normals / lengths(normals) * lengths(points) * 10 ** rng.uniform(-18, 18, (COUNT, 1))
    found = cone.prox(x, 1.0)
    assert (lengths(found - points) / lengths(x)).max() < 1e-14
    assert cone(found) == 0


@pytest.mark.parametrize("reach", [3, 70, 1e25])
def test_exponential_cone(reach):
    rng = np.random.default_rng(0)
    rho = np.sinh(np.arcsinh(reach) * rng.uniform(-1, 1, COUNT))
    down, up = np.exp(-np.maximum(rho, 0)), np.exp(np.minimum(rho, 0))
    assert_recovers(P.ExponentialCone(), np.c_[rho * down, down, up], np.c_[up, (1 - rho) * up, -down], rng)


@pytest.mark.parametrize("alpha", [0.5, 0.3, 0.01, 1e-6, 1 - 1e-9, np.linspace(0.001, 0.999, COUNT)])
@pytest.mark.parametrize("reach", [3, 60])
def test_power_cone(alpha, reach):
    rng = np.random.default_rng(0)
    x, sign = np.exp(rng.uniform(-reach, reach, COUNT)), rng.choice([-1, 1], COUNT)
    z = x**alpha
    rays, normals = np.c_[x, np.ones(COUNT), sign * z], np.c_[-alpha * z / x, (alpha - 1) * z, sign]
    assert_recovers(P.PowerCone(alpha), rays, normals, rng)


def test_second_order_cones():
    rng = np.random.default_rng(0)
    tails = rng.normal(size=(COUNT, 3))
    assert_recovers(P.SecondOrderCone(axis=1), np.c_[lengths(tails), tails], np.c_[-lengths(tails), tails], rng)


@pytest.mark.parametrize(
    ("cone", "polar"),
    [
        (CONES[0], lambda d: (P.ExponentialCone(), np.c_[d[:, 1], d[:, 0], -np.e * d[:, 2]])),
        (CONES[1], lambda d: (P.PowerCone(0.3), -d / [0.3, 0.7, 1])),
        (CONES[2], lambda d: (P.SecondOrderCone(axis=-1), -d)),
    ],
)
def test_moreaus_decomposition_holds_on_a_grid_with_zeros_and_extremes(cone, polar):
    sizes = np.array([1e-200, 1e-30, 1e-8, 0.5, 1, 2, 1e8, 1e30])
    x = np.stack(np.meshgrid(*[np.r_[0, sizes, -sizes]] * 3), axis=-1).reshape(-1, 3)
    scale = np.abs(x).max(axis=1, keepdims=True).clip(1e-200)
    p = cone.prox(x, 1.0) / scale
    d = x / scale - p
    for other, point in ((cone, p), polar(d)):
        assert lengths(other.prox(point, 1.0) - point).max() < 1e-14
    assert np.abs((p * d).sum(axis=1)).max() < 1e-14


@pytest.mark.parametrize(
    ("cone", "x", "expected"),
    [
        (CONES[0], [[1, 2, 4], [-1, 0, 0], [-3, -2, 5], [-3, -2, -5]], [[1, 2, 4], [-1, 0, 0], [-3, 0, 5], [-3, 0, 0]]),
        (CONES[0], [[1, 0, -1], [0, -1, -1]], np.zeros((2, 3))),
        (CONES[1], [[2, 3, -1], [-2, 3, 0], [-2, -3, 1]], [[2, 3, -1], [0, 3, 0], [0, 0, 0]]),
        (CONES[2], [[5, 3, 4], [2, 0, 0], [-2, 0, 0], [-6, 3, 4]], [[5, 3, 4], [2, 0, 0], [0, 0, 0], [0, 0, 0]]),
    ],
)
def test_the_cone_its_flat_faces_and_its_polar_are_exact(cone, x, expected):
    assert_array_equal(cone.prox(x, 1.0), expected)


@pytest.mark.parametrize("cone", CONES)
@pytest.mark.parametrize("place", range(3))
def test_nan_shows_in_its_own_slice_only(cone, place):
    x = np.array([[1.0, 2, -3], [1, 2, -3]])
    x[0, place] = np.nan
    point = cone.prox(x, 1.0)
    assert np.isnan(point[0]).any()
    assert_allclose(point[1], cone.prox(x[1], 1.0), atol=1e-14)
    assert cone(x) == np.inf


@pytest.mark.parametrize("cone", CONES)
def test_a_large_slice_does_not_hide_a_small_one_that_is_outside(cone):
    assert cone([cone.prox([1e8, 1e8, 1e8], 1.0), [1e-8, -1e-8, 1e-8]]) == np.inf


@pytest.mark.parametrize("alpha", [0.5, 0.01, 1e-6])
def test_the_power_cone_takes_few_passes(alpha, monkeypatch):
    passes, candidate = [], power_cone._candidate
    monkeypatch.setattr(power_cone, "_candidate", lambda *given: passes.append(1) or candidate(*given))
    P.PowerCone(alpha).prox(np.random.default_rng(0).normal(size=(COUNT, 3)), 1.0)
    assert len(passes) <= 12


@pytest.mark.parametrize("cone", CONES[:2])
@pytest.mark.parametrize("spread", [0, 2, 30])
def test_a_run_projects_as_the_plain_cone_does_however_far_its_points_move(cone, spread):
    rng, project = np.random.default_rng(0), cone.workspace().prox
    x = rng.normal(size=(COUNT, 3)) * 10 ** rng.uniform(-spread, spread, (COUNT, 3)) * (rng.random((COUNT, 3)) < 0.95)
    for move in [0, 1e-9, 1e-4, 1e-2, 0.1, 0.3, 0.3, 1, 1, 5, 1e-3]:
        x = x * (1 + move * rng.normal(size=x.shape))
        assert (lengths(project(x, 1.0) - cone.prox(x, 1.0)) <= 1e-14 * lengths(x)).all()
    assert np.isnan(project(np.full_like(x, np.nan), 1.0)).any(axis=1).all()
    for other in (x, x[:7], cone.prox(x, 1.0)):
        assert (lengths(project(other, 1.0) - cone.prox(other, 1.0)) <= 1e-14 * lengths(other)).all()
    assert project(np.float32([[1, 2, -3]]), 1.0).dtype == np.float32


def test_a_run_starts_each_root_finding_from_the_last_root(monkeypatch):
    x, calls = np.random.default_rng(0).uniform(0.5, 1, (100, 3)) * [1, -1, 1], []
    exponential, power = (cone.workspace().prox for cone in CONES[:2])
    exponential(x, 1.0), power(x, 1.0)
    for module, name in ((exponential_cone, "_ray"), (power_cone, "_candidate")):
        real = getattr(module, name)
        monkeypatch.setattr(module, name, lambda *given, real=real: calls.append(real) or real(*given))
    exponential(x + 0.01, 1.0)
    assert not calls
    power(x + 1e-8, 1.0)
    assert len(calls) == 2


@pytest.mark.parametrize("positive", [0, 1, 5, 20, 37, 40])
@pytest.mark.parametrize("spectrum", ["even", "repeated", "clustered", "graded", "small beside the negative ones"])
@pytest.mark.parametrize("blocks", [1, 4, 40])
def test_a_large_semidefinite_cone_takes_any_spectrum(positive, spectrum, blocks):
    rng, signs = np.random.default_rng(0), np.where(np.arange(40) < positive, 1, -1)
    sizes = {
        "even": rng.random(40),
        "repeated": rng.choice([0, 1, 2], 40),
        "clustered": 1 + 1e-13 * rng.random(40),
        "graded": 10 ** rng.uniform(-18, 0, 40),
        "small beside the negative ones": rng.random(40) * np.where(signs > 0, 1e-8, 1),
    }
    values = rng.permutation(signs * sizes[spectrum])
    V = block_diag(*np.linalg.qr(rng.normal(size=(blocks, 40 // blocks, 40 // blocks)))[0])
    for scale in (1, 1e-200, 1e200):
        point = P.PSDCone().prox(scale * (V * values) @ V.T, 1.0)
        assert_allclose(point / scale, (V * values.clip(0)) @ V.T, rtol=0, atol=5e-14 * abs(values).max())
        assert P.PSDCone()(point) == 0


def test_eigenvectors_that_inverse_iteration_gets_wrong_are_not_used(monkeypatch):
    X = np.random.default_rng(0).normal(size=(40, 40))
    expected, dstein = semidefinite._by_all_eigenvectors((X + X.T) / 2), lapack.dstein
    monkeypatch.setattr(lapack, "dstein", lambda *given: (dstein(*given)[0] + 1e-10, 0))
    assert_allclose(P.PSDCone().prox(X, 1.0), expected, rtol=0, atol=1e-13)


@pytest.mark.parametrize("side", [1, 2, 3, 7, 25])
@pytest.mark.parametrize("dtype", [float, complex])
def test_a_stack_of_semidefinite_cones(side, dtype):
    rng = np.random.default_rng(0)
    shape = (4, 5, side, side)
    V = np.linalg.qr(rng.normal(size=shape) + (1j * rng.normal(size=shape) if dtype is complex else 0))[0]
    scales = 10 ** rng.uniform(-8, 8, (4, 5, 1, 1))
    values, skew = scales * rng.normal(size=(4, 5, 1, side)), scales * (V - V.mT.conj())
    X, expected = (V * values) @ V.mT.conj() + skew, (V * values.clip(0)) @ V.mT.conj()
    X[0, 0, 0, 0] = expected[0, 0] = np.nan
    point = P.PSDCone().prox(X, 1.0)
    assert_allclose(point / scales, expected / scales, atol=1e-13)
    assert_allclose(P.PSDCone().prox(X[1, 1], 1.0) / scales[1, 1], (expected / scales)[1, 1], atol=1e-13)
    assert_array_equal(point, point.mT.conj())
    assert (P.PSDCone()(point[1:]), P.PSDCone()(-point[1:])) == (0, np.inf)
