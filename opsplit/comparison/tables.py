"""Cells as text, CSV, Markdown, LaTeX and HTML. A name or a message stays plain text, but for marked mathematics."""

import csv
import html
import io
import re
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TypeAlias

from opsplit.comparison import latex
from opsplit.comparison.mathematics import typeset
from opsplit.comparison.rounding import Number
from opsplit.comparison.rows import ERROR, Outcome, Row

_MOST_ERRORS = 5


class Name(str):
    """Text that the user wrote, and in which mathematics may be marked."""


Cell: TypeAlias = str | Number


@dataclass(frozen=True)
class Table:
    """Cells that are ready to be shown, with notes to go under them.

    Attributes:
        groups: Headings above the last columns, each with the number of columns that it spans.
    """

    header: Sequence[str]
    body: Sequence[Sequence[Cell]]
    numeric: Sequence[bool]
    notes: Sequence[str] = ()
    groups: Sequence[tuple[str, int]] = ()

    def text(self) -> str:
        """Return aligned columns for a terminal, with a star for bold."""
        header = [*map(_text, self.header)]
        if self.groups:
            above = [_text(name) if index == 0 else "" for name, span in self.groups for index in range(span)]
            header = [f"{top}\n{own}" for top, own in zip([""] * self._ungrouped + above, header, strict=True)]
        lines = self._laid_out(header, _text, "simple")
        return "\n".join([*lines, "", *map(one_line, self.notes)] if self.notes else lines)

    def markdown(self) -> str:
        """Return a pipe table. It has one line of headings, so each repeats its group."""
        above = [""] * self._ungrouped + [f"{_markdown(name)}: " for name, span in self.groups for _ in range(span)]
        header = [top + _markdown(own) for top, own in zip(above, self.header, strict=True)]
        lines = self._laid_out(header, _markdown, "pipe")
        return "\n\n".join(["\n".join(lines), *map(_markdown, self.notes)]) + "\n"

    def latex(self) -> str:
        """Return a `tabular` with the rules of the booktabs package. The notes are comments."""
        laid_out = self._laid_out([*map(_latex, self.header)], _latex, "latex_raw")
        _, _, header, _, *body, _, _ = (line.strip() for line in laid_out)
        columns = "".join("lr"[right] for right in self.numeric)
        lines = [rf"\begin{{tabular}}{{{columns}}}", r"\toprule", *self._latex_groups(), header, r"\midrule", *body]
        cells = [*(name for name, _ in self.groups), *self.header, *(cell for line in self.body for cell in line)]
        words = " ".join(latex.escaped(cell) for cell in cells if isinstance(cell, str))
        lines = [*latex.stand_ins(words), *lines, r"\bottomrule", r"\end{tabular}"]
        return "\n".join([*lines, *(f"% {_latex(note)}" for note in self.notes)]) + "\n"

    def html(self) -> str:
        """Return a table for a notebook."""

        def row(tag: str, cells: Sequence[Cell]) -> str:
            aligned = zip(cells, ("right" if right else "left" for right in self.numeric), strict=True)
            return "".join(f'<{tag} style="text-align: {side}">{_html(cell)}</{tag}>' for cell, side in aligned)

        body = "".join(f"<tr>{row('td', cells)}</tr>\n" for cells in self.body)
        table = f"<table>\n<thead><tr>{row('th', self.header)}</tr></thead>\n<tbody>\n{body}</tbody>\n</table>"
        notes = "".join(f"<p>{_html(note)}</p>" for note in self.notes)
        # The classes keep MathJax, in its two versions, from typesetting what stands between dollar signs.
        return f'<div class="tex2jax_ignore mathjax_ignore">{table}{notes}</div>'

    @property
    def _ungrouped(self) -> int:
        return len(self.header) - sum(span for _, span in self.groups)

    def _latex_groups(self) -> list[str]:
        headings, rules, done = [""] * self._ungrouped, [], self._ungrouped
        for name, span in self.groups:
            headings.append(rf"\multicolumn{{{span}}}{{c}}{{{_latex(name)}}}")
            rules.append(rf"\cmidrule(lr){{{done + 1}-{done + span}}}")
            done += span
        return [" & ".join(headings) + r" \\", " ".join(rules)] if self.groups else []

    def _laid_out(self, header: Sequence[str], shown: Callable[[Cell], str], style: str) -> list[str]:
        from tabulate import tabulate

        body = [[shown(cell) for cell in cells] for cells in self.body]
        sides = ["right" if right else "left" for right in self.numeric] if body else None
        # A name such as 1e3 or 007 is no number to be written anew.
        return tabulate(body, header, style, disable_numparse=True, colalign=sides).split("\n")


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
    if outside := list(dict.fromkeys(solver for _, solver, outcome in runs if outcome.violation)):
        worst = max(outcome.violation for _, _, outcome in runs)
        notes.append(
            f"Runs of {', '.join(outside)} ended outside the constraints, by up to {worst:.3g}, which the objective "
            "ignores."
        )
    errors = Counter((problem, solver, run.message) for problem, solver, run in runs if run.status == ERROR)
    for (problem, solver, message), count in errors.most_common(_MOST_ERRORS):
        notes.append(f"Error in {count} run{'s' * (count > 1)} of {solver} on {problem}: {message}")
    if len(errors) > _MOST_ERRORS:
        notes.append("There are more errors. Each run's row has its message.")
    return notes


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


def _text(cell: Cell) -> str:
    return f"{'*' * cell.bold}{cell}" if isinstance(cell, Number) else one_line(cell)


def _markdown(cell: Cell) -> str:
    if isinstance(cell, Number):
        return f"**{cell}**" if cell.bold else str(cell)
    return _typeset(cell, _markdown_text, _markdown_formula)


def _markdown_text(text: str) -> str:
    # An underscore inside a word is not markup.
    return re.sub(r"[\\`*\[\]<>|&~$]|(?<![^\W_])_|_(?![^\W_])", r"\\\g<0>", text)


def _markdown_formula(formula: str) -> str:
    """Markdown is read before the mathematics, so its own signs are written as commands."""
    commands = {r"\|": "Vert", "|": "vert", "<": "lt", ">": "gt", "*": "ast", r"\{": "lbrace", r"\}": "rbrace"}
    written = re.sub(r"\\.|.", lambda sign: f"\\{commands[sign[0]]}{{}}" if sign[0] in commands else sign[0], formula)
    return f"${written}$"


def _html(cell: Cell) -> str:
    if isinstance(cell, Number):
        return str(cell)
    return _typeset(cell, html.escape, _html_formula)


def _html_formula(formula: str) -> str:
    return rf'<span class="tex2jax_process mathjax_process">\({html.escape(formula)}\)</span>'


def _latex(cell: Cell) -> str:
    return latex.number(cell) if isinstance(cell, Number) else _typeset(cell, latex.escaped, latex.formula)


def _typeset(cell: str, text: Callable[[str], str], formula: Callable[[str], str]) -> str:
    return typeset(one_line(cell), text, formula) if isinstance(cell, Name) else text(one_line(cell))
