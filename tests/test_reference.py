"""The reference is made from the docstrings: each public name has one, and the examples in them run."""

import ast
import doctest
import inspect
import re
import subprocess
import sys
from importlib import import_module
from importlib.util import find_spec
from itertools import pairwise
from pathlib import Path
from types import ModuleType

import pytest
from public_names import MODULES, TRAITS, exported, members

import opsplit

ROOT = Path(__file__).parents[1]
SOURCES = {path: path.read_text("utf-8") for path in sorted((ROOT / "opsplit").rglob("*.py"))}
WITH_EXAMPLES = [path for path, text in SOURCES.items() if ">>> " in text]


def has_own_docstring(name, value):
    """A type alias or a constant has its docstring in the source, below the assignment."""
    if inspect.isfunction(value):
        return bool(value.__doc__)
    if inspect.isclass(value):
        written = vars(value).get("__doc__")
        return bool(written) and not written.startswith(f"{value.__name__}(")  # which is what a dataclass is given
    assignment = re.compile(rf"^{name}(: \w+)? = ", re.MULTILINE)
    return any(
        assignment.match(ast.unparse(statement)) and ast.get_docstring(ast.Module([following], []))
        for text in filter(assignment.search, SOURCES.values())
        for statement, following in pairwise(ast.parse(text).body)
    )


@pytest.mark.parametrize("module", MODULES)
def test_each_public_name_has_a_docstring_of_its_own(module):
    assert import_module(module).__doc__
    assert [name for name, value in exported(module).items() if not has_own_docstring(name, value)] == []


@pytest.mark.parametrize("traits", TRAITS, ids=lambda traits: traits.__name__)
def test_the_reference_shows_each_optional_attribute(traits):
    assert members(traits) == [name for name in vars(traits) if not name.startswith("_")]


def test_the_api_page_lists_the_modules_of_the_reference():
    listed = re.findall(r"^\| \[`([\w.]+)`\]", (ROOT / "docs" / "api.md").read_text("utf-8"), re.MULTILINE)
    assert listed == list(MODULES)
    submodules = [name for name in opsplit.__all__ if isinstance(getattr(opsplit, name), ModuleType)]
    assert {f"opsplit.{name}" for name in submodules} <= set(MODULES)


@pytest.mark.parametrize("path", WITH_EXAMPLES, ids=lambda path: path.relative_to(ROOT).as_posix())
def test_the_examples_in_the_docstrings_run(path, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MPLBACKEND", "agg")
    module = import_module(".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"))
    absent = [name for name in ("torch", "jax") if not find_spec(name)]
    found = [test for test in doctest.DocTestFinder().find(module) if test.examples]
    assert found
    tests = [test for test in found if not any(f"import {name}" in test.docstring for name in absent)]
    if not tests:
        pytest.skip("The examples need torch or JAX.")
    runner = doctest.DocTestRunner(verbose=False, optionflags=doctest.ELLIPSIS)
    assert [test.name for test in tests if runner.run(test).failed] == []


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    pytest.importorskip("mkdocs", reason="The site needs the extra 'docs'.")
    folder = tmp_path_factory.mktemp("site")
    command = [sys.executable, "-m", "mkdocs", "build", "--site-dir", folder]
    run = subprocess.run(command, cwd=ROOT, capture_output=True, text=True)
    assert run.returncode == 0, run.stderr
    return {path.relative_to(folder).as_posix(): path.read_text("utf-8") for path in folder.rglob("*.html")}


def test_the_site_has_each_public_name_and_downloads_nothing(site):
    for module in MODULES:
        page = site[f"reference/{module}.html"]
        for name, value in exported(module).items():
            anchors = [f"{module}.{name}", *(f"{module}.{name}.{member}" for member in members(value))]
            assert [anchor for anchor in anchors if f'id="{anchor}"' not in page] == []
    outside = re.compile(r'<(?:script|link|img|iframe)\b[^>]*\b(?:src|href)="(?:https?:)?//')
    assert [name for name, page in site.items() if outside.search(page)] == []
    assert [name for name, page in site.items() if 'class="arithmatex"' in page] == []
