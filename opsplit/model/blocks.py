"""A block, h(Kx − b), and the expansion of a term into its blocks."""

import math
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

import numpy as np

from opsplit.core import checks, claims
from opsplit.core.arrays import DOUBLE, SINGLE, Array, Shape, in_single
from opsplit.core.blocks import Summand
from opsplit.core.caching import cached_property
from opsplit.core.device import ARRAYS, as_array
from opsplit.core.errors import OpsplitTypeError
from opsplit.core.part import Part
from opsplit.core.probes import try_prox
from opsplit.core.properties import Properties, properties_of
from opsplit.core.protocols import ProxOperator
from opsplit.core.subgradients import subgradient_at
from opsplit.core.terms import as_term, gradient_of
from opsplit.core.traits import gradient_method, summands_of
from opsplit.linalg import as_map
from opsplit.linalg.action import Action, Space
from opsplit.linalg.differences import Differences
from opsplit.linalg.fitting import action_of, chained
from opsplit.prox.base import shape_of
from opsplit.prox.smooth import Zero
from opsplit.prox.step_arrays import Step
from opsplit.prox.ties import ties_of

_FAR, _LONG = 1e50, 1e200  # a point and a step at which a prox shows whether a function depends on an entry at all


@dataclass(eq=False)
class Block:
    """factor·op(Kx − offset): a term, or a part of one. It is never changed once a model has it.

    Attributes:
        hessian: For a convex quadratic op, its diagonal or its map. Otherwise None.
        needs_map: Whether its term has no prox, so that a method has to keep K and op separate.
        inner: For a part of `compose(op, K)`, its map from the range of that K, where `result.duals` has the dual.
        no_rows: For the zero function that stands for a block whose map has no rows, that map's empty range.
        term: The index of its term in the problem, or −1 for a block that a method has added.
        turn: For a block whose K is a derivative, how Kᴴy changes with a small move of the user's x: (y, move) ↦ that.
        key: What names its dual. A block that stands in for it has the same.
    """

    op: ProxOperator
    K: Action
    offset: Any = 0.0
    factor: float = 1.0
    hessian: Array | float | Action | None = None
    needs_map: bool = False
    inner: Action | None = None
    no_rows: Space | None = None
    term: int = -1
    key: Hashable = None
    turn: Callable[[Array, Array], Array] | None = None

    def __post_init__(self) -> None:
        self.facts: Properties = properties_of(self.op)
        self.is_set = bool(self.facts.indicator)
        is_differentiable = self.facts.differentiable and gradient_method(self.op) is not None
        self.by_denoiser = bool(is_differentiable and self.facts.denoiser)
        """Whether its gradient calls a denoiser. Only a scheme takes that, and a check counts its value as 0."""
        self.has_gradient = is_differentiable and not self.by_denoiser
        self.is_shifted = bool(self.offset.any() if isinstance(self.offset, ARRAYS) else self.offset)

    @property
    def concavity(self) -> float:
        """The negative curvature that its function declares, as a positive number. It is 0 if there is none."""
        return 0.0 if self.facts.convex else max(-self.factor * (self.facts.curvature or 0), 0.0)

    @cached_property
    def subtracted(self) -> "Block | None":
        """For a concave function, the convex block that is its negative. Otherwise None."""
        convex = claims.subtracted_by(self.op)
        return None if convex is None else replace(self, op=convex)

    def tangent(self, u: Array, near: Array | None = None) -> Array:
        """For a concave function, return the slope of a tangent at u. At a kink it may be the nearest to `near`."""
        assert self.subtracted is not None
        return -self.factor * subgradient_at(self.subtracted.op, u, None if near is None else near / -self.factor)

    @cached_property
    def ties(self) -> Array | None:
        """The labels of the entries that have to share a step, or None if each may have its own."""
        return ties_of((self.subtracted or self).op, self.K.range.shape)

    @cached_property
    def in_sets(self) -> Array | None:
        """For a function of which some parts are sets, the entries that those act on. Otherwise None."""
        marks = None if self.is_set else claims.entries_in_sets(self.op, self.K.range.shape)
        return marks if marks is not None and marks.any() else None

    @property
    def is_zero(self) -> bool:
        """Whether its function is known to be 0 everywhere."""
        return claims.is_zero(self.op)

    @cached_property
    def bounds(self) -> claims.Bounds | None:
        """For a box or a point, its lower and upper bounds. Otherwise None."""
        return claims.entry_bounds_of(self.op) if self.is_set else None

    @cached_property
    def is_equation(self) -> bool:
        """Whether its set is known to be a single point."""
        return claims.is_single_point(self.bounds)

    @property
    def is_point(self) -> bool:
        """Whether it is that by its kind, as `Point` is, and not a box whose bounds happen to agree."""
        return bool(self.facts.quadratic) and self.is_equation

    @cached_property
    def takes_one_step(self) -> bool:
        return self.ties is not None and not self.ties.any()

    @cached_property
    def free_entries(self) -> Array:
        """Marks the entries that its function does not depend on: both their far ends are minimisers."""
        shape, ties = self.K.range.shape, self.ties
        if self.by_denoiser or self.takes_one_step or (ties is not None and self.has_gradient):
            return np.zeros(shape, bool)
        step = np.full(shape, _LONG) if ties is None else _LONG  # a number would take the data's precision
        free = self.K.range.full(shape, True, bool)
        with np.errstate(all="ignore"):
            for far in (_FAR, -_FAR):
                point = try_prox(self.op, self.K.range.full(shape, far, self.K.range.dtype), step)
                free &= False if point is None else point == far
                if not free.any():
                    return free
        return free if ties is None else free & ~np.isin(ties, ties[~free.ravel()]).reshape(shape)

    def group_norms(self, sizes: Array) -> Array:
        """Return for each entry the norm of these sizes over the entries that share its step."""
        assert self.ties is not None
        unit = float(sizes.max()) or 1.0
        norms: Array = unit * np.sqrt(np.bincount(self.ties, np.square(sizes / unit).ravel()))
        return norms[self.ties].reshape(sizes.shape)

    def product(self, x: Array) -> Array:
        """Return Kx."""
        u = self.K.apply(x)
        if not self.K.range.is_complex:
            return u
        return u.astype(np.complex64 if self.K.range.keeps(u) else complex, copy=False)

    def argument(self, x: Array) -> Array:
        """Return Kx − b."""
        u = self.product(x)
        return u - self.offset_for(u) if self.is_shifted else u

    def offset_for(self, u: Array) -> Any:
        """Return b in the precision that goes with u."""
        return self._single_offset if self.K.range.is_single and u.dtype in SINGLE else self.offset

    @cached_property
    def _single_offset(self) -> Any:
        return in_single(self.offset) if np.ndim(self.offset) else as_array(self.offset).item()

    def value(self, u: Array) -> float:
        return 0.0 if self.by_denoiser else self.factor * float(self.op(u))

    def gradient(self, u: Array) -> Array:
        gradient = self.K.range.computed(as_array(gradient_of(self.op, u)), u)
        return gradient if self.factor == 1 else self.factor * gradient

    @cached_property
    def gradient_at_zero(self) -> Array:
        """The gradient of the block's function where x is 0."""
        return self.gradient(self.K.range.zeros() - self.offset)

    def own_step(self, step: Step) -> Step:
        """Return the step for op's prox. A set's is the same for all the steps it takes, and a number is quicker."""
        return 1.0 if self.is_set and (self.facts.separable or isinstance(step, ARRAYS)) else self.factor * step

    def prox(self, w: Array, step: Step) -> Array:
        point = self.op.prox(w, self.own_step(step))
        if type(point) is np.ndarray and point.dtype is DOUBLE and w.dtype is DOUBLE:
            return point
        return self.K.range.computed(as_array(point), w)

    def prox_or_nan(self, w: Array, step: Step) -> Array:
        """Return the prox, or NaN if the term refuses this step, which may be far from any run's."""
        try:
            return self.prox(w, step)
        except Exception:
            return np.full_like(w, math.nan)


