"""One of the user's terms as a tree of functions behind maps, with the solution and the adjoint at each node.

Let u be a node's argument, y its subgradient, and du and μ their moves. The gradient of ⟨v, x⟩ is

    −(y duᴴ + μ uᴴ)                       for a map,
    μ                                     for a right side,
    ⟨du/t + μ, ∂prox⟩ or −⟨du, ∂∇h⟩       for any other argument.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from opsplit.core import checks
from opsplit.core.arrays import Array, norm
from opsplit.core.blocks import Summand
from opsplit.core.caching import cached_property
from opsplit.core.errors import NoGradientError
from opsplit.core.part import is_same
from opsplit.core.protocols import ProxOperator
from opsplit.core.terms import as_term
from opsplit.core.traits import summands_of
from opsplit.differentiation.curvature import Local
from opsplit.differentiation.solution import TermDuals
from opsplit.linalg.action import Action, Space
from opsplit.linalg.equilibration import typical
from opsplit.linalg.multipliers import multipliers
from opsplit.linalg.spectrum import random_weights
from opsplit.model.blocks import Block, action_of_summand, blocks_of, whole
from opsplit.model.iterate import carriers_of
from opsplit.prox.composition import Precompose
from opsplit.prox.of_nonlinear import OfNonlinear
from opsplit.prox.step_arrays import Step


class OtherBlocksError(Exception):
    """An operator with a changed argument is not made of the same blocks."""


class Edge(NamedTuple):
    """A map, as its term holds it and as it acts, with u and du at its input and y and μ at its output."""

    given: Any
    K: Action
    u: Array
    du: Array
    dual: Array
    move: Array

    def gradient(self, pattern: Any = None) -> Any:
        """Return that with respect to its matrix: dense, or on the entries that a sparse `pattern` stores."""
        u, du, y, move = (each.reshape(-1, self.K.columns) for each in (self.u, self.du, self.dual, self.move))
        left, right = -np.hstack([y, move]), np.hstack([du, u]).conj()
        if pattern is None:
            return left @ right.T
        entries = pattern.tocoo()
        values = (left[entries.row] * right[entries.col]).sum(axis=1)
        return type(entries)((values, (entries.row, entries.col)), entries.shape).asformat(pattern.format)


class Node:
    """factor·op at u. It is a leaf, or the sum of its `children`, each behind the map and the offset of a summand.

    `like` is the node that it stands for, where op is that one's operator with an argument changed a little.
    """

    def __init__(self, op: ProxOperator, u: Array, du: Array, factor: float = 1.0, like: Node | None = None) -> None:
        self.op, self.u, self.du, self.factor = op, u, du, factor
        self.space = Space(u.shape, is_complex=u.dtype.kind == "c")
        self._is_changed = like is not None
        self.summands = [] if like is not None and not like.children else self._summands()
        self.maps = [self._map(each) for each in self.summands]
        if like is not None and [K.range for K in self.maps] != [K.range for K in like.maps]:
            raise OtherBlocksError
        self._images = [self._image(index, like) for index in range(len(self.maps))]
        self.children: list[Node] = [self._child(index, like) for index in range(len(self.maps))]
        self._known: tuple[Array, Array, Step] | None = None

    def _image(self, index: int, like: Node | None) -> tuple[Array, Array]:
        """Return Ku and K·du."""
        K = self.maps[index]
        if like is not None and like.u is self.u and like.du is self.du and like.maps[index].K is K.K:
            return like._images[index]
        return np.asarray(K.apply(self.u), K.range.dtype), np.asarray(K.apply(self.du), K.range.dtype)

    def _child(self, index: int, like: Node | None) -> Node:
        summand, (u, du) = self.summands[index], self._images[index]
        op = as_term("The function of a block", summand.op)
        twin = None if like is None else like.children[index]
        return Node(op, u - summand.b if np.any(summand.b) else u, du, self.factor * summand.factor, twin)

    @property
    def _shown(self) -> ProxOperator:
        """The operator, with any nonlinear map replaced by its tangent."""
        return self.op.tangent(self.u) if isinstance(self.op, OfNonlinear) else self.op

    def _summands(self) -> Sequence[Summand]:
        op = self._shown
        if isinstance(op, Precompose):  # no difference could keep its rows orthogonal
            return [Summand(op.op, op._map)]
        return summands_of(op, self.u.shape) or []

    def _map(self, summand: Summand) -> Action:
        if summand.K is not None:
            return action_of_summand(summand._replace(op=as_term("The function of a block", summand.op)), self.space)
        is_complex = self.space.is_complex or np.iscomplexobj(summand.b)
        return Action(None, self.space, Space(self.space.shape, is_complex=is_complex))

    def nodes(self) -> Iterator[Node]:
        yield self
        for child in self.children:
            yield from child.nodes()

    def leaves(self) -> list[Node]:
        return [node for node in self.nodes() if not node.children and node.u.size]

    def sizes_of(self, leaf: Node, sizes: Array) -> Array:
        """Return the size of a leaf's argument before its terms cancel, given that of this node's."""
        for summand, K, child in zip(self.summands, self.maps, self.children, strict=True):
            if leaf in child.nodes():
                return child.sizes_of(leaf, K.magnitudes(sizes) + np.abs(summand.b))
        return sizes

    @cached_property
    def block(self) -> Block:
        """A leaf as a block of its own argument."""
        plain = whole(self.op, self.space)
        own = [] if self._is_changed else blocks_of(self.op, self.space)
        hessian = own[0].hessian if len(own) == 1 and own[0].op is self.op else None
        return Block(self.op, plain.K, factor=self.factor, hessian=hessian)

    @cached_property
    def local(self) -> Local:
        u = self.block.product(self.u)
        if self._known is None:
            return Local(self.block, u, u, 1.0)
        dual, _, step = self._known
        return Local(self.block, u, dual, float(np.max(step)) if self.block.takes_one_step else step)

    @property
    def is_smooth(self) -> bool:
        return all(Local(leaf.block, leaf.u, leaf.u, 1.0).is_smooth for leaf in self.leaves())

    # The duals

    def take(self, duals: TermDuals) -> None:
        """Hand a term's duals down to the leaves that have no gradient."""
        if self.is_smooth:
            return
        duals = TermDuals(*map(np.atleast_1d, duals))
        blocks = carriers_of(blocks_of(self._shown, self.space))
        if (parts := _by_block(duals, blocks)) is None:
            self._share(duals.dual, duals.move, duals.step.real)
            return
        waiting = [node for node in self.nodes() if not node.is_smooth]  # in the order of the blocks
        for block, (dual, move, step) in zip(blocks, parts, strict=True):
            fitting = (node for node in waiting if node.u.shape == dual.shape and is_same(node.op, block.op))
            if not block.has_gradient and (node := next(fitting, None)) is not None:
                inside = set(node.nodes())
                waiting = [each for each in waiting[waiting.index(node) :] if each not in inside]
                node._share(dual, move, step.real)

    def _share(self, dual: Array, move: Array, step: Step) -> None:
        """Take y and μ in this node's own space. What its smooth children leave of them is the other child's."""
        others = [(K, child) for K, child in zip(self.maps, self.children, strict=True) if not child.is_smooth]
        if len(others) != 1 or not _determines_dual(*others[0]):  # it is known only by its own prox
            self.children, self.summands, self.maps, self._known = [], [], [], (dual, move, step)
            return
        for K, child in zip(self.maps, self.children, strict=True):
            if child.is_smooth and child.u.size:
                dual, move = dual - K.adjoint(child.dual), move - K.adjoint(child.move)
        K, child = others[0]
        step = step if K.K is None else typical(np.atleast_1d(step)) * K.row_size**2
        child._share(multipliers(K, dual), multipliers(K, move), step)

    def _sum(self, of_children: Sequence[Array]) -> Array:
        parts = (K.adjoint(own) for K, own in zip(self.maps, of_children, strict=True) if own.size)
        return sum(parts, self.space.zeros())

    @cached_property
    def dual(self) -> Array:
        """y, with the factor in it."""
        if self.children or not self.u.size:
            return self._sum([child.dual for child in self.children])
        if self.local.is_smooth:
            return self.local.space.shaped(self.local.here)
        if self._known is None:
            raise NoGradientError(f"The dual of {checks.brief(self.op)} is not among those of the result.")
        return self._known[0]

    @cached_property
    def move(self) -> Array:
        """μ. Under the objective, `for_objective` has set it."""
        if self.children or not self.u.size:
            return self._sum([child.move for child in self.children]) + self._turn()
        if not self.local.is_smooth:
            return self._known[1] if self._known else self.dual
        space = self.local.space
        return space.shaped(self.local.adjoint(space.flat(self.du)))

    def _turn(self) -> Array | float:
        """Return what the curvature of a nonlinear map adds to μ."""
        if not (isinstance(self.op, OfNonlinear) and self.du.any()):
            return 0.0
        length = self.op.F.precision ** (1 / 3) * (np.abs(self.u).max() or 1.0) / np.abs(self.du).max()
        ahead, behind = (self.op.at(self.u + sign * length * self.du)[1](self.children[0].dual) for sign in (1, -1))
        return np.asarray((ahead - behind) / (2 * length))

    def for_objective(self) -> None:
        """Set μ = −y throughout. With du = 0, the same formulas then give the gradient of the objective."""
        for node in self.nodes():
            node.move = -node.dual

    def own_edges(self) -> Iterator[Edge]:
        """Yield the linear maps to its children."""
        if isinstance(self.op, OfNonlinear):
            return
        for summand, K, child in zip(self.summands, self.maps, self.children, strict=True):
            if K.K is not None:
                yield Edge(getattr(summand.K, "source", summand.K), K, self.u, self.du, child.dual, child.move)

    def edges(self) -> Iterator[Edge]:
        """Yield every linear map in the tree."""
        for node in self.nodes():
            yield from node.own_edges()


def _by_block(duals: TermDuals, blocks: Sequence[Block]) -> list[TermDuals] | None:
    """Return the part of a term's duals for each of these blocks, or None if they are in the term's own space."""
    if len(blocks) == 1:
        return [duals] if duals.dual.shape == blocks[0].K.range.shape else None
    sizes = [block.K.range.size for block in blocks]
    if not blocks or duals.dual.shape != (sum(sizes),):
        return None
    parts = zip(*(np.split(each, np.cumsum(sizes)[:-1]) for each in duals), strict=True)
    return [TermDuals(*map(block.K.range.shaped, own)) for block, own in zip(blocks, parts, strict=True)]


def _determines_dual(K: Action, child: Node) -> bool:
    """Whether any y with the right Kᴴy is a subgradient of the child: it is a point, or K has independent rows."""
    if K.K is None or (not child.children and child.block.is_equation):
        return True
    probe = K.range.shaped(random_weights((K.range.size,)))
    return norm(multipliers(K, K.adjoint(probe)) - probe) <= 1e-4 * norm(probe)
