"""What both recipes share: the best point so far, the greedy start, and the ways in which a search is cut short."""

from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np

from opsplit.core import checks
from opsplit.core.arrays import Array
from opsplit.core.libraries import in_library
from opsplit.recipes.budget import Budget, OutOfTimeError
from opsplit.recipes.greedy import grow, pursue
from opsplit.recipes.normalised import Task
from opsplit.recipes.swaps import descend, enumerate_supports, enumeration_cost

R = TypeVar("R")

# An effort of 1 allows so much work, or on a large problem as much as so many pursuits.
_LEAST_WORK = 1e9
_PURSUITS = 10


class Search:
    """One call of a recipe. Every candidate is ranked by ‖Ax − b‖ on the caller's data, in the caller's precision.

    Attributes:
        x: The best point so far.
        error: Its ‖Ax − b‖/‖b‖.
        tol: The error at which there is nothing left to look for.
    """

    def __init__(self, task: Task, budget: Budget, seed: int, tol: float) -> None:
        self.task, self.budget, self.tol = task, budget, tol
        self.seed = checks.integer("seed", seed)
        self.x, self.error = np.zeros(task.design.shape[1], task.dtype), float(task.size > 0)
        budget.objective = self.objective
        budget.unit = max(_LEAST_WORK, _PURSUITS * task.k * task.design.cost(1))

    @property
    def support(self) -> Array:
        return np.flatnonzero(self.x)

    @property
    def objective(self) -> float:
        distance = self.error * self.task.size
        return distance * distance / 2

    @property
    def solved(self) -> bool:
        return self.error <= self.tol

    def offer(self, support: Array) -> None:
        """Refit on at most k columns of the caller's matrix, and keep the point if it is the best."""
        x, error = self.task.solution(support)
        if error <= self.tol:  # columns that an exact fit does not need get a coefficient of rounding error
            needed = support[np.abs(x[support]) * self.task.norms[support] > self.tol * self.task.size]
            if needed.size < support.size and (pruned := self.task.solution(needed))[1] <= self.tol:
                x, error = pruned
        if error < self.error:
            self.x, self.error = x, error
            self.budget.objective = self.objective

    def start(self) -> bool:
        """Offer OMP's answers, on unit columns and on the caller's. Return whether no x at all can do better.

        This is never cut short, which is why a recipe is never worse than OMP.
        """
        task, design = self.task, self.task.design
        for emphasis in (None, task.norms):
            fit = pursue(design, task.k, self.tol**2, emphasis)
            self.offer(fit.support)
            if self.solved or (emphasis is None and fit.support.size < task.k):
                return True
        correlations = design.correlate(design.factor(self.support).residual)
        return bool(np.abs(correlations).max() <= 1e-13 * self.error)

    def try_all(self) -> bool:
        """Offer the best of all supports if they are few enough to try, and return whether they were."""
        design, k = self.task.design, self.task.k
        if k > 1 and enumeration_cost(design, k) > 0.2 * min(self.budget.effort, 1) * self.budget.unit:
            return False
        self.offer(enumerate_supports(design, k, self.budget) if k > 1 else self.support)
        return True

    def polish(self, support: Array) -> None:
        """Fill a support up to k columns and descend from it, on the data themselves."""
        design = self.task.design
        if support.size < self.task.k:
            support = grow(design, support, self.task.k, 1, self.budget, self.tol**2)
        self.offer(descend(design, support, self.budget).support)

    def run(self, title: str, explore: Callable[[], str], report: Callable[[str], R]) -> R:
        """Report on `explore`, which returns why it ended. A `KeyboardInterrupt` gets the report as `result`."""
        with self.budget.shown(title):
            try:
                return report(explore())
            except OutOfTimeError:
                return report("The time limit was reached; a longer one searches further.")
            except KeyboardInterrupt as interrupt:
                vars(interrupt)["result"] = report("The search was interrupted.")
                raise

    def fields(self) -> dict[str, Any]:
        """Return what every result holds, but for the message."""
        return {
            "solution": in_library(self.task.library, self.x),
            "objective": self.objective,
            "support": in_library(self.task.library, self.support),
            "elapsed": self.budget.elapsed,
        }
