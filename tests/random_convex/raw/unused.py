"""Bounds, costs and weights that play no part in the answer. In the twin they are infinite."""

import numpy as np

from opsplit import Problem, prox
from random_convex.raw import pieces as h
from random_convex.raw.pieces import Piece
from random_convex.raw.twins import Twin


def finite(draw, lower, upper):
    """Return the set between the bounds, with huge numbers for the infinite ones, as files of programmes have it."""
    far = draw.huge(lower.size)
    return h.between(np.maximum(lower, -far), np.minimum(upper, far))


def inactive_bounds(draw):
    n, m = draw.count(3, 12), draw.count(4, 15)
    A, inside = draw.normal(m, n), draw.rng.random(n)
    low = np.where(draw.rng.random(n) < 0.6, 0, -np.inf)
    high = np.where(draw.rng.random(n) < 0.3, 1, np.inf)
    lower = np.where(draw.rng.random(m) < 0.3, A @ inside - draw.rng.random(m), -np.inf)
    upper = np.where(draw.rng.random(m) < 0.7, A @ inside + draw.rng.random(m), np.inf)
    story = draw.tagged("linear programme", "linear programme", "squares", "squares", "l1", "infeasible")
    if story == "infeasible":  # the third row is the sum of the first two, and has to exceed it
        A[2] = A[0] + A[1]
        upper[:2], lower[:2] = A[:2] @ inside + 0.5, -np.inf
        upper[2], lower[2] = np.inf, upper[:2].sum() + draw.pick(0.1, 1.0)
    if story == "linear programme":  # with multipliers, so that it is bounded
        high[np.isinf(low)], low[np.isinf(low)] = 3, -3
        high[0], low[0] = np.inf, 0
        cost = Piece(h.linear(draw.rng.random(n) - A.T @ (np.isfinite(upper) * draw.rng.random(m))))
    else:
        cost = Piece(h.absolute() if story == "l1" else h.squares(), draw.normal(3 * n, n), 3 * draw.normal(3 * n))
    draw.notes.append(f"{m} x {n}")
    tame = [cost, Piece(h.between(lower, upper), A), Piece(h.between(low, high))]
    twin = Twin(tame, n, planned="infeasible" if story == "infeasible" else "solvable")
    return draw.stated([cost, Piece(finite(draw, lower, upper), A), Piece(finite(draw, low, high))], twin)


def priced_out(draw, costs, unused, A, b):
    """Return the costs with the unused ones pushed out, and the twin of the least cost with Ax = b and x ≥ 0."""
    raw = costs.copy()
    raw[unused] = draw.huge(unused.sum())
    tame = [Piece(h.linear(costs)), Piece(h.between(b, b), A), Piece(h.between(0, np.where(unused, 0, np.inf)))]
    return raw, Twin(tame, costs.size)


def standard_form(costs, A, b):
    return [Piece(h.linear(costs)), Piece(h.between(b, b), A), Piece(h.between(np.zeros(costs.size), np.inf))]


def with_forbidden_pairs(draw, plan):
    """Return the transport between the margins of a plan, with some pairs forbidden that the plan does not use."""
    m, n = plan.shape
    supply, demand = plan.sum(axis=1), plan.sum(axis=0)
    costs = draw.pick(draw.rng.uniform(1, 10, m * n), draw.rng.integers(1, 10, m * n).astype(float))
    free = draw.rng.permutation(np.flatnonzero(plan == 0))
    share = {"one pair": 0, "some pairs": 0.3, "most pairs": 0.85}[draw.tagged("one pair", "some pairs", "most pairs")]
    unused = np.isin(np.arange(m * n), free[: max(round(share * free.size), 1)])
    A, b = np.r_[np.kron(np.eye(m), np.ones(n)), np.kron(np.ones(m), np.eye(n))], np.r_[supply, demand]
    draw.notes.append(f"{m} x {n}")
    raw, twin = priced_out(draw, costs, unused, A, b)
    if draw.chance(0.5):
        return draw.stated(standard_form(raw, A, b), twin)
    draw.tags.add("simplices")
    margins = prox.Simplex(demand, axis=0), prox.Simplex(supply, axis=1)
    return draw.case(Problem(prox.Linear(raw.reshape(m, n)), *margins), twin)


def assignment(draw):
    return with_forbidden_pairs(draw, draw.rng.permutation(np.eye(draw.count(3, 10))))


def transport(draw):
    m, n = draw.count(3, 8), draw.count(3, 10)
    plan = np.zeros((m, n))
    cells = np.arange(max(m, n) + 1)
    plan[draw.rng.permutation(m)[cells % m], draw.rng.permutation(n)[cells % n]] = draw.rng.integers(1, 9, cells.size)
    plan[0, 0] += 1
    return with_forbidden_pairs(draw, plan)


def unused_costs(draw):
    """Return a linear programme whose solution and multipliers are drawn first."""
    m = draw.count(2, 10)
    n = m + draw.count(3, 15)
    A, basic = draw.normal(m, n), draw.rng.permutation(n) < m
    x = np.where(basic, 0.2 + draw.rng.random(n), 0)
    costs = A.T @ draw.normal(m) + np.where(basic, 0, 0.2 + draw.rng.random(n))
    unused = np.isin(np.arange(n), draw.rng.choice(np.flatnonzero(~basic), draw.count(1, n - m), replace=False))
    draw.notes.append(f"{m} x {n}")
    raw, twin = priced_out(draw, costs, unused, A, A @ x)
    return draw.stated(standard_form(raw, A, A @ x), twin)


def huge_weights(draw):
    """Return a lasso in which huge weights hold a few entries at 0."""
    m, n = draw.count(20, 60), draw.count(5, 30)
    A = draw.normal(m, n)
    held = draw.rng.permutation(n) < draw.pick(1, 2, n // 2)
    b = A @ (draw.normal(n) * ~held * (draw.rng.random(n) < 0.5)) + 0.3 * draw.normal(m)
    losses = {"squares": h.squares(), "l1": h.absolute(), "huber": h.huber(0.5)}
    fit = Piece(losses[draw.tagged(*losses)], A, b)
    weights = np.full(n, draw.pick(0.3, 1.0, 3.0))
    raw = weights.copy()
    raw[held] = draw.huge(held.sum())
    draw.notes.append(f"{m} x {n}")
    zeros = h.between(np.where(held, 0, -np.inf), np.where(held, 0, np.inf))
    return draw.stated([fit, Piece(h.absolute(raw))], Twin([fit, Piece(h.absolute(weights)), Piece(zeros)], n))
