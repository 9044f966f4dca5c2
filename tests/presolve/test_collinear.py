"""Columns that are nearly dependent, or far apart in size. The same fit on tame columns is the reference."""

import cvxpy as cp
import numpy as np
import pytest
from scipy import sparse
from scipy.optimize import linprog, nnls
from scipy.sparse.linalg import aslinearoperator

from opsplit import ConvergenceWarning, Problem, Status, certify, solve
from opsplit import prox as P
from opsplit.interop.cvxpy import Opsplit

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


def powers(t, count):
    """Return the powers of a variable as it is, and of the same in [−1, 1]."""
    return np.vander(t, count), np.vander((2 * t - t.max() - t.min()) / np.ptp(t), count)


def least_squares(A, b):
    return np.sum((A @ np.linalg.lstsq(A, b)[0] - b) ** 2) / 2


def least_deviations(A, b):
    return -linprog(b, A_eq=A.T, b_eq=np.zeros(A.shape[1]), bounds=(-1, 1)).fun


KELVINS, YEARS = np.linspace(273, 310, 200), np.arange(1950.0, 2021)
WAVE = np.sin(4 * (KELVINS - 291.5) / 18.5)


class TestPolynomials:
    @pytest.mark.parametrize("stored", [np.asarray, sparse.csr_array, aslinearoperator])
    def test_prices_and_kelvins(self, stored):
        prices = np.linspace(1e5, 1e6, 100)
        cubic = solve(Problem(P.LeastSquares(stored(np.vander(prices, 4)), np.sin(prices / 2e5))))
        quintic = solve(Problem(P.LeastSquares(stored(np.vander(KELVINS, 6)), WAVE)))
        assert cubic.converged
        assert quintic.converged
        assert (cubic.objective, quintic.objective) == pytest.approx((0.0430167, 0.0396481), rel=2e-6)

    def test_a_fit_of_lower_degree_is_not_certified(self):
        x = np.r_[0, 0, np.polyfit(KELVINS, WAVE, 3)]
        assert certify(Problem(P.LeastSquares(np.vander(KELVINS, 6), WAVE)), x).optimality > 1e-2

    def test_complex_data(self):
        (raw, tame), b = powers(YEARS, 5), (1 + 2j) * np.sin(YEARS / 7)
        fit = solve(Problem(P.LeastSquares((1 + 0.5j) * raw, b)))
        assert fit.converged
        assert fit.objective == pytest.approx(5 * least_squares(tame, b.real), rel=1e-6)

    @pytest.mark.parametrize("penalty", [0, 3])
    def test_among_hundreds_of_columns(self, penalty):
        t, random = np.linspace(273, 310, 700), np.random.default_rng(0)
        others = random.standard_normal((700, 300))
        b, terms = np.sin(t / 5) + others[:, 0], [P.L1(np.r_[np.zeros(6), np.full(300, penalty)])] * bool(penalty)
        raw, tame = (np.c_[each / np.linalg.norm(each, axis=0), others] for each in powers(t, 6))
        fit, reference = (solve(Problem(P.LeastSquares(A, b), *terms)) for A in (raw, tame))
        assert fit.converged
        assert fit.objective == pytest.approx(reference.objective if penalty else least_squares(tame, b), rel=1e-6)

    def test_columns_that_far_bounds_do_not_hold_are_searched_by_the_test(self):
        t, random = np.linspace(273, 310, 400), np.random.default_rng(0)
        A, b = np.c_[np.vander(t / 300, 6), random.standard_normal((400, 120))], np.sin(t / 5)
        lower_degree = np.linalg.lstsq(A, b, rcond=1e-9)[0]
        assert np.sum((A @ lower_degree - b) ** 2) / 2 > 1.2 * least_squares(np.c_[powers(t, 6)[1], A[:, 6:]], b)
        assert certify(Problem(P.LeastSquares(A, b), P.Box(-1e15, 1e15)), lower_degree).optimality > 1e-3

    def test_through_cvxpy(self):
        t, x = np.linspace(0, 86400, 100), cp.Variable(4)
        squares = cp.Problem(cp.Minimize(cp.sum_squares(np.vander(t, 4) @ x - np.sin(8 * t / 86400 - 4))))
        (raw, tame), b, x = powers(YEARS, 6), np.sin((YEARS - 1985) / 10), cp.Variable(6)
        deviations = cp.Problem(cp.Minimize(cp.norm1(raw @ x - b)))
        assert squares.solve(solver=Opsplit()) == pytest.approx(3.20153, rel=2e-6)
        # The terms of a row are 1e11 times its residual, so rounding x moves the objective in its fifth digit.
        assert deviations.solve(solver=Opsplit()) == pytest.approx(least_deviations(tame, b), rel=2e-4)
        assert squares.status == deviations.status == "optimal"


