"""A problem with named unknowns as one on a flat variable, and the conversion of its duals in both directions."""

from collections import Counter, defaultdict
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from opsplit.core import checks
from opsplit.core.arrays import Array
from opsplit.core.caching import cached_property
from opsplit.core.device import Device
from opsplit.core.errors import OpsplitError, OpsplitValueError
from opsplit.core.properties import properties_of
from opsplit.core.protocols import ProxOperator
from opsplit.core.traits import gradient_method
from opsplit.expressions import operations as ops
from opsplit.expressions.expression import Variable, concatenated, unknowns_of
from opsplit.expressions.graph import is_multiaffine, without_constants
from opsplit.expressions.layout import Layout
from opsplit.model.blocks import blocks_of, has_map
from opsplit.model.by_unknown import ByUnknown, Member
from opsplit.model.clipping import is_box
from opsplit.model.expression_terms import Mapped, OnLayout, WithProducts
from opsplit.model.joining import Piece, Place, alike, joined, places_of
from opsplit.prox.calculus import Translate
from opsplit.prox.merging import MANY
from opsplit.prox.of_expression import OfExpression
from opsplit.prox.of_nonlinear import OfNonlinear


class _Source(NamedTuple):
    """Where a term of the user's went: the index of a flat term, and its part of that if it shares it."""

    term: int
    part: Member | Place | None = None


