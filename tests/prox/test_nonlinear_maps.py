"""`nonlinear_map`: its arguments, and the check of its vjp."""

import math
import pickle

import numpy as np
import pytest

import opsplit.prox as P
from opsplit import OpsplitError, Problem, nonlinear_map, solve

RNG = np.random.default_rng(0)
A = RNG.standard_normal((6, 6))
C = A + 1j * RNG.standard_normal((6, 6))
ZEROS, SINGLE = np.zeros(6), A.astype(np.float32)
UNITS = 10.0 ** np.arange(-9, 9, 3)


def slope_of_sine(x, v):
    return v * np.cos(x)


def problem_of(forward, vjp, like=ZEROS):
    return Problem(P.compose(P.L1(), nonlinear_map(forward, vjp, like=like)))


RIGHT = {
    "steep": (lambda x: np.tanh(1e8 * x), lambda x, v: 1e8 * v * (1 - np.tanh(1e8 * x) ** 2)),
    "fast": (lambda x: np.sin(1e7 * x), lambda x, v: 1e7 * v * np.cos(1e7 * x)),
    "too fast": (lambda x: np.sin(1e14 * x), lambda x, v: 1e14 * v * np.cos(1e14 * x)),
    "rippled": (lambda x: x + 1e-8 * np.sin(1e8 * x), lambda x, v: v * (1 + np.cos(1e8 * x))),
    "vast": (lambda x: np.exp(600 * x), lambda x, v: 600 * v * np.exp(600 * x)),
    "on a large constant": (lambda x: 1e14 + x, lambda x, v: v),
    "cancelling": (lambda x: (1e12 + x * x) - 1e12, lambda x, v: 2 * x * v),
    "kinked": (lambda x: np.abs(A @ x), lambda x, v: A.T @ (v * np.sign(A @ x))),
    "flat": (lambda x: np.maximum(x - 9, 0), lambda x, v: v * (x > 9)),
    "stepped": (lambda x: np.floor(1e3 * x), lambda x, v: 0 * v),
    "largest": (np.max, lambda x, v: v * (x == x.max())),
    "logarithm": (np.log, lambda x, v: v / x),
    "far domain": (lambda x: np.sqrt(x - 50), lambda x, v: v / 2 / np.sqrt(x - 50)),
    "raising": (lambda x: [math.log(x[0])], lambda x, v: v / x[0] * (np.arange(6) == 0)),
    "32 bits": (lambda x: np.sin(SINGLE @ x), lambda x, v: SINGLE.T @ (v * np.cos(SINGLE @ x)), SINGLE[0]),
    "32 bits unseen": (lambda x: np.sin(x.astype("f")).astype(float), slope_of_sine),
    "32 bits inside": (lambda x: np.sin(x.astype("f")) + x / 3, lambda x, v: v * (np.cos(x) + 1 / 3)),
    "rounded": (lambda x: np.round(np.sin(x), 6), slope_of_sine),
    "complex": (lambda x: (C @ x) ** 2, lambda x, v: C.conj().T @ (2 * (C @ x).conj() * v), C[0]),
    "complex to real": (lambda x: np.abs(x) ** 2, lambda x, v: 2 * x * v, C[0]),
    "real to complex": (lambda x: np.exp(1j * x), lambda x, v: -1j * np.exp(-1j * x) * v),
    "raw units": (lambda x: np.sin(x / UNITS), lambda x, v: v * np.cos(x / UNITS) / UNITS, UNITS),
    "in place": (lambda x: np.sin(x, out=x), lambda x, v: np.multiply(v, np.cos(x), out=v)),
}

WRONG = {
    "sign": (np.sin, lambda x, v: -v * np.cos(x)),
    "factor": (np.square, lambda x, v: x * v),
    "one per cent": (np.square, lambda x, v: 2.02 * x * v),
    "zero": (np.sin, lambda x, v: 0 * v),
    "transpose": (lambda x: np.tanh(A @ x), lambda x, v: A @ (v / np.cosh(A @ x) ** 2)),
    "conjugate": (lambda x: x * x, lambda x, v: 2 * x * v, C[0]),
    "32 bits": (np.sin, lambda x, v: v * np.sin(x), SINGLE[0]),
    "logarithm": (np.log, lambda x, v: v * x),
    "negative side": (np.abs, lambda x, v: v),
    "one small row": (lambda x: UNITS * x**2, lambda x, v: 2 * x * v * np.r_[0, UNITS[1:]]),
    "one small column": (lambda x: (x / UNITS).sum(), lambda x, v: v / np.r_[UNITS[:5], np.inf], UNITS),
    "one entry of many": (np.sin, lambda x, v: np.r_[0, (v * np.cos(x))[1:]], np.zeros(10_000)),
}


@pytest.mark.parametrize("name", RIGHT)
def test_a_right_vjp_raises_no_alarm(name):
    assert problem_of(*RIGHT[name]).shape == (6,)


@pytest.mark.parametrize("name", WRONG)
def test_a_wrong_vjp_is_caught_when_the_problem_is_built(name):
    with pytest.raises(OpsplitError, match="vjp does not match forward"):
        problem_of(*WRONG[name])


def test_a_map_that_is_defined_only_near_the_start_is_checked_there():
    problem = problem_of(lambda x: np.sqrt(x - 50), lambda x, v: v / np.sqrt(x - 50))
    with pytest.raises(OpsplitError, match="vjp does not match forward"):
        solve(problem, x0=np.full(6, 60.0))


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: nonlinear_map(np.sin, like=ZEROS), "vjp must be a function"),
        (lambda: nonlinear_map(A, slope_of_sine, like=ZEROS), "forward must be a function"),
        (lambda: nonlinear_map(np.sin, slope_of_sine, like=[np.nan]), "like"),
        (lambda: nonlinear_map(lambda x: A @ x, slope_of_sine, like=np.zeros(5)), "forward failed on like"),
        (lambda: problem_of(np.sin, lambda x, v: v[:2]), r"vjp returned shape \(2,\)"),
        (lambda: problem_of(np.sin, lambda x: x), r"It has to take \(x, v\)"),
        (lambda: P.compose(P.L1(), nonlinear_map(np.sin, slope_of_sine, like=ZEROS), np.ones(5)), "b has shape"),
        (lambda: P.compose(P.Point(np.ones(5)), nonlinear_map(np.sin, slope_of_sine, like=ZEROS)), "takes shape"),
        (lambda: problem_of(np.sin, slope_of_sine).f.prox(ZEROS, 1.0), "has no prox"),
        (lambda: solve(problem_of(np.sin, slope_of_sine), x0=np.zeros(5)), "shape"),
        (lambda: solve(Problem(P.translate(problem_of(np.sin, slope_of_sine).f, 1.0))), "apply any rule to its op"),
    ],
)
def test_bad_input(build, message):
    with pytest.raises(OpsplitError, match=message):
        build()


def test_the_term_has_a_value_and_a_gradient_and_can_be_pickled():
    F, x = nonlinear_map(np.sin, slope_of_sine, like=ZEROS), A[0]
    term = pickle.loads(pickle.dumps(2 * P.compose(P.SquaredNorm(), F, 1.0)))
    assert term == 2 * P.compose(P.SquaredNorm(), F, 1.0)
    assert term(x) == pytest.approx(((np.sin(x) - 1) ** 2).sum())
    assert term.gradient(x) == pytest.approx(2 * (np.sin(x) - 1) * np.cos(x))
    assert P.compose(P.Point(0.5), F)(np.full(6, np.pi / 6)) == 0
    assert P.compose(P.Point(0.5), F)(np.full(6, 0.52)) == np.inf
