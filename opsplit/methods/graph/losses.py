"""Smooth convex losses inside the graph form's f, where the theory of a nonconvex h(Kx) needs them.

The prox of f is then not a linear system. It is found by accelerated steps on the losses' quadratic upper bounds. Each
of those steps solves a linear system with the same matrix.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from opsplit.core.arrays import Array, inner, norm
from opsplit.linalg.graph_system import GraphSystem, Route, Weights
from opsplit.linalg.routes import route_for
from opsplit.model.blocks import Block

_SETTLED = 1e-14  # the relative change of the losses' arguments that is only rounding
_MOST_STEPS = 500  # the next prox goes on from there


def bound_of(loss: Block) -> float:
    """Return the curvature of a loss's quadratic upper bound."""
    return loss.factor * (loss.facts.lipschitz or 1.0)


class WithLosses(Route):
    """The route of a system whose q also holds some losses."""

    def __init__(self, system: GraphSystem, losses: Sequence[Block]) -> None:
        super().__init__(system)
        whole = replace(system, blocks=[*system.blocks, *(loss.K for loss in losses)])
        self.route, self.size = route_for(whole, None), system.slices[-1].stop
        self.name, self.uniform, self.columns = self.route.name, self.route.uniform, self.route.columns
        self.losses = list(zip(losses, whole.slices[len(system.blocks) :], strict=True))
        self.products = whole.space.full(whole.slices[-1].stop, 0)

    def factor(self, weights: Sequence[Weights]) -> None:
        self.route.factor([*weights, *(bound_of(loss) for loss, _ in self.losses)])

    def start_at(self, x: Array) -> None:
        self.route.start_at(x)

    def solve(self, targets: Array) -> tuple[Array, Array]:
        ahead, momentum, rest = self.products, 0, np.s_[self.size :]
        for _ in range(_MOST_STEPS):
            whole = [targets]
            for loss, where in self.losses:
                gradient = loss.gradient(loss.K.range.shaped(ahead[where]) - loss.offset)
                whole.append(ahead[where] - loss.K.range.flat(gradient) / bound_of(loss))
            x, products = self.route.solve(np.concatenate(whole))
            move, self.products = products - self.products, products
            if not norm((products - ahead)[rest]) > _SETTLED * norm(products[rest]):
                break
            momentum = 0 if inner((products - ahead)[rest], move[rest]) < 0 else momentum + 1
            ahead = products + momentum / (momentum + 3) * move
        return x, products[: self.size]
