"""The arguments of `compare`, checked and laid out as runs."""

import inspect
import math
from collections.abc import Callable, Iterator, Mapping
from typing import Any, TypeVar

from opsplit.assembly.problem import Point, Problem
from opsplit.assembly.solver import Solver, as_solver
from opsplit.comparison import recording
from opsplit.comparison.baseline import Baseline
from opsplit.comparison.families import MOST_RUNS, Family, Grid
from opsplit.comparison.one_run import Seeded, Settings, Success, Task, unpack
from opsplit.comparison.rows import COLUMNS, Key, Label, numbered
from opsplit.comparison.starts import Draw, Starts, check_draw, checked_point, checked_starts
from opsplit.core import checks
from opsplit.core.errors import OpsplitError, OpsplitTypeError, OpsplitValueError
from opsplit.digests.digester import Digester
from opsplit.loop.observers import Record
from opsplit.stored import EDITIONS

T = TypeVar("T")


class Study:
    """Named problems and solvers, with their grids expanded."""

    def __init__(
        self,
        problems: Mapping[str, object],
        solvers: Mapping[str, object],
        x0: Point | Draw | None,
        success: Success,
        record: Record,
        starts: Starts = None,
    ) -> None:
        if success is not None and not callable(success):
            success = checks.number("success", success)
        self._starts = checked_starts(starts)
        self.starts = len(self._starts) if isinstance(self._starts, tuple) else self._starts
        if isinstance(self._starts, tuple) and x0 is not None:
            raise OpsplitValueError("starts lists every start, so x0 would not be used. Put it in the list.")
        if callable(x0):
            check_draw(x0)
        elif x0 is not None:
            checked_point("x0", x0)
        self.settings = Settings(x0, success, recording.checked(record))
        _check_size(_least("problem", problems) * (each := _least("solver", solvers) * (self.starts or 1)))
        self._problems = _expand("problem", problems, _as_problem, each)
        self._solvers = _expand("solver", solvers, _as_solver, 1)
        self._identities: dict[int, dict[str, str]] = {}
        self.problems = [
            Label(name, point, source.seeds) if isinstance(source, Family) else Label(name, point)
            for name, (point, source) in self._problems.items()
        ]
        self.solvers = [Label(name, point) for name, (point, _) in self._solvers.items()]
        columns = {*COLUMNS, *recording.functions(self.settings.record)}
        if self.starts is not None:
            if "start" in columns:
                raise OpsplitValueError("record has a function named 'start', which is a column of starts. Rename it.")
            columns.add("start")
        taken = {*columns, *(axis for label in self.solvers for axis in label.point)}
        for labels, names in ((self.solvers, columns), (self.problems, taken)):
            for axis in (axis for label in labels for axis in label.point if axis in names):
                raise OpsplitValueError(f"The axis {axis!r} has the name of another column of the rows. Rename it.")

    def __len__(self) -> int:
        return sum(len(label.seeds) for label in self.problems) * len(self.solvers) * (self.starts or 1)

    @property
    def baselines(self) -> dict[str, Baseline]:
        """The solvers that come from outside, by name."""
        return {name: solver for name, (_, solver) in self._solvers.items() if isinstance(solver, Baseline)}

    def tasks(self) -> Iterator[tuple[Key, Task]]:
        """Yield the runs, with those of one instance together."""
        for label in self.problems:
            for seed in label.seeds:
                source = self._source(label.name, seed)
                for start in numbered(self.starts):
                    number = start or 0
                    point = self._starts[number] if isinstance(self._starts, tuple) else None
                    for name, (_, solver) in self._solvers.items():
                        yield (label.name, seed, name, start), Task(source, solver, self.settings, seed, number, point)

    def problem(self, name: str, seed: int | None) -> Problem:
        """Return the problem of a run."""
        source = self._source(name, seed)
        return unpack(source.build() if isinstance(source, Seeded) else source)[0]

    def identity(self, edition: int) -> dict[str, str]:
        """Return digests that are the same in every process, and differ for another study.

        They are taken once, before the runs, which may leave their marks on the terms.
        """
        if edition not in self._identities:
            if edition not in EDITIONS:
                raise OpsplitValueError("A later opsplit wrote the results file. Upgrade opsplit, or name a new file.")
            self._identities[edition] = self._identify(EDITIONS[edition]())
        return self._identities[edition]

    def _identify(self, digester: Digester) -> dict[str, str]:
        data = {}
        for label in self.problems:
            data[label.name] = label, digester.digest(self._data(label))
            _refuse_opaque(digester, f"The problem {label.name!r}")
        solvers = digester.digest(self._solvers)
        _refuse_opaque(digester, "A solver")
        return {
            "problems": digester.digest(data),
            "solvers": solvers,
            "x0, success or record": digester.digest(self.settings),
            **({} if self._starts is None else {"starts": digester.digest(self._starts)}),
        }

    def _source(self, name: str, seed: int | None) -> object:
        source = self._problems[name][1]
        return Seeded(source.generator, source.arguments, seed) if isinstance(source, Family) else source

    def _data(self, label: Label) -> object:
        """A generator is known by its first instance, which reflects whatever code, files and constants it uses."""
        source = self._source(label.name, label.seeds[0])
        if not isinstance(source, Seeded):
            return unpack(source)
        try:
            first: object = unpack(source.build())
        except Exception as error:  # the run will report it
            first = type(error)
        return source.arguments, first


