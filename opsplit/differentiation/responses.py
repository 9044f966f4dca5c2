"""What changes with an argument at a fixed solution: a vector R, with weights r. The loss changes by ⟨r, dR⟩."""

import math
from typing import NamedTuple

import numpy as np

from opsplit.core import claims
from opsplit.core.arrays import Array, Shape
from opsplit.core.protocols import ProxOperator
from opsplit.differentiation.curvature import Local
from opsplit.differentiation.tree import Node, OtherBlocksError
from opsplit.linalg.spectrum import random_weights
from opsplit.model.blocks import Block
from opsplit.model.outlying_data import anchor_of


class Response:
    """For ⟨v, solution⟩, R has each leaf's u and du, and its prox or gradient at the point that it had."""

    def __init__(self, node: Node) -> None:
        self.node, self.leaves = node, node.leaves()
        self.here = self._of(node)
        self._weighted = each = [self._weights(leaf) for leaf in self.leaves]
        self.weights = np.concatenate([np.concatenate(own.weights) for own in each])
        self.sizes = np.concatenate([np.concatenate(own.sizes) for own in each])
        self.resolution = max(leaf.local.resolution for leaf in self.leaves)

    def __call__(self, op: ProxOperator) -> Array | None:
        """Return R for the operator with a changed argument, or None if that has changed its form."""
        node = self.node
        try:
            changed = Node(op, node.u, node.du, node.factor, like=node)
        except OtherBlocksError:
            return None
        return self._of(changed)

    def _of(self, node: Node) -> Array:
        parts = []
        for leaf, changed in zip(self.leaves, node.leaves(), strict=True):
            space = leaf.local.space
            parts += [] if leaf is self.node else [space.flat(changed.u), space.flat(changed.du)]
            parts += self._outputs(leaf, changed)
        return np.concatenate(parts)

    def broadcast_owners(self, shape: Shape) -> Array | None:
        """Return for each entry of R that of an argument which broadcasts to every leaf, or None if it does not."""
        numbers, parts = np.arange(math.prod(shape)).reshape(shape), []
        for leaf, weighted in zip(self.leaves, self._weighted, strict=True):
            try:
                owners = np.broadcast_to(numbers, leaf.u.shape).ravel().repeat(1 + leaf.space.is_complex)
            except ValueError:
                return None
            layouts = {owners.size: owners, leaf.u.size: owners[:: 1 + leaf.space.is_complex]}
            parts += [layouts.get(each.size, np.zeros(each.size, np.intp)) for each in weighted.weights]
        return np.concatenate(parts)

    def _outputs(self, leaf: Node, changed: Node) -> list[Array]:
        return [leaf.local.response(leaf.local.given, changed.block)]

    def _weights(self, leaf: Node) -> "_Weighted":
        local, own = leaf.local, self._of_outputs(leaf)
        if leaf is self.node:
            return own
        dual, move = local.space.flat(leaf.dual), local.space.flat(leaf.move)
        of_u = local.space.spread(self.node.sizes_of(leaf, np.abs(self.node.u)))
        return _Weighted([-move, -dual, *own.weights], [_sizes(of_u), np.full(dual.size, np.inf), *own.sizes])

    def _of_outputs(self, leaf: Node) -> "_Weighted":
        local = leaf.local
        return _Weighted([output_weights(leaf)], [_gradient_sizes(local) if local.is_smooth else local.sizes])


class _Weighted(NamedTuple):
    weights: list[Array]
    sizes: list[Array]


def _sizes(values: Array) -> Array:
    return np.abs(values) + (float(np.abs(values).mean()) or np.inf)


def _gradient_sizes(local: Local) -> Array:
    """A gradient vanishes at an exact fit, so its size includes how it changes with its point."""
    nearby = local.response(local.given * (1 + 1e-3 * random_weights(local.given.shape)))
    return _sizes(np.abs(local.here) + 1e3 * np.abs(nearby - local.here))


def output_weights(leaf: Node) -> Array:
    """Return the gradient of ⟨v, solution⟩ with respect to the result of a leaf's gradient or prox."""
    local = leaf.local
    du = local.space.flat(leaf.du)
    return -du if local.is_smooth else local.sign * du / local.steps + local.space.flat(leaf.move)


class OfObjective(Response):
    """For the objective, R has each leaf's value, and the point of its prox. The duals put a price on that."""

    def _outputs(self, leaf: Node, changed: Node) -> list[Array]:
        local = leaf.local
        point = local.given if local.is_smooth else local.response(local.given, changed.block)
        return [np.zeros(1) if leaf.block.is_set else _values(changed.block, local.space.shaped(point)), point]

    def _of_outputs(self, leaf: Node) -> _Weighted:
        local, (values, _) = leaf.local, self._outputs(leaf, leaf)
        return _Weighted([np.ones(values.size), -local.space.flat(leaf.dual)], [_sizes(values), local.sizes])


def _values(block: Block, u: Array) -> Array:
    """Return the numbers that add up to a block's value, or else that alone."""
    values = claims.entry_values_of(block.op, u)
    return np.array([block.value(u)]) if values is None else block.factor * values.reshape(-1)


class OfHomogeneous(Response):
    """A function of degree k about its minimiser c has the value ⟨y, u − c⟩/k. So y shows each entry's share of it."""

    def _weights(self, leaf: Node) -> _Weighted:
        own = super()._weights(leaf)
        return own._replace(weights=[*map(np.zeros_like, own.weights[:-1]), own.weights[-1]])

    def _of_outputs(self, leaf: Node) -> _Weighted:
        local, anchor = leaf.local, anchor_of(leaf.block)
        away = local.space.flat(local.u if anchor is None else local.u - anchor)
        return super()._of_outputs(leaf)._replace(weights=[away if local.is_smooth else -away / local.steps])
