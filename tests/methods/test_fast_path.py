"""The fast path gives the plain path's iterates, in one pass over A."""

import numpy as np
import pytest
from support import Plain, keep_largest, regression

from opsplit import Problem, Solver, solve
from opsplit.accelerators import Anderson, LineSearch
from opsplit.linalg.basis import SparseCoordinates
from opsplit.prox import L1, Affine, LeastSquares, Sparse, SquaredDistance, SquaredNorm, from_projection
from opsplit.schemes import RAAR, DouglasRachford, Halpern, PeacemanRachford, Relaxed, ShiftedPeacemanRachford
from opsplit.steps import Adaptive, InverseLipschitz, Safe
from opsplit.stopping import MaxIterations

A, b = regression(40, 520, k=10)
USERS_OWN = from_projection(lambda w: keep_largest(w, 6))
CASES = {
    "dr": (LeastSquares(A, b), Sparse(6), Solver(DouglasRachford(), InverseLipschitz(2)), 10_000),
    "shifted": (LeastSquares(A, b), USERS_OWN, Solver(ShiftedPeacemanRachford(2.2), Safe(paper=True)), 10_000),
    "pr": (LeastSquares(A, b), L1(0.2), Solver(PeacemanRachford(), 1.0), 10_000),
    "distance": (SquaredDistance(Affine(A, b)), Sparse(6), Solver(ShiftedPeacemanRachford(), Safe()), 300),
    "halpern": (Affine(A, b), L1(), Solver(Halpern(), 0.1), 300),
    "raar": (Affine(A, b), Sparse(6), Solver(RAAR(0.5), 1.0), 300),
    "second": (L1(0.2), LeastSquares(A, b), Solver(Relaxed(1.5), Adaptive()), 300),
    "anderson": (LeastSquares(A, b), L1(0.2), Solver(), 30),
    "search": (LeastSquares(A, b), Sparse(6), Solver(Relaxed(1.5), Safe(), accelerator=LineSearch()), 15),
    "complex": (LeastSquares(A + 1j * A[::-1], b), L1(0.2), Solver(Relaxed(1.5), 1.0), 300),
}


@pytest.mark.parametrize("case", CASES)
def test_fast_and_plain_paths_give_the_same_iterates(case):
    f, g, solver, count = CASES[case]
    fast, plain = solver.iterate(Problem(f, g)), solver.iterate(Problem(Plain(f), Plain(g)))
    errors = [np.abs(one.x - other.x).max() for one, other, _ in zip(fast, plain, range(count), strict=False)]
    assert max(errors) < (1e-7 if case in ("anderson", "search") else 1e-10)


@pytest.mark.parametrize(
    ("g", "solver"),
    [
        (USERS_OWN, Solver(DouglasRachford(), 1.0, MaxIterations(200))),
        (Sparse(6), Solver(ShiftedPeacemanRachford(), Safe(), MaxIterations(200))),
        (L1(0.2), Solver(Relaxed(1.5), Adaptive(), accelerator=Anderson())),
        (Sparse(6), Solver()),
    ],
)
def test_dense_vectors_are_rarely_multiplied_by_a(monkeypatch, g, solver):
    dense, coordinates = [], SparseCoordinates.__call__
    monkeypatch.setattr(SparseCoordinates, "__call__", lambda self, x: dense.append(x.all()) or coordinates(self, x))
    result = solve(Problem(LeastSquares(A, b), g), solver)
    assert len(dense) >= result.iterations
    assert sum(dense) <= 0.1 * result.iterations


@pytest.mark.parametrize("scheme", [DouglasRachford(), Relaxed(1.5), Halpern()])
def test_a_huge_variable_takes_the_iterates_of_a_small_one(scheme):
    copies, center = 10_001, np.array([3.0, -1, 0.2, 0, 7])
    small, huge = (Solver(scheme, 0.7).iterate(Problem(SquaredNorm(2, np.tile(center, n)), L1())) for n in (1, copies))
    for one, many, _ in zip(small, huge, range(8), strict=False):
        assert np.array_equal(many.x, np.tile(one.x, copies))
        assert many.residual == pytest.approx(copies**0.5 * one.residual)


def test_one_factorisation_serves_every_step_and_every_weight(monkeypatch):
    calls, eigh = [], np.linalg.eigh
    monkeypatch.setattr(np.linalg, "eigh", lambda gram: calls.append(gram.shape) or eigh(gram))
    f, result = LeastSquares(A, b), None
    for weight in (0.5, 0.2, 0.1):
        result = solve(Problem(f, L1(weight)), x0=result, record="step")
    assert calls == [(40, 40)]


def test_a_subclass_that_changes_the_prox_is_not_bypassed():
    class Counted(LeastSquares):
        calls = 0

        def prox(self, x, step):
            Counted.calls += 1
            return super().prox(x, step)

    solve(Problem(Counted(A, b), Sparse(6)), Solver(DouglasRachford(), 1.0, MaxIterations(7)))
    assert Counted.calls == 7
