"""The one iterate, (x, duals), and the duals in each of the shapes in which they are asked for."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from types import MappingProxyType
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from opsplit.core import checks
from opsplit.core.arrays import Array, in_double
from opsplit.core.errors import OpsplitValueError
from opsplit.linalg.action import as_real
from opsplit.linalg.multipliers import multipliers
from opsplit.model.blocks import Block
from opsplit.model.by_unknown import ByUnknown
from opsplit.model.model import Model

Duals: TypeAlias = Mapping[Hashable, Array]
"""A subgradient for each block, by its key. A block with a gradient needs none."""

NOTHING: Mapping[Any, Any] = MappingProxyType({})


class Iterate(NamedTuple):
    """A method's point and duals, unscaled. The duals may be those of any of a term's listings as blocks.

    Attributes:
        points: For each block, by its key, the result of the prox that gave its dual.
        polished: Gives a point next to x that meets the terms exactly, if the method has its own way to one.
    """

    x: Array
    duals: Duals = NOTHING
    points: Duals = NOTHING
    polished: Callable[[], Array] | None = None


def duals_on(model: Model, blocks: Sequence[Block], iterate: Iterate) -> dict[Hashable, Array]:
    """Return the duals of these blocks. A term that the iterate has in other blocks goes by way of Σ Kᴴy."""
    duals = {block.key: iterate.duals[block.key] for block in blocks if block.key in iterate.duals}
    for term in {block.term for block in blocks if block.key not in duals and not block.has_gradient} - {-1}:
        if (total := _subgradient(model, term, iterate)) is not None:
            duals |= split([block for block in blocks if block.term == term], total, iterate.x)
    return duals


def _subgradient(model: Model, term: int, iterate: Iterate) -> Array | None:
    """Return a term's subgradient in the space of x, if the iterate has one."""
    for listing in ([model.whole(term)], model.rows[term], model.parts[term]):
        if any(block.key in iterate.duals for block in listing):
            return joined(listing, iterate.duals, iterate.x)
    return None


def subgradient_of(model: Model, term: int, iterate: Iterate) -> Array:
    """Return a term's subgradient in the space of x: the iterate's, or else its gradient, or 0."""
    if term < 0:
        return model.space.zeros()
    known = _subgradient(model, term, iterate)
    return joined(model.parts[term], NOTHING, iterate.x) if known is None else known


def dual_of(block: Block, duals: Duals, x: Array) -> Array:
    """Return a block's dual if it is known, and otherwise its gradient, or 0."""
    if block.key in duals:
        return duals[block.key]
    return block.gradient(block.argument(in_double(x))) if block.has_gradient else block.K.range.zeros()


def joined(blocks: Sequence[Block], duals: Duals, x: Array) -> Array:
    """Return Σ Kᴴy."""
    parts = [block.K.adjoint_again(dual_of(block, duals, x)) for block in blocks]
    return sum(parts[1:], parts[0])


def split(blocks: Sequence[Block], total: Array, x: Array) -> dict[Hashable, Array]:
    """Return duals for the blocks without a gradient that bring Σ Kᴴy to `total`. A plain one takes what is left."""
    if smooth := [block for block in blocks if block.has_gradient]:
        total = total - joined(smooth, {}, x)
    duals: dict[Hashable, Array] = {}
    for block in sorted((each for each in blocks if not each.has_gradient), key=lambda each: each.K.K is None):
        duals[block.key] = multipliers(block.K, total)
        total = total - block.K.adjoint(duals[block.key])
    return duals


def cancelling(model: Model, duals: Duals, x: Array, block: Block | None = None) -> Duals | None:
    """Return the duals with that of a plain block set to cancel the others: by default the last without a gradient."""
    free = (each for each in model.blocks if each.K.is_identity and not (each.has_gradient or each.subtracted))
    plain = [block] if block else [*free]
    if not plain or len(model.blocks) == 1:
        return None
    others = joined([each for each in model.blocks if each is not plain[-1]], duals, x)
    return {**duals, plain[-1].key: -others.reshape(plain[-1].K.range.shape)}


def carriers_of(own: Sequence[Block]) -> list[Block]:
    """Return the blocks whose duals stand for a term's. The others' are gradients, which follow from x."""
    return [block for block in own if block.K.K is not None or not block.has_gradient]


