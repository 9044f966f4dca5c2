"""Inputs that could be taken for another problem than the one that was meant."""

import pickle
import warnings
from functools import partial

import numpy as np
import pylops
import pytest
from numpy.testing import assert_allclose
from pylops.signalprocessing import FFT, Convolve1D, Convolve2D
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, aslinearoperator

from opsplit import OpsplitError, Problem, Solver, Variable, certify, solve
from opsplit import prox as P
from opsplit import schemes as S
from opsplit.digests.digester import digest
from opsplit.steps import InverseLipschitz


def variation(picture):
    down, across = (np.diff(picture, axis=axis, append=picture.take([-1], axis)) for axis in (0, 1))
    return np.hypot(down, across).sum()


def projections(rows, columns):
    """Return the sums along the rows, columns and diagonals of a picture as a matrix, and its data."""
    i, j = np.indices((rows, columns)).reshape(2, -1)
    A = sparse.vstack([sparse.csr_array((np.ones(i.size), (ray, np.arange(i.size)))) for ray in (i, j, i + j)])
    return A.tocsr(), A @ (1.0 * (i > 2) * (j < 4))


class TestTheShapeOfTotalVariation:
    @pytest.mark.parametrize("form", [sparse.csr_array, sparse.csr_array.toarray, aslinearoperator, pylops.MatrixMult])
    @pytest.mark.parametrize("fit", [P.LeastSquares, partial(P.compose, P.Huber()), P.Affine])
    def test_the_columns_of_a_map_are_no_shape(self, form, fit):
        A, b = projections(6, 8)
        problem = Problem(fit(form(A), b), 2 * P.TotalVariation(0.1), P.NonNegative())
        assert problem.shape is None
        with pytest.raises(OpsplitError, match=r"shape=\(rows, columns\) for a picture, or shape=48"):
            solve(problem)

    def test_nor_are_those_of_a_function(self):
        A, b = projections(64, 64)
        projector = pylops.FunctionOperator(A.dot, A.T.dot, *A.shape)
        with pytest.raises(OpsplitError, match="shape=4096"):
            solve(Problem(P.LeastSquares(projector, b), P.TotalVariation(0.1)))

    @pytest.mark.parametrize("scheme", [None, S.PrimalDual()])
    @pytest.mark.parametrize("x0", [None, np.zeros(48), np.zeros((6, 8))])
    def test_a_shape_of_its_own_gives_the_variation_of_the_picture(self, x0, scheme):
        cp = pytest.importorskip("cvxpy")
        A, b = projections(6, 8)
        X = cp.Variable((6, 8))
        down, across = cp.vstack([X[1:], X[-1:]]) - X, cp.hstack([X[:, 1:], X[:, -1:]]) - X
        norms = cp.norm(cp.vstack([cp.vec(down, order="C"), cp.vec(across, order="C")]), axis=0)
        least = cp.Problem(cp.Minimize(cp.sum_squares(A @ cp.vec(X, order="C") - b) / 2 + 0.1 * cp.sum(norms))).solve()
        result = solve(
            Problem(P.LeastSquares(A, b), P.TotalVariation(0.1, shape=(6, 8))), Solver(scheme), x0=x0, tol=1e-6
        )
        assert result.solution.shape == ((6, 8) if x0 is None else x0.shape)
        assert result.objective == pytest.approx(least, rel=1e-5)

    def test_a_large_flat_picture_takes_the_same_run(self):
        y = np.random.default_rng(0).random((50, 45))
        picture = solve(Problem(P.SquaredNorm(1, y), P.TotalVariation(0.1)), tol=1e-4)
        flat = solve(Problem(P.SquaredNorm(1, y.ravel()), P.TotalVariation(0.1, shape=y.shape)), tol=1e-4)
        assert (flat.iterations, flat.factorisations) == (picture.iterations, picture.factorisations)
        assert_allclose(flat.solution, picture.solution.ravel(), atol=1e-8)

    def test_the_value_and_the_prox_see_that_shape(self):
        x = np.random.default_rng(0).random((3, 4))
        op = P.TotalVariation(2, shape=(3, 4))
        assert op(x) == op(x.ravel()) == pytest.approx(2 * variation(x))
        assert pickle.loads(pickle.dumps(op)) == op != P.TotalVariation(2)
        assert_allclose(P.TotalVariation(1, shape=(2, 1)).prox([0, 5], 1), [1, 4])
        with pytest.raises(OpsplitError, match="no prox"):
            op.prox(x.ravel(), 1)
        for wrong in (x.T, np.ones(11)):
            with pytest.raises(OpsplitError, match=r"TotalVariation has shape=\(3, 4\)"):
                op(wrong)

    @pytest.mark.parametrize("bad", [{"shape": ()}, {"shape": (2, 0)}, {"shape": 2.5}, {"shape": 4, "weight": [1, 2]}])
    def test_a_bad_shape_is_refused(self, bad):
        with pytest.raises(OpsplitError, match="shape"):
            P.TotalVariation(**bad)

    @pytest.mark.parametrize("x0", [None, np.zeros(48)])
    @pytest.mark.parametrize("fit", [P.LeastSquares, partial(P.compose, P.SquaredNorm())])
    def test_an_operators_dims_are_the_shape_under_flat_data(self, fit, x0):
        blur, b = Convolve2D((6, 8), np.ones((3, 3)) / 9, offset=(1, 1)), np.random.default_rng(0).random(48)
        problem = Problem(fit(blur, b), P.TotalVariation(0.01))
        result = solve(problem, x0=x0)
        x = result.solution.ravel()
        assert result.solution.shape == ((6, 8) if x0 is None else (48,))
        value = np.sum((blur @ x - b) ** 2) / 2 + 0.01 * variation(x.reshape(6, 8))
        assert result.objective == pytest.approx(value) == problem(x)
        assert certify(problem, x, result.certificate.duals).optimality < 1e-6

    def test_dims_that_a_flat_term_contradicts_are_refused(self):
        blur = Convolve2D((6, 8), np.ones((3, 3)) / 9, offset=(1, 1))
        with pytest.raises(OpsplitError, match=r"shape=\(6, 8\) for a picture, or shape=48"):
            Problem(P.LeastSquares(blur, np.ones(48)), P.TotalVariation(), P.Box(0, np.ones(48)))

    def test_a_signal_is_known_by_its_operator_its_start_or_its_data(self):
        blur, b = Convolve1D(20, np.ones(3) / 3, offset=1), np.random.default_rng(0).random(20)
        fit, tv = P.LeastSquares(blur.todense(), b), P.TotalVariation(0.1)
        least = solve(Problem(fit, P.TotalVariation1D(0.1))).objective
        for terms, x0 in (
            ((P.LeastSquares(blur, b), tv), None),
            ((fit, tv), np.zeros(20)),
            ((fit, tv, P.Box(-9, np.full(20, 9))), None),
            ((fit, tv.replace(shape=20)), None),
        ):
            assert solve(Problem(*terms), x0=x0).objective == pytest.approx(least, rel=1e-6)


