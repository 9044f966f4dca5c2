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


def test_the_experiments_of_a_paper_fit_in_60_lines(tmp_path, monkeypatch):
    pytest.importorskip("matplotlib.pyplot").switch_backend("agg")
    monkeypatch.chdir(tmp_path)
    script = EXAMPLES / "experiments.py"
    study = runpy.run_path(str(script))["study"]
    assert len(script.read_text(encoding="utf-8").splitlines()) < 60
    assert {row["status"] for row in study.rows()} == {"converged"}
    medians = [row["objective"] for row in study.summary()]
    assert medians == pytest.approx([medians[0]] * 4 + [medians[4]] * 4, rel=1e-2)
    assert r"\multicolumn{2}{c}{PR, $\beta = 2.2$}" in Path("table.tex").read_text(encoding="utf-8")
    assert all(Path(name).read_bytes().startswith(b"%PDF") for name in ("profile.pdf", "convergence.pdf"))
