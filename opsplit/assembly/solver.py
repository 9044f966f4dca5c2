"""A choice of scheme, step, stop, accelerator and scaling."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from opsplit.assembly import spec
from opsplit.assembly.choice import Choice
from opsplit.assembly.problem import Point, Problem
from opsplit.assembly.start import Earlier, begin, with_flat_solution
from opsplit.assembly.successors import Successors
from opsplit.core import checks
from opsplit.core.costs import Costs, charged_to
from opsplit.core.errors import OpsplitTypeError, OpsplitValueError, suggest
from opsplit.core.migration import SOLVER_SPEC, migrated
from opsplit.core.part import Part, arguments
from opsplit.core.protocols import Accelerator, Scaling, SplittingScheme, StepPolicy, StoppingCriterion
from opsplit.core.state import State
from opsplit.core.traits import warn_of_near_misses
from opsplit.loop.drive import states
from opsplit.steps.fixed import as_policy
from opsplit.stopping.logic import as_criterion

_KINDS = ("scheme", "step", "stop", "accelerator", "scaling")
_FLAGS = ("arrange", "reform")


class Solver(Part):
    """How to solve. A part that is left out is chosen from what the terms declare.

    A scheme and a step that are given run exactly as given, f first, with no accelerator or scaling unless one is
    named. A solver keeps nothing of a run, so it can be reused and shared between threads.

    Args:
        scheme: What one iteration does.
        step: A step policy, or a number for a constant step.
        stop: A criterion, or a list that means any of them. An iteration limit is added if there is none.
        accelerator: `Anderson` or `LineSearch`.
        scaling: What gives each entry its own step, such as `Balanced`.
        arrange: Reorder the terms as suits the method, and move the solution exactly into their sets. This is
            always done when the scheme is left to be chosen.
        reform: Let the run use working sets and Newton steps, and turn to a step for each entry if it proves slow.
            This is always done when the scheme, the step and the scaling are all left to be chosen.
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
        reform: bool = False,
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
        self.reform = checks.flag("reform", reform)
        for kind in _KINDS:
            spec.check_kind(kind, getattr(self, kind))
            if kind != "stop" and getattr(self, kind) is not None:
                warn_of_near_misses(kind, getattr(self, kind))

    @classmethod
    def from_spec(cls, mapping: Mapping[str, Any]) -> Solver:
        """Build a solver from a mapping such as the `[solver]` table of a spec file."""
        if not isinstance(mapping, Mapping):
            raise OpsplitTypeError(f"solver must be a Solver or a table of its parts, but got {checks.brief(mapping)}.")
        parts: dict[str, Any] = {}
        for key, value in migrated(mapping, SOLVER_SPEC).items():
            if key not in _KINDS + _FLAGS:
                raise OpsplitValueError(f"The solver has the unknown key {key!r}. {suggest(key, _KINDS + _FLAGS)}")
            parts[key] = value if key in _FLAGS or value is None else spec.build(key, value)
        return cls(**parts)

    def to_spec(self) -> dict[str, Any]:
        """Return the plain data from which `from_spec` builds an equal solver."""
        parts = {
            key: spec.describe(key, part) for key, part in arguments(self).items() if key in _KINDS and part is not None
        }
        return parts | {flag: True for flag in _FLAGS if getattr(self, flag)}

    def iterate(self, problem: Problem, x0: Point | Earlier | None = None) -> Iterator[State]:
        """Yield states without end. `stop` plays no part."""
        with charged_to(costs := Costs()):
            model, start, _ = begin(problem, x0, may_choose=self.scheme is None or self.reform)
            first = (choice := Choice(model, self)).first(start)
        return (with_flat_solution(model, state) for state in states(first, Successors(choice), costs))


def as_solver(value: Any) -> Solver:
    """Return a solver as it is, a spec as its solver, and None as the automatic choice."""
    if isinstance(value, Solver):
        return value
    return Solver() if value is None else Solver.from_spec(value)
