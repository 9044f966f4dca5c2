"""Expressions against NumPy on the same arrays, their maps against differences, and what they refuse."""

import pickle
import re

import numpy as np
import pylops
import pytest
from numpy.testing import assert_allclose
from scipy import sparse
from scipy.sparse.linalg import aslinearoperator

from opsplit import OpsplitError, Problem, Variable, solve, stack
from opsplit.expressions.evaluation import value_of
from opsplit.expressions.layout import Layout
from opsplit.expressions.maps import action_on
from opsplit.linalg.action import Space
from opsplit.prox import L1, Box, Huber, Nuclear, SquaredNorm, TotalVariation, compose, tilt

rng = np.random.default_rng(0)
A, B, C = rng.standard_normal((5, 3)), rng.standard_normal((4, 2)), rng.standard_normal((2, 5, 3))
K, MASK = rng.standard_normal((6, 12)), rng.random((3, 4)) < 0.5
SHAPES = {"U": (3, 4), "V": (4, 3), "v": (4,), "t": ()}


def through(K, u):
    return u.through(K) if hasattr(u, "through") else K @ u.ravel()


def stacked(*parts):
    return stack(*parts) if any(hasattr(part, "through") for part in parts) else np.stack(np.broadcast_arrays(*parts))


LINEAR = [
    lambda U, V, v, t: U + V.T - 1,
    lambda U, V, v, t: 2 - (MASK * U - v / 3) * 1j + t,
    lambda U, V, v, t: -(A @ U @ B) + t,
    lambda U, V, v, t: A @ (U + U) @ np.ones(4),
    lambda U, V, v, t: v @ B + np.ones(3) @ U @ B,
    lambda U, V, v, t: np.arange(4) @ v - t,
    lambda U, V, v, t: C @ U,
    lambda U, V, v, t: v[:3] @ C.transpose(0, 2, 1),
    lambda U, V, v, t: sparse.csr_array(A) @ U @ sparse.csr_matrix(B),
    lambda U, V, v, t: v @ sparse.csr_array(B) + (sparse.csr_array(B.T) @ v),
    lambda U, V, v, t: U[1:, ::-2] - V[0, 1] + v[None, :2],
    lambda U, V, v, t: U[[0, 0, 2], [1, 1, 3]] + V[..., 0][np.array([True, False, True, True])],
    lambda U, V, v, t: U.reshape(2, -1).T - V.reshape((6, 2)),
    lambda U, V, v, t: stacked(U, v, 1.5, t * np.ones((3, 1))),
    lambda U, V, v, t: sum(row for row in U) + t * np.arange(4),
    lambda U, V, v, t: through(K, U) - through(sparse.csr_array(K), V),
    lambda U, V, v, t: through(aslinearoperator(K), U + v)[::2] + t,
    lambda U, V, v, t: U.sum(0) - V.sum(axis=-1) + v.sum() + t.sum(),
    lambda U, V, v, t: np.sum(C @ U, (2, 0), keepdims=True) - np.sum(V, axis=(0, 1)) + t**1 + t**0,
]
PRODUCTS = [
    lambda U, V, v, t: U @ V - 1,
    lambda U, V, v, t: U @ U.T + t * t,
    lambda U, V, v, t: MASK * (U * v) * V.T,
    lambda U, V, v, t: (A @ U) @ v + (v @ V @ U @ v),
    lambda U, V, v, t: stacked(U, U + 1) @ V,
]
FUNCTIONS = [
    lambda U, V, v, t: (A @ U) ** 2 - v**3 + np.square(t),
    lambda U, V, v, t: abs(U + 1j * V.T) ** 2 + np.square(np.abs(v)) - abs(t) ** 3,
    lambda U, V, v, t: (abs(U @ v) ** 2).sum() * 1j,
    lambda U, V, v, t: U / (5 + v) - np.ones(4) / (t - 4) + np.reciprocal(V.T + 6),
    lambda U, V, v, t: (v[:, None] + 5) ** np.array([-1.5, 0, 1, 2.5]) + (t + 5) ** 0.5j,
    lambda U, V, v, t: 2**U + np.arange(1, 5) ** v + np.power(t + 5, V.T / 4),
    lambda U, V, v, t: np.exp(1j * U) @ np.tanh(V / 4) + np.log(np.exp(v / 4).sum()),
    lambda U, V, v, t: np.sqrt(1 + abs(U) ** 2) * np.cos(np.sin(v) * t),
]


@pytest.mark.parametrize("complex_ones", ["", "U", "UVvt"])
@pytest.mark.parametrize("formula", LINEAR + PRODUCTS + FUNCTIONS)
def test_the_value_and_the_derivative(formula, complex_ones):
    unknowns = {
        name: Variable(name, shape, complex if name in complex_ones else float) for name, shape in SHAPES.items()
    }
    expression, layout = pickle.loads(pickle.dumps((formula(**unknowns), Layout([*unknowns.values()]))))
    draw = np.random.default_rng(1).standard_normal
    x, move = (layout.space.shaped(draw(layout.space.size)) for _ in range(2))
    expected, factors = formula(**layout.views(x)), {}
    assert expression.shape == np.shape(expected)
    assert_allclose(value_of(expression.steps, layout.views(x), factors), expected, atol=1e-13)

    range_ = Space(expression.shape or (1,), is_complex=expression.is_complex)
    change = (formula(**layout.views(x + 1e-6 * move)) - formula(**layout.views(x - 1e-6 * move))) / 2e-6
    v = range_.shaped(draw(range_.size))
    for at in (factors,) if expression.nonlinear_nodes else (factors, None):
        action = action_on(layout, expression, range_, at)
        assert_allclose(action.apply(move), np.atleast_1d(change), atol=1e-7)
        assert np.vdot(action.adjoint(v), move).real == pytest.approx(np.vdot(v, action.apply(move)).real)


