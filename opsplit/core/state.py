"""The state after one iteration, and the ways in which a run can end."""

from enum import StrEnum
from typing import NamedTuple

from opsplit.core.arrays import Array


class Status(StrEnum):
    """How a run ended. `result.message` gives the likely cause and what to change.

    Attributes:
        CONVERGED: The tolerance was met.
        MAX_ITERATIONS: The iteration limit was reached first.
        TIME_LIMIT: The time limit was reached first.
        STOPPED: The callback returned True, or Ctrl-C was pressed.
        DIVERGED: The objective is unbounded below along `result.ray`. If that is None, the iterates overflowed or a
            prox failed.
        CYCLING: The iterates repeat or stall away from a solution, or rounding keeps the certificate from telling.
        INFEASIBLE: The constraints have no common point, which `result.farkas` shows.
    """

    CONVERGED = "converged"
    MAX_ITERATIONS = "max_iterations"
    TIME_LIMIT = "time_limit"
    STOPPED = "stopped"
    DIVERGED = "diverged"
    CYCLING = "cycling"
    INFEASIBLE = "infeasible"


class State(NamedTuple):
    """One iteration, as a callback sees it. Its arrays are never written to again, so it stays valid if kept.

    The names are those of Douglas-Rachford: y = prox(f, x, γ) and z = prox(g, 2y − x, γ). Every scheme has a z that is
    its answer, and a y that meets z at a solution.

    Attributes:
        iteration: Counted from 1.
        x: The variable that the scheme iterates, after the update.
        y: The prox of f.
        z: The prox of g.
        step: The step γ of this iteration. Under a scaling it is a typical one.
        x_before: x before the update. (x_before − y)/γ is a gradient of f at y.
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
