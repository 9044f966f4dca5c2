"""Sudoku and n-queens as the search for a point in several nonconvex sets."""

from collections.abc import Callable

from opsplit import ProxOperator, hookimpl
from opsplit_puzzles.search import NotSolvedError, queens, sudoku
from opsplit_puzzles.sets import QueenRule, SudokuCells, SudokuRule

__all__ = ["NotSolvedError", "QueenRule", "SudokuCells", "SudokuRule", "queens", "sudoku"]


@hookimpl
def opsplit_operators() -> dict[str, Callable[..., ProxOperator]]:
    return {"queen-rule": QueenRule, "sudoku-cells": SudokuCells, "sudoku-rule": SudokuRule}
