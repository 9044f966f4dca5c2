import json
import math
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from comparison import studies
from comparison.studies import dr, lasso, shrink, twelve_runs, untimed
from scipy import sparse

from opsplit import Comparison, Family, Grid, OpsplitError, Problem, compare, solve
from opsplit.comparison.identity import digest
from opsplit.prox import L1, Box, LeastSquares, from_projection
from opsplit.steps import Schedule

FIXTURE = Path(__file__).parent / "version1.jsonl"


def child(results, **environment):
    command = [sys.executable, studies.__file__, results]
    return subprocess.run(command, env=os.environ | environment, capture_output=True, text=True, check=False)


def test_a_killed_study_resumes_to_the_table_of_an_unbroken_one(tmp_path, monkeypatch):
    log, results = tmp_path / "log", tmp_path / "runs.jsonl"
    monkeypatch.setenv("LOG", str(log))
    unbroken = twelve_runs(None)
    expected = log.read_text().splitlines()
    log.unlink()

    assert child(results, KILL_AT="7", PYTHONHASHSEED="1").returncode != 0
    saved = Comparison.load(results).rows()
    assert len(saved) == 6
    resumed = twelve_runs(results)

    assert untimed(resumed.rows()) == untimed(unbroken.rows())
    assert untimed(resumed.summary()) == untimed(unbroken.summary())
    assert resumed.rows()[:6] == saved
    assert log.read_text().splitlines() == expected[:7] + expected[6:]  # only the run that was killed starts twice
    assert Comparison.load(results).rows() == resumed.rows()


def test_a_file_cut_anywhere_resumes(tmp_path):
    def study():
        return compare({"π": Grid(shrink, center=[2, 3])}, {"DR": dr()}, results=tmp_path / "runs")

    expected = untimed(study().rows())
    whole = (tmp_path / "runs").read_bytes()
    ends = [place for place, byte in enumerate(whole) if byte == ord("\n")]
    for cut in [0, 1, *(end + offset for end in ends for offset in (-30, 0, 1))]:
        (tmp_path / "runs").write_bytes(whole[:cut])
        assert untimed(study().rows()) == expected
        lines = (tmp_path / "runs").read_bytes().splitlines()
        assert [json.loads(line).get("problem") for line in lines] == [None, "π (center=2)", "π (center=3)"]


def scaled(factor):
    return lambda seed: shrink(factor * (seed + 1))


@pytest.mark.parametrize(
    ("change", "part"),
    [
        ({"problems": {"p": shrink(3 + 1e-15), "f": Family(scaled(2), 2)}}, "problems"),
        ({"problems": {"p": shrink(), "f": Family(scaled(3), 2)}}, "problems"),
        ({"problems": {"p": shrink(), "f": Family(scaled(2), [0, 2])}}, "problems"),
        ({"problems": {"p": (shrink(), [1.0]), "f": Family(scaled(2), 2)}}, "problems"),
        ({"solvers": {"s": dr(Schedule(lambda t: 2.0))}}, "solvers"),
        ({"solvers": {"s": dr(Schedule(lambda t: 1.0), limit=99)}}, "solvers"),
        ({"success": 1e-3}, "x0, success or record"),
        ({"x0": [1.0]}, "x0, success or record"),
    ],
)
def test_another_studys_file_is_refused_and_untouched(change, part, tmp_path):
    study = {"problems": {"p": shrink(), "f": Family(scaled(2), 2)}, "solvers": {"s": dr(Schedule(lambda t: 1.0))}}
    results = tmp_path / "runs"
    compare(**study, results=results)
    results.write_bytes(before := results.read_bytes()[:-9])
    with pytest.raises(OpsplitError, match=f"another study: the {part} differ"):
        compare(**study | change, results=results)
    assert results.read_bytes() == before


@pytest.mark.parametrize(
    ("content", "words"),
    [
        (b"my notes", "not a results file"),
        (b"\x93NUMPY\xff\n", "not a results file"),
        (b"[1]\n", "not a results file"),
        (b'{"format":"opsplit-results","version":2}\n', "format version 2"),
    ],
)
def test_a_foreign_file_is_refused_and_untouched(content, words, tmp_path):
    (tmp_path / "runs").write_bytes(content)
    with pytest.raises(OpsplitError, match=words):
        compare({"p": shrink()}, {"s": dr()}, results=tmp_path / "runs")
    assert (tmp_path / "runs").read_bytes() == content


def test_a_damaged_line_is_named(tmp_path):
    (tmp_path / "runs").write_bytes(FIXTURE.read_bytes().replace(b'"status"', b'"state"', 1))
    with pytest.raises(OpsplitError, match="Line 2"):
        Comparison.load(tmp_path / "runs")


@pytest.mark.skipif(sys.platform == "win32", reason="the file is not locked on Windows")
def test_a_file_in_use_is_refused(tmp_path):
    errors = []

    def start_another(result, instance):
        errors.append(child(tmp_path / "runs").stderr)
        return True

    compare({"p": shrink()}, {"s": dr()}, success=start_another, results=tmp_path / "runs")
    assert "in use by a running study" in errors[0]


def test_infinity_survives_as_strict_json(tmp_path):
    apart = {"apart": (Problem(Box(0, 1), Box(2, 3)), [0.0])}
    compare(apart, {"s": dr(limit=3)}, record=["objective"], results=tmp_path / "runs")
    for line in (tmp_path / "runs").read_text().splitlines():
        json.loads(line, parse_constant=pytest.fail)
    assert Comparison.load(tmp_path / "runs").rows()[0]["objective"] == math.inf


def test_a_file_of_version_1_opens():
    rows = Comparison.load(FIXTURE).rows()
    assert [(row["problem"], row["seed"], row["step"], row["status"]) for row in rows] == [
        ("shrink", None, 1.0, "converged"),
        ("lasso", 0, 1.0, "max_iterations"),
        ("broken", 0, 1.0, "error"),
    ]
    assert rows[0]["objective"] == pytest.approx(2.5)


def test_identity_ignores_caches_and_storage_order():
    used = lasso(0)
    solve(used, dr())
    assert digest(used) == digest(lasso(0)) != digest(lasso(1))
    A = np.arange(6.0).reshape(2, 3)
    assert digest(A) == digest(np.asfortranarray(A)) != digest(A.reshape(3, 2))
    assert digest(A) != digest(A.astype(np.float32))

    def with_sparse(matrix):
        return Problem(LeastSquares(sparse.csr_array(matrix), [1, 2]), L1())

    used = with_sparse(A)
    solve(used, dr())
    assert digest(used) == digest(with_sparse(A)) != digest(with_sparse(2 * A))


def test_identity_covers_the_users_code_and_what_it_reads():
    def defined(source, **constants):
        namespace = {"__name__": "script", **constants}
        exec(source, namespace)
        return digest(namespace["thing"])

    clip = "thing = lambda x: x.clip(0, top)"
    assert defined(clip, top=1) == defined("\n\n" + clip, top=1, unread=5) != defined(clip, top=2)
    term = "class Term:\n  def prox(self, x, step): return x / {}\nthing = Term()"
    assert defined(term.format(2)) == defined(term.format(2)) != defined(term.format(3))
    assert digest(from_projection(np.floor)) != digest(from_projection(np.ceil))
