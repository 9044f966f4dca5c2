"""Converged means solved: small problems that mislead a residual or a first step, each with its right result."""

import pickle
import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.sparse.linalg import aslinearoperator
from support import Plain, fails, regression

from opsplit import ConvergenceWarning, OpsplitError, Problem, Properties, Run, Solver, Status, solve
from opsplit import prox as P
from opsplit.accelerators import Anderson
from opsplit.scalings import Balanced, Equilibrated
from opsplit.schemes import DouglasRachford, ForwardBackward, Halpern, Relaxed, ShiftedPeacemanRachford
from opsplit.steps import Adaptive, InverseLipschitz
from opsplit.stopping import MaxIterations, Residual, TimeLimit

f32 = np.float32
FAR = 1e6 * np.array([-1.0, 2, -1, 3, 1])
OFFSET = np.array([[1000.0, -2000], [3000, 700]])
WIDE = np.array([[3.0, 0, -2, 0, -1], [-2, 2, 2, -3, -1]])

# name: (terms, the start, the solution if it is unique, the objective)
CASES = {
    "one large column": ([P.LeastSquares(np.diag([1e7, 1]), [1e7, 1]), P.NonNegative()], None, [1, 1], 0),
    "a large column in 32 bits": (
        [P.LeastSquares(np.diag(f32([3000, 1])), f32([3000, 1])), P.NonNegative()],
        None,
        [1, 1],
        0,
    ),
    "one small column": ([P.LeastSquares([[0, 3000], [-0.002, 2000]], [2, -4]), P.NonNegative()], None, None, 0),
    "a long step": (
        [P.LeastSquares(f32([[-0.1, 3, -100], [0.1, -1, -200], [0, 1, 100]]), f32([4, 1, 0])), P.NonNegative()],
        None,
        None,
        25 / 12,
    ),
    "one entry hides the others": (
        [P.Quadratic(np.diag([1, 1e10, 3]), [-4, -2e10, -3]), P.Box(-1, [3, 1, 5])],
        None,
        [3, 1, 1],
        -1.5e10 - 9,
    ),
    "far from the origin": (
        [P.SquaredNorm(1, [9999, 10000]), P.L2Ball(3, 10000), P.Box(9997, 10002)],
        None,
        [9999, 10000],
        0,
    ),
    "a minimiser that is rounding noise": (
        [P.LeastSquares([[1, 1]] * 3, [0.1, 0.2, -0.3]), P.L1(0.1), P.translate(P.L2Norm(50), [5, 0])],
        None,
        [5, 0],
        38.07,
    ),
    "a far start": ([P.LeastSquares([[1, 2]], [2]), P.L1(0.1)], [2e13, -1e13], [0, 0.975], 0.09875),
    "a barrier": ([P.tilt(P.NegLogDet(), [[2, 1], [1, 2]]), P.L1(0.1)], None, None, 2 + np.log(3.6)),
    "a barrier in 32 bits": ([P.tilt(P.NegLogDet(), f32([[2, 1], [1, 2]])), P.L1(0.1)], None, None, 2 + np.log(3.6)),
    "counts": ([P.PoissonLoss([1, 4]), P.L1(1.0)], None, [0.5, 2], 5 - 3 * np.log(2)),
    "two columns": ([P.LeastSquares([[-0.001, 0], [0.002, 3000]], [-4, 4]), P.NonNegative()], None, [2400, 0], 1.6),
    "an answer at zero": (
        [P.LeastSquares([[3, 0, 4], [-2, -2, -4], [1, -4, -3]], [1, -1, -3]), P.TotalVariation1D(1), P.L1(18)],
        None,
        [0, 0, 0],
        5.5,
    ),
    "a far kink": (
        [P.LeastSquares(WIDE, WIDE @ FAR), P.translate(P.GroupL2([0, 0, 1, 1, 1], 0.01), FAR)],
        None,
        FAR,
        0,
    ),
    "a prox that rounds": (
        [P.SquaredNorm(1, OFFSET), P.translate(P.L1(), OFFSET), P.translate(P.spectral(P.LInf()), OFFSET)],
        None,
        OFFSET,
        0,
    ),
    "a column of dust": (
        [P.LeastSquares([[1, 1e-17, 0], [0, 0, 1]], [2, 3]), P.Linear([0, 0.5, 0]), P.L1()],
        None,
        [1, 0, 2],
        4,
    ),
}


def is_right(result, name):
    _, _, solution, objective = CASES[name]
    tolerance = 1e-4 if result.solution.dtype == f32 else 1e-6
    near = solution is None or np.allclose(result.solution, solution, rtol=tolerance / 1e3, atol=tolerance)
    return near and result.objective == pytest.approx(objective, rel=tolerance, abs=tolerance)


