"""The way back from an iterate of a tame twin to one of the problem as it was given.

A saturated outlier changes nothing. Some entries of x follow their datum, as a hot pixel does. And a constraint that
holds an entry against a huge gradient takes up the rest of that gradient in its multiplier.
"""

import math
from collections.abc import Hashable

import numpy as np

from opsplit.core.arrays import Array, in_double, in_precision_of
from opsplit.core.caching import cached_property
from opsplit.core.probes import domain_point
from opsplit.model.blocks import Block
from opsplit.model.iterate import Iterate, dual_of, duals_on
from opsplit.model.model import Model
from opsplit.model.outlying_data import anchor_of, slopes_of

_NEAR = 0.1  # an entry follows a datum if it has come within this share of it
_SHARE = 0.05  # a multiplier holds an entry if it cancels this share of its gradient
_FAR = 1e100  # a move whose projection shows a bound
_NEGLIGIBLE = 1e-9  # the share of the largest entry of x below which one with a huge cost is taken to be 0
_REFINEMENTS = 3  # huge data may differ by more than the precision of one solve


class WayBack:
    """From `twin` to `model`, whose blocks differ only in their data."""

    def __init__(self, model: Model, twin: Model) -> None:
        self.model, self.twin = model, twin
        self._pairs = list(zip(model.blocks, twin.blocks, strict=True))

    def __call__(self, iterate: Iterate) -> Iterate:
        twin, x = self.twin, in_double(iterate.x)
        known = duals_on(twin, twin.blocks, iterate._replace(x=x))
        duals = {block.key: dual_of(block, known, x) for block in twin.blocks}
        move = self._following(x, duals)
        excess = self._excess(x, move, duals)
        x = np.where(self._steepened & (np.abs(x) < _NEGLIGIBLE * np.abs(x).max(where=move == 0, initial=0)), 0, x)
        if excess.any():
            x = self._held(iterate, x, excess)
            self._take_up(excess, duals)
        plain = (block for term in range(len(twin.terms)) for block in self._listings(term) if block.K.is_identity)
        points = {
            h.key: iterate.points[h.key] + move.reshape(h.K.range.shape) for h in plain if h.key in iterate.points
        }
        return Iterate(in_precision_of(iterate.x, x + move), duals, points)

    def _listings(self, term: int) -> set[Block]:
        return {self.twin.whole(term), *self.twin.rows[term], *self.twin.parts[term]}

    @cached_property
    def _steepened(self) -> Array:
        """Marks the entries of x in which the objective is far steeper than the twin's."""
        marks = np.zeros(self.model.space.shape, bool)
        for given, tame in self._pairs:
            if given.op is not tame.op and not given.is_set:
                rows = np.broadcast_to(_NEAR * slopes_of(given) > slopes_of(tame), given.K.range.shape)
                marks |= given.K.squares.adjoint(rows * 1.0) > 0
        return marks

    @cached_property
    def _anchors(self) -> dict[Block, tuple[Array, Array]]:
        """For each function whose data have changed: the Kx at which it is least, in the twin and as given."""
        found = {}
        for given, tame in self._pairs:
            if not given.is_set and (given.op is not tame.op or not np.array_equal(given.offset, tame.offset)):
                anchors = anchor_of(tame), anchor_of(given)
                if anchors[0] is not None and anchors[1] is not None:
                    found[given] = anchors[0] + tame.offset, anchors[1] + given.offset
        return found

    def _tight(self, given: Block, tame: Block, x: Array, y: Array) -> tuple[Array, Array, Array] | None:
        """Return the rows that hold Kx at a bound or near a huge datum, that place, and how far it has to move."""
        if given in self._anchors:
            here, there = self._anchors[given]
            rows = (here != there) & (np.abs(tame.K.apply(x) - here) < _NEAR * np.abs(here))
            return rows, here, there - here
        if not (given.is_set and given.facts.separable):
            return None
        far = tame.K.apply(x) + _FAR * np.sign(y)
        ends = [domain_point(block.op, far - block.offset) for block in (tame, given)]
        if ends[0] is None or ends[1] is None:
            return None
        here, there = ends[0] + tame.offset, ends[1] + given.offset
        return (y != 0) & (np.abs(here) < _NEAR * _FAR), here, there - here

    def _following(self, x: Array, duals: dict[Hashable, Array]) -> Array:
        """Return the move of the large entries of x that keeps the tight rows tight."""
        model, space = self.model, self.model.space
        equations: list[tuple[Block, Array, Array]] = []
        least = math.inf
        for given, tame in self._pairs:
            if (tight := self._tight(given, tame, x, duals[tame.key])) is not None and tight[0].any():
                rows, here, shift = tight
                equations.append((given, rows / model.row_scaling(given), shift))
                sizes = np.abs(here) / model.row_scaling(given)
                least = min(least, float(sizes.min(where=rows & (shift != 0), initial=math.inf)))
        if not (large := np.abs(x) / model.even_scaling > _NEAR * least).any():
            return space.zeros()
        return _least_squares(model, equations, large * model.even_scaling)

    def _excess(self, x: Array, move: Array, duals: dict[Hashable, Array]) -> Array:
        """Return how far Σ Kᴴy has grown with the gradients of the data that x does not follow, and update those."""
        excess = self.model.space.zeros()
        for given, tame in self._pairs:
            if given.has_gradient:
                change = given.gradient(given.argument(x)) - tame.gradient(tame.argument(x))
                change = np.where(given.K.apply(move) == 0, change, 0)
                duals[given.key] = duals[given.key] + change
                excess += given.K.adjoint(change)
        return excess

    def _held(self, iterate: Iterate, x: Array, excess: Array) -> Array:
        """Return x exactly at the bounds that hold it, since a huge cost magnifies any error there."""
        for term in range(len(self.twin.terms)):
            for block in self._listings(term):
                if block.K.is_identity and block.is_set and block.key in iterate.points.keys() & iterate.duals.keys():
                    holds = (iterate.duals[block.key].reshape(x.shape) * excess.conj()).real < 0
                    x = np.where(holds, (iterate.points[block.key] + block.offset).reshape(x.shape), x)
        return x

    def _take_up(self, excess: Array, duals: dict[Hashable, Array]) -> None:
        """Give each entry of the excess to the first row that acts on such entries alone, and is holding it."""
        blocks = [block for block in self.model.blocks if not block.has_gradient]
        strongest = np.max([np.abs(block.K.adjoint(duals[block.key])) for block in blocks], axis=0, initial=0)
        for block in blocks:
            K, y = block.K, duals[block.key]
            squares = K.squares.apply(np.ones(excess.shape))
            alone = K.squares.apply((excess == 0) * 1.0) == 0
            change = -K.apply(excess) / np.where(alone & (squares > 0), squares, math.inf)
            holds = ((y * change.conj()).real > 0) & (np.abs(y) * squares > _SHARE * np.abs(K.apply(strongest)))
            duals[block.key] = y + change * holds
            excess = np.where(K.squares.adjoint(holds * 1.0) > 0, 0, excess)


