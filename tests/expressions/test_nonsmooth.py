"""Operators with no gradient around nonlinear expressions: the gallery's problems, duals, and many terms."""

import pickle
import re
from functools import cache
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, special

from opsplit import Problem, Variable, certify, solve
from opsplit.prox import L1, L21, Box, Linear, Point, SquaredNorm, TotalVariation, compose

b = np.arange(1.0, 6.0)
u = Variable("u", 5)


@cache
def page():
    text = (Path(__file__).parents[2] / "docs/gallery.md").read_text("utf-8")
    imports, *_ = re.findall(r"```python\n(.*?)```", text, re.S)
    own = re.findall(r"```python\n(.*?)```", text.split("\n## Nonlinear expressions")[1].split("\n## ")[0], re.S)
    names = {}
    exec(imports + "".join(own), names)
    return SimpleNamespace(**names)


def test_robust_phase_retrieval_is_exact():
    p = page()
    found = p.retrieved["x"]
    assert p.retrieved.converged
    assert_allclose(found * np.sign(found @ p.original), p.original, atol=1e-7)
    assert p.retrieved.objective == pytest.approx(np.abs((p.sensing @ p.original) ** 2 - p.energies).sum())


def test_poisson_factors_are_as_good_as_those_of_multiplicative_updates():
    p, rng = page(), np.random.default_rng(1)
    P, Q, V = p.topics["P"], p.topics["Q"], p.tallies
    slopes = 1 - np.divide(V, P @ Q, out=np.zeros(V.shape), where=V > 0)
    assert p.topics.converged
    for x, gradient in ((P, slopes @ Q.T), (Q, P.T @ slopes)):
        assert_allclose(np.minimum(x, gradient), 0, atol=1e-5)
    W, H = rng.random(P.shape), rng.random(Q.shape)
    for _ in range(3000):
        W *= V / (W @ H) @ H.T / H.sum(axis=1)
        H *= W.T @ (V / (W @ H)) / W.sum(axis=0)[:, None]
    assert special.kl_div(V, P @ Q).sum() <= 1.001 * special.kl_div(V, W @ H).sum()


def test_the_pendulum_swings_up_as_it_does_by_shooting():
    def miss(torques):
        angle = speed = 0.0
        for torque in torques:
            speed += 0.2 * (torque - np.sin(angle))
            angle += 0.2 * speed
        return np.array([angle - np.pi, speed])

    swing = page().swing
    assert swing.converged
    assert_allclose(miss(swing["torque"]), 0, atol=1e-5)
    assert np.abs(swing["torque"]).max() == 0.6
    assert swing["angle"].min() < -0.5
    shot = optimize.minimize(
        lambda torques: 0.1 * torques @ torques,
        np.repeat([-0.5, 0.5], [12, 28]),
        method="SLSQP",
        bounds=[(-0.6, 0.6)] * 40,
        constraints={"type": "eq", "fun": miss},
        options={"ftol": 1e-12, "maxiter": 300},
    )
    assert swing.objective == pytest.approx(shot.fun, rel=1e-6)


def test_a_constraint_has_its_multiplier_and_a_run_goes_on_from_its_result():
    problem = Problem(compose(Linear(b), u), compose(Point(1), (u**2).sum()))
    result = pickle.loads(pickle.dumps(solve(problem)))
    assert_allclose(result[u], -b / np.linalg.norm(b), atol=1e-7)
    assert result.duals[1].shape == ()
    assert result.duals[1] == pytest.approx(np.linalg.norm(b) / 2)
    assert certify(problem, result.solution, result.certificate.duals).optimality <= 1e-8
    assert certify(problem, result.solution[::-1], result.certificate.duals).optimality > 1e-2
    assert solve(problem, x0=result).iterations <= 3


def test_complex_entries_of_modulus_one():
    z, target = Variable("z", 5, complex), b * np.exp(1j * b) / 2.5
    result = solve(Problem(compose(SquaredNorm(), z - target), compose(Point(1), abs(z) ** 2)))
    assert_allclose(result[z], np.exp(1j * b), atol=1e-6)
    assert_allclose(result.duals[1], (b / 2.5 - 1) / 2, atol=1e-6)


def test_the_start_is_in_the_domain():
    assert_allclose(solve(Problem(compose(L1(), np.log(u - 3) - b / 5)))[u], 3 + np.exp(b / 5))
    assert_allclose(solve(Problem(compose(Linear(1), u), compose(Box(lower=b / 9), np.sqrt(u))))[u], b**2 / 81, 1e-6)


@pytest.mark.parametrize("op", [TotalVariation(0.3), L21(0.3, axis=0), compose(L1(0.3), np.tri(5))], ids=repr)
def test_a_change_of_variable_leaves_the_minimum(op):
    twin = solve(Problem(compose(SquaredNorm(), u - b), compose(op, u)))
    result = solve(Problem(compose(SquaredNorm(), np.sinh(u) - b), compose(op, np.sinh(u))))
    assert_allclose(np.sinh(result[u]), twin[u], atol=1e-6)


def test_many_small_terms_are_joined_and_keep_their_duals():
    points = [Variable(f"p{i}", 2) for i in range(40)]
    targets = np.random.default_rng(0).standard_normal((40, 2))
    terms = [compose(SquaredNorm(), p - target) for p, target in zip(points, targets, strict=True)]
    result = solve(Problem(*terms, *(compose(Point(1), p @ p) for p in points)))
    lengths = np.linalg.norm(targets, axis=1)
    assert_allclose([result[p] for p in points], targets / lengths[:, None], atol=1e-6)
    assert_allclose(result.duals[40:], (lengths - 1) / 2, atol=1e-6)


def test_a_smooth_term_beside_a_linear_constraint_gets_multipliers():
    result = solve(Problem(compose(Linear(1), u * np.log(u) + b * u), compose(Point(1), u.sum())))
    assert result.methods == ("augmented lagrangian",)
    assert_allclose(result[u], special.softmax(-b), rtol=1e-6)
    assert result.duals[1] == pytest.approx(special.logsumexp(-b) - 1)


def test_factors_whose_columns_sum_to_one_fit_as_well_as_any():
    V = np.random.default_rng(0).random((8, 6))
    W, H = Variable("W", (8, 2)), Variable("H", (2, 6))
    result = solve(Problem(compose(SquaredNorm(), W @ H - V), compose(Point(1), W.sum(axis=0))))
    assert_allclose(result[W].sum(axis=0), 1)
    assert result.objective == pytest.approx(np.sum(np.linalg.svd(V)[1][2:] ** 2) / 2)
