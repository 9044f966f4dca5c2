"""`opsplit list`."""

import inspect
import json
import math
from argparse import Namespace
from collections.abc import Callable, Iterator
from textwrap import indent
from typing import Any

from opsplit import registry
from opsplit.cli.arguments import KINDS
from opsplit.cli.console import Exit, to_json
from opsplit.core.part import parameters
from opsplit.registry.hooks import HOOKS
from opsplit.registry.lookup import options_of
from opsplit.specs.building import GENERATORS, PRESETS

_TITLES = {
    "prox": "Terms: f, g and more",
    "scheme": "Schemes: scheme",
    "step": "Step policies: step",
    "stop": "Stopping criteria: stop",
    "accelerator": "Accelerators: accelerator",
    "scaling": "Scalings: scaling",
    "method": "Methods: methods",
    "baseline": "Outside methods in a study: baseline",
    "preset": "Whole solvers: preset",
    "generator": "Whole problems: generator",
}


def run(options: Namespace) -> Exit:
    parts = {kind: list(_parts(kind)) for kind in ([options.kind] if options.kind else KINDS)}
    print(to_json(parts) if options.json else "\n\n".join(_section(kind, found) for kind, found in parts.items()))
    return Exit.SUCCESS


def _parts(kind: str) -> Iterator[dict[str, Any]]:
    if kind in HOOKS:
        for name in registry.names(kind):
            yield _part(kind, name, registry.factory(kind, name), registry.owner(kind, name))
    else:
        built_in: dict[str, Callable[..., Any]] = {**PRESETS} if kind == "preset" else {**GENERATORS}
        yield from (_part(kind, name, function, "opsplit") for name, function in sorted(built_in.items()))


def _part(kind: str, name: str, factory: Callable[..., Any], plugin: str) -> dict[str, Any]:
    taken = parameters(options_of(factory) if kind == "baseline" else factory)
    return {
        "name": name,
        "arguments": [_argument(parameter) for parameter in taken.values()],
        "plugin": plugin,
        "summary": " ".join((inspect.getdoc(factory) or "").partition("\n\n")[0].split()),
    }


def _argument(parameter: inspect.Parameter) -> str:
    """Return an argument as a spec writes it. One that is optional and has no default there is in brackets."""
    name, default = parameter.name, parameter.default
    if parameter.kind in (parameter.VAR_POSITIONAL, parameter.VAR_KEYWORD):
        return f"{name}=[...]" if parameter.kind is parameter.VAR_POSITIONAL else "..."
    if default is parameter.empty:
        return name
    if isinstance(default, float) and not math.isfinite(default):
        return f"{name}={default}"
    return f"{name}={json.dumps(default)}" if isinstance(default, str | int | float) else f"[{name}]"


def _section(kind: str, parts: list[dict[str, Any]]) -> str:
    from tabulate import tabulate

    rows = [("name", "plugin", "arguments")]
    rows += [(part["name"], part["plugin"], ", ".join(part["arguments"])) for part in parts]
    table = tabulate(rows, tablefmt="plain", disable_numparse=True)
    return f"{_TITLES[kind]}\n{indent(table, '  ')}"
