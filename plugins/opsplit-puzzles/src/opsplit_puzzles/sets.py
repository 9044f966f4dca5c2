"""Nonconvex sets of 0/1 arrays, each with an exact projection."""

import math
from dataclasses import dataclass
from functools import cached_property
from numbers import Integral
from typing import ClassVar

import numpy as np
from numpy.typing import ArrayLike

from opsplit import Array, Properties
from opsplit_puzzles.grid import read_grid


class _OnePerGroup:
    """The 0/1 arrays with exactly one 1 in each group of entries, or at most one. The groups partition the array."""

    _at_most = False
    _shape: tuple[int, ...]
    _groups: Array  # a row of flat indices for each group, padded with the index just past the array's end

    @cached_property
    def properties(self) -> Properties:
        return Properties(indicator=True, convex=False, shape=self._shape)

    def __call__(self, x: Array, /) -> float:
        return 0.0 if np.array_equal(self.prox(x, 1.0), x) else math.inf

    def prox(self, x: Array, step: float, /) -> Array:
        """Put the 1 at each group's largest entry, if it has to have one or that entry is nearer to 1 than to 0."""
        x = np.asarray(x)
        if x.shape != self._shape or x.dtype.kind == "c":
            raise ValueError(f"x must be a real array of shape {self._shape}, but is {x.dtype} of shape {x.shape}.")
        padded = np.append(x, -np.inf)
        chosen = self._groups[np.arange(len(self._groups)), padded[self._groups].argmax(axis=1)]
        point = np.zeros(x.size, x.dtype if x.dtype.kind == "f" else float)
        point[chosen[padded[chosen] > 0.5] if self._at_most else chosen] = 1
        return point.reshape(x.shape)


def _group_by(labels: Array, allowed: Array | None = None) -> Array:
    """Return the groups of allowed entries that have the same label."""
    keep = np.full(labels.shape, True) if allowed is None else allowed
    members = [np.flatnonzero((labels == label) & keep) for label in np.unique(labels)]
    groups = np.full((len(members), max(map(len, members))), labels.size)
    for row, indices in zip(groups, members, strict=True):
        row[: len(indices)] = indices
    return groups


def _check_choice(name: str, value: str, choices: tuple[str, ...]) -> None:
    if value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, but got {value!r}.")


def check_count(name: str, value: int) -> None:
    """Refuse anything but a whole number from 1 up."""
    if isinstance(value, bool) or not isinstance(value, Integral) or value < 1:
        raise ValueError(f"{name} must be a whole number, at least 1, but got {value!r}.")


@dataclass(frozen=True)
class SudokuRule(_OnePerGroup):
    """Each digit stands once in every "row", "column" or "box". x[i, j, d] is 1 where cell (i, j) holds d + 1."""

    unit: str
    size: int = 9
    UNITS: ClassVar = ("row", "column", "box")

    def __post_init__(self) -> None:
        _check_choice("unit", self.unit, self.UNITS)
        check_count("size", self.size)
        side = math.isqrt(self.size)
        if side * side != self.size:
            raise ValueError(f"size must be a square, such as 4, 9 or 16, but got {self.size}.")
        shape = (self.size,) * 3
        i, j, digit = np.indices(shape)
        unit = {"row": i, "column": j, "box": i // side * side + j // side}[self.unit]
        vars(self).update(_shape=shape, _groups=_group_by(unit * self.size + digit))


class SudokuCells(_OnePerGroup):
    """Each cell holds one digit, which is its clue if it has one."""

    def __init__(self, puzzle: str | ArrayLike) -> None:
        self.puzzle = read_grid(puzzle)
        size = len(self.puzzle)
        self._shape = (size,) * 3
        i, j, digit = np.indices(self._shape)
        clues = self.puzzle[i, j]
        self._groups = _group_by(i * size + j, (clues == 0) | (clues == digit + 1))

    def __repr__(self) -> str:
        return f"SudokuCells(<{np.count_nonzero(self.puzzle)} clues>)"


@dataclass(frozen=True)
class QueenRule(_OnePerGroup):
    """One queen in every "row" or "column" of an n x n board, or at most one on every "diagonal" or "antidiagonal"."""

    line: str
    n: int = 8
    LINES: ClassVar = ("row", "column", "diagonal", "antidiagonal")

    def __post_init__(self) -> None:
        _check_choice("line", self.line, self.LINES)
        check_count("n", self.n)
        i, j = np.indices((self.n, self.n))
        line = {"row": i, "column": j, "diagonal": i - j, "antidiagonal": i + j}[self.line]
        vars(self).update(_shape=(self.n, self.n), _groups=_group_by(line), _at_most="diagonal" in self.line)
