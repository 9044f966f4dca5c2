"""The protocol through which a term shows the functions and the linear maps that it is made of."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple, Protocol, runtime_checkable

from opsplit.core.arrays import Shape
from opsplit.core.protocols import ProxOperator


class Summand(NamedTuple):
    """factor·op(Kx − b), where a K of None is the identity. A user's term gives the first three as a plain tuple.

    Attributes:
        shape: That of Kx, where the term fixes it.
        holds_dual: Whether `result.duals` has the term's dual in the range of this K.
        joins_maps: Whether a map inside a smooth op, or that of its equations, joins K, although op has a prox.
    """

    op: ProxOperator
    K: Any = None
    b: Any = 0.0
    factor: float = 1.0
    shape: Shape | None = None
    holds_dual: bool = False
    joins_maps: bool = False


@runtime_checkable
class HasBlocks(Protocol):
    """A term that is a sum of functions behind linear maps. If it declares `mapped=True`, it needs no prox."""

    def as_blocks(self, shape: Shape, /) -> Sequence[tuple[Any, ...]] | None:
        """For a variable of this shape, return tuples (h, K, b) whose h(Kx − b) add up to the term; or None.

        h is any operator. K is a dense or sparse matrix, a SciPy or PyLops operator, or None for the identity.
        """
