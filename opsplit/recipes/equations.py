"""Sparse solutions of linear systems."""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property
from itertools import cycle, islice
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from opsplit.core import checks
from opsplit.core.arrays import Array
from opsplit.core.errors import OpsplitValueError
from opsplit.core.protocols import ProxOperator
from opsplit.prox import Affine, LeastSquares, SquaredDistance
from opsplit.recipes.budget import Budget
from opsplit.recipes.design import Design
from opsplit.recipes.greedy import beam_width, grow
from opsplit.recipes.normalised import Task
from opsplit.recipes.result import SolutionResult
from opsplit.recipes.search import Search
from opsplit.recipes.splitting import operator_matrix, setup_cost, wander
from opsplit.recipes.swaps import shrink
from opsplit.recipes.views import RESOLUTION, rounded, whitened

# This search ends as soon as it succeeds, so it can be allowed more work than a fit, which always uses its own.
_MORE_WORK = 4
_MOST_ROUNDS = 100
_ITERATIONS = 60


def sparse_solution(
    A: Any,
    b: ArrayLike,
    k: int,
    *,
    seed: int = 0,
    tol: float | None = None,
    effort: float = 1.0,
    time_limit: float | None = None,
    progress: bool = False,
) -> SolutionResult:
    """Look for a solution of Ax = b with at most k nonzeros, and stop at the first.

    This is a heuristic. It succeeds wherever orthogonal matching pursuit does. If `found` is False, `message` says
    whether a solution may still exist. After Ctrl-C, the `KeyboardInterrupt` has the best point so far as `result`.

    Args:
        A: A real matrix, dense or SciPy sparse. It may have duplicate, zero or constant columns. Their scale does not
            matter, unless the search is so short that the pursuit on the unscaled columns beats it.
        b: The right-hand side.
        k: The most nonzeros allowed.
        seed: The same seed gives the same result, unless `time_limit` ends the search. Another BLAS or number of
            threads rounds differently, which can lead to another support.
        tol: x is a solution if ‖Ax − b‖ ≤ tol·‖b‖. The default is 1e-10, or 1e-6 for data in single precision.
        effort: The work allowed, as a multiple of the default. 0 leaves only the pursuit.
        time_limit: Seconds after which to stop, even if effort is left. Pass `effort=math.inf` to use them all.
            The pursuit, and a factorisation that has begun, always finish.
        progress: Show a progress bar.
    """
    budget, task = Budget(effort, time_limit, progress), Task(A, b, k)
    if tol is None:
        tol = 1e-6 if task.single else 1e-10
    search = Search(task, budget, seed, checks.number("tol", tol, above=0, below=1))
    budget.unit *= _MORE_WORK

    def report(ending: str) -> SolutionResult:
        error = f"‖Ax − b‖ is {search.error:.2g} of ‖b‖"
        if search.solved:
            message = f"Found a solution with {search.support.size} nonzeros: {error}."
        else:
            message = f"No solution was found with at most {k} nonzeros: at best {error}, above tol = {tol:g}. {ending}"
        return SolutionResult(message=message, found=search.solved, **search.fields())

    return search.run("sparse_solution", lambda: _explore(search), report)


def _explore(search: Search) -> str:
    """Search, and return what to say if no solution was found."""
    task, budget = search.task, search.budget
    inconsistent = "There is none: the equations are inconsistent. best_subset looks for the closest fit."
    significant = max(search.tol, task.design.noise**0.5)  # a residual that rounding error cannot explain
    unbeatable = search.start()
    if search.solved:
        return ""
    if unbeatable and search.error > significant:
        return inconsistent
    if task.k == 0 or search.try_all():
        return "There is none: every support was tried."
    spent = "One may still exist: raise effort or k, or raise tol if b is noisy."
    if budget.used_up:
        return spent
    budget.check_time()

    if task.design.dense:
        view, distance = whitened(task.design)
        if distance > significant:
            return inconsistent
    else:
        view = rounded(task.design)
    for rounds, support in enumerate(_Candidates(view.design, search), start=1):
        support = shrink(task.design, view.columns[support], task.k, search.tol**2)
        before = search.error
        search.offer(support)
        if not search.solved and search.error < before:
            search.polish(support)
        if search.solved or budget.used_up or rounds >= _MOST_ROUNDS * budget.effort:
            break
    return spent


class _Candidates:
    """An endless sequence of supports, from DR and from ever wider beams in turn.

    They may have more than k columns. Once a support holds the right ones the fit is exact, and the rest drop out.
    """

    def __init__(self, design: Design, search: Search) -> None:
        self.design, self.budget = design, search.budget
        self.k = min(search.task.k, *design.shape)
        spare = min(self.k // 3 + 1, (design.shape[0] - self.k) // 3)
        self.size = min(self.k + spare, design.shape[1])
        self.random = np.random.default_rng(search.seed)
        self.enough = max(RESOLUTION, search.tol**2)

    def __iter__(self) -> Iterator[Array]:
        budget, beams, cores = self.budget, self._beams(), self._cores()
        lead = -setup_cost(self.design)  # how much more work the beams have had than twice that of DR
        while True:
            before = budget.spent
            if lead > 0:
                yield self._grown(next(cores), 4)
                lead -= 2 * (budget.spent - before)
            else:
                yield next(beams)
                lead += budget.spent - before

    def _grown(self, core: Array, width: int) -> Array:
        return grow(self.design, core, self.size, width, self.budget, self.enough)

    def _beams(self) -> Iterator[Array]:
        """Yield the results of beams that widen up to a limit, and then start from parts of the last result."""
        widest, width = beam_width(self.design, self.size, 0.3 * self.budget.unit), 1
        while True:
            yield (support := self._grown(np.empty(0, np.intp), width))
            if width == widest:
                break
            width = min(4 * width, widest)
        while True:
            core = self.random.permutation(support)[: self.random.integers(1, self.k // 3 + 2)]
            yield (support := self._grown(core, 1 + widest // 8))

    def _cores(self) -> Iterator[Array]:
        """Yield the columns on which DR has lately put most weight. It restarts now and then with another step."""
        rows, columns = self.design.shape
        x0 = np.zeros(columns)
        for factor in cycle((2, 1, 4)):
            iterates = wander(self.design, self._term, self.k, factor * columns / rows, x0, self.budget)
            for _ in range(5):
                mean = sum(islice(iterates, _ITERATIONS), np.zeros(columns))
                yield np.argsort(-np.abs(mean), kind="stable")[: 1 + 2 * self.k // 3]
            x0 = self.random.standard_normal(columns) / np.sqrt(columns)

    @cached_property
    def _term(self) -> ProxOperator:
        self.budget.spend(setup_cost(self.design))
        matrix = operator_matrix(self.design)
        try:
            return SquaredDistance(Affine(matrix, self.design.target))
        except OpsplitValueError:  # rounding has made redundant equations disagree
            return LeastSquares(matrix, self.design.target)
