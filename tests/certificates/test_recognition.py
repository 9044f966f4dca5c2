"""Problems whose solution has to be reached and then recognised, also by a run that goes on from a result."""

import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse, stats
from scipy.sparse.linalg import aslinearoperator

from opsplit import OpsplitError, Problem, Solver, Status, Variable, solve
from opsplit import prox as P
from opsplit import schemes as S

f32 = np.float32


def quietly(*args, **options):
    with warnings.catch_warnings(action="ignore"):
        return solve(*args, **options)


class ProxThenGradient:
    """Forward-backward steps until the signs have settled, and then gradient steps on both terms."""

    def __init__(self, own_terms, switch):
        self.own_terms, self.switch = own_terms, switch

    def bind(self, run):
        (f, g), count = run.terms or (run.f, run.g), 0

        def update(x, step):
            nonlocal count
            count += 1
            forward = x - step * f.gradient(x)
            z = g.prox(forward, step) if count <= self.switch else forward - step * g.gradient(x)
            return z, x, z

        return update


@pytest.mark.parametrize("own_terms", [True, False])
@pytest.mark.parametrize("switch", [0, 5, 30])
def test_the_duals_follow_a_scheme_that_turns_to_gradients(own_terms, switch):
    rng = np.random.default_rng(0)
    A, b = rng.standard_normal((30, 8)), 10 * rng.standard_normal(30)
    norm = P.from_functions(np.linalg.norm, P.L2Norm().prox, gradient=lambda x: x / np.linalg.norm(x), convex=True)
    problem, step = Problem(P.LeastSquares(A, b), norm), 1 / np.linalg.norm(A, 2) ** 2
    by_prox, result = (
        solve(problem, Solver(ProxThenGradient(own_terms, when), step), x0=np.ones(8), record="optimality")
        for when in (10**6, switch)
    )
    assert result.iterations <= 1.2 * by_prox.iterations
    assert result.history["optimality"][-2] < 1e-7
    assert_allclose(result.duals[1], result.solution / np.linalg.norm(result.solution), atol=1e-7)


def projector(n, angles):
    """Parallel rays through an n x n picture, with each pixel shared between its two nearest."""
    (i, j), bins, pixels, views = np.indices((n, n)) - (n - 1) / 2, 3 * n // 2, np.arange(n * n), []
    for angle in np.linspace(0, np.pi, angles, endpoint=False):
        below, share = np.divmod((i * np.cos(angle) + j * np.sin(angle)).ravel() + bins / 2, 1)
        entries = np.r_[1 - share, share], (np.r_[below, below + 1].astype(int), np.r_[pixels, pixels])
        views.append(sparse.csr_array(entries, shape=(bins + 2, n * n)))
    return sparse.vstack(views, format="csr")


def tomography(*terms):
    (i, j), A = np.indices((64, 64)) - 31.5, projector(64, 30)
    picture = 1.0 * (i * i + j * j < 600) + (np.abs(i - 5) + np.abs(j) < 10)
    b = A @ picture.ravel() + 0.3 * np.random.default_rng(0).standard_normal(A.shape[0])
    return Problem(P.LeastSquares(aslinearoperator(A), b), *terms), None, np.zeros((64, 64))


def with_an_operator(terms, solver):
    rng = np.random.default_rng(0)
    A = rng.standard_normal((60, 600)) * (rng.random((60, 600)) < 0.05)
    return Problem(*terms(aslinearoperator(A), rng.standard_normal(60))), solver, np.zeros(600)


ITERATIVE = {
    "graph form": lambda: tomography(P.TotalVariation(0.1), P.NonNegative()),
    "consensus": lambda: tomography(P.SquaredNorm(), P.NonNegative()),
    "pair": lambda: with_an_operator(lambda A, b: (P.Affine(A, b), P.Huber(1.0)), Solver(S.DouglasRachford(), 1.0)),
    "own terms": lambda: with_an_operator(
        lambda A, b: (P.LeastSquares(A, b), P.SquaredNorm(0.1), P.NonNegative()), Solver(S.Ryu(), 1.0)
    ),
}


