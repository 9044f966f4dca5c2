import subprocess
import sys
from pathlib import Path

import numpy as np

PAPER = Path(__file__).parents[2] / "examples" / "paper"


def printed(script, *arguments):
    done = subprocess.run([sys.executable, PAPER / script, *arguments], capture_output=True, text=True, check=True)
    return done.stdout


def test_the_quick_table_1_agrees_with_the_paper():
    header, _, *lines = (line.strip("|").split("|") for line in printed("table1.py", "--quick").splitlines())
    z = [word.strip() for word in header].index("z")
    assert len(lines) == 8
    assert max(abs(float(line[z])) for line in lines) < 6  # five instances estimate the spread poorly


def test_table_2_takes_data_that_the_paper_does_not_have(tmp_path):
    A = np.random.default_rng(0).standard_normal((30, 14))
    np.savez(tmp_path / "mine.npz", A=A, b=A[:, :3].sum(axis=1))
    text = printed("table2.py", "--quick", tmp_path / "mine.npz")
    values = [float(line.split("|")[6]) for line in text.splitlines() if "mine" in line]
    assert len(values) == 4
    assert max(values) < 1e-4
    assert "no data set of shape (30, 14)" in text
