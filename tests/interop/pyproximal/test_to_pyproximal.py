import pickle

import numpy as np
import pylops
import pyproximal as pp
import pytest
from pyproximal.optimization.primal import ADMM, DouglasRachfordSplitting, ProximalGradient
from pyproximal.optimization.primaldual import PrimalDual

from opsplit import OpsplitError, adapt, prox
from opsplit.interop import to_pyproximal

rng = np.random.default_rng(0)
A, b, M = rng.normal(size=(4, 6)), rng.normal(size=4), rng.normal(size=(2, 3))

SOLVERS = {
    "gradient": lambda f, g: ProximalGradient(f, g, np.zeros(6), tau=0.03125, niter=30),
    "backtracking": lambda f, g: ProximalGradient(f, g, np.zeros(6), tau=None, niter=30),
    "admm": lambda f, g: ADMM(f, g, np.zeros(6), tau=0.5, niter=30)[0],
    "dr": lambda f, g: DouglasRachfordSplitting(f, g, np.zeros(6), tau=0.5, niter=30)[0],
    "primal-dual": lambda f, g: PrimalDual(f, g, pylops.Identity(6), np.zeros(6), tau=0.5, mu=0.5, niter=30),
}
PAIRS = {
    "l1": (to_pyproximal(prox.L1(0.25)), pp.L1(0.25)),
    "box": (to_pyproximal(prox.Box(0, 0.25)), pp.Box(0, 0.25)),
    "nuclear": (to_pyproximal(prox.Nuclear(0.25), shape=(2, 3)), pp.Nuclear((2, 3), 0.25)),
}


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("pair", PAIRS)
def test_its_solvers_give_the_same_iterates_with_our_operators(solver, pair):
    ours, theirs = PAIRS[pair]
    expected = SOLVERS[solver](pp.L2(pylops.MatrixMult(A), b), theirs)
    np.testing.assert_allclose(SOLVERS[solver](to_pyproximal(prox.LeastSquares(A, b)), ours), expected, atol=1e-10)


def test_its_contract():
    box = pickle.loads(pickle.dumps(to_pyproximal(prox.Box(0, 1))))
    assert isinstance(box, pp.ProxOperator)
    assert box(np.array([0.5])) is True
    assert box(np.array([2.0])) is False
    assert not box.hasgrad
    distance = to_pyproximal(prox.SquaredNorm(center=M))
    np.testing.assert_allclose(distance.prox(np.zeros(6), np.ones(1, np.float32)), M.ravel() / 2)
    np.testing.assert_allclose(distance.grad(np.zeros(6)), -M.ravel())


def test_there_and_back():
    op, theirs = prox.L1(), pp.L1()
    assert adapt(to_pyproximal(op)) is op
    assert to_pyproximal(theirs) is theirs
    back = adapt(to_pyproximal(prox.Rank(1), shape=(2, 3)))
    np.testing.assert_array_equal(back.prox(M.ravel(), 1.0), prox.Rank(1).prox(M, 1.0).ravel())
    assert (back(back.prox(M, 1.0)), back(M)) == (0, np.inf)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: to_pyproximal(prox.L1()).grad(b), "no gradient"),
        (lambda: to_pyproximal(prox.L1()).prox(b, np.ones(4)), "one step"),
        (lambda: to_pyproximal(prox.L1()).prox(b, 0.0), "tau must be positive"),
        (lambda: to_pyproximal(prox.Nuclear(), (2, 3))(b), "does not fold"),
        (lambda: to_pyproximal(prox.Point(b), (2, 3)), "Leave shape out"),
        (lambda: to_pyproximal(3), "no `prox`"),
    ],
)
def test_bad_input_says_what_to_do(call, words):
    with pytest.raises(OpsplitError, match=words):
        call()
