"""The migrations reach the classes that they name, and leave nothing of an older form behind."""

import pickle
import pkgutil
import subprocess
import sys
from pathlib import Path

import pytest
from release import subclasses_0_3

from opsplit import Solver, stored
from opsplit.core import migration


@pytest.mark.parametrize("kind", [kind for kind in migration.MIGRATIONS if kind.startswith("opsplit.")])
def test_a_migration_names_a_class_that_asks_for_it(kind):
    found = pkgutil.resolve_name(kind)
    assert f"{found.__module__}.{found.__qualname__}" == kind
    assert found.__setstate__ is migration.Migrated.__setstate__


def test_a_moved_class_is_found_in_a_process_that_has_not_imported_opsplit():
    """A pickle names the class of its outermost object first, and that imports the package."""
    names = [name.rpartition(".")[::2] for name in ("opsplit.Solver", *stored.MOVED)]
    data = b"(" + "".join(f"c{module}\n{name}\n" for module, name in names).encode() + b"l."
    code = "import pickle, sys; print(len(pickle.load(sys.stdin.buffer)))"
    run = subprocess.run([sys.executable, "-c", code], input=data, capture_output=True, check=True)
    assert int(run.stdout) == len(names)


@pytest.mark.parametrize("name", stored.MOVED)
def test_a_stand_in_hides_no_module_that_still_exists(name):
    module = name.rpartition(".")[0]
    path = Path(stored.__file__).parents[1].joinpath(*module.split("."))
    assert hasattr(sys.modules[module], "__file__") == (path.is_dir() or path.with_suffix(".py").exists())


def test_a_spec_is_migrated_as_a_copy(monkeypatch):
    monkeypatch.setitem(migration.MIGRATIONS, migration.SOLVER_SPEC, [])
    stored.migration(migration.SOLVER_SPEC)(lambda spec: spec.update(step=spec.pop("gamma")))
    spec = {"gamma": 0.5}
    assert Solver.from_spec(spec) == Solver(step=0.5)
    assert spec == {"gamma": 0.5}


def test_a_subclass_from_0_3_0_has_todays_attributes_and_is_recognised_by_its_results_file():
    for (old, digest), new in zip(pickle.loads(subclasses_0_3.PATH.read_bytes()), subclasses_0_3.parts(), strict=True):
        assert old.__getstate__().keys() == new.__getstate__().keys()
        if sys.version_info[:2] == (3, 11):  # a user's class is known by its bytecode
            assert stored.SecondEdition().digest(old) == stored.SecondEdition().digest(new) == digest
