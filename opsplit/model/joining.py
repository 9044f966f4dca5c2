"""Many small terms of one kind as one term, so that a run's work and memory grow only with their total size.

Each block of a model costs some arrays as long as x. So Σ opₖ(eₖ) becomes op(e), with the eₖ end to end in e.
"""

from collections import defaultdict
from collections.abc import Hashable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from opsplit.core.arrays import Array, Shape
from opsplit.core.properties import properties_of
from opsplit.core.protocols import ProxOperator
from opsplit.expressions.expression import Expression, Variable, concatenated
from opsplit.expressions.layout import Layout
from opsplit.linalg import LinearMap, as_map
from opsplit.linalg.action import Action
from opsplit.linalg.differences import Differences
from opsplit.model.blocks import Block, blocks_of
from opsplit.model.by_unknown import ByUnknown, Member
from opsplit.prox.base import Scaled
from opsplit.prox.merging import MANY, classes_of, merged
from opsplit.prox.of_expression import OfExpression

_SMALL = 1000  # entries. A larger term is small only if it has less than x's over MANY


class Piece(NamedTuple):
    """A term as op(expression), where op has a prox.

    Attributes:
        shape: That of op's argument.
        hessian: As a `Block` has it.
        inner: The map that the user's operator held, and that is now in the expression.
    """

    op: ProxOperator
    expression: Expression
    shape: Shape
    hessian: Array | float | Action | None
    inner: Action | None = None


def alike(terms: Mapping[int, OfExpression], layout: Layout) -> list[dict[int, Piece]]:
    """Return the groups of terms to be joined, each by its index."""
    small = {i: term for i, term in terms.items() if term.expression.size <= max(_SMALL, layout.size / MANY)}
    if len(small) <= MANY:
        return []
    groups: dict[Hashable, dict[int, Piece]] = defaultdict(dict)
    for index, term in small.items():
        if (piece := _piece(term)) is not None:
            groups[_kind(piece)][index] = piece
    return [group for group in groups.values() if len(group) > 1]


def _piece(term: OfExpression) -> Piece | None:
    """Return None for a term that has no prox, unless it is one function behind one map."""
    op, expression, space = term.op, term.expression, term.range
    if space.is_complex and not expression.is_complex:
        expression = expression + 0j
    block, *others = blocks_of(op, space)
    if block.subtracted:
        return None
    if not others and block.K.K is None and not block.needs_map:
        return Piece(op, expression, space.shape, _own_hessian(block))
    is_fit = block.hessian is not None and expression.is_affine
    if not others and (block.needs_map or is_fit) and (piece := _behind_its_map(block, expression)):
        return piece
    return None if properties_of(op).mapped else Piece(op, expression, space.shape, None)


def _own_hessian(block: Block) -> Array | float | Action | None:
    """Return a diagonal, or a real matrix with the block's factor in it. Any other Hessian goes unused."""
    Q, space = block.hessian, block.K.range
    if not isinstance(Q, Action):
        return Q
    if Q.is_matrix_free or space.is_complex:
        return None
    return Action(as_map("Q", block.factor * Q.matrix()), space, space)


def _behind_its_map(block: Block, expression: Expression) -> Piece | None:
    """Move a block's map into the expression."""
    K = block.K
    if K.K is None or isinstance(block.hessian, Action):
        return None
    if isinstance(K.K, Differences):
        product = expression.reshape(-1).through(K.K.tocsc())
    else:
        product = expression.reshape((-1,) if K.columns == 1 else (-1, K.columns)).through(K.K)  # type: ignore[arg-type]
    if product.is_complex != K.range.is_complex:
        return None
    op = block.op if block.factor == 1 else Scaled(block.op, block.factor)
    return Piece(op, product.reshape(K.range.shape) - block.offset, K.range.shape, block.hessian, K)


def _kind(piece: Piece) -> Hashable:
    """What terms must share, so that no fact which decides how they are solved is lost in their sum."""
    of, expression = properties_of(piece.op), piece.expression
    facts = of.convex, of.smooth, of.differentiable, of.indicator, of.separable, of.inexact
    hessian = piece.hessian is None, isinstance(piece.hessian, Action)
    return classes_of(piece.op), facts, hessian, expression.is_affine, expression.is_complex


def joined(pieces: Sequence[Piece]) -> OfExpression:
    """Return the sum of some pieces of one kind."""
    expression = concatenated([piece.expression for piece in pieces])
    op = merged([piece.op for piece in pieces], [piece.shape for piece in pieces])
    return OfExpression(op or _side_by_side(pieces), expression)


def _side_by_side(pieces: Sequence[Piece]) -> ProxOperator:
    """Return the operator that hands each piece its own entries, as if those were an unknown."""
    dtype = complex if pieces[0].expression.is_complex else float
    arguments = [Variable(f"argument{number}", piece.shape, dtype) for number, piece in enumerate(pieces, 1)]
    layout = Layout(arguments)
    members = [Member(piece.op, layout, argument, ()) for piece, argument in zip(pieces, arguments, strict=True)]
    hessians = [piece.hessian.matrix() for piece in pieces if isinstance(piece.hessian, Action)]
    return _Quadratics(members, layout, hessians) if hessians else ByUnknown(members, layout)


class _Quadratics(ByUnknown):
    """Convex quadratic members, with their Hessians."""

    def __init__(self, members: Sequence[Member], layout: Layout, hessians: Sequence[Any] = ()) -> None:
        super().__init__(members, layout)
        self.hessians = hessians

    def constant_hessian(self) -> LinearMap | None:  # type: ignore[override]
        from scipy import sparse

        return as_map("Q", sparse.block_diag(self.hessians, format="csr")) if self.hessians else None


class Place(NamedTuple):
    """Where a piece's dual lies in that of the joined term."""

    where: slice
    shape: Shape
    inner: Action | None

    def taken(self, dual: Array, *, in_range: bool) -> Array:
        """Return the piece's part: `in_range` of the operator's own map, or in the shape of the user's expression."""
        own = dual[self.where].reshape(self.shape)
        return np.array(own if in_range or self.inner is None else self.inner.adjoint(own))

    def given(self, dual: Array) -> Array:
        """Undo `taken`, for a dual in range."""
        return dual.reshape(-1)


def places_of(pieces: Sequence[Piece]) -> list[Place]:
    places, start = [], 0
    for piece in pieces:
        places.append(Place(slice(start, start + piece.expression.size), piece.shape, piece.inner))
        start += piece.expression.size
    return places
