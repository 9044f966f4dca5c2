"""Users' code is checked against the protocols."""

import runpy
import subprocess
import sys
from pathlib import Path

from numpy.testing import assert_allclose

SCRIPT = Path(__file__).with_name("users_script.py")


def test_a_users_operator_and_scheme_run():
    result = runpy.run_path(str(SCRIPT))["result"]
    assert_allclose(result.solution, [2, 0, -1], atol=1e-7)
    assert len(result.history["merit"]) == result.iterations


def test_mypy_accepts_them_and_rejects_a_wrong_prox(tmp_path):
    wrong = tmp_path / "wrong.py"
    wrong.write_text(SCRIPT.read_text().replace("point: Array, gamma: float", "point: Array").replace("gamma", "1"))
    command = [sys.executable, "-m", "mypy", "--strict", str(SCRIPT), str(wrong)]
    output = subprocess.run(command, capture_output=True, text=True, cwd=SCRIPT.parents[2]).stdout
    errors = [line for line in output.splitlines() if ": error:" in line]
    assert len(errors) == 1, output
    assert "wrong.py" in errors[0]
    assert "ProxOperator" in errors[0]
