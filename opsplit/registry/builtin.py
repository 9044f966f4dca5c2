"""The built-in parts, registered through the same hooks as anyone's."""

from opsplit import accelerators, prox, scalings, schemes, steps, stopping
from opsplit.planning import built_in
from opsplit.registry.hooks import Factories, hookimpl


@hookimpl
def opsplit_operators() -> Factories:
    return prox.BUILT_IN


@hookimpl
def opsplit_schemes() -> Factories:
    return schemes.BUILT_IN


@hookimpl
def opsplit_steps() -> Factories:
    return steps.BUILT_IN


@hookimpl
def opsplit_criteria() -> Factories:
    return stopping.BUILT_IN


@hookimpl
def opsplit_accelerators() -> Factories:
    return accelerators.BUILT_IN


@hookimpl
def opsplit_scalings() -> Factories:
    return scalings.BUILT_IN


@hookimpl
def opsplit_methods() -> Factories:
    return built_in.BUILT_IN
