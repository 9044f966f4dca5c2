"""A problem with named unknowns as one on a flat variable, and the conversion of its duals in both directions."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from opsplit.core import checks
from opsplit.core.arrays import Array
from opsplit.core.errors import OpsplitError, OpsplitValueError
from opsplit.core.properties import properties_of
from opsplit.core.protocols import ProxOperator
from opsplit.expressions import operations as ops
from opsplit.expressions.expression import Variable, unknowns_of
from opsplit.expressions.graph import without_constants
from opsplit.expressions.layout import Layout
from opsplit.model.blocks import blocks_of, has_map
from opsplit.model.by_unknown import ByUnknown, Member
from opsplit.model.clipping import is_box
from opsplit.model.expression_terms import Mapped, WithProducts
from opsplit.prox.calculus import Translate
from opsplit.prox.of_expression import OfExpression


class _Source(NamedTuple):
    """Where a term of the user's went: the index of a flat term, and its member there if that is a `ByUnknown`."""

    term: int
    member: Member | None = None


class Flattening:
    """Terms on whole unknowns are joined into as few plain `terms` as can hold them: squares, smooth ones, the rest."""

    def __init__(self, given: Sequence[OfExpression]) -> None:
        self.given = given
        self.layout = Layout([*unknowns_of([term.expression for term in given]).values()])
        self.terms: list[ProxOperator] = []
        self.sources: dict[int, _Source] = {}
        members = {index: member for index, term in enumerate(given) if (member := self._member(term))}
        layers: dict[tuple[object, int], dict[int, Member]] = {}
        for index, member in sorted(members.items(), key=lambda each: is_box(each[1].op)):
            kind = properties_of(member.op).differentiable, member.hessian is None
            depth = sum(
                own == kind and any(m.unknown is member.unknown for m in layers[own, d].values()) for own, d in layers
            )
            layers.setdefault((kind, depth), {})[index] = member
        for index, term in enumerate(given):
            if index not in self.sources:
                layer = next((each for each in layers.values() if index in each), {})
                self._add(index, term, layer)

    def _member(self, term: OfExpression) -> Member | None:
        """Return a term as a plain one, if its expression only shifts and rearranges one unknown."""
        expression, op, facts = term.expression, term.op, properties_of(term.op)
        try:
            blocks = blocks_of(op, term.range)
        except OpsplitError as error:
            raise OpsplitValueError(f"In {checks.brief(term)}: {error}") from error
        is_mapped = facts.mapped or (facts.differentiable and any(map(has_map, blocks)))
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

    def _add(self, index: int, term: OfExpression, layer: dict[int, Member]) -> None:
        position, flat = len(self.terms), (Mapped if term.expression.is_affine else WithProducts)
        if not layer or (len(self.layout.unknowns) == 1 and not layer[index].turns):
            self.terms.append(layer[index].op if layer else flat(term, self.layout))
            self.sources[index] = _Source(position)
        else:
            self.terms.append(ByUnknown([*layer.values()], self.layout))
            self.sources |= {each: _Source(position, member) for each, member in layer.items()}

    def parted(self, duals: Sequence[Array]) -> tuple[Array, ...]:
        """Return the duals of the user's terms, given those of the flat ones."""
        found = []
        for index, term in enumerate(self.given):
            position, member = self.sources[index]
            dual = (
                duals[position] if member is None else np.array(member.taken(duals[position].reshape(-1)[member.where]))
            )
            found.append(dual.reshape(()) if dual.size == 1 and not term.expression.shape else dual)
        return tuple(found)

    def joined(self, duals: Sequence[Any]) -> list[Any]:
        """Undo `parted`. One that is None leaves its whole flat term with none."""
        found: list[Any] = [self.layout.space.zeros() if isinstance(term, ByUnknown) else None for term in self.terms]
        for index, dual in enumerate(duals):
            position, member = self.sources[index]
            if member is None or dual is None:
                found[position] = dual
            elif found[position] is not None:
                array = np.atleast_1d(checks.floats(f"duals[{index}]", dual))
                if array.shape != member.shape or (array.dtype.kind == "c" and not member.unknown.is_complex):
                    raise OpsplitValueError(
                        f"duals[{index}] is {array.dtype} with shape {array.shape}, but the dual of "
                        f"{checks.brief(self.given[index])} has the type and shape of its expression. Pass "
                        "result.certificate.duals."
                    )
                found[position].reshape(-1)[member.where] = member.given(array)
        return found
