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


def exported(module: str) -> dict[str, Any]:
    """Return a module's public names, less its submodules, which have pages of their own."""
    source = import_module(module)
    values = {name: getattr(source, name) for name in sorted(source.__all__, key=str.lower)}
    return {name: value for name, value in values.items() if not isinstance(value, ModuleType)}


def members(value: Any) -> list[str]:
    """Return the methods and properties that the reference shows under a class."""
    if not inspect.isclass(value):
        return []
    return [name for name in vars(value) if not name.startswith("_")]
