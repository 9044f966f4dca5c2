"""Seeded convex problems, each with a twin in CVXPY that says how a run on it should end.

A problem is drawn in a well-scaled variable u, where its twin is stated, and handed to opsplit in a user's variable
x = origin + unit·u, with the objective multiplied by `worth`.

    drawn = case(7)
    print(drawn.description)
    if drawn.truth.kind != "doubtful":
        print(judge(drawn, solve(drawn.problem, x0=drawn.x0)))

`raw_case` draws a second family, with the huge numbers and awkward columns of raw data.
"""

from random_convex.cases import Case
from random_convex.drawing import case
from random_convex.judging import Verdict, judge
from random_convex.raw import raw_case, run_raw
from random_convex.running import Ending, run
from random_convex.truths import Truth

__all__ = ["Case", "Ending", "Truth", "Verdict", "case", "judge", "raw_case", "run", "run_raw"]
