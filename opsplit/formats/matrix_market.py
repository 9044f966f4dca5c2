"""Matrix Market text, held to what its first line declares.

SciPy's `mmread` stops in the middle of a number without a word: it reads 1.5D3 as 1.5, 1,5 as 1, and the integer 7e2 as
7. It also pads a short array and skips surplus numbers. Finding that out takes reading every number, as this does.
"""

import re
from typing import Any

import numpy as np

from opsplit.core.arrays import Array
from opsplit.core.errors import OpsplitValueError
from opsplit.formats.limits import check_sides
from opsplit.formats.numerals import Numbers, entries, positions, repeated, scan
from opsplit.formats.request import Request
from opsplit.formats.text import COMMENTS

SIGNATURE = re.compile(COMMENTS + rb"(?=[ \t]*%%?MatrixMarket\s)", re.IGNORECASE)

_PARTS = {"real": 1, "double": 1, "integer": 1, "unsigned-integer": 1, "complex": 2, "pattern": 0}
_MIRRORS: dict[str, Any] = {"symmetric": np.positive, "skew-symmetric": np.negative, "hermitian": np.conjugate}
_BANNER = re.compile(
    rf"\s*%%?matrixmarket +matrix +(coordinate|array(?! +pattern)) +({'|'.join(_PARTS)}) "
    rf"+(general|{'|'.join(_MIRRORS)})\s".replace(" +", r"[ \t]+").encode(),
    re.IGNORECASE,
)
_EXACT = 2**53  # a float holds every whole number below this


def read_matrix_market(text: bytes, request: Request) -> Any:
    """Return the matrix, which is sparse if the file lists coordinates."""
    start = above.end() if (above := SIGNATURE.match(text)) else 0
    if not (banner := _BANNER.match(text, start)):
        raise OpsplitValueError(
            "The file is damaged, or is not a Matrix Market matrix. Line 1 must be like "
            "'%%MatrixMarket matrix coordinate real general'."
        )
    storage, field, symmetry = (word.decode().lower() for word in banner.groups())
    indices = 2 if storage == "coordinate" else 0
    numbers = scan(re.sub(rb"%.*", b"", text[start:]), text.count(b"\n", 0, start) + 1)
    shape, body = _sized(numbers, bool(indices), symmetry)
    width = indices + _PARTS[field]
    body.refuse(
        body.counts != width,
        lambda at: (
            f"holds {body.counts[at]} numbers, but an entry of a file declared '{storage} {field}' has {width}. "
            "Correct it, or the first line."
        ),
    )
    table = body.values.reshape(-1, width)
    values = entries(table[:, indices:]) if _PARTS[field] else np.ones(len(table))
    if field.endswith("integer"):
        body.refuse(
            values != np.floor(values),
            lambda at: f"holds {values[at]}, but the file is declared '{field}'. Declare it 'real' in the first line.",
        )
        values = values.astype(np.int64) if (np.abs(values) < _EXACT).all() else values

    if indices:
        return _sparse(body, values, *positions(body, table[:, :2], shape), shape, symmetry, request)
    if symmetry == "general":
        return np.ascontiguousarray(values.reshape(shape, order="F"))
    columns, rows = np.triu_indices(shape[0], k=int(symmetry == "skew-symmetric"))
    values, rows, columns = _mirrored(body, values, rows, columns, symmetry)
    matrix = np.zeros(shape, values.dtype)
    matrix[rows, columns] = values
    return matrix


def _sized(numbers: Numbers, sparse: bool, symmetry: str) -> tuple[tuple[int, int], Numbers]:
    """Return the shape that the first line of numbers states, and the lines below it if they are as many as it says."""
    values, lines, counts = numbers
    if not len(lines):
        raise OpsplitValueError("The file is damaged: it has no line with the matrix's size. Save it again.")
    size = values[: counts[0]]
    if len(size) != 2 + sparse or not ((size >= 0) & (size < _EXACT) & (size == np.floor(size))).all():
        wanted = "rows, columns and entries" if sparse else "rows and columns"
        raise OpsplitValueError(f"Line {lines[0]} must give the numbers of {wanted}. Correct it, or the first line.")
    m, n = int(size[0]), int(size[1])
    if symmetry != "general" and m != n:
        raise OpsplitValueError(
            f"Line {lines[0]} gives the size {m} x {n}, but a {symmetry} matrix is square. Declare it 'general'."
        )
    triangle = n * (n - 1) // 2 + (0 if symmetry == "skew-symmetric" else n)
    expected = int(size[2]) if sparse else m * n if symmetry == "general" else triangle
    if len(lines) - 1 < expected:
        raise OpsplitValueError(
            f"The file is damaged: it ends at line {lines[-1]}, after {len(lines) - 1} of the {expected} entries that "
            f"line {lines[0]} calls for, one on each line. Save it again."
        )
    if len(lines) - 1 > expected:
        raise OpsplitValueError(
            f"Line {lines[expected + 1]} is beyond the {expected} entries that line {lines[0]} calls for in a "
            f"{symmetry} matrix. Correct the size, or the first line."
        )
    check_sides((m, n), expected, f"Line {lines[0]}")
    return (m, n), Numbers(values[counts[0] :], lines[1:], counts[1:])


def _sparse(
    body: Numbers, values: Array, rows: Array, columns: Array, shape: tuple[int, int], symmetry: str, request: Request
) -> Any:
    import scipy.sparse

    again = repeated(rows, columns)
    if symmetry != "general":
        body.refuse(
            repeated(np.maximum(rows, columns), np.minimum(rows, columns)) & ~again,
            lambda at: (
                f"gives the entry ({rows[at] + 1}, {columns[at] + 1}), whose mirror image is given too. A {symmetry} "
                "file holds one triangle. Remove the other, or declare the file 'general' in the first line."
            ),
        )
        values, rows, columns = _mirrored(body, values, rows, columns, symmetry)
    if again.any():
        request.warn(f"Line {body.lines[again.argmax()]} repeats a position. Entries at one position are added up.")
    return scipy.sparse.coo_matrix((values, (rows, columns)), shape=shape)


def _mirrored(body: Numbers, values: Array, rows: Array, columns: Array, symmetry: str) -> tuple[Array, Array, Array]:
    """Return the entries of one triangle together with those of the other."""
    images, off = _MIRRORS[symmetry](values), rows != columns
    body.refuse(
        ~off & (images != values) & ~np.isnan(values),
        lambda at: f"puts {values[at]} on the diagonal, which a {symmetry} matrix cannot have. Correct it.",
    )
    return np.append(values, images[off]), np.append(rows, columns[off]), np.append(columns, rows[off])
