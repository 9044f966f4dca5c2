"""A model with its concave terms replaced by tangents. Up to a constant, that lies above it and touches it."""

from collections.abc import Sequence

import numpy as np

from opsplit.core.arrays import Array, Shape, in_double
from opsplit.core.blocks import Summand
from opsplit.core.errors import OpsplitTypeError
from opsplit.core.properties import Properties, carried
from opsplit.core.protocols import ProxOperator
from opsplit.model.blocks import Block
from opsplit.model.iterate import Duals, Iterate, joined
from opsplit.model.model import Model
from opsplit.prox.smooth import Linear


class Tangents:
    """The tangents at an iterate. Its duals say which to take at a kink.

    Attributes:
        model: It has the same terms in the same order, and the blocks that are not concave keep their keys.
        slopes: The dual of each concave block.
    """

    def __init__(self, given: Model, iterate: Iterate) -> None:
        x = in_double(iterate.x)
        self.slopes = {h.key: h.tangent(h.argument(x), iterate.duals.get(h.key)) for h in given.concave}
        if not all(np.isfinite(slope).all() for slope in self.slopes.values()):
            raise OverflowError
        terms, self._replaced = list(given.terms), set(self.slopes)
        linear = [term for term, own in enumerate(given.parts) if all(block.subtracted for block in own)]
        for term in {block.term for block in given.concave}:
            own = given.parts[term]
            terms[term] = Linear(joined(own, self.slopes, x)) if term in linear else _Mixed(own, self.slopes)
        self.model = given.with_terms(terms)
        self._replaced |= {self.model.whole(term).key for term in linear}

    def without_slopes(self, iterate: Iterate) -> Iterate:
        """Return an iterate of either model with only what the two share."""
        duals, points = (
            {key: each[key] for key in each.keys() - self._replaced} for each in (iterate.duals, iterate.points)
        )
        return iterate._replace(duals=duals, points=points)

    def way_back(self, iterate: Iterate) -> Iterate:
        """Return an iterate of this model as one of the given model."""
        shared = self.without_slopes(iterate)
        return shared._replace(duals={**shared.duals, **self.slopes})


class _Mixed:
    """A term of which only some blocks are concave, with tangents in their place."""

    def __init__(self, blocks: Sequence[Block], slopes: Duals) -> None:
        self.blocks = blocks
        self.ops: list[ProxOperator] = [Linear(slopes[h.key] / h.factor) if h.subtracted else h.op for h in blocks]
        others = [block.facts for block in blocks if not block.subtracted]
        known = {of.convex for of in others}
        convex = False if False in known else None if None in known else True
        self.properties = Properties(convex=convex, indicator=False, mapped=True, **carried(others))

    def as_blocks(self, shape: Shape, /) -> list[Summand]:
        return [Summand(op, h.K, h.offset, h.factor) for op, h in zip(self.ops, self.blocks, strict=True)]

    def __call__(self, x: Array, /) -> float:
        return sum(h.factor * op(h.argument(in_double(x))) for op, h in zip(self.ops, self.blocks, strict=True))

    def prox(self, x: Array, step: float, /) -> Array:
        raise OpsplitTypeError("A term that holds a concave one has no prox.")
