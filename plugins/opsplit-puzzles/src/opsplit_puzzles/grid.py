"""Reading a Sudoku."""

import math

import numpy as np
from numpy.typing import ArrayLike

from opsplit import Array


def read_grid(puzzle: str | ArrayLike) -> Array:
    """Return a puzzle as a read-only square of integers, with 0 for a blank.

    Text has one character a cell: a digit, or "." or "0" for a blank. White space and the rules "|", "-" and "+" are
    ignored. A puzzle larger than 9 x 9 is given as an array.
    """
    if isinstance(puzzle, str):
        cells = [cell for cell in "".join(puzzle.split()).replace(".", "0") if cell not in "|-+"]
        if len(cells) not in (16, 81) or not set(cells) <= set("0123456789"):
            raise ValueError(f"puzzle must have 81 cells (or 16), each a digit or '.', but got {''.join(cells)!r}.")
        puzzle = np.array(cells, dtype=int).reshape(math.isqrt(len(cells)), -1)
    given = np.asarray(puzzle)
    size = len(given) if given.ndim else 0
    side = math.isqrt(size)
    if given.shape != (size, size) or side * side != size or not size:
        raise ValueError(f"puzzle must be 4 x 4, 9 x 9, 16 x 16 and so on, but has shape {given.shape}.")
    if not np.isin(given, np.arange(size + 1)).all():
        raise ValueError(f"puzzle must hold whole numbers from 1 to {size}, and 0 for a blank.")

    grid = given.astype(int)
    boxes = grid.reshape(side, side, side, side).swapaxes(1, 2).reshape(size, size)
    for name, units in (("row", grid), ("column", grid.T), ("box", boxes)):
        for place, unit in enumerate(units, 1):
            if repeated := [digit for digit in unit if digit and np.count_nonzero(unit == digit) > 1]:
                raise ValueError(f"puzzle has no solution: {name} {place} has the clue {repeated[0]} twice.")
    grid.flags.writeable = False
    return grid
