"""How the tangent K of a nonlinear map turns as x moves.

At the minimum of (u − 1)² under a linear operator it is K itself that vanishes, and the gradient y of the operator
stays 1. Only the change of Kᴴy with x then says how small a gradient is.
"""

import math
from collections.abc import Hashable

import numpy as np

from opsplit.core.arrays import Array
from opsplit.core.caching import cached_property
from opsplit.linalg.action import Action
from opsplit.linalg.spectrum import random_weights
from opsplit.model.blocks import Block
from opsplit.model.model import Model

_Tangents = dict[Hashable, Action]


class Bending:
    """For a linearised model, and a point x in its variable whose entries have these `sizes`.

    Args:
        nudge: The relative move by which the tangents are differenced.
        most: The change is at most so many times Kᴴy at 0. Far out along a flat direction it would excuse anything.
    """

    def __init__(self, model: Model, x: Array, sizes: Array, nudge: float, most: float) -> None:
        self.model, self.x, self.sizes, self.nudge, self.most = model, x, sizes, nudge, most

    def _tangents_at(self, point: Array) -> _Tangents:
        curved = self.model.given.curved
        assert curved is not None
        return {block.key: block.K for block in curved.linearised(self.model.leave(point)).blocks}

    @cached_property
    def _nearby(self) -> list[_Tangents]:
        moves = (self.nudge * random_weights(self.x.shape, seed) * self.sizes for seed in range(2))
        return [self._tangents_at(self.x + move) for move in moves]

    @cached_property
    def _at_origin(self) -> list[_Tangents]:
        """At 0, and, since that may be outside the domain, a small part of the way from there to x."""
        return [self._tangents_at(share * self.x) for share in (0.0, self.nudge**2)]

    def change(self, block: Block, y: Array) -> Array:
        """Return how far each entry of Kᴴy moves when x moves by its sizes, and y is held."""

        def gradient(tangents: _Tangents) -> Array:
            return self.model.enter_dual(tangents[block.key].adjoint(y))

        here = block.K.adjoint(y)
        moves = (np.abs(gradient(each) - here) for each in self._nearby)
        change: Array = np.nan_to_num(np.fmax(*moves) / self.nudge, posinf=0.0)
        sizes = (float(np.abs(gradient(each)).max()) for each in self._at_origin)
        largest = next(filter(math.isfinite, sizes), 0.0)
        return np.minimum(change, self.most * largest) if largest else change
