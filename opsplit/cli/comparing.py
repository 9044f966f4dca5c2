"""`opsplit compare`."""

from argparse import Namespace
from collections.abc import Collection
from functools import partial
from pathlib import Path

from opsplit.cli import drawing
from opsplit.cli.blank import blank_comparison
from opsplit.cli.console import Exit, complain, to_json
from opsplit.cli.outputs import check_outputs, save
from opsplit.cli.workers import pool
from opsplit.comparison import Comparison, compare
from opsplit.comparison.rows import ERROR
from opsplit.comparison.study import Study
from opsplit.core.errors import OpsplitValueError
from opsplit.specs.source import Source, at
from opsplit.specs.study_spec import LAYOUT, StudySpec, Table, check_workers, read_study

_FORMATS = {".csv": "csv", ".md": "markdown", ".tex": "latex", ".txt": "text"}


def run(options: Namespace) -> Exit:
    if options.json and options.format:
        raise OpsplitValueError("--json and --format both say how to print. Keep one.")
    source = Source(options.spec)
    spec = _overridden(read_study(source), options)
    study = Study(**spec.arguments)
    _rehearse(study, spec)
    outputs: list[tuple[Path, Collection[str] | None]] = [(table.path, _FORMATS) for table in spec.tables]
    outputs += [(plot.path, drawing.ENDINGS) for plot in spec.plots]
    check_outputs([*outputs, (spec.results, None)] if spec.results else outputs, source.inputs)

    try:
        with pool(min(spec.workers, len(study))) as executor:
            comparison = compare(**spec.arguments, executor=executor, results=spec.results)
    except KeyboardInterrupt as interrupt:
        if not isinstance(so_far := getattr(interrupt, "result", None), Comparison):
            raise
        if so_far.rows():
            _deliver(so_far, spec, options)
        else:  # empty tables would only replace those of an earlier study
            _show(so_far, spec, options)
        advice = "Run the same command to go on." if spec.results else "With --results FILE, a study can be resumed."
        complain("interrupted", advice)
        return Exit.INTERRUPTED
    return _verdict(comparison) if _deliver(comparison, spec, options) else Exit.FAILURE


def _rehearse(study: Study, spec: StudySpec) -> None:
    """Make the tables and plots of blank runs and discard them, so that a wrong option is found before the study."""
    tables = [(index, table) for index, table in enumerate(spec.tables) if table.options.keys() & {*LAYOUT}]
    if not (tables or spec.plots):
        return
    blank = blank_comparison(study)
    for index, table in tables:
        with at(f"tables[{index}]"):
            (blank.best() if table.best else blank).to_text(**table.options)
    for index, plot in enumerate(spec.plots):
        with at(f"plots[{index}]"):
            drawing.draw(blank, plot, None)


def _deliver(comparison: Comparison, spec: StudySpec, options: Namespace) -> bool:
    """Save, then print, so that a closed pipe loses nothing. Return whether every file is in its place."""
    saved = [save(table.path, partial(_write, comparison, table)) for table in spec.tables]
    try:
        saved += [save(plot.path, partial(drawing.draw, comparison, plot)) for plot in spec.plots]
    finally:
        _show(comparison, spec, options)
    return all(saved)


def _overridden(spec: StudySpec, options: Namespace) -> StudySpec:
    return spec._replace(
        workers=spec.workers if options.workers is None else check_workers(options.workers),
        results=options.results or spec.results,
        tables=spec.tables + [Table(path, _table_options(spec, options), options.best) for path in options.output],
    )


def _table_options(spec: StudySpec, options: Namespace) -> dict[str, object]:
    return {"statistic": spec.statistic, "per_run": True} if options.per_run else {"statistic": spec.statistic}


def _write(comparison: Comparison, table: Table, path: Path) -> None:
    getattr(comparison.best() if table.best else comparison, f"to_{_FORMATS[path.suffix.lower()]}")(
        path, **table.options
    )


def _show(comparison: Comparison, spec: StudySpec, options: Namespace) -> None:
    comparison = comparison.best() if options.best else comparison
    if options.json:
        print(to_json({"rows": comparison.rows(), "summary": comparison.summary(spec.statistic)}))
    else:
        print(getattr(comparison, f"to_{options.format or 'text'}")(**_table_options(spec, options)).rstrip("\n"))


def _verdict(comparison: Comparison) -> Exit:
    rows = comparison.rows()
    statuses = {row["status"] for row in rows}
    if statuses == {ERROR}:
        complain("error", f"Every run failed. The first: {rows[0]['message']}")
        return Exit.BAD_INPUT
    return Exit.SUCCESS if statuses == {"converged"} else Exit.NOT_CONVERGED
