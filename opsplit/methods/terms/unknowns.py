"""The smooth terms and the others as functions of one unknown at a time, for a scheme that alternates."""

from collections.abc import Sequence

from opsplit.core.arrays import Array
from opsplit.core.caching import cached_property
from opsplit.core.protocols import Partial, Unknown
from opsplit.core.workspace import open_workspace
from opsplit.expressions.expression import Variable
from opsplit.methods.terms.sums import Sum
from opsplit.methods.terms.views import View
from opsplit.model.by_unknown import ByUnknown
from opsplit.model.expression_terms import WithProducts
from opsplit.model.model import Model
from opsplit.model.partials import Partials


class _Held:
    """A smooth term as a function of one slice of x, with the other entries held fixed."""

    def __init__(self, view: View, x: Array, where: slice) -> None:
        self.view, self.x, self.where = view, x, where
        self.part: Array | None = None

    def _argument(self, part: Array) -> Array:
        if part is not self.part:
            whole = self.x.copy()
            whole.reshape(-1)[self.where] = part
            self.part, self.u = part, self.view.apply(whole)
        return self.u

    def value(self, part: Array, /) -> float:
        return self.view(self._argument(part))

    def gradient(self, part: Array, /) -> Array:
        return self.view.adjoint(self.view.gradient(self._argument(part))).reshape(-1)[self.where]


class _Total:
    def __init__(self, members: Sequence[Partial]) -> None:
        self.members = members

    def value(self, part: Array, /) -> float:
        return sum(each.value(part) for each in self.members)

    def gradient(self, part: Array, /) -> Array:
        return sum((each.gradient(part) for each in self.members), 0 * part)


class _Whole:
    """All of x as one unknown."""

    where = slice(None)

    def __init__(self, f: Sum, g: Sum, like: Array) -> None:
        self.f, self.g, self.shape = f, g, like.shape

    def partial(self, x: Array, /) -> Partial:
        return _Total([_Held(view, x, self.where) for view in self.f.views])

    def prox(self, part: Array, step: float, /) -> Array:
        return self.g.prox(part.reshape(self.shape), step).reshape(-1)


class _Named:
    def __init__(self, f: Sum, g: Sum, unknown: Variable, where: slice) -> None:
        self.f, self.unknown, self.where = f, unknown, where
        self.members = [
            (view.tracked, member, open_workspace(member.op).prox)
            for view in g.in_turn
            if isinstance(view.block.op, ByUnknown)
            if (member := view.block.op.by_name.get(unknown.name)) is not None
        ]

    @cached_property
    def _smooth(self) -> list[Partials | View]:
        found: list[Partials | View] = []
        for view in self.f.views:
            if isinstance(term := view.block.op, WithProducts):
                found += [Partials(each, self.unknown) for each in term.holding(self.unknown.name)]
            else:
                found.append(view)
        return found

    def partial(self, x: Array, /) -> Partial:
        each = [h.at(x) if isinstance(h, Partials) else _Held(h, x, self.where) for h in self._smooth]
        return each[0] if len(each) == 1 else _Total(each)

    def prox(self, part: Array, step: float, /) -> Array:
        for tracked, member, prox in self.members:
            part = member.given(prox(member.taken(part), step))
            tracked.calls += 1
        return part


def unknowns_of(model: Model, f: Sum, g: Sum, x0: Array, *, scaled: bool) -> Sequence[Unknown]:
    """Return the named unknowns if there are several. Under a scaling, or with none, x is one."""
    if scaled or model.flattening is None or len((layout := model.flattening.layout).unknowns) == 1:
        return [_Whole(f, g, x0)]
    return [_Named(f, g, unknown, layout.slices[name]) for name, unknown in layout.unknowns.items()]
