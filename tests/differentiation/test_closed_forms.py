"""Gradients of solutions that can be written down."""

import numpy as np
import pytest

from opsplit import Problem, sensitivity, solve
from opsplit import prox as P


@pytest.fixture
def normal():
    return np.random.default_rng(0).standard_normal


def gradients_of(v, *terms):
    result = solve(Problem(*terms), tol=1e-10)
    return result.solution, sensitivity(Problem(*terms), result, v)


def assert_close(ours, exact):
    assert np.shape(ours) == np.shape(exact)
    assert np.abs(exact).max() > 0
    assert np.abs(ours - exact).max() <= 1e-5 * np.abs(exact).max()


@pytest.mark.parametrize("unit", [1, 1j])
@pytest.mark.parametrize("scale", [1e-4, 1.0, 1e5])
def test_ridge(normal, unit, scale):
    A, b, v = (normal(shape) + unit * normal(shape) for shape in [(9, 6), 9, 6])
    A, weight = scale * A, 0.7 * scale**2
    H = A.conj().T @ A + weight * np.eye(6)
    x, p = np.linalg.solve(H, A.conj().T @ b), np.linalg.solve(H, v)
    _, (fit, penalty) = gradients_of(v, P.LeastSquares(A, b), P.SquaredNorm(weight))
    assert_close(fit["b"], A @ p)
    assert_close(fit["A"], np.outer(b - A @ x, p.conj()) - np.outer(A @ p, x.conj()))
    assert_close(penalty["weight"], -np.vdot(p, x).real)


def test_lasso_on_its_support(normal):
    A, b, v, weights = normal((15, 30)), normal(15), normal(30), 1.5 + 0.2 * normal(30)
    x, (fit, penalty) = gradients_of(v, P.LeastSquares(A, b), P.L1(weights))
    support, p = np.abs(x) > 1e-8, np.zeros(30)
    assert 2 < support.sum() < 15
    p[support] = np.linalg.solve(A[:, support].T @ A[:, support], v[support])
    assert_close(penalty["weight"], -p * np.sign(x))
    assert_close(fit["b"], A @ p)
    assert_close(fit["A"], np.outer(b - A @ x, p) - np.outer(A @ p, x))


def test_quadratic_under_equations(normal):
    root, q, A, b, v = normal((9, 7)), normal(7), normal((3, 7)), normal(3), normal(7)
    Q = root.T @ root
    system = np.block([[Q, A.T], [A, np.zeros((3, 3))]])
    x, y = np.split(np.linalg.solve(system, np.r_[-q, b]), [7])
    p, move = np.split(np.linalg.solve(system, np.r_[v, np.zeros(3)]), [7])
    _, (cost, equations) = gradients_of(v, P.Quadratic(Q, q), P.Affine(A, b))
    assert_close(cost["q"], -p)
    assert_close(cost["Q"], -(np.outer(p, x) + np.outer(x, p)) / 2)
    assert_close(equations["b"], move)
    assert_close(equations["A"], -np.outer(y, p) - np.outer(move, x))


def test_projection_on_a_box_with_infinite_and_equal_bounds():
    point, v = np.array([-3.0, 0.5, 3, 3, -3, 3, -3]), np.arange(1.0, 8)
    lower, upper = np.array([-1, -1, -1, -np.inf, 0, 2, -np.inf]), np.array([1, 1, 1, 1, 0, 2, np.inf])
    _, (fit, box) = gradients_of(v, P.SquaredNorm(1, point), P.Box(lower, upper))
    assert_close(fit["center"], v * [0, 1, 0, 0, 0, 0, 1])
    assert_close(box["lower"], v * [1, 0, 0, 0, 1, 0, 0])
    assert_close(box["upper"], v * [0, 0, 1, 1, 0, 1, 0])


def test_projection_on_a_ball(normal):
    point, center, v = 3 * normal(6), normal(6), normal(6)
    distance = np.linalg.norm(point - center)
    outward = (point - center) / distance
    tangential = 0.8 / distance * (v - outward * (outward @ v))
    _, (fit, ball) = gradients_of(v, P.SquaredNorm(1, point), P.L2Ball(0.8, center))
    assert_close(fit["center"], tangential)
    assert_close(ball["center"], v - tangential)
    assert_close(ball["radius"], outward @ v)


def test_projection_on_a_simplex(normal):
    point, v = normal(8), normal(8)
    x, (fit, simplex) = gradients_of(v, P.SquaredNorm(1, point), P.Simplex(2))
    support = x > 1e-8
    assert 1 < support.sum() < 8
    assert_close(fit["center"], support * (v - v[support].mean()))
    assert_close(simplex["total"], v[support].mean())


@pytest.mark.parametrize("penalty", [P.TotalVariation1D, P.TotalVariation])
def test_total_variation_averages_over_each_flat_piece(normal, penalty):
    signal, v = np.repeat([0.0, 3, 1, 4], 8) + 0.4 * normal(32), normal(32)
    x, (fit, variation) = gradients_of(v, P.SquaredNorm(1, signal), penalty(0.8))
    jumps = np.sign(np.diff(x)) * (np.abs(np.diff(x)) > 1e-7)
    pieces = np.r_[0, np.abs(jumps).cumsum()].astype(int)
    means = (np.bincount(pieces, v) / np.bincount(pieces))[pieces]
    assert_close(fit["center"], means)
    assert_close(variation["weight"], -jumps @ np.diff(means))


def test_soft_thresholds_of_entries_in_very_different_units(normal):
    units = np.logspace(-3, 7, 11)
    point, v = units * (2 + np.abs(normal(11))), normal(11)
    weights = np.minimum(units, 1) * (np.arange(11) != 4)
    _, (fit, penalty) = gradients_of(v, P.SquaredNorm(1, point), P.L1(weights))
    assert_close(fit["center"], v)
    assert_close(penalty["weight"], -v)
