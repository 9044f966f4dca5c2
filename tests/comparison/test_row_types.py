"""A type checker knows the columns of the rows, and lets those of a grid through."""

import subprocess
import sys
from pathlib import Path

SCRIPT = """
from typing import Any, assert_type

from opsplit import Comparison


def read(study: Comparison) -> dict[str, Any]:
    row, cell = study.rows()[0], study.summary()[0]
    assert_type((row["solver"], row["success"], row["iterations"]), tuple[str, bool, int | None])
    assert_type((cell["runs"], cell["success_rate"], cell["iterations"]), tuple[int, float, float | None])
    assert_type(row["an axis"], Any)
    return row
"""


def test_mypy_knows_the_columns():
    command = [sys.executable, "-m", "mypy", "--strict", "-c", SCRIPT]
    run = subprocess.run(command, capture_output=True, text=True, cwd=Path(__file__).parents[2])
    assert run.returncode == 0, run.stdout
