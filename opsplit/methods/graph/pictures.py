"""Two ways to restate a picture's blocks so that a transform makes the linear system exactly diagonal."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from opsplit import prox
from opsplit.core.arrays import Array
from opsplit.core.device import as_array
from opsplit.core.properties import Properties
from opsplit.core.protocols import ProxOperator
from opsplit.linalg.action import Action
from opsplit.linalg.differences import Differences
from opsplit.linalg.graph_system import GraphSystem
from opsplit.linalg.symbols import Symbols
from opsplit.model.blocks import Block
from opsplit.prox.base import Operator
from opsplit.prox.step_arrays import Step


class Split(NamedTuple):
    """The quadratics that the linear system holds, and the blocks."""

    solved: list[Block]
    blocks: list[Block]


class _Unwrapped(Operator):
    """Total variation's norm, on periodic differences. Those across the edge count for nothing."""

    def __init__(self, norm: ProxOperator, axes: tuple[int, ...]) -> None:
        self.norm, self.axes = norm, axes
        self._across: list[Any] = [(part, *[slice(None)] * axis, -1) for part, axis in enumerate(axes)]

    def _declare(self) -> Properties:
        return Properties(convex=True, indicator=False)

    def _within(self, x: Array) -> Array:
        within = x.copy()
        for edge in self._across:
            within[edge] = 0
        return within

    def _value(self, x: Array) -> float:
        return self.norm(self._within(x))

    def _prox(self, x: Array, step: Step) -> Array:
        point = self.norm.prox(self._within(x), step)
        for edge in self._across:
            point[edge] = x[edge]
        return point


def _wrapped(block: Block) -> Block:
    K = block.K
    if not isinstance(K.K, Differences):
        return block
    return replace(block, op=_Unwrapped(block.op, K.K.axes), K=Action(K.K.wrapped(), K.domain, K.range))


def _uneven_diagonal(block: Block, symbols: Symbols) -> Array | None:
    """Return a quadratic's Hessian if it is diagonal in space and no multiple of the identity, as a mask's is."""
    if isinstance(block.hessian, Action) or not np.any(block.hessian):
        return None
    weights = block.K.range.spread(block.factor * as_array(block.hessian))
    if block.K.is_identity:
        values = np.broadcast_to(block.factor * as_array(block.hessian), block.K.range.shape)
    else:
        symbol = symbols.gram(block.K, weights).symbol(symbols.pixels)
        values = as_array(0.0 if symbol.misfit else symbol.values * (1.0 if np.ndim(weights) else weights))
    return values.reshape(block.K.domain.shape) if np.ptp(values) else None


def diagonalised(
    given: Split,
    system: GraphSystem,
    system_of: Callable[[Sequence[Block], Sequence[Block]], GraphSystem],
    symbols: Symbols,
) -> Split:
    """Return the same problem in a split that a transform suits, or as given if that does or none does.

    Quadratics with a weight for each pixel leave the system for a block of their own, which spares the DCT. Total
    variation takes periodic differences, which suit the FFT.
    """
    if symbols.exact_basis(system):
        return given
    solved, blocks = given
    diagonals = {h: d for h in solved if (d := _uneven_diagonal(h, symbols)) is not None}
    if diagonals:
        space, weights = system.space, sum(diagonals.values(), np.zeros(()))
        linear = space.shaped(system_of([*diagonals], []).linear)
        center = np.divide(-linear, weights, out=np.zeros_like(linear), where=weights > 0)
        own_block = Block(prox.SquaredNorm(weights, center), Action(None, space, space))
        solved, blocks = [h for h in solved if h not in diagonals], [*blocks, own_block]
    for split in (Split(solved, blocks), Split(solved, [*map(_wrapped, blocks)])):
        if symbols.exact_basis(replace(system_of(*split) if diagonals else system, blocks=[h.K for h in split.blocks])):
            return split
    return given