def has_complex_data(op: ProxOperator) -> bool:
    return (dtype := properties_of(op).dtype) is not None and dtype.kind == "c"


def whole(op: ProxOperator, space: Space) -> Block:
    """Return a term as one block of x itself."""
    wider = not space.is_complex and has_complex_data(op)
    return Block(op, Action(None, space, space.beside(space.shape, is_complex=True) if wider else space))


def blocks_of(term: ProxOperator, space: Space, *, rows: bool = False) -> list[Block]:
    """Return the blocks that add up to a term. With `rows`, a simplex or a half-space becomes a row and bounds."""
    summands = summands_of(term, space.shape)
    if summands is None and rows and not space.is_complex:
        summands = claims.rows_of(term, space.shape)
    if summands is None:
        block = whole(term, space)
        block.hessian = _hessian_of(block)
        return [block]
    mapped = any(properties_of(op).mapped for op in (term, *(each.op for each in summands)))
    blocks = [block for each in summands for block in _expanded(each, space, rows=rows, mapped=mapped)]
    if not mapped and all(each.K.K is None for each in blocks) and any(each.hessian is None for each in blocks):
        return [whole(term, space)]  # splitting it shows no map, and would only cost its prox
    if len(summands) > 1:
        for block in blocks:
            block.inner = None
    return blocks


