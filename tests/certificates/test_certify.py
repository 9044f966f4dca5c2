"""`certify`: it repeats a result's certificate under every method, grades other solvers, and explains bad input."""

import pickle
import warnings

import numpy as np
import pylops
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from support import Plain, regression

from opsplit import Certificate, OpsplitError, Problem, Solver, certify, solve
from opsplit import prox as P
from opsplit.schemes import DavisYin, DouglasRachford, Ergodic, PrimalDual, Relaxed, ShiftedPeacemanRachford
from opsplit.stopping import RelativeChange

f32 = np.float32
A, B = regression(20, 12)
D = np.diff(np.eye(12), axis=0)
FIT, WIDE = P.LeastSquares(A, B), regression(60, 450)
RAW = np.c_[A + 2000, np.ones(20)]
Y = np.kron(np.eye(2), np.ones((23, 23))) + 0.1 * np.random.default_rng(0).standard_normal((46, 46))
LASSO, FUSED = Problem(FIT, P.L1(0.1)), Problem(FIT, P.compose(P.L1(0.1), D), P.Box(-1, 1))
SPLITTING, NEWTON, WORKING = ("splitting",), ("splitting", "newton"), ("working sets",)

# name: (the problem, the solver, the methods that it begins with)
RUNS = {
    "pair": (LASSO, None, SPLITTING),
    "one term": (Problem(FIT), None, SPLITTING),
    "shifted": (LASSO, Solver(ShiftedPeacemanRachford()), SPLITTING),
    "another criterion": (LASSO, Solver(DouglasRachford(), 1, RelativeChange(1e-5)), SPLITTING),
    "a mean": (LASSO, Solver(Ergodic(Relaxed()), 1, RelativeChange(1e-2)), SPLITTING),
    "consensus": (Problem(FIT, P.L1(0.1), P.Simplex(), P.SquaredNorm(0.1)), Solver(DouglasRachford()), SPLITTING),
    "sets": (Problem(P.Affine(A[:3], B[:3]), P.Box(-1, 1)), None, SPLITTING),
    "graph form": (FUSED, Solver(DouglasRachford()), SPLITTING),
    "Newton": (FUSED, None, NEWTON),
    "rows": (Problem(FIT, P.HalfSpace(np.ones(12), -1), P.Inequalities(sparse.csr_array(D), -1, 0.1)), None, SPLITTING),
    "several blocks": (Problem(FIT, P.add_quadratic(P.tilt(P.compose(P.L1(0.1), D), A[0]), 0.5)), None, SPLITTING),
    "own terms": (FUSED, Solver(PrimalDual()), SPLITTING),
    "three operators": (Problem(FIT, P.L1(0.1), P.Box(-1, 1)), Solver(DavisYin()), SPLITTING),
    "a user's terms": (Problem(Plain(FIT), Plain(P.L1(0.1), declare=False)), None, SPLITTING),
    "picture": (Problem(P.SquaredNorm(1, Y), P.TotalVariation(0.02)), None, SPLITTING),
    "operator": (Problem(P.SquaredNorm(1, Y), P.compose(P.Huber(0.1), pylops.Gradient(Y.shape))), None, SPLITTING),
    "working sets": (Problem(P.LeastSquares(*WIDE), P.L1(0.1)), None, WORKING),
    "from working sets": (Problem(P.LeastSquares(*WIDE), P.ElasticNet(1e-5, 1)), None, (*WORKING, *SPLITTING)),
    "from a slow pair": (Problem(P.LeastSquares(*regression()), P.L1(1e-5)), None, SPLITTING),
    "centred": (Problem(P.compose(P.L1(), RAW, B), P.L1(np.r_[np.ones(12), 0] / 9)), None, SPLITTING),
    "32 bits": (Problem(P.LeastSquares(f32(A), f32(B)), P.L1(0.1)), None, SPLITTING),
    "32 bits and a map": (Problem(P.LeastSquares(f32(A), f32(B)), P.compose(P.L1(0.1), f32(D))), None, SPLITTING),
    "complex": (Problem(P.LeastSquares(A + 1j * A[::-1], B), P.compose(P.L1(0.1), D)), None, SPLITTING),
    "complex data": (Problem(P.LeastSquares(A + 1j * A[::-1], B), P.L1(0.1), real=True), None, SPLITTING),
    "nonconvex": (Problem(FIT, P.Sparse(3)), None, SPLITTING),
    "nonconvex with a map": (Problem(FIT, P.compose(P.L0(0.01), D)), None, SPLITTING),
    "a number": (Problem(P.SquaredNorm(1, 3.0), P.L1()), None, SPLITTING),
    "infeasible": (Problem(FIT, P.Box(0, 1), P.Inequalities(D, lower=1)), None, SPLITTING),
    "unbounded": (Problem(P.Linear(-np.ones(12)), P.compose(P.L1(), D)), None, SPLITTING),
}


def again(problem, result):
    return certify(problem, result.solution, result.certificate.duals)