class Flattening:
    """Terms on whole unknowns are joined into as few plain `terms` as can hold them: squares, smooth ones, the rest.

    Of the others, many small ones are joined by their kind.
    """

    def __init__(self, given: Sequence[OfExpression], device: Device | None = None) -> None:
        self.given = given
        self.layout = Layout([*unknowns_of([term.expression for term in given]).values()], device)
        self.nonlinear = [term for term in given if not term.expression.is_affine]
        self.terms: list[ProxOperator] = []
        self.plain: list[ProxOperator] = []
        """Those of the `terms` that are on whole unknowns."""
        self.sources: dict[int, _Source] = {}
        layers = {index: layer for layer in self._layers() for index in layer}
        others = {index: term for index, term in enumerate(given) if index not in layers}
        joinable = {} if device else others  # joining takes sparse matrices
        groups = {index: group for group in alike(joinable, self.layout) for index in group}
        for index, term in enumerate(given):
            if index in self.sources:
                continue
            if index in layers:
                self._add_layer(layers[index])
            elif index in groups:
                self._add_group(groups[index])
            else:
                self.sources[index] = _Source(len(self.terms))
                self.terms.append(self._flat(term))

    def _layers(self) -> list[dict[int, Member]]:
        """Group the terms on whole unknowns, by their indices. A layer has at most one term on each unknown."""
        members = {index: member for index, term in enumerate(self.given) if (member := self._member(term))}
        layers: dict[tuple[object, int], dict[int, Member]] = defaultdict(dict)
        depths: Counter[tuple[object, str]] = Counter()
        for index, member in sorted(members.items(), key=lambda each: is_box(each[1].op)):
            kind = properties_of(member.op).differentiable, member.hessian is None
            layers[kind, depths[kind, member.unknown.name]][index] = member
            depths[kind, member.unknown.name] += 1
        # An unknown with very many terms would make as many layers, each as long as all the unknowns together.
        return [
            layer
            for (_, depth), layer in layers.items()
            if depth < MANY or MANY * sum(member.unknown.size for member in layer.values()) >= self.layout.size
        ]

    def _member(self, term: OfExpression) -> Member | None:
        """Return a term as a plain one, if its expression only shifts and rearranges one unknown."""
        expression, op, facts = term.expression, term.op, properties_of(term.op)
        try:
            blocks = blocks_of(op, term.range)
        except OpsplitError as error:
            raise OpsplitValueError(f"In {checks.brief(term)}: {error}") from error
        is_mapped = facts.mapped or isinstance(op, OfNonlinear) or (facts.differentiable and any(map(has_map, blocks)))
        if is_mapped and (len(self.layout.unknowns) > 1 or not isinstance(expression, Variable)):
            return None
        sign, expression, constants = without_constants(expression)
        if sign < 0:
            return None
        if constants:
            signs, values = zip(*constants, strict=True)
            op = Translate(op, -np.broadcast_to(ops.Add(signs).forward(*values), term.range.shape))
        turns: list[ops.Rearrangement] = []
        while not isinstance(expression, Variable):
            if not isinstance(turn := expression.operation, ops.Reshape | ops.Transpose):
                return None
            turns, expression = [turn, *turns], expression.inputs[0]
        return Member(op, self.layout, expression, turns) if term.range.is_complex == expression.is_complex else None

    def _flat(self, term: OfExpression, summands: Sequence[OfExpression] = ()) -> ProxOperator:
        """`summands` are the user's terms, if this one was joined from several."""
        if not isinstance(term.op, OfNonlinear):
            if term.expression.is_affine:
                return Mapped(term, self.layout)
            if properties_of(term.op).differentiable and gradient_method(term.op):
                return WithProducts(term, self.layout, summands)
        return OfNonlinear(term.op, OnLayout(term.expression, self.layout, term.range))

    def _add_layer(self, layer: dict[int, Member]) -> None:
        position, (index, first) = len(self.terms), next(iter(layer.items()))
        if len(self.layout.unknowns) == 1 and not first.turns:
            self.terms.append(first.op)
            self.sources[index] = _Source(position)
        else:
            self.terms.append(ByUnknown([*layer.values()], self.layout))
            self.sources |= {each: _Source(position, member) for each, member in layer.items()}
        self.plain.append(self.terms[position])

    @cached_property
    def is_multiaffine(self) -> bool:
        """Whether every expression is affine in each of its unknowns."""
        return not self.nonlinear or is_multiaffine(concatenated([term.expression for term in self.nonlinear]).steps)

    def _add_group(self, group: dict[int, Piece]) -> None:
        pieces = [*group.values()]
        for index, place in zip(group, places_of(pieces), strict=True):
            self.sources[index] = _Source(len(self.terms), place)
        self.terms.append(self._flat(joined(pieces), [self.given[index] for index in group]))

    def parted(self, duals: Sequence[Array], *, in_range: bool) -> tuple[Array, ...]:
        """Return the duals of the user's terms, given those of the flat ones.

        Those are `in_range` of the maps that their operators hold, or else have the shapes of their expressions.
        """
        found = []
        for index, term in enumerate(self.given):
            position, part = self.sources[index]
            dual = duals[position]
            if isinstance(part, Member):
                dual = part.taken(dual.reshape(-1)[part.where]).copy()
            elif part is not None:
                dual = part.taken(dual, in_range=in_range)
            found.append(dual.reshape(()) if dual.size == 1 and not term.expression.shape else dual)
        return tuple(found)

    def joined(self, duals: Sequence[Any]) -> list[Any]:
        """Undo `parted`, for duals in range. One that is None leaves its whole flat term with none."""
        found: list[Any] = [*map(self._zero_dual, self.terms)]
        for index, dual in enumerate(duals):
            position, part = self.sources[index]
            if part is None or dual is None:
                found[position] = dual
            elif found[position] is not None:
                array = np.atleast_1d(checks.floats(f"duals[{index}]", dual))
                is_complex = part.unknown.is_complex if isinstance(part, Member) else np.iscomplexobj(found[position])
                if array.shape != part.shape or (array.dtype.kind == "c" and not is_complex):
                    raise OpsplitValueError(
                        f"duals[{index}] is {array.dtype} with shape {array.shape}, but the dual of "
                        f"{checks.brief(self.given[index])} has the type of its expression and shape {part.shape}. "
                        "Pass result.certificate.duals."
                    )
                found[position].reshape(-1)[part.where] = part.given(array)
        return found

    def _zero_dual(self, term: ProxOperator) -> Array:
        return (term.F.range if isinstance(term, Mapped | WithProducts | OfNonlinear) else self.layout.space).zeros()
