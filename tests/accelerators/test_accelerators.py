"""Adaptive steps and accelerators: what they gain, and what they refuse."""

from fractions import Fraction
from itertools import pairwise

import numpy as np
import pytest
from numpy.testing import assert_allclose
from support import Plain, real_data, regression, states

from opsplit import OpsplitError, Problem, Solver, Status, prox, schemes, solve
from opsplit.accelerators import Anderson, LineSearch
from opsplit.steps import Adaptive, Clipped, InverseLipschitz, Safe
from opsplit.stopping import MaxIterations, Residual

LASSO = Problem(prox.LeastSquares(*regression(30, 80)), prox.L1(0.05))
DR, SHIFTED = schemes.DouglasRachford(), schemes.ShiftedPeacemanRachford()


@pytest.mark.parametrize(
    ("scheme", "accelerator"),
    [(scheme, accelerator) for scheme in (DR, SHIFTED) for accelerator in (Anderson(), LineSearch())]
    + [(schemes.ForwardBackward(), Anderson())],
)
def test_an_accelerator_reaches_the_same_point_in_fewer_proxes(scheme, accelerator):
    plain, fast = (solve(LASSO, Solver(scheme, Safe(), accelerator=each)) for each in (None, accelerator))
    assert_allclose(fast.solution, plain.solution, atol=1e-6)
    assert fast.evaluations < 0.7 * plain.evaluations
    assert fast.guarantee == plain.guarantee


@pytest.mark.parametrize("scheme", [DR, schemes.Halpern()])
@pytest.mark.parametrize("start", [1e-6, 1e6])
def test_adaptive_recovers_from_a_bad_start(scheme, start):
    result = solve(LASSO, Solver(scheme, Adaptive(start), Residual() | MaxIterations(1000)))
    assert result.objective == pytest.approx(solve(LASSO).objective, rel=1e-9)


def test_clipped_holds_an_adaptive_step():
    steps = solve(LASSO, Solver(DR, Clipped(Adaptive(1e-3), 0.01, 0.3)), record="step").history["step"]
    assert (steps.min(), steps.max()) == (0.01, 0.3)


@pytest.mark.parametrize(("scheme", "step"), [(DR, Safe()), (SHIFTED, Safe()), (DR, InverseLipschitz(11))])
def test_the_line_search_needs_a_third_of_the_proxes_on_colon(scheme, step):
    colon = real_data("colon")
    fast = solve(colon.problem, Solver(scheme, step, accelerator=LineSearch()))
    assert np.abs(colon.problem.f.gradient(fast.solution)[fast.solution != 0]).max() < 1e-5
    with pytest.warns(match="tolerance was not met"):
        plain = solve(colon.problem, Solver(scheme, step, Residual() | MaxIterations(3 * fast.evaluations // 2)))
    assert plain.status is Status.MAX_ITERATIONS


def exact_merit(f, weight, x, step):
    """Return the merit of a quadratic f of three entries and L0(weight) at x, in rational arithmetic."""
    Q, q, x, step, weight = (np.frompyfunc(Fraction, 1, 1)(each) for each in (f.Q, f.q, x, step, weight))
    a, b, c = np.eye(3, dtype=object) + step * Q
    adjugate = np.array([np.cross(b, c), np.cross(c, a), np.cross(a, b)]).T
    y = adjugate @ (x - step * q) / (a @ adjugate[:, 0])
    z = np.array([v if v * v > 2 * step * weight else 0 for v in 2 * y - x])
    return y @ Q @ y / 2 + q @ y + weight * int(np.count_nonzero(z)) + (x - y + (z - y) / 2) @ (z - y) / step


@pytest.mark.parametrize("seed", range(8))
def test_the_line_search_lowers_the_exact_merit_of_an_unbounded_problem(seed):
    """So far out, the rounding of xᵀQx hides the fall from `record="merit"`. The search does not take that value."""
    random = np.random.default_rng(seed)
    M, null = random.standard_normal((2, 3)), np.array([1.0, 2.0, 3.0]) / 14**0.5
    M -= np.outer(M @ null, null)
    f = prox.Quadratic(M.T @ M, 10 * null)
    path = states(Solver(schemes.Relaxed(1.5), Safe(), accelerator=LineSearch()), Problem(f, prox.L0(0.3)), 40)
    assert np.abs(path[-1].x).max() > 1e6
    assert all(new < old for old, new in pairwise(exact_merit(f, 0.3, state.x, state.step) for state in path))


@pytest.mark.parametrize(("step", "judges"), [(Safe(), True), (InverseLipschitz(11), False)])
def test_the_line_search_takes_values_only_where_the_merit_judges(step, judges):
    values = []
    g = prox.from_functions(lambda x: values.append(x) or LASSO.g(x), LASSO.g.prox, convex=True)
    states(Solver(DR, step, accelerator=LineSearch()), Problem(LASSO.f, g), 20)
    assert bool(values) == judges


@pytest.mark.parametrize("accelerator", [None, Anderson(), LineSearch()])
def test_evaluations_are_counted_truly(accelerator):
    f, g, counts = Plain(LASSO.f), Plain(LASSO.g), []
    solver = Solver(DR, Safe(), MaxIterations(40), accelerator)
    result = solve(Problem(f, g), solver, callback=lambda _: counts.append(f.calls + g.calls))
    assert result.evaluations == result.proxes == counts[-1]  # the certificate's own come after those


@pytest.mark.parametrize(
    ("solver", "words"),
    [
        (Solver(SHIFTED, Adaptive()), "only short"),
        (Solver(schemes.ForwardBackward(), Adaptive()), "only short"),
        (Solver(schemes.Halpern(), 1, accelerator=Anderson()), "cannot accelerate"),
        (Solver(schemes.Ergodic(DR), 1, accelerator=LineSearch()), "cannot accelerate"),
        (Solver(schemes.RAAR(), 1, accelerator=LineSearch()), "needs a scheme of the form"),
    ],
)
def test_senseless_combinations_are_refused(solver, words):
    with pytest.raises(OpsplitError, match=words):
        solve(LASSO, solver)


def test_the_line_search_needs_a_smooth_f():
    with pytest.raises(OpsplitError, match="smooth term first"):
        solve(Problem(LASSO.g, LASSO.f), Solver(DR, 1, accelerator=LineSearch()))
