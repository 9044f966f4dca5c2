import json
import os
from pathlib import Path

import pytest

from opsplit import OpsplitError, registry

PLUGIN = '''
import opsplit


def halving(problem, x0, report, steps=60):
    """Halves the distance to 2."""
    for _ in range(steps):
        report(x0 := (x0 + 2) / 2)
    return x0


@opsplit.hookimpl
def opsplit_baselines():
    return {"halving": halving}
'''

PROBLEM = """
[problem]
f = { name = "squared-norm", center = [3.0] }
g = "l1"
"""

STUDY = f"""
starts = 2
results = "runs.jsonl"
tables = [{{ file = "t.tex", best = true, statistic = "mean-std", digits = 3, bold = true, solvers_as_columns = true }}]
{PROBLEM}
[solvers]
'\\(x_k\\)' = {{ baseline = "halving" }}
short = {{ baseline = {{ name = "halving" }}, tol = 1e-3, grid.baseline.steps = [2, 20] }}
"""


def test_a_plugin_s_baseline_runs_on_workers_and_resumes(start, tmp_path):
    (info := tmp_path / "mine-1.dist-info").mkdir()
    (info / "METADATA").write_text("Metadata-Version: 2.1\nName: mine\nVersion: 1\n")
    (info / "entry_points.txt").write_text("[opsplit]\nmine = mine\n")
    Path("mine.py").write_text(PLUGIN)
    Path("spec.toml").write_text(STUDY)

    def output(command):
        path = os.pathsep.join([str(tmp_path), *filter(None, [os.environ.get("PYTHONPATH")])])
        out, err = start(f"{command} --json", PYTHONPATH=path).communicate()
        assert not err
        return json.loads(out)

    rows = output("compare spec.toml --workers 2")["rows"]
    each = [(60, "converged"), (2, "stopped"), (20, "converged")]
    assert [(row["iterations"], row["status"]) for row in rows] == each * 2
    best = output("compare spec.toml --best")["rows"]
    assert [row["elapsed"] for row in best] == [
        a["elapsed"] + b["elapsed"] for a, b in zip(rows, rows[3:], strict=False)
    ]
    table = Path("t.tex").read_text(encoding="utf-8")
    assert r"\multicolumn{4}{c}{$x_k$}" in table
    assert r"\textbf{40}" in table
    (listed,) = output("list baseline")["baseline"]
    assert (listed["arguments"], listed["summary"]) == (["steps=60"], "Halves the distance to 2.")


@pytest.mark.parametrize(
    ("top", "solver", "words"),
    [
        ("", 'baseline = "os.getcwd"', "solvers.s.baseline: No baseline is registered as 'os.getcwd'"),
        ("", "baseline = 3", "Expected the name of a registered baseline"),
        ("", 'baseline = "a"\nstep = 1', "'step'"),
        ('tables = [{ file = "t.tex", bold = ["objectiv"] }]', "", "tables[0]: In bold, the column"),
        ('tables = [{ file = "t.csv", digits = 3 }]', "", "takes no digits"),
        ("starts = 0", "", "starts must be"),
    ],
)
def test_a_mistake_is_found_before_any_run(run, top, solver, words):
    ran = run("compare spec.toml --results runs.jsonl", f"{top}\n{PROBLEM}\n[solvers.s]\n{solver}")
    assert (ran.code, Path("runs.jsonl").exists()) == (2, False)
    assert words in ran.err


def test_a_function_that_is_no_baseline_is_not_registered():
    with pytest.raises(OpsplitError, match=r"must take \(problem, x0, report\)"):
        registry.part("baseline", "short")(lambda problem: 0)
