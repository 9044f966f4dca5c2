import itertools

import numpy as np
import pytest
from opsplit_puzzles import NotSolvedError, QueenRule, SudokuCells, SudokuRule, queens, sudoku

from opsplit import registry
from opsplit.testing import check_prox

PUZZLES = {
    "easy": "53..7....6..195....98....6.8...6...34..8.3..17...2...6.6....28....419..5....8..79",
    "17 clues": "4.....8.5.3..........7......2.....6.....8.4......1.......6.3.7.5..2.....1.4......",
    "hard": "8..........36......7..9.2...5...7.......457.....1...3...1....68..85...1..9....4..",
    "harder": "1....7.9..3..2...8..96..5....53..9...1..8...26....4...3......1..4......7..7...3..",
}
SMALL = "1... ..2. .3.. ...4"


def assert_filled(grid, clues):
    size = len(grid)
    side = round(size**0.5)
    boxes = [grid[i : i + side, j : j + side].ravel() for i in range(0, size, side) for j in range(0, size, side)]
    assert all(sorted(unit) == list(range(1, size + 1)) for unit in (*grid, *grid.T, *boxes))
    assert np.array_equal(grid[clues > 0], clues[clues > 0])


@pytest.mark.parametrize("name", PUZZLES)
def test_sudoku(name):
    clues = np.array([0 if cell == "." else int(cell) for cell in PUZZLES[name]]).reshape(9, 9)
    assert_filled(sudoku(PUZZLES[name]), clues)


def test_a_16_by_16_sudoku_from_an_array():
    i, j = np.indices((16, 16))
    clues = ((4 * i + i // 4 + j) % 16 + 1) * (np.random.default_rng(0).random((16, 16)) < 0.5)
    assert_filled(sudoku(clues), clues)


@pytest.mark.parametrize("n", [1, 4, 5, 6, 8, 20, 50])
def test_queens(n):
    columns, rows = queens(n), np.arange(n)
    assert len(set(columns)) == len(set(columns + rows)) == len(set(columns - rows)) == n


def test_a_puzzle_without_a_solution_is_not_called_solved():
    with pytest.raises(NotSolvedError, match="1 starts"):
        sudoku("12.. ..3. .... ....", starts=1)  # the 3 of the first row has nowhere to go


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: sudoku("123"), "81 cells"),
        (lambda: sudoku("11" + "." * 79), "row 1 has the clue 1 twice"),
        (lambda: sudoku(np.zeros((5, 5))), "shape"),
        (lambda: sudoku(np.full((4, 4), 0.5)), "whole numbers"),
        (lambda: queens(3), "no solution"),
        (lambda: queens(0), "at least 1"),
        (lambda: QueenRule("rank"), "line must be"),
        (lambda: SudokuRule("row", 8), "square"),
        (lambda: QueenRule("row").prox(np.zeros(64), 1.0), "shape"),
    ],
)
def test_bad_input(call, words):
    with pytest.raises(ValueError, match=words):
        call()


@pytest.mark.parametrize("line", QueenRule.LINES)
def test_projections_match_enumeration(line):
    def allowed(board):
        lines = {"row": board, "column": board.T}.get(line)
        if lines is not None:
            return (lines.sum(axis=1) == 1).all()
        return all(np.trace(board if line == "diagonal" else board[::-1], k) <= 1 for k in range(-2, 3))

    boards = [np.reshape(bits, (3, 3)) for bits in itertools.product((0.0, 1.0), repeat=9)]
    members, rule = list(filter(allowed, boards)), QueenRule(line, 3)
    assert [rule(board) == 0 for board in boards] == list(map(allowed, boards))
    for x in np.random.default_rng(1).normal(0.5, 1, (20, 3, 3)):
        assert np.array_equal(rule.prox(x, 1.0), min(members, key=lambda board: np.linalg.norm(board - x)))


@pytest.mark.parametrize("op", [SudokuRule("box", 4), SudokuCells(SMALL), QueenRule("diagonal", 5)], ids=repr)
def test_the_contract(op):
    check_prox(op, op.properties.shape)


def test_the_sets_are_found_once_installed():
    assert registry.create("prox", "queen-rule", line="row", n=4) == QueenRule("row", 4)
    assert {registry.owner("prox", name) for name in ("sudoku-cells", "sudoku-rule")} == {"opsplit-puzzles"}
