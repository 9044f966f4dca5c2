"""The rows of a text table, and the marks that separate its cells and its decimals."""

import csv
import io
import re
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from typing import BinaryIO, NamedTuple

from opsplit.core.errors import OpsplitValueError
from opsplit.formats import cells
from opsplit.formats.text import encoding_of

DELIMITERS = ("\t", ";", "|", ",", " ")  # the likeliest first, of those that explain a row equally well
SAMPLE = 50  # rows that are enough to tell a table's form

_BLANK = re.compile(r"[\s,;|]*|```\w*")  # or the fence of a table copied from Markdown
_OPEN_QUOTE = re.compile(r'(?:^|[,;|\t])"[^"]*$')
_WORD = re.compile(r'"([^"]*)"|([^ \t]+)')
_DOUBLE_QUOTED, _SINGLE_QUOTED = r'"(?:[^"]|"")*+"', r"'(?P<single>(?:[^']|'')*+)'"
_ONE_OR_TWO = re.compile(r"[+\-−]?(?:\d+|[1-9]\d{0,2}(?:\.\d{3})+(?=,))(?:,\d+(?:[eE][+-]?\d+)?)?")
_NO_TWO_INTEGERS = re.compile(r"[-−]0,\d+|.*,0\d+")


class Row(NamedTuple):
    """A line that is not blank, with its number in the file."""

    number: int
    text: str

    @property
    def is_comment(self) -> bool:
        return self.text.startswith(("# ", "% ")) or self.text in ("#", "%")

    @property
    def start(self) -> "Row":
        """Enough of the row for its first cells, which saves splitting thousands."""
        return Row(self.number, self.text[:2000])

    def double_quoted(self, delimiter: str) -> "Row":
        """Return the row with its cells in single quotation marks put in double ones, which all else expects."""
        if "'" not in self.text:
            return self
        ends, spaces = ("[ \t]", "") if delimiter == " " else (re.escape(delimiter), " *+")
        cell = rf"(?P<before>(?:^|{ends}){spaces})(?:{_DOUBLE_QUOTED}|{_SINGLE_QUOTED}(?={spaces}(?:{ends}|$)))"
        return Row(self.number, re.sub(cell, _in_double_marks, self.text))

    def cells(self, delimiter: str) -> list[str]:
        """Return the cells, trimmed. The delimiter " " stands for any run of spaces and tabs."""
        if delimiter == " ":
            return [quoted.strip() or bare.strip() for quoted, bare in _WORD.findall(self.text)]
        if '"' not in self.text:
            return [cell.strip() for cell in self.text.split(delimiter)]
        return [cell.strip() for cell in next(csv.reader([self.text], delimiter=delimiter, skipinitialspace=True))]


def _in_double_marks(cell: re.Match[str]) -> str:
    if cell["single"] is None:
        return cell[0]
    return cell["before"] + '"' + cell["single"].replace("''", "'").replace('"', '""') + '"'


def read_rows(file: BinaryIO) -> list[Row]:
    """Return the rows of a file in any usual encoding, with any line ends."""
    if file.read(8).startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"\x93NUMPY", b"\x1f\x8b")):
        raise OpsplitValueError("This is a workbook or another binary file, not text. Save it as CSV.")
    file.seek(0)
    try:
        return _decoded_rows(file, encoding_of(file.read()), "strict")
    except UnicodeError:
        # Digits are the same in every legacy code page, so a wrong guess can garble only names.
        return _decoded_rows(file, "cp1252", "replace")


def _decoded_rows(file: BinaryIO, encoding: str, errors: str) -> list[Row]:
    file.seek(0)
    lines = io.TextIOWrapper(file, encoding, errors)
    try:
        return list(_rows(lines))
    finally:
        lines.detach()  # which leaves the file open


