"""A term with a matrix takes a variable of any shape that has an entry for each column."""

import numpy as np
import pytest
from linalg.test_routes import STORAGE, every_storage
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from support import regression

from opsplit import OpsplitError, Problem, Solver, solve
from opsplit import prox as P
from opsplit.schemes import DouglasRachford, PrimalDual
from opsplit.stopping import MaxIterations

A, b = regression(4, 6)
X = np.asfortranarray(np.arange(6.0).reshape(2, 3))
TERMS = {
    "least squares": lambda stored: P.LeastSquares(stored(A), b),
    "affine": lambda stored: P.Affine(stored(A), b),
    "quadratic": lambda stored: P.Quadratic(stored(A.T @ A), A.T @ b),
    "logistic": lambda stored: P.Logistic(stored(A), np.sign(b)),
    "precompose": lambda stored: P.precompose(P.Huber(), stored(np.linalg.qr(A.T)[0].T)),
    "a rule": lambda stored: P.tilt(2 * P.LeastSquares(stored(A), b), 0.1),
}


@pytest.mark.parametrize("name", TERMS)
@every_storage
def test_the_term_acts_on_the_flattened_variable(name, storage):
    op = TERMS[name](lambda M: STORAGE[storage](sparse.csr_array(M)))
    assert (op.properties.shape, op(X)) == ((6,), op(X.ravel()))
    assert_array_equal(op.prox(X, 2.0), op.prox(X.ravel(), 2.0).reshape(2, 3), strict=True)
    if op.properties.smooth:
        assert_array_equal(op.gradient(X), op.gradient(X.ravel()).reshape(2, 3), strict=True)
    with pytest.raises(OpsplitError, match=r"x has shape \(2, 2\)"):
        op(np.eye(2))


@pytest.mark.parametrize("solver", [None, Solver(DouglasRachford(), 1.0), Solver(PrimalDual())])
@pytest.mark.parametrize("name", TERMS)
def test_another_term_gives_the_shape(name, solver):
    op = TERMS[name](np.asarray)
    result, flat = (solve(Problem(op, P.SquaredNorm(1, center)), solver) for center in (X, X.ravel()))
    assert result.converged
    assert_allclose(result.solution, flat.solution.reshape(2, 3), atol=1e-6, strict=True)
    assert result.duals[0].shape == (2, 3)


def test_a_start_gives_the_shape():
    problem = Problem(P.LeastSquares(np.eye(4), [0, 0, 3, 3]), P.TotalVariation(1))
    assert solve(problem, x0=np.zeros((2, 2))).objective == pytest.approx(4)
    assert solve(problem, x0=np.zeros(4)).objective == pytest.approx(2.5)
    programme = Problem(P.Linear(np.eye(2) + 1), P.Affine(np.ones((1, 4)), [1]), P.NonNegative())
    assert solve(programme).objective == pytest.approx(1)


@pytest.mark.parametrize("solver", [None, Solver(DouglasRachford(), 1.0, MaxIterations(30))])
def test_the_fast_paths_take_it_too(solver):
    problem = Problem(P.LeastSquares(*regression(50, 600)), P.L1(0.1))
    result, flat = solve(problem, solver, x0=np.zeros((20, 30))), solve(problem, solver)
    assert result.methods == flat.methods
    assert_allclose(result.solution, flat.solution.reshape(20, 30), atol=1e-10, strict=True)


@pytest.mark.parametrize(
    "act",
    [
        lambda: Problem(P.LeastSquares(A, b), P.Linear(np.eye(2))),
        lambda: Problem(P.LeastSquares(A, b), P.Linear(X), P.Linear(X.T)),
        lambda: solve(Problem(P.LeastSquares(A, b), P.Linear(X.ravel())), x0=X),
        lambda: solve(Problem(P.translate(P.LeastSquares(A, b), X)), x0=X.T),
        lambda: solve(Problem(P.LeastSquares(A, np.c_[b, b])), x0=np.zeros(12)),
    ],
)
def test_a_shape_that_data_fix_stays_fixed(act):
    with pytest.raises(OpsplitError, match="shapes do not match"):
        act()