def _refuse_opaque(digester: Digester, what: str) -> None:
    if digester.opaque:
        raise OpsplitValueError(
            f"{what} holds an object of type {digester.opaque[0]} that cannot be looked into, so a results file could "
            "not tell this study from another. Make it picklable, build it in a functools.cached_property from data "
            "that are, or leave results out."
        )


def _check_size(runs: int) -> None:
    if runs > MOST_RUNS:
        raise OpsplitValueError(
            f"The study has at least {runs:,} runs, and the limit is {MOST_RUNS:,}. Use fewer seeds or grid points, or "
            "split it into several studies."
        )


def _size(entry: object) -> int:
    """Return how many instances or solvers an entry stands for, as far as that is known without building them."""
    if isinstance(entry, Grid):
        return math.prod(map(len, entry.axes.values())) * _size(entry.build)
    return len(entry.seeds) if isinstance(entry, Family) else 1


def _least(kind: str, given: Mapping[str, object]) -> int:
    if not isinstance(given, Mapping):
        raise OpsplitTypeError(
            f'{kind}s must be a mapping by name, such as {{"first": {kind}}}, but got {checks.brief(given)}.'
        )
    if not given:
        raise OpsplitValueError(f"{kind}s is empty. Pass at least one {kind}.")
    return sum(map(_size, given.values()))


def _expand(
    kind: str, given: Mapping[str, object], convert: Callable[[object], T], runs_each: int
) -> dict[str, tuple[dict[str, Any], T]]:
    expanded: dict[str, tuple[dict[str, Any], T]] = {}
    runs = 0
    for key, entry in given.items():
        try:
            points = entry.points(str(key)) if isinstance(entry, Grid) else [(str(key), {}, entry)]
            for name, point, value in points:
                if name in expanded:
                    raise OpsplitValueError(f"The name {name!r} occurs twice. Rename one, or drop a repeated value.")
                expanded[name] = point, convert(value)
                _check_size(runs := runs + runs_each * _size(value))
        except OpsplitError as error:
            again = OpsplitTypeError if isinstance(error, TypeError) else OpsplitValueError
            raise again(f"In the {kind} {key!r}: {error}") from error
    return expanded


def _as_problem(value: object) -> object:
    if isinstance(value, Family):
        value.check_complete()
    elif (x0 := unpack(value)[1]) is not None:
        checked_point("x0", x0)
    return value


def _as_solver(value: object) -> Solver | Baseline:
    if isinstance(value, Baseline):
        return value
    if inspect.isfunction(value):
        raise OpsplitTypeError(
            f"A solver must be a Solver or a Baseline, but got {checks.brief(value)}. For a method of your own, pass "
            "Baseline(function)."
        )
    return as_solver(value)
