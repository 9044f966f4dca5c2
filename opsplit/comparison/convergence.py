"""Convergence plots: of single runs, or of the median over a family's seeds with a band around it."""

import math
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple, Protocol, TypeAlias

import numpy as np

from opsplit.comparison import figures
from opsplit.comparison.rows import COSTS, ERROR, Outcome, own_quantities
from opsplit.core import checks
from opsplit.core.arrays import Array
from opsplit.core.errors import OpsplitTypeError, OpsplitValueError
from opsplit.loop.observers import QUANTITIES

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure
    from matplotlib.lines import Line2D

Runs: TypeAlias = Mapping[str, Outcome]
"""The runs on one instance, by solver."""

_PREFERRED = ("residual", "optimality", "objective", "merit", "step")
_VANISHING = ("residual", "optimality")
_QUARTILES = 0.5
_MOST_POINTS = 2000  # more than a figure is wide, in pixels
_MOST_TICKS = 8
_LOG_SPAN = 100  # a logarithmic axis needs two decades to have readable ticks


class HasRate(Protocol):
    """What `worst_case` returns."""

    @property
    def rate(self) -> float: ...


class _Curve(NamedTuple):
    spent: Array
    values: Array


def share(band: bool | float) -> float:
    """Return the share of the seeds that a band holds, which is 0 for no band."""
    if isinstance(band, bool | np.bool_):
        return _QUARTILES if band else 0
    return checks.number("band", band, above=0, at_most=1)


def rates(bound: object, solvers: Sequence[str]) -> dict[str, float]:
    """Return the `bound` argument as a rate for each solver that it names."""
    if not isinstance(bound, Mapping | None):
        raise OpsplitTypeError(
            f"bound must be a mapping from solvers' names to rates, but got {checks.brief(bound)}. "
            f"Pass one such as {{{solvers[0]!r}: worst_case(scheme, *terms, step=step)}}."
        )
    return {
        checks.choice("In bound, the solver", name, solvers): checks.number(
            f"bound[{name!r}]", getattr(given, "rate", given), at_least=0, infinite=True
        )
        for name, given in (bound or {}).items()
    }


def draw(
    panels: Mapping[str, Sequence[Runs]],
    solvers: Sequence[str],
    quantity: str | None,
    against: str,
    band: float,
    bounds: Mapping[str, float],
    ax: "Axes | None",
) -> "Figure":
    """Draw each panel's instances under its title, with a line for each solver."""
    cost = COSTS[checks.choice("against", against, COSTS)]
    every = [(solver, run) for instances in panels.values() for runs in instances for solver, run in runs.items()]
    source, label, gap = _chosen(quantity, [run for _, run in every])
    if cost != "iterations" and not any(cost in run.history for _, run in every):
        anew = 'with "proxes" in record' if cost == "proxes" else "anew"
        raise OpsplitValueError(
            f"No run has counted its {against}. Plot against another cost, or run the study {anew}."
        )
    if bounds and not gap and source in QUANTITIES and source not in _VANISHING:
        raise OpsplitValueError(f'bound is for a quantity that falls to 0, not the {source}. Plot the "residual".')

    figure, axes = figures.panels(len(panels), ax, (4.8, 3.2), ", or name a problem")
    drawn: set[str] = set()
    for panel, (title, instances) in zip(axes, panels.items(), strict=True):
        curves = [_curves(runs, source, cost, gap=gap) for runs in instances]
        drawn.update(*curves)
        lines, bands, guides = [], [], []
        for index, solver in enumerate(solvers):
            if own := [each[solver] for each in curves if solver in each]:
                converged = all(runs[solver].status == "converged" for runs in instances if solver in runs)
                bands += [_band(panel, own, band, index)] if len(own) > 1 else []
                lines.append(_line(panel, own, index, converged=converged))
                if bounds.get(solver, 1) < 1:
                    worst = [_at_rate(curve, bounds[solver]) for curve in own]
                    guides.append((_over_seeds(worst, 0.5), index))
        _scale(panel, lines, np.concatenate([np.empty(0), *bands]))
        for curve, index in guides:  # the runs alone set the axis
            panel.plot(*curve, scaley=False, **_guide(index))
        panel.set_xlabel(figures.cost_label(cost))
        panel.locator_params(axis="x", integer=cost != "elapsed", nbins=6)
        figures.write(panel.yaxis.label, label)
        figures.title(panel, title)
        figures.tidy(panel)
    figures.legend(axes, *_key(solvers, every, drawn, bounds, several=len(axes) > 1), own=ax is None)
    return figure


