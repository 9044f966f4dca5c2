"""The prox of h(Kx − b) for a tight frame, KKᴴ = cI, at one product with K and one with its adjoint."""

from dataclasses import replace

from opsplit.core.arrays import Array
from opsplit.core.properties import Properties
from opsplit.core.workspace import Workspace
from opsplit.linalg.frames import frame_bound
from opsplit.methods.bound import Taken, Term
from opsplit.model.blocks import Block
from opsplit.model.model import Model


class Framed:
    """A block behind a tight frame, as a function of x."""

    def __init__(self, block: Block, c: float) -> None:
        self.block, self.c = block, c

    @property
    def properties(self) -> Properties:
        facts = self.block.facts
        return Properties(convex=lambda: facts.convex, indicator=facts.indicator)

    def __call__(self, x: Array, /) -> float:
        return self.block.value(self.block.argument(x))

    def prox(self, x: Array, step: float, /) -> Array:
        return FramedProx(self)(x, step)

    def workspace(self) -> Workspace:
        return Workspace(FramedProx(self))


class FramedProx:
    """One proximal gradient step on the dual of the prox, from the last dual y:

        w = K(x − γKᴴy) − b + cγy       y⁺ = (w − prox(h, w, cγ))/(cγ)       x⁺ = x − γKᴴy⁺

    If KKᴴ = cI, y cancels and this is the prox. If that holds only nearly, a run that comes to rest has still taken
    the exact prox, so it has the same solution.

    Attributes:
        last: The latest prox of h, in the range of K.
    """

    _move: Array  # cγy
    _pulled_back: Array  # γKᴴy

    def __init__(self, framed: Framed) -> None:
        self.block, self.c, self.term = framed.block, framed.c, Term(framed.block.op)
        self.last: Taken | None = None

    def __call__(self, x: Array, step: float, /) -> Array:
        block, inner_step = self.block, self.c * step
        if self.last is None:
            w = block.argument(x)
        else:
            ratio = inner_step / self.last.step
            w = block.argument(x - _times(ratio, self._pulled_back)) + _times(ratio, self._move)
        point = self.term.prox(w, block.own_step(inner_step))
        self.last, self._move = Taken(w, point, inner_step), w - point
        self._pulled_back = _times(1 / self.c, block.K.adjoint(self._move))
        return x - self._pulled_back


def _times(factor: float, v: Array) -> Array:
    return v if factor == 1 else factor * v


def framed(model: Model, term: int) -> Block | None:
    """Return a term as one block with a prox, if it is a convex function with no gradient behind a tight frame."""
    block, *others = model.parts[term]
    if others or not (block.needs_map and block.facts.convex) or block.facts.differentiable or block.facts.inexact:
        return None
    if model.has_products or (c := frame_bound(block.K)) is None:
        return None
    return replace(model.whole(term), op=Framed(block, c))
