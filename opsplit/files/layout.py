"""Where the numbers are in a text table: below its title and header, and right of its row labels."""

import re
from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

from opsplit.core.errors import OpsplitValueError
from opsplit.files.cells import is_number, is_words
from opsplit.files.dialect import SAMPLE, Row

_INDEX_NAME = re.compile(r"#|(?:.*[ _.])?id|idx|index|row|n[or]\.?|unnamed: 0", re.IGNORECASE)
_TOTAL = re.compile(r"(?:grand )?totals?:?|sum:?|mean:?|average:?", re.IGNORECASE)


class Layout(NamedTuple):
    """The rows and columns that hold numbers, the width of a whole row, and the columns' names if it has them."""

    body: Sequence[Row]
    columns: range
    names: list[str]


def find_layout(rows: Sequence[Row], delimiter: str, header: int | None, labels: int | None) -> Layout:
    """Return the layout. `header` and `labels` count the rows and columns before the numbers, where they are known."""
    top = [row.cells(delimiter) for row in rows[: SAMPLE + (header or 0)]]
    widths = Counter(_filled(found) for found in top[header:] if any(map(is_number, found)))
    if not widths:
        if header is None and len(top) > 1:
            widths[_filled(top[-1])] = 1  # so that the first cell that is no number gets reported
        else:
            raise OpsplitValueError("The file holds no numbers. Check that it is the right one.")
    width = max(widths, key=lambda width: (widths[width], width))
    above = _rows_above(rows, top, width) if header is None else header
    if above == len(top):
        raise OpsplitValueError("The file holds no numbers. Check that it is the right one.")
    names, sample = top[above - 1] if above else [], top[above:]

    if names[:1] == ["#"] and delimiter == " ":
        names = names[1:]
    if _filled(names) > width and all(len(found) >= _filled(names) for found in sample):
        width = _filled(names)  # a column with a name and no numbers
    if header is None:
        _refuse_doubtful_header(rows[above - 1] if above else rows[0], names, sample, width, delimiter)
    if len(names) == width - 1 > 0 and _is_index([found[0] for found in sample]) and len(sample) > 1:
        names = ["", *names]  # R leaves out the corner
    names = [names[0].removeprefix("# "), *names[1:width]] if _filled(names) == width else []

    left = _columns_left(names, sample, width) if labels is None else labels
    if left >= width:
        raise OpsplitValueError(f"labels = {left} leaves no numbers, since a row has {width} cells. Lower it.")
    body = [row for row in rows[above:] if not _is_comment(row)]
    if labels is None and left and len(body) > 1 and _TOTAL.fullmatch(label := body[-1].cells(delimiter)[left - 1]):
        raise OpsplitValueError(
            f"Row {body[-1].number} is labelled {label!r}, so it may sum up the others. Remove it, or add "
            f"labels = {left} beside the file's name to read it as data."
        )
    return Layout(body, range(left, width), names)


def _filled(found: Sequence[str]) -> int:
    return next((place for place in range(len(found), 0, -1) if found[place - 1]), 0)


def _is_comment(row: Row) -> bool:
    return row.text.startswith(("# ", "% ")) or row.text in ("#", "%")


def _rows_above(rows: Sequence[Row], top: Sequence[list[str]], width: int) -> int:
    """Count titles, comments and the header. A row that may be damaged data is not counted, and so gets reported."""
    above = 0
    for place, (row, found) in enumerate(zip(rows, top, strict=False)):
        filled = [cell for cell in found if cell]
        if _is_comment(row):
            above = place + 1
        elif filled and (all(map(is_words, filled)) or _is_numbered_header(found, top[place + 1 :])):
            above = place + 1
            apart = place + 1 < len(rows) and rows[place + 1].number > row.number + 1
            if _filled(found) == width and len(filled) >= width - 1 and not apart and not _is_sentence(filled):
                break
        elif not (filled and is_words(filled[0]) and _filled(found) != width):
            break
        elif place + 1 < len(top) and top[place + 1][0] and not is_words(top[place + 1][0]):
            return place + 1  # a note such as "Exported, 2024" above rows that have no labels
    return above


def _is_sentence(filled: Sequence[str]) -> bool:
    return len(filled) == 1 and " " in filled[0]


def _is_numbered_header(found: Sequence[str], below: Sequence[list[str]]) -> bool:
    """Whether an empty corner and row labels make a header of a row of numbers, as pandas writes it."""
    if len(found) < 2 or not below or not (found[0] == "" or _INDEX_NAME.fullmatch(found[0])):
        return False
    first = [cells[0] for cells in below]
    return all(map(is_words, first)) or (_counts(found[1 : _filled(found)], "0") and all(map(str.isdigit, first)))


def _counts(found: Sequence[str], start: str) -> bool:
    return list(found) == [str(number) for number in range(int(start), int(start) + len(found))]


def _is_index(column: Sequence[str]) -> bool:
    return all(map(is_words, column)) or _counts(column, "0") or _counts(column, "1")


def _refuse_doubtful_header(row: Row, names: list[str], sample: list[list[str]], width: int, delimiter: str) -> None:
    if delimiter == "," and 2 * _filled(names) == width > 2 and ", " not in row.text and "." not in "".join(sample[0]):
        raise OpsplitValueError(
            f"Row {row.number} names {width // 2} columns, but the rows below have {width} cells, as if commas marked "
            "both columns and decimals. Save the file with semicolons, or add header = 1 if that row is a title."
        )
    numbered = not names and width > 1 and len(sample) > 1 and _counts(sample[0][:width], "0")
    if numbered and (width >= 10 or not any(cell.lstrip("-").isdigit() for cell in sample[1])):
        raise OpsplitValueError(
            f"Row {row.number} is ambiguous: it counts from 0, so it is either a header or data. "
            "Add header = true or header = false beside the file's name."
        )


def _columns_left(names: Sequence[str], sample: Sequence[list[str]], width: int) -> int:
    """Count an empty margin and one column of row labels."""
    for left in range(width - 1):
        column = [found[left] if left < len(found) else "" for found in sample]
        name = names[left] if names else None
        if not any(column) and not name and len(sample) > 1:
            continue
        indexed = name == "" or (name is not None and _INDEX_NAME.fullmatch(name) and all(map(str.isdigit, column)))
        return left + bool(indexed or all(map(is_words, column)))
    return width - 1
