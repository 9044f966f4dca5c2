"""The state after one iteration, and the ways in which a run can end."""

from enum import StrEnum
from typing import NamedTuple

from opsplit.core.arrays import Array


class Status(StrEnum):
    """How a run ended."""

    CONVERGED = "converged"
    MAX_ITERATIONS = "max_iterations"
    TIME_LIMIT = "time_limit"
    STOPPED = "stopped"
    DIVERGED = "diverged"
    CYCLING = "cycling"
    INFEASIBLE = "infeasible"


class State(NamedTuple):
    """One iteration. Its arrays are never written to again, so it stays valid if kept.

    Attributes:
        iteration: Counted from 1.
        x: The governing point, after the update.
        y: The prox of f.
        z: The prox of g.
        step: The step γ of this iteration.
        x_before: The governing point before the update. (x_before − y)/γ is a gradient of f at y.
        solution: The answer so far: z, or for an ergodic scheme the mean of the z.
        residual: ‖z − y‖, plus the error of an inexact prox and the distance from z to an ergodic mean.
    """

    iteration: int
    x: Array
    y: Array
    z: Array
    step: float
    x_before: Array
    solution: Array
    residual: float
