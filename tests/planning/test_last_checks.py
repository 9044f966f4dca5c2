"""Pictures that are too large to factor stop by themselves, soon after they are finished."""

import numpy as np
import pytest
from scipy import ndimage
from scipy.sparse.linalg import LinearOperator

from opsplit import Problem, Solver, prox, solve
from opsplit.planning import last_checks, planner
from opsplit.schemes import PrimalDual


@pytest.fixture(autouse=True)
def too_large_to_factor(monkeypatch):
    monkeypatch.setattr(planner, "_LARGEST", 0)


def discs(side):
    rng, (down, across) = np.random.default_rng(0), np.indices((side, side)) / side
    picture = 0.2 * down
    for row, column, radius, level in rng.uniform((0.2, 0.2, 0.08, 0.2), (0.8, 0.8, 0.3, 1), (8, 4)):
        picture[np.hypot(down - row, across - column) < radius] = level
    return picture


def deblurring(side, gain=1.0, mode="reflect", dtype=float, weight=0.003):
    """Return total variation under a blur, after which each pixel is seen with its own gain."""
    shape = side, side

    def blur(x):
        return ndimage.gaussian_filter(x.reshape(shape), 1.0, mode=mode)

    A = LinearOperator(
        (side**2, side**2),
        lambda x: (gain * blur(x)).ravel(),
        lambda v: blur(gain * v.reshape(shape)).ravel(),
        dtype=dtype,
    )
    seen = A @ discs(side).ravel() + 0.01 * np.random.default_rng(1).standard_normal(side**2)
    return Problem(prox.LeastSquares(A, seen.astype(dtype)), prox.TotalVariation(weight, shape=shape))


GAINS = {
    "mask": (np.random.default_rng(2).random((48, 48)) < 0.3) * 1.0,
    "fading": np.exp(-np.linspace(0, 6, 48)) * np.ones((48, 1)),
    "half dark": np.where(np.arange(48) < 24, 1, 1e-4) * np.ones((48, 1)),
}


@pytest.mark.parametrize("name", GAINS)
def test_a_blur_that_is_seen_unevenly_ends_at_the_optimum(name, monkeypatch):
    result = solve(deblurring(48, GAINS[name]), tol=1e-3, max_iterations=600)
    monkeypatch.undo()
    factored = solve(deblurring(48, GAINS[name]), tol=1e-5)
    assert result.converged
    assert result.objective == pytest.approx(factored.objective, 1e-3)


def test_primal_dual_is_not_misled_by_the_probes_of_a_masked_blur():
    mask = (np.random.default_rng(2).random((48, 48)) < 0.5) * 1.0

    def blur(x):
        return (4 * x + sum(np.roll(x, shift, axis) for shift in (-1, 1) for axis in (0, 1))) / 8

    A = LinearOperator(
        (48**2, 48**2),
        lambda x: (mask * blur(x.reshape(48, 48))).ravel(),
        lambda v: blur(mask * v.reshape(48, 48)).ravel(),
    )
    fit = prox.LeastSquares(A, A @ discs(48).ravel())
    problem = Problem(fit, prox.TotalVariation(0.05, shape=(48, 48)), prox.SquaredNorm(0.1))
    result = solve(problem, Solver(PrimalDual()), tol=1e-4, max_iterations=500)
    assert result.converged
    assert result.objective == pytest.approx(solve(problem).objective, 1e-4)


def test_longer_last_steps_end_a_deblurring_sooner_and_within_its_tolerance(monkeypatch):
    problem = deblurring(96)
    result, best = solve(problem, tol=1e-4), solve(problem, tol=1e-6)
    monkeypatch.setattr(last_checks, "_CHANGES", 0)
    assert result.converged
    assert result.objective == pytest.approx(best.objective, 1e-4)
    assert result.iterations < 0.8 * solve(problem, tol=1e-4).iterations


@pytest.mark.parametrize("mode", ["reflect", "constant"])
def test_a_deblurring_in_32_bits_ends_in_32(mode):
    result = solve(deblurring(202, mode=mode, dtype=np.float32))
    assert result.converged
    assert not result.events
    assert result.objective == pytest.approx(solve(deblurring(202, mode=mode), tol=1e-5).objective, 2e-5)
