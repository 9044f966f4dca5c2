"""An array from a CSV file, as people and spreadsheets really save one."""

import csv
import re
from collections.abc import Sequence
from typing import Any, BinaryIO

import numpy as np

from opsplit.core import checks
from opsplit.core.arrays import Array
from opsplit.core.errors import OpsplitValueError, suggest
from opsplit.formats import cells, dialect
from opsplit.formats.dialect import Row
from opsplit.formats.headers import ROW_NAMES
from opsplit.formats.margins import Layout, find_layout
from opsplit.formats.request import Request
from opsplit.formats.row_labels import refuse_row_numbers

FORM = ("delimiter", "decimal", "header", "labels")
OPTIONS = ("key", "drop", *FORM)

_CELLS_A_BLOCK = 50_000


def read_table(file: BinaryIO, request: Request) -> Array:
    """Return the numbers of a text table, in two dimensions."""
    options, matrix, warn = request
    delimiter = _choice(options, "delimiter", dialect.DELIMITERS)
    decimal = _choice(options, "decimal", (".", ","))
    rows = dialect.read_rows(file)
    if rows and (declared := re.fullmatch(r'"?sep=([\t;|, ])"?', rows[0].text)):  # Excel's way to name the delimiter
        delimiter, rows = delimiter or declared[1], rows[1:]
    try:
        if delimiter is None:
            delimiter = dialect.find_delimiter(rows)
            if delimiter == "," and _is_one_column(rows, decimal, matrix=matrix):
                delimiter = "\t"
        rows = [row.double_quoted(delimiter) for row in rows]
        layout = find_layout(rows, delimiter, _count(options, "header"), _count(options, "labels"), warn)
        columns = _select(layout, delimiter, request)
        table = _Table(layout, columns, delimiter, decimal or dialect.find_decimal(layout.body, delimiter, columns))
        size = _CELLS_A_BLOCK // layout.columns.stop + 1
        return np.concatenate([table.read(layout.body[at : at + size]) for at in range(0, len(layout.body), size)])
    except csv.Error as error:
        raise OpsplitValueError(f"This is not a table of numbers: {error}.") from error


def _is_one_column(rows: Sequence[Row], decimal: str | None, *, matrix: bool) -> bool:
    if decimal is None:
        return dialect.commas_are_decimal(rows, matrix=matrix)
    last = rows[-dialect.SAMPLE :]
    if decimal == ",":
        return not any('",' in row.text or ',"' in row.text for row in last)
    grouped = (re.fullmatch(r"-?[1-9]\d{0,2}(,\d{3})+(\.\d+)?", row.text) for row in last if "," in row.text)
    return not matrix and all(grouped)


def _choice(options: dict[str, Any], name: str, choices: Sequence[str]) -> str | None:
    if (given := options.get(name)) is not None and given not in choices:
        raise OpsplitValueError(f"{name} must be {' or '.join(map(repr, choices))}, but got {checks.brief(given)}.")
    return given


def _count(options: dict[str, Any], name: str) -> int | None:
    given = options.get(name)
    return None if given is None else checks.integer(name, int(given) if isinstance(given, bool) else given)


def _select(layout: Layout, delimiter: str, request: Request) -> list[int]:
    """Return the columns to read. A guess about the first is questioned unless an option has decided its fate."""
    key, drop = request.options.get("key"), request.options.get("drop")
    kept = list(layout.columns) if key is None else _chosen(layout, "key", key)
    dropped = set() if drop is None else set(_chosen(layout, "drop", drop))
    if not (columns := [column for column in kept if column not in dropped]):
        raise OpsplitValueError("key and drop leave no column. Keep at least one.")
    if key is None and "labels" not in request.options:
        columns = _without_row_names(columns, layout.names, request)
        if columns[0] == layout.columns.start:
            refuse_row_numbers(layout.body, columns[0], delimiter, named=bool(layout.names))
        if layout.guess and layout.guess[0] not in dropped:
            request.warn(layout.guess[1])
    return columns


def _without_row_names(columns: list[int], names: list[str], request: Request) -> list[int]:
    """Leave out row names that have been moved, or pushed along by a second saving of the table."""
    moved = [column for column in columns if names and ROW_NAMES.fullmatch(names[column])]
    if moved == columns:
        return columns
    for column in moved:
        request.warn(f'Column {column + 1} is left out as row names. Add drop = "{names[column]}" if that is right.')
    return sorted({*columns} - {*moved})


