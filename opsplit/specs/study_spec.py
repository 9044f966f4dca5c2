"""The spec of `opsplit compare`."""

from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

from opsplit.assembly import spec
from opsplit.comparison import Baseline, Family
from opsplit.comparison.rows import STATISTICS
from opsplit.core import checks
from opsplit.core.errors import OpsplitTypeError, OpsplitValueError
from opsplit.core.part import parameters
from opsplit.specs.building import GENERATORS, build_problem, build_solver
from opsplit.specs.grids import with_grid
from opsplit.specs.source import Source, at, choose, table

MAX_WORKERS = 256

_KEYS = ("version", "problems", "solvers", "x0", "starts", "success", "record", "workers", "results", "statistic")
LAYOUT = ("columns", "digits", "bold", "solvers_as_columns")
_PLOT_OPTIONS = {
    "convergence": ("quantity", "against", "problem", "seed", "band"),
    "profile": ("cost",),
    "success": ("x", "y", "solver"),
    "path": ("problem", "seed"),
}


class Table(NamedTuple):
    """A table to save, with the arguments of the `Comparison` method that writes it."""

    path: Path
    options: dict[str, Any]
    best: bool = False


class Plot(NamedTuple):
    """A plot to save, with the arguments of `Comparison.plot_<kind>`."""

    path: Path
    kind: str
    options: dict[str, Any]
    best: bool = False


class StudySpec(NamedTuple):
    """A study, and what to do with it. `arguments` are those of `compare` that decide its numbers."""

    arguments: dict[str, Any]
    workers: int
    results: Path | None
    statistic: str
    tables: list[Table]
    plots: list[Plot]


def read_study(source: Source) -> StudySpec:
    """Return the study in a spec. A single [problem] or [solver] table counts as one of that name."""
    given = dict(source.document)
    for single in ("problem", "solver"):
        if single in given and f"{single}s" not in given:
            given[f"{single}s"] = {single: given.pop(single)}
    table(given, (*_KEYS, "tables", "plots"))

    statistic = _statistic(given.get("statistic", "median"))
    tables = list(_entries("tables", given, lambda entry: _table(source, entry, statistic)))
    plots = list(_entries("plots", given, lambda entry: _plot(source, entry)))
    workers = check_workers(given.get("workers", 1))
    results = source.path("results", given["results"]) if "results" in given else None
    with at("x0"):
        x0 = source.load(given.get("x0"), "x0")
    with at("starts"):
        starts = source.load(given.get("starts"), "x0")
    arguments = {
        "solvers": _named("solvers", source, given, _solver),
        "problems": _named("problems", source, given, _problem),
        "x0": x0,
        "starts": starts,
        "success": given.get("success"),
        "record": [*_listed("record", given), *(name for plot in plots for name in _recorded_for(plot))],
    }
    return StudySpec(arguments, workers, results, statistic, tables, plots)


def check_workers(workers: object) -> int:
    """Return a number of processes that a machine can bear to start."""
    checks.number("workers", workers, at_least=1, at_most=MAX_WORKERS)
    return checks.integer("workers", workers)


def _named(key: str, source: Source, given: dict[str, Any], build: Callable[[Any], object]) -> dict[str, object]:
    if key not in given:
        raise OpsplitValueError(f"The spec has no {key}. Add a table such as [{key}.first].")
    built = {}
    with at(key):
        for name, data in table(given[key]).items():
            with at(name):
                built[name] = with_grid(build, data, source)
    return built


def _solver(data: object) -> object:
    if not isinstance(data, dict) or "baseline" not in data:
        return build_solver(data)
    given = table(data, ("baseline", "tol"))
    with at("baseline"):
        if not isinstance(named := given["baseline"], str | dict):
            raise OpsplitTypeError(f"Expected the name of a registered baseline, but got {checks.brief(named)}.")
        function = spec.build("baseline", named)
    return Baseline(function, tol=given.get("tol"))


def _problem(data: object) -> object:
    given = table(data)
    if "seeds" not in given:
        return build_problem(given)
    seeds = given.pop("seeds")
    seeded = {name: generator for name, generator in GENERATORS.items() if "seed" in parameters(generator)}
    if "generator" not in given:
        raise OpsplitValueError(f"seeds needs a generator of random problems: {' or '.join(seeded)}. Add one.")
    if "x0" in given:
        raise OpsplitValueError("A family takes its start from the top of the spec. Move x0 there.")
    arguments = {key: value for key, value in given.items() if key != "generator"}
    build_problem(given)  # a bad argument is refused now, and not once in each run
    return Family(choose("random generator", given["generator"], seeded), seeds, **arguments)


def _listed(key: str, given: dict[str, Any]) -> list[Any]:
    if not isinstance(members := given.get(key, []), list):
        raise OpsplitTypeError(f"{key} must be a list, but got {checks.brief(members)}. Put it in square brackets.")
    return members


def _entries(key: str, given: dict[str, Any], build: Callable[[dict[str, Any]], Any]) -> Iterator[Any]:
    for index, entry in enumerate(_listed(key, given)):
        with at(f"{key}[{index}]"):
            yield build({"file": entry} if isinstance(entry, str) else table(entry))


def _statistic(name: object) -> str:
    return checks.choice("statistic", name, STATISTICS)


def _table(source: Source, entry: dict[str, Any], statistic: str) -> Table:
    options = table(entry, ("file", "per_run", "statistic", "best", *LAYOUT))
    path = source.path("file", options.pop("file", None))
    checks.flag("per_run", options.get("per_run", False))
    if path.suffix.lower() == ".csv" and (unused := [key for key in LAYOUT if key in options]):
        raise OpsplitValueError(f"A CSV file has every column and digit, so it takes no {unused[0]}. Remove that.")
    best = checks.flag("best", options.pop("best", False))
    return Table(path, options | {"statistic": _statistic(options.get("statistic", statistic))}, best)


def _plot(source: Source, entry: dict[str, Any]) -> Plot:
    options = table(entry, ("file", "kind", "best", *choose("kind", entry.get("kind"), _PLOT_OPTIONS)))
    best = checks.flag("best", options.pop("best", False))
    return Plot(source.path("file", options.pop("file", None)), options.pop("kind"), options, best)


def _recorded_for(plot: Plot) -> list[str]:
    if plot.kind == "convergence":
        quantity = plot.options.get("quantity", "residual")
        cost = ["proxes"] if plot.options.get("against") == "proxes" else []  # the others come with any quantity
        return ["objective" if quantity == "gap" else quantity, *cost]
    return ["path"] if plot.kind == "path" else []