class TestUnits:
    @pytest.mark.parametrize("loss", [P.Huber(), P.L1()], ids=repr)
    def test_time_stamps_in_nanoseconds(self, loss):
        days, z = np.arange(365), np.random.default_rng(0).standard_normal(365)
        A = np.c_[1.6725e18 + 86400e9 * days, z, np.ones(365)]
        fit = solve(Problem(P.compose(loss, A, days / 100 + 2 * z + 1)))
        assert fit.converged
        assert (fit.objective, fit.solution[1]) == pytest.approx((0, 2), abs=1e-8)

    @pytest.mark.parametrize("unit", [1e16, 1e-20])
    def test_a_band_is_feasible(self, unit):
        s = np.linspace(0, 1, 100)
        A = np.c_[unit * (1 + s), np.cos(20 * s), np.ones(100)]
        b = A @ [3 / unit, 2, 1]
        result = solve(Problem(P.Inequalities(A, b - 0.5, b + 0.5)))
        assert result.converged
        assert np.abs(A @ result.solution - b).max() <= 0.5 + 1e-9

    def test_a_constraint_that_is_not_active_does_not_hide_a_tiny_column(self):
        random = np.random.default_rng(0)
        A, b = random.standard_normal((30, 3)) * [1, 1, 1e-13], random.standard_normal(30)
        problem = Problem(P.LeastSquares(A, b), P.Inequalities(np.eye(3), lower=-1e18))
        assert certify(problem, np.r_[np.linalg.lstsq(A[:, :2], b)[0], 0], [None, np.zeros(3)]).optimality > 1e-3

    def test_a_band_that_no_quartic_fits_is_infeasible(self):
        with pytest.warns(ConvergenceWarning):
            result = solve(Problem(P.Inequalities(np.vander(KELVINS, 5), WAVE - 0.05, WAVE + 0.05)))
        assert result.status is Status.INFEASIBLE
        assert solve(Problem(P.Inequalities(np.vander(KELVINS, 6), WAVE - 0.05, WAVE + 0.05))).converged


class TestBeyondTheRange:
    @pytest.mark.parametrize("count", [8, 12])
    @pytest.mark.parametrize("loss", [P.SquaredNorm(), P.L1()], ids=repr)
    def test_a_run_says_that_it_cannot_tell(self, loss, count):
        with pytest.warns(ConvergenceWarning, match="dependent to within the rounding error"):
            result = solve(Problem(P.compose(loss, np.vander(YEARS, count), np.sin(YEARS / 7))))
        assert (result.status, result.optimality) == (Status.CYCLING, 1)

    def test_nothing_is_refuted(self):
        b, tame = np.sin(YEARS / 7), powers(YEARS, 12)[1]
        assert np.abs(tame @ np.linalg.lstsq(tame, b)[0] - b).max() < 0.01
        with pytest.warns(ConvergenceWarning):
            result = solve(Problem(P.Inequalities(np.vander(YEARS, 12), b - 0.01, b + 0.01)), max_iterations=1500)
        assert result.status is not Status.INFEASIBLE

    @pytest.mark.parametrize("size", [60, 200])
    def test_a_penalty_or_a_bound_brings_a_singular_kernel_back(self, size):
        t, random = np.linspace(0, 1, size), np.random.default_rng(0)
        K = np.exp(-((t[:, None] - t) ** 2) / 0.005)
        b = K[:, [size // 5, size // 2]].sum(axis=1) + 0.01 * random.standard_normal(size)
        ridge, positive = (solve(Problem(P.LeastSquares(K, b), h)) for h in (P.SquaredNorm(1e-3), P.NonNegative()))
        assert ridge.converged
        assert positive.converged
        stacked = np.r_[K, np.sqrt(1e-3) * np.eye(size)], np.r_[b, np.zeros(size)]
        assert ridge.objective == pytest.approx(least_squares(*stacked), rel=1e-7)
        assert positive.objective == pytest.approx(nnls(K, b, maxiter=10**5)[1] ** 2 / 2, rel=1e-6)

    def test_a_repeated_time_stamp_and_redundant_indicators_are_within_it(self):
        A, centred, b = design("indicators", 50, 1.7e9)
        fit = solve(Problem(P.LeastSquares(np.c_[A, A[:, 0], np.ones(50)], b)))
        assert fit.converged
        assert fit.objective == pytest.approx(least_squares(centred, b), rel=1e-5)
