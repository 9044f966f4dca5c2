"""Which terms are known only by their values and gradients."""

from opsplit.core import claims
from opsplit.model.blocks import Block


def is_black_box(block: Block) -> bool:
    """Whether it has a gradient, and its prox would be an inner iteration on that."""
    return block.has_gradient and bool(block.facts.black_box)


def is_users_function(block: Block) -> bool:
    """Whether it has a gradient, and does not declare that to be `trusted`."""
    return block.has_gradient and not claims.is_trusted(block.op)


def has_users_constant(block: Block) -> bool:
    """Whether its Lipschitz constant rests on a user's word."""
    return block.facts.smooth and is_users_function(block)