@pytest.mark.parametrize("name", RUNS)
def test_it_repeats_the_certificate_of_any_result(name):
    problem, solver, methods = RUNS[name]
    x0 = 0.0 if problem.shape is None else None
    with warnings.catch_warnings(action="ignore"):
        result = solve(problem, solver, x0=x0)
        unfinished = solve(problem, solver, x0=x0, callback=lambda state: state.iteration == 2)
        warm = solve(problem, solver, x0=unfinished, callback=lambda state: state.iteration == 5)
    assert result.converged == (name not in ("infeasible", "unbounded"))
    assert result.methods[: len(methods)] == methods
    for each in (result, unfinished, warm):
        assert again(problem, each) == each.certificate
        assert each.optimality == each.certificate.optimality
    if name != "operator":  # whose pickle is PyLops' business
        opened, saved = pickle.loads(pickle.dumps((problem, result)))
        assert again(opened, saved) == saved.certificate == result.certificate


def test_it_repeats_that_of_newton_steps_from_a_warm_start():
    changed = Problem(FIT.replace(b=1.01 * B), *FUSED.terms[1:])
    result = solve(changed, x0=solve(FUSED))
    assert result.methods == ("newton",)
    assert again(changed, result) == result.certificate


def test_the_duals_are_in_the_ranges_of_the_maps():
    result = solve(FUSED)
    fit, jumps, box = result.certificate.duals
    assert_allclose(fit, A @ result.solution - B, atol=1e-12)
    assert_allclose(A.T @ fit + D.T @ jumps + box, 0, atol=1e-8)
    assert certify(FUSED, result.solution, result.duals).optimality < 1e-8
    picture = RUNS["picture"][0]
    assert certify(picture, Y, [None, np.zeros((2, *Y.shape))]).duals[1].shape == (2, *Y.shape)


def test_a_certificate_is_a_value():
    x, duals = np.ones(12), [None, np.full(12, 0.1)]
    first, second = certify(LASSO, x, duals), certify(LASSO, list(x), tuple(duals))
    assert isinstance(first, Certificate)
    assert (first, hash(first)) == (second, hash(second))
    assert first not in (certify(LASSO, 2 * x, duals), None)
    duals[1] *= 2
    assert_array_equal(first.duals[1], 0.1)
    assert_array_equal(x, 1)
    assert repr(first).startswith("Certificate(optimality=")


@pytest.mark.parametrize("shape", [(50, 20), (40, 100)])
def test_it_grades_scikit_learns_lasso_in_line_with_its_tolerance(shape):
    Lasso = pytest.importorskip("sklearn.linear_model").Lasso
    A, b = regression(*shape)
    problem = Problem(P.LeastSquares(A, b), P.L1(0.05))
    best, grades = solve(problem, tol=1e-13).solution, []
    for tol in (1e-2, 1e-5, 1e-8, 1e-11):
        x = Lasso(0.05 / len(A), fit_intercept=False, tol=tol, max_iter=100_000).fit(A, b).coef_
        grades.append(certify(problem, x).optimality)
        assert tol / 1000 < grades[-1] < 300 * tol
        assert 0.3 < grades[-1] / np.abs(x - best).max() < 300
    assert grades == sorted(grades, reverse=True)


def test_it_grades_scipys_multipliers_for_a_linear_programme():
    linprog = pytest.importorskip("scipy.optimize").linprog
    found = linprog(A[0], A_ub=A[1:], b_ub=np.ones(19), bounds=(-3, 3))
    problem = Problem(P.Linear(A[0]), P.Inequalities(A[1:], upper=1), P.Box(-3, 3))
    assert certify(problem, found.x, [None, -found.ineqlin.marginals, None]).optimality < 1e-10
    assert certify(problem, found.x, [None, found.ineqlin.marginals, None]).optimality > 0.1


X = np.zeros(12)


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ((FIT, X), "problem must be a Problem"),
        ((LASSO, None), "^x must"),
        ((LASSO, "abc"), "^x must"),
        ((LASSO, solve(LASSO)), "^x must"),
        ((LASSO, X + np.nan), "^x must be finite"),
        ((LASSO, X[1:]), r"x has shape \(11,\), but the problem's variable has shape \(12,\)"),
        ((Problem(P.compose(P.Huber(), D)), X[1:]), r"\(11,\)"),
        ((Problem(FIT, real=True), X + 1j), "x is complex, but the variable is real"),
        ((FUSED, X), "duals is needed, since the subgradients of .*L1.* and Box"),
        ((Problem(FIT, FUSED.terms[1]), X, [None, None]), "duals is needed"),
        ((LASSO, X, [X]), "one entry for each of the 2 terms"),
        ((LASSO, X, X), "duals must be a list"),
        ((LASSO, X, [None, "abc"]), r"duals\[1\]"),
        ((LASSO, X, [None, X[1:]]), r"duals\[1\] is float64 with shape \(11,\), but the dual of L1.* \(12,\)"),
        ((LASSO, X, [None, X + 1j]), r"duals\[1\] is complex128"),
    ],
)
def test_bad_input(arguments, words):
    with pytest.raises(OpsplitError, match=words):
        certify(*arguments)


@pytest.mark.parametrize("value", [np.nan, np.inf])
def test_duals_that_are_not_finite_show_nothing(value):
    assert certify(LASSO, solve(LASSO).solution, [None, X + value]).optimality == 1