def _chosen(layout: Layout, option: str, wanted: object) -> list[int]:
    indices: dict[str, list[int]] = {}
    for column, name in enumerate(layout.names):
        indices.setdefault(name, []).append(column)
    numbered = any(map(cells.is_whole, indices))
    names = wanted if isinstance(wanted, list) else [wanted]
    return [_column(layout, option, name, indices.get(str(name), []), numbered=numbered) for name in names]


def _column(layout: Layout, option: str, name: object, named: list[int], *, numbered: bool) -> int:
    """Return the one column so `named`, or else the one of this number, from 1 or from −1 at the end.

    If the header is `numbered`, a number that is not negative can only be a name.
    """
    width = layout.columns.stop
    if len(named) > 1:
        raise OpsplitValueError(f"Several columns are named {name!r}. Give each its own name.")
    if named:
        return named[0]
    if type(name) is int and (name < 0 or not numbered):
        if not 1 <= abs(name) <= width:
            raise OpsplitValueError(
                f"{option} has the column {name}, but the file has the columns 1 to {width}, or -{width} to -1 from "
                "the end. Choose among those."
            )
        return name - 1 if name > 0 else width + name
    if not layout.names:
        raise OpsplitValueError(
            f"{option} names the column {checks.brief(name)}, but the file has no header row. Add one, or give the "
            f"column's number, as in {option} = 1."
        )
    raise OpsplitValueError(f"No column is named {name!r}. {suggest(name, layout.names[:100])}")


class _Table:
    """Reads plain rows with NumPy's parser, and any others cell by cell, which finds the one at fault."""

    def __init__(self, layout: Layout, columns: list[int], delimiter: str, decimal: str) -> None:
        self.layout, self.columns, self.delimiter, self.decimal = layout, columns, delimiter, decimal
        self.width = layout.columns.stop
        # A column that is left out may hold anything, so it is "converted" by a function that takes any text.
        self.ignored: dict[int | str, Any] = dict.fromkeys(set(range(self.width)) - set(columns), len)

    def read(self, rows: Sequence[Row]) -> Array:
        quick = self._quickly(rows)
        return np.array([self._carefully(row) for row in rows]) if quick is None else quick

    def _quickly(self, rows: Sequence[Row]) -> Array | None:
        lines = [row.text.rstrip(self.delimiter + " ") for row in rows]
        if self.decimal == ",":
            if self.delimiter == ",":
                return None
            lines = [line.replace(".", "?").replace(",", ".") for line in lines]
        separator = None if self.delimiter == " " else self.delimiter
        try:
            block = np.loadtxt(
                lines, delimiter=separator, comments=None, quotechar='"', converters=self.ignored or None, ndmin=2
            )
        except ValueError:
            return None
        if block.shape != (len(rows), self.width):
            return None
        block = block.take(self.columns, axis=1)
        return None if np.isnan(block).any() else block

    def _carefully(self, row: Row) -> list[float | complex]:
        found = row.cells(self.delimiter)
        if any(found[self.width :]):
            extra = next(column for column in range(self.width, len(found)) if found[column])
            raise OpsplitValueError(
                f"Row {row.number}, column {extra + 1} holds {checks.brief(found[extra])}, but the other rows end at "
                f"column {self.width}. Make the rows equally long."
            )
        found += [""] * (self.width - len(found))
        numbers = []
        for column in self.columns:
            if (number := cells.value(found[column], self.decimal)) is None:
                raise OpsplitValueError(self._complaint(row, column, found[column]))
            numbers.append(number)
        return numbers

    def _complaint(self, row: Row, column: int, cell: str) -> str:
        name = self.layout.names[column] if self.layout.names else ""
        place = f"Row {row.number}, column {column + 1}" + (f" ({name})" if name else "")
        if cells.is_number(cell):
            return f"{place} holds {cell!r}, but the decimal mark of this file is {self.decimal!r}. Use one mark only."
        fault = f"holds {checks.brief(cell)}, which is not a number. Correct it" if cell else "is empty. Fill it in"
        if row is self.layout.body[0]:
            fault += ", or count the rows above the numbers with header = N"
        if name and len(self.columns) > 1:
            fault += f', or leave the column out with drop = "{name}"'
        elif column == self.layout.columns.start < self.width - 1:
            fault += f", or add labels = {column + 1} if the column names the rows"
        elif len(self.columns) > 1:
            fault += f", or leave the column out with drop = {column + 1}"
        return f"{place} {fault}."
