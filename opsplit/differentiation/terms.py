"""The gradients for one of the user's terms, which may be a function of named unknowns."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np

from opsplit.core.arrays import Array
from opsplit.core.caching import cached_property
from opsplit.differentiation.arguments import Arguments, Context
from opsplit.differentiation.constants import Constants, summed_to
from opsplit.differentiation.mapping import LEFT_OUT, Lazy
from opsplit.differentiation.solution import TermDuals
from opsplit.differentiation.tree import Edge, Node
from opsplit.expressions.evaluation import Factors, derivative_of, value_of
from opsplit.expressions.layout import Layout
from opsplit.expressions.operations import Through
from opsplit.prox.of_expression import OfExpression, with_expression


class TermGradients:
    """x is the solution, and p its move. With named unknowns, `layout` says where each lies in them."""

    def __init__(
        self, term: Any, layout: Layout | None, x: Array, p: Array, duals: TermDuals, context: Context
    ) -> None:
        self.term, self.duals, self.context, self.x, self.p = term, duals, context, x, p
        self.named = None if layout is None else with_expression(term)
        if layout is not None and self.named is not None:
            self.values, self.moves = (layout.views(each, self.named.expression.unknowns) for each in (x, p))

    @cached_property
    def root(self) -> Node:
        """The tree of the term, or of the operator around its expression."""
        if self.named is None:
            root = Node(self.term, self.x, self.p)
        else:
            factors: Factors = {}
            steps, space = self.named.expression.steps, self.named.range
            u, du = value_of(steps, self.values, factors), derivative_of(steps, self.moves, factors)
            u, du = (np.array(each, space.dtype).reshape(space.shape) for each in (u, du))
            root = Node(self.named.op, u, du)
        root.take(self.duals)
        if self.context.of_objective:
            root.for_objective()
        return root

    @cached_property
    def constants(self) -> Constants:
        """For the expression as the user wrote it, without the b of `compose`."""
        term = self.term
        while not isinstance(term, OfExpression):
            term = term.op
        shape = self.root.u.shape
        at_root = self.root.dual, self.root.move
        dual, move = (summed_to(each, shape if term.K.size == each.size else term.K.shape) for each in at_root)
        return Constants(term.K, self.values, self.moves, dual, move)

    def edges(self) -> Iterator[Edge]:
        """Yield every linear map in the operator and in the expression."""
        yield from self.root.edges()
        if self.named is not None and any(isinstance(step.operation, Through) for step in self.named.expression.steps):
            steps = enumerate(self.constants.steps)
            yield from (self.constants.edge(at) for at, step in steps if isinstance(step.operation, Through))

    def mapping(self) -> Lazy:
        return self._mapping

    @cached_property
    def _mapping(self) -> Lazy:
        op = self.term if self.named is None else self.named.op
        of_root = Arguments(op, lambda: self.root, self.context).mapping()
        return of_root if self.named is None else self._as_written(self.term, of_root)

    def _as_written(self, term: Any, of_op: Lazy) -> Lazy:
        """The run has moved any factor or sign from around `compose(op, expression)` to around op."""
        readers: dict[str, Callable[[], Any]]
        if not isinstance(term, OfExpression):
            readers = {name: partial(of_op.__getitem__, name) for name in of_op}
            return Lazy(term, {**readers, "op": lambda: self._as_written(term.op, of_op["op"])}, {})
        readers = {"op": lambda: of_op, "K": self._of_expression}
        if term.b is None:
            return Lazy(term, readers, {"b": LEFT_OUT})
        return Lazy(term, {**readers, "b": partial(self._of_offset, term.b)}, {})

    def _of_expression(self) -> tuple[Any, ...]:
        return self.constants.in_order()

    def _of_offset(self, b: Any) -> Any:
        move = self.root.move if np.iscomplexobj(b) else self.root.move.real
        return (move.reshape(np.shape(b)) if np.size(b) == move.size else summed_to(move, np.shape(b)))[()]
