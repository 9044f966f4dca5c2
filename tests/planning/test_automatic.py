"""`solve(problem)` with nothing tuned, against independent solvers."""

from functools import cache
from itertools import permutations

import cvxpy as cp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from support import Plain, real_data, regression

from opsplit import Problem, Solver, presets, prox, solve
from opsplit.instances import sparse_regression
from opsplit.schemes import RAAR, DouglasRachford, ForwardBackward, Halpern, PeacemanRachford, ShiftedPeacemanRachford
from opsplit.steps import InverseLipschitz

random = np.random.default_rng(7)
A, b = regression(30, 60, seed=7)
T, t = regression(50, 20, seed=8)
E = random.standard_normal((6, 15))
e, cost = E @ random.random(15), E.T @ random.standard_normal(6) + random.random(15)
walk, M, S = random.standard_normal(60).cumsum(), random.standard_normal((7, 5)), random.uniform(-1, 1, (6, 6))
S, DIAGONAL = (S + S.T) / 2, np.eye(6, dtype=bool)
GROUPS = [list(range(i, i + 4)) for i in range(0, 60, 4)]


def fit(x, A=A, b=b):
    return cp.sum_squares(A @ x - b) / 2


# name: (the terms with the data scaled by s, the power of s in the objective, shape, the same problem for CVXPY)
CONVEX = {
    "lasso": (
        lambda s: [prox.LeastSquares(s * A, s * b), prox.L1(0.1 * s * s)],
        2,
        60,
        lambda x: [fit(x) + 0.1 * cp.norm1(x)],
    ),
    "elastic net": (
        lambda s: [prox.LeastSquares(A, s * b), prox.ElasticNet(0.1 * s, 0.5)],
        2,
        60,
        lambda x: [fit(x) + 0.1 * cp.norm1(x) + cp.sum_squares(x) / 4],
    ),
    "group lasso": (
        lambda s: [prox.LeastSquares(A, s * b), prox.GroupL2(GROUPS, 0.2 * s)],
        2,
        60,
        lambda x: [fit(x) + 0.2 * sum(cp.norm2(x[g]) for g in GROUPS)],
    ),
    "non-negative": (
        lambda s: [prox.LeastSquares(s * T, t), prox.NonNegative()],
        0,
        20,
        lambda x: [fit(x, T, t), x >= 0],
    ),
    "box": (
        lambda s: [prox.LeastSquares(A, s * b), prox.Box(-0.05 * s, 0.05 * s)],
        2,
        60,
        lambda x: [fit(x), cp.abs(x) <= 0.05],
    ),
    "basis pursuit": (lambda s: [prox.Affine(E, s * e), prox.L1()], 1, 15, lambda x: [cp.norm1(x), E @ x == e]),
    "linear programme": (
        lambda s: [prox.Linear(cost), prox.Affine(E, s * e), prox.NonNegative()],
        1,
        15,
        lambda x: [cost @ x, E @ x == e, x >= 0],
    ),
    "logistic": (
        lambda s: [prox.Logistic(s * A, np.sign(b)), prox.L1(0.2 * s)],
        0,
        60,
        lambda x: [cp.sum(cp.logistic(-cp.multiply(np.sign(b), A @ x))) + 0.2 * cp.norm1(x)],
    ),
    "total variation": (
        lambda s: [prox.SquaredNorm(1, s * walk), prox.TotalVariation1D(2 * s)],
        2,
        60,
        lambda x: [cp.sum_squares(x - walk) / 2 + 2 * cp.tv(x)],
    ),
    "nuclear": (
        lambda s: [prox.SquaredNorm(1, s * M), prox.Nuclear(1.5 * s)],
        2,
        (7, 5),
        lambda x: [cp.sum_squares(x - M) / 2 + 1.5 * cp.normNuc(x)],
    ),
    "correlation": (
        lambda s: [
            prox.SquaredNorm(1, s * S),
            prox.PSDCone(),
            prox.Box(np.where(DIAGONAL, s, -np.inf), np.where(DIAGONAL, s, np.inf)),
        ],
        2,
        (6, 6),
        lambda x: [cp.sum_squares(x - S) / 2, x == x.T, x >> 0, cp.diag(x) == 1],
    ),
    "four terms": (
        lambda s: [prox.LeastSquares(A, s * b), prox.L1(0.1 * s), prox.L2Norm(0.1 * s), prox.Box(-0.3 * s, 0.3 * s)],
        2,
        60,
        lambda x: [fit(x) + 0.1 * cp.norm1(x) + 0.1 * cp.norm2(x), cp.abs(x) <= 0.3],
    ),
}


