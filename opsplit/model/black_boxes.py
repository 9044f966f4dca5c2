"""Which terms are known only by their values and gradients."""

from opsplit.model.blocks import Block
from opsplit.model.by_unknown import ByUnknown
from opsplit.model.expression_terms import WithProducts
from opsplit.prox import Smooth
from opsplit.prox.base import Operator, is_redefined
from opsplit.prox.callables import FromFunctions
from opsplit.prox.composition import Separable


def _innermost(op: object) -> list[object]:
    """Return the operators that the rules of the calculus have made this one from."""
    if isinstance(op, ByUnknown | Separable):
        inner = [member.op for member in op.members] if isinstance(op, ByUnknown) else op.ops
        return [each for member in inner for each in _innermost(member)]
    if isinstance(op, Operator) and "op" in vars(op) and not (isinstance(op, WithProducts) or is_redefined(type(op))):
        return _innermost(vars(op)["op"])
    return [op]


def is_black_box(block: Block) -> bool:
    """Whether it has a gradient, and its prox would be an inner iteration on that."""
    return block.has_gradient and any(isinstance(op, Smooth | WithProducts) for op in _innermost(block.op))


def is_users_function(block: Block) -> bool:
    """Whether it has a gradient, which a user's code computes."""
    return block.has_gradient and any(
        isinstance(op, Smooth | FromFunctions) or not isinstance(op, Operator) for op in _innermost(block.op)
    )


def has_users_constant(block: Block) -> bool:
    """Whether its Lipschitz constant rests on a user's word."""
    return block.facts.smooth and is_users_function(block)