def _rows(lines: Iterable[str]) -> Iterator[Row]:
    numbered = enumerate(lines, 1)
    for number, line in numbered:
        pieces = [line.rstrip("\n\x1a").lstrip("\ufeff")]
        if "\0" in line:
            raise OpsplitValueError(f"Row {number} holds a zero byte, so this is not text. Save it as CSV in UTF-8.")
        if line.count('"') % 2 and _OPEN_QUOTE.search(line.replace('""', "")):
            for _, more in numbered:
                pieces.append(more.rstrip("\n"))
                if more.count('"') % 2:
                    break
            else:
                raise OpsplitValueError(f"Row {number} opens a quotation mark that is never closed. Close it.")
        text = " ".join(pieces)
        # A lone "" is how an empty cell is written in a table of one column.
        if text.strip() == '""' or not _BLANK.fullmatch(text.replace('""', "") if '""' in text else text):
            yield Row(number, text)


def find_delimiter(rows: Sequence[Row]) -> str:
    """Return the delimiter under which most rows are numbers. Titles and headers have no say, or are outvoted."""
    votes: Counter[str] = Counter()
    for row in reversed(rows[-SAMPLE:]):
        start = row.start
        scores: dict[str, int] = {}
        for delimiter in DELIMITERS:
            if delimiter == " " and any(cells.is_words(start.cells(other)[0]) for other in scores):
                continue  # the spaces are those of a label such as "sample 3"
            found = start.double_quoted(delimiter).cells(delimiter)
            if len(found) > 1 and (numbers := sum(map(cells.is_number, found))):
                scores[delimiter] = 2 * numbers - sum(map(bool, found))
        if scores or any(map(cells.is_number, start.cells(","))):
            votes[max(scores, key=scores.__getitem__, default=",")] += 1
    return max(votes, key=votes.__getitem__, default=",")


def commas_are_decimal(rows: Sequence[Row], *, matrix: bool) -> bool:
    """Tell one column with decimal commas from two columns of integers, or say that nothing does."""
    first = next((index for index, row in enumerate(rows) if _ONE_OR_TWO.fullmatch(row.text.strip())), None)
    if first is None or any(not all(map(cells.is_words, row.cells(",")[:1])) for row in rows[:first]):
        return False
    body = rows[first:]
    if not all(_ONE_OR_TWO.fullmatch(row.text.strip()) for row in body):
        return False
    if (example := next((row for row in body if "," in row.text), None)) is None:
        return False
    if any(_NO_TWO_INTEGERS.fullmatch(row.text.strip()) for row in body):
        return True
    names = len(rows[first - 1].cells(",")) if first else None
    if names == 2 or (matrix and names is None):
        return False
    raise OpsplitValueError(
        f"Row {example.number}, {example.text.strip()!r}, is ambiguous: it is either one number with a decimal comma "
        'or two columns. Add decimal = "," or delimiter = "," beside the file\'s name.'
    )


def find_decimal(rows: Sequence[Row], delimiter: str, columns: Sequence[int]) -> str:
    """Return the decimal mark, from the first cell that can be read in one way only."""
    doubtful: dict[str, str] = {}  # for each mark, the first cell in which it may group thousands
    for row in rows:
        if delimiter == "," and '"' not in row.text:
            if "." in row.text:
                return "."
            continue
        found = row.cells(delimiter) if "." in row.text or "," in row.text else []
        for column in (column for column in columns if column < len(found) and not found[column].isdigit()):
            cell = found[column]
            point, comma = cells.value(cell, "."), cells.value(cell, ",")
            if (point is None) != (comma is None):
                return "," if point is None else "."
            if point != comma:
                doubtful.setdefault("," if "," in cell else ".", f"Row {row.number}, column {column + 1}, {cell!r},")
    usual = "," if delimiter == ";" else "."
    for mark in doubtful.keys() - {usual}:
        raise OpsplitValueError(
            f"{doubtful[mark]} is ambiguous: the {mark!r} marks either decimals or thousands. "
            'Add decimal = "." or decimal = "," beside the file\'s name.'
        )
    return usual if doubtful else "."
