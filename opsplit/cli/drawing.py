"""The plots of a study."""

from pathlib import Path

from opsplit.comparison import Comparison
from opsplit.core.extras import require
from opsplit.specs.study_spec import Plot

ENDINGS = (".png", ".pdf", ".svg")


def draw(comparison: Comparison, plot: Plot, path: Path | None) -> None:
    """Draw a plot, with no need of a screen."""
    pyplot = require("matplotlib.pyplot", "plot")
    pyplot.switch_backend("agg")
    shown = comparison.best() if plot.best else comparison
    pyplot.close(getattr(shown, f"plot_{plot.kind}")(path, **plot.options))
