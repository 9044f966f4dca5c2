"""What is read off a version of opsplit, in the same way for the fixtures and for the tests."""

import contextlib
import inspect
import io
import re
from importlib import import_module
from itertools import islice
from pathlib import Path

import numpy as np
from release.programs import data

from opsplit.cli import main

FIXTURES = Path(__file__).parent / "0.1.0"
MANUAL = FIXTURES.with_name("manual")  # of the last release
ITERATIONS = (1, 2, 3, 12)


def resolve(name):
    """Return the object that "module:attribute.attribute" names."""
    module, _, path = name.partition(":")
    value = import_module(module)
    for attribute in path.split("."):
        value = getattr(value, attribute)
    return value


def signature(function):
    """Return each parameter as "name kind default"."""
    return [
        f"{each.name} {each.kind.name} {'' if each.default is each.empty else _shown(each.default)}".strip()
        for each in inspect.signature(function).parameters.values()
    ]


def _shown(default):
    if isinstance(default, int | float) and not isinstance(default, bool):
        return repr(float(default))
    return "<function>" if inspect.isfunction(default) else repr(default)


def flags(command):
    with contextlib.redirect_stdout(io.StringIO()) as printed, contextlib.suppress(SystemExit):
        main([*command.split(), "--help"])
    return sorted(set(re.findall(r"(?<![\w-])--?[a-z][a-z-]*", printed.getvalue())))


def iterates(problem, solver):
    """Return a row for each of a few states."""
    states = list(islice(solver.iterate(problem), max(ITERATIONS)))
    return np.array([row(states[iteration - 1]) for iteration in ITERATIONS])


def row(state):
    return np.concatenate([state.x, state.y, state.z, state.solution, state.step], axis=None)


def behaviour(op, shape):
    """Return a prox of an operator, and its value there."""
    point = op.prox(data(*shape, seed=8), 0.5)
    return np.append(point, op(point))