def _hessian_of(block: Block) -> Array | float | Action | None:
    """Return the Hessian that a block's operator declares, as a diagonal or a map."""
    hessian, space = claims.constant_hessian_of(block.op), block.K.range
    if hessian is None:
        return None
    if not (block.has_gradient and block.facts.convex):
        raise OpsplitTypeError(
            f"{type(block.op).__name__} has a constant_hessian, which is for a convex function with a gradient. Give "
            "it gradient(x) and Properties(convex=True, lipschitz=...), or return None."
        )
    if isinstance(hessian, Real):
        return float(hessian)
    if isinstance(hessian, ARRAYS) and (not hessian.ndim or hessian.shape == space.shape):
        return hessian
    return action_of(as_map("constant_hessian", hessian, may_be_symmetric=True), space, space.shape)


def has_rows(term: ProxOperator, shape: Shape) -> bool:
    """Whether it is or holds a set on x itself that can be written as rows and bounds."""
    if (summands := summands_of(term, shape)) is None:
        return claims.may_have_rows(term)
    return any(each.K is None and has_rows(each.op, shape) for each in summands)


def _expanded(summand: Summand, space: Space, *, rows: bool, mapped: bool) -> list[Block]:
    op = summand.op if isinstance(summand.op, Part) else as_term("The function of a block", summand.op)
    b = summand.b if isinstance(summand.b, float | complex | ARRAYS) else checks.entries("b", summand.b)
    if summand.K is None:
        return _moved(blocks_of(op, space, rows=rows), space, b, summand.factor)
    K = action_of_summand(summand._replace(op=op, b=b), space)
    if not K.range.entries:
        empty = K.range if summand.holds_dual else None
        return [Block(Zero(), Action(None, space, space), hessian=0.0, needs_map=mapped, no_rows=empty)]
    inner = blocks_of(op, K.range)
    if not (summand.joins_maps and all(_can_join(K, each) for each in inner)):
        inner = unless_whole(op, K.range, inner)
    return [
        replace(each, K=chained(K, each.K), needs_map=mapped, inner=each.K if summand.holds_dual else each.inner)
        for each in _moved(inner, K.range, b, summand.factor)
    ]


def unless_whole(op: ProxOperator, space: Space, blocks: list[Block]) -> list[Block]:
    """Return an operator's blocks, or one block if it holds a map and its own prox serves."""
    serves = not any(each.needs_map for each in blocks) and any(map(has_map, blocks))
    return [whole(op, space)] if serves else blocks


def _can_join(K: Action, block: Block) -> bool:
    """Whether a block may go behind a further map. The linear system needs a Hessian there as the matrix KᴴQK."""
    if isinstance(Q := block.hessian, Action):
        return not (K.is_matrix_free or Q.is_matrix_free or K.domain.is_complex or K.range.is_complex)
    return block.has_gradient or block.is_point  # a projection would round small rows like the largest


def has_map(block: Block) -> bool:
    return block.K.K is not None or isinstance(block.hessian, Action)


def action_of_summand(summand: Summand, space: Space) -> Action:
    K = summand.K
    if isinstance(K, Action):
        if K.domain.is_single == space.is_single:
            return K
        domain, range = (space.beside(each.shape, is_complex=each.is_complex) for each in (K.domain, K.range))
        return Action(K.K, domain, range, K.columns)
    if isinstance(K, Differences):
        return Action(K, space, space.beside(K.dimsd, is_complex=space.is_complex))
    shape = summand.shape or shape_of(b=summand.b)
    if shape is None and not properties_of(summand.op).mapped:
        shape = properties_of(summand.op).shape
    complex_data = has_complex_data(summand.op) or np.iscomplexobj(summand.b)
    return action_of(as_map("K", K), space, shape, complex_data=complex_data)


def _moved(blocks: Sequence[Block], space: Space, b: Any, factor: float) -> list[Block]:
    """Return the blocks of factor·h(x − b), given those of h."""
    if not (b.any() if isinstance(b, ARRAYS) else b):
        return [each if factor == 1 else replace(each, factor=factor * each.factor) for each in blocks]
    is_plain = all(each.K.K is None and not each.is_shifted for each in blocks)
    if is_plain and np.ndim(b) and b.shape == space.shape and space.keeps(b):
        # No sum is rounded, so b need not be copied.
        return [replace(each, offset=each.K.apply(b), factor=factor * each.factor) for each in blocks]
    shift = b + space.full(space.shape, 0)
    return [replace(each, offset=each.offset + each.K.apply(shift), factor=factor * each.factor) for each in blocks]
