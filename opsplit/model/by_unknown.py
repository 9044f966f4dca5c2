"""Terms on different whole unknowns as one plain term of the flat variable. So each keeps its zeros and its set."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from typing import Any, Self

import numpy as np

from opsplit.core import checks, claims
from opsplit.core.arrays import Array, Shape
from opsplit.core.caching import cached_property
from opsplit.core.device import ARRAYS, as_array, contiguous, device_of
from opsplit.core.properties import Properties, properties_of
from opsplit.core.protocols import ProxOperator
from opsplit.core.terms import gradient_of
from opsplit.core.traits import gradient_method, second_derivative_method
from opsplit.core.workspace import Prox, Workspace, joint_workspace, open_workspace
from opsplit.expressions.expression import Variable
from opsplit.expressions.layout import Layout
from opsplit.expressions.operations import Rearrangement
from opsplit.linalg.action import Space
from opsplit.model.blocks import blocks_of
from opsplit.prox.base import Rule, takes_steps
from opsplit.prox.entrywise import OnParts
from opsplit.prox.merging import MANY, classes_of, merged
from opsplit.prox.rule import inherited
from opsplit.prox.step_arrays import Step
from opsplit.prox.ties import ties_of


class Member:
    """An operator on one unknown, after the reshapes and transposes in `turns`."""

    def __init__(self, op: ProxOperator, layout: Layout, unknown: Variable, turns: Sequence[Rearrangement]) -> None:
        self.op, self.unknown, self.turns = op, unknown, turns
        self.where, self.is_paired = layout.slices[unknown.name], layout.is_paired(unknown)
        self._one_step: tuple[Array, float] | None = None
        self.shape: Shape = self.arranged(np.broadcast_to(0, unknown.size)).shape

    def arranged(self, entries: Array) -> Array:
        """Return an array with one number for each entry of the unknown, as op takes it."""
        entries = entries.reshape(self.unknown.shape)
        for turn in self.turns:
            entries = turn.forward(entries)
        return entries if entries.ndim else entries.reshape(1)

    def flattened(self, array: Array) -> Array:
        """Undo `arranged`."""
        for turn in reversed(self.turns):
            array = turn.adjoint(0, array, ())
        return array.reshape(-1)

    def taken(self, part: Array) -> Array:
        """Return op's argument, given the unknown's part of the flat variable."""
        if self.is_paired:
            part = contiguous(part).view(np.result_type(part.dtype, np.complex64))
        return self.arranged(part)

    def given(self, array: Array) -> Array:
        """Undo `taken`."""
        flat = self.flattened(as_array(array))
        return contiguous(flat, complex).view(float) if self.is_paired else flat

    def spread(self, values: Array | float) -> Array:
        """Return a number for each of op's entries in the layout of the unknown's part."""
        return self.flattened(np.broadcast_to(values, self.shape)).repeat(1 + self.is_paired)

    @cached_property
    def takes_steps(self) -> bool:
        return takes_steps(self.op)

    @cached_property
    def ties(self) -> Array:
        """For each entry of the unknown's part, a label that it shares with those that must share its step."""
        ties = ties_of(self.op, self.shape)
        return self.spread((np.arange(self.unknown.size) if ties is None else ties).reshape(self.shape))

    def step(self, steps: Step) -> Step:
        if not isinstance(steps, ARRAYS):
            return steps
        own = steps.reshape(-1)[self.where][:: 1 + self.is_paired]
        if self.takes_steps:
            return self.arranged(own)
        known = self._one_step
        if known is None or known[0] is not steps or not device_of(steps):  # a device is asked once for each array
            known = self._one_step = steps, float(own[0])
        return known[1]

    @cached_property
    def hessian(self) -> Array | float | None:
        """Its diagonal, for a sum of squares and linear terms of the entries."""
        blocks = blocks_of(self.op, Space(self.shape, is_complex=self.unknown.is_complex))
        if not all(block.K.K is None and isinstance(block.hessian, ARRAYS | float) for block in blocks):
            return None
        return as_array(sum(block.factor * as_array(block.hessian) for block in blocks))


class _Batch:
    """Separable members of one class as one operator, which is called once for all their entries."""

    def __init__(self, op: ProxOperator, members: Sequence[Member]) -> None:
        self.op = op
        self.where = np.concatenate([m.arranged(np.arange(m.where.start, m.where.stop)) for m in members], axis=None)

    def taken(self, part: Array) -> Array:
        return part

    def given(self, array: Array) -> Array:
        return array

    def step(self, steps: Step) -> Step:
        return steps.reshape(-1)[self.where] if isinstance(steps, ARRAYS) else steps


def _batched(members: Sequence[Member]) -> list[Member | _Batch]:
    alike: dict[object, list[Member]] = defaultdict(list)
    for member in members:
        alike[classes_of(member.op), member.is_paired].append(member)
    batches: list[Member | _Batch] = []
    for own in alike.values():
        op = None if own[0].is_paired else merged([member.op for member in own], [member.shape for member in own])
        batches += own if op is None else [_Batch(op, own)]
    return batches


