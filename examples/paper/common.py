"""What the scripts for the paper's tables share: options, the random studies, and the test against sampling error."""

import argparse
import csv
import math
import statistics
from collections import defaultdict
from collections.abc import Callable, Sequence
from concurrent.futures import ProcessPoolExecutor
from contextlib import nullcontext
from pathlib import Path
from typing import Any

from scipy.stats import fisher_exact

from opsplit import Family, Grid, OpsplitError, compare, presets
from opsplit.instances import Instance, sparse_feasibility

Runs = list[dict[str, Any]]

INSTANCES = 50  # in each of the paper's cells
SUCCESS, FAILURE = 1e-12, 1e-6


def parser(description: str | None, quick: str) -> argparse.ArgumentParser:
    options = argparse.ArgumentParser(description=description)
    options.add_argument("--quick", action="store_true", help=quick)
    options.add_argument("--workers", type=int, default=1, help="the number of processes")
    options.add_argument("--results", help="a file that saves each run, and from which a killed study goes on")
    return options


def run(options: argparse.Namespace, problems: dict[str, Any], solvers: dict[str, Any], **more: Any) -> Runs:
    """Return the rows of a study in which no run raised."""
    try:
        with ProcessPoolExecutor(options.workers) if options.workers > 1 else nullcontext() as pool:
            rows = compare(problems, solvers, executor=pool, results=options.results, **more).rows()
    except OpsplitError as error:
        raise SystemExit(str(error)) from error
    for row in rows:
        if row["status"] == "error":
            raise SystemExit(f"{row['solver']} failed on {row['problem']}. {row['message']}")
    return rows


def solvers(multiples: Sequence[int], *, pr: bool, tol: float = 1e-8) -> dict[str, Any]:
    dr = {f"DR{multiple}": presets.paper_dr(multiple, tol) for multiple in multiples}
    return dr | {"PR": presets.paper_pr(tol)} if pr else dr


def random_cells(
    description: str | None, generator: Callable[..., Instance], methods: dict[str, Any], **more: Any
) -> dict[tuple[str, ...], Runs]:
    """Run a table of random instances, and return the runs of each cell by (m, n, method)."""
    options = parser(description, "5 instances of two sizes, not 50 of fifteen").parse_args()
    if options.quick:
        grid = Grid(Family(generator, seeds=5), m=[100, 300], n=[4000])
    else:
        grid = Grid(Family(generator, seeds=INSTANCES), m=[100, 200, 300, 400, 500], n=[4000, 5000, 6000])
    cells = defaultdict(list)
    for row in run(options, {"{m} x {n}": grid}, methods, **more):
        cells[str(row["m"]), str(row["n"]), row["solver"]].append(row)
    return cells


def published(file: str, *keys: str) -> dict[tuple[str, ...], dict[str, str]]:
    with open(Path(__file__).parent / "published" / file, newline="") as lines:
        return {tuple(row[key] for key in keys): row for row in csv.DictReader(lines)}


def beside(runs: Runs, measure: str, paper: dict[str, str], style: str) -> list[str]:
    """Return our median, our mean and the paper's mean."""
    values = [row[measure] for row in runs]
    return [format(statistics.median(values), style), format(statistics.mean(values), style), paper[measure]]


def iterations(runs: Runs, paper: dict[str, str]) -> list[str]:
    """Add the difference of the means in standard errors. The paper gives no spread, so it is taken to be ours."""
    counts = [row["iterations"] for row in runs]
    rounding = 1 / 12  # the variance that printing a whole number adds
    error = math.sqrt(statistics.variance(counts) * (1 / len(counts) + 1 / INSTANCES) + rounding)
    z = (statistics.mean(counts) - float(paper["iterations"])) / error
    return [*beside(runs, "iterations", paper, ".0f"), f"{z:+.1f}"]


def feasibility_table(description: str | None, methods: dict[str, Any]) -> None:
    """Print Table 3 or 4. p is that of Fisher's exact test on the two counts of successes."""
    paper, lines = published("tables3-4.csv", "m", "n", "method"), []
    for cell, runs in random_cells(description, sparse_feasibility, methods, success=SUCCESS).items():
        ours, theirs = sum(row["success"] for row in runs), int(paper[cell]["successes"])
        p = fisher_exact([[ours, len(runs) - ours], [theirs, INSTANCES - theirs]]).pvalue
        successes = [f"{ours}/{len(runs)}", f"{theirs}/{INSTANCES}", f"{p:.2g}"]
        failures = [str(sum(row["objective"] > FAILURE for row in runs)), paper[cell]["failures"]]
        largest = [f"{max(row['objective'] for row in runs):.0e}", paper[cell]["objective_max"]]
        lines.append([*cell, *iterations(runs, paper[cell]), *successes, *failures, *largest])
    header = ["m", "n", "method", "median it.", "mean it.", "paper", "z", "successes", "paper", "p"]
    show([*header, "failures", "paper", "max value", "paper"], lines)


def show(header: list[str], lines: list[list[str]]) -> None:
    """Print a table that reads both in a terminal and as Markdown."""
    widths = [max(3, *map(len, column)) for column in zip(header, *lines, strict=True)]
    for cells in (header, ["-" * (width - 1) + ":" for width in widths], *lines):
        print("|", " | ".join(map(str.rjust, cells, widths)), "|")
