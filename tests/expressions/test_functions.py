"""Powers, quotients and functions of each entry: their derivatives, their identity, and fits with a smooth operator."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, special

from opsplit import ConvergenceWarning, OpsplitError, Problem, Variable, certify, schemes, solve
from opsplit.digests.digester import Digester
from opsplit.expressions.entrywise import FUNCTIONS
from opsplit.expressions.evaluation import value_of
from opsplit.expressions.layout import Layout
from opsplit.expressions.maps import action_on
from opsplit.linalg.action import Space
from opsplit.prox import Box, Linear, NonNegative, Simplex, SquaredNorm, compose

rng = np.random.default_rng(0)
A, truth, b = rng.standard_normal((40, 5)), rng.standard_normal(5), np.arange(1.0, 6.0)
u, v, z = Variable("u", 5), Variable("v", 5), Variable("z", 5, complex)
a, k, c = (Variable(name, ()) for name in "akc")


def tangent(expression, layout, x):
    factors = {}
    value = value_of(expression.steps, layout.views(x), factors)
    return value, action_on(layout, expression, Space(expression.shape, is_complex=expression.is_complex), factors)


@pytest.mark.parametrize(
    ("name", "dtype"),
    [(name, dtype) for name, rule in FUNCTIONS.items() for dtype in (float, complex)[: 1 + rule.takes_complex]],
)
def test_each_function_against_differences(name, dtype):
    ufunc, draws = getattr(np, name, None) or getattr(special, name), np.random.default_rng(1)
    unknowns = [Variable(each, 6, dtype) for each in "uv"[: ufunc.nin]]
    layout = Layout(unknowns)
    x, move = (layout.space.shaped(draws.uniform(-0.9, 0.9, layout.space.size)) for _ in range(2))
    x = x + 2 * (dtype is float and name in ("log", "log2", "log10", "sqrt", "arccosh"))
    value, action = tangent(ufunc(*unknowns), layout, x)
    ahead, here, behind = (ufunc(*layout.views(x + t * move).values()) for t in (1e-6, 0, -1e-6))
    assert_allclose(value, here, rtol=1e-14)
    assert_allclose(action.apply(move), (ahead - behind) / 2e-6, rtol=1e-6)
    assert np.vdot(action.adjoint(here), move).real == pytest.approx(np.vdot(here, action.apply(move)).real)


def test_the_squares_of_a_tangent_are_those_of_its_matrix():
    _, action = tangent(np.exp(A @ u) / (3 + v**2).sum(), Layout([u, v]), np.r_[truth, b])
    assert_allclose(action.column_squares, (action.dense**2).sum(axis=0))
    assert_allclose(action.squares.apply(np.arange(10.0)), action.dense**2 @ np.arange(10.0))


FORMULAS = {
    "u ** 2": lambda u, v, z: u**2,
    "u ** 3.0": lambda u, v, z: u**3,
    "3.0 ** u": lambda u, v, z: 3**u,
    "u ** v": lambda u, v, z: u**v,
    "(u ** 2) ** 1.5": lambda u, v, z: abs(u) ** 3,
    "-u ** 2": lambda u, v, z: -(u**2),
    "(-u) ** 2": lambda u, v, z: (-u) ** 2,
    "z ** 2": lambda u, v, z: z**2,
    "abs(z) ** 2": lambda u, v, z: abs(z) ** 2,
    "abs(z - 1.0) ** 2 - u": lambda u, v, z: abs(z - 1) ** 2 - u,
    "u / (v * v)": lambda u, v, z: u / (v * v),
    "sin(u + v)": lambda u, v, z: np.sin(u + v),
    "cos(u + v)": lambda u, v, z: np.cos(u + v),
    "logaddexp(0.0, u)": lambda u, v, z: np.logaddexp(0, u),
    "(u[:, None] * v).sum(0)": lambda u, v, z: (u[:, None] * v).sum(0),
    "(u[:, None] * v).sum(1)": lambda u, v, z: (u[:, None] * v).sum(-1),
    "exp(u).sum()": lambda u, v, z: np.exp(u).sum(),
}


def test_each_is_told_apart_by_its_text_equality_and_digest():
    ours = [formula(u, v, z) for formula in FORMULAS.values()]
    again = pickle.loads(pickle.dumps([formula(u, v, z) for formula in FORMULAS.values()]))
    assert [*map(repr, ours)] == [*FORMULAS]
    assert np.array_equal([[one == other for other in again] for one in ours], np.eye(len(ours)))
    assert [*map(hash, ours)] == [*map(hash, again)]
    digests = [*map(Digester().digest, ours)]
    assert digests == [*map(Digester().digest, again)]
    assert len({*digests}) == len(ours)


def test_a_sum_is_linear():
    X, M = Variable("X", (3, 4)), rng.standard_normal((3, 4))
    result = solve(Problem(compose(SquaredNorm(), X - M), compose(Box(1, 1), X.sum(axis=1))))
    assert result.guarantee is not None
    assert_allclose(result[X], M + (1 - M.sum(axis=1, keepdims=True)) / 4, atol=1e-7)


@pytest.mark.parametrize(
    ("expression", "expected"),
    [
        (np.log(u) - b, np.exp(b)),
        (np.log(-3 - u) - b / 5, -3 - np.exp(b / 5)),
        (np.log(np.log(u)) - b / 9, np.exp(np.exp(b / 9))),
        (np.sqrt(u) - b / 100, b**2 / 1e4),
        (u**2.5 - b, b**0.4),
        (1 / u - b, 1 / b),
        (np.arccosh(u) - b / 5, np.cosh(b / 5)),
        (np.arctanh(u + 7) - b / 5, np.tanh(b / 5) - 7),
        (np.exp(u) - b, np.log(b)),
        (np.tanh(A @ u) - np.tanh(A @ truth), truth),
        ((A @ u) ** 5 - (A @ (100 * truth)) ** 5, 100 * truth),
    ],
    ids=repr,
)
def test_the_default_start_is_in_the_domain_and_not_flat(expression, expected):
    assert_allclose(solve(Problem(compose(SquaredNorm(), expression)))[u], expected, rtol=1e-6)


def test_the_default_start_finds_a_thin_domain_and_keeps_what_was_given():
    barrier = compose(Linear(-1), np.log(u - v) + np.log(v + 0.01 - u))
    assert_allclose(solve(Problem(barrier, compose(Box(b, b), v)), x0={v: b})[u], b + 0.005, rtol=1e-9)


def test_a_step_to_the_edge_of_the_domain_is_shortened():
    problem = Problem(compose(SquaredNorm(), np.sqrt(u) - b / 100), compose(NonNegative(), u))
    assert_allclose(solve(problem, x0={u: 50})[u], b**2 / 1e4, rtol=1e-6)
    assert problem({u: -1}) == np.inf
    entropy = solve(Problem(compose(Linear(1), u * np.log(u) + b * u), compose(Simplex(), u)))
    assert_allclose(entropy[u], special.softmax(-b), rtol=1e-6)


def test_an_empty_domain_asks_for_a_start():
    with pytest.raises(OpsplitError, match="Pass an x0 inside its domain"):
        solve(Problem(compose(SquaredNorm(), np.log(u) + np.log(-u))))


def test_a_start_at_a_maximum_is_pointed_out():
    assert "u ** 2 is flat at zero" in solve(Problem(compose(SquaredNorm(), u**2 - b)), x0={u: 0}).message


@pytest.mark.parametrize("span", [3, 3000])
@pytest.mark.parametrize("noise", [0, 0.3])
def test_a_decay_is_fitted_in_any_unit_of_time(span, noise):
    t = np.linspace(0, span, 30)
    y = 50 * np.exp(-2 * t / span) + 3 + noise * np.random.default_rng(1).standard_normal(30)
    expected, _ = optimize.curve_fit(lambda t, a, k, c: a * np.exp(-k * t) + c, t, y, [50, 2 / span, 3], ftol=1e-14)
    result = solve(Problem(compose(SquaredNorm(), a * np.exp(-k * t) + c - y)))
    assert_allclose([result[a], result[k], result[c]], expected, rtol=1e-6)


def test_a_power_law_with_a_point_at_zero():
    t = np.linspace(0, 5, 30)
    assert_allclose(solve(Problem(compose(SquaredNorm(), a * t**k - 3 * t**1.7))).solution, [3, 1.7])


@pytest.mark.parametrize("offset", [False, True])
def test_complex_phase_retrieval(offset):
    draws = np.random.default_rng(2)
    C, signal = (draws.standard_normal((*shape, 2)) @ [1, 1j] for shape in ((60, 5), (5,)))
    misfit = abs(C @ z) ** 2 - abs(C @ signal) ** 2
    found = solve(Problem(compose(SquaredNorm(), misfit + c - 1 if offset else misfit)))[z]
    assert_allclose(np.outer(found, found.conj()), np.outer(signal, signal.conj()), atol=1e-7)


def test_an_objective_as_a_formula_is_certified_where_its_tangent_vanishes():
    problem = Problem(compose(Linear(1), np.log(np.exp(A @ u).sum())))
    result = solve(problem)
    assert_allclose(A.T @ special.softmax(A @ result[u]), 0, atol=1e-9)
    assert certify(problem, result.solution).optimality < 1e-8 < 1e-4 < certify(problem, result[u] + 1e-5).optimality
    apart = solve(Problem(compose(Linear(1), np.cosh(u - b / 3)), compose(Linear(1), np.exp(a) - 3 * a)))
    assert_allclose(apart.solution, [*b / 3, np.log(3)])
    assert_allclose(solve(Problem(compose(Linear(1), 100 * (a - k**2) ** 2 + (1 - k) ** 2))).solution, 1)


@pytest.mark.parametrize("rest", [-a, np.log(a) - a], ids=repr)
def test_a_point_far_out_along_a_ray_is_not_called_converged(rest):
    with pytest.warns(ConvergenceWarning):
        solve(Problem(compose(Linear(1), (a - k) ** 2 + rest)), x0={a: 1e15, k: 1e15}, max_iterations=60)


@pytest.mark.parametrize(
    ("expression", "alternates"),
    [
        (u * v * a - b, True),
        ((u * v).sum() - 1, True),
        (u * u - b, False),
        (u * (u + v) - b, False),
        (u / v - b, False),
    ],
    ids=repr,
)
def test_palm_is_for_an_expression_that_is_affine_in_each_unknown(expression, alternates):
    result = solve(Problem(compose(SquaredNorm(), expression)))
    assert result.objective < 1e-15
    assert (result.solver.scheme == schemes.PALM()) == alternates


def test_a_long_nonlinear_rollout_is_not_deep():
    state, value = a, 1.0
    for _ in range(3000):
        state, value = state - 1e-3 * np.sqrt(state) * np.sin(state), value - 1e-3 * np.sqrt(value) * np.sin(value)
    problem = pickle.loads(pickle.dumps(Problem(compose(Linear(1), state))))
    assert problem({"a": 1.0}) == pytest.approx(value)
