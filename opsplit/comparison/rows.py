"""What a study is made of and what it yields, as plain data, and the aggregates over a family."""

from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, TypeAlias

import numpy as np

from opsplit.core import checks
from opsplit.core.arrays import Array

Row: TypeAlias = dict[str, Any]
Key: TypeAlias = tuple[str, int | None, str]
"""The problem, seed and solver that name a run."""

ERROR = "error"
MEASURES = ("iterations", "evaluations", "objective", "residual", "elapsed")
COLUMNS = ("problem", "solver", "seed", "status", "success", *MEASURES, "message", "runs", "successes", "success_rate")


@dataclass(frozen=True)
class Label:
    """The name of a problem or solver, its place in a grid, and the seeds of a family."""

    name: str
    point: Mapping[str, Any] = field(default_factory=dict)
    seeds: Sequence[int | None] = (None,)


@dataclass(frozen=True)
class Outcome:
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


def failure(error: BaseException, advice: str = "") -> Outcome:
    """Return the outcome of a run that raised."""
    return Outcome(ERROR, f"{type(error).__name__}: {error} {advice}".strip())


def _median(values: Array) -> float:
    """A NaN ranks as the worst value, so that one diverged run does not hide the others."""
    ordered = np.sort(values)
    low, high = float(ordered[(len(ordered) - 1) // 2]), float(ordered[len(ordered) // 2])
    return low if low == high else low / 2 + high / 2


STATISTICS: dict[str, Callable[[Array], Any]] = {"median": _median, "mean": np.mean, "min": np.nanmin, "max": np.max}


def aggregate(rows: Iterable[Row], statistic: str) -> list[Row]:
    """Return a row for each problem and solver. A run that raised counts as no success, and has no measures."""
    checks.choice("statistic", statistic, STATISTICS)
    cells: dict[tuple[str, str], list[Row]] = {}
    for row in rows:
        cells.setdefault((row["problem"], row["solver"]), []).append(row)
    return [_cell(runs, STATISTICS[statistic]) for runs in cells.values()]


def _cell(runs: list[Row], statistic: Callable[[Array], Any]) -> Row:
    cell = {key: value for key, value in runs[0].items() if key in ("problem", "solver") or key not in COLUMNS}
    statuses = Counter(run["status"] for run in runs).most_common()
    successes = sum(run["success"] for run in runs)
    cell |= {
        "runs": len(runs),
        "status": statuses[0][0] if len(statuses) == 1 else ", ".join(f"{n} {status}" for status, n in statuses),
        "successes": successes,
        "success_rate": successes / len(runs),
    }
    for measure in MEASURES:
        values = np.array([run[measure] for run in runs if run[measure] is not None], dtype=float)
        if np.isnan(values).all():
            cell[measure] = np.nan if values.size else None
            continue
        with np.errstate(over="ignore", invalid="ignore"):
            value = float(statistic(values))
        cell[measure] = int(value) if measure in ("iterations", "evaluations") and value.is_integer() else value
    return cell
