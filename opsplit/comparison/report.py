"""What `compare` returns."""

from __future__ import annotations

import os
from collections.abc import Callable, Iterator, Mapping, Sequence
from itertools import product
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeAlias, cast

from opsplit.assembly.problem import Problem
from opsplit.comparison import convergence, figures, journal, paths, plots, tables
from opsplit.comparison.layout import Bold, Columns, Layout
from opsplit.comparison.rounding import Digits
from opsplit.comparison.row_types import RunRow, SummaryRow
from opsplit.comparison.rows import (
    MEAN_STD,
    MEASURES,
    OPTIONAL,
    Key,
    Label,
    Outcome,
    Row,
    aggregate,
    numbered,
    own_quantities,
)
from opsplit.comparison.starts import best_of
from opsplit.core import checks
from opsplit.core.errors import OpsplitValueError
from opsplit.core.extras import require
from opsplit.core.migration import Migrated

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

File: TypeAlias = str | os.PathLike[str]


class Comparison(Migrated):
    r"""The runs that `compare` returns. Printed, or shown in a notebook, it is a table of the summary.

    Each `to_` method gives the summary, by the given `statistic`, or with `per_run` a line for each run. Those that
    return text also write it to `path`, if that is given. `to_text`, `to_markdown` and `to_latex` round, and take:

    - `columns`: the keys to show, or a mapping from them to their headings.
    - `digits`: a count of significant digits or a format such as ".2f", or a mapping from columns to those. A whole
      part of up to six digits is kept.
    - `bold`: True to mark the best success, costs, objective and optimality on each problem; a list of columns; or a
      mapping from columns to "min" or "max". Figures that are shown alike are all marked. A solver with no success
      cannot have the best cost, unless none has one. An objective that ignores a violated constraint is
      never the best.
    - `solvers_as_columns`: True for a line for each problem, with the solvers side by side.

    Mark mathematics in a name or a heading with `\(` and `\)`. LaTeX, Markdown, notebooks and plots typeset it, and it
    goes to LaTeX as written, with any commands in it. All else is escaped, dollar signs included.

    Each `plot_` method needs the `plot` extra. It returns a matplotlib figure, saves it to `path` if that is given, and
    draws into `ax` if there is one. A PDF that it saves has TrueType fonts. With several starts, a profile and a band
    pool them, and a line of convergence or a path shows the first.
    """

    def __init__(
        self,
        problems: Sequence[Label],
        solvers: Sequence[Label],
        outcomes: Mapping[Key, Outcome],
        build: Callable[[str, int | None], Problem] | None = None,
        starts: int | None = None,
    ) -> None:
        self._problems, self._solvers, self._outcomes, self._build = problems, solvers, outcomes, build
        self._starts = starts
        self._best_of: int | None = None

    @classmethod
    def load(cls, results: File) -> Comparison:
        """Read the results file of a study, finished or not."""
        header, outcomes = journal.load(results)
        return cls(header.problems, header.solvers, outcomes, starts=header.starts)

    def best(self) -> Comparison:
        """Return the comparison of each solver's best start on each instance.

        The best has the lowest objective, among those nearest to the constraints. Its time and counts are the totals
        over the starts, and it is a success if any of them was.
        """
        if self._starts is None:
            return self
        outcomes: dict[Key, Outcome] = {}
        for problem, seed, solver in dict.fromkeys(key[:3] for key in self._outcomes):
            keys = [(problem, seed, solver, start) for start in range(self._starts)]
            if all(key in self._outcomes for key in keys):
                outcomes[problem, seed, solver, None] = best_of([self._outcomes[key] for key in keys])
        best = Comparison(self._problems, self._solvers, outcomes, self._build)
        best._best_of = self._starts
        return best

    def rows(self) -> list[RunRow]:
        """Return a dictionary for each run, in the order of the problems, their seeds, the starts and the solvers.

        The keys are problem, solver, each axis of a grid, seed, start if there are `starts`, status, success,
        iterations, evaluations, objective, residual, elapsed, message, products, factorisations, optimality, proxes if
        `record` names it, and the name of each recorded function, for its last value.

        The status is the value of a `Status`, or "error"; then the measures are None.
        """
        axes = dict.fromkeys(_axes([*self._problems, *self._solvers]))
        optional, own = self._optional(), own_quantities(self._outcomes.values())
        rows = [
            {"problem": problem.name, "solver": solver.name, **axes, **problem.point, **solver.point, "seed": seed}
            | ({} if start is None else {"start": start})
            | {name: getattr(outcome, name) for name in ("status", "success", *MEASURES, "message", *optional)}
            | {name: outcome.last(name) for name in own}
            for problem, seed, start, solver, outcome in self._runs()
        ]
        return cast(list[RunRow], rows)

    def summary(self, statistic: str = "median") -> list[SummaryRow]:
        """Return a dictionary for each problem and solver, with a statistic of each measure of `rows`.

        In place of seed, success and message it has runs, successes and success_rate. Mixed statuses are counted. A run
        that raised is no success, and is left out of the statistic.

        Args:
            statistic: "median", "mean", "min", "max" or "mean-std". The last gives the means, and each sample standard
                deviation under a key such as "elapsed std".
        """
        dropped = [] if self._starts is None else ["start"]
        return cast(list[SummaryRow], aggregate(self.rows(), self._measures(), statistic, dropped))

    def to_text(
        self,
        path: File | None = None,
        *,
        per_run: bool = False,
        statistic: str = "median",
        columns: Columns = None,
        digits: Digits = None,
        bold: Bold = False,
        solvers_as_columns: bool = False,
    ) -> str:
        """Return a table for the terminal, in which a star stands for bold. `Comparison` explains the options."""
        return _written(self._table(per_run, statistic, columns, digits, bold, solvers_as_columns).text(), path)

    def to_markdown(
        self,
        path: File | None = None,
        *,
        per_run: bool = False,
        statistic: str = "median",
        columns: Columns = None,
        digits: Digits = None,
        bold: Bold = False,
        solvers_as_columns: bool = False,
    ) -> str:
        """Return a Markdown table. `Comparison` explains the options."""
        return _written(self._table(per_run, statistic, columns, digits, bold, solvers_as_columns).markdown(), path)

    def to_latex(
        self,
        path: File | None = None,
        *,
        per_run: bool = False,
        statistic: str = "median",
        columns: Columns = None,
        digits: Digits = None,
        bold: Bold = False,
        solvers_as_columns: bool = False,
    ) -> str:
        """Return a LaTeX `tabular`, which needs the booktabs package. `Comparison` explains the options.

        Greek letters, indices and the usual symbols are set as mathematics. Other scripts, such as Chinese, need
        XeLaTeX or LuaLaTeX. pdflatex prints their code points, as it does for a symbol whose package is not loaded.
        """
        return _written(self._table(per_run, statistic, columns, digits, bold, solvers_as_columns).latex(), path)

    def to_csv(self, path: File | None = None, *, per_run: bool = True, statistic: str = "median") -> str:
        """Return every column at full precision, as CSV.

        Text that a spreadsheet would read as a formula gets a leading apostrophe.
        """
        return _written(tables.to_csv(*self._data(per_run, statistic)), path)

    def to_pandas(self, *, per_run: bool = True, statistic: str = "median") -> Any:
        """Return every column as a `pandas.DataFrame`."""
        rows, columns = self._data(per_run, statistic)
        return require("pandas", None).DataFrame(rows, columns=columns)

    def plot_convergence(
        self,
        path: File | None = None,
        *,
        quantity: str | None = None,
        against: str = "iterations",
        problem: str | None = None,
        seed: int | None = None,
        band: bool | float = False,
        bound: Mapping[str, float | convergence.HasRate] | None = None,
        ax: Axes | None = None,
    ) -> Figure:
        """Plot a recorded quantity against a cost, with a line for each solver.

        A line ends in a dot if all its runs converged, and else in a cross. The legend names a solver that lacks what
        is plotted.

        Args:
            path: Where to save the figure.
            quantity: Anything recorded, or "gap": the objective less the lowest that any solver reached. The default is
                the first recorded of residual, optimality, objective, merit, step and your own, preferring those that
                every solver has.
            against: "iterations", "time", "evaluations", "products", "factorisations", or "proxes" if that is recorded.
            problem: The name of the one to show. By default each has a panel.
            seed: The instance of a family to show. By default it is the first.
            band: True for the median over the seeds, within a band that holds the middle half of them; or that share.
                It stops where most runs have ended. Until then each run counts with its latest value, or its first if
                it has not begun. NaN ranks highest, and a run that raised is left out.
            bound: A mapping from solvers' names to rates ρ, or to what `opsplit.analysis.worst_case` returns. Each is
                drawn as the run's first value times ρᵏ. That is a true bound on the residual of a scheme x + λ(z − y),
                and otherwise shows only a rate.
            ax: Where to draw, if not in a new figure.
        """
        chosen = self._problems if problem is None else [self._label(problem)]
        if (share := convergence.share(band)) and seed is not None:
            raise OpsplitValueError("band shows all the seeds, and seed names one. Leave one of the two out.")
        panels = {}
        for label in chosen:
            if share and len(label.seeds) * (self._starts or 1) > 1:
                instances = [runs for runs in self._instances(label) if runs]
                held = "range" if share == 1 else f"middle {share:.0%}"
                unit = "seeds" if self._starts is None else "runs"
                panels[f"{label.name}: median and {held} of {len(instances)} {unit}"] = instances
            else:
                _, title, runs = self._instance(label, seed)
                panels[title] = [runs]
        solvers = [label.name for label in self._solvers]
        bounds = convergence.rates(bound, solvers)
        return figures.saved(convergence.draw(panels, solvers, quantity, against, share, bounds, ax), path, ax)

    def plot_profile(self, path: File | None = None, *, cost: str = "time", ax: Axes | None = None) -> Figure:
        """Plot the share of instances that each solver solves within a factor of the best cost (Dolan and Moré).

        The cost is "time", "iterations", "evaluations", "proxes", "products" or "factorisations".
        A run that is no success counts as unsolved. If a count is 0, 1 is added to all.
        """
        instances = (runs for label in self._problems for runs in self._instances(label))
        begun = {solver for _, _, solver, _ in self._outcomes}
        solvers = [label.name for label in self._solvers if label.name in begun]
        return figures.saved(plots.profile(instances, solvers, cost, ax), path, ax)

    def plot_success(
        self,
        path: File | None = None,
        *,
        x: str | None = None,
        y: str | None = None,
        solver: str | None = None,
        ax: Axes | None = None,
    ) -> Figure:
        """Map the success rate over two columns of the rows, with a panel for each solver that they do not name.

        The columns are by default the first two axes of the problems' grid; failing that, problems and solvers.
        `x` and `y` name an axis, "problem" or "solver". Runs in one cell are pooled. `solver` picks one panel.
        """
        rows, names = self.rows(), [label.name for label in self._solvers]
        if solver is not None:
            rows = [row for row in rows if row["solver"] == checks.choice("solver", solver, names)]
        return figures.saved(plots.success_map(rows, _axes(self._problems), _axes(self._solvers), x, y, ax), path, ax)

    def plot_path(
        self, path: File | None = None, *, problem: str | None = None, seed: int | None = None, ax: Axes | None = None
    ) -> Figure:
        """Plot the iterates of a variable with two entries, over the objective's contours and the sets.

        It needs record=["path"]. There is a panel for each solver, on the first problem unless one is named.
        The variable has to be real. A comparison loaded from a file has no contours or sets to draw.
        """
        label = self._problems[0] if problem is None else self._label(problem)
        seed, title, outcomes = self._instance(label, seed)
        paths.check(outcomes)
        built = None if self._build is None else self._build(label.name, seed)
        terms = () if built is None else paths.terms_of(built)
        return figures.saved(paths.draw(title, outcomes, terms, ax), path, ax)

    def __repr__(self) -> str:
        return self.to_text()

    def _repr_html_(self) -> str:
        return self._table(False, "median").html()

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_build": None}  # the problems may be large, and need not pickle

    def _label(self, problem: str) -> Label:
        labels = {label.name: label for label in self._problems}
        return labels[checks.choice("problem", problem, labels)]

    def _instance(self, label: Label, seed: int | None) -> tuple[int | None, str, dict[str, Outcome]]:
        """Return the seed, the title and each solver's outcome for one instance."""
        if seed is None or label.seeds[0] is None:
            seed = label.seeds[0]
        elif seed not in label.seeds:
            raise OpsplitValueError(f"seed {seed!r} is not one of {label.name!r}. Pass one such as {label.seeds[0]}.")
        title = label.name if seed is None else f"{label.name}, seed {seed}"
        start = numbered(self._starts)[0]
        return seed, title if start is None else f"{title}, start {start}", self._on(label, seed, start)

    def _instances(self, label: Label) -> Iterator[dict[str, Outcome]]:
        """Yield each solver's outcome, for each seed and start."""
        return (self._on(label, seed, start) for seed in label.seeds for start in numbered(self._starts))

    def _on(self, label: Label, seed: int | None, start: int | None) -> dict[str, Outcome]:
        found = {solver.name: self._outcomes.get((label.name, seed, solver.name, start)) for solver in self._solvers}
        return {name: outcome for name, outcome in found.items() if outcome}

    def _optional(self) -> list[str]:
        asked = any("proxes" in each.history for each in self._outcomes.values())
        left_out = [*_axes([*self._problems, *self._solvers]), *["proxes"] * (not asked)]
        return [name for name in OPTIONAL if name not in left_out]

    def _measures(self) -> list[str]:
        return [*MEASURES, *self._optional(), *own_quantities(self._outcomes.values())]

    def _runs(self) -> Iterator[tuple[Label, int | None, int | None, Label, Outcome]]:
        for problem in self._problems:
            for seed, start, solver in product(problem.seeds, numbered(self._starts), self._solvers):
                if outcome := self._outcomes.get((problem.name, seed, solver.name, start)):
                    yield problem, seed, start, solver, outcome

    def _data(self, per_run: bool, statistic: str) -> tuple[Sequence[Row], list[str]]:
        summary = self.summary(statistic)
        rows: Sequence[Row] = self.rows() if checks.flag("per_run", per_run) else summary
        return rows, list(rows[0]) if rows else ["problem", "solver"]

    def _table(
        self,
        per_run: bool,
        statistic: str,
        columns: Columns = None,
        digits: Digits = None,
        bold: Bold = False,
        solvers_as_columns: bool = False,
    ) -> tables.Table:
        rows, known = self._data(per_run, statistic)
        wide = checks.flag("solvers_as_columns", solvers_as_columns)
        seeded = any(label.seeds[0] is not None for label in self._problems)
        repeats = ["seed"] * seeded + ["start"] * (self._starts is not None)
        instance = ["problem", *repeats] if per_run else ["problem"]
        success = "success" if per_run else "success_rate"
        if columns is None and wide:
            columns = [*instance, success, "iterations", "objective", "elapsed"]
        elif columns is None:
            columns = ["problem", "solver", *(repeats if per_run else ["runs"] * bool(repeats)), "status", success]
            columns += ["iterations", "evaluations", "objective", "elapsed"]
            columns += [name for name in self._optional() if any(row[name] is not None for row in rows)]
            columns += own_quantities(self._outcomes.values())
        measures = self._measures() if per_run else ["success_rate", "successes", *self._measures()]
        layout = Layout(known if rows else None, measures, instance, columns)

        runs = [(problem.name, solver.name, outcome) for problem, _, _, solver, outcome in self._runs()]
        outside = {(problem, solver) for problem, solver, outcome in runs if outcome.violation}
        of_runs = [bool(outcome.violation) for _, _, outcome in runs]
        violating = of_runs if per_run else [(row["problem"], row["solver"]) in outside for row in rows]
        cells = layout.cells(rows, violating, digits, bold)

        planned = sum(len(label.seeds) for label in self._problems) * len(self._solvers) * (self._starts or 1)
        notes = self._notes(statistic if repeats and not per_run else None) + tables.cautions(runs, planned)
        if wide:
            return layout.by_solvers(rows, cells, [*instance, *_axes(self._problems)], notes)
        return layout.by_rows(cells, notes)

    def _notes(self, statistic: str | None) -> list[str]:
        notes = []
        if statistic is not None:
            words = "mean ± the standard deviation" if statistic == MEAN_STD else statistic
            notes.append(f"Each figure is the {words} of its runs.")
        if self._best_of is not None:
            notes.append(f"Each run is the best of {self._best_of} starts, with the time and counts of them all.")
        return notes


def _axes(labels: Sequence[Label]) -> list[str]:
    return list(dict.fromkeys(axis for label in labels for axis in label.point))


def _written(text: str, path: File | None) -> str:
    if path is not None:
        checks.path("path", path)
        try:
            Path(path).write_text(text, encoding="utf-8")
        except OSError as error:
            raise OpsplitValueError(f"{path} cannot be written: {error.strerror}. Check the path.") from error
    return text
