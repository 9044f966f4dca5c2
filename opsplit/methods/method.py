"""The protocol of a method: a whole way to solve a problem, as splitting, working sets and Newton steps each are."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Protocol, runtime_checkable

from opsplit.core.arrays import Array
from opsplit.core.protocols import ProxOperator
from opsplit.methods.memory import OwnMemory, Start
from opsplit.model.iterate import by_term, dual_of, duals_on
from opsplit.model.model import Model


class Step(NamedTuple):
    """The result of one iteration of a method.

    Attributes:
        x: The answer so far, which the method must not write to again.
        residual: A size in the units of x that tends to 0, such as that of the last move. It only times the checks.
        duals: Returns a subgradient for each term, as `Certificate.duals` has them. It is called only for a check. It
            is needed if two terms lack a gradient, or if one that lacks it is behind a map.
        resume: What a run that goes on from this one gets as `Task.resume`.
        iteration: Its number in the run, which the loop fills in.
    """

    x: Array
    residual: float
    duals: Callable[[], Sequence[Array | None]] | None = None
    resume: object = None
    iteration: int = 0


@dataclass(frozen=True)
class Task:
    """What a method is told: the problem after presolve, and where to start.

    A method reads `terms`, `x0`, `duals` and `resume`. The run builds the task, and its other fields are the run's own.
    """

    name: str
    model: Model
    start: Start

    @property
    def terms(self) -> Sequence[ProxOperator]:
        """The terms, in the order given. Those of named unknowns have become terms of one flat variable."""
        return self.model.terms

    @property
    def x0(self) -> Array:
        """The start, in the variable's shape and type."""
        return self.start.iterate.x

    @property
    def duals(self) -> Sequence[Array]:
        """The subgradient of each term to start from, which is 0 where none is known."""
        model = self.model.linearised(self.x0) if self.model.nonlinear else self.model
        known = duals_on(model, model.blocks, self.start.iterate)
        return by_term(model, {block.key: dual_of(block, known, self.x0) for block in model.blocks}, flat=True)

    @property
    def resume(self) -> object:
        """The `Step.resume` with which this method ended the run that this one goes on from, or else None."""
        memory = self.start.memory
        return memory.value if isinstance(memory, OwnMemory) and memory.method == self.name else None


@runtime_checkable
class Method(Protocol):
    """A way to solve the problems that it applies to. Only the certificate says whether it has.

    It may have a `guarantee`, the name of its theorem. With `finishes = True` it does not begin a run, but is tried
    from the iterates of splitting now and then, and its point is kept only if the certificate accepts it.

    Register it with `registry.part("method")`. The automatic choice then prefers it wherever it applies.
    """

    def applies(self, task: Task, /) -> bool:
        """Return whether it can take this problem."""

    def bind(self, task: Task, /) -> Iterator[Step]:
        """Yield its steps. If they come to an end before the run does, splitting takes over."""
