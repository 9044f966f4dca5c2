"""The performance estimation problem of one iteration (Taylor, Hendrickx and Glineur).

Every vector is a combination of a few unknown ones, and is kept as the row of its coefficients. The inequalities that
hold exactly when some function of a class has given subgradients at given points are linear in its values and in the
Gram matrix of the unknowns. So the largest ‖x⁺ − x*‖² with ‖x − x*‖ = 1 is a semidefinite programme.

One kind of inequality serves all classes: h is in the class (σ, L) exactly if h − (σ/2)‖·‖² is the Moreau envelope,
with the parameter 1/(L − σ), of a convex ψ. So each call is a point b of ψ, with a subgradient u.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from opsplit.analysis.classes import FunctionClass
from opsplit.analysis.semidefinite import Form, maximum
from opsplit.analysis.tracing import Iteration
from opsplit.core.arrays import Array, norm

_ROUNDING = 1e-11  # of the coefficients


def contraction(iteration: Iteration, classes: Sequence[FunctionClass], step: float) -> float:
    """Return the least ρ with ‖x⁺ − x*‖ ≤ ρ‖x − x*‖ on these classes. It is inf if a prox need not exist."""
    bounds = [(step * each.sigma, step * each.L) for each in classes]
    if not has_proxes(iteration, bounds):
        return math.inf
    following, graphs = _in_unknowns(iteration, bounds)
    state: Array = np.eye(*following.shape)
    moves = iteration.following - state
    if any(len(graph) > 2 for graph in graphs) and not rests_at_a_solution(iteration, classes, moves):
        # Nothing is known of the calls at a fixed point, so a second iteration stands for them.
        state, following = (np.kron([1, -1], rows) for rows in (state, following))
        graphs = [np.vstack([np.kron(which, graph[1:]) for which in np.eye(2)]) for graph in graphs]
    if not (size := norm(following)):
        return 0.0
    objective = following.T @ following / size**2
    return size * math.sqrt(maximum(objective, state.T @ state, [interpolation(each).distances for each in graphs]))


def has_proxes(iteration: Iteration, bounds: Sequence[tuple[float, float]]) -> bool:
    """Whether each prox exists for every function of its class. The bounds are γσ and γL."""
    return all(1 + own * bounds[term][0] > 0 for term, own in zip(iteration.terms, iteration.steps, strict=True))


def from_pair(sigma: float, L: float) -> Array:
    """Return the matrix that takes a pair (b, u) of ψ to a point of h and its subgradient."""
    return np.array([[1, 1], [sigma, L]] if math.inf > L else [[1, 0], [sigma, 1]])


def _in_unknowns(iteration: Iteration, bounds: Sequence[tuple[float, float]]) -> tuple[Array, list[Array]]:
    """Return the next state, and each term's pairs (b, u). The first is the fixed point's, translated and tilted to 0.

    The argument w of a call is αb + βu. Let d be its difference from that of the nearest pair so far. Monotonicity
    says that α·Δb = (d + e)/2 and β·Δu = (d − e)/2 with ‖e‖ ≤ ‖d‖. With e/‖d‖ as the new unknown, the programme is well
    scaled at any step and condition number.
    """
    vectors, total = iteration.following.shape
    unknowns = np.eye(total)
    basis, graphs = unknowns.copy(), [np.zeros((1, 2, total)) for _ in bounds]
    for k, (term, own) in enumerate(zip(iteration.terms, iteration.steps, strict=True)):
        of_point, of_subgradient = from_pair(*bounds[term])
        alpha, beta = of_argument = of_point + own * of_subgradient
        w = iteration.arguments[k] @ basis
        pair = min(graphs[term], key=lambda earlier: norm(w - of_argument @ earlier))
        d = w - of_argument @ pair
        if norm(d) > _ROUNDING * norm(w):
            e = norm(d) * unknowns[vectors + k]
            pair = pair + np.array([(d + e) / (2 * alpha), (d - e) / (2 * beta)])
            graphs[term] = np.vstack([graphs[term], [pair]])
        basis[vectors + k] = of_subgradient @ pair
    return iteration.following @ basis, graphs


def rests_at_a_solution(iteration: Iteration, classes: Sequence[FunctionClass], moves: Array) -> bool:
    """Whether each solution, with subgradients that add up to 0, has a state from which every call returns it.

    The rows of `moves` have to vanish there too.
    """
    vectors = moves.shape[1] - len(iteration.terms)
    # The columns stand for the solution and for free subgradients. Those of sets that meet may all be 0.
    tilts = np.diff(np.eye(len(classes)), axis=1) * (not all(each.declared.indicator for each in classes))
    subgradients = np.pad(tilts, [(0, 0), (1, 0)])[list(iteration.terms)]
    arguments = np.eye(1, len(classes)) + iteration.steps[:, None] * subgradients
    rows = np.vstack([iteration.arguments, moves])
    wanted = np.pad(arguments, [(0, len(moves)), (0, 0)]) - rows[:, vectors:] @ subgradients
    state = np.linalg.lstsq(rows[:, :vectors], wanted, rcond=_ROUNDING)[0]
    return norm(rows[:, :vectors] @ state - wanted) <= _ROUNDING * (1 + norm(rows))


class Interpolation(NamedTuple):
    """A convex ψ has the pairs of a graph exactly if none of the `distances` is negative. It has the `values` there."""

    distances: list[Form]
    values: list[Form]


def interpolation(graph: Array) -> Interpolation:
    """Return D(k, i) = ψₖ − ψᵢ − ⟨uᵢ, bₖ − bᵢ⟩ for all pairs, and ψₖ = D(k, 0) for all but the first, which is 0.

    In place of ψₖ the unknown number is D(k, j), with j the nearest earlier pair, and the three-point identity gives
    the others. So nothing cancels where two points are close.
    """
    count, _, total = graph.shape
    sizes = np.maximum(np.linalg.norm(graph, axis=(0, 2), keepdims=True), np.finfo(float).tiny)
    graph = graph / sizes
    b, u = graph[:, 0], graph[:, 1]
    matrices, values = np.zeros((count, count, total, total)), np.zeros((count, count, count - 1))
    distances = []
    for k in range(1, count):
        j = np.linalg.norm(graph[:k] - graph[k], axis=(1, 2)).argmin()
        for i in range(k):
            matrices[k, i] = matrices[j, i] + np.outer(u[j] - u[i], b[k] - b[j])
            values[k, i] = values[j, i]
            values[k, i, k - 1] = norm(u[k] - u[j]) * norm(b[k] - b[j])
            matrices[i, k], values[i, k] = np.outer(u[k] - u[i], b[k] - b[i]) - matrices[k, i], -values[k, i]
            distances += [Form(matrices[at], values[at]) for at in ((k, i), (i, k))]
    unit = sizes.prod()
    return Interpolation(distances, [Form(unit * matrices[k, 0], unit * values[k, 0]) for k in range(1, count)])