@cache
def reference(name):
    objective, *constraints = CONVEX[name][3](cp.Variable(CONVEX[name][2]))
    return cp.Problem(cp.Minimize(objective), constraints).solve(cp.CLARABEL)


@pytest.mark.parametrize("name", CONVEX)
def test_convex_problems_at_three_scales(name):
    terms, power = CONVEX[name][:2]
    results = {scale: solve(Problem(*terms(scale))) for scale in (1, 1e-6, 1e6)}
    for scale, result in results.items():
        assert result.converged
        assert "minimiser" in result.guarantee
        assert result.objective / scale**power == pytest.approx(reference(name), rel=1e-6)
        assert result.iterations <= 5 * results[1].iterations  # an adaptive run follows its own rounding


@pytest.mark.parametrize("name", ["lasso", "box", "basis pursuit", "linear programme", "four terms"])
def test_the_order_of_the_terms_plays_no_part_and_the_sets_are_met(name):
    terms = CONVEX[name][0](1)
    first = solve(Problem(*terms))
    assert Problem(*terms)(first.solution) == first.objective
    for order in permutations(terms):
        assert np.array_equal(solve(Problem(*order)).solution, first.solution)
    assert np.array_equal(solve(Problem(*terms[::-1]), first.solver).solution, first.solution)


def test_the_solution_is_exactly_sparse_and_exactly_in_the_set():
    x = solve(Problem(*CONVEX["four terms"][0](1))).solution
    assert np.abs(x).max() == 0.3
    assert np.count_nonzero(x) == np.count_nonzero(np.abs(x) > 1e-5) < x.size
    x = solve(Problem(*CONVEX["basis pursuit"][0](1))).solution
    assert np.count_nonzero(x) == 6
    assert_allclose(E @ x, e, rtol=0, atol=1e-12)
    circle = Problem(prox.Affine(E[:3], 0.1 * e[:3]), prox.Sphere(1))
    assert circle(solve(circle).solution) == 0
    x = solve(Problem(prox.L1(), prox.L2Ball(1, [3, 0.1, -2]))).solution
    assert x[1] == 0
    assert np.linalg.norm(x - [3, 0.1, -2]) <= 1 + 1e-9


@pytest.mark.parametrize("dtype", [np.float32, np.complex64, np.complex128])
@pytest.mark.parametrize("n", [60, 800], ids=["plain", "fast"])
@pytest.mark.parametrize("g", [prox.L1(0.2), prox.Sparse(4)])
def test_the_type_is_kept(dtype, n, g):
    A, b = regression(30, n)
    if np.dtype(dtype).kind == "c":
        A, b = A + 1j * A[::-1], b * (1 + 0.5j)
    result = solve(Problem(prox.LeastSquares(A.astype(dtype), b.astype(dtype)), g))
    assert result.converged
    assert result.solution.dtype == result.state.x.dtype == dtype
    x, step = result.solution, 0.5 / np.linalg.norm(A, 2) ** 2
    assert_allclose(g.prox(x - step * A.conj().T @ (A @ x - b), step), x, atol=1e-5)


@pytest.mark.parametrize("declared", [(False, False), (True, False), (False, True)])
@pytest.mark.parametrize("g", [prox.L1(0.1), prox.Sparse(4), prox.Box(-0.05, 0.05)])
def test_terms_that_declare_nothing_reach_a_stationary_point(declared, g):
    problem = Problem(Plain(prox.LeastSquares(A, b), declared[0]), Plain(g, declared[1]))
    result = solve(problem, x0=np.zeros(60))
    x, step = result.solution, 0.5 / np.linalg.norm(A, 2) ** 2
    assert result.converged
    assert result.iterations < 2000
    assert_allclose(g.prox(x - step * A.T @ (A @ x - b), step), x, atol=1e-7)


@pytest.mark.parametrize("g", [prox.Sparse(4), prox.L0(0.02), prox.LHalf(0.05), prox.MCP(0.1, 3), prox.SCAD(0.1, 3.7)])
@pytest.mark.parametrize("f", [prox.LeastSquares(A, b), prox.Logistic(np.r_[A, A[:8]], np.sign(np.r_[b, -b[:8]]))])
def test_smooth_plus_nonconvex_starts_long_and_ends_proven(f, g):
    result = solve(Problem(g, f, prox.SquaredNorm(0.01)), record="step")
    x, steps = result.solution, result.history["step"]
    assert result.converged
    assert "stationary" in result.guarantee
    assert steps[0] > 3 * steps[-1]
    step = steps[-1] / 4
    assert_allclose(g.prox(x - step * (f.gradient(x) + 0.01 * x), step), x, atol=1e-7)