def test_the_squares_of_an_operator_follow_its_structure():
    U, v = Variable("U", (3, 4)), Variable("v", 4)
    layout, range_ = Layout([U, v]), Space((2, 5, 4), is_complex=False)
    action = action_on(layout, C @ U - 1e3 * v, range_)
    assert action.is_matrix_free
    assert_allclose(action.column_squares, (action.dense**2).sum(axis=0))
    assert_allclose(action.squares.apply(np.arange(16.0)).ravel(), action.dense**2 @ np.arange(16.0))


def test_no_selector_or_kronecker_product_is_dense():
    X, u, b = Variable("X", (300, 300)), Variable("u", 20), Variable("b", ())
    layout, design = Layout([X, u, b]), rng.standard_normal((50, 20))
    for expression in (design @ u + b, X[:20, 0] - u, design @ X[:20], stack(design[:20] @ u, X[0, :20]), X.T):
        stored = action_on(layout, expression, Space(expression.shape, is_complex=False)).stored
        assert sparse.issparse(stored)
        assert stored.nnz <= 300 * design.size
    assert action_on(layout, np.ones((300, 300)) @ X, Space(X.shape, is_complex=False)).is_matrix_free
    assert isinstance(action_on(Layout([u, b]), design @ u + b, Space((50,), is_complex=False)).stored, np.ndarray)


def test_an_expression_reads_as_it_was_written():
    W, H, b = Variable("W", (3, 2)), Variable("H", (2, 3)), Variable("b", ())
    assert repr(2 * (W @ H - b)[1:, 0] - stack(b, -b)) == "2.0 * (W @ H - b)[1:, 0] - stack(b, -b)"
    assert repr(compose(L1(), W.T.reshape(6))) == "compose(L1(weight=1.0), W.T.reshape(6))"


def test_a_long_sum_is_not_deep():
    u = Variable("u", 1500)
    assert Problem(compose(SquaredNorm(), sum(u)))(np.ones(1500)) == 1500**2 / 2


def test_data_are_copied():
    u, data = Variable("u", 2), np.ones(2)
    problem = Problem(compose(SquaredNorm(), u - data))
    data[:] = 5
    assert_allclose(solve(problem)[u], 1)


u, w, z = Variable("u", 3), Variable("w", (2, 4)), Variable("z", 3, complex)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: u + w, "In u + w: The shapes (3,) and (2, 4) do not broadcast"),
        (lambda: np.ones(2) * (u - 1), "In [1.0, 1.0] * (u - 1.0)"),
        (lambda: w @ u, "In w @ u: The shapes (2, 4) and (3,) do not fit"),
        (lambda: u[0] @ u, "In u[0] @ u"),
        (lambda: stack(u, w), "In stack(u, w)"),
        (lambda: stack(np.ones(2)), "at least one expression"),
        (lambda: u[3], "In u[3]: index 3 is out of bounds"),
        (lambda: u[2:1], "In u[2:1]: It has no entries"),
        (lambda: w.reshape(3, -1), "In w.reshape(3, -1)"),
        (lambda: u.through(np.eye(2)), "In u.through(K): K has shape (2, 2)"),
        (lambda: u @ pylops.Identity(3), "u.through(K)"),
        (lambda: u / [1, 0, 2], "A constant divisor must have no zero"),
        (lambda: u / w, "In u / w: The shapes (3,) and (2, 4) do not broadcast"),
        (lambda: u ** np.ones(2), "In u ** [1.0, 1.0]: The shapes"),
        (lambda: u**np.inf, "In u ** inf: A constant must be finite"),
        (lambda: (-2) ** u, "In (-2.0) ** u: A negative base"),
        (lambda: np.cbrt(z), "cbrt(z) has a complex operand"),
        (lambda: w.sum(2), "In w.sum(2): axis 2 is out of bounds"),
        (lambda: w.sum((0, 0)), "repeated axis"),
        (lambda: u + np.nan, "In u + nan: A constant must be finite"),
        (lambda: u + "a", "must be an array of numbers"),
        (lambda: u + Variable("u", 3), "Two unknowns have the name 'u'"),
        (lambda: Problem(compose(L1(), u), compose(L1(), 2 * Variable("u", 3))), "the second in 2.0 * u"),
        (lambda: Problem(compose(L1(), u), Box(0, 1)), "Box(lower=0.0, upper=1.0) has no expression, but compose(L1"),
        (lambda: Problem(u), "f is the expression u"),
        (lambda: compose(u, L1()), "op is the expression u"),
        (lambda: compose(L1([1, 2]), 2 * u), "2.0 * u has shape (3,), but L1(weight=[1.0, 2.0]) takes shape (2,)"),
        (lambda: compose(Box(0, 1), z), "z is complex"),
        (lambda: compose(compose(L1(), u), np.eye(3)), "Put the map in that expression"),
        (lambda: Problem(compose(compose(L1(), np.eye(2)), u)), "In compose(Compose("),
        (lambda: Problem(compose(TotalVariation(axes=1), u)), "In compose(TotalVariation("),
        (lambda: solve(Problem(compose(Nuclear(), u))), "Nuclear"),
        (lambda: solve(Problem(tilt(compose(L1(), u), 1.0)), x0=np.ones(3)), "function of named unknowns"),
        (lambda: Problem(compose(Huber(), z), real=True), "the unknown z is complex"),
        (lambda: Variable("", 3), "name"),
        (lambda: Variable("a", (2, 0)), "The shape of a"),
        (lambda: Variable("a", 2, int), "The dtype of a"),
    ],
)
def test_an_error_names_the_expression(build, message):
    with pytest.raises(OpsplitError, match=re.escape(message)):
        build()
