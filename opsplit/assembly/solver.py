"""A choice of scheme, step, stop, accelerator and scaling."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from opsplit.assembly import spec
from opsplit.assembly.methods import methods_for
from opsplit.assembly.problem import Point, Problem
from opsplit.assembly.start import Earlier, presolve, with_flat_solution
from opsplit.core import checks
from opsplit.core.calls import check_arguments
from opsplit.core.costs import Costs, charged_to
from opsplit.core.errors import OpsplitTypeError, OpsplitValueError, suggest
from opsplit.core.migration import SOLVER_SPEC, migrated
from opsplit.core.part import Part, arguments
from opsplit.core.protocols import Accelerator, Scaling, SplittingScheme, StepPolicy, StoppingCriterion
from opsplit.core.state import State
from opsplit.core.traits import warn_of_near_misses
from opsplit.loop.drive import states
from opsplit.planning.concave_planner import planner_for
from opsplit.planning.request import KINDS, Request, may_choose_start
from opsplit.planning.setup import Setup
from opsplit.steps.fixed import as_policy
from opsplit.stopping.logic import as_criterion

_KINDS = ("scheme", "step", "stop", "accelerator", "scaling")
_OPTIONS = ("arrange", "methods", "chosen")


class Solver(Part):
    """How to solve: a scheme, a step, a stop, an accelerator and a scaling.

    A part that is left out is chosen from what the terms declare. A scheme and a step that are given run exactly as
    given, on the terms in their order, with no accelerator or scaling unless one is named. If rounding in 32 bits stops
    a scheme short of its tolerance, it goes on in 64.

    A solver is immutable and keeps nothing of a run, so it can be reused and shared between threads.

    Args:
        scheme: What one iteration does, from `opsplit.schemes`.
        step: A policy from `opsplit.steps`, or a number for a constant step.
        stop: A criterion from `opsplit.stopping`, or a list that means any of them. An iteration limit is added if
            there is none.
        accelerator: `Anderson` or `LineSearch`, from `opsplit.accelerators`.
        scaling: What gives each entry its own step, from `opsplit.scalings`.
        arrange: Reorder the terms as suits the method, and move the solution exactly into their sets. This is always
            done when the scheme is left to be chosen.
        methods: The methods that may run, in the order of preference, out of "working sets", "splitting", "newton",
            "augmented lagrangian" and those of plugins. None is all of them where the scheme, the step and the scaling
            are left to be chosen, and otherwise splitting alone. Only splitting can use a part, so it begins any run
            that is given one.
        chosen: The kinds of the parts that were not given but chosen, as in `result.solver`. A run begins with such a
            part, and may drop it when it hands over to another method.

    Example:
        >>> from opsplit import Problem, Solver, prox, schemes, solve, stopping
        >>> solver = Solver(schemes.DouglasRachford(), step=0.5, stop=stopping.MaxIterations(10))
        >>> solve(Problem(prox.SquaredNorm(1, [3.0, 0.5]), prox.L1()), solver).iterations
        10
    """

    def __init__(
        self,
        scheme: SplittingScheme | None = None,
        step: StepPolicy | float | None = None,
        stop: StoppingCriterion | Sequence[StoppingCriterion] | None = None,
        accelerator: Accelerator | None = None,
        scaling: Scaling | None = None,
        *,
        arrange: bool = False,
        methods: Sequence[str] | None = None,
        chosen: Sequence[str] | None = None,
    ) -> None:
        if scheme is not None:
            checks.implements("scheme", scheme, "bind", "a scheme, such as DouglasRachford()")
        if accelerator is not None:
            checks.implements("accelerator", accelerator, "bind", "an accelerator, such as Anderson()")
        if scaling is not None:
            checks.implements("scaling", scaling, "bind", "a scaling, such as Balanced()")
        self.scheme = scheme
        self.step = None if step is None else as_policy("step", step)
        self.stop = None if stop is None else as_criterion(stop)
        self.accelerator = accelerator
        self.scaling = scaling
        self.arrange = checks.flag("arrange", arrange)
        self.methods = None if methods is None else _names("methods", methods)
        self.chosen = None if chosen is None else _names("chosen", chosen) or None
        if self.methods == ():
            raise OpsplitValueError('methods is empty. Name at least one, such as ["splitting"], or leave it out.')
        for kind in self.chosen or ():
            checks.choice("A name in chosen", kind, KINDS)
        for kind in _KINDS:
            if (part := getattr(self, kind)) is not None:
                spec.check_kind(kind, part)
                if kind != "stop":
                    warn_of_near_misses(kind, part)

    @classmethod
    def from_spec(cls, mapping: Mapping[str, Any]) -> Solver:
        """Build a solver from a mapping such as the `[solver]` table of a spec file."""
        if not isinstance(mapping, Mapping):
            raise OpsplitTypeError(f"solver must be a Solver or a table of its parts, but got {checks.brief(mapping)}.")
        parts: dict[str, Any] = {}
        for key, value in migrated(mapping, SOLVER_SPEC).items():
            if key not in _KINDS + _OPTIONS:
                raise OpsplitValueError(f"The solver has the unknown key {key!r}. {suggest(key, _KINDS + _OPTIONS)}")
            parts[key] = value if key in _OPTIONS or value is None else spec.build(key, value)
        return cls(**parts)

    def to_spec(self) -> dict[str, Any]:
        """Return the `[solver]` table of a spec file, as plain data from which `from_spec` builds an equal solver."""
        parts = {
            key: spec.describe(key, part) for key, part in arguments(self).items() if key in _KINDS and part is not None
        }
        options = {name: getattr(self, name) for name in _OPTIONS if getattr(self, name)}
        return parts | {name: value if value is True else list(value) for name, value in options.items()}

    def replace(self, **changes: Any) -> Solver:
        """Return the solver with some arguments changed. A part that is changed counts as given."""
        check_arguments("Solver", Solver, changes, complete=False, placed=True)
        changes.setdefault("chosen", [kind for kind in self.chosen or () if kind not in changes])
        return Solver(**arguments(self) | changes)

    def iterate(self, problem: Problem, x0: Point | Earlier | State | None = None) -> Iterator[State]:
        """Yield the `State` after each iteration from `x0`, without end. The solver's `stop` plays no part."""
        with charged_to(costs := Costs()):
            presolved = presolve(problem, x0, may_choose=may_choose_start(self))
            model, start = presolved.model, presolved.start
            planner = planner_for(model)(model, Request(self, methods_for(self)), start, Setup(model))
        return (presolved.shown(with_flat_solution(model, state)) for state in states(planner.first, planner, costs))


_AUTOMATIC = Solver()


def _names(name: str, value: object) -> tuple[str, ...]:
    if not isinstance(value, list | tuple) or not all(isinstance(each, str) for each in value):
        raise OpsplitTypeError(f"{name} must be a list of names, but got {checks.brief(value)}.")
    return tuple(dict.fromkeys(value))


def as_solver(value: Any) -> Solver:
    """Return a solver as it is, a spec as its solver, and None as the automatic choice."""
    if isinstance(value, Solver):
        return value
    return _AUTOMATIC if value is None else Solver.from_spec(value)
