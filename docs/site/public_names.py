"""What the reference shows. The site is generated from this, and the tests hold it to the code."""

import inspect
from importlib import import_module
from types import ModuleType
from typing import Any

from opsplit.core import optional, structure

MODULES = (
    "opsplit",
    "opsplit.prox",
    "opsplit.schemes",
    "opsplit.steps",
    "opsplit.stopping",
    "opsplit.accelerators",
    "opsplit.scalings",
    "opsplit.presets",
    "opsplit.analysis",
    "opsplit.recipes",
    "opsplit.instances",
    "opsplit.registry",
    "opsplit.testing",
    "opsplit.interop",
    "opsplit.interop.cvxpy",
    "opsplit.interop.sklearn",
    "opsplit.interop.dask",
    "opsplit.cli",
)

# A part need not import these protocols, so no module exports them. Their members are public all the same.
TRAITS: tuple[type, ...] = (
    optional.TermTraits,
    structure.TermStructure,
    *(each for name, each in vars(optional).items() if name.endswith("Traits") and each is not optional.TermTraits),
)

# The methods of these classes serve a protocol, of opsplit or of another library, which is documented once.
ONLY_PROTOCOLS = (
    "opsplit.prox.",
    "opsplit.schemes.",
    "opsplit.steps.",
    "opsplit.stopping.",
    "opsplit.accelerators.",
    "opsplit.scalings.",
    "opsplit.interop.cvxpy.",
)

# Other packages of opsplit call these, so they have no underscore. They are not public.
INTERNAL = (
    "Expression.nonlinear_nodes",
    "Family.check_complete",
    "FromProducts.with_graph",
    "Problem.fixed_shape",
    "Workspace.around",
    "Workspace.rescaled",
)


def exported(module: str) -> dict[str, Any]:
    """Return a module's public names, less its submodules, which have pages of their own."""
    source = import_module(module)
    values = {name: getattr(source, name) for name in sorted(source.__all__, key=str.lower)}
    return {name: value for name, value in values.items() if not isinstance(value, ModuleType)}


def members(value: Any) -> list[str]:
    """Return the methods and properties that the reference shows under a class: those with docstrings of their own."""
    if not inspect.isclass(value) or value.__module__.startswith(ONLY_PROTOCOLS):
        return []
    return [
        name
        for name, member in vars(value).items()
        if (not name.startswith("_") or name in ("__call__", "__getitem__"))
        and f"{value.__name__}.{name}" not in INTERNAL
        and _has_docstring(member)
    ]


def _has_docstring(member: Any) -> bool:
    """A field's default has its type's docstring, and a named tuple's field one that Python wrote."""
    is_code = inspect.isroutine(member) or isinstance(member, property)
    return is_code and bool(member.__doc__) and member.__doc__ != type(member).__doc__
