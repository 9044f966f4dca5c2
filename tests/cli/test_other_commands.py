import re
from importlib.metadata import version

import numpy as np
import pytest

from opsplit import presets, registry, solve
from opsplit.cli import arguments
from opsplit.instances import sparse_regression


def test_demo_prints_what_the_library_computes(run):
    ran = run("demo --seed 1")
    direct = solve(sparse_regression(300, 5000, 1).problem, presets.paper_pr())
    assert ran.code == 0
    assert re.search(rf"PR +converged +100% +{direct.iterations} ", ran.out)
    assert "DR50" in ran.out


def test_list_shows_every_part_with_its_arguments_and_plugin(run):
    listed, text = run("list --json").json, run("list").out
    for kind in ("prox", "scheme", "step", "stop", "accelerator", "scaling"):
        assert [part["name"] for part in listed[kind]] == registry.names(kind)
        assert all(f"  {name} " in text for name in registry.names(kind))
    assert re.search(r"least-squares +opsplit +A, b", text)
    assert re.search(r"paper-dr +opsplit +multiple, tol=1e-08", text)
    assert run("list stop --json").json.keys() == {"stop"}


def test_an_installed_plugin_is_listed_and_a_broken_one_is_a_warning(start, tmp_path):
    (info := tmp_path / "mine-1.0.dist-info").mkdir()
    (info / "METADATA").write_text("Name: mine\nVersion: 1.0\n")
    (info / "entry_points.txt").write_text("[opsplit]\nmine = mine\nbroken = absent\n")
    (tmp_path / "mine.py").write_text(
        "import opsplit\n@opsplit.hookimpl\ndef opsplit_operators():\n"
        "    return {'my-norm': lambda scale=2: opsplit.prox.L1(scale)}\n"
    )
    out, err = start("list prox").communicate()
    assert re.search(r"my-norm +mine +scale=2", out)
    assert re.fullmatch(r"opsplit: warning: .*broken.*\n", err)


def test_version(start):
    assert start("--version").communicate() == (f"opsplit {version('opsplit')}\n", "")


@pytest.mark.parametrize(("command", "help_text"), [("solve", arguments._TASK), ("compare", arguments._STUDY)])
def test_the_example_in_the_help_runs(run, command, help_text):
    np.save("A.npy", np.eye(12))
    np.savetxt("b.csv", np.arange(12))
    spec = help_text.partition("\n")[2].partition("exit codes")[0].replace("seeds = 10", "seeds = 1")
    assert run(f"{command} spec.toml", spec).code == 0


def test_explain_shows_the_plan_of_a_spec(run, tmp_path):
    (spec := tmp_path / "fit.toml").write_text(
        '[problem]\nf = { name = "squared-norm", center = [3, 1] }\ng = "l1"\n[solver]\nmethods = ["splitting"]\n'
    )
    assert re.search(r"methods +splitting\n.*scheme +Relaxed", run(f"explain {spec}").out, re.DOTALL)
    plan = run(f"explain {spec} --json").json
    assert (plan["methods"], plan["decisions"][0]["chosen_by"]) == (["splitting"], "opsplit")
