"""Many problems or solvers under one name: seeded families, and grids over parameters."""

from __future__ import annotations

import itertools
import numbers
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any

import numpy as np

from opsplit.core import checks
from opsplit.core.calls import check_arguments
from opsplit.core.errors import OpsplitTypeError, OpsplitValueError

_MOST_SEEDS = 1_000_000
MOST_RUNS = 10_000_000
"""The outcomes and rows of a study are all in memory, at about a kilobyte a run."""


class Family:
    """The random instances `generator(seed=seed, **arguments)`, each built only when it is run.

    Args:
        generator: Returns a `Problem`, a pair of a problem and its start, or an object with a `problem`, as those of
            `opsplit.instances` do. It must draw all its random numbers from `seed`.
        seeds: How many instances, seeded from 0; or the seeds themselves. A family may have 1,000,000, and a study
            10,000,000 runs.
        **arguments: The generator's other arguments. A `Grid` of the family may give more.
    """

    def __init__(self, generator: Callable[..., object], /, seeds: int | Iterable[int], **arguments: Any) -> None:
        if not callable(generator):
            raise OpsplitTypeError(f"generator must be a function of a seed, but got {checks.brief(generator)}.")
        if "seed" in arguments:
            raise OpsplitTypeError("A family gives each instance its own seed. Pass seeds=[...] instead of seed.")
        check_arguments(checks.brief(generator), generator, ["seed", *arguments], complete=False)
        self.generator, self.seeds, self.arguments = generator, _seeds(seeds), arguments

    def __call__(self, **arguments: Any) -> Family:
        """Return the family with more arguments, which is how a `Grid` varies it."""
        family = Family(self.generator, 1, **(self.arguments | arguments))
        family.seeds = self.seeds  # checked already, and there may be many
        return family

    def check_complete(self) -> None:
        """Refuse a family whose generator lacks an argument."""
        check_arguments(checks.brief(self.generator), self.generator, ["seed", *self.arguments])

    def __repr__(self) -> str:
        arguments = "".join(f", {name}={checks.brief(value)}" for name, value in self.arguments.items())
        return f"Family({checks.brief(self.generator)}, <{len(self.seeds)} seeds>{arguments})"


class Grid:
    """`build(**point)` at every combination of the axes' values: a problem, a `Family` or a solver for each.

    Each axis becomes a column of the rows. A point's name is the grid's, with `{axis}` replaced by the value, and the
    values of the other axes added in brackets.

    Args:
        build: A function or a `Family`, which gets one value of each axis as a keyword argument.
        **axes: The values of each axis.
    """

    def __init__(self, build: Callable[..., object], /, **axes: Iterable[Any]) -> None:
        if not callable(build):
            raise OpsplitTypeError(f"build must be a function of the axes or a Family, but got {checks.brief(build)}.")
        if not axes:
            raise OpsplitValueError("A grid needs an axis. Pass its values by name, as in Grid(build, step=[0.1, 1]).")
        check_arguments(checks.brief(build), build, axes)
        self.build, self.axes = build, {name: _axis(name, values) for name, values in axes.items()}

    def points(self, name: str) -> Iterator[tuple[str, dict[str, Any], object]]:
        """Yield each point's name, its coordinates as plain data, and what is built there."""
        for values in itertools.product(*self.axes.values()):
            point = dict(zip(self.axes, values, strict=True))
            plain = {axis: _plain(value) for axis, value in point.items()}
            label, others = name, []
            for axis, value in plain.items():
                shown = f"{value:.12g}" if isinstance(value, float) else str(value)
                label = label.replace(f"{{{axis}}}", shown)
                if f"{{{axis}}}" not in name:
                    others.append(f"{axis}={shown}")
            yield f"{label} ({', '.join(others)})" if others else label, plain, self.build(**point)

    def __repr__(self) -> str:
        axes = "".join(f", {name}={checks.brief(values)}" for name, values in self.axes.items())
        return f"Grid({checks.brief(self.build)}{axes})"


def _seeds(seeds: int | Iterable[int]) -> tuple[int, ...]:
    if not isinstance(seeds, Iterable) or isinstance(seeds, str):
        seeds = range(checks.integer("seeds", seeds, at_least=1))
    given = list(itertools.islice(seeds, _MOST_SEEDS + 1))
    if not 0 < len(given) <= _MOST_SEEDS:
        raise OpsplitValueError(f"seeds must hold from 1 to {_MOST_SEEDS:,} seeds. Pass a count such as seeds=50.")
    if isinstance(seeds, range) and min(given[0], given[-1]) >= 0:
        return tuple(given)
    chosen = tuple(checks.integer("Each of the seeds", seed) for seed in given)
    seed, count = Counter(chosen).most_common(1)[0]
    if count > 1:
        raise OpsplitValueError(f"seeds holds {seed} more than once, which would count one instance twice. Remove one.")
    return chosen


def _axis(name: str, values: Iterable[Any]) -> list[Any]:
    if not isinstance(values, Iterable) or isinstance(values, str | Mapping):
        raise OpsplitTypeError(f"The axis {name} must be a list of values, but got {checks.brief(values)}.")
    if not (given := list(itertools.islice(values, MOST_RUNS + 1))):
        raise OpsplitValueError(f"The axis {name} is empty. Give it at least one value.")
    if len(given) > MOST_RUNS:
        raise OpsplitValueError(f"The axis {name} has more values than the limit of {MOST_RUNS:,} runs. Shorten it.")
    return [value.item() if isinstance(value, np.generic) else value for value in given]


def _plain(value: object) -> object:
    """Return what stands for an axis's value in a name, a table and the results file."""
    if value is None or isinstance(value, str | int):
        return value
    return float(value) if isinstance(value, numbers.Real) and np.isfinite(float(value)) else checks.brief(value)