def _chosen(quantity: str | None, runs: Sequence[Outcome]) -> tuple[str, str, bool]:
    """Return the history to draw, its axis's label, and whether the lowest value is to be subtracted."""
    recorded, own = {name for run in runs for name in run.history}, own_quantities(runs)
    if quantity is None:
        by_all = recorded.intersection(*(run.history for run in runs if run.history))  # a baseline has no residual
        choices = [name for names in (by_all, recorded) for name in (*_PREFERRED, *own) if name in names]
        quantity = choices[0] if choices else _PREFERRED[0]
    labels = {**QUANTITIES, "gap": "objective − lowest reached", **{name: name for name in own}}
    gap = checks.choice("quantity", quantity, labels) == "gap" and quantity not in own
    source = "objective" if gap else quantity
    if source not in recorded:
        raise OpsplitValueError(f'No run has a history of the {source}. Pass record=["{source}"] to compare.')
    return source, labels[quantity], gap


def _curves(runs: Runs, source: str, cost: str, *, gap: bool) -> dict[str, _Curve]:
    """Leave out what an axis cannot hold. A diverging run passes 1e150 on its way to overflow."""
    curves = {}
    for solver, run in runs.items():
        values = run.history.get(source, np.empty(0))
        if source == "optimality" and len(values) and run.optimality is not None:
            values = np.append(
                values[:-1], run.optimality
            )  # the termination check used this, which may have better duals
        spent = _iterations(run, len(values)) if cost == "iterations" else run.history.get(cost)
        if len(values) and spent is not None:
            curves[solver] = _Curve(spent, np.where(np.abs(values) < 1e150, values, np.nan))
    if not gap:
        return curves
    lowest = min((np.fmin.reduce(curve.values, initial=np.inf) for curve in curves.values()), default=0)
    return {solver: _Curve(spent, values - lowest) for solver, (spent, values) in curves.items()}


def _iterations(run: Outcome, points: int) -> Array | None:
    """A baseline's history ends with its answer, which is no further iteration and may be all that it showed."""
    if run.iterations is None:
        return None
    return np.append(np.arange(1, points), run.iterations) if run.residual is None else np.arange(1, points + 1)


def _band(panel: "Axes", curves: Sequence[_Curve], band: float, index: int) -> Array:
    """Shade this share of one solver's runs, and return the heights of the edges."""
    spent, high = _over_seeds(curves, 0.5 + band / 2)
    low = _quantile(_reached(curves, spent), 0.5 - band / 2)
    panel.fill_between(spent, low, high, color=figures.style(index)["color"], alpha=0.18, linewidth=0)
    return np.concatenate([low, high])


def _line(panel: "Axes", curves: Sequence[_Curve], index: int, *, converged: bool) -> "Line2D":
    """Draw one solver. A line that ends must not be read as one that converged."""
    return panel.plot(*_over_seeds(curves, 0.5), **_ending(converged=converged), **figures.style(index))[0]


def _at_rate(curve: _Curve, rate: float) -> _Curve:
    """Return what a run would show if each iteration multiplied its first value by the rate."""
    return _Curve(curve.spent, curve.values[0] * rate ** np.arange(len(curve.values)))


def _guide(index: int) -> dict[str, Any]:
    return figures.style(index) | {"linestyle": "-", "linewidth": 4, "alpha": 0.3, "zorder": 1}


