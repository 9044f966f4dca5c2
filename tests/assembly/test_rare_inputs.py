"""Terms far from the origin, a cone behind a map, a wide fit in 32 bits, and the memory that a run gives back."""

import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import sdplib

from opsplit import Problem, Solver, solve
from opsplit.prox import (
    L0,
    L1,
    MCP,
    Box,
    ElasticNet,
    Huber,
    LeastSquares,
    Linear,
    LogPoissonLoss,
    NonNegative,
    PSDCone,
    Smooth,
    Sparse,
    SquaredNorm,
    compose,
    tilt,
    translate,
)

LARGE_RUNS = """
import gc, os, pathlib
import numpy as np
from opsplit import Problem, Solver, solve
from opsplit.prox import SquaredNorm, TotalVariation
from opsplit.stopping import MaxIterations

def resident_after(picture):
    solve(Problem(SquaredNorm(1, picture), TotalVariation(0.1)), Solver(stop=MaxIterations(2)))
    gc.collect()
    return int(pathlib.Path("/proc/self/statm").read_text().split()[1]) * os.sysconf("SC_PAGE_SIZE")

y = np.random.default_rng(0).random((1500, 1500))
before = resident_after(y[:50, :50])
print((max(resident_after(y) for _ in range(3)) - before) / y.nbytes)
"""


def test_a_semidefinite_cone_behind_a_map_is_certified():
    if not (path := Path(os.environ.get("OPSPLIT_DATA", ""), "sdp", "mcp100.dat-s")).exists():
        pytest.skip("Set OPSPLIT_DATA to the folder that holds sdp/mcp100.dat-s.")
    c, (F,) = sdplib.read(path)
    cone = compose(PSDCone(), F[:, 1:], np.reshape(F[:, [0]].toarray(), (100, 100)))
    result = solve(Problem(Linear(c), cone), max_iterations=1000)
    assert (result.converged, result.objective) == (True, pytest.approx(226.1574, abs=1e-4))


@pytest.mark.skipif(sys.platform != "linux", reason="it reads the size of the process from /proc")
def test_the_memory_of_large_runs_goes_back_to_the_system():
    """A run holds some tens of copies of the picture. The allocator may keep a few."""
    copies = subprocess.run([sys.executable, "-c", LARGE_RUNS], capture_output=True, text=True, check=True).stdout
    assert float(copies) < 10


def test_a_run_starts_where_its_terms_are_translated_to():
    far = np.full(3, 1e6)
    problem = Problem(translate(Box(0, 1), far), SquaredNorm(1, far + 2))
    assert np.abs(next(Solver().iterate(problem)).x - far).max() < 10
    np.testing.assert_allclose(solve(problem).solution - far, 1, rtol=1e-8)


def test_a_far_bound_does_not_draw_the_start_away():
    result = solve(Problem(translate(NonNegative(), np.full(3, -1e12)), Huber(), SquaredNorm(1, np.full(3, 0.5))))
    assert result.converged
    np.testing.assert_allclose(result.solution, 0.25, rtol=1e-7)


@pytest.mark.parametrize("penalty", [Sparse(4), L0(0.02), MCP(0.1, 3.0)], ids=repr)
def test_a_wide_nonconvex_fit_in_32_bits_converges(penalty):
    rng = np.random.default_rng(0)
    A = (rng.standard_normal((60, 5000)) / np.sqrt(60)).astype(np.float32)
    b = A[:, :4] @ np.array([3, -2, 2, 1], np.float32)
    result = solve(Problem(LeastSquares(A, b), penalty))
    assert (result.converged, result.solution.dtype) == (True, np.float32)
    gradient = A.T @ (A @ result.solution.astype(float) - b)
    assert np.abs(gradient[np.abs(result.solution) > 0.3]).max() < 1e-3


@pytest.mark.parametrize("make", [L1, Linear, SquaredNorm, lambda c: ElasticNet(c, c), lambda c: tilt(Huber(), c)])
def test_data_in_32_bits_leave_a_prox_its_64(make):
    rng = np.random.default_rng(0)
    data, x = rng.random(5).astype(np.float32), 3 + rng.random(5)
    np.testing.assert_allclose(make(data).prox(x, 0.137), make(data.astype(float)).prox(x, 0.137), rtol=1e-14)


def test_a_loss_that_overflows_at_the_start_is_taken_by_its_prox():
    fit = Smooth(lambda x: float(np.sum((x + 1000) ** 2)) / 2, lambda x: x + 1000, 1.0, convex=True)
    result = solve(Problem(fit, compose(LogPoissonLoss([1, 1]), np.eye(2), [-1000, -1000])))
    assert result.converged
    np.testing.assert_allclose(result.solution, -1000, atol=1e-4)
