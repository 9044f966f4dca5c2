"""The test of optimality on its own, against closed forms."""

import math

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from scipy.sparse.linalg import aslinearoperator
from support import Plain

from opsplit import prox as P
from opsplit.certificates.gap import has_gap_test
from opsplit.certificates.optimality import Candidate
from opsplit.certificates.scales import FLOOR, Scales, worst_ratio
from opsplit.model.iterate import from_terms
from opsplit.model.model import Model

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")  # its callers turn them off


def candidate(terms, x, *duals):
    x = np.asarray(x, getattr(x, "dtype", float))
    model = Model(terms, x)
    return Candidate(model, x, from_terms(model, duals or [None] * len(terms), x))


def figures(terms, x, *duals):
    found = candidate(terms, x, *duals).certificate
    return found.primal, found.dual, found.gap


def optimality(terms, x, *duals):
    return candidate(terms, x, *duals).certificate.optimality


SHRINK = [P.SquaredNorm(1, [3.0]), P.L1()]  # least at 2, with the duals −1 and 1


class TestClosedForms:
    def test_an_optimum_has_no_residual(self):
        found = candidate(SHRINK, [2], None, [1]).certificate
        assert (found.primal, found.dual, found.gap, found.test) == (0, 0, 0, "KKT")
        assert found.optimality == np.finfo(float).eps
        assert_array_equal(found.duals, [[-1], [1]])

    def test_the_dual_residual_is_the_sum_over_the_sizes(self):
        assert figures(SHRINK, [2.5], None, [1]) == pytest.approx((0, (1 - 0.5) / (1 + 0.5), 0))

    def test_each_entry_has_its_own_scale_down_to_the_floor(self):
        def dual(size):
            return figures([P.Linear([1, 1, size]), P.Linear([-1, -1, -2 * size])], [1, 1, 1])[1]

        assert dual(0.1) == pytest.approx(1 / 3)
        assert dual(1e-9) == pytest.approx(1e-9 / (2 * FLOOR))

    def test_a_dual_that_is_no_subgradient(self):
        """The step is 2.5/0.5, so the prox takes 2.5 + 2.5 to 0 and shows the subgradient 1."""
        primal, dual, gap = figures(SHRINK, [2.5], None, [0.5])
        assert (primal, dual, gap) == pytest.approx((2.5 / 2.5, (1 - 0.5) / (0.5 + 0.5), 0), abs=1e-9)

    def test_a_missed_bound(self):
        """The gap of a set is the multiplier times the miss, over the objective."""
        primal, dual, gap = figures([P.Linear([-2.0]), P.Box(0, 1)], [1.1], None, [2])
        assert (primal, gap) == pytest.approx((0.1 / (1.1 + 1), 2 * 0.1 / 2.2))
        assert dual == pytest.approx(0.1 / (1.1 / 2) / 4)

    def test_a_point_just_off_a_kink(self):
        """h(u) − h(p) − s(u − p) for the first entry, whose prox is 0 and whose step is its floor over its dual."""
        off, terms = 1e-5, [P.SquaredNorm(1, [0.5, 3]), P.L1()]
        primal, _, gap = figures(terms, [off, 2], None, [0.5, 1])
        size = 2 * FLOOR
        s = 0.5 + off / (size / 0.5)
        assert primal == pytest.approx(off / size)
        assert gap == pytest.approx((1 - s) * off / sum(term([off, 2]) for term in terms), rel=1e-5)

    def test_sets_alone_are_judged_by_the_point(self):
        sets = [P.Box(0, 1), P.HalfSpace([1.0], 0.5)]
        assert figures(sets, [0.75], [5], [7]) == pytest.approx((0.25 / 1.25, 0, 0))
        assert optimality(sets, [0.25], [5], [7]) < 1e-15

    def test_the_gap_test_bounds_the_error_of_a_denoising(self):
        """With the duals of the optimum and a Hessian of 1, the bound is the objective's error itself."""
        jump, far = P.compose(P.L1(), np.array([[-1.0, 1]])), P.compose(P.L1(), np.eye(2), [9, -9])
        terms, x = [P.SquaredNorm(1, [-1, 2.0]), jump, far], np.array([0.5 - 1e-3, 0.5 + 1e-3])
        error = sum(term(x) - term([0.5, 0.5]) for term in terms)
        size = terms[1](x) + terms[2](x)
        found = candidate(terms, x, None, [0.5], [-1, 1])
        assert has_gap_test(found.model)
        assert found.gap_optimality == pytest.approx(error / size, rel=1e-3)

    def test_the_ratio_of_nothing_to_nothing_is_0(self):
        assert worst_ratio(np.array([0.0, 1]), np.array([0.0, 4])) == 0.25
        assert worst_ratio(np.array([1.0]), np.array([0.0])) == worst_ratio(np.array([np.nan]), np.ones(1)) == math.inf

    def test_the_sizes_are_those_before_cancellation(self):
        model = Model([P.compose(P.L1(), np.array([[3.0, -4], [0, 1]]), [0, 7])], x := np.ones(2))
        (block,) = model.blocks
        scales = Scales(model, x, {block.key: np.array([-1.0, -1])})
        assert_allclose(scales.of_argument(block), [5, 1 + 7])
        assert_allclose(scales.of_dual, [3, math.hypot(4, 1)])
        assert_allclose(scales.step(block), [5, 8])
        assert scales.objective == 1 + 6