@pytest.mark.parametrize("name", ITERATIVE)
def test_conjugate_gradients_go_on_where_they_were(name):
    problem, solver, result = ITERATIVE[name]()
    whole = solve(problem, solver, x0=result)
    assert_allclose(quietly(problem, solver, x0=whole, max_iterations=1).solution, whole.solution, atol=1e-5)
    for _ in range(2 + whole.iterations // 25):
        if (result := quietly(problem, solver, x0=result, max_iterations=50)).converged:
            break
    assert result.converged
    assert result.objective == pytest.approx(whole.objective, rel=1e-6)


def barrier(edge=0.0, **facts):
    return P.Smooth(lambda x: -np.log(x - edge).sum(), lambda x: -1 / (x - edge), **facts)


class TestBarriers:
    @pytest.mark.parametrize("convex", [None, True])
    @pytest.mark.parametrize("edge", [0.0, 5.0])
    def test_under_inequalities(self, edge, convex):
        limits = P.Inequalities([[1, 1, 0], [0, 1, 1]], upper=1 + 2 * edge)
        result = solve(Problem(barrier(edge, convex=convex), limits), x0=np.full(3, edge + 0.25))
        assert result.converged
        assert result.objective == pytest.approx(np.log(27 / 4), rel=1e-7)

    @pytest.mark.parametrize("solver", [None, Solver(S.DouglasRachford()), Solver(S.Ryu())])
    def test_between_two_half_spaces(self, solver):
        problem = Problem(P.HalfSpace([1, 1, 0], 11), barrier(5.0, convex=True), P.HalfSpace([0, 1, 1], 11))
        result = solve(problem, solver, x0=np.full(3, 5.25))
        assert_allclose(result.solution - 5, [2 / 3, 1 / 3, 2 / 3], rtol=1e-6)

    def test_the_prox_of_a_point_outside_the_domain(self):
        x = np.array([-3.0, 0.0, 2.0])
        assert_allclose(barrier(convex=True).prox(x, 0.5), (x + np.sqrt(x * x + 2)) / 2, rtol=1e-12)

    def test_a_start_outside_the_domain_is_named(self):
        with pytest.raises(OpsplitError, match="Pass an x0 inside its domain"):
            solve(Problem(barrier(5.0), P.Inequalities([[1, 1]], upper=11)), x0=np.zeros(2))


def squared_distances(n):
    return (np.arange(n)[:, None] - np.arange(n)) ** 2.0


def transport(a, b):
    return Problem(P.Linear(squared_distances(len(a))), P.Simplex(a, axis=1), P.Simplex(b, axis=0))


def monotone_cost(a, b):
    """On a line, the plan that matches the quantiles is the cheapest."""
    sums = [np.cumsum(each, dtype=float) for each in (a, b)]
    knots = np.unique(np.r_[0, sums[0], sums[1]])
    s, t = (np.searchsorted(each, (knots[1:] + knots[:-1]) / 2).clip(max=len(a) - 1) for each in sums)
    return np.diff(knots) @ (s - t) ** 2.0


def marginals(n, seed):
    a, b = np.random.default_rng(seed).random((2, n))
    a[::3] = b[1] = 0
    return a / a.sum(), b / b.sum()


class TestTransport:
    def test_binomial_marginals(self):
        result = solve(transport(*stats.binom.pmf(np.arange(21), 20, [[0.2], [0.7]])))
        assert result.converged
        assert result.objective == pytest.approx(100.2907284, rel=1e-8)

    @pytest.mark.parametrize("dtype", [float, f32])
    @pytest.mark.parametrize(("n", "p", "q"), [(20, 0.5, 0.1), (30, 0.1, 0.9)])
    def test_other_marginals_with_thin_tails(self, n, p, q, dtype):
        a, b = stats.binom.pmf(np.arange(n + 1), n, [[p], [q]])
        result = solve(transport(a.astype(dtype), b), max_iterations=10_000)
        assert result.converged
        assert result.objective == pytest.approx(monotone_cost(a, b), rel=1e-6)

    def test_a_total_of_zero(self):
        assert_allclose(solve(transport([0, 1], [0.5, 0.5])).solution, [[0, 0], [0.5, 0.5]], atol=1e-9)
        a, b = marginals(12, 0)
        result = solve(transport(a, b))
        assert result.objective == pytest.approx(monotone_cost(a, b), rel=1e-7)
        assert not result.solution[::3].any()

    def test_a_total_of_zero_beside_caps(self):
        x = np.array([[1, 2.0], [3, 4]])
        assert_allclose(P.Simplex([0, 1], 0.7, axis=1).prox(x, 1.0), [[0, 0], [0.3, 0.7]], atol=1e-15)
        with pytest.raises(ValueError, match=r"only 0\.4 of total"):
            P.Simplex([0, 1], [[0, 0], [0.2, 0.2]], axis=1)
        with pytest.raises(ValueError, match="total"):
            P.Simplex([-1, 1], axis=1)

    def test_a_total_in_32_bits(self):
        problem = transport(f32([0.1, 0.9]), [0.5, 0.5])
        result = solve(problem, max_iterations=1000)
        assert result.converged
        assert sum(term(result.solution) for term in problem.terms) == pytest.approx(0.4, rel=1e-6)

    @pytest.mark.parametrize("form", ["named", "affine", "inequalities"])
    def test_other_forms_of_rounded_marginals(self, form):
        (a, b), X = marginals(20, 6), Variable("X", (20, 20))
        rows = np.r_[np.kron(np.eye(20), np.ones(20)), np.kron(np.ones(20), np.eye(20))]
        sides, cost = f32(np.r_[a, b]), P.Linear(squared_distances(20).ravel())
        terms = {
            "named": [P.compose(term, X) for term in transport(f32(a), b).terms],
            "affine": [cost, P.Affine(rows, sides), P.NonNegative()],
            "inequalities": [cost, P.Inequalities(rows, sides, sides), P.NonNegative()],
        }
        result = solve(Problem(*terms[form]), max_iterations=3000)
        assert result.converged
        assert result.objective == pytest.approx(monotone_cost(a, b), rel=1e-6)

    def test_totals_that_differ_by_more_than_rounding_stay_infeasible(self):
        assert quietly(transport(f32([0.1, 0.901]), [0.5, 0.5])).status is Status.INFEASIBLE


def poisson_minimum(A, y):
    """By Newton's method, with halving."""
    x = np.zeros(A.shape[1])

    def value(x):
        with np.errstate(over="ignore"):
            return np.exp(A @ x).sum() - y @ A @ x

    for _ in range(100):
        means = np.exp(A @ x)
        move = np.linalg.solve(A.T * means @ A, A.T @ (y - means))
        x = min((x + move / 2**k for k in range(40)), key=value)
    return value(x)


class TestPoissonRegression:
    @pytest.mark.parametrize("x0", [None, [5.0, 30.0]])
    def test_one_huge_count(self, x0):
        t, y = 3 * np.linspace(-1, 1, 30) ** 3, np.arange(30) % 3
        y[17] = 50_000
        result = solve(Problem(P.compose(P.LogPoissonLoss(y), np.c_[np.ones(30), t])), x0=x0, max_iterations=1000)
        assert result.converged
        assert result.objective == pytest.approx(-321140.594, abs=1e-3)

    @pytest.mark.parametrize("seed", range(6))
    def test_counts_of_zero_and_rows_of_uneven_size(self, seed):
        rng = np.random.default_rng(seed)
        A, y = np.c_[np.ones(50), rng.standard_normal((50, 3)) ** 3], rng.poisson(1, 50)
        y[0] = 10**seed
        result = solve(Problem(P.compose(P.LogPoissonLoss(y), A)), max_iterations=1000)
        assert result.converged
        assert result.objective == pytest.approx(poisson_minimum(A, y), rel=1e-8)
