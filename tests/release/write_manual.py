"""Write what the last release's manual promises: its signatures, flags and names of parts, and the code on its pages.

The script that writes that release's fixtures calls this. Each release's manual replaces the one before.
"""

import inspect
import re
import shutil
from importlib import import_module
from pathlib import Path

from release import observed
from release.observed import MANUAL
from release.write_fixtures import write_lines

import opsplit
from opsplit import registry

MODULES = (
    *("", ".prox", ".schemes", ".steps", ".stopping", ".accelerators", ".scalings", ".presets", ".recipes"),
    *(".instances", ".registry", ".testing", ".analysis", ".cli"),
    *(".interop", ".interop.sklearn", ".interop.dask", ".interop.cvxpy"),
)
KINDS = ("prox", "scheme", "step", "stop", "accelerator", "scaling")
# Classes that users receive and do not build, and the members of each class that the manual names.
RECEIVED = {"Result", "Comparison", "Status", "SubsetResult", "SolutionResult", "Instance", "Certificate", "Expression"}
MEMBERS = {
    "Problem": "shape terms unpack __call__",
    "Solver": "from_spec to_spec iterate",
    "Result": "converged iterations residual optimality duals products factorisations __getitem__",
    "State": "iteration x y z step x_before solution residual",
    "Run": "inner norm",
    "Expression": "T reshape through",
    "Status": " ".join(opsplit.Status.__members__),
    "Properties": "convex lipschitz curvature indicator quadratic shape dtype replace "
    "separable real inexact mapped differentiable slices",
    "Comparison": "rows summary load to_text to_markdown to_latex to_csv to_pandas "
    "plot_convergence plot_profile plot_success plot_path",
    "BestSubsetRegressor": "fit predict",
}
BLOCK = re.compile(r"^```(\w+)( title=.*?)?\n.*?^```$", re.MULTILINE | re.DOTALL)


def signatures():
    found = {}
    for module in (import_module(f"opsplit{suffix}") for suffix in MODULES):
        for name in module.__all__:
            value, full = getattr(module, name), f"{module.__name__}:{name}"
            built = inspect.isclass(value) and not (
                name in RECEIVED or issubclass(value, Exception) or getattr(value, "_is_protocol", False)
            )
            found[full] = observed.signature(value) if built or inspect.isfunction(value) else None
            for member in MEMBERS.get(name, "").split():
                method = getattr(value, member)
                found[f"{full}.{member}"] = observed.signature(method) if inspect.isroutine(method) else None
    return found


def built_in(kind):
    return [name for name in registry.names(kind) if registry.owner(kind, name) == registry.owner("prox", "l1")]


def main():
    shutil.rmtree(MANUAL, ignore_errors=True)
    MANUAL.mkdir()
    write_lines(MANUAL / "signatures.json", signatures())
    write_lines(MANUAL / "flags.json", {c: observed.flags(c) for c in ("", "demo", "solve", "compare", "list")})
    write_lines(MANUAL / "names.json", {kind: built_in(kind) for kind in KINDS})
    root = Path(opsplit.__file__).parents[1]
    for page in (root / "README.md", *(root / "docs").glob("*.md")):
        blocks = [each[0] for each in BLOCK.finditer(page.read_text("utf-8")) if each[2] or each[1] in ("python", "sh")]
        if any(block.startswith("```python") or "\nopsplit " in block for block in blocks):
            (MANUAL / page.name).write_text("\n\n".join(blocks) + "\n", "utf-8")
