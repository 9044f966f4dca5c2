"""The performance estimation problem of a whole run: the largest objective or residual after N iterations.

The terms are translated and tilted so that the solution and its subgradients are 0. That changes neither measure, since
the tilts add up to 0. The pairs (b, u) of each term's ψ are those of `estimation`.
"""

import math
from collections.abc import Sequence
from itertools import product
from typing import Literal, NamedTuple, TypeAlias

import numpy as np

from opsplit.analysis.classes import FunctionClass
from opsplit.analysis.estimation import from_pair, has_proxes, interpolation, rests_at_a_solution
from opsplit.analysis.oracles import refuse
from opsplit.analysis.semidefinite import Form, maximum_by_duality
from opsplit.analysis.tracing import Iteration
from opsplit.analysis.unrolling import Unrolled, unrolled
from opsplit.core.arrays import Array, norm
from opsplit.core.protocols import SplittingScheme

Measure: TypeAlias = Literal["objective", "residual"]

BOUND_ACCURACY = 1e-6
"""The relative error of a bound. One that cannot be had to this accuracy is not returned."""
_ROUNDING = 1e-13  # of the coefficients
_SMALLEST = 1e-8  # of the distances to x* that the coefficients resolve to that accuracy
_DRAWS = 50  # quadratics that show how large the iterates get


class _Unknowns(NamedTuple):
    """The start and the calls' subgradients as rows in the programme's unknowns, and each term's pairs (b, u)."""

    basis: Array
    graphs: list[Array]


def bound_after(
    scheme: SplittingScheme, classes: Sequence[FunctionClass], step: float, iterations: int, measure: Measure
) -> float:
    """Return the least bound on the measure from ‖x⁰ − x*‖ = 1, or inf if there is none."""
    run = unrolled(scheme, classes, step, iterations)
    bounds = [(step * each.sigma, step * each.L) for each in classes]
    if not has_proxes(run.calls, bounds):
        return math.inf
    run = _with_gradients(
        run, [term for term, each in enumerate(classes) if math.inf > each.L and measure == "objective"]
    )
    if not _rests(run, classes):
        refuse(scheme, "it does not rest at a solution, from which to measure. Leave out iterations, for its rate")
    basis, graphs = _in_unknowns(run.calls, bounds)
    vectors = len(basis) - len(run.calls.terms)
    start = np.diag(np.arange(len(basis)) < vectors).astype(float)
    conditions = [interpolation(graph) for graph in graphs]
    groups = [each.distances for each in conditions]
    point = (run.residual if measure == "residual" else run.solution) @ basis
    if norm(point) < _SMALLEST:
        refuse(
            scheme, f"its {measure} is lost in rounding error by iteration {iterations}. Ask for fewer, or for the rate"
        )
    if measure == "residual":
        direction = point / norm(point)
        square = Form(np.outer(direction, direction), np.zeros(sum(len(graph) - 1 for graph in graphs)))
        return norm(point) * math.sqrt(maximum_by_duality(square, start, groups, BOUND_ACCURACY))

    values = []
    for graph, condition, (sigma, L) in zip(graphs, conditions, bounds, strict=True):
        if (value := _value(point, graph, condition.values, sigma, L)) is None:
            return math.inf
        values.append(value)
    matrix = np.sum([each.matrix for each in values], axis=0)
    of_values = np.concatenate([each.values for each in values])
    size = math.hypot(norm(matrix), norm(of_values))
    return size / step * maximum_by_duality(Form(matrix / size, of_values / size), start, groups, BOUND_ACCURACY)


def _with_gradients(run: Unrolled, terms: Sequence[int]) -> Unrolled:
    """Add a call of each of these terms' gradients at the solution, so that their values there are known."""

    def wider(rows: Array) -> Array:
        return np.concatenate([rows, np.zeros((*rows.shape[:-1], len(terms)))], axis=-1)

    arguments = np.vstack([run.calls.arguments, *[run.solution] * len(terms)])
    steps = np.pad(run.calls.steps, (0, len(terms)))
    calls = Iteration([*run.calls.terms, *terms], steps, wider(arguments), wider(run.calls.following))
    return Unrolled(calls, wider(run.drift), wider(run.residual), wider(run.solution))


