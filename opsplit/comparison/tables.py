"""Rows as text, CSV, Markdown, LaTeX and HTML. In each of them, a name or a message stays plain text."""

import csv
import html
import io
import re
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass

from opsplit.comparison import latex
from opsplit.comparison.rows import COUNTS, ERROR, Outcome, Row

_MOST_ERRORS = 5


@dataclass(frozen=True)
class Table:
    """Cells that are ready to be shown, with notes to go under them."""

    header: Sequence[str]
    body: Sequence[Sequence[str]]
    numeric: Sequence[bool]
    notes: Sequence[str] = ()

    def text(self) -> str:
        """Return aligned columns for a terminal."""
        lines = self._laid_out(one_line, "simple")
        return "\n".join([*lines, "", *map(one_line, self.notes)] if self.notes else lines)

    def markdown(self) -> str:
        """Return a pipe table."""
        lines = self._laid_out(_markdown, "pipe")
        return "\n\n".join(["\n".join(lines), *map(_markdown, self.notes)]) + "\n"

    def latex(self) -> str:
        """Return a `tabular` with the rules of the booktabs package. The notes are comments."""
        _, _, header, _, *body, _, _ = (line.strip() for line in self._laid_out(_latex, "latex_raw"))
        columns = "".join("lr"[right] for right in self.numeric)
        lines = [rf"\begin{{tabular}}{{{columns}}}", r"\toprule", header, r"\midrule", *body, r"\bottomrule"]
        lines = [*latex.stand_ins(" ".join([header, *body])), *lines, r"\end{tabular}"]
        return "\n".join([*lines, *(f"% {_latex(note)}" for note in self.notes)]) + "\n"

    def html(self) -> str:
        """Return a table for a notebook."""

        def row(tag: str, cells: Sequence[str]) -> str:
            aligned = zip(cells, ("right" if right else "left" for right in self.numeric), strict=True)
            return "".join(f'<{tag} style="text-align: {side}">{_html(cell)}</{tag}>' for cell, side in aligned)

        body = "".join(f"<tr>{row('td', cells)}</tr>\n" for cells in self.body)
        table = f"<table>\n<thead><tr>{row('th', self.header)}</tr></thead>\n<tbody>\n{body}</tbody>\n</table>"
        notes = "".join(f"<p>{_html(note)}</p>" for note in self.notes)
        # The classes keep MathJax, in its two versions, from typesetting what stands between dollar signs.
        return f'<div class="tex2jax_ignore mathjax_ignore">{table}{notes}</div>'

    def _laid_out(self, escape: Callable[[str], str], style: str) -> list[str]:
        from tabulate import tabulate

        header, *body = ([escape(cell) for cell in cells] for cells in (self.header, *self.body))
        sides = ["right" if right else "left" for right in self.numeric] if body else None
        # A name such as 1e3 or 007 is no number to be written anew.
        return tabulate(body, header, style, disable_numparse=True, colalign=sides).split("\n")


def table_of(rows: Sequence[Row], columns: Sequence[str], notes: Sequence[str] = ()) -> Table:
    """Return some columns of the rows, rounded for reading."""
    header = [{"elapsed": "time (s)", "success_rate": "success"}.get(column, column) for column in columns]
    body = [[_shown(column, row[column]) for column in columns] for row in rows]
    numeric = [not any(isinstance(row[column], str | bool) for row in rows) for column in columns]
    return Table(header, body, numeric, notes)


def cautions(runs: Sequence[tuple[str, str, Outcome]], planned: int) -> list[str]:
    """Return what a reader of the table must not miss, given each run's problem, solver and outcome."""
    notes = []
    if len(runs) < planned:
        notes.append(f"The study is unfinished: {len(runs)} of {planned} runs have ended.")
    if shared := list(dict.fromkeys(problem for problem, _, outcome in runs if outcome.shared)):
        notes.append(
            f"The problem {', '.join(shared)} could not be copied, so its runs share whatever it caches, and the "
            "first may have paid for the others' factorisation."
        )
    errors = Counter((problem, solver, run.message) for problem, solver, run in runs if run.status == ERROR)
    for (problem, solver, message), count in errors.most_common(_MOST_ERRORS):
        notes.append(f"Error in {count} run{'s' * (count > 1)} of {solver} on {problem}: {message}")
    if len(errors) > _MOST_ERRORS:
        notes.append("There are more errors. Each run's row has its message.")
    return notes


def _shown(column: str, value: object) -> str:
    if value is None:
        return ""
    if isinstance(value, bool):
        return "yes" if value else "no"
    if not isinstance(value, float):
        return str(value)
    if column == "success_rate":  # rounding must not make "all" of "nearly all", or "none" of "a few"
        return f"{min(max(value, 0.01), 0.99) if 0 < value < 1 else value:.0%}"
    if column == "elapsed":
        return f"{value:.4f}" if value < 0.01 else f"{value:.3f}"
    return format(value, ".1f" if column in COUNTS else ".2e" if column in ("residual", "optimality") else ".6g")


def to_csv(rows: Sequence[Row], columns: Sequence[str]) -> str:
    """Return the rows at full precision. Text that a spreadsheet would take for a formula gets an apostrophe."""

    def cell(value: object) -> object:
        if not isinstance(value, str):
            return value
        # Where the list separator is a semicolon, a cell starts after each of those and each line break too.
        lines = "\n".join(map(one_line, value.split("\n")))
        return re.sub(r"(^|[;\n])(?=[ \"]*[-=+@])", r"\1'", lines)

    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(map(cell, columns))
    writer.writerows([cell(row[column]) for column in columns] for row in rows)
    return text.getvalue()


def one_line(text: str) -> str:
    """Return text without line breaks, and with what could steer a terminal spelt out."""
    return "".join(c if c.isprintable() else " " if c.isspace() else ascii(c)[1:-1] for c in text)


def _markdown(text: str) -> str:
    # An underscore inside a word is not markup.
    return re.sub(r"[\\`*\[\]<>|&~$]|(?<![^\W_])_|_(?![^\W_])", r"\\\g<0>", one_line(text))


def _html(text: str) -> str:
    return html.escape(one_line(text))


def _latex(text: str) -> str:
    return latex.escaped(one_line(text))
