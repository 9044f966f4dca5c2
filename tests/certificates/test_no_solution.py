"""Farkas vectors and rays: true candidates pass, false ones do not, and a result's hold by independent arithmetic."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse
from scipy.sparse.linalg import aslinearoperator
from support import Plain, fails

from opsplit import Problem, Solver, Status, solve
from opsplit import prox as P
from opsplit.certificates.infeasibility import farkas_vector
from opsplit.certificates.unboundedness import ray
from opsplit.model.model import Model
from opsplit.schemes import DouglasRachford, PrimalDual

STORED = [np.asarray, sparse.csr_array, aslinearoperator]
SUM, DIFFERENCE = np.array([[1.0, 1]]), np.array([[1.0, -1]])


def proof(terms, x, *directions):
    model = Model(terms, x := np.array(x, float))
    given = {block.key: np.array(each, float) for block, each in zip(model.blocks, directions, strict=True)}
    with np.errstate(all="ignore"):
        found = farkas_vector(model, model.blocks, x, given)
    return found and [*found.values()]


def ray_of(terms, direction, x=(0.5, 0.5)):
    with np.errstate(all="ignore"):
        return ray(Model(terms, x := np.array(x, float)), x, {}, np.array(direction, float))


class TestFarkasVector:
    @pytest.mark.parametrize("unit", [1e-20, 1, 1e20])
    def test_boxes_apart(self, unit):
        boxes = [P.Box(0, unit), P.Box(2 * unit, 3 * unit)]
        first, second = proof(boxes, [unit], [1], [-1])
        assert first > 0
        assert_allclose(second, -first)
        assert proof(boxes, [unit], [-1], [1]) is None
        assert proof(boxes, [unit], [0], [0]) is None
        assert proof(boxes, [unit], [np.nan], [-1]) is None

    @pytest.mark.parametrize("stored", STORED)
    def test_a_rough_candidate_is_completed_by_a_bounded_set(self, stored):
        y, normal = proof([P.Inequalities(stored(SUM), lower=3), P.Box(0, 1)], [1, 1], [-1], [1.2, 0.7])
        assert_allclose(SUM.T @ y + normal, 0, atol=1e-7)

    def test_the_domain_of_a_function_counts_as_a_set(self):
        assert proof([P.tilt(P.Box(0, 1), [5.0]), P.Box(2, 3)], [1], [1], [-1])
        assert proof([P.L1(1e6), P.Box(2, 3)], [1], [1], [-1]) is None

    @pytest.mark.parametrize(
        ("terms", "x", "directions"),
        [
            ([P.Box(0, 1), P.Box(1, 2)], [1], ([1], [-1])),
            ([P.Box(0, 1), P.Box(0.5, 2)], [9], ([1], [-1])),
            ([P.L2Ball(1), P.HalfSpace([-1, 0], -1)], [1, 1e-3], ([1, 0], [-1, 0])),
            ([P.HalfSpace([0, 1], 0), P.HalfSpace([-1e-4, -1], -1)], [0, 0.5], ([0, 1], [0, -1])),
            ([P.Inequalities([[1, 0], [-1, 1e-4]], upper=[0, -1]), P.L1()], [0.5, 0], ([1, 1], [0, 0])),
        ],
        ids=["touching", "overlapping", "tangent", "meeting far away", "through a small column"],
    )
    def test_sets_that_meet_have_none(self, terms, x, directions):
        assert proof(terms, x, *directions) is None

    def test_no_direction_parts_sets_with_a_common_point(self):
        random = np.random.default_rng(0)
        A, x = random.standard_normal((5, 3)), random.standard_normal(3)
        terms = [P.Inequalities(A, upper=A @ x), P.L2Ball(1, x + np.eye(3)[0]), P.Box(x, np.inf)]
        for _ in range(30):
            y, z = random.random(5), -random.random(3)
            assert proof(terms, x + random.standard_normal(3), y, -A.T @ y - z, z) is None


class TestRay:
    @pytest.mark.parametrize(
        "other",
        [
            P.NonNegative(),
            P.L1(0.9),
            P.HalfSpace([1, -1], 0),
            P.LeastSquares(DIFFERENCE, [3]),
            P.Quadratic(DIFFERENCE.T @ DIFFERENCE),
            P.compose(P.Huber(), DIFFERENCE),
            P.compose(P.ElasticNet(1, 1), DIFFERENCE),
            P.Inequalities(DIFFERENCE, -1, 1),
            P.LogisticLoss([1, 1]),
        ],
        ids=lambda term: type(getattr(term, "op", term)).__name__,
    )
    def test_a_ray_passes_from_anywhere_and_its_opposite_does_not(self, other):
        terms = [P.Linear([-1, -1]), other]
        for x in ([0, 0], [0.5, 0.5], [1e12, 1e12]):
            assert_allclose(ray_of(terms, [2, 2 + 1e-11], x), [1, 1])
        for direction in ([-1, -1], [0, 0], [np.inf, 1], [np.nan, 1]):
            assert ray_of(terms, direction) is None

    @pytest.mark.parametrize(
        "other",
        [
            P.L1(1.0),
            P.Box(-np.inf, 1e12),
            P.L2Ball(1e12),
            P.SquaredNorm(1e-20),
            P.LeastSquares([[1, -1], [1, -1.0001]], [0, 0]),
            P.Inequalities([[1, -1], [-0.999999, 1]], upper=[0, 1]),
            P.compose(P.ElasticNet(0, 1), [[1, -1], [1, -0.99999]]),
            P.translate(P.L1(2.0), [1e11, 1e11]),
            P.compose(P.LogPoissonLoss([1.0]), 1e-9 * SUM),
        ],
        ids=lambda term: type(getattr(term, "op", term)).__name__,
    )
    def test_what_bounds_it_however_far_out_is_seen(self, other):
        assert ray_of([P.Linear([-1, -1]), other], [1, 1]) is None

    @pytest.mark.parametrize("size", [1, 1e4, 1e8])
    def test_a_slope_that_rounding_hides_far_out_is_seen(self, size):
        """The gradient of an envelope is a difference, x − prox(x), of which nothing is left beyond 1e16."""
        assert ray_of([P.Linear([-1, -1]), P.envelope(P.L1(2.0), 0.5)], [1, 1], x=(size, size)) is None
        assert ray_of([P.Linear([-1, -1]), P.envelope(P.L1(0.5), 0.5)], [1, 1], x=(size, size)) is not None

    def test_an_infimum_that_is_not_attained_is_no_ray(self):
        assert ray_of([P.LogisticLoss([1, 1]), P.NonNegative()], [1, 1]) is None

    @pytest.mark.parametrize("declare", [True, False])
    def test_nor_is_a_flat_direction_in_which_only_rounding_lowers_the_value(self, declare):
        for a in np.random.default_rng(0).standard_normal((20, 2)):
            assert ray_of([Plain(P.Quadratic(np.outer(a, a), a), declare)], [a[1], -a[0]]) is None

    def test_small_entries_that_spoil_a_ray_are_dropped(self):
        assert_allclose(ray_of([P.Linear([-1, 0]), P.Box([0, 0], [np.inf, 1])], [1, 1e-5]), [1, 0])


SOLVERS = [None, Solver(DouglasRachford()), Solver(PrimalDual())]


def support(y, lower, upper):
    """Return the largest ⟨y, u⟩ within the bounds."""
    return sum(each * (high if each > 0 else low) for each, low, high in np.broadcast(y, lower, upper) if each)


class TestOfAResult:
    @pytest.mark.parametrize(("stored", "solver"), list(zip(STORED, SOLVERS, strict=True)))
    def test_the_farkas_vector_of_a_linear_programme(self, stored, solver):
        random = np.random.default_rng(0)
        A, E, b = random.standard_normal((6, 4)), random.random((1, 4)), np.ones(1)
        upper = np.r_[np.ones(5), -np.abs(A[5]).sum() - 1]
        terms = (
            P.Linear(np.ones(4)),
            P.Inequalities(stored(A), upper=upper),
            P.compose(P.Box(-1, 1), E, b),
            P.Box(-1, 1),
        )
        result = fails(Problem(*terms), solver)
        assert (result.status, result.ray) == (Status.INFEASIBLE, None)
        assert [y.shape for y in result.farkas] == [y.shape for y in result.duals]
        cost, rows, band, box = (y / np.abs(result.farkas[1]).max() for y in result.farkas)
        assert not cost.any()
        assert_allclose(A.T @ rows + E.T @ band + box, 0, atol=1e-6)
        assert support(rows, -np.inf, upper) + support(band, b - 1, b + 1) + support(box, -1, 1) < -1e-3

    @pytest.mark.parametrize("solver", SOLVERS)
    @pytest.mark.parametrize("wrap", [lambda term: term, Plain], ids=["built in", "own"])
    def test_that_of_plain_sets_is_in_the_space_of_x(self, wrap, solver):
        a, centre = np.array([[1.0, 2], [0, -2]]), np.array([[3.0, 3], [1, 0]])
        terms = P.L2Ball(1, centre), P.SquaredNorm(), P.HalfSpace(a, 1)
        result = fails(Problem(*map(wrap, terms)), solver)
        ball, smooth, plane = result.farkas
        multiple = np.sum(plane * a) / np.sum(a * a)
        assert multiple > 0
        assert_allclose([plane, -ball, smooth + plane], [multiple * a] * 3, atol=1e-6 * multiple)
        assert np.sum(ball * centre) + np.linalg.norm(ball) + multiple < 0

    def test_that_of_equations_and_a_simplex(self):
        A, b = np.array([[1.0, 2, 3], [1, 0, -1]]), np.array([4.0, 0])
        normal, simplex = fails(Problem(P.Affine(A, b), P.Simplex(), P.compose(P.L1(), A))).farkas[:2]
        y = np.linalg.lstsq(A.T, normal)[0]
        assert_allclose([A.T @ y, -simplex], [normal] * 2, atol=1e-6 * np.abs(normal).max())
        assert y @ b + simplex.max() < 0

    @pytest.mark.parametrize(("stored", "solver"), list(zip(STORED, SOLVERS, strict=True)))
    def test_the_ray_of_a_quadratic_programme(self, stored, solver):
        random = np.random.default_rng(0)
        A, C, c = random.standard_normal((2, 5)), random.standard_normal((3, 5)), -random.random(5)
        A, C = A - A.mean(axis=1, keepdims=True), C - C.max(axis=1, keepdims=True)
        terms = P.LeastSquares(stored(A), [1, 2]), P.Linear(c), P.Inequalities(stored(C), upper=1), P.NonNegative()
        result = fails(Problem(*terms), solver)
        d = result.ray
        assert (result.status, result.farkas, np.abs(d).max()) == (Status.DIVERGED, None, 1)
        assert "objective is unbounded below" in result.message
        assert_allclose(A @ d, 0, atol=1e-6)
        assert max((C @ d).max(), -d.min()) < 1e-8
        assert c @ d < -0.1

    def test_a_ray_has_the_shape_and_the_units_of_x(self):
        A = np.c_[2000 + np.arange(4.0), 2001 + np.arange(4.0), np.ones(4)]
        d = fails(Problem(P.compose(P.L1(), A, np.ones((4, 2))), P.Linear([[1, 1], [0, 0], [0, 0]]))).ray
        assert d.shape == (3, 2)
        assert np.abs(A @ d).sum() + d[0].sum() < -0.1 * np.abs(d[0]).sum()

    def test_a_ray_beside_sets_that_do_not_meet_is_not_called_unbounded(self):
        result = fails(Problem(P.Linear([0, -1]), P.Inequalities([[1, 0], [-1, 0]], upper=[0, -1])))
        assert (result.status, result.ray) == (Status.INFEASIBLE, None)
        assert_allclose(result.farkas[1] / result.farkas[1].max(), [1, 1], rtol=1e-6)

    def test_a_solved_problem_has_neither(self):
        result = solve(Problem(P.Linear([1, 1]), P.NonNegative()))
        assert (result.farkas, result.ray) == (None, None)


@pytest.mark.parametrize(("lower", "is_ray"), [(0.0, False), (-np.inf, True)])
def test_a_fall_that_only_the_leeway_of_a_constraint_allows_is_no_ray(lower, is_ray):
    """The first entry is free and costs nothing, so a run may drift along it with rounding error in the other."""
    model = Model([P.Linear([0.0, 1.0]), P.Inequalities([[0.0, 2.0]], lower, 1)], np.zeros(2))
    with np.errstate(all="ignore"):
        assert ray(model, np.ones(2), {}, np.array([1, -1e-11])) is None
        assert (ray(model, np.ones(2), {}, np.array([1, -1e-2])) is not None) == is_ray
