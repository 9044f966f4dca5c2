import os
import re
import shutil
from pathlib import Path

import numpy as np
import pytest
import scipy.sparse

from opsplit.cli import solving
from opsplit.prox import L1

EXAMPLES = Path(__file__).parents[2] / "examples" / "specs"
SPEC = '[problem]\nf = { name = "squared-norm", center = [3, -0.5] }\ng = "l1"\n'
FROM_FILE = SPEC.replace("[3, -0.5]", '{ file = "c.npy" }')


def test_json(run):
    ran = run("solve spec.toml --json", SPEC)
    assert (ran.code, ran.err, ran.json["status"]) == (0, "", "converged")
    assert ran.json["solution"] == pytest.approx([2, 0], abs=1e-6)
    assert ran.json["objective"] == pytest.approx(2.625)
    assert ran.json["iterations"] > 0


def test_text(run):
    ran = run("solve spec.toml", SPEC)
    assert float(re.search(r"objective +(\S+)", ran.out)[1]) == pytest.approx(2.625)


def test_a_complex_solution(run):
    np.save("c.npy", [3 + 4j])
    solution = run("solve spec.toml --json", FROM_FILE).json["solution"]
    assert solution == {"real": pytest.approx([2.4]), "imag": pytest.approx([3.2])}


@pytest.mark.parametrize("scheme", ["proximal-dca", "four-operator"])
def test_a_concave_term(run, scheme):
    spec = SPEC.replace('"l1"', '{ name = "minus", op = "l1" }') + f'[solver]\nscheme = "{scheme}"\n'
    assert run("solve spec.toml --json", spec).json["solution"] == pytest.approx([4, -1.5], abs=1e-6)


def test_a_sparse_matrix(run):
    scipy.sparse.save_npz("A.npz", scipy.sparse.eye_array(2, format="csr"))
    spec = SPEC.replace('"squared-norm", center', '"least-squares", A = { file = "A.npz" }, b')
    assert run("solve spec.toml --json", spec).json["solution"] == pytest.approx([2, 0], abs=1e-6)


def test_a_run_that_does_not_converge_exits_with_1_and_is_saved(run):
    solver = (
        '[solver]\nscheme = "douglas-rachford"\nstep = 1\nstop = ["residual", { name = "max-iterations", limit = 2 }]'
    )
    ran = run("solve spec.toml --json -o x.npy", SPEC + solver)
    assert (ran.code, ran.json["status"], ran.err) == (1, "max_iterations", "")
    assert np.load("x.npy").tolist() == ran.json["solution"]


def test_numbers_that_json_lacks_are_null(run):
    solver = '[solver]\nscheme = "forward-backward"\nstep = 1e100'
    ran = run("solve spec.toml --json", SPEC + solver)
    assert (ran.code, ran.json["status"], ran.json["objective"]) == (1, "diverged", None)


@pytest.mark.parametrize(
    "spec",
    [
        None,
        "",
        "problem = 3",
        SPEC.replace('"l1"', "7"),
        SPEC.replace('"l1"', "1979-05-27"),
        SPEC.replace('"l1"', '{ name = "sparse", k = 1' + "0" * 400 + " }"),
        SPEC.replace('"l1"', '{ name = "from-projection", project = "print" }'),
        SPEC.replace("[3, -0.5]", "[[1], [2, 3]]"),
        SPEC + "x0 = [1, 2, 3]",
        SPEC + "x0 = { a = 1 }",
        SPEC + "[solver]\nstep = -1",
        SPEC + "[solver]\nscheme = [1]",
        FROM_FILE,
    ],
    ids=range(13),
)
def test_bad_input_exits_with_2_and_one_line(run, spec):
    code, out, err = run("solve spec.toml --json", spec)
    assert (code, out) == (2, "")
    assert re.fullmatch(r"opsplit: error: .+\n", err)


@pytest.mark.parametrize("output", ["c.npy", "link.npy", "hard.npy", "x.xlsx", "folder.npy", "spec.toml/x.npy"])
def test_a_bad_output_is_refused_before_the_run(run, monkeypatch, output):
    np.save("c.npy", [3.0])
    Path("link.npy").symlink_to("c.npy")
    os.link("c.npy", "hard.npy")
    Path("folder.npy").mkdir()
    monkeypatch.setattr(solving, "solve", lambda *_, **__: pytest.fail("It ran."))
    ran = run(f"solve spec.toml -o {output}", FROM_FILE)
    assert ran.code == 2
    assert output in ran.err
    assert np.load("c.npy").tolist() == [3]


def test_a_solution_is_kept_when_its_folder_goes_during_the_run(run, monkeypatch, tmp_path):
    solve = solving.solve
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    monkeypatch.setattr(solving, "solve", lambda *given, **named: shutil.rmtree("out") or solve(*given, **named))
    ran = run("solve spec.toml --json -o out/x.npy", SPEC)
    assert ran.code == 3
    assert np.load(re.search(r"saved as (.+) instead", ran.err)[1]).tolist() == ran.json["solution"]


def test_ctrl_c_reports_and_saves_the_run_so_far(run, monkeypatch):
    def interrupt(state):
        if state.iteration == 3:
            raise KeyboardInterrupt

    solve = solving.solve
    monkeypatch.setattr(solving, "solve", lambda *given, **named: solve(*given, **named, callback=interrupt))
    ran = run("solve spec.toml --json -o x.npy", SPEC + '[solver]\nscheme = "douglas-rachford"\nstep = 0.1')
    assert (ran.code, ran.json["status"], ran.json["iterations"]) == (130, "stopped", 3)
    assert np.load("x.npy").tolist() == ran.json["solution"]


def test_a_fault_in_a_part_shows_a_traceback_only_when_asked(run, monkeypatch):
    monkeypatch.setattr(L1, "prox", lambda *_: {}["lost"])
    ran = run("solve spec.toml", SPEC)
    assert ran.code == 3
    assert "KeyError" in ran.err
    assert "Traceback" not in ran.err
    assert "Traceback" in run("solve spec.toml --traceback").err


def test_a_closed_pipe_is_quiet_and_loses_nothing(start):
    Path("spec.toml").write_text(SPEC)
    reader, writer = os.pipe()
    os.close(reader)
    process = start("solve spec.toml -o x.npy", stdout=writer)
    os.close(writer)
    assert (process.communicate()[1], process.returncode) == ("", 141)
    assert np.load("x.npy") == pytest.approx([2, 0], abs=1e-6)


def test_an_ascii_terminal(start):
    Path("spec.toml").write_text(SPEC.replace("l1", "γ≤é中"), encoding="utf-8")
    assert r"'gamma<=e\u4e2d'" in start("solve spec.toml", PYTHONIOENCODING="ascii").communicate()[1]


@pytest.mark.parametrize(
    ("name", "expected"),
    [("regression.toml", [0, 2, 0, 0, -1.5, 0]), ("three-terms.json", [2, -1, 0]), ("svm.toml", [1, 0, -0.5])],
)
def test_the_examples(run, name, expected):
    shutil.copytree(EXAMPLES, "specs")
    assert run(f"solve specs/{name} --json").json["solution"] == pytest.approx(expected, abs=0.03)
