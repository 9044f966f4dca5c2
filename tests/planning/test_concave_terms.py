"""Problems with concave terms under the automatic choice, and what the certificate says of them."""

import pickle
from itertools import islice

import numpy as np
import pytest
from numpy.testing import assert_allclose

from opsplit import OpsplitError, Problem, Solver, Status, Variable, certify, explain, nonlinear_map, solve
from opsplit import prox as P
from opsplit.core.subgradients import subgradient_at
from opsplit.prox import L1, Box, L2Norm, LeastSquares, minus
from opsplit.schemes import FourOperator, ProximalDCA
from opsplit.stopping import MaxIterations, ObjectiveBelow


def fit(m, n, seed):
    rng = np.random.default_rng(seed)
    A = rng.standard_normal((m, n))
    A /= np.linalg.norm(A, axis=0)
    return A, A[:, : m // 8] @ rng.standard_normal(m // 8) + 0.01 * rng.standard_normal(m)


A, B = fit(24, 40, 0)
W, ZERO = 0.05, np.zeros(4)
LOSS, PENALTY, CONCAVE = LeastSquares(A, B), L1(W), minus(L2Norm(W))
SOLVERS = pytest.mark.parametrize("scheme", [None, ProximalDCA(), FourOperator()], ids=repr)


@pytest.mark.parametrize("share", [0.2, 0.02, 0.002])
@pytest.mark.parametrize("size", [(40, 100), (60, 200), (100, 50), (120, 400)])
def test_l1_minus_l2_in_three_terms_takes_at_most_twice_the_iterations_of_two(size, share):
    for seed in range(3):
        A, b = fit(*size, seed)
        w = share * np.abs(A.T @ b).max()
        two = solve(Problem(LeastSquares(A, b), P.L1MinusL2(w)))
        three = solve(Problem(LeastSquares(A, b), L1(w), minus(L2Norm(w))))
        assert three.converged
        assert three.iterations <= 2 * two.iterations
        assert three.objective == pytest.approx(two.objective, rel=1e-8)


OTHERS = {
    "a fit": ([LOSS, PENALTY], FourOperator),
    "with bounds": ([LOSS, PENALTY, Box(-0.5, 0.5)], FourOperator),
    "with a ridge": ([LOSS, PENALTY, P.SquaredNorm(0.01)], ProximalDCA),
    "a robust loss": ([P.compose(P.Huber(0.1), A, B), PENALTY], ProximalDCA),
    "a logistic loss": ([P.Logistic(A.T, np.sign(A[0] - A[1])), PENALTY], ProximalDCA),
    "in a ball": ([LOSS, PENALTY, P.L2Ball(0.5)], None),
    "equations": ([P.Affine(A, B), PENALTY], None),
    "a nonsmooth loss": ([P.compose(L1(0.2), A, B), PENALTY], None),
    "and a set": ([P.compose(L1(0.2), A, B), PENALTY, Box(-0.5, 0.5)], None),
    "uneven columns": ([LeastSquares(A[:, :8] * 10.0 ** np.arange(-3, 5), B), L1(1e-3), Box(-1e3, 1e3)], FourOperator),
}


@pytest.mark.parametrize("name", OTHERS)
def test_the_answer_minimises_the_convex_problem_with_its_own_tangent(name):
    others, scheme = OTHERS[name]
    problem = Problem(CONCAVE, *others)
    result = solve(problem)
    x = result.solution
    convex = solve(Problem(P.Linear(-W * x / np.linalg.norm(x)), *others))
    assert result.converged
    assert convex.objective == pytest.approx(result.objective, rel=1e-6)
    assert certify(problem, x, result.certificate.duals) == result.certificate
    assert "critical" in result.message
    assert "critical" in result.plan.test
    assert result.guarantee is None or "critical" in result.guarantee
    if scheme is None:
        assert "Tangents replace the concave terms" in result.plan.presolve[0]
    else:
        assert type(result.solver.scheme) is scheme
        assert "concave" in result.plan.decisions[0].reason
    assert solve(problem, x0=pickle.loads(pickle.dumps(result))).iterations <= 30
    assert solve(problem, result.solver).objective == pytest.approx(result.objective, rel=1e-6)


def test_with_tangents_a_user_sees_the_problem_as_it_was_given():
    problem = Problem(*OTHERS["a nonsmooth loss"][0], CONCAVE)
    result = solve(problem, record=["objective", "optimality"])
    assert result.history["objective"][-1] == pytest.approx(result.objective)
    assert any("tangents are renewed" in event.message for event in result.events)
    assert explain(problem).presolve == result.plan.presolve
    target = 1.05 * result.objective
    early = solve(problem, Solver(stop=ObjectiveBelow(target) | MaxIterations(2000)))
    assert early.converged
    assert problem(early.solution) <= target
    *_, last = islice(Solver().iterate(problem), 600)
    assert problem(last.solution) == pytest.approx(result.objective, rel=1e-3)


class ThreeLargest:
    """It has no prox."""

    def __call__(self, x):
        return W * np.sort(np.abs(x))[-3:].sum()

    def subgradient(self, x):
        return W * np.sign(x) * (np.abs(x) >= np.sort(np.abs(x))[-3])


U, EYE = Variable("u", 40), np.eye(40)
ON_U = [P.compose(P.SquaredNorm(), A @ U - B), P.compose(PENALTY, U)]
SAME = {
    "a factor": [LOSS, PENALTY, W * minus(L2Norm())],
    "a factor inside": [LOSS, PENALTY, minus(W * L2Norm())],
    "two halves": [LOSS, PENALTY, minus(L2Norm(W / 2)), minus(L2Norm(W / 2))],
    "behind a map": [LOSS, PENALTY, P.compose(minus(L2Norm(W / 2)), 2 * EYE)],
    "around a map": [LOSS, PENALTY, minus(P.compose(L2Norm(W / 2), 2 * EYE[::-1]))],
    "moved and back": [LOSS, PENALTY, P.translate(minus(P.translate(L2Norm(W), 1.0)), -1.0)],
    "tilted": [P.tilt(LOSS, -0.1), PENALTY, P.tilt(CONCAVE, 0.1)],
    "tilted, with tangents": [P.tilt(LOSS, -0.1), PENALTY, P.tilt(CONCAVE, 0.1), P.L2Ball(100)],
    "by its prox": [LOSS, PENALTY, minus(P.from_functions(L2Norm(W), L2Norm(W).prox))],
    "on an unknown": [*ON_U, P.compose(CONCAVE, U)],
    "around an unknown": [*ON_U, W * minus(P.compose(L2Norm(), U))],
}


@pytest.mark.parametrize("name", SAME)
def test_every_way_to_write_it_has_the_answer_of_the_closed_form(name):
    assert_allclose(solve(Problem(*SAME[name])).solution, solve(Problem(LOSS, P.L1MinusL2(W))).solution, atol=1e-6)


def test_a_gradient_or_a_subgradient_serves():
    by_gradient = solve(Problem(LOSS, PENALTY, minus(P.envelope(PENALTY, 3.0))))
    assert certify(Problem(LOSS, P.MCP(W, 3.0)), by_gradient.solution).optimality < 1e-7
    assert by_gradient.guarantee
    own, by_prox = (
        solve(Problem(LOSS, PENALTY, minus(op)), Solver(ProximalDCA()))
        for op in (ThreeLargest(), P.SortedL1(W * (np.arange(40) < 3)))
    )
    assert_allclose(own.solution, by_prox.solution, atol=1e-6)


def test_many_unknowns_each_with_a_concave_term():
    centres, unknowns = np.linspace(-2, 2, 40), [Variable(f"u{i}", 1) for i in range(40)]
    terms = [P.compose(op, u) for c, u in zip(centres, unknowns, strict=True) for op in (P.SquaredNorm(1, c), CONCAVE)]
    result = solve(Problem(*terms))
    assert_allclose([result[u][0] for u in unknowns], centres + W * np.sign(centres), atol=1e-7)


@pytest.mark.parametrize("scale", [1e-9, 1, 1e9])
@pytest.mark.parametrize("weight", [1e-9, 1, 1e9])
def test_a_subgradient_from_a_prox_is_exact_at_any_scale(scale, weight):
    x = scale * np.array([3, -1e-6, 0, -2, 0.5])
    for op, expected in [(L1(weight), np.sign(x)), (P.SumLargest(2) * weight, [1, 0, 0, 0, 1])]:
        for each in (op, P.from_functions(op, op.prox)):
            assert_allclose(subgradient_at(each, x) / weight, expected, atol=1e-10)
    near = weight * np.array([0, 0, 0.3, 1, -1])
    assert subgradient_at(P.from_functions(L1(weight), L1(weight).prox), x, near)[2] == pytest.approx(near[2])


@SOLVERS
@pytest.mark.parametrize("scale", [1e-9, 1, 1e9])
def test_a_penalty_that_holds_every_entry_at_zero_gives_way_on_the_best_one(scheme, scale):
    pull, w = scale * A.T @ B, 10 * scale
    result = solve(Problem(LeastSquares(A, scale * B), L1(w), minus(L2Norm(w))), Solver(scheme))
    assert_allclose(result.solution, pull * (np.abs(pull) == np.abs(pull).max()), rtol=1e-6)
    assert result.events[0].kind == "restart"


@SOLVERS
@pytest.mark.parametrize(
    ("terms", "least"),
    [
        ([minus(L2Norm()), Box(-1, 1)], -2),
        ([minus(L1()), P.L2Ball()], -2),
        ([minus(P.Quadratic(np.diag([3.0, 2, 1, 0]))), P.L2Ball()], -1.5),
        ([minus(L1()), P.SquaredNorm()], -2),
        ([minus(P.SquaredNorm(1)), P.SquaredNorm(2)], 0),
    ],
)
def test_a_run_does_not_rest_at_a_start_where_the_subgradient_vanishes(terms, least, scheme):
    result = solve(Problem(*terms), Solver(scheme), x0=ZERO)
    assert result.converged
    assert result.objective == pytest.approx(least)


def test_nor_does_it_with_a_nonsmooth_loss():
    result = solve(Problem(P.compose(L1(), A, B), L1(100), minus(L2Norm(100))))
    assert np.count_nonzero(result.solution) == 1
    assert result.objective < 0.9 * np.abs(B).sum()


@SOLVERS
@pytest.mark.parametrize(
    "terms",
    [
        [minus(L2Norm())],
        [L1(), minus(L2Norm(2))],
        [P.SquaredNorm(1), minus(P.SquaredNorm(2))],
        [LeastSquares(A[:2, :4], B[:2]), CONCAVE],  # a run stays in the row space, which has a saddle
        [L1(), minus(P.SquaredNorm(1e-3))],  # 0 is a local minimum
        [P.NonNegative(), P.Linear(np.ones(4)), minus(P.SquaredNorm(1e-3))],
    ],
    ids=str,
)
@pytest.mark.filterwarnings("ignore::opsplit.ConvergenceWarning")
def test_an_unbounded_difference_is_not_called_converged(terms, scheme):
    problem = Problem(*terms)
    result = solve(problem, Solver(scheme), x0=ZERO, max_iterations=300)
    assert result.status in (Status.DIVERGED, Status.MAX_ITERATIONS)
    if result.ray is not None:
        assert problem(1e9 * result.ray) < -1e6


@pytest.mark.filterwarnings("ignore::opsplit.ConvergenceWarning")
def test_with_tangents_there_are_proofs_of_no_solution_too():
    assert solve(Problem(P.compose(L1(), A.T, A[0]), minus(P.SquaredNorm(50)))).ray is not None
    result = solve(Problem(Box(0, 1), P.Affine(np.ones((1, 4)), [9.0]), CONCAVE))
    assert result.status is Status.INFEASIBLE
    assert result.gap == pytest.approx(2.5, rel=1e-4)


@pytest.mark.parametrize("op", [L2Norm(W), P.SortedL1(W * (np.arange(40) < 3)), ThreeLargest()], ids=type)
def test_wrong_points_are_not_certified_whatever_their_duals(op):
    problem = Problem(LOSS, PENALTY, minus(op))
    x = solve(problem).solution
    assert certify(problem, x).optimality < 1e-7
    for wrong in (solve(Problem(LOSS, PENALTY)).solution, 1.001 * x, 0 * x, x + 1e9 * np.linalg.svd(A)[2][-1]):
        gradient, sign = LOSS.gradient(wrong), W * np.sign(wrong)
        cancelling, vast = [None, sign, -gradient - sign], [None, 1e12 * sign - gradient, -1e12 * sign]
        for duals in (None, cancelling, vast, [None, -gradient, 0 * x]):
            assert certify(problem, wrong, duals).optimality > 1e-5


def test_at_a_kink_any_subgradient_may_show_a_point_critical():
    c = np.array([1.5, 0, 0, 0])
    problem = Problem(P.SquaredNorm(1, c), L1(), minus(L2Norm()))
    assert certify(problem, ZERO, [None, c / 1.5, c / 3]).optimality < 1e-12
    assert certify(problem, ZERO, [None, 0 * c, c]).optimality > 0.1
    assert_allclose(solve(problem).solution, c, atol=1e-7)


def test_a_wrong_subgradient_is_not_called_converged():
    class Halved(L2Norm):
        def subgradient(self, x):
            return W / 2 * x / (np.linalg.norm(x) or 1)

    with pytest.warns(UserWarning, match="limit"):
        assert not solve(Problem(LOSS, PENALTY, minus(Halved(W))), max_iterations=700).converged


def test_beside_nonlinear_maps():
    u, centre = Variable("u", 4), np.array([0.5, -0.3, 0.2, 0.4])
    on_the_sphere = solve(Problem(P.compose(P.Point(1.0), (u**2).sum()), P.compose(minus(L1()), u)), x0={u: centre})
    assert_allclose(on_the_sphere.solution, np.sign(centre) / 2, atol=1e-6)
    F = nonlinear_map(np.sinh, lambda x, v: np.cosh(x) * v, like=ZERO)
    x = solve(Problem(P.compose(P.SquaredNorm(), F, centre), minus(L1(W))), x0=centre).solution
    assert_allclose((np.sinh(x) - centre) * np.cosh(x), W * np.sign(x), atol=1e-7)
    with pytest.raises(OpsplitError, match="concave and nonsmooth"):
        solve(Problem(P.SquaredNorm(), P.compose(CONCAVE, F)), x0=centre)


def test_what_cannot_be_subtracted_is_refused():
    with pytest.raises(OpsplitError, match="is a set"):
        minus(Box(0, 1))
    with pytest.raises(OpsplitError, match="must be convex"):
        minus(P.L0())
    with pytest.raises(OpsplitError, match="has no prox"):
        CONCAVE.prox(B, 1.0)
    with pytest.raises(OpsplitError, match=r"minus\(p\)"):
        L1() - L2Norm()
    assert CONCAVE([3, 4]) == -5 * W
