"""The iterates of a variable with two entries, drawn over the problem."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np

from opsplit.assembly.placement import precision_of
from opsplit.assembly.problem import Problem
from opsplit.comparison import figures
from opsplit.comparison.rows import Outcome
from opsplit.core.arrays import Array
from opsplit.core.errors import OpsplitValueError
from opsplit.core.libraries import require_host
from opsplit.core.properties import common_shape, properties_of
from opsplit.core.protocols import ProxOperator

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_SAMPLES = 80
_SHADES = ("#F2E6C7", "#B0B0B0", "#C9DDB8")


def check(outcomes: Mapping[str, Outcome]) -> None:
    """Refuse runs that have no path."""
    if not any("x" in outcome.history for outcome in outcomes.values()):
        raise OpsplitValueError(
            'No run on this problem has a path. Pass record=["path"] to compare, for a real variable with two entries.'
        )


def terms_of(problem: Problem) -> Sequence[ProxOperator]:
    """Return the terms as functions of one NumPy array."""
    library = problem._library()
    require_host(library, "the problem", "plot_path")
    return problem._for(library, np.empty(0, precision_of(problem._sources)))._flat_terms


def draw(title: str, outcomes: Mapping[str, Outcome], terms: Sequence[ProxOperator], ax: "Axes | None") -> "Figure":
    """Draw the governing point x and the solution z of each solver: side by side, or all together in `ax`."""
    figure, axes = figures.panels(len(outcomes) if ax is None else 1, ax, (3.4, 3.6))
    centre, radius = _window(list(outcomes.values()))
    line = np.linspace(-radius, radius, _SAMPLES)
    grid = centre + np.stack(np.meshgrid(line, line), axis=-1)
    heights, sets = _scenery(terms, grid)
    for panel in axes:
        _draw_scenery(panel, grid, heights, sets)
        panel.set(xlim=centre[0] + line[[0, -1]], ylim=centre[1] + line[[0, -1]], aspect="equal")

    lines: list[Artist] = []
    names: list[str] = []
    for index, (solver, run) in enumerate(outcomes.items()):
        panel, colour = axes[index % len(axes)], figures.style(index)["color"]
        name = f"{solver} ({figures.status_label(run.status)})"
        figures.title(panel, name if ax is None else title)
        if "x" not in run.history:
            continue
        x, z = (np.where(np.abs(run.history[key]) < 1e150, run.history[key], np.nan).T for key in ("x", "solution"))
        governing = panel.plot(*x, ".:", color=colour, linewidth=0.9, markersize=3, alpha=0.7)
        solution = panel.plot(*z, "o-", color=colour, linewidth=1.3, markersize=3)
        ends = panel.plot(*x[:, 0], "ks", markersize=5) + panel.plot(*z[:, -1], "k*", markersize=10)
        if ax is not None:
            lines, names = [*lines, *solution], [*names, name]
        elif not lines:
            lines, names = [*governing, *solution, *ends], ["x", "solution", "start", "end"]
    figures.legend(axes, lines, names, own=ax is None)
    if ax is None:
        figures.write(figure.suptitle("", fontsize="medium"), title)
    return figure


def _window(runs: list[Outcome]) -> tuple[Array, float]:
    """Return the centre and half-width of a square around the paths. Of one that runs off, only the start counts."""
    points = np.concatenate(
        [
            run.history[key][: 3 if run.status in ("diverged", "infeasible") else None]
            for run in runs
            for key in ("x", "solution")
            if key in run.history
        ]
    )
    points = points[(np.abs(points) < 1e150).all(axis=1)]
    low, high = points.min(axis=0), points.max(axis=0)
    return (low + high) / 2, 0.65 * float((high - low).max()) or 1.0


def _scenery(terms: Sequence[ProxOperator], grid: Array) -> tuple[Array, list[Array]]:
    """Return the sum of the functions on the grid, and its projection onto each set, which shows thin sets too."""
    shape = common_shape(("a term", properties_of(term).shape) for term in terms) or (2,)
    points = grid.reshape(-1, *shape)
    heights, sets = np.zeros(len(points)), []
    for term in terms:
        with np.errstate(all="ignore"):
            if properties_of(term).indicator and not properties_of(term).mapped:
                sets.append(np.array([term.prox(point.copy(), 1.0).reshape(2) for point in points]))
            else:
                heights += [term(point.copy()) for point in points]
    # A thin set moves more of the grid than a solid one, and is drawn on top of it.
    sets.sort(key=lambda projected: np.count_nonzero((projected != grid.reshape(-1, 2)).any(axis=1)))
    return np.ma.masked_invalid(heights.reshape(grid.shape[:2])), sets


def _draw_scenery(panel: "Axes", grid: Array, heights: Array, sets: list[Array]) -> None:
    for index, points in enumerate(sets):
        shade = _SHADES[index % len(_SHADES)]
        panel.scatter(
            points[:, 0], points[:, 1], s=18, marker="s", color=shade, linewidths=0, zorder=0, rasterized=True
        )
    values = np.ma.compressed(heights)
    if values.size and np.ptp(values) > 0:
        levels = np.unique(np.quantile(values, np.linspace(0.04, 0.96, 12) ** 2))
        panel.contour(grid[..., 0], grid[..., 1], heights, levels, colors="0.6", linewidths=0.5, linestyles="solid")