def shrink(x, sigma):
    """The prox of σ‖x‖²/2 at step 1."""
    return x / (1 + sigma)


Y = np.array([1.0, 2.0, 3.0])
HALVE = P.from_denoiser(shrink, sigma=1)


class TestDenoisers:
    @pytest.mark.parametrize("denoise", [shrink, lambda x, step, *, sigma: x])
    def test_a_parameter_with_no_value_is_refused(self, denoise):
        with pytest.raises(OpsplitError, match=r"from_denoiser\(denoise, sigma=\.\.\.\)"):
            P.from_denoiser(denoise)

    def test_an_argument_that_it_does_not_take_is_refused(self):
        with pytest.raises(OpsplitError, match="strength"):
            P.from_denoiser(shrink, sigma=1, strength=2)

    @pytest.mark.parametrize(
        ("op", "expected"),
        [
            (P.from_denoiser(shrink, sigma=3), 2),
            (P.from_denoiser(lambda x, sigma, step: x / step - sigma, sigma=3), 1),
            (P.from_denoiser(lambda x, step, /: x / step), 4),
            (P.from_denoiser(lambda x, *, step=1: x / step), 4),
            (P.from_denoiser(lambda x, step: x / step, step=8), 1),
            (P.from_denoiser(partial(lambda x, step: x / step, step=8)), 1),
            (P.from_denoiser(lambda x, **options: x / options["k"] + len(options), k=8), 2),
        ],
    )
    def test_the_arguments_go_to_each_call_and_the_step_by_its_name(self, op, expected):
        assert op.prox([8], 2.0) == expected

    def test_the_arguments_are_part_of_the_term(self):
        op = P.from_denoiser(shrink, sigma=Y)
        assert pickle.loads(pickle.dumps(op)) == op != HALVE == op.replace(sigma=1)
        assert digest(op) != digest(HALVE) == digest(op.replace(sigma=1))
        assert "sigma=1" in repr(HALVE)

    @pytest.mark.parametrize("c", [1, 100])
    @pytest.mark.parametrize("scheme", [None, S.ADMM()])
    @pytest.mark.parametrize("more", [(), (P.Box(-9, 9), P.L2Ball(99)), (P.Inequalities(np.ones((1, 3)), upper=99),)])
    def test_the_weight_of_the_data_counts(self, c, scheme, more):
        result = solve(Problem(c * P.SquaredNorm(1, Y), HALVE, *more), Solver(scheme))
        assert_allclose(result.solution, c * Y / (c + 1), rtol=1e-4)

    def test_so_does_a_factor_on_the_denoiser(self):
        u, v = Variable("u", 3), Variable("v", 3)
        assert_allclose(solve(Problem(P.SquaredNorm(1, Y), 4 * HALVE)).solution, Y / 5, rtol=1e-4)
        fits = (P.compose(P.SquaredNorm(1, Y), each) for each in (u, v))
        assert_allclose(solve(Problem(*fits, 4 * P.compose(HALVE, u)))[u], Y / 5, rtol=1e-4)
        with pytest.raises(OpsplitError, match="factors 1 and 4"):
            solve(Problem(P.SquaredNorm(1, Y), HALVE, 4 * HALVE))

    def test_a_denoiser_that_takes_the_step_serves_any_scheme(self):
        problem = Problem(100 * P.SquaredNorm(1, Y), P.from_denoiser(lambda x, step: x / (1 + step)))
        for scheme in (None, S.FISTA(), S.PrimalDual()):
            assert_allclose(solve(problem, Solver(scheme)).solution, Y / 1.01, rtol=1e-4)

    @pytest.mark.parametrize("scheme", [S.FISTA(), S.ForwardBackward(), S.PrimalDual()])
    def test_a_scheme_that_cannot_take_the_denoisers_step_says_so(self, scheme):
        problem = Problem(100 * P.SquaredNorm(1, Y), HALVE)
        with pytest.raises(OpsplitError, match="stands for a prox at step 1"):
            solve(problem, Solver(scheme))
        assert solve(problem, Solver(scheme, InverseLipschitz())).converged

    def test_gradient_steps_take_it_where_they_can(self):
        result = solve(Problem(0.25 * P.SquaredNorm(1, Y), HALVE), Solver(S.FISTA()))
        assert_allclose(result.solution, Y / 5, rtol=1e-4)