@pytest.mark.parametrize("name", CASES)
def test_the_default_solves_it(name):
    terms, x0, _, _ = CASES[name]
    result = solve(Problem(*terms), x0=x0, max_iterations=1000)
    assert result.converged
    assert is_right(result, name), (result.solution, result.objective)
    assert 1e-16 < result.state.step < 1e16


@pytest.mark.parametrize("name", CASES)
@pytest.mark.parametrize("opaque", [False, True])
@pytest.mark.parametrize("scheme", [DouglasRachford(), Halpern()])
def test_one_step_either_solves_it_or_says_that_it_has_not(name, opaque, scheme):
    terms, x0, _, _ = CASES[name]
    with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
        result = solve(Problem(*map(Plain, terms) if opaque else terms), Solver(scheme), x0=x0, max_iterations=400)
    assert result.status is Status.MAX_ITERATIONS or (result.converged and is_right(result, name))


@pytest.mark.parametrize(
    "terms",
    [
        [
            P.LeastSquares(
                aslinearoperator(np.array([[3.0, -5, 6], [6, -2, 0], [1, -3, 4], [2, -6, 8]])), [-2, -4, -2, 4]
            ),
            P.Linear([-2, 2, -4]),
        ],
        [P.tilt(P.NegLogDet(), [[4, 1], [1, -2]]), P.L1(0.1)],
    ],
)
def test_unbounded_problems_say_so(terms):
    result = fails(Problem(*terms), max_iterations=2000)
    assert result.status is Status.DIVERGED
    assert "unbounded" in result.message


def test_a_scheme_whose_residual_vanishes_early_goes_on():
    class TextbookADMM:
        def bind(self, run):
            u = np.zeros_like(run.x0)

            def update(z, step):
                x = run.f.prox(z - u, step)
                z = run.g.prox(x + u, step)
                u[...] += x - z
                return z, x, z

            return update

    result = solve(Problem(P.SquaredNorm(1, [3, 2, 5]), P.NonNegative()), Solver(TextbookADMM(), 1))
    assert_allclose(result.solution, [3, 2, 5], rtol=1e-8)


@pytest.mark.filterwarnings("ignore::opsplit.ConvergenceWarning")
@pytest.mark.parametrize("step", [1e-30, 1e-25, 1e-20])
def test_the_rounding_inside_a_prox_is_no_witness(step):
    problem = Problem(*CASES["a prox that rounds"][0])
    assert not solve(problem, Solver(Relaxed(), step, accelerator=Anderson()), max_iterations=400).converged


def test_far_sets_meet_in_a_few_iterations():
    sets = [
        P.HalfSpace([1, 2, 1], 10000),
        P.Box([-50001, 29999, -1], [-49999, 30001, 1]),
        P.translate(P.Simplex(), [-50001, 30000, 0]),
    ]
    result = solve(Problem(*sets), max_iterations=30)
    assert max(np.abs(each.prox(result.solution, 1) - result.solution).max() for each in sets) < 1e-6


@pytest.mark.parametrize("start", [1e-25, 1e25])
def test_an_adaptive_step_recovers(start):
    problem = Problem(P.LeastSquares(*regression()), P.L1(0.1))
    result = solve(problem, Solver(Relaxed(), Adaptive(start)), max_iterations=1000)
    assert result.objective == pytest.approx(solve(problem).objective, rel=1e-9)


def test_going_on_from_an_infeasible_result_is_as_quick_as_from_cold():
    A = np.random.default_rng(0).standard_normal((10, 30))
    line = P.Affine(A, A @ np.full(30, 5.5))
    infeasible = fails(Problem(line, P.Box(-0.3, 0.3)))
    assert infeasible.status is Status.INFEASIBLE
    assert (
        solve(Problem(line, P.Box(5, 6)), x0=infeasible).iterations <= solve(Problem(line, P.Box(5, 6))).iterations + 30
    )


def test_a_time_limit_leaves_no_time_for_polishing_the_solution(monkeypatch):
    class Counted(Plain):
        def prox(self, x, step):
            calls.append(step)
            return super().prox(x, step)

    def wait(state):
        if state.iteration == last:
            monkeypatch.setattr("opsplit.core.costs.perf_counter", lambda: 1e15)
            calls.clear()

    A, b = regression(10, 30)
    problem, calls, last = Problem(Counted(P.Affine(A, b)), P.L1()), [], 0
    solver = Solver(DouglasRachford(), arrange=True)
    last = solve(problem, solver).iterations
    solve(problem, solver, callback=wait)
    monkeypatch.undo()
    unlimited = len(calls)
    solve(problem, solver, callback=wait, time_limit=600)
    assert len(calls) <= 4 < unlimited  # the certificate's own


