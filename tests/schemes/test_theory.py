"""Step bounds, merits and guarantees."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from support import Plain, regression, states

from opsplit import OpsplitError, Problem, Solver, solve
from opsplit.accelerators import Anderson, LineSearch
from opsplit.prox import L0, L1, Box, Huber, LeastSquares, Quadratic, Sparse, SquaredNorm, translate
from opsplit.schemes import (
    RAAR,
    DouglasRachford,
    Ergodic,
    ForwardBackward,
    Halpern,
    PeacemanRachford,
    Relaxed,
    ShiftedPeacemanRachford,
)
from opsplit.steps import InverseLipschitz, Safe, Schedule
from opsplit.stopping import MaxIterations


def quadratic(random, lowest, n=6):
    """A quadratic that is bounded below if it is convex, as the theorems assume: its null space has no slope."""
    rotation, _ = np.linalg.qr(random.standard_normal((n, n)))
    eigenvalues = np.r_[lowest, 1, random.uniform(lowest, 1, n - 2)] * 10 ** random.uniform(-2, 2)
    return Quadratic(rotation * eigenvalues @ rotation.T, rotation @ (random.standard_normal(n) * (eigenvalues != 0)))


def largest_rise(scheme, step, lowest, seed, accelerator=None):
    random = np.random.default_rng(seed)
    g = Sparse(2, 5.0) if lowest < 0 or seed % 3 == 0 else [L0(0.3), Box(-1, 1)][seed % 3 - 1]
    f = translate(Huber(0.5), random.standard_normal(6)) if lowest == 0 and seed % 2 else quadratic(random, lowest)
    solver = Solver(scheme, step, MaxIterations(40), accelerator)
    merit = solve(Problem(f, g), solver, x0=3 * random.standard_normal(6), record="merit").history["merit"]
    return np.diff(merit).max() / np.abs(merit).max()


BOUNDS = [
    (PeacemanRachford(), 0.8, True, 0.4),
    (PeacemanRachford(), 0.1, False, 1),
    (ShiftedPeacemanRachford(5), 0, True, 1 / 12),
    (ShiftedPeacemanRachford(2.2), 0, True, 0.2 / 3.2**2),
    (ShiftedPeacemanRachford(5), 0, False, 1 / 6),
    (ShiftedPeacemanRachford(0.5), 0, False, 1 / 1.5),
    (ShiftedPeacemanRachford(2), -1, False, 1 / 3),
    (DouglasRachford(), 0, True, 1.5**0.5 - 1),
    (DouglasRachford(), 0, False, 1),
    (DouglasRachford(), -1, False, 0.5),
    (Relaxed(1.8), -0.5, False, 0.2),
    (Relaxed(0.5), -0.5, False, 1),
    (ForwardBackward(), -1, False, 1),
]


@pytest.mark.parametrize(("scheme", "lowest", "paper", "bound"), BOUNDS)
def test_safe_takes_the_bound_and_the_merit_never_rises_within_it(scheme, lowest, paper, bound):
    f = Quadratic(np.diag([4.0, 4 * lowest]))
    result = solve(Problem(f, Sparse(1, 1.0)), Solver(scheme, Safe(0.5, paper=paper), MaxIterations(3)))
    assert result.state.step == pytest.approx(0.5 * bound / 4)
    assert result.guarantee is not None
    assert max(largest_rise(scheme, Safe(paper=paper), lowest, seed) for seed in range(25)) < 1e-12


@pytest.mark.parametrize(("scheme", "lowest"), [(Relaxed(1.5), 0), (Relaxed(1), -1), (ShiftedPeacemanRachford(2), 0)])
def test_the_merit_never_rises_under_the_line_search(scheme, lowest):
    assert max(largest_rise(scheme, Safe(), lowest, seed, LineSearch()) for seed in range(40)) < 1e-12


def test_the_merit_does_rise_beyond_the_bound():
    assert max(largest_rise(ShiftedPeacemanRachford(1), InverseLipschitz(0.65), 0, seed) for seed in range(25)) > 1e-6


def test_the_merit_is_the_papers():
    A, b = regression()
    f, alpha = LeastSquares(A, b), 5 * np.linalg.norm(A, 2) ** 2
    result = solve(Problem(f, Sparse(3)), Solver(ShiftedPeacemanRachford(5), Safe(), MaxIterations(3)), record="merit")
    x, y, z, step = result.state.x, result.state.y, result.state.z, result.state.step
    papers = f(y) + alpha / 2 * (y @ y - z @ z) - 3 / (2 * step) * (y - z) @ (y - z) + (x - y) @ (z - y) / step
    assert result.history["merit"][-1] == pytest.approx(papers)


@pytest.mark.parametrize(
    ("scheme", "paper", "smooth_first", "missing"),
    [
        (PeacemanRachford(), False, True, "strongly convex"),
        (ShiftedPeacemanRachford(1.5), True, True, "beta > 2"),
        (Halpern(), False, True, "convex"),
        (RAAR(), False, True, "convex sets"),
        (DouglasRachford(), False, False, "lipschitz"),
    ],
)
def test_safe_names_the_missing_assumption(scheme, paper, smooth_first, missing):
    terms = [LeastSquares(*regression()), Sparse(3)]
    with pytest.raises(OpsplitError, match=missing):
        solve(Problem(*(terms if smooth_first else terms[::-1])), Solver(scheme, Safe(paper=paper)))


@pytest.mark.parametrize(
    ("step", "accelerator", "declare", "reason"),
    [
        (InverseLipschitz(3), None, True, "not below the proven bound"),
        (Schedule(lambda t: 0.01 / t), None, True, "still changing"),
        (0.01, Anderson(), True, "Anderson needs convex terms"),
        (0.01, None, False, "lipschitz"),
    ],
)
def test_a_run_that_no_theorem_covers_says_why(step, accelerator, declare, reason):
    problem = Problem(Plain(LeastSquares(*regression()), declare), Sparse(3))
    result = solve(problem, Solver(DouglasRachford(), step, MaxIterations(20), accelerator), x0=np.zeros(50))
    assert result.guarantee is None
    assert reason in result.message


def test_convex_problems_are_covered_at_any_step():
    problem = Problem(LeastSquares(*regression()), L1(0.1))
    assert "minimiser" in solve(problem, Solver(DouglasRachford(), 1e3, MaxIterations(5))).guarantee


@pytest.mark.parametrize("scheme", [Relaxed(0.7), Halpern(restart=0), RAAR(0.8), ForwardBackward()])
def test_schemes_follow_their_formulas(scheme):
    f, g, step = SquaredNorm([1, 2, 3], [3, -1, 0.2]), L1(0.5), 0.3
    x = x0 = np.array([1.0, 2.0, -1.0])
    for k, state in enumerate(states(Solver(scheme, step), Problem(f, g), 12, x0)):
        y = f.prox(x, step)
        z = g.prox(2 * y - x, step)
        x = {
            Relaxed: x + 0.7 * (z - y),
            Halpern: x0 / (k + 2) + (k + 1) / (k + 2) * (x + 2 * (z - y)),
            RAAR: 0.8 * (x + z - y) + 0.2 * y,
            ForwardBackward: g.prox(x - step * f.weight * (x - f.center), step),
        }[type(scheme)]
        assert_allclose(state.x, x, atol=1e-14)


def test_the_ergodic_mean_is_not_called_converged_before_it_is():
    problem = Problem(SquaredNorm(1, [3.0]), L1())
    result = solve(
        problem,
        {
            "scheme": {"name": "ergodic", "scheme": "douglas-rachford"},
            "step": 0.5,
            "stop": {"name": "residual", "rtol": 1e-3},
        },
    )
    assert result.converged
    assert result.solution == pytest.approx(2, rel=1e-3)
    with pytest.raises(OpsplitError, match="convex g"):
        solve(Problem(SquaredNorm(1, [3.0]), Sparse(1)), Solver(Ergodic(DouglasRachford()), 1))
