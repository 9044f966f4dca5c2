"""What a study is made of and what it yields, as plain data, and the aggregates over a family."""

from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, TypeAlias

import numpy as np

from opsplit.core import checks
from opsplit.core.arrays import Array
from opsplit.core.migration import Migrated
from opsplit.loop.observers import QUANTITIES

Row: TypeAlias = dict[str, Any]
Key: TypeAlias = tuple[str, int | None, str, int | None]
"""The problem, seed, solver and start that name a run. The start is None unless the study has `starts`."""

ERROR = "error"
MEASURES = ("iterations", "evaluations", "objective", "residual", "elapsed")
COLUMNS = ("problem", "solver", "seed", "status", "success", *MEASURES, "message", "runs", "successes", "success_rate")
"""The names that no axis of a grid may have."""
OPTIONAL = ("products", "factorisations", "optimality", "proxes")
"""The measures that a saved run may lack. An axis may have one of these names, and then takes its column."""
COUNTS = ("iterations", "evaluations", "proxes", "products", "factorisations")
COSTS = {"time": "elapsed", **{name: name for name in COUNTS}}
"""What a plot can take as the cost, and the measure that holds it."""
PATH = ("x", "solution")
"""The histories that hold the path of the iterates."""


@dataclass(frozen=True)
class Label:
    """The name of a problem or solver, its place in a grid, and the seeds of a family."""

    name: str
    point: Mapping[str, Any] = field(default_factory=dict)
    seeds: Sequence[int | None] = (None,)


@dataclass(frozen=True)
class Outcome(Migrated):
    """How one run ended. It keeps no solution, so that a study of any size fits in memory."""

    status: str
    message: str
    success: bool = False
    iterations: int | None = None
    evaluations: int | None = None
    objective: float | None = None
    residual: float | None = None
    elapsed: float | None = None
    shared: bool = False
    """Whether the problem could not be copied, so that the run may have used another's factorisation."""
    history: Mapping[str, Array] = field(default_factory=dict)
    products: int | None = None
    factorisations: int | None = None
    optimality: float | None = None
    proxes: int | None = None
    violation: float = 0.0
    """By how much a run that has not converged misses the constraints, which its objective ignores."""

    def last(self, quantity: str) -> float | None:
        """Return the value that a recorded quantity ended with."""
        values = self.history.get(quantity)
        return None if values is None or not len(values) else float(values[-1])


def numbered(starts: int | None) -> Sequence[int | None]:
    """Return the start of each key, given how many a study has."""
    return (None,) if starts is None else range(starts)


def own_quantities(outcomes: Iterable[Outcome]) -> list[str]:
    """Return the names of the user's own functions that these runs recorded."""
    names = dict.fromkeys(name for outcome in outcomes for name in outcome.history)
    return [name for name in names if name not in PATH and name not in QUANTITIES]


def failure(error: BaseException, advice: str = "") -> Outcome:
    """Return the outcome of a run that raised."""
    return Outcome(ERROR, f"{type(error).__name__}: {error} {advice}".strip())


def _median(values: Array) -> float:
    """A NaN ranks as the worst value, so that one diverged run does not hide the others."""
    ordered = np.sort(values)
    low, high = float(ordered[(len(ordered) - 1) // 2]), float(ordered[len(ordered) // 2])
    return low if low == high else low / 2 + high / 2


MEAN_STD = "mean-std"
STATISTICS: dict[str, Callable[[Array], Any]] = {
    "median": _median,
    "mean": np.mean,
    MEAN_STD: np.mean,
    "min": np.nanmin,
    "max": np.max,
}


def deviation_of(measure: str) -> str:
    """Return the key of a measure's standard deviation."""
    return f"{measure} std"


def aggregate(rows: Iterable[Row], measures: Sequence[str], statistic: str, dropped: Sequence[str] = ()) -> list[Row]:
    """Return a row for each problem and solver. A run that raised counts as no success, and has no measures."""
    checks.choice("statistic", statistic, STATISTICS)
    cells: dict[tuple[str, str], list[Row]] = {}
    for row in rows:
        cells.setdefault((row["problem"], row["solver"]), []).append(row)
    return [_cell(runs, measures, statistic, dropped) for runs in cells.values()]


def _cell(runs: list[Row], measures: Sequence[str], statistic: str, dropped: Sequence[str]) -> Row:
    figures = {*COLUMNS, *measures, *dropped} - {"problem", "solver"}
    cell = {key: value for key, value in runs[0].items() if key not in figures}
    statuses = Counter(run["status"] for run in runs).most_common()
    successes = sum(run["success"] for run in runs)
    cell |= {
        "runs": len(runs),
        "status": statuses[0][0] if len(statuses) == 1 else ", ".join(f"{n} {status}" for status, n in statuses),
        "successes": successes,
        "success_rate": successes / len(runs),
    }
    for measure in measures:
        values = np.array([run[measure] for run in runs if run[measure] is not None], dtype=float)
        with np.errstate(over="ignore", invalid="ignore"):
            if np.isnan(values).all():
                cell[measure] = np.nan if values.size else None
            else:
                value = float(STATISTICS[statistic](values))
                cell[measure] = int(value) if measure in COUNTS and value.is_integer() else value
            if statistic == MEAN_STD:
                cell[deviation_of(measure)] = float(np.std(values, ddof=1)) if values.size > 1 else None
    return cell