@pytest.mark.parametrize(
    "solver",
    [
        None,
        Solver(DouglasRachford(), 0.3),
        Solver(ShiftedPeacemanRachford()),
        Solver(ForwardBackward()),
        Solver(scaling=Balanced()),
        Solver(Halpern(), scaling=Equilibrated()),
    ],
)
def test_the_duals_are_subgradients_in_the_order_given(solver):
    A, b = regression(30, 10)
    terms = [P.SquaredNorm(0.5), P.LeastSquares(A, b), P.L1(0.1)]
    order = [2, 0, 1] if solver is None or solver.scheme is None else [0, 1, 2]
    result = solve(Problem(*(terms[i] for i in order)), solver)
    ridge, fit, lasso = (result.duals[order.index(i)] for i in range(3))
    x = result.solution
    assert result.optimality <= 1e-8
    assert_allclose(ridge, 0.5 * x, atol=1e-8)
    assert_allclose(fit, A.T @ (A @ x - b), atol=1e-8)
    assert_allclose(lasso, -ridge - fit, atol=1e-8)
    assert_allclose(lasso[x != 0], 0.1 * np.sign(x[x != 0]), atol=1e-12)
    assert_array_equal(pickle.loads(pickle.dumps(result)).duals[1], result.duals[1])


def test_optimality_follows_the_error_whatever_the_step():
    A, b = regression(30, 10)
    problem = Problem(P.LeastSquares(A, b), P.L1(0.1))
    best = solve(problem, tol=1e-13).solution
    for factor in (1e-9, 0.1, 1, 30):
        solver = Solver(DouglasRachford(), InverseLipschitz(factor), MaxIterations(60))
        result = solve(problem, solver, record=["optimality", {"error": lambda state: np.abs(state.z - best).max()}])
        ratios = (result.history["optimality"] / result.history["error"])[result.history["error"] > 1e-10]
        assert 0.1 < ratios.min() <= ratios.max() < 100
        assert result.optimality == result.history["optimality"][-1]


def test_the_shorthands_for_the_stop():
    problem = Problem(P.LeastSquares(*regression()), P.L1(0.1))
    loose = solve(problem, tol=1e-3, max_iterations=500, time_limit=60)
    assert loose.solver.stop == Residual(1e-3) | MaxIterations(500) | TimeLimit(60)
    assert 1e-8 < loose.optimality <= 1e-3
    assert fails(problem, max_iterations=3).iterations == 3
    assert fails(problem, time_limit=1e-9).status is Status.TIME_LIMIT
    with pytest.raises(OpsplitError, match="tol is a shorthand"):
        solve(problem, Solver(stop=Residual()), tol=1e-3)
    with pytest.raises(OpsplitError, match="max_iterations must be at least 1"):
        solve(problem, max_iterations=0)


@pytest.mark.parametrize(
    ("scale", "step", "cause"),
    [
        (1, 1e-9, "step 1e-09 is likely too short"),
        (1, 1e9, "step 1e[+]09 is likely too"),
        (1e4, 1e-8, "factor of [0-9.]+e[+]0[34]"),
    ],
)
def test_an_unfinished_run_names_its_cause_first(scale, step, cause):
    A, b = regression(30, 10)
    problem = Problem(P.LeastSquares(A * np.r_[scale, np.ones(9)], b), P.L1(0.1))
    with pytest.warns(ConvergenceWarning, match=f"{cause}.*Raise MaxIterations"):
        result = solve(problem, Solver(DouglasRachford(), step), x0=np.ones(10), max_iterations=100)
    assert result.message.isascii()


def test_an_inexact_prox_earns_no_theorem():
    rough = P.from_functions(P.L1(0.1), P.L1(0.1).prox, properties=Properties(convex=True, inexact="it stops early"))
    with pytest.warns(ConvergenceWarning, match="not exact: it stops early"):
        assert solve(Problem(P.LeastSquares(*regression()), rough)).guarantee is None


def test_residual_serves_a_loop_of_ones_own():
    f, g, solver = P.SquaredNorm(1, [3.0]), P.L1(), Solver(DouglasRachford(), 1)
    check = Residual().bind(Run(f, g, solver.scheme, np.zeros(1)))
    assert next(state for state in solver.iterate(Problem(f, g)) if check(state)).z == pytest.approx(2, rel=1e-7)


def test_a_misspelt_declaration_gets_a_warning():
    class Scheme:
        linaer = True
        bind = DouglasRachford().bind

    class Term(Plain):
        propertes = Properties(convex=True)

    with pytest.warns(UserWarning, match="'linaer'.*Did you mean 'linear'"):
        Solver(Scheme())
    with pytest.warns(UserWarning, match="Did you mean 'properties'"):
        Problem(Term(P.L1(), declare=False))


def test_a_loose_tolerance_ends_a_picture_early():
    noisy = np.kron(np.eye(2), np.ones((32, 32))) + 0.1 * np.random.default_rng(0).standard_normal((64, 64))
    problem = Problem(P.SquaredNorm(1, noisy), P.TotalVariation(0.1))
    rough = solve(problem, tol=3e-2)
    assert rough.converged
    assert rough.iterations < 40
    assert rough.objective <= (1 + 3e-2) * solve(problem).objective
