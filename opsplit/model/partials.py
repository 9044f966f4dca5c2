"""A term with products, as a function of one unknown's part of the flat variable while the others are held."""

import numpy as np

from opsplit.core.arrays import Array, in_double, inner
from opsplit.core.costs import count_products
from opsplit.core.device import contiguous
from opsplit.core.protocols import Partial
from opsplit.core.terms import gradient_of
from opsplit.expressions import operations as ops
from opsplit.expressions.evaluation import Factors, add_adjoint, value_of
from opsplit.expressions.expression import Expression, Variable
from opsplit.expressions.graph import without_constants
from opsplit.model.blocks import blocks_of
from opsplit.model.by_unknown import Member
from opsplit.model.expression_terms import WithProducts


class _ByEvaluation:
    """The value and the gradient at one point share the evaluation of the expression."""

    def __init__(self, term: WithProducts, member: Member, x: Array) -> None:
        self.term, self.member, self.values = term, member, term.layout.views(x, term.expression.unknowns)
        self.part: Array | None = None

    def _argument(self, part: Array) -> Array:
        if part is not self.part:
            unknown, space = self.member.unknown, self.term.term.range
            self.factors: Factors = {}
            self.part, self.values[unknown.name] = part, self.member.taken(part).reshape(unknown.shape)
            self.u = value_of(self.term.expression.steps, self.values, self.factors).reshape(space.shape)
            self.u = self.u.astype(space.dtype, copy=False)
        return self.u

    def value(self, part: Array, /) -> float:
        return self.term.value_at(self._argument(part), self.factors)

    def gradient(self, part: Array, /) -> Array:
        expression, unknown = self.term.expression, self.member.unknown
        outer = np.reshape(gradient_of(self.term.op, self._argument(part)), expression.shape)
        total = self.term.layout.space.full(unknown.shape, 0, complex if unknown.is_complex else float)
        add_adjoint(expression.steps, outer, self.factors, {unknown.name: total})
        return self.member.given(total)


class _ByGram:
    """½⟨UG, U⟩ − ⟨C, U⟩, or the same for Uᵀ, less its first value. The difference loses no digits."""

    def __init__(self, gram: Array, right: Array, *, transposed: bool) -> None:
        self.gram, self.right, self.transposed = gram, right, transposed
        self.origin: tuple[Array, Array] | None = None
        self.last: tuple[Array, Array] | None = None

    def _gradient(self, part: Array) -> Array:
        U = part.reshape(self.right.shape)
        gradient: Array = self.gram @ U if self.transposed else U @ self.gram
        gradient -= self.right
        return gradient.reshape(-1)

    def gradient(self, part: Array, /) -> Array:
        if self.last is None or part is not self.last[0]:
            self.last = part, self._gradient(part)
        return self.last[1]

    def value(self, part: Array, /) -> float:
        if self.origin is None:
            self.origin = part, self.gradient(part)
        origin, at_origin = self.origin
        return 0.0 if part is origin else inner(self.gradient(part) + at_origin, part - origin) / 2


class Partials:
    """Makes the `Partial`s of one term in one unknown. A real least-squares fit of UB needs only B's Gram matrix."""

    def __init__(self, term: WithProducts, unknown: Variable) -> None:
        self.term, self.member = term, Member(term.op, term.layout, unknown, ())
        self.fit = _matrix_fit(term, unknown)

    def at(self, x: Array) -> Partial:
        """Return the term with the other unknowns as they are in x, up to a constant."""
        if self.fit is None:
            return _ByEvaluation(self.term, self.member, x)
        weight, data, other, is_left, is_turned = self.fit
        count_products(2)
        B = value_of(other.steps, self.term.layout.views(x, other.unknowns))
        gram, right = (B @ B.T, data @ B.T) if is_left else (B.T @ B, B.T @ data)
        right = contiguous(right.T) if is_turned else right
        return _ByGram(weight * gram, right, transposed=is_left == is_turned)


def _matrix_fit(term: WithProducts, unknown: Variable) -> tuple[float, Array, Expression, bool, bool] | None:
    """For (w/2)‖AB − M‖², return w, wM, the other factor, whether the unknown is A, and whether it is transposed."""
    space, (sign, product, _) = term.term.range, without_constants(term.expression)
    if not isinstance(product.operation, ops.MatMul) or [len(each.shape) for each in product.inputs] != [2, 2]:
        return None
    block, *more = blocks_of(term.op, space)
    if more or space.is_complex or block.K.K is not None or not isinstance(block.hessian, float):
        return None
    for is_left, (own, other) in ((True, product.operands), (False, product.operands[::-1])):
        is_turned = isinstance(own.operation, ops.Transpose)
        if (own.operands[0] if is_turned else own) is unknown and unknown.name not in other.unknowns:
            at_zero = block.gradient(term.F.value(term.layout.space.zeros()) - block.offset)
            return block.factor * block.hessian, -sign * in_double(at_zero), other, is_left, is_turned
    return None
