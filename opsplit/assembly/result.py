"""What a run returns."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING

from opsplit.core.arrays import Array
from opsplit.core.state import State, Status

if TYPE_CHECKING:
    from opsplit.assembly.solver import Solver


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Result:
    """The outcome of `solve`. Pass it as `x0` to go on from it.

    Attributes:
        solution: The answer, in the variable's shape.
        objective: The sum of the terms there. In a converged run, a set that is met to within the residual counts
            as met.
        status: How the run ended.
        message: The same in words, with the likely cause and what to change.
        guarantee: The theorem that covers the run as it went. If None, `message` says what is missing.
        elapsed: Seconds, including a factorisation that this run was the first to need.
        evaluations: The proxes that the scheme and the accelerator took: two for each plain iteration.
        gap: The distance between the sets of an infeasible problem, and otherwise None.
        history: An array for each name in `record`, with one entry an iteration.
        state: The last state.
        solver: The solver, with every part that was chosen filled in.
    """

    solution: Array
    objective: float
    status: Status
    message: str
    guarantee: str | None
    elapsed: float
    evaluations: int
    gap: float | None
    history: Mapping[str, Array]
    state: State
    solver: "Solver"

    @property
    def converged(self) -> bool:
        """Whether the run met its tolerance."""
        return self.status is Status.CONVERGED

    @property
    def iterations(self) -> int:
        """How many iterations were run."""
        return self.state.iteration

    @property
    def residual(self) -> float:
        """‖z − y‖ in the last iteration."""
        return self.state.residual

    def __repr__(self) -> str:
        return (
            f"Result(status={self.status.name}, objective={self.objective:.6g}, iterations={self.iterations}, "
            f"residual={self.residual:.3g}, elapsed={self.elapsed:.3g})"
        )
