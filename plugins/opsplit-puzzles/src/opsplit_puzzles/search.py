"""Douglas-Rachford on the sets of a puzzle, from random starts."""

from collections.abc import Sequence
from itertools import islice

import numpy as np
from numpy.typing import ArrayLike

from opsplit import Array, Problem, ProxOperator, Solver
from opsplit.prox import Zero
from opsplit.schemes import DouglasRachford
from opsplit_puzzles.sets import QueenRule, SudokuCells, SudokuRule, check_count

_CHECK_EVERY = 10


class NotSolvedError(RuntimeError):
    """No start led to a solution. That does not show that there is none."""


def sudoku(puzzle: str | ArrayLike, *, seed: int = 0, starts: int = 100) -> Array:
    """Return the filled grid, which is checked against every rule and clue, or raise `NotSolvedError`.

    Args:
        puzzle: 81 characters with "." or "0" for a blank, or a square array with 0 for a blank.
        seed: Of the random starts.
        starts: How many to try.
    """
    cells = SudokuCells(puzzle)
    rules = [SudokuRule(unit, len(cells.puzzle)) for unit in SudokuRule.UNITS]
    grid: Array = _common_point([cells, *rules], seed, starts, iterations=3000).argmax(axis=2) + 1
    return grid


def queens(n: int, *, seed: int = 0, starts: int = 100) -> Array:
    """Return the column of the queen in each row, with no two attacking each other, or raise `NotSolvedError`."""
    rules = [QueenRule(line, n) for line in QueenRule.LINES]
    if n in (2, 3):
        raise ValueError(f"n = {n} has no solution. Every other n has one.")
    columns: Array = _common_point(rules, seed, starts, iterations=300 + 30 * n).argmax(axis=1)
    return columns


def _common_point(sets: Sequence[ProxOperator], seed: int, starts: int, iterations: int) -> Array:
    """Return a point of all the sets."""
    check_count("starts", starts)
    # Each term but the last gets its own copy of the variable. With Zero last, z is the plain mean of the copies, which
    # is free to move between the 0/1 arrays. That solves far more puzzles than rounding it at every iteration does.
    first, second, *others = *sets, Zero()
    problem = Problem(first, second, *others)
    solver = Solver(DouglasRachford(), step=1.0)
    rng = np.random.default_rng(seed)
    for _ in range(starts):
        states = solver.iterate(problem, x0=rng.random(problem.shape))
        for state in islice(states, 0, iterations, _CHECK_EVERY):
            candidate = first.prox(state.solution, 1.0)
            if all(member(candidate) == 0 for member in sets):
                return candidate
    raise NotSolvedError(
        f"No solution was found in {starts} starts of {iterations} iterations. There may be none: check the puzzle, "
        "or raise starts."
    )