def _rests(run: Unrolled, classes: Sequence[FunctionClass]) -> bool:
    """Whether each solution has a fixed point, at which y = z and the run reports it."""
    reporting = _with_gradients(run, [0])  # at rest, the argument of a gradient is the solution
    return rests_at_a_solution(reporting.calls, classes, np.vstack([reporting.drift, reporting.residual]))


def _in_unknowns(calls: Iteration, bounds: Sequence[tuple[float, float]]) -> _Unknowns:
    """The argument w of a call is αb + βu, so αb = (w + e)/2 and βu = (w − e)/2, where monotonicity says ‖e‖ ≤ ‖w‖.

    The call's unknown is e over the size that w may have. So all are near 1, however fast the run converges.
    """
    count, total = calls.arguments.shape
    basis, graphs = np.eye(total), [np.zeros((1, 2, total)) for _ in bounds]
    sizes = _sizes(calls, bounds)
    for k, (term, own) in enumerate(zip(calls.terms, calls.steps, strict=True)):
        of_point, of_subgradient = from_pair(*bounds[term])
        alpha, beta = of_argument = of_point + own * of_subgradient
        column = total - count + k
        w = calls.arguments[k, :column] @ basis[:column]
        pair = min(graphs[term], key=lambda earlier: norm(w - of_argument @ earlier))
        if norm(w - of_argument @ pair) > _ROUNDING * (1 + norm(w)):  # or else it repeats a call
            e = max(sizes[k], _SMALLEST) * np.eye(total)[column]
            pair = np.array([(w + e) / (2 * alpha), (w - e) / (2 * beta)])
            graphs[term] = np.vstack([graphs[term], [pair]])
        basis[column] = of_subgradient @ pair
    return _Unknowns(basis, graphs)


def _sizes(calls: Iteration, bounds: Sequence[tuple[float, float]]) -> Array:
    """Return the largest argument of each call on some quadratics, which have e = tw. It only scales the programme."""
    count, total = calls.arguments.shape
    vectors = total - count
    extremes = np.array(list(product([-1.0, 1.0], repeat=len(bounds))))
    t = np.vstack([extremes, np.random.default_rng(0).uniform(-1, 1, (_DRAWS, len(bounds)))])
    of_start = np.tile(np.eye(total, vectors)[:, None], (1, len(t), 1))
    sizes = np.zeros(count)
    for k, (term, own) in enumerate(zip(calls.terms, calls.steps, strict=True)):
        of_point, of_subgradient = from_pair(*bounds[term])
        shares = np.column_stack([1 + t[:, term], 1 - t[:, term]]) / (2 * (of_point + own * of_subgradient))
        w = np.tensordot(calls.arguments[k], of_start, 1)
        of_start[vectors + k] = (shares @ of_subgradient)[:, None] * w
        sizes[k] = np.linalg.norm(w, axis=1).max()
    return sizes


def _value(point: Array, graph: Array, psi: Sequence[Form], sigma: float, L: float) -> Form | None:
    """Return the largest value that γh can have at a point, or None if the point may lie outside its domain.

    A smooth h has been called there. For another, ψ can be as large as the convex hull of its pairs allows.
    """
    matrix, (b, u) = sigma / 2 * np.outer(point, point), graph[1:].swapaxes(0, 1)
    if math.inf > L:
        k = np.linalg.norm(b + u - point, axis=1).argmin()
        return Form(matrix + (L - sigma) * (psi[k].matrix + np.outer(u[k], u[k]) / 2), (L - sigma) * psi[k].values)
    lengths = np.linalg.norm(b, axis=1)
    shares = np.linalg.lstsq(b.T / lengths, point / norm(point))[0]
    weights = shares * norm(point) / lengths
    misses = norm(weights @ b - point) > BOUND_ACCURACY * norm(point)
    if misses or shares.min() < -BOUND_ACCURACY or weights.sum() > 1 + BOUND_ACCURACY:
        return None
    matrices, values = (np.array(each) for each in zip(*psi, strict=True))
    return Form(matrix + np.tensordot(weights, matrices, 1), weights @ values)
