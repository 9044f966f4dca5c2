"""What the loop asks of a method."""

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from opsplit.core.arrays import Array, Shape, distance, in_precision_of, norm
from opsplit.core.protocols import Accelerator, Scaling, SplittingScheme, StepPolicy
from opsplit.core.state import State, Status
from opsplit.model.blocks import Block
from opsplit.model.iterate import NOTHING, Duals, Iterate
from opsplit.model.model import Model


class Parts(NamedTuple):
    """The parts that iterate."""

    scheme: SplittingScheme
    step: StepPolicy
    accelerator: Accelerator | None = None
    scaling: Scaling | None = None


class Start(NamedTuple):
    """Where a method begins: in a cold run, after a handover, or from an earlier result.

    Attributes:
        memory: What `Method.memory` gave, with which a method of the same kind goes on exactly where that one was.
        state: The last state of an earlier result.
        done: The number of iterations that the run has already taken.
        warm: Whether it goes on from an earlier result.
    """

    iterate: Iterate
    memory: Mapping[str, Any] = NOTHING
    state: State | None = None
    done: int = 0
    warm: bool = False

    def recalled(self, name: str, shape: Shape) -> Array | None:
        """Return an array of the memory, if it has one of this name that fits."""
        array: Array | None = self.memory.get(name)
        return array if array is not None and array.shape == shape else None


class Drift(NamedTuple):
    """How the iterate moves. With no solution, `x` tends to a ray and `duals`, on `blocks`, to a Farkas vector."""

    x: Array | None
    blocks: Sequence[Block] = ()
    duals: Duals = NOTHING


class Method(ABC):
    """One way to run a model. Its states may be in any space and scaling: `iterate` and `shown` undo both.

    Attributes:
        order: The indices of the terms, in the order in which it takes them. −1 is a zero beside a single term.
        evaluations: The proxes that it has taken, as `result.evaluations` counts them.
        proxes: The same, with one for each term of the user's that a prox served.
    """

    name: str
    model: Model
    order: Sequence[int]
    evaluations: int
    proxes: int

    parts: Parts | None = None

    first_check = 300
    """The iteration from which optimality is also tested now and then, whatever the residual."""

    horizon: float = math.inf
    """The iteration after which its step sizes no longer change."""

    is_scaled = False
    """Whether entries have their own steps."""

    is_spent = False
    """Whether another method should take over."""

    eps = float(np.finfo(float).eps)
    """The precision in which it computes."""

    @abstractmethod
    def step(self) -> State:
        """Take one iteration."""

    @abstractmethod
    def iterate(self, state: State) -> Iterate:
        """Return the solution and the duals of the latest state."""

    @abstractmethod
    def shown(self, state: State) -> State:
        """Return the latest state as a user sees it: unscaled, and in the shapes of the consensus form."""

    @abstractmethod
    def residual_scale(self, state: State) -> float:
        """Return the size beside which the residual has to be small before optimality is worth testing."""

    @abstractmethod
    def merit(self, state: State) -> float: ...

    @abstractmethod
    def guarantee(self, state: State, status: Status) -> tuple[str | None, str]:
        """Return the name of the theorem that covers the run and an empty string, or None and what is missing."""

    def solution(self, state: State) -> Array:
        return self.iterate(state).x

    def typical_step(self, state: State) -> float:
        """Return the step for the unscaled problem. Where entries have their own, it is a typical one."""
        return state.step

    def drifts(self, state: State) -> Sequence[Drift]:
        """Return candidates for a proof that there is no solution, in the model's own variable."""
        return ()

    def memory(self, state: State) -> dict[str, Any]:
        """Return, as plain arrays and numbers, what a later run needs beyond the iterate to go on exactly."""
        return {}

    def is_about_to_be_proven(self, state: State) -> bool:
        """Whether the next step is the first within a proven bound, which is worth one more iteration."""
        return False

    def pair_state(
        self, state: State, step: float, z: Array, solution: Array, rows: Sequence[tuple[Array, Array]], residual: float
    ) -> State:
        """Return the `State` of an iterate, given a point and a subgradient there for each term but the last."""
        model = self.model
        y, subgradient = (np.stack(each) if len(each) > 1 else each[0] for each in zip(*rows, strict=True))
        if model.centring is not None:
            y = np.reshape([*map(model.centring.restore, y.reshape(-1, *z.shape))], y.shape)
        z, solution = (model.restore(z),) * 2 if solution is z else (model.restore(z), model.restore(solution))
        x_before, move = y + step * subgradient, z - y
        residual = max(norm(move), residual) + distance(z, solution)
        move += x_before
        x, y, x_before = (in_precision_of(model.like, each) for each in (move, y, x_before))
        return State(state.iteration, x, y, z, step, x_before, solution, residual)