def _scale(panel: "Axes", lines: "Sequence[Line2D]", edges: Array) -> None:
    """Choose a vertical scale that also holds the bands' `edges`, and mark the last point that each line can show."""
    heights = [np.asarray(line.get_ydata()) for line in lines]
    every = np.concatenate([np.empty(0), *heights])
    log = _suits_log(every)
    if log and (any(values[-1] == 0 for values in heights) or (edges <= 0).any()):
        # A logarithmic axis would end an exact run at the value before, which may be far above its tolerance. It would
        # also drop those corners of a band, and join the others across the median.
        every = np.concatenate([every, edges])
        least, most = np.log10([every[every > 0].min(), np.nanmax(every)])
        room = max(1, (most - least) / 10)  # decades, so that the label of 0 stands clear
        panel.set_yscale("symlog", linthresh=10 ** np.floor(least), linscale=room)
        panel.locator_params(axis="y", numticks=_MOST_TICKS)
        log = False
    elif log:
        panel.set_yscale("log", nonpositive="mask")
    for line, values in zip(lines, heights, strict=True):
        line.set_markevery(np.flatnonzero(values > 0 if log else np.isfinite(values))[-1:].tolist())


def _ending(*, converged: bool) -> dict[str, Any]:
    return {"marker": "o", "markersize": 4} if converged else {"marker": "x", "markersize": 7, "markeredgewidth": 1.6}


def _over_seeds(curves: Sequence[_Curve], level: float) -> _Curve:
    """Return a quantile of the runs, from where half of them have begun to where that share of them has ended.

    Beyond that it would be the value of a run that has ended, and look like a stall.
    """
    if len(curves) == 1:
        return curves[0]
    first = np.median([curve.spent[0] for curve in curves])
    last = np.quantile([curve.spent[-1] for curve in curves], level, method="higher")
    costs = np.unique(np.concatenate([curve.spent for curve in curves]))
    costs = costs[(first <= costs) & (costs <= last)]
    costs = costs[np.linspace(0, len(costs) - 1, min(len(costs), _MOST_POINTS)).round().astype(int)]
    return _Curve(costs, _quantile(_reached(curves, costs), level))


def _reached(curves: Sequence[_Curve], costs: Array) -> Array:
    """Return for each cost a sorted column of what the runs had reached.

    A run that has ended keeps its last value. Dropping it would leave only the slow runs, and bend the median up. One
    that is slow to start counts with its first value.
    """
    return np.sort([values[np.searchsorted(spent[1:], costs, side="right")] for spent, values in curves], axis=0)


def _quantile(ordered: Array, level: float) -> Array:
    """A NaN is sorted last, so that one diverged run does not hide the others."""
    position = level * (len(ordered) - 1)
    low, high = ordered[math.floor(position)], ordered[math.ceil(position)]
    between: Array = low + position % 1 * (high - low)
    return between


def _suits_log(values: Array) -> bool:
    positive = values[values > 0]
    return bool(positive.size and not (values < 0).any() and positive.max() > _LOG_SPAN * positive.min())


def _key(
    solvers: Sequence[str],
    every: Sequence[tuple[str, Outcome]],
    drawn: set[str],
    bounds: Mapping[str, float],
    *,
    several: bool,
) -> "tuple[list[Artist], list[str]]":
    """Return the legend's lines and names, which say how each solver's runs ended."""
    from matplotlib.lines import Line2D

    lines: list[Artist] = []
    names = []
    for index, solver in enumerate(solvers):
        if not (statuses := Counter(run.status for name, run in every if name == solver)):
            continue
        if solver not in drawn and statuses.keys() != {ERROR}:
            lines.append(Line2D([], [], linestyle=""))
            names.append(f"{solver} (not recorded)")
            continue
        ended = (
            next(iter(statuses)) if len(statuses) == 1 else f"{statuses['converged']} of {statuses.total()} converged"
        )
        lines.append(Line2D([], [], **figures.style(index)))
        names.append(solver if ended == "converged" else f"{solver} ({figures.status_label(ended)})")
        if solver in bounds:
            lines.append(Line2D([], [], visible=bounds[solver] < 1, **_guide(index)))
            names.append(f"{solver} at worst: {figures.rate_label(bounds[solver])}")
    if several and any(run.status != "converged" for _, run in every):
        lines.append(Line2D([], [], color="0.3", linestyle="", **_ending(converged=False)))
        names.append("did not converge")
    return lines, names
