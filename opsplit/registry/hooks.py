"""The hooks that a plugin may implement."""

from collections.abc import Callable, Mapping
from typing import Any, TypeAlias

import pluggy

from opsplit.core.protocols import ProxOperator

hookspec = pluggy.HookspecMarker("opsplit")
hookimpl = pluggy.HookimplMarker("opsplit")
"""The decorator that marks a plugin's hook, such as `opsplit_operators` or `opsplit_schemes`."""

Factories: TypeAlias = Mapping[str, Callable[..., Any]]

HOOKS = {
    "prox": "opsplit_operators",
    "scheme": "opsplit_schemes",
    "step": "opsplit_steps",
    "stop": "opsplit_criteria",
    "accelerator": "opsplit_accelerators",
    "scaling": "opsplit_scalings",
    "method": "opsplit_methods",
    "baseline": "opsplit_baselines",
}


@hookspec
def opsplit_operators() -> Factories | None:
    """Return factories of `ProxOperator`s, by name."""


@hookspec
def opsplit_schemes() -> Factories | None:
    """Return factories of `SplittingScheme`s, by name."""


@hookspec
def opsplit_steps() -> Factories | None:
    """Return factories of `StepPolicy`s, by name."""


@hookspec
def opsplit_criteria() -> Factories | None:
    """Return factories of `StoppingCriterion`s, by name."""


@hookspec
def opsplit_accelerators() -> Factories | None:
    """Return factories of `Accelerator`s, by name."""


@hookspec
def opsplit_scalings() -> Factories | None:
    """Return factories of `Scaling`s, by name."""


@hookspec
def opsplit_methods() -> Factories | None:
    """Return factories of `Method`s, by name. The automatic choice takes up each one that applies."""


@hookspec
def opsplit_baselines() -> Factories | None:
    """Return functions for `Baseline`, by name. A spec may give their arguments after `(problem, x0, report)`."""


@hookspec(firstresult=True)
def opsplit_adapt(obj: object) -> ProxOperator | None:
    """Turn a foreign object into a `ProxOperator`, or return None if it is not this plugin's kind."""