def expressible(model: Model, duals: Duals) -> Duals:
    """Return the duals without what `by_term`, and a user's terms on named unknowns, would lose."""
    for block in model.blocks if model.flattening else ():
        if isinstance(block.op, ByUnknown) and block.key in duals and block.op.free.any():
            duals = {**duals, block.key: np.where(block.op.free.reshape(model.space.shape), 0, duals[block.key])}
    lost = {block.key for own in model.parts if len(own) > 1 for block in own if block not in carriers_of(own)}
    return {key: dual for key, dual in duals.items() if key not in lost} if lost else duals


def _own_shape(own: Sequence[Block], dual: Array) -> Array:
    """Return a term's dual, or the empty one of a map with no rows."""
    return own[0].no_rows.zeros() if len(own) == 1 and own[0].no_rows and own[0].inner is None else dual


def by_term(model: Model, duals: Duals, *, flat: bool = False) -> tuple[Array, ...]:
    """Return each term's dual in the range of its map. Those of several maps are laid end to end, as real numbers.

    They are for the user's terms, or if `flat` for the model's, which differ where there are named unknowns.
    """
    found = []
    for own in model.parts:
        parts = [duals[block.key] for block in carriers_of(own)]
        if not parts:
            parts = [duals[block.key].reshape(model.space.shape) for block in own]
            parts = [sum(parts[1:], parts[0])]
        found.append(_own_shape(own, parts[0] if len(parts) == 1 else np.concatenate([*map(as_real, parts)])))
    return tuple(found) if flat else _parted(model, found, in_range=True)


def _parted(model: Model, duals: Sequence[Array], *, in_range: bool) -> tuple[Array, ...]:
    return tuple(duals) if model.flattening is None else model.flattening.parted(duals, in_range=in_range)


def from_terms(
    model: Model, given: Sequence[Any], x: Array, *, gradients: bool = True, flat: bool = False
) -> dict[Hashable, Array]:
    """Undo `by_term`. A dual may also be in the space of x where the range has another shape, or None if unknown.

    Without `gradients`, those of terms that have a gradient are left out.
    """
    duals: dict[Hashable, Array] = {}
    given = given if model.flattening is None or flat else model.flattening.joined(given)
    for term, (own, value) in enumerate(zip(model.parts, given, strict=True)):
        if value is None or not np.size(value) or not (gradients or any(not block.has_gradient for block in own)):
            continue
        dual, carriers = np.atleast_1d(in_double(checks.floats(f"duals[{term}]", value))), carriers_of(own) or own[:1]
        spaces = [block.K.range for block in carriers]
        shape = spaces[0].shape if len(spaces) == 1 else (sum(space.size for space in spaces),)
        fits = dual.dtype.kind != "c" or (len(spaces) == 1 and spaces[0].is_complex)
        if dual.shape == shape and fits and len(spaces) > 1:
            parts = np.split(dual, np.cumsum([space.size for space in spaces])[:-1])
            duals |= {block.key: block.K.range.shaped(part) for block, part in zip(carriers, parts, strict=True)}
        elif dual.shape == shape and fits:
            if carriers_of(own) or len(own) == 1:
                duals[carriers[0].key] = dual.astype(spaces[0].dtype, copy=False)
        elif dual.shape == model.space.shape and (dual.dtype.kind != "c" or model.space.is_complex):
            duals |= split(own, dual, x)
        else:
            raise OpsplitValueError(
                f"duals[{term}] is {dual.dtype} with shape {dual.shape}, but the dual of "
                f"{checks.brief(model.terms[term])} is {np.dtype(spaces[0].dtype)} with shape {shape}. Pass "
                "result.certificate.duals, or a subgradient for each term in the range of its map."
            )
    return duals


def normals_by_term(model: Model, normals: Duals, blocks: Sequence[Block]) -> tuple[Array, ...]:
    """Return a Farkas vector on these blocks in the shapes of `as_released`."""
    duals = {block.key: normals.get(block.key, block.K.range.zeros()) for block in model.blocks}
    for term, own in enumerate(model.parts):
        if other := [block for block in blocks if block.term == term and block.key in normals.keys() - duals.keys()]:
            x = model.space.zeros()
            duals |= split([block for block in own if not block.has_gradient], joined(other, normals, x), x)
    return as_released(model, duals)


def as_released(model: Model, duals: Duals) -> tuple[Array, ...]:
    """Return each term's dual as `result.duals` has it: in the range of the K of `compose`, or else in x's space."""
    found = []
    for own in model.parts:
        in_range = all(block.inner is not None for block in own)
        maps = [block.inner if in_range and block.inner else block.K for block in own]
        parts = [K.adjoint_again(duals[block.key]) for K, block in zip(maps, own, strict=True)]
        found.append(_own_shape(own, sum(parts[1:], parts[0])))
    return _parted(model, found, in_range=False)
