"""Sparse least squares."""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property
from itertools import islice
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from opsplit.core.arrays import Array
from opsplit.prox import LeastSquares
from opsplit.recipes.budget import Budget
from opsplit.recipes.design import Design, Fit, misfit_of
from opsplit.recipes.greedy import beam_width, grow
from opsplit.recipes.normalised import Task
from opsplit.recipes.result import SubsetResult
from opsplit.recipes.search import Search
from opsplit.recipes.splitting import operator_matrix, point_on, setup_cost, wander
from opsplit.recipes.swaps import descend
from opsplit.recipes.views import RESOLUTION, View, rounded, sharpened, shortened

_PATIENCE = 80  # so many rounds in a row without a better fit end a search of effort 1
_SPLITTING_SHARE = 0.2  # the share of the work that goes to DR
_ITERATIONS = 100
_ACCEPTABLE = 1.03  # the walk moves to any support whose misfit is within this factor of the best


def best_subset(
    A: Any,
    b: ArrayLike,
    k: int,
    *,
    seed: int = 0,
    effort: float = 1.0,
    time_limit: float | None = None,
    progress: bool = False,
) -> SubsetResult:
    """Look for the x with at most k nonzeros that minimises ½‖Ax − b‖².

    This is a heuristic. It is never worse than orthogonal matching pursuit, and `message` says when its answer is
    known to be the best. After Ctrl-C, the `KeyboardInterrupt` has the best point so far as `result`.

    Args:
        A: A real matrix, dense or SciPy sparse. It may have duplicate, zero or constant columns. Their scale does not
            matter, unless the search is so short that the pursuit on the unscaled columns beats it.
        b: The vector to fit.
        k: The most nonzeros allowed. At or above the rank of A, it gives the full least-squares fit.
        seed: The same seed gives the same result, unless `time_limit` ends the search. Another BLAS or number of
            threads rounds differently, which can lead to another support.
        effort: The work allowed, as a multiple of the default. 0 leaves only the pursuit.
        time_limit: Seconds after which to stop, even if effort is left. Pass `effort=math.inf` to use them all.
            The pursuit, and a factorisation that has begun, always finish.
        progress: Show a progress bar.

    Example:
        >>> import numpy as np
        >>> from opsplit.recipes import best_subset
        >>> A = np.random.default_rng(0).standard_normal((20, 10))
        >>> best_subset(A, 2 * A[:, 3] - A[:, 7], 2).support.tolist()
        [3, 7]
    """
    budget = Budget(effort, time_limit, progress)
    return fit_subset(Task(A, b, k), budget, seed)


def fit_subset(task: Task, budget: Budget, seed: int) -> SubsetResult:
    """Run `best_subset` on validated data."""
    search = Search(task, budget, seed, tol=2e-7 if task.single else 1e-14)
    return search.run("best_subset", lambda: _explore(search), lambda end: SubsetResult(message=end, **search.fields()))


def _explore(search: Search) -> str:
    """Search, and return why the search ended."""
    task, budget = search.task, search.budget
    if task.k == 0:
        return "This is the optimum: k = 0 allows only x = 0."
    if search.start():
        return "This is the optimum: no x fits better, however many nonzeros it has."
    if search.try_all():
        return "This is the optimum: every support was tried."

    if not budget.used_up:
        budget.check_time()
        coarse = rounded(task.design)
        if _follow(search, View(shortened(coarse.design), coarse.columns), RESOLUTION) and not search.solved:
            _follow(search, View(task.design, np.arange(task.design.shape[1])), search.tol**2)
    if search.solved:
        return "This is the optimum: the fit is exact."
    why = "The effort was spent" if budget.used_up else "The search had stopped finding better supports"
    return f"This is the best fit found, and a better one may exist. {why}; a higher effort searches further."


def _follow(search: Search, view: View, resolution: float) -> bool:
    """Walk over a view and offer each new best support. Return whether the misfit fell below its resolution."""
    best, idle = np.inf, 0
    for fit in _Walk(view.design, search):
        idle += 1
        if fit.misfit < (1 - 1e-9) * best:
            best, idle = fit.misfit, 0
            search.offer(view.columns[fit.support])
        if best <= resolution or search.budget.used_up or idle >= _PATIENCE * search.budget.effort:
            break
    search.polish(search.support)
    return bool(best <= resolution)


class _Walk:
    """An endless sequence of supports that no single swap improves. Its course does not depend on the effort.

    A narrow beam and a wide one open it. Each later round leaves the current support, either by long-step DR or by
    dropping some columns at random and growing the rest again.
    """

    def __init__(self, design: Design, search: Search) -> None:
        self.design, self.budget = design, search.budget
        self.k = min(search.task.k, design.shape[1])
        self.random = np.random.default_rng(search.seed)
        self.step = 4.0

    def __iter__(self) -> Iterator[Fit]:
        budget, nothing = self.budget, np.empty(0, np.intp)
        best = self._grown(nothing, 4)
        yield best
        self.design = sharpened(self.design, best.support)
        fit = self._grown(nothing, min(500, beam_width(self.design, self.k, 0.25 * budget.unit)))
        yield fit
        current = best = min(best, fit, key=misfit_of)
        width = min(24, beam_width(self.design, self.k, 0.05 * budget.unit))
        splitting, began = setup_cost(self.design), budget.spent
        while True:
            if splitting < _SPLITTING_SHARE * (budget.spent - began):
                before = budget.spent
                fit = self._split(current.support)
                splitting += budget.spent - before
            else:
                kept = int(self.random.uniform(0, 0.8) * self.k)
                fit = self._grown(self.random.permutation(current.support)[: max(kept, 1)], width)
            yield fit
            best = min(best, fit, key=misfit_of)
            if fit.misfit <= _ACCEPTABLE * best.misfit:
                current = fit

    @cached_property
    def _term(self) -> LeastSquares:
        self.budget.spend(setup_cost(self.design))
        return LeastSquares(operator_matrix(self.design), self.design.target)

    def _grown(self, core: Array, width: int) -> Fit:
        return descend(self.design, grow(self.design, core, self.k, width, self.budget), self.budget)

    def _split(self, support: Array) -> Fit:
        """Let DR wander off from a support, and descend from the best that it visits well away from there.

        The step that makes DR move depends on how correlated the columns are. So it is doubled after a run that kept
        most of the support, and halved after one that did not.
        """
        iterates = wander(self.design, self._term, self.k, self.step, point_on(self.design, support), self.budget)
        visited = [np.flatnonzero(z) for z in islice(iterates, _ITERATIONS // 2, _ITERATIONS, 5)]
        kept = np.isin(visited[-1], support).mean()
        self.step = float(np.clip(self.step * (2 if kept > 0.5 else 0.5), 0.5, 1e6))
        best = min((self.design.factor(support).fit for support in visited), key=misfit_of)
        return descend(self.design, best.support, self.budget)
