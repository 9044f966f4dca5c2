"""A choice of scheme, step, stop and accelerator."""

from collections.abc import Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any

from numpy.typing import ArrayLike

from opsplit.assembly import spec
from opsplit.core import checks
from opsplit.core.errors import OpsplitTypeError, OpsplitValueError, suggest
from opsplit.core.part import Part, arguments
from opsplit.core.protocols import Accelerator, SplittingScheme, StepPolicy, StoppingCriterion
from opsplit.core.state import State
from opsplit.steps.fixed import as_policy
from opsplit.stopping.logic import as_criterion

if TYPE_CHECKING:
    from opsplit.assembly.problem import Problem
    from opsplit.assembly.result import Result

_KINDS = ("scheme", "step", "stop", "accelerator")


class Solver(Part):
    """How to solve. A part that is left out is chosen from what the terms declare.

    A scheme and a step that are given run exactly as given, f first, with no accelerator unless one is named. A solver
    keeps nothing of a run, so it can be reused and shared between threads.

    Args:
        scheme: What one iteration does.
        step: A step policy, or a number for a constant step.
        stop: A criterion, or a list that means any of them. An iteration limit is added if there is none.
        accelerator: `Anderson` or `LineSearch`.
        arrange: Reorder the terms as suits the method, and place the solution exactly in their sets. This is
            always done when the scheme is left to be chosen.
    """

    def __init__(
        self,
        scheme: SplittingScheme | None = None,
        step: StepPolicy | float | None = None,
        stop: StoppingCriterion | Sequence[StoppingCriterion] | None = None,
        accelerator: Accelerator | None = None,
        *,
        arrange: bool = False,
    ) -> None:
        if scheme is not None:
            checks.implements("scheme", scheme, "bind", "a scheme, such as DouglasRachford()")
        if accelerator is not None:
            checks.implements("accelerator", accelerator, "bind", "an accelerator, such as Anderson()")
        self.scheme = scheme
        self.step = None if step is None else as_policy("step", step)
        self.stop = None if stop is None else as_criterion(stop)
        self.accelerator = accelerator
        self.arrange = checks.flag("arrange", arrange)
        for kind in _KINDS:
            spec.check_kind(kind, getattr(self, kind))

    @classmethod
    def from_spec(cls, mapping: Mapping[str, Any]) -> "Solver":
        """Build a solver from a mapping such as the `[solver]` table of a spec file."""
        if not isinstance(mapping, Mapping):
            raise OpsplitTypeError(f"solver must be a Solver or a table of its parts, but got {checks.brief(mapping)}.")
        parts: dict[str, Any] = {}
        for key, value in mapping.items():
            if key not in (*_KINDS, "arrange"):
                raise OpsplitValueError(f"The solver has the unknown key {key!r}. {suggest(key, (*_KINDS, 'arrange'))}")
            parts[key] = value if key == "arrange" or value is None else spec.build(key, value)
        return cls(**parts)

    def to_spec(self) -> dict[str, Any]:
        """Return the plain data from which `from_spec` builds an equal solver."""
        parts = {
            key: spec.describe(key, part) for key, part in arguments(self).items() if key in _KINDS and part is not None
        }
        return parts | {"arrange": True} if self.arrange else parts

    def iterate(self, problem: "Problem", x0: "ArrayLike | Result | None" = None) -> Iterator[State]:
        """Yield states without end. `stop` plays no part."""
        from opsplit.assembly.plan import Plan  # it completes solvers, so it needs this class

        plan = Plan(problem, self, x0)
        return map(plan.layout.present, plan.engine())


def as_solver(value: Any) -> Solver:
    """Return a solver as it is, a spec as its solver, and None as the automatic choice."""
    if isinstance(value, Solver):
        return value
    return Solver() if value is None else Solver.from_spec(value)
