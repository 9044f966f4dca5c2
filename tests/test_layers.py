"""Imports point down the layers of docs/architecture.md, with no circle, and `import opsplit` stays light."""

import ast
import subprocess
import sys
from graphlib import CycleError, TopologicalSorter
from pathlib import Path

import pytest

PACKAGE = Path(__file__).parents[1] / "opsplit"
PARTS = {"prox", "schemes", "steps", "scalings", "stopping", "accelerators"}
LAYERS = [
    {"core"},
    {"linalg"},
    {"expressions"},
    {"digests"},
    PARTS,
    {"model"},
    {"presolve"},
    {"certificates"},
    {"methods"},
    {"loop", "differentiation"},
    {"planning"},
    {"assembly", "registry", "presets", "stored"},
    {"__init__", "__main__", "analysis", "cli", "comparison", "formats", "specs", "instances", "interop", "recipes"}
    | {"testing"},
]
LEVEL = {name: level for level, names in enumerate(LAYERS) for name in names}


def imports(package):
    """Return the modules that each module imports, also inside functions and for the type checker alone."""
    paths = {
        ".".join(path.relative_to(package.parent).with_suffix("").parts).removesuffix(".__init__"): path
        for path in package.rglob("*.py")
    }
    graph = {name: set() for name in paths}
    for name, path in paths.items():
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.Import | ast.ImportFrom):
                assert not getattr(node, "level", 0), f"{path} has a relative import"
                prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
                for target in (prefix + alias.name for alias in node.names):
                    graph[name] |= {target if target in paths else target.rpartition(".")[0]} & paths.keys()
    return graph


def test_imports_point_downward():
    def family(module):
        return [*module.split("."), "__init__"][1]

    edges = {(family(module), family(target)) for module, targets in imports(PACKAGE).items() for target in targets}
    assert ("assembly", "loop") in edges
    assert [(a, b) for a, b in edges if LEVEL[b] > LEVEL[a] or (a != b and {a, b} <= PARTS)] == []


def test_no_modules_import_each_other_in_a_circle(tmp_path):
    graph = imports(PACKAGE)
    assert len(list(TopologicalSorter(graph).static_order())) == len(graph)
    (tmp_path / "a.py").write_text(f"from {tmp_path.name}.b import f")
    (tmp_path / "b.py").write_text(f"def f():\n    from {tmp_path.name} import a")
    with pytest.raises(CycleError):
        TopologicalSorter(imports(tmp_path)).prepare()


def test_importing_opsplit_loads_no_heavy_library():
    code = "import sys, opsplit; print(*sys.modules)"
    loaded = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout.split()
    heavy = {"scipy", "pyproximal", "pylops", "qdldl", "matplotlib", "pandas", "sklearn", "dask", "tqdm", "cvxpy"}
    heavy |= {"charset_normalizer", "pylatexenc", "tabulate", "array_api_compat", "torch", "jax", "cupy"}
    assert not heavy & set(loaded)


def test_a_run_on_numpy_loads_no_other_array_library():
    code = """
import sys, numpy as np, opsplit
from opsplit.prox import L1, LeastSquares, from_denoiser
K = opsplit.linear_map(lambda x: 2 * x, lambda v: 2 * v, like=np.zeros(3))
opsplit.solve(opsplit.Problem(LeastSquares(K, [1, 2, 3]), L1(), from_denoiser(lambda x: x)))
print(*sys.modules)"""
    loaded = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout.split()
    assert not {"array_api_compat", "torch", "jax", "cupy"} & set(loaded)
