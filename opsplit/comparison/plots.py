"""Performance profiles and maps of the success rate."""

from collections.abc import Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from opsplit.comparison import figures
from opsplit.comparison.rows import COSTS, COUNTS, ERROR, Outcome, Row
from opsplit.core import checks
from opsplit.core.errors import OpsplitValueError

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.axis import Axis
    from matplotlib.figure import Figure

_MOST_ANNOTATED = 150


def profile(
    instances: Iterable[Mapping[str, Outcome]], solvers: Sequence[str], cost: str, ax: "Axes | None"
) -> "Figure":
    """Draw, for each solver, the share of instances solved within a factor τ of the cheapest success."""
    column = COSTS[checks.choice("cost", cost, COSTS)]
    # In an unfinished study, only the instances on which every solver has run can be compared.
    if not (whole := [runs for runs in instances if runs and len(runs) == len(solvers)]):
        raise OpsplitValueError("No instance has been run by every solver. Finish the study first.")
    counted = [name for name in solvers if _has_counted([runs[name] for runs in whole], column)]
    spent = [[getattr(runs[name], column) if runs[name].success else np.inf for name in counted] for runs in whole]
    costs = np.array([each for each in spent if None not in each], float)
    if not costs.size:
        raise OpsplitValueError(f"The runs have not counted their {cost}. Name another cost, or run the study anew.")
    words = cost if cost == "time" else figures.cost_label(column)
    if column in COUNTS and not costs.all():  # nothing is a multiple of 0
        costs, words = costs + 1, f"1 + {words}"
    best = costs.min(axis=1, keepdims=True)
    ratios = np.divide(costs, best, out=np.full_like(costs, np.inf), where=np.isfinite(costs) & (best > 0))
    ratios[(costs == best) & np.isfinite(costs)] = 1
    widest = max(2.0, float(ratios[np.isfinite(ratios)].max(initial=1)) ** 1.05)

    figure, (panel,) = figures.panels(1, ax, (4.8, 3.2))
    lines, names = [], []
    for index, name in enumerate(solvers):
        names.append(name if name in counted else f"{name} (not counted)")
        if name not in counted:
            lines += panel.plot([], [], linestyle="")
            continue
        own = ratios[:, counted.index(name)]
        factors = np.unique([1, *own[np.isfinite(own)], widest])
        shares = np.searchsorted(np.sort(own), factors, side="right") / len(own)
        lines += panel.step(factors, shares, where="post", **figures.style(index))
    panel.set_xscale("log", base=2)
    panel.xaxis.set_major_formatter("{x:g}")
    panel.yaxis.set_major_formatter("{x:.0%}")
    panel.set(xlim=(1, widest), ylim=(-0.02, 1.02))
    panel.set(xlabel=f"{words}, as a multiple of the best", ylabel="instances solved")
    figures.tidy(panel)
    figures.legend([panel], lines, names, own=ax is None)
    return figure


def _has_counted(runs: Sequence[Outcome], cost: str) -> bool:
    """Whether a solver counts this cost. A baseline may not, and to drop its instances would favour some others."""
    spent = [getattr(run, cost) for run in runs if run.status != ERROR]
    return not spent or any(each is not None for each in spent)


def success_map(
    rows: Sequence[Row],
    of_problems: Sequence[str],
    of_solvers: Sequence[str],
    x: str | None,
    y: str | None,
    ax: "Axes | None",
) -> "Figure":
    """Draw the share of successes in each cell. `of_problems` and `of_solvers` are the axes of their grids."""
    if not rows:
        raise OpsplitValueError("No run has ended, so there is nothing to plot. Run the study first.")
    on_grid = len(of_problems) > 1 and all(row[axis] is not None for row in rows for axis in of_problems[:2])
    defaults = [name for name in (of_problems[:2] if on_grid else ("problem", "solver")) if name not in (x, y)]
    known = ["problem", "solver", *of_problems, *of_solvers]
    x = defaults.pop(0) if x is None else checks.choice("x", x, known)
    y = defaults.pop() if y is None else checks.choice("y", y, known)
    if x == y:
        raise OpsplitValueError(f"x and y are both {x!r}. Name two different columns.")
    rows = [row for row in rows if row[x] is not None and row[y] is not None]
    if not rows:
        raise OpsplitValueError(f"No run has both {x} and {y}. Name two columns that occur together.")

    groups = {"": rows}
    if not {x, y} & {"solver", *of_solvers}:
        groups = {name: [row for row in rows if row["solver"] == name] for name in _distinct(rows, "solver")}
    across, up = _distinct(rows, x), _distinct(rows, y)
    size = (max(3.0, 0.5 * min(len(across), 20) + 0.8), max(2.2, 0.3 * min(len(up), 20) + 1.2))
    figure, axes = figures.panels(len(groups), ax, size, ", or name a solver")
    for panel, (name, group) in zip(axes, groups.items(), strict=True):
        counts = np.zeros((2, len(up), len(across)))
        for row in group:
            counts[:, up.index(row[y]), across.index(row[x])] += row["success"], 1
        rates = 100 * counts[0] / np.where(counts[1] > 0, counts[1], np.nan)
        image = panel.imshow(rates, origin="lower", aspect="auto", cmap="viridis", vmin=0, vmax=100)
        for j, i in np.argwhere(counts[1] > 0) if rates.size <= _MOST_ANNOTATED else ():
            text, colour = f"{counts[0, j, i]:.0f}/{counts[1, j, i]:.0f}", "black" if rates[j, i] > 55 else "white"
            panel.text(i, j, text, ha="center", va="center", color=colour, fontsize=8)
        long = max(len(_tick(value)) for value in across) > 6
        slanted: dict[str, Any] = {"rotation": 35, "ha": "right"} if long else {}
        _label_axis(panel.xaxis, x, across, **slanted)
        _label_axis(panel.yaxis, y, up)
        figures.title(panel, name)
    figure.colorbar(image, ax=axes, label="success (%)", aspect=30)
    return figure


def _label_axis(axis: "Axis", name: str, values: Sequence[object], **style: Any) -> None:
    shown = [figures.words(_tick(value)) for value in values]
    axis.set_ticks(range(len(values)), [text for text, _ in shown], **style)
    for tick, (_, properties) in zip(axis.get_major_ticks(), shown, strict=True):
        tick.label1.set(**properties)
    figures.write(axis.label, name)


def _distinct(rows: Sequence[Row], column: str) -> list[Any]:
    return list(dict.fromkeys(row[column] for row in rows))


def _tick(value: object) -> str:
    return f"{value:.4g}" if isinstance(value, float) else str(value)