def _least_squares(model: Model, equations: list[tuple[Block, Array, Array]], scaling: Array) -> Array:
    """Return the x with Kx = shift in the rows that have a weight, and with 0 where its scaling is 0."""
    from scipy.sparse.linalg import LinearOperator, lsqr

    space, ends = model.space, np.cumsum([block.K.range.size for block, _, _ in equations])

    def stacked(rows: list[Array]) -> Array:
        return np.concatenate([h.K.range.flat(w * own) for (h, w, _), own in zip(equations, rows, strict=True)])

    def forward(v: Array) -> Array:
        return stacked([block.K.apply(scaling * space.shaped(v)) for block, _, _ in equations])

    def backward(flat: Array) -> Array:
        each = zip(equations, np.split(flat, ends[:-1]), strict=True)
        parts = [h.K.adjoint(w * h.K.range.shaped(np.ascontiguousarray(own))) for (h, w, _), own in each]
        return space.flat(scaling * np.sum(parts, axis=0))

    system = LinearOperator((int(ends[-1]), space.size), forward, backward, dtype=float)
    target, v = stacked([shift for _, _, shift in equations]), np.zeros(space.size)
    for _ in range(_REFINEMENTS):
        v += lsqr(system, target - forward(v), atol=1e-15, btol=1e-15, iter_lim=20)[0]
    move: Array = scaling * space.shaped(v)
    return move
