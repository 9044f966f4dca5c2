"""What `compare` returns."""

from __future__ import annotations

import os
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeAlias, cast

from opsplit.assembly.problem import Problem
from opsplit.comparison import convergence, figures, journal, paths, plots, tables
from opsplit.comparison.row_types import RunRow, SummaryRow
from opsplit.comparison.rows import MEASURES, OPTIONAL, Key, Label, Outcome, Row, aggregate, own_quantities
from opsplit.core import checks
from opsplit.core.errors import OpsplitValueError
from opsplit.core.extras import require

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

File: TypeAlias = str | os.PathLike[str]
Columns: TypeAlias = Sequence[str] | None


class Comparison:
    """The runs of a study. Print it for a table of the summary.

    Each `to_` method gives the summary, or with `per_run` a line for each run. Those that return text also write it to
    `path`, if that is given, and those that round show the `columns` that are named. Each `plot_` method returns a
    matplotlib figure and saves it to `path`, if that is given. It draws into `ax` if there is one.
    """

    def __init__(
        self,
        problems: Sequence[Label],
        solvers: Sequence[Label],
        outcomes: Mapping[Key, Outcome],
        build: Callable[[str, int | None], Problem] | None = None,
    ) -> None:
        self._problems, self._solvers, self._outcomes, self._build = problems, solvers, outcomes, build

    @classmethod
    def load(cls, results: File) -> Comparison:
        """Read the results file of a study, finished or not."""
        header, outcomes = journal.load(results)
        return cls(header.problems, header.solvers, outcomes)

    def rows(self) -> list[RunRow]:
        """Return a dictionary for each run, in the order of the problems, their seeds and the solvers.

        The keys are problem, solver, each axis of a grid, seed, status, success, iterations, evaluations, objective,
        residual, elapsed, message, products, factorisations, optimality, proxes if `record` names it, and the name of
        each recorded function, for its last value.

        The status is the value of a `Status`, or "error"; then the measures are None.
        """
        axes = dict.fromkeys(_axes([*self._problems, *self._solvers]))
        optional, own = self._optional(), own_quantities(self._outcomes.values())
        rows = [
            {"problem": problem.name, "solver": solver.name, **axes, **problem.point, **solver.point, "seed": seed}
            | {name: getattr(outcome, name) for name in ("status", "success", *MEASURES, "message", *optional)}
            | {name: outcome.last(name) for name in own}
            for problem, seed, solver, outcome in self._runs()
        ]
        return cast(list[RunRow], rows)

    def summary(self, statistic: str = "median") -> list[SummaryRow]:
        """Return a dictionary for each problem and solver, with the median, mean, min or max of each measure.

        In place of seed, success and message it has runs, successes and success_rate. Mixed statuses are counted.
        """
        measures = [*MEASURES, *self._optional(), *own_quantities(self._outcomes.values())]
        return cast(list[SummaryRow], aggregate(self.rows(), measures, statistic))

    def to_text(
        self, path: File | None = None, *, per_run: bool = False, statistic: str = "median", columns: Columns = None
    ) -> str:
        """Return a table for the terminal."""
        return _written(self._table(per_run, statistic, columns).text(), path)

    def to_markdown(
        self, path: File | None = None, *, per_run: bool = False, statistic: str = "median", columns: Columns = None
    ) -> str:
        """Return a Markdown table."""
        return _written(self._table(per_run, statistic, columns).markdown(), path)

    def to_latex(
        self, path: File | None = None, *, per_run: bool = False, statistic: str = "median", columns: Columns = None
    ) -> str:
        """Return a LaTeX `tabular`, which needs the booktabs package."""
        return _written(self._table(per_run, statistic, columns).latex(), path)

    def to_csv(self, path: File | None = None, *, per_run: bool = True, statistic: str = "median") -> str:
        """Return every column at full precision."""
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
        """Plot a recorded quantity against a cost, as `plot_profile` names them, with a line for each solver.

        The quantity is by default the residual, if it was recorded. "gap" is the objective less the lowest that any
        solver reached. There is a panel for each problem, unless one is named; a family shows its first seed. With
        `band` it shows the median over its seeds, within a band that holds the middle half of them, or the share given.

        `bound` maps solvers' names to what `opsplit.analysis.worst_case` returns, or to numbers. Each is drawn as the
        run's first value times rateᵏ, which the residual of a scheme x + λ(z − y) stays below.
        """
        chosen = self._problems if problem is None else [self._label(problem)]
        if (share := convergence.share(band)) and seed is not None:
            raise OpsplitValueError("band shows all the seeds, and seed names one. Leave one of the two out.")
        panels = {}
        for label in chosen:
            if share and len(label.seeds) > 1:
                instances = [runs for each in label.seeds if (runs := self._on(label, each))]
                held = "range" if share == 1 else f"middle {share:.0%}"
                panels[f"{label.name}: median and {held} of {len(instances)} seeds"] = instances
            else:
                _, title, runs = self._instance(label, seed)
                panels[title] = [runs]
        solvers = [label.name for label in self._solvers]
        bounds = convergence.rates(bound, solvers)
        return figures.saved(convergence.draw(panels, solvers, quantity, against, share, bounds, ax), path, ax)

    def plot_profile(self, path: File | None = None, *, cost: str = "time", ax: Axes | None = None) -> Figure:
        """Plot the share of instances that each solver solves within a factor of the best cost (Dolan and Moré).

        The cost is "time", "iterations", "evaluations", "proxes", "products" or "factorisations".
        A run that is no success counts as unsolved.
        """
        instances = (self._on(label, seed) for label in self._problems for seed in label.seeds)
        begun = {solver for _, _, solver in self._outcomes}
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
        """
        label = self._problems[0] if problem is None else self._label(problem)
        seed, title, outcomes = self._instance(label, seed)
        paths.check(outcomes)
        built = None if self._build is None else self._build(label.name, seed)
        terms = () if built is None else built.terms if built._flattening is None else built._flattening.terms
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
        return seed, label.name if seed is None else f"{label.name}, seed {seed}", self._on(label, seed)

    def _on(self, label: Label, seed: int | None) -> dict[str, Outcome]:
        found = {solver.name: self._outcomes.get((label.name, seed, solver.name)) for solver in self._solvers}
        return {name: outcome for name, outcome in found.items() if outcome}

    def _optional(self) -> list[str]:
        asked = any("proxes" in each.history for each in self._outcomes.values())
        left_out = [*_axes([*self._problems, *self._solvers]), *["proxes"] * (not asked)]
        return [name for name in OPTIONAL if name not in left_out]

    def _runs(self) -> Iterator[tuple[Label, int | None, Label, Outcome]]:
        for problem in self._problems:
            for seed in problem.seeds:
                for solver in self._solvers:
                    if outcome := self._outcomes.get((problem.name, seed, solver.name)):
                        yield problem, seed, solver, outcome

    def _data(self, per_run: bool, statistic: str) -> tuple[Sequence[Row], list[str]]:
        summary = self.summary(statistic)
        rows: Sequence[Row] = self.rows() if checks.flag("per_run", per_run) else summary
        return rows, list(rows[0]) if rows else ["problem", "solver"]

    def _table(self, per_run: bool, statistic: str, columns: Columns = None) -> tables.Table:
        rows, known = self._data(per_run, statistic)
        seeded = any(label.seeds[0] is not None for label in self._problems)
        if columns is None:
            count, success = ("seed", "success") if per_run else ("runs", "success_rate")
            columns = ["problem", "solver", *[count] * seeded, "status", success]
            columns += ["iterations", "evaluations", "objective", "elapsed"]
            columns += [name for name in self._optional() if any(row[name] is not None for row in rows)]
            columns += own_quantities(self._outcomes.values())
        elif isinstance(columns, str) or not isinstance(columns, Iterable) or not (columns := list(columns)):
            raise OpsplitValueError('columns must be a list of keys of the rows, such as ["solver", "elapsed"].')
        elif rows:
            columns = [checks.choice("The column", name, known) for name in columns]
        notes = [f"Each figure is the {statistic} of its runs."] if seeded and not per_run else []
        planned = sum(len(label.seeds) for label in self._problems) * len(self._solvers)
        runs = [(problem.name, solver.name, outcome) for problem, _, solver, outcome in self._runs()]
        return tables.table_of(rows, columns, notes + tables.cautions(runs, planned))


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
