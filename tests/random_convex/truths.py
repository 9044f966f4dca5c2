"""What is true of a case, from its twin. Clarabel's word counts only when a second, different problem confirms it."""

import math
import warnings
from typing import NamedTuple

import cvxpy as cp
import numpy as np

TIGHT = 1e-10  # asked of Clarabel
AGREEMENT = 2e-7  # between two solves: a fiftieth of what a run is held to
RADIUS = 100  # a minimiser has to lie within this of 0, or the twin is not well scaled
CLEAR_GAP = 1e-3  # sets that are nearer than this are not called apart
FLAT_MARGIN = 15  # beyond it a logistic loss is too flat to tell a minimum from an infimum


class Truth(NamedTuple):
    """How a run should end.

    Attributes:
        kind: "solvable", "infeasible", "unbounded", "infeasible with a ray", or "doubtful" for a case to drop.
        optimum: The least objective, in units of the case's `worth`.
        minimiser: A u that attains it, as nested lists.
    """

    kind: str
    optimum: float | None = None
    minimiser: list | None = None


DOUBTFUL = Truth("doubtful")


def minimum(cost, constraints):
    """Return the least cost: inf if infeasible, −inf if unbounded, and NaN if Clarabel fails."""
    problem = cp.Problem(cp.Minimize(cost), constraints)
    try:
        with warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
            problem.solve(cp.CLARABEL, tol_gap_abs=TIGHT, tol_gap_rel=TIGHT, tol_feas=TIGHT)
    except cp.SolverError:
        return math.nan
    return math.nan if problem.status == cp.USER_LIMIT else float(problem.value)


def find(case):
    """Return the truth of a case."""
    u, cost, constraints = case.twin
    if case.pinned:  # no multiplier exists, and an interior-point method gets only half of its digits
        value, violation = case.measure(case.space.anchor)
        return Truth("solvable", value, case.space.anchor.tolist()) if violation <= TIGHT else DOUBTFUL

    def within(radius):
        return minimum(cost, [*constraints, u <= radius, u >= -radius])

    free = minimum(cost, constraints)
    if math.isfinite(free):
        if not math.isfinite(boxed := within(RADIUS)):
            return DOUBTFUL
        point = np.array(u.value)
        value, violation = case.measure(point)
        agreed = all(abs(other - value) <= AGREEMENT * max(abs(value), 1) for other in (free, boxed))
        attained = np.abs(point).max() < 0.9 * RADIUS and widest_margin(cost) < FLAT_MARGIN
        return Truth("solvable", value, point.tolist()) if agreed and attained and violation <= AGREEMENT else DOUBTFUL

    if case.space.squeezed:
        return DOUBTFUL

    # Each term gets a copy of u. The copies can coincide if the problem is feasible.
    copies = [cp.Variable(u.shape) for _ in case.terms]
    domains = [c for term, copy in zip(case.terms, copies, strict=True) for c in term.constraints(copy)]
    spread = cp.max(cp.hstack([cp.max(cp.abs(copy - u)) for copy in copies]))
    gap = minimum(spread, domains)
    if free == -math.inf and gap <= AGREEMENT:
        near, middle, far = (within(RADIUS * factor) for factor in (1, 10, 100))
        return Truth("unbounded") if middle - far > 5 * (near - middle) > 1 else DOUBTFUL
    if CLEAR_GAP < gap < math.inf:
        costs = sum(term.cost(copy) for term, copy in zip(case.terms, copies, strict=True))
        loosened = minimum(costs, [*domains, spread <= gap + 1])
        if loosened == -math.inf:
            return Truth("infeasible with a ray")
        if math.isfinite(loosened) and np.abs(u.value).max() < 10 * RADIUS:
            return Truth("infeasible")
    return DOUBTFUL


def widest_margin(expression):
    """Return the largest m among the log(1 + exp(±m)) in an expression, at its variable's value."""
    own = np.abs(expression.args[0].value).max() if isinstance(expression, cp.logistic) else 0
    return max([own, *map(widest_margin, expression.args)])
