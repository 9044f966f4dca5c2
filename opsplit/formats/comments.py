"""Rows of a table that begin with `# ` or `% `: comments, or data with a label such as `% fat`."""

import re
from collections.abc import Callable, Sequence

from opsplit.core import checks
from opsplit.core.errors import OpsplitValueError
from opsplit.formats import headers
from opsplit.formats.cells import filled, is_number, is_words
from opsplit.formats.dialect import SAMPLE, Row

_DATE = re.compile(r"\d{1,4}([-/.])\d\d?\1\d{1,4}(?:[T ]\d\d?:[\d:.Z+-]+)?")


class Comments:
    """Tells the two apart. Only in a table whose rows have labels can such a row be data."""

    def __init__(self, plain: Sequence[Row], delimiter: str, width: int, labels: int | None) -> None:
        """`plain` holds the rows below the header that begin with neither mark."""
        self.delimiter, self.width = delimiter, width
        self.sample = [row.cells(delimiter) for row in plain[:SAMPLE]]
        self.labelled = bool(labels) or not plain or any(is_words(found[0]) for found in self.sample)
        self.compact = bool(plain) and not any(f"{delimiter} " in row.text for row in plain[:SAMPLE])

    def first_in_doubt(self, rows: Sequence[Row], above: int) -> int:
        """Return where the data may begin, since the last rows `above` them were taken for comments by their mark."""
        while above and rows[above - 1].is_comment and self._may_be_data(rows[above - 1]):
            numbers = rows[above - 1].cells(self.delimiter)[1:]
            if not any(map(is_number, numbers)) or headers.is_likely_header(numbers, [row[1:] for row in self.sample]):
                break
            above -= 1
        return above

    def data(self, rows: Sequence[Row], warn: Callable[[str], None]) -> list[Row]:
        """Return the rows that are no comments, with a warning for those that could have been taken the other way."""
        marked = [row for row in rows if row.is_comment] if self.labelled else []
        read = {row for row in marked if self._has_word(row) and self._fits(row) and not self._is_prose(row)}
        if doubtful := [row for row in marked if self._is_in_doubt(row)]:
            raise OpsplitValueError(
                f"{_named(doubtful)} begins as a comment does, but has the form of the other rows. Put its label in "
                "quotation marks if it is data, and remove it if it is a comment."
            )
        if read:
            warn(
                f"{_named(sorted(read))} is read as data, since it has the form of the other rows. Remove it if it is "
                "a comment, or put its label in quotation marks."
            )
        if left := [row for row in marked if row not in read and any(map(is_number, row.cells(self.delimiter)))]:
            warn(f"{_named(left)} is left out as a comment. If it is data, put its label in quotation marks.")
        return [row for row in rows if not row.is_comment or row in read]

    def _may_be_data(self, row: Row) -> bool:
        return (self._has_word(row) and self._fits(row)) or self._is_in_doubt(row)

    def _has_word(self, row: Row) -> bool:
        return row.cells(self.delimiter)[0][2:3].isalpha()

    def _fits(self, row: Row) -> bool:
        """Whether a row has the cells of the others."""
        found = row.cells(self.delimiter)
        if not (self.labelled and 1 < filled(found) <= self.width <= len(found)):
            return False
        return not headers.words_above_numbers(found, self.sample, 1)

    def _is_in_doubt(self, row: Row) -> bool:
        """Whether `# 6 screw,3,4` could be either. A date, or a number among numbers, was commented out."""
        if self._has_word(row) or not self._fits(row) or self._is_prose(row):
            return False
        first, *others = row.cells(self.delimiter)
        label = first[1:].strip()
        among_numbers = bool(self.sample) and all(is_number(found[0]) for found in self.sample)
        if _DATE.fullmatch(label) or (is_number(label) and among_numbers) or label.startswith('"'):
            return False
        return bool(label) and any(map(is_number, others))

    def _is_prose(self, row: Row) -> bool:
        return self.compact and f"{self.delimiter} " in row.text


def _named(rows: Sequence[Row]) -> str:
    others = f" like {len(rows) - 1} more," if len(rows) > 1 else ""
    return f"Row {rows[0].number}, {checks.brief(rows[0].text[:40])},{others}"
