"""The protocols of the five kinds of part. Nothing needs inheriting.

A scheme, policy, criterion or accelerator is immutable configuration. Its `bind(run)` returns a function that serves
one run, and whatever changes during the run lives in that function.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol, TypeAlias, runtime_checkable

from opsplit.core.arrays import Array, inner, norm
from opsplit.core.state import State, Status

Update: TypeAlias = Callable[[Array, float], tuple[Array, Array, Array]]
"""One iteration: `(x, step) -> (next x, y, z)`. The answer is z, and z − y vanishes at a solution."""

NextStep: TypeAlias = Callable[[State | None], float]
"""The step for the iteration after a state, or for the first iteration when given None."""

Check: TypeAlias = Callable[[State], Status | None]
"""The status with which to end at a state, or None to go on."""


class Measured(tuple[Array, Array, Array]):
    """The result of an update that already knows ‖z − y‖, which spares the loop a pass."""

    residual: float


@runtime_checkable
class ProxOperator(Protocol):
    """A function with a computable prox. It may also have `properties`, `gradient(x)` and `workspace()`."""

    def __call__(self, x: Array, /) -> float:
        """Return the value at x, which is inf outside a set."""

    def prox(self, x: Array, step: float, /) -> Array:
        """Return a global minimiser of h(u) + ‖u − x‖²/(2 step), in a new array, without writing to x."""


@dataclass(frozen=True)
class Run:
    """What a part is told when a run starts.

    Attributes:
        f: The term whose prox comes first.
        g: The term whose prox gives the answer.
        scheme: The run's scheme.
        x0: The start.
        resumed_step: The last step of the result that this run goes on from, if there is one.
        size: On the fast path, a scheme's vectors carry extra entries after the first `size`. Otherwise None.
        mend: Returns such a vector, with its extra entries recomputed if they have drifted. The loop does this before
            each update; an accelerator does it before it takes a prox at a point of its own.
    """

    f: ProxOperator
    g: ProxOperator
    scheme: SplittingScheme
    x0: Array
    resumed_step: float | None = None
    size: int | None = None
    mend: Callable[[Array], Array] = lambda vector: vector

    def inner(self, a: Array, b: Array) -> float:
        """Return ⟨a, b⟩ for two of a scheme's vectors, on the fast path too."""
        return inner(a, b) if self.size is None else inner(a[: self.size], b[: self.size])

    def norm(self, a: Array) -> float:
        """Return ‖a‖ for one of a scheme's vectors, on the fast path too."""
        return norm(a if self.size is None else a[: self.size])


@runtime_checkable
class SplittingScheme(Protocol):
    """An iteration on the proxes of `run.f` and `run.g`."""

    def bind(self, run: Run, /) -> Update:
        """Return the update for one run."""


@runtime_checkable
class StepPolicy(Protocol):
    """A rule for the step of each iteration."""

    def bind(self, run: Run, /) -> NextStep:
        """Return the source of steps for one run."""


@runtime_checkable
class StoppingCriterion(Protocol):
    """A rule for when a run ends."""

    def bind(self, run: Run, /) -> Check:
        """Return the check for one run. It is called once on every state, in order."""


@runtime_checkable
class Accelerator(Protocol):
    """A way to reach a scheme's fixed point in fewer iterations."""

    def bind(self, run: Run, update: Update, /) -> Update:
        """Return a faster update made from the scheme's own."""
