"""A method as the loop holds it for one run. Beyond `step` and `iterate`, what the loop asks has a default."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Generic, NamedTuple, TypeAlias, TypeVar

import numpy as np

from opsplit.core.arrays import Array, distance, in_precision_of, norm
from opsplit.core.protocols import Accelerator, Scaling, SplittingScheme, StepPolicy
from opsplit.core.state import State, Status
from opsplit.methods.memory import Memory
from opsplit.methods.method import Step
from opsplit.model.blocks import Block
from opsplit.model.iterate import NOTHING, Duals, Iterate, subgradient_of
from opsplit.model.model import Model

Stepped: TypeAlias = Step | State
"""The result of a step. That of a splitting has the scheme's x, y and z. The loop reads `iteration` and `residual`."""

S = TypeVar("S", Step, State)


class Parts(NamedTuple):
    """The parts of a splitting, with the reason for each that was chosen, by its kind."""

    scheme: SplittingScheme
    step: StepPolicy
    accelerator: Accelerator | None = None
    scaling: Scaling | None = None
    reasons: Mapping[str, str] = NOTHING

    def __str__(self) -> str:
        return ", ".join(repr(part) for part in self[:4] if part is not None)


class Drift(NamedTuple):
    """How the iterate moves. With no solution, `x` tends to a ray and `duals`, on `blocks`, to a Farkas vector."""

    x: Array | None
    blocks: Sequence[Block] = ()
    duals: Duals = NOTHING


class Stepper(ABC, Generic[S]):
    """Its steps may be in any space and scaling: `iterate` and `shown` undo both.

    Attributes:
        order: The indices of the terms, in the order in which it takes them. −1 is a zero beside a single term.
        evaluations: The proxes that it has taken, as `result.evaluations` counts them.
        proxes: The same, with one for each term of the user's that a prox served.
    """

    name: str
    model: Model
    order: Sequence[int]
    evaluations: int = 0
    proxes: int = 0

    parts: Parts | None = None

    iterates_on = "the problem's own terms"
    """What it iterates on, in words."""

    linear_solver = "none"
    """How it solves its linear systems, in words."""

    first_check = 300
    """The iteration from which optimality is also tested now and then, whatever the residual."""

    horizon: float = math.inf
    """The iteration after which its step sizes no longer change, so that a return to a point is a cycle."""

    is_scaled = False
    """Whether entries have their own steps."""

    is_spent = False
    """Whether another method should take over."""

    hands_over = True
    """Whether splitting could take over from it."""

    reports_a_mean = False
    """Whether its solution is a mean of its iterates."""

    eps = float(np.finfo(float).eps)
    """The precision in which it computes."""

    @property
    def summary(self) -> str:
        """What it iterates on and with which parts, in words."""
        return f"on {self.iterates_on}" + ("" if self.parts is None else f", with {self.parts}")

    @abstractmethod
    def step(self) -> S:
        """Take one iteration."""

    @abstractmethod
    def iterate(self, step: S) -> Iterate:
        """Return the solution and the duals of the latest step."""

    def solution(self, step: S) -> Array:
        return self.iterate(step).x

    def shown(self, step: S) -> State:
        """Return the latest step as a user sees it: unscaled, and in the shapes of the consensus form."""
        iterate = self.iterate(step)
        iterate = iterate._replace(x=(x := self.model.enter(iterate.x)))
        rows = [(x, subgradient_of(self.model, term, iterate)) for term in self.order[:-1]]
        return self.pair_state(step.iteration, self.typical_step(step), x, x, rows, step.residual)

    def sizes(self, step: S) -> tuple[float, float]:
        """Return the norm of a step's solution, and of its largest point, in the units of its residual."""
        return (norm(step.x),) * 2

    def residual_scale(self, step: S) -> float:
        """Return the size beside which the residual has to be small before optimality is worth testing."""
        return norm(step.x)

    def rounding_scale(self, step: S) -> float:
        """Return the size whose rounding error the residual cannot fall below."""
        return norm(step.x)

    def step_size(self, step: S) -> float:
        """Return the step size that the residual is in proportion to."""
        return 1.0

    def typical_step(self, step: S) -> float:
        """Return the step size for the unscaled problem. Where entries have their own, it is a typical one."""
        return self.step_size(step)

    @abstractmethod
    def merit(self, step: S) -> float: ...

    @abstractmethod
    def guarantee(self, step: S, status: Status) -> tuple[str | None, str]:
        """Return the name of the theorem that covers the run and an empty string, or None and what is missing."""

    def drifts(self, step: S) -> Sequence[Drift]:
        """Return candidates for a proof that there is no solution, in the model's own variable."""
        return ()

    def memory(self, step: S) -> Memory:
        """Return what a later run needs beyond the iterate to go on exactly."""
        return None

    def is_about_to_be_proven(self, step: S) -> bool:
        """Whether the next step is the first within a proven bound, which is worth one more iteration."""
        return False

    def pair_state(
        self,
        iteration: int,
        step: float,
        z: Array,
        solution: Array,
        rows: Sequence[tuple[Array, Array]],
        residual: float,
    ) -> State:
        """Return the `State` of an iterate, given a point and a subgradient there for each term but the last."""
        model: Model = self.model
        points, subgradients = [model.leave(point) for point, _ in rows], [each for _, each in rows]
        y = np.stack(points) if len(rows) > 1 else points[0]
        subgradient = np.stack(subgradients) if len(rows) > 1 else subgradients[0]
        z, solution = (model.restore(z),) * 2 if solution is z else (model.restore(z), model.restore(solution))
        x_before, move = y + step * subgradient, z - y
        residual = max(norm(move), residual) + distance(z, solution)
        move += x_before
        x, y, x_before = (in_precision_of(model.like, each) for each in (move, y, x_before))
        return State(iteration, x, y, z, step, x_before, solution, residual)


AnyStepper: TypeAlias = Stepper[Any]


class Finisher(Stepper[Step]):
    """A stepper that is tried from another's iterate. If the try succeeds, its one step is the point that it found."""

    step_cost = 1.0
    """What one step of a try costs, in iterations of splitting."""
    full_cost = 0.0
    """What the try has cost."""

    @abstractmethod
    def attempt(self, start: Iterate, budget: float, accepts: Callable[[Iterate], bool]) -> bool:
        """Take steps until one is accepted, they stop gaining, or they have cost so many iterations of splitting."""
