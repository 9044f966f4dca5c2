"""T, the curvature of nonlinear maps under the duals: how Σ Kᴴy changes with the point at which K is a derivative."""

import numpy as np

from opsplit.core.arrays import Array
from opsplit.differentiation.curvature import Local
from opsplit.model.blocks import Block
from opsplit.model.expression_terms import Mapped
from opsplit.model.model import Model


def is_tangent(model: Model, block: Block) -> bool:
    """Whether a block's map is the derivative of a nonlinear one."""
    term = model.terms[block.term]
    return block.turn is not None or (isinstance(term, Mapped) and term.at is not None)


class Turn:
    """The product with T, by a central difference. It is in the variable of `basis`, and x is in the user's."""

    def __init__(self, model: Model, basis: Model, blocks: list[Local], x: Array, precision: float) -> None:
        self.model, self.basis, self.blocks = model, basis, blocks
        self.nudges = precision ** (1 / 3) * np.maximum(np.abs(x), 1e-2 * (float(np.abs(x).max()) or 1.0))

    def __call__(self, move: Array) -> Array:
        basis = self.basis
        direction = basis.leave(basis.space.shaped(move))
        if not (longest := float(np.abs(direction / self.nudges).max())):
            return np.zeros(basis.space.size)
        change = self._change(direction / longest) - self._change(-direction / longest)
        return longest / 2 * basis.space.flat(basis.enter_dual(change))

    def _change(self, move: Array) -> Array:
        total = np.zeros_like(move)
        for local in self.blocks:
            block, term = local.block, self.model.terms[local.block.term]
            if block.turn is not None:
                total = total + block.turn(local.dual, move)
            else:
                assert isinstance(term, Mapped)
                assert block.inner is not None
                total = total + term.turn(block.inner.adjoint(local.dual), move)
        return total
