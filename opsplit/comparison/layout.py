"""From rows to the cells of a table: which columns, to how many digits, which in bold, and where the solvers go."""

import math
from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import Any, TypeAlias

from opsplit.comparison.rounding import Digits, Number, checked_digits, rounded
from opsplit.comparison.rows import COSTS, Row, deviation_of
from opsplit.comparison.tables import Cell, Name, Table
from opsplit.core import checks
from opsplit.core.errors import OpsplitTypeError, OpsplitValueError

Columns: TypeAlias = Sequence[str] | Mapping[str, str] | None
Bold: TypeAlias = bool | Sequence[str] | Mapping[str, str]

_HEADINGS = {"elapsed": "time (s)", "success_rate": "success"}
_HIGHEST_IS_BEST = ("success_rate", "successes")
_WITH_A_BEST = (*_HIGHEST_IS_BEST, *COSTS.values(), "objective", "optimality")


class Layout:
    """The choices for one table.

    Args:
        known: The keys of the rows, or None if there are no rows to tell.
        measures: Those of them that are results, and not what was run.
        instance: Those that the rows share whose solvers are compared.
    """

    def __init__(
        self, known: Collection[str] | None, measures: Collection[str], instance: Sequence[str], columns: Columns
    ) -> None:
        self._known, self._measures, self._instance_keys = known, measures, instance
        if isinstance(columns, str) or not isinstance(columns, Iterable) or not (names := list(columns)):
            raise OpsplitValueError('columns must be a list of keys of the rows, such as ["solver", "elapsed"].')
        self.columns = [self._key("The column", name) for name in names]
        given = columns if isinstance(columns, Mapping) else {}
        self._headings = _HEADINGS | {key: checks.text(f"columns[{key!r}]", text) for key, text in given.items()}

    def cells(
        self, rows: Sequence[Row], violating: Sequence[bool], digits: Digits, bold: Bold
    ) -> list[dict[str, Cell]]:
        """Return each row as it is shown. `violating` says whose objective ignores a violated constraint."""
        precision = self._digits(digits)
        cells = [{key: _cell(key, row, precision.get(key)) for key in row} for row in rows]
        rivals: dict[tuple[object, ...], list[int]] = {}
        for index, row in enumerate(rows):
            rivals.setdefault(self._instance(row), []).append(index)
        for column, best in self._bold(bold).items():
            for group in rivals.values():
                if column in COSTS.values():  # to give up soon is not to be fast
                    group = [index for index in group if _has_succeeded(rows[index])] or group
                elif column == "objective":
                    group = [index for index in group if not violating[index]]
                _embolden([(rows[index][column], cells[index]) for index in group], column, highest=best == "max")
        return cells

    def by_rows(self, cells: Sequence[Mapping[str, Cell]], notes: Sequence[str]) -> Table:
        """Return a line for each row."""
        body = [[row[column] for column in self.columns] for row in cells]
        return Table([*map(self._heading, self.columns)], body, _numeric(body, len(self.columns)), notes)

    def by_solvers(
        self, rows: Sequence[Row], cells: Sequence[Mapping[str, Cell]], of_problems: Sequence[str], notes: Sequence[str]
    ) -> Table:
        """Return a line for each problem, with the solvers side by side. `of_problems` are the keys that they share."""
        left = [column for column in self.columns if column in of_problems] or [*self._instance_keys]
        if not (each := [column for column in self.columns if column not in (*of_problems, "solver")]):
            raise OpsplitValueError('columns has nothing to show under each solver. Add a measure, such as "elapsed".')
        solvers = list(dict.fromkeys(row["solver"] for row in rows))
        lines: dict[tuple[object, ...], dict[str, Mapping[str, Cell]]] = {}
        for row, shown in zip(rows, cells, strict=True):
            lines.setdefault(self._instance(row), {})[row["solver"]] = shown
        body = []
        for line in lines.values():
            shared = [next(iter(line.values()))[column] for column in left]
            body.append(shared + [line[name][column] if name in line else "" for name in solvers for column in each])
        header = [*map(self._heading, left)]
        if len(each) == 1:
            header += map(Name, solvers)
            return Table(header, body, _numeric(body, len(header)), [f"Shown: {self._heading(each[0])}.", *notes])
        header += [*map(self._heading, each)] * len(solvers)
        return Table(header, body, _numeric(body, len(header)), notes, [(Name(name), len(each)) for name in solvers])

    def _instance(self, row: Row) -> tuple[object, ...]:
        return tuple(row[key] for key in self._instance_keys)

    def _heading(self, column: str) -> Name:
        return Name(self._headings.get(column, column))

    def _key(self, what: str, name: object) -> str:
        return checks.text(what, name) if self._known is None else checks.choice(what, name, self._known)

    def _measure(self, argument: str, name: object) -> str:
        what = f"In {argument}, the column"
        return checks.text(what, name) if self._known is None else checks.choice(what, name, self._measures)

    def _digits(self, digits: Digits) -> dict[str, int | str]:
        if digits is None:
            return {}
        if isinstance(digits, Mapping):
            return {self._measure("digits", k): checked_digits(f"digits[{k!r}]", each) for k, each in digits.items()}
        return dict.fromkeys({*self._measures} - {"successes"}, checked_digits("digits", digits))

    def _bold(self, bold: Bold) -> dict[str, str]:
        """Return "min" or "max" for each column whose best is marked."""
        if isinstance(bold, Mapping):
            return {
                self._measure("bold", name): checks.choice(f"bold[{name!r}]", best, ("min", "max"))
                for name, best in bold.items()
            }
        if isinstance(bold, str):
            raise OpsplitTypeError(f"bold must be True or a list of columns, but got {bold!r}. Put it in brackets.")
        if isinstance(bold, Iterable):
            names = [self._measure("bold", name) for name in bold]
        else:
            names = [name for name in _WITH_A_BEST if name in self._measures] if checks.flag("bold", bold) else []
        return {name: "max" if name in _HIGHEST_IS_BEST else "min" for name in names}


def _cell(column: str, row: Row, digits: int | str | None) -> Cell:
    value = row[column]
    if value is None:
        return ""
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, int | float):
        return rounded(column, value, row.get(deviation_of(column)), digits)
    return str(value) if column == "message" else Name(value)


def _has_succeeded(row: Row) -> bool:
    return bool(row["success"] if "success" in row else row["successes"])


def _embolden(rivals: Sequence[tuple[Any, dict[str, Cell]]], column: str, *, highest: bool) -> None:
    """Mark the best of some values, and those that are shown as the same number."""
    ranked = [(value, cells) for value, cells in rivals if value is not None and math.isfinite(value)]
    if not ranked:
        return
    value, cells = (max if highest else min)(ranked, key=lambda rival: rival[0])
    best = cells[column]
    if not isinstance(best, Number) or (column in _HIGHEST_IS_BEST and not value):
        return
    for _, cells in ranked:
        if isinstance(own := cells[column], Number) and (own.value, own.exponent) == (best.value, best.exponent):
            cells[column] = own._replace(bold=True)


def _numeric(body: Sequence[Sequence[Cell]], width: int) -> list[bool]:
    return [all(isinstance(line[index], Number) or not line[index] for line in body) for index in range(width)]