def test_an_indefinite_quadratic_gets_only_steps_at_which_its_prox_exists():
    result = solve(Problem(prox.Quadratic(np.diag([1.0, -2.0]), [-0.5, 0.1]), prox.Box(-1, 1)))
    assert_allclose(result.solution, [0.5, -1], atol=1e-7)


def test_two_sets_get_a_feasibility_method():
    A, b = regression(30, 60, noise=0)
    for other in (prox.Sparse(4), prox.L1Ball(10)):
        result = solve(Problem(other, prox.Affine(A, b)))
        assert result.converged
        assert other(result.solution) == result.objective == 0
        assert_allclose(A @ result.solution, b, atol=1e-8)


def test_the_default_beats_dr50_on_table_1():
    problems = [sparse_regression(100, 4000, seed).problem for seed in range(8)]
    ours, theirs = ([solve(problem, solver) for problem in problems] for solver in (None, presets.paper_dr(50)))
    assert sum(result.objective for result in ours) <= sum(result.objective for result in theirs)
    assert sum(result.iterations for result in ours) < sum(result.iterations for result in theirs)


def test_the_default_beats_every_fixed_step_on_colon():
    colon = real_data("colon")
    problem = Problem(colon.problem.f, prox.L1(0.1 * np.abs(colon.A.T @ colon.b).max()))
    target = solve(problem).objective * (1 + 1e-6)
    ours = solve(problem, callback=lambda state: problem(state.z) < target).iterations
    for factor in (1, 10, 100, 1e3, 1e4):
        fixed = {
            "scheme": DouglasRachford(),
            "step": InverseLipschitz(factor),
            "stop": {"name": "max-iterations", "limit": ours},
        }
        assert solve(problem, fixed, record="objective").history["objective"].min() > target


@pytest.mark.parametrize(
    "scheme", [DouglasRachford(), PeacemanRachford(), ShiftedPeacemanRachford(), Halpern(), ForwardBackward()]
)
def test_many_terms_run_with_every_scheme_in_the_users_shape(scheme):
    centers = np.random.default_rng(0).standard_normal((3, 2, 4))
    problem = Problem(*(prox.SquaredNorm(i + 1, center) for i, center in enumerate(centers)), prox.L1(1.2))
    mean, shapes = np.average(centers, axis=0, weights=[1, 2, 3]), set()
    result = solve(problem, Solver(scheme), callback=lambda state: shapes.add(state.z.shape))
    assert_allclose(result.solution, np.sign(mean) * np.maximum(np.abs(mean) - 0.2, 0), atol=1e-7)
    assert shapes == {(2, 4)}


def test_raar_finds_a_point_in_three_sets():
    sets = [prox.L2Ball(1.5, [2, 2]), prox.HalfSpace([1, -1], -0.5), prox.Box(0, 2)]
    x = solve(Problem(*sets), Solver(RAAR())).solution
    assert max(np.abs(each.prox(x, 1) - x).max() for each in sets) < 1e-7


def test_a_warm_start_shortens_a_path():
    f, warm, counts = prox.LeastSquares(A, b), None, np.zeros(2)
    for weight in np.geomspace(0.5, 0.02, 15):
        cold, warm = solve(Problem(f, prox.L1(weight))), solve(Problem(f, prox.L1(weight)), x0=warm)
        assert_allclose(warm.solution, cold.solution, atol=1e-6)
        counts += warm.iterations, cold.iterations
    assert counts[0] < 0.9 * counts[1]
    assert solve(Problem(f, prox.L1(weight)), x0=warm).iterations <= 2


def test_long_steps_stop_short_of_where_a_prox_ceases_to_exist():
    f, shift = prox.LeastSquares(A, b), 5 * np.linalg.norm(A, 2) ** 2
    result = solve(Problem(prox.add_quadratic(f, shift), prox.add_quadratic(prox.Sparse(4), -shift)))
    assert result.converged
    assert np.abs(f.gradient(result.solution)[result.solution != 0]).max() < 1e-5


@pytest.mark.parametrize("seed", range(10))
def test_long_steps_do_not_lead_to_a_saddle_on_a_sphere(seed):
    rng = np.random.default_rng(seed)
    basis = np.linalg.qr(rng.standard_normal((5, 5)))[0]
    for Q in (np.diag([3.0, 2, 1]), basis * rng.uniform(0.3, 1, 5) @ basis.T):
        result = solve(Problem(prox.Quadratic(Q), prox.Sphere()), x0=rng.standard_normal(len(Q)))
        assert result.objective == pytest.approx(np.linalg.eigvalsh(Q)[0] / 2)
