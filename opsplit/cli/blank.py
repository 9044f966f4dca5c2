"""A study's comparison as if it had run, on which the options of its tables and plots can be tried."""

import math
from itertools import product
from typing import Any

import numpy as np

from opsplit.comparison import Comparison, recording
from opsplit.comparison.rows import COUNTS, Key, Outcome, numbered
from opsplit.comparison.study import Study


def blank_comparison(study: Study) -> Comparison:
    """Return a comparison in which every run has converged at once."""
    record = study.settings.record
    outcomes: dict[Key, Outcome] = {}
    for label in study.problems:
        history = {name: np.ones(1) for name in recording.for_solve(record, None)}
        if "path" in record and math.prod(study.problem(label.name, label.seeds[0]).shape or (2,)) == 2:
            history |= {"x": np.eye(2), "solution": np.ones((1, 2))}
        counts: dict[str, Any] = dict.fromkeys(COUNTS, 1)
        blank = Outcome("converged", "", True, objective=1.0, residual=1.0, elapsed=1.0, history=history, **counts)
        runs = product(label.seeds, study.solvers, numbered(study.starts))
        outcomes |= {(label.name, seed, solver.name, start): blank for seed, solver, start in runs}
    return Comparison(study.problems, study.solvers, outcomes, starts=study.starts)