class TestOperatorsThatDropImaginaryParts:
    B = (1 + 2j, -1j, 0.5 + 1j)

    def test_with_the_right_type_the_imaginary_part_counts(self):
        K = pylops.Restriction(8, [0, 2, 5], dtype=complex) @ FFT(8)
        assert solve(Problem(P.LeastSquares(K, self.B), P.SquaredNorm())).objective == pytest.approx(1.8125)

    @pytest.mark.parametrize(
        "K",
        [
            pylops.Restriction(8, [0, 2, 5]) @ FFT(8),
            FFT(8).H @ pylops.Restriction(8, [0, 2, 5]).H,
            pylops.FirstDerivative(8) @ FFT(8),
            LinearOperator(
                (3, 3), np.fft.fft, lambda v: 3 * np.fft.ifft(v.astype(float, casting="safe")), dtype=complex
            ),
        ],
    )
    def test_with_a_real_part_the_type_is_named(self, K):
        with warnings.catch_warnings(action="ignore"), pytest.raises(OpsplitError, match="dtype=complex"):
            P.LeastSquares(K, np.ones(K.shape[0]) * 1j)


CONCAVE = P.Quadratic(-np.diag([1.0, 2.0]), np.zeros(2))


class TestAStartOfOurOwn:
    @pytest.mark.parametrize("solver", [Solver(), Solver(S.ForwardBackward()), Solver(S.DouglasRachford(), 0.1)])
    def test_a_run_does_not_rest_at_a_maximum(self, solver):
        assert solve(Problem(CONCAVE, P.L2Ball()), solver).objective == pytest.approx(-1)

    def test_a_start_that_is_given_is_kept(self):
        assert solve(Problem(CONCAVE, P.L2Ball()), x0=np.zeros(2)).objective == 0

    def test_a_named_unknown_leaves_it_too(self):
        u = Variable("u", 2)
        assert solve(Problem(P.compose(CONCAVE, u), P.compose(P.L2Ball(), u))).objective == pytest.approx(-1)

    def test_a_sphere_does_not_break_its_tie_toward_the_largest_eigenvalue(self):
        problem = Problem(P.Quadratic(np.diag([3.0, 2, 1])), P.Sphere())
        assert solve(problem, Solver(S.ForwardBackward())).objective == pytest.approx(0.5)

    def test_a_concave_part_of_a_term_with_no_gradient_counts(self):
        problem = Problem(P.add_quadratic(P.Box(-np.ones(3), 1), -2), P.SquaredNorm())
        assert solve(problem).objective == pytest.approx(-1.5)

    def test_the_hard_case_of_a_trust_region(self):
        # On the circle the objective is −1 + x²/2 + x/10.
        problem = Problem(P.Quadratic(-np.diag([1.0, 2.0]), [0.1, 0]), P.L2Ball())
        assert solve(problem).objective == pytest.approx(-1.005)

    def test_a_saddle_of_a_function_that_declares_nothing(self):
        d = np.r_[-1, np.linspace(1, 5, 49)]  # it falls along one direction of 50, which a random one would miss
        wells = P.Smooth(lambda x: d @ x**2 / 2 + np.sum(x**4) / 4, lambda x: d * x + x**3, shape=50)
        assert solve(Problem(wells)).objective == pytest.approx(-0.25)

    @pytest.mark.parametrize(
        "terms",
        [
            (P.Smooth(lambda x: np.sum(x**4), lambda x: 4 * x**3, shape=3),),
            (P.LeastSquares(np.ones((1, 3)), [0]), P.MCP(1e-9, 3)),
        ],
    )
    def test_a_minimum_at_zero_is_not_left(self, terms):
        result = solve(Problem(*terms))
        assert result.converged
        assert not result.solution.any()