class Planted:
    """½‖Ax − b‖² + ⟨c, x⟩ + ‖w·x‖₁ with Cx ≤ d, built round its optimum, in any units."""

    def __init__(self, rows=1.0, columns=1.0, worth=1.0, stored=np.asarray):
        random = np.random.default_rng(1)
        A, C, b = random.standard_normal((9, 6)), random.standard_normal((4, 6)), random.standard_normal(9)
        x, s = np.array([1.0, -2, 0, 0, 0.5, 1.5]), np.array([1, -1, 0.3, -0.6, 1, 1])
        y = np.array([0.7, 1.2, 0, 0])
        c, d = -(A.T @ (A @ x - b) + s + C.T @ y), C @ x + (y == 0)
        rows, self.columns = rows * np.ones(4), columns * np.ones(6)
        self.terms = [
            P.LeastSquares(stored(math.sqrt(worth) * A / columns), math.sqrt(worth) * b),
            P.Linear(worth * c / columns),
            P.L1(worth / self.columns),
            P.Inequalities(stored(rows[:, None] * C / columns), upper=rows * d),
        ]
        self.x, self.duals = x * columns, [None, None, worth * s / columns, worth * y / rows]

    def optimality(self, move=0.0, factors=(1, 1)):
        duals = [factor * dual for factor, dual in zip(factors, self.duals[2:], strict=True)]
        return optimality(self.terms, self.x + move * self.columns, None, None, *duals)


MOVE = np.array([1.0, -1, 0, 0, 1, 0.5])
UNEVEN = np.array([1e-4, 1, 1e5, 1e-2, 1e3, 30])


