"""An objective that has to be right to five digits, a cone behind a map, and the memory that a run gives back."""

import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import sdplib
from random_convex import case, run

from opsplit import Problem, solve
from opsplit.prox import Linear, PSDCone, compose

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


def test_the_reported_objective_is_that_of_the_solution():
    verdict = run(case(70233)).verdict
    assert verdict.word == "right", verdict.reason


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
