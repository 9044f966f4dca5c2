"""Newton directions with a sparse Hessian, as in optimal control and differential equations.

Entries of x that change no output in common are nudged together, after Curtis, Powell and Reid. The pattern is found
at one point. If it is another elsewhere, the directions are worse, and nothing else depends on it.
"""

from typing import Any, NamedTuple

import numpy as np

from opsplit.core.arrays import Array
from opsplit.core.costs import count_factorisation
from opsplit.linalg.equilibration import filled
from opsplit.linalg.spectrum import random_weights
from opsplit.methods.lagrangian.function import Lagrangian, Point
from opsplit.methods.lagrangian.newton import Differences, NewtonDirections

_CROWDED = 100  # outputs that one entry of x may change, or entries that one output may depend on
_NUDGE = 1e-4
_LEAST_SHIFT = 1e-14


class Pattern(NamedTuple):
    """The nonzeros in the derivative of the outputs: the Lagrangian's gradient, and then each enveloped argument.

    Attributes:
        entries: The entry of x for each nonzero.
        outputs: Its output.
        colours: One for each entry of x. Entries of one colour change no output in common.
    """

    entries: Array
    outputs: Array
    colours: Array


def _changes(function: Lagrangian, point: Point, move: Array) -> Array | None:
    """Return those of the outputs over a small move."""
    if (found := function.nudged(point, move)) is None:
        return None
    return np.concatenate([found[1], *(found[0][index] for index, _ in function.enveloped)])


def pattern_of(function: Lagrangian, x: Array, sizes: Array) -> Pattern | None:
    """Return that of a seeded point near x, under seeded duals; or None as soon as it is seen not to be sparse."""
    g = function.kept
    if (
        function.space.is_complex
        or (g and g.ties is not None)
        or not all(h.is_separable for _, h in function.enveloped)
    ):
        return None
    if (point := function.trial(function.prox(x + 10 * _NUDGE * sizes * random_weights(x.shape), 1e-100))) is None:
        return None
    point.duals = {index: y + (np.abs(y).max() or 1) * random_weights(y.shape, 1) for index, y in point.duals.items()}
    if not function.completed(point):
        return None
    colours, changed, taken = np.empty(x.size, np.intp), [], dict[int, set[int]]()
    for entry in range(x.size):
        move = np.zeros_like(x)
        move[entry] = _NUDGE * sizes[entry]
        if (change := _changes(function, point, move)) is None or (own := np.flatnonzero(change)).size > _CROWDED:
            return None
        neighbours = [taken.setdefault(output, set()) for output in own.tolist()]
        if not (unused := set(range(_CROWDED)).difference(*neighbours)):
            return None
        colours[entry] = colour = min(unused)
        for each in neighbours:
            each.add(colour)
        changed.append(own)
    return Pattern(np.arange(x.size).repeat([*map(len, changed)]), np.concatenate(changed), colours)


class SparseNewtonDirections(NewtonDirections):
    """The Hessian takes a gradient for each colour. Its diagonal is raised until it is positive definite."""

    def __init__(self, function: Lagrangian, sizes: Array, precision: float, pattern: Pattern) -> None:
        super().__init__(function, sizes, precision)
        self.pattern, self._shift = pattern, _LEAST_SHIFT

    def _differences(self, point: Point) -> Differences:
        from scipy import sparse

        function, (entries, outputs, colours), x = self.function, self.pattern, point.x
        nudges, values = (x + self.nudge * self.sizes) - x, np.zeros(entries.size)
        for colour in range(colours.max() + 1):
            if (change := _changes(function, point, np.where(colours == colour, nudges, 0.0))) is not None:
                own = colours[entries] == colour
                values[own] = change[outputs[own]]
        ends = np.cumsum([x.size, *(piece.space.size for _, piece in function.enveloped)])
        every = sparse.csc_array((values, (entries, outputs)), shape=(x.size, ends[-1]))
        moves = {index: every[:, ends[k] : ends[k + 1]] for k, (index, _) in enumerate(function.enveloped)}
        return Differences(x, nudges, every[:, : x.size] * nudges, moves)

    def _hessian(self, point: Point) -> Any:
        _, nudges, total, moves = self._differences_near(point)
        for index, piece in self.function.enveloped:
            longest = abs(moves[index]).max(axis=0).toarray().reshape(-1)
            total = total + (moves[index] * self._second_derivatives(point, index, piece, longest)) @ moves[index].T
        return ((total + total.T) * (1 / nudges) * (0.5 / nudges[:, None])).tocsr()

    def _solved(self, hessian: Any, damping: Array, right: Array, of_g: Array | float = 0.0) -> Array:
        from scipy import sparse
        from scipy.sparse.linalg import splu

        scale = 1 / np.sqrt(filled(np.abs(hessian.diagonal() + of_g) + damping))
        scaled, added = (hessian * scale * scale[:, None]).tocsc(), (of_g + damping) * scale * scale
        shift = max(self._shift / 100, _LEAST_SHIFT)
        while shift < 1 / _LEAST_SHIFT and np.isfinite(scaled.data).all():
            count_factorisation()
            matrix = (scaled + sparse.diags_array(added + shift)).tocsc()
            try:  # with no pivoting, the pivots have the signs of the eigenvalues
                factors = splu(matrix, "MMD_AT_PLUS_A", diag_pivot_thresh=0.0, options={"SymmetricMode": True})
            except RuntimeError:
                factors = None
            if factors is not None and (factors.U.diagonal() > 0).all():
                self._shift = shift
                return np.asarray(scale * factors.solve(scale * right))
            shift *= 10
        return np.zeros_like(right)