class ByUnknown(Rule):
    """The sum of some members. It does not depend on the other unknowns, whose entries are `free`."""

    def __init__(self, members: Sequence[Member], layout: Layout) -> None:
        self.members, self.layout = sorted(members, key=lambda member: member.where.start), layout
        self.free = np.ones(layout.size, bool)
        for member in members:
            self.free[member.where] = False

    @cached_property
    def by_name(self) -> dict[str, Member]:
        return {member.unknown.name: member for member in self.members}

    @cached_property
    def _batches(self) -> Sequence[Member | _Batch]:
        are_many = len(self.members) > MANY and not self.layout.space.device
        return _batched(self.members) if are_many else self.members

    def data_arguments(self) -> dict[str, Any]:
        return {"ops": tuple(member.op for member in self.members)}

    def with_data(self, **changes: Any) -> Self:
        each = zip(changes["ops"], self.members, strict=True)
        return type(self)([Member(op, self.layout, old.unknown, old.turns) for op, old in each], self.layout)

    def _declare(self) -> Properties:
        facts, free = [properties_of(member.op) for member in self.members], self.free.any()

        def every(name: str) -> bool | None:
            known = {getattr(of, name) for of in facts}
            return False if False in known else None if None in known else True

        def extreme(name: str, pick: Callable[[list[float]], float]) -> float | None:
            values = [getattr(of, name) for of in facts]
            return None if None in values else pick(values + [0.0] * bool(free))

        return inherited(facts).replace(
            convex=lambda: every("convex"),
            lipschitz=lambda: extreme("lipschitz", max),
            smooth=bool(every("smooth")),
            curvature=lambda: extreme("curvature", min),
            separable=every("separable") and not any(member.is_paired for member in self.members),
            real=None,
            **{name: every(name) for name in ("indicator", "quadratic", "differentiable")},
        )

    @property
    def trusted(self) -> bool:
        return all(claims.is_trusted(member.op) for member in self.members)

    @property
    def any_step(self) -> bool:
        return all(claims.takes_any_step(member.op) for member in self.members)

    @property
    def _keeps_order(self) -> bool:
        """Whether each operator sees its unknown's entries as they lie in the flat variable."""
        return not any(member.turns or member.is_paired for member in self.members)

    @property
    def of_group_norms(self) -> bool:
        return self._keeps_order and all(claims.is_of_group_norms(member.op) for member in self.members)

    def restricted(self, shape: Shape, entries: Array, /) -> OnParts | None:
        if not self._keeps_order:
            return None
        parts, order = [], entries.argsort(kind="stable")
        ends = entries[order].searchsorted([(member.where.start, member.where.stop) for member in self.members])
        for member, (first, last) in zip(self.members, ends.tolist(), strict=True):
            if first < last:
                own = order[first:last]
                if (op := claims.restriction_of(member.op, member.shape, entries[own] - member.where.start)) is None:
                    return None
                parts.append((own, op))
        return OnParts(parts)

    def _joined(self, x: Array, parts: Iterable[Array], rest: Array) -> Array:
        """Write an array for each member over the `rest`."""
        flat = rest.reshape(-1)
        for member, part in zip(self._batches, parts, strict=True):
            flat[member.where] = member.given(part)
        return flat.reshape(x.shape)

    def _arguments_at(self, x: Array) -> list[tuple[Member | _Batch, Array]]:
        flat = x.reshape(-1)
        return [(member, member.taken(flat[member.where])) for member in self._batches]

    def _value(self, x: Array) -> float:
        return sum(member.op(u) for member, u in self._arguments_at(x))

    def _has_gradient(self) -> bool:
        return all(gradient_method(member.op) is not None for member in self._batches)

    def _gradient(self, x: Array) -> Array:
        return self._joined(x, (gradient_of(m.op, u) for m, u in self._arguments_at(x)), np.zeros_like(x, order="C"))

    def _has_second_derivative(self) -> bool:
        is_real = not any(member.is_paired for member in self.members)
        return is_real and all(second_derivative_method(member.op) is not None for member in self._batches)

    def _second_derivative(self, x: Array) -> Array:
        each: list[tuple[Any, Array]] = [(second_derivative_method(m.op), u) for m, u in self._arguments_at(x)]
        return self._joined(x, (method(u) for method, u in each), np.zeros_like(x, float, "C"))

    def constant_hessian(self) -> Array | None:
        diagonal = self.layout.space.full(self.layout.size, 0)
        for member in self.members:
            if member.hessian is None:
                return None
            diagonal[member.where] = member.spread(member.hessian)
        return diagonal.reshape(self.layout.space.shape)

    def _prox(self, x: Array, step: Step) -> Array:
        return self._proxes([member.op.prox for member in self._batches], x, step)

    def _proxes(self, proxes: Sequence[Prox], x: Array, step: Step) -> Array:
        each = zip(proxes, self._arguments_at(x), strict=True)
        return self._joined(x, (prox(u, member.step(step)) for prox, (member, u) in each), x.copy())

    def workspace(self) -> Workspace:
        own = [open_workspace(member.op) for member in self._batches]
        return joint_workspace(lambda x, step: self._proxes([each.prox for each in own], x, step), own)

    def in_sets(self, shape: Shape, /) -> Array:
        marks = np.zeros(self.layout.size, bool)
        for member in self.members:
            marks[member.where] = bool(properties_of(member.op).indicator)
        return marks.reshape(shape)

    def step_groups(self, shape: Shape, /) -> Array:
        labels = np.arange(self.layout.size)
        for member in self.members:
            labels[member.where] = member.where.start + member.ties
        return np.unique(labels, return_inverse=True)[1].reshape(shape)

    def __repr__(self) -> str:
        return " + ".join(f"compose({checks.brief(member.op)}, {member.unknown})" for member in self.members)
