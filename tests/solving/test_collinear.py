"""Large means where no stored column is constant. The same fit on centred columns is the reference."""

import numpy as np
import pytest
from scipy import sparse
from scipy.optimize import linprog
from scipy.sparse.linalg import aslinearoperator

from opsplit import Problem, certify, solve
from opsplit import prox as P

DESIGNS = {
    "indicators": (lambda t, d, w: np.c_[t, d, 1 - d], np.asarray),
    "sparse indicators": (lambda t, d, w: np.c_[t, d, 1 - d], sparse.csr_array),
    "an operator": (lambda t, d, w: np.c_[t, np.ones(t.size)], aslinearoperator),
    "weighted rows": (lambda t, d, w: w[:, None] * np.c_[t, np.ones(t.size)], np.asarray),
}


def design(name, rows, mean, others=0):
    random, count = np.random.default_rng(0), np.arange(rows, dtype=float)
    columns, stored = DESIGNS[name]
    more, b = random.standard_normal((rows, others)), 3 * count / rows + random.standard_normal(rows)
    raw, centred = (np.c_[columns(t, count % 2, 1 + count % 3), more] for t in (mean + count, count))
    return stored(raw), centred, b


@pytest.mark.parametrize("mean", [1e7, 1.7e9])
@pytest.mark.parametrize("rows", [6, 200])
@pytest.mark.parametrize("name", DESIGNS)
def test_least_squares_and_least_deviations(name, rows, mean):
    A, centred, b = design(name, rows, mean)
    fit, robust = solve(Problem(P.LeastSquares(A, b))), solve(Problem(P.compose(P.L1(), A, b)))
    assert fit.converged
    assert robust.converged
    assert fit.objective == pytest.approx(np.linalg.lstsq(centred, b)[1][0] / 2, rel=1e-5)
    dual = linprog(b, A_eq=centred.T, b_eq=np.zeros(centred.shape[1]), bounds=(-1, 1))
    assert robust.objective == pytest.approx(-dual.fun, rel=1e-5)


@pytest.mark.parametrize("name", ["indicators", "weighted rows"])
def test_among_many_columns(name):
    A, centred, b = design(name, 400, 1.7e9, others=120)
    fit = solve(Problem(P.LeastSquares(A, b)))
    assert fit.converged
    assert fit.objective == pytest.approx(np.linalg.lstsq(centred, b)[1][0] / 2, rel=1e-5)


def test_a_fit_that_ignores_the_trend_is_not_certified():
    A, _, b = design("indicators", 6, 1.7e9)
    assert certify(Problem(P.LeastSquares(A, b)), np.r_[0, np.linalg.lstsq(A[:, 1:], b)[0]]).optimality > 1e-3


def test_columns_that_are_dependent_but_for_rounding_stay_so():
    random = np.random.default_rng(1)
    A, b = random.standard_normal((30, 3)) @ random.standard_normal((3, 5)), random.standard_normal(30)
    fit = solve(Problem(P.LeastSquares(A, b)))
    assert fit.objective == pytest.approx(np.sum((A @ np.linalg.lstsq(A, b, rcond=1e-10)[0] - b) ** 2) / 2)
    assert np.abs(fit.solution).max() < 100
