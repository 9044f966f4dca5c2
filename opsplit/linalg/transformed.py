"""The graph form's system by two transforms where they make it diagonal."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from opsplit.core.arrays import Array
from opsplit.linalg.bases import Pixels
from opsplit.linalg.graph_system import GraphSystem, Route, Weights
from opsplit.linalg.symbols import Symbols, smoothed


class Transformed(Route):
    """For a system that is diagonal in a basis. Where it is singular, x is the shortest solution."""

    name = "a fast transform"
    uniform = True

    def __init__(self, system: GraphSystem, probed: Symbols, basis: Pixels) -> None:
        super().__init__(system)
        self.basis = basis
        self.fixed = sum(factor * smoothed(symbol) for symbol, factor in probed.fixed(system, basis))
        self.symbols = [probed.values(K, basis) for K in system.blocks]

    def factor(self, weights: Sequence[Weights]) -> None:
        self.weights = weights
        summed: Any = sum((w * values() for w, values in zip(weights, self.symbols, strict=True)), self.fixed)
        total: Array = summed if np.ndim(summed) else np.array(summed)
        self.largest = float(total.max())
        self.inverse = np.divide(1, total, out=total, where=bool(total.min() > 0) or total > 0)

    def solve(self, targets: Array) -> tuple[Array, Array]:
        right = self.right_side(targets)
        right -= self.system.linear
        x = self.basis.scaled(right, self.inverse, spare=True)
        return x, self.system.products(x)
