"""The short examples run, and recover what they set out to."""

import runpy
from pathlib import Path

import pytest

EXAMPLES = Path(__file__).parents[1] / "examples"


@pytest.mark.parametrize(
    ("name", "allowed"), [("lasso_path", 0.1), ("l_half", 0.1), ("robust_pca", 1e-6), ("phase_retrieval", 1e-6)]
)
def test_example(name, allowed):
    names = runpy.run_path(str(EXAMPLES / f"{name}.py"))
    assert names["result"].converged
    assert names["error"] < allowed
