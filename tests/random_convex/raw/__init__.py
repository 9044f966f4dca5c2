"""Seeded problems on raw data. Each is a tame problem, changed in a way that leaves its answer alone.

The change pushes out a number that does not matter, or writes the columns in another basis. A result is mapped back and
graded on the tame twin, where no huge number can hide an error.

    drawn = raw_case(7)
    print(drawn.description)
    result = solve(drawn.problem, x0=drawn.x0)  # or drawn.problem.solve(solver=Opsplit()), if "cvxpy" in drawn.tags
    print(run_raw(drawn))
"""

from random_convex.raw.cases import RawCase
from random_convex.raw.drawing import RAW_KINDS, raw_case
from random_convex.raw.judging import Claim, judge_raw, run_raw

__all__ = ["RAW_KINDS", "Claim", "RawCase", "judge_raw", "raw_case", "run_raw"]
