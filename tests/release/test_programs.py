"""A program that was written against a release keeps working."""

import json
from importlib.util import find_spec

import numpy as np
import pytest
from numpy.testing import assert_allclose
from release import observed, programs, programs_0_2, programs_0_3
from release.observed import FIXTURES, MANUAL

from opsplit import Solver, registry, solve
from opsplit.stopping import MaxIterations

RUNS = {"0.1.0": programs.runs(), "0.2.0": programs_0_2.runs(), "0.3.0": programs_0_3.runs()}
POSITIONAL = ("POSITIONAL_ONLY", "POSITIONAL_OR_KEYWORD")


def released(name):
    """Return each release's version with each entry of its file."""
    files = {version: json.loads((FIXTURES.with_name(version) / f"{name}.json").read_text()) for version in RUNS}
    return [(version, *entry) for version, entries in files.items() for entry in entries.items()]


def promised(name):
    """Return the entries of a file of the last release's manual."""
    return list(json.loads((MANUAL / f"{name}.json").read_text()).items())


def breaks(old, new):
    """Return the parameters through which a call that fitted the old signature would fail, or mean something else."""
    old, new = ([(*text.split(" ", 2), None)[:3] for text in texts] for texts in (old, new))
    broken, kept = [], set()
    for place, (name, kind, default) in enumerate(old):
        if kind in POSITIONAL:
            names = None if kind == "POSITIONAL_ONLY" else name
            found = [p for p in new[place : place + 1] if p[1] in (kind, POSITIONAL[1]) and names in (None, p[0])]
        elif kind == "KEYWORD_ONLY":
            found = [p for p in new if p[0] == name and p[1] in (kind, POSITIONAL[1])]
        else:
            found = [p for p in (new[place : place + 1] if kind == "VAR_POSITIONAL" else new) if p[1] == kind]
        if not found or default not in (None, found[0][2]):
            broken.append(name)
        kept.update(found)
    return broken + [p[0] for p in new if p not in kept and p[2] is None and not p[1].startswith("VAR")]


@pytest.mark.parametrize(
    ("changed", "broken"),
    [
        (lambda a, b=1, c=0, *, k=2, more=None: 0, []),
        (lambda a=0, b=1, k=2: 0, []),
        (lambda a, b=3, *, k=2: 0, ["b"]),
        (lambda a, c=0, b=1, *, k=2: 0, ["b"]),
        (lambda a, /, b=1, *, k=2: 0, ["a", "a"]),
        (lambda a, b=1: 0, ["k"]),
        (lambda a, b=1, *, k=2, more: 0, ["more"]),
    ],
)
def test_only_optional_arguments_may_be_added(changed, broken):
    assert breaks(observed.signature(lambda a, b=1, *, k=2: 0), observed.signature(changed)) == broken


def test_every_public_name_takes_its_arguments():
    broken = {}
    for name, old in promised("signatures"):
        if name.startswith("opsplit.interop.cvxpy:") and not find_spec("cvxpy"):
            continue
        value = observed.resolve(name)
        if old is not None and (parameters := breaks(old, observed.signature(value))):
            broken[name] = parameters
    assert broken == {"opsplit:Solver": ["reform"]}  # the changelog has its upgrade step


@pytest.mark.parametrize(("command", "flags"), promised("flags"))
def test_every_command_takes_its_flags(command, flags):
    assert set(flags) <= set(observed.flags(command))


@pytest.mark.parametrize(("kind", "names"), promised("names"))
def test_every_part_keeps_its_name(kind, names):
    assert set(names) <= set(registry.names(kind))


def test_the_specs_of_solvers_build_the_same_solvers():
    for version, name, spec in released("specs"):
        assert Solver.from_spec(spec) == RUNS[version][name][1]


@pytest.mark.parametrize(("version", "name"), [(version, name) for version, runs in RUNS.items() for name in runs])
def test_a_given_scheme_and_step_keep_their_iterates(version, name):
    problem, solver = RUNS[version][name]
    with np.load(FIXTURES.with_name(version) / "iterates.npz") as file:
        expected = file[name]
    # Entries are of order 1. BLAS kernels differ here by about 1e-12, and any change of method by far more.
    close = {"rtol": 1e-8, "atol": 1e-9}
    assert_allclose(observed.iterates(problem, solver), expected, **close)
    few = Solver(solver.scheme, solver.step, MaxIterations(observed.ITERATIONS[-1]), solver.accelerator, solver.scaling)
    assert_allclose(observed.row(solve(problem, few).state), expected[-1], **close)
