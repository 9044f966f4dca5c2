"""The optimality falls with the error, also where the minimum is 0, and a looser tolerance never costs more."""

import numpy as np
import pytest
from support import regression

from opsplit import Problem, Solver, certify, solve
from opsplit import prox as P
from opsplit.schemes import FISTA, DouglasRachford, PeacemanRachford


def completion(seed=0):
    random = np.random.default_rng(seed)
    X = random.standard_normal((30, 2)) @ random.standard_normal((2, 30))
    mask = 1.0 * (random.random(X.shape) < 0.5)
    return Problem(P.SquaredNorm(mask, mask * X), P.Rank(2)), X, None


def phase_retrieval(seed=0):
    random = np.random.default_rng(seed)
    A, x = random.standard_normal((60, 5)), random.standard_normal(5)

    def misfit(u):
        return (A @ u) ** 2 - (A @ x) ** 2

    return Problem(P.Smooth(lambda u: misfit(u) @ misfit(u) / 4, lambda u: A.T @ (misfit(u) * (A @ u)))), x, x + 0.2


@pytest.mark.parametrize(("made", "solver"), [(completion, Solver(FISTA())), (phase_retrieval, Solver())])
def test_it_falls_with_the_error(made, solver):
    problem, truth, x0 = made()
    record = ["optimality", {"error": lambda state: np.linalg.norm(state.solution - truth) / np.linalg.norm(truth)}]
    history = solve(problem, solver, x0=x0, record=record).history
    between = (history["error"] < 0.1) & (history["error"] > 1e-9)
    assert between.sum() >= 5
    assert np.all(np.abs(np.log10(history["optimality"] / np.sqrt(history["error"]))[between]) < 1)


@pytest.mark.parametrize("seed", [0, 1])
def test_a_cycle_through_the_solution_has_converged(seed):
    problem, X, _ = completion(seed)
    result = solve(problem, Solver(PeacemanRachford()))
    assert result.converged
    assert certify(problem, result.solution).optimality <= 1e-8
    assert np.abs(result.solution - X).max() < 1e-9


def problems():
    A, b = regression(30, 20)
    yield "completion", completion()[0], Solver(FISTA())
    yield "completion, automatic", completion()[0], Solver()
    yield "lasso", Problem(P.LeastSquares(A, b), P.L1(0.05)), Solver()
    yield "lasso by DR", Problem(P.LeastSquares(A, b), P.L1(0.05)), Solver(DouglasRachford(), 1.0)
    yield "deviations", Problem(P.compose(P.L1(), A, b), P.Box(-0.3, 0.3)), Solver()
    yield "basis pursuit", Problem(P.Affine(A[:12], b[:12]), P.L1()), Solver()
    yield "signal", Problem(P.SquaredNorm(1, b), P.TotalVariation(0.1)), Solver()


@pytest.mark.parametrize(("problem", "solver"), [pytest.param(*each, id=name) for name, *each in problems()])
def test_a_looser_tolerance_never_costs_more(problem, solver):
    iterations = [solve(problem, solver, tol=tol).iterations for tol in np.geomspace(0.5, 1e-10, 23)]
    assert iterations == sorted(iterations)
    assert iterations[0] < iterations[-1]
