"""A nonconvex subproblem: let the most promising entries in, fit all the free ones by Newton's method, and repeat.

No move raises the objective. Entries come in a few at a time, each after the others have been refitted, which as a rule
ends lower than coordinate descent does.
"""

import numpy as np

from opsplit.core.arrays import Array
from opsplit.methods.working.subproblem import DAMPING, SUFFICIENT, Point, Subproblem

_BUDGET = 40  # passes in a round, so that the stopping criteria are tested often enough
_NEWCOMERS = 0.1  # one entry, plus this share of the support, may enter or leave at once
_ACCURACY = 1e-4  # the relative residual of an iterative linear solve
_HALVINGS = 20  # a Newton step is halved so often before it is given up
# A continuation multiplies the penalty by each of these. They stay below 2, because the steps may already be half the
# longest at which the prox exists.
_FACTORS = 0.5, 1.8
_COARSE = 0.01  # the accuracy of a continuation, relative to the largest entry of the scaled gradient
_WORTHWHILE = 1e-6  # the least relative decrease of the objective for which its result is kept


class _Incumbent:
    """The point with the lowest objective so far."""

    def __init__(self, problem: Subproblem, point: Point) -> None:
        self.problem, self.point, self.objective = problem, point, point.value + problem.penalty.value(point.x)

    def moves_to(self, x: Array, decrease: float = 0.0) -> bool:
        """Go to x if the objective is lower there by so much, up to rounding."""
        point = self.problem.at(x)
        objective = point.value + self.problem.penalty.value(x)
        if accepted := objective <= self.objective - decrease + self.problem.rounding_error(self.point, self.objective):
            self.point, self.objective = point, objective
        return accepted


def pivot(problem: Subproblem, point: Point, goal: float) -> Point:
    """Return a lower point, from which no step of coordinate descent is longer than `goal` if all went well."""
    best = _Incumbent(problem, point)
    for _ in range(_BUDGET):
        x, gradient = best.point.x, problem.gradient(best.point)
        target = problem.penalty.prox(x - problem.steps * gradient, problem.steps)
        residuals = np.abs(target - x) / problem.scaling
        if residuals.max() <= goal:
            break
        if _switch(best, target, residuals):
            gradient = problem.gradient(best.point)
        _refit(best, gradient)
    return best.point


def continuation(problem: Subproblem, point: Point) -> Point:
    """Fit under a weaker or a stronger penalty and come back, which moves entries together. Keep what ends lower."""
    best, coarse = _Incumbent(problem, point), _COARSE * float(np.abs(problem.gradient(point) * problem.scaling).max())
    for factor in _FACTORS:
        perturbed = pivot(problem.with_penalty_times(factor), best.point, coarse)
        best.moves_to(pivot(problem, perturbed, coarse).x, _WORTHWHILE * abs(best.objective))
    return best.point


def _switch(best: _Incumbent, target: Array, residuals: Array) -> bool:
    """Take a step of coordinate descent on the entries with the largest residuals. For one entry it cannot fail."""
    x = best.point.x
    order = np.argsort(-residuals)[: 1 + int(_NEWCOMERS * np.count_nonzero(x))]
    while order.size:
        trial = x.copy()
        trial[order] = target[order]
        if best.moves_to(trial, SUFFICIENT * residuals[order[0]] ** 2):
            return True
        order = order[: order.size // 2]
    return False


def _refit(best: _Incumbent, gradient: Array) -> None:
    """Take a short proximal gradient step on the support, which gives a subgradient, and then a Newton step."""
    problem, x = best.problem, best.point.x
    if not (count := np.count_nonzero(x)):
        return
    steps = problem.steps / count
    w = np.where(x == 0, 0.0, x - steps * gradient)
    z = problem.penalty.prox(w, steps)
    if not best.moves_to(z):
        return
    curvatures = problem.penalty.second_derivatives(z, w, steps)
    if not (free := np.flatnonzero(curvatures < np.inf)).size:
        return
    right_side = ((z - w) / steps - problem.gradient(best.point))[free]
    roots, curvatures = problem.roots(best.point), curvatures[free]
    floor = problem.ridge[free] + DAMPING / problem.steps[free]
    # Without its negative curvature, the model lies above a concave penalty.
    for diagonal in (curvatures, np.maximum(curvatures, 0)) if curvatures.min() < 0 else (curvatures,):
        if (found := problem.solve(free, roots, floor + diagonal, right_side, _ACCURACY)) is not None:
            direction = np.zeros(z.size)
            direction[free] = found
            if _line_search(best, direction):
                return


def _line_search(best: _Incumbent, direction: Array) -> bool:
    """Search along the direction, and return whether a point was accepted. An entry that would cross 0 stops at 0."""
    x = best.point.x
    crossings = np.divide(-x, direction, out=np.full(x.size, np.inf), where=x * direction < 0)
    first = float(crossings.min())

    def along(t: float) -> Array:
        point = np.where(crossings <= t, 0.0, x + t * direction)
        return best.problem.penalty.inside(point)

    t = 1.0
    for attempt in range(_HALVINGS):
        if best.moves_to(along(t)):
            return True
        t = max(t / 2, first) if first < t and attempt < 2 else min(t / 2, first)
    return False
