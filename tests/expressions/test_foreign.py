"""Expressions beside NumPy's functions and pandas' tables, and what users write for a constraint or a sum."""

import operator
import re

import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from scipy.sparse.linalg import aslinearoperator

from opsplit import OpsplitError, Problem, Variable, stack
from opsplit.prox import L1, SquaredNorm, compose

A, b = np.arange(6.0).reshape(2, 3), np.array([1.0, 2.0])
u, v, W = Variable("u", 3), Variable("v", 3), Variable("W", (3, 2))


@pytest.mark.parametrize(
    ("build", "expected"),
    [
        (lambda: pd.Series(b) - A @ u, b - A @ u),
        (lambda: pd.Series(b) * (A @ u), b * (A @ u)),
        (lambda: A @ u - pd.Series(b), A @ u - b),
        (lambda: pd.DataFrame(A) + W.T, A + W.T),
        (lambda: u @ pd.DataFrame(A.T), u @ A.T),
        (lambda: np.dot(A, u), A @ u),
        (lambda: np.dot(pd.DataFrame(A), u), A @ u),
        (lambda: np.dot(u, [1, 2, 3]), u @ np.array([1, 2, 3])),
        (lambda: np.dot(u, v), u @ v),
        (lambda: np.dot(2, u), 2 * u),
        (lambda: np.matmul(A, W), A @ W),
        (lambda: np.subtract(u, v), u - v),
        (lambda: np.float64(2) * u, 2 * u),
        (lambda: np.ma.array([1.0, 2.0]) - A @ u, b - A @ u),
        (lambda: np.negative(u), -u),
        (lambda: np.transpose(W), W.T),
        (lambda: np.reshape(W, (2, 3)), W.reshape(2, 3)),
        (lambda: np.ravel(W), W.reshape(6)),
        (lambda: np.stack([u, v]), stack(u, v)),
        (lambda: sparse.csr_matrix(A) @ u, u.through(sparse.csr_matrix(A))),
        (lambda: sparse.coo_array(A) @ u, u.through(sparse.coo_array(A))),
        (lambda: np.shape(W), (3, 2)),
    ],
)
def test_it_is_the_expression(build, expected):
    found = build()
    assert type(found) is type(expected)
    assert found == expected


@pytest.mark.parametrize(
    ("build", "advice"),
    [
        (lambda: pd.DataFrame(A) @ u, "A.to_numpy() @ u"),
        (lambda: pd.DataFrame(A).dot(u + v), "A.to_numpy() @ (u + v)"),
        (lambda: pd.Series(A[0]) @ u, "A.to_numpy() @ u"),
        (lambda: aslinearoperator(A) @ u, "u.through(K)"),
        (lambda: np.array([u, v]), "stack(...)"),
        (lambda: L1()(u), "compose(op, u)"),
        (lambda: u >= 0, "compose(Box(lower=0), u)"),
        (lambda: operator.le(0, u), "compose(Box(lower=0), u)"),
        (lambda: u[0] < 1, "compose(Box(upper=1), u[0])"),
        (lambda: b >= A @ u, "compose(Box(upper=[1.0, 2.0]), "),
        (lambda: pd.Series(b) >= A @ u, "compose(Box(upper="),
        (lambda: u + 1 <= v, "compose(NonNegative(), v - (u + 1.0))"),
        (lambda: Problem(compose(L1(), u), A @ u == b), "compose(Point(b), A @ u)"),
        (lambda: Problem(compose(L1(), u), b == A @ u), "compose(Point(b), A @ u)"),
        (lambda: L1() + SquaredNorm(), "Problem(f, g)"),
        (lambda: sum(compose(L1(), each) for each in (u, v)), "Problem(*terms)"),
        (lambda: L1() - SquaredNorm(), "add_quadratic(f, -a)"),
        (lambda: -L1(), "cannot be negated"),
        (lambda: abs(u) - 1, "abs(u) ** 2 for its square, compose(L1(), u)"),
        (lambda: b - np.abs(A @ u), "is not smooth"),
        (lambda: v * abs(u), "abs(u) is not smooth"),
        (lambda: abs(u) ** 1.5, "abs(u) is not smooth"),
        (lambda: abs(u).sum(), "abs(u) is not smooth"),
        (lambda: np.sum(abs(u)), "abs(u) is not smooth"),
        (lambda: np.exp(abs(u)), "abs(u) is not smooth"),
        (lambda: abs(u) <= 1, "compose(Box(-r, r), u)"),
        (lambda: compose(SquaredNorm(), abs(u)), "abs(u) is not smooth"),
        (lambda: Problem(abs(u)), "abs(u)"),
        (lambda: np.maximum(u, 0), "maximum of u is no expression"),
        (lambda: np.sum(u, dtype=int), "sum of u is no expression"),
        (lambda: np.linalg.norm(u), "norm of u is no expression"),
        (lambda: operator.iadd(np.ones(3), u), "a = a + u"),
    ],
)
def test_the_error_says_what_to_write(build, advice):
    with pytest.raises(OpsplitError, match=re.escape(advice)):
        build()