class TestGrading:
    @pytest.mark.parametrize("stored", [np.asarray, sparse.csr_array, aslinearoperator])
    def test_a_perturbed_optimum_is_graded_in_proportion(self, stored):
        planted = Planted(stored=stored)
        assert planted.optimality() < 1e-13
        for perturbed in (
            lambda e: planted.optimality(e * MOVE),
            lambda e: planted.optimality(factors=(1, 1 + e)),
            lambda e: planted.optimality(factors=(1 - e, 1)),
        ):
            ratios = [perturbed(e) / e for e in (1e-9, 1e-7, 1e-5, 1e-3)]
            assert 0.05 < min(ratios) <= max(ratios) < min(50, 1.1 * min(ratios))

    @pytest.mark.parametrize("units", [{"worth": 1e-12}, {"worth": 1e20}, {"columns": 1e-9}, {"columns": 1e30}])
    def test_the_units_of_x_and_of_the_objective_play_no_part(self, units):
        for change in ({"move": 1e-4 * MOVE}, {"move": 1e-6}, {"factors": (1, 1.001)}):
            assert Planted(**units).optimality(**change) == pytest.approx(Planted().optimality(**change), rel=1e-6)

    def test_nor_do_those_of_the_rows(self):
        for change in ({"move": 1e-4 * MOVE}, {"move": 1e-6}, {"factors": (1, 1.001)}):
            assert Planted(UNEVEN[:4]).optimality(**change) == pytest.approx(Planted().optimality(**change), rel=1e-6)

    def test_those_of_the_columns_matter_only_to_the_floors(self):
        uneven, even = Planted(columns=UNEVEN), Planted()
        assert uneven.optimality() < 1e-12
        assert uneven.optimality(1e-4 * MOVE) == pytest.approx(even.optimality(1e-4 * MOVE), rel=0.01)
        for move in 1e-6 * np.eye(6):
            assert uneven.optimality(move) > 0.5 * even.optimality(move)

    @pytest.mark.parametrize("factors", [(0, 0), (1, 0), (0, 1), (-1, 1), (1, -1), (2, 1), (1, 1e9), (1e30, 1e30)])
    def test_wrong_duals_fail(self, factors):
        assert Planted().optimality(factors=factors) > 0.05

    @pytest.mark.parametrize("move", [0.1, -1.0, 1e8, 1e40 * MOVE, np.nan, np.inf])
    def test_wrong_points_fail(self, move):
        assert Planted().optimality(move) > 0.05

    @pytest.mark.parametrize("size", [1e3, 1e12, 1e30])
    @pytest.mark.parametrize("declare", [True, False])
    def test_multipliers_that_cancel_hide_no_gradient(self, size, declare):
        terms = [P.SquaredNorm(1, [1.0, -1]), *(Plain(P.HalfSpace([a, a], 0), declare) for a in (1, -1))]
        assert optimality(terms, [2, -2], None, [size, size], [-size, -size]) > 1e-4

    @pytest.mark.parametrize("far", [1e10, 1e23, 1e30])
    def test_nor_do_those_that_are_rounding_errors_far_along_a_ray(self, far):
        K = np.array([[1.0, -1]])
        terms = [P.Linear([-1, -1]), P.compose(P.ElasticNet(1, 1), K), P.compose(P.Box(-1, 1), K)]
        assert optimality(terms, [far, far], None, [1e-14 * far], [-1e-14 * far]) > 0.1

    def test_a_problem_far_from_the_origin_is_held_to_the_same_accuracy(self):
        terms = [P.SquaredNorm(1, [1e6 + 2]), P.Box(0, 1e6 + 1)]
        assert optimality(terms, [1e6 + 1], None, [1]) < 1e-15
        assert optimality(terms, [1e6 + 1 + 1e-4], None, [1 - 1e-4]) == pytest.approx(2e-4, rel=0.01)

    def test_the_precision_of_the_point_sets_what_is_rounding(self):
        terms, x = [P.LeastSquares([[3.0, 1], [1, 2]], [1, 1])], np.array([0.2, 0.4], np.float32)
        assert optimality(terms, x) < 1e-15
        assert optimality(terms, x.astype(float)) > 1e-4

    def test_a_point_outside_a_barrier_fails(self):
        assert optimality([P.PoissonLoss([1.0]), P.Linear([-2.0])], [-1], [2], None) > 0.5

    def test_a_nonconvex_point_is_judged_as_stationary(self):
        terms = [P.SquaredNorm(1, [3.0, 1]), P.Sparse(1)]
        assert optimality(terms, [3, 0], None, [0, 1]) < 1e-15
        assert optimality(terms, [0, 1], None, [3, 0]) < 1e-15
        assert optimality(terms, [2, 0], None, [1, 1]) > 0.1
        assert optimality(terms, [3, 1], None, [0, 0]) > 0.1

    def test_a_term_with_only_a_prox_is_graded_like_one_with_a_gradient(self):
        own = [Plain(SHRINK[0], declare=False), SHRINK[1]]
        assert optimality(own, [2], [-1], [1]) < 1e-15
        assert 0.1 < optimality(own, [2 + 1e-6], [-1], [1]) / optimality(SHRINK, [2 + 1e-6], None, [1]) < 10

    def test_a_prox_that_raises_fails_the_test(self):
        class Refusing(Plain):
            def prox(self, x, step):
                raise ValueError

        assert optimality([SHRINK[0], Refusing(P.L1())], [2], None, [1]) == 1

    def test_the_order_of_the_questions_plays_no_part(self):
        planted = Planted()
        early, late = (candidate(planted.terms, planted.x + 1e-5, *planted.duals) for _ in range(2))
        assert early.kkt_optimality(1e-9) == math.inf
        assert early.certificate == late.certificate
        assert late.kkt_optimality(1e-9) == math.inf
        assert early.kkt_optimality() == late.certificate.optimality

    @pytest.mark.parametrize("limits", [P.Box(1, 2), P.tilt(P.Box(1, 2), [0.0]), P.Inequalities([[1.0]], 1, 2)])
    def test_a_large_objective_does_not_put_zero_in_a_set(self, limits):
        assert optimality([P.LeastSquares([[1], [0]], [-0.5, 1e7]), limits], [0], None, [-0.5]) > 0.1

    def test_where_x_and_the_objective_are_0_the_duals_are_graded_at_every_length(self):
        c = np.array([1.0, -2])
        own = [Plain(P.Quadratic(np.eye(2), c)), P.L1(3)]
        assert optimality(own, [0, 0], c + 1e-10, -c) == pytest.approx(1e-10, rel=0.01)
        for width in (1e-20, 1, 1e20):
            moved = Plain(P.translate(P.Box(-width, width), [width / 2] * 2))
            assert optimality([P.Linear(c), moved], [0, 0], None, -c) > 0.1
