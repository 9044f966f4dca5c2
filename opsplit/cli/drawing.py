"""The plots of a study."""

import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from opsplit.comparison import Comparison, recording
from opsplit.comparison.rows import COUNTS, Key, Outcome
from opsplit.comparison.study import Study
from opsplit.core.extras import require
from opsplit.specs.source import at
from opsplit.specs.study_spec import Plot

ENDINGS = (".png", ".pdf", ".svg")


def draw(comparison: Comparison, plot: Plot, path: Path | None) -> None:
    """Draw a plot, with no need of a screen."""
    pyplot = require("matplotlib.pyplot", "plot")
    pyplot.switch_backend("agg")
    pyplot.close(getattr(comparison, f"plot_{plot.kind}")(path, **plot.options))


def rehearse(study: Study, plots: Sequence[Plot]) -> None:
    """Draw the plots from blank runs and discard them, so that a wrong option is found before the study, not after."""
    if not plots:
        return
    require("matplotlib.pyplot", "plot")
    record = study.settings.record
    outcomes: dict[Key, Outcome] = {}
    for label in study.problems:
        history = {name: np.ones(1) for name in recording.for_solve(record, None)}
        if "path" in record and math.prod(study.problem(label.name, label.seeds[0]).shape or (2,)) == 2:
            history |= {"x": np.eye(2), "solution": np.ones((1, 2))}
        counts: dict[str, Any] = dict.fromkeys(COUNTS, 1)
        blank = Outcome("converged", "", True, objective=1.0, residual=1.0, elapsed=1.0, history=history, **counts)
        outcomes |= {(label.name, seed, solver.name): blank for seed in label.seeds for solver in study.solvers}
    for index, plot in enumerate(plots):
        with at(f"plots[{index}]"):
            draw(Comparison(study.problems, study.solvers, outcomes), plot, None)
