import importlib.metadata
import sys
import textwrap

import pytest

from opsplit.registry import catalogue


@pytest.fixture
def install(monkeypatch, tmp_path):
    """Give the test an empty registry, which sees only the packages that the returned function installs."""
    modules = []

    def entry_points(group):
        found = importlib.metadata.distributions(path=[str(tmp_path)])
        return [point for package in found for point in package.entry_points if point.group == group]

    def install(name, source):
        (tmp_path / f"{name}.py").write_text("import opsplit\nfrom opsplit.prox import L1\n" + textwrap.dedent(source))
        info = tmp_path / f"{name}-1.0.dist-info"
        info.mkdir()
        (info / "METADATA").write_text(f"Metadata-Version: 2.1\nName: {name}\nVersion: 1.0\n")
        (info / "entry_points.txt").write_text(f"[opsplit]\n{name} = {name}\n")
        modules.append(name)
        importlib.invalidate_caches()

    monkeypatch.setattr(catalogue, "CATALOGUE", catalogue.Catalogue())
    monkeypatch.setattr(importlib.metadata, "entry_points", entry_points)
    monkeypatch.syspath_prepend(tmp_path)
    yield install
    for name in modules:
        sys.modules.pop(name, None)
