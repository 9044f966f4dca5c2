"""The code in the README and the docs runs, their links lead somewhere, and nothing is left undocumented."""

import dataclasses
import inspect
import re
import shlex
import subprocess
import sys
from importlib.util import find_spec
from pathlib import Path

import pytest
from public_names import TRAITS, exported, members

from opsplit import Certificate, Result, Run
from opsplit.core import properties

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r'^```(\w+)(?: title="([^"]+)")?\n(.*?)^```$', re.MULTILINE | re.DOTALL)


def runnable(page):
    return [block for block in BLOCK.findall(page.read_text("utf-8")) if block[1] or block[0] in ("python", "sh")]


def lacks_a_library(code):
    """Whether some code uses torch or JAX, which are optional, and that is not installed."""
    return any(re.search(rf"import {name}\b|\b{name}\.\w", code) and not find_spec(name) for name in ("torch", "jax"))


@pytest.mark.parametrize("page", [page for page in PAGES if runnable(page)], ids=lambda page: page.name)
def test_the_code_runs(page, tmp_path, monkeypatch):
    """A page is one script in a process of its own. A block with a title is a file that the others may use."""
    monkeypatch.setenv("MPLBACKEND", "agg")
    steps = ["import pathlib, subprocess, sys"]
    if not (blocks := [block for block in runnable(page) if not lacks_a_library(block[2])]):
        pytest.skip("The page needs torch or JAX.")
    for language, title, text in blocks:
        if title:
            steps.append(f"pathlib.Path({title!r}).write_text({text!r}, 'utf-8')")
        elif language == "python":
            steps.append(text)
        else:
            commands = [shlex.split(line, comments=True) for line in text.splitlines() if line.startswith("opsplit ")]
            steps += [f"subprocess.run([sys.executable, '-m', *{command!r}], check=True)" for command in commands]
    run = subprocess.run([sys.executable, "-c", "\n".join(steps)], cwd=tmp_path, capture_output=True, text=True)
    assert run.returncode == 0, run.stderr
    assert "ConvergenceWarning" not in run.stderr


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!https?:)([^)#\s]*)#?([^)\s]*)\)", BLOCK.sub("", page.read_text("utf-8"))):
        path = page.parent / target if target else page
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text("utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings]


def reference_text():
    """Return the docstrings that the reference shows, and the names of the members as code."""
    shown = [*TRAITS, *(value for module in ("opsplit", "opsplit.prox") for value in exported(module).values())]
    texts = [inspect.getdoc(value) or "" for value in shown]
    for value in shown:
        texts += [f"`{name}` {inspect.getdoc(getattr(value, name))}" for name in members(value)]
    return "\n".join(texts)


@pytest.mark.parametrize(
    ("page", "names"),
    [
        ("api.md", [field.name for each in (Result, Certificate, Run) for field in dataclasses.fields(each)]),
        ("operators.md", properties.NAMES),
        ("plugins.md", [name for each in TRAITS for name in vars(each)]),
        ("architecture.md", [path.parent.name for path in (ROOT / "opsplit").glob("*/__init__.py")]),
    ],
    ids=["fields", "properties", "optional attributes", "packages"],
)
def test_a_reference_page_leaves_nothing_out(page, names):
    """A name counts if it is set as code, or has an entry under a docstring's Args or Attributes."""
    text = (ROOT / "docs" / page).read_text("utf-8")
    if page != "architecture.md":
        text += reference_text()
    public = [name for name in names if not name.startswith("_")]
    assert [name for name in public if not re.search(rf"`{name}\b|^ +{name}:", text, re.MULTILINE)] == []
