"""The model: the terms of a problem on one space, their blocks, and the scaling of the columns."""

from collections.abc import Callable, Hashable, Iterable, Sequence
from functools import partial
from typing import Any, TypeVar

import numpy as np

from opsplit.core.arrays import HUGE, SINGLE, Array, epsilon, in_double, in_precision_of
from opsplit.core.caching import cached_property
from opsplit.core.device import ARRAYS, device_of
from opsplit.core.modules import denoisers_precision
from opsplit.core.properties import properties_of
from opsplit.core.protocols import ProxOperator
from opsplit.linalg.action import Action, Space
from opsplit.linalg.differences import Differences
from opsplit.linalg.equilibration import filled, hessian_diagonal, squared_scaling, typical
from opsplit.linalg.routes import is_picture
from opsplit.model.black_boxes import is_black_box
from opsplit.model.blocks import Block, blocks_of, has_complex_data, has_rows, unless_whole, whole
from opsplit.model.expression_terms import Mapped, WithProducts
from opsplit.model.flattening import Flattening
from opsplit.model.outlying_data import BlockData, outlying_data
from opsplit.prox.of_nonlinear import OfNonlinear, Tangent

T = TypeVar("T")

_EPS = float(np.finfo(float).eps)
_SCALINGS = "curvature", "scaling", "step_factors", "even_scaling", "is_even", "_row_scalings"


class Model:
    """Σ hᵢ(Kᵢx − bᵢ), for an x of the shape and type of `like`. Whatever is costly is computed when first read.

    Presolve may restate it in another variable, so a method takes its start through `enter` and its answer through
    `restore`.

    Attributes:
        parts: The blocks of each term, with every map separated from its function.
        blocks: All of those in a row.
        nonlinear: The terms behind nonlinear maps, by their indices. Their duals are those of their tangents' blocks.
        flattening: For a problem with named unknowns, how its terms became these. Otherwise None.
    """

    def __init__(self, terms: Sequence[ProxOperator], like: Array, flattening: Flattening | None = None) -> None:
        self.terms, self.like, self.flattening = terms, np.empty(0, like.dtype), flattening
        is_single = like.dtype in SINGLE and like.size > HUGE
        self.space = Space(like.shape, is_complex=like.dtype.kind == "c", is_single=is_single, device=device_of(like))
        self.parts = [_named(blocks_of(term, self.space), index, "part") for index, term in enumerate(terms)]
        self.blocks = [block for own in self.parts for block in own]
        self.nonlinear = {index: term for index, term in enumerate(terms) if isinstance(term, OfNonlinear)}
        for index in self.nonlinear:
            self.parts[index][0].needs_map = not self.parts[index][0].has_gradient
        self.only_sets = all(properties_of(term).indicator for term in terms)

    @cached_property
    def is_single(self) -> bool:
        """Whether it is large and in 32 bits. Its blocks and their maps then keep the precision of their arguments."""
        return self.space.is_single

    def with_terms(self, terms: Sequence[ProxOperator]) -> "Model":
        """Return the model of other terms on the same variable."""
        like = np.broadcast_to(self.space.full(1, 0, self.like.dtype), self.space.shape)
        return Model(terms, like, self.flattening)

    def whole(self, term: int) -> Block:
        """Return a term as one block, as its own prox sees it."""
        own = self.parts[term]
        if len(own) == 1 and own[0].op is self.terms[term]:
            return own[0]
        if term not in self._whole:
            self._whole[term] = _named([whole(self.terms[term], self.space)], term, "whole")[0]
        return self._whole[term]

    @cached_property
    def _whole(self) -> dict[int, Block]:
        return {}

    @cached_property
    def rows(self) -> list[list[Block]]:
        """`parts`, with a simplex or a half-space written as a row and bounds, whose entries take their own steps."""
        rows = list(self.parts)
        if self.space.device:  # such a row is a sparse matrix
            return rows
        for index, own in enumerate(self.parts):
            if any(block.K.K is None and has_rows(block.op, self.space.shape) for block in own):
                rows[index] = _named(blocks_of(self.terms[index], self.space, rows=True), index, "row")
        return rows

    def once(self, name: Hashable, compute: Callable[[], T]) -> T:
        """Return something that depends on this model alone."""
        if name not in self._computed:
            self._computed[name] = compute()
        known: T = self._computed[name]
        return known

    @cached_property
    def _computed(self) -> dict[Hashable, Any]:
        return {}

    @cached_property
    def outlying_data(self) -> dict[Block, BlockData] | None:
        """The data of each block, if a few of them are far larger than the rest."""
        return outlying_data(self.blocks)

    @property
    def given(self) -> "Model":
        """The model in the user's own variable."""
        return self

    @cached_property
    def has_products(self) -> bool:
        return any(isinstance(term, WithProducts) for term in self.terms)

    @property
    def has_derivatives(self) -> bool:
        """Whether it was `linearised` from a model with nonlinear maps."""
        return any(block.turn for block in self.blocks)

    def around(self, term: int) -> list[Block]:
        """Return the blocks of the op around a nonlinear map, on its range, with the keys of the tangent's."""
        op, space = self.nonlinear[term].op, self.nonlinear[term].range
        return self.once(
            ("around", term), lambda: _named(unless_whole(op, space, blocks_of(op, space)), term, "tangent")
        )

    def linearised(self, x: Array) -> "Model":
        """Return the model with each product or nonlinear map replaced by its tangent at x, for the same gradients."""
        if not (self.has_products or self.nonlinear):
            return self
        with np.errstate(all="ignore"):  # x may be outside the domain of a map
            return self._linearised(x)

    def _linearised(self, x: Array) -> "Model":
        tangents = {index: term.tangent(x) for index, term in self.nonlinear.items()}
        terms = [Mapped(h.term, h.layout, x) if isinstance(h, WithProducts) else h for h in self.terms]
        terms = [tangents.get(index, term) for index, term in enumerate(terms)]
        model = self.with_terms(terms)
        for index in (index for index, term in enumerate(terms) if term is not self.terms[index]):
            _named(model.parts[index], index, "tangent")
        for index, tangent in tangents.items():
            for block, own in zip(model.parts[index], self.around(index), strict=True):
                block.turn = partial(_turn, tangent, own.K)
        # The tangent of an expression that is affine in each unknown vanishes at no strict minimum.
        if self.flattening and not self.flattening.is_multiaffine:
            for block in model.blocks:
                if isinstance(term := terms[block.term], Mapped) and term.at is not None and block.inner:
                    block.turn = partial(_turn, term, block.inner)
        return model

    def enter(self, x: Array) -> Array:
        """Return a point of the user's in this model's variable, in 64 bits."""
        return in_double(x)

    def leave(self, v: Array) -> Array:
        """Undo `enter`."""
        return v

    def enter_dual(self, gradient: Array) -> Array:
        """Return a gradient in the user's variable as one in this model's."""
        return gradient

    def restore(self, v: Array) -> Array:
        """Undo `enter`, and return to the user's precision."""
        return in_precision_of(self.like, self.leave(v))

    @cached_property
    def needs_graph(self) -> bool:
        """Whether some term has no prox on this variable: it is behind a map, or its data are complex and x is not."""
        if not self.space.is_complex and any(map(has_complex_data, self.terms)):
            return True
        if self.space.device and any(K.is_matrix_free for K in self.maps):
            return True  # the prox would be an inner iteration, which waits for the device at each step
        return any(block.needs_map or block.K.range.is_complex != self.space.is_complex for block in self.blocks)

    @cached_property
    def is_convex(self) -> bool:
        return all(properties_of(term).convex for term in self.terms)

    @cached_property
    def is_nonconvex(self) -> bool:
        """Whether some term is declared so. One that declares nothing is neither this nor `is_convex`."""
        return any(properties_of(term).convex is False for term in self.terms)

    @cached_property
    def concave(self) -> list[Block]:
        """The blocks that subtract a convex function."""
        return [] if self.is_convex else [block for block in self.blocks if block.subtracted]

    @cached_property
    def is_exact(self) -> bool:
        """Whether no term declares its prox inexact."""
        return not any(properties_of(term).inexact for term in self.terms)

    @property
    def has_proxes(self) -> bool:
        """Whether every prox can start anywhere. One that is found from gradients cannot, outside an open domain."""
        return not any(is_black_box(block) and not block.facts.smooth for block in self.blocks)

    @cached_property
    def is_remote(self) -> bool:
        """Whether some term works on another machine."""
        return any(properties_of(term).remote for term in self.terms)

    @cached_property
    def maps(self) -> list[Action]:
        """Every map but the identity, those of Hessians included."""
        every = [K for block in self.blocks for K in (block.K, block.hessian)]
        return [K for K in every if isinstance(K, Action) and K.K is not None]

    @cached_property
    def eps(self) -> float:
        """The precision of x, or that of an operator's products or of a denoiser if they have less."""
        terms = (h.term if isinstance(h, Tangent) else h for h in self.terms)
        of_maps = [K.precision for K in self.maps] + [h.F.precision for h in terms if isinstance(h, OfNonlinear)]
        return max(epsilon(self.like), *of_maps, self.denoisers_eps, _EPS)

    @cached_property
    def denoisers_eps(self) -> float:
        """The precision of the networks that serve as denoisers, or 0 if there is none."""
        return denoisers_precision(self.terms)

    @cached_property
    def curvature(self) -> Array:
        """The diagonal of the quadratic blocks' Hessian."""
        if is_picture(self.space, self.maps) and (even := self._even_curvature()) is not None:
            return np.broadcast_to(even, self.space.shape)
        total = self.space.full(self.space.shape, 0)
        for block in self.blocks:
            own = hessian_diagonal(block.hessian) if isinstance(block.hessian, Action) else block.hessian
            if isinstance(own, ARRAYS):
                total += block.factor * block.K.squares.adjoint(np.broadcast_to(own, block.K.range.shape))
            elif own:
                total += block.factor * own * block.K.column_squares
        return total

    def _even_curvature(self) -> float | None:
        """Return that diagonal if it is known to be one number, which spares a picture its memory."""
        total = 0.0
        for block in (block for block in self.blocks if block.hessian is not None):
            if not isinstance(block.hessian, float) or (size := block.K.column_square) is None:
                return None
            total += block.factor * block.hessian * size
        return total

    @cached_property
    def scaling(self) -> Array:
        """The column scaling d, at most 1: in the variable x/d the columns of the data are of one size."""
        blocks = [block for own in self.rows for block in own]
        if all(block.K.K is None and not isinstance(block.hessian, ARRAYS | Action) for block in blocks):
            return np.broadcast_to(1.0, self.space.shape)
        with np.errstate(all="ignore"):
            maps = [block.K for block in blocks if block.hessian is None and block.K.K is not None]
            scaling: Array = np.sqrt(squared_scaling(self.curvature, maps))
            scaling /= scaling.max()
        return scaling if np.isfinite(scaling).all() and scaling.all() else np.ones_like(scaling)

    @cached_property
    def step_factors(self) -> Array:
        """The factors on the entries' steps that make that change of variable: d², with a geometric mean of 1."""
        return (self.scaling / typical(self.scaling)) ** 2

    @cached_property
    def even_scaling(self) -> Array:
        """The same, or 1 for a picture whose maps have columns of one size, where it would only cost memory."""
        even = is_picture(self.space, self.maps) and all(K.squares.even for K in self.maps)
        return np.broadcast_to(1.0, self.space.shape) if even else self.scaling

    @cached_property
    def is_even(self) -> bool:
        """Whether `even_scaling` is known to be 1 throughout."""
        return not any(self.even_scaling.strides)

    def row_scaling(self, block: Block) -> Array | float:
        """Return |K|d, the size of each entry of Kx that goes with that scaling."""
        if block.K.K is None:
            return 1.0 if self.is_even else self.even_scaling.reshape(block.K.range.shape)
        if self.space.entries > HUGE and self.is_even and isinstance(K := block.K.K, Differences) and K.is_isotropic:
            return K.row_size
        if block.key not in self._row_scalings:
            self._row_scalings[block.key] = filled(block.K.magnitudes(self.even_scaling))
        return self._row_scalings[block.key]

    @cached_property
    def _row_scalings(self) -> dict[Any, Array]:
        return {}

    def has_maps_of(self, other: "Model") -> bool:
        """Whether the two differ at most in right sides, bounds, linear costs, and weights that are behind no map."""
        ours, theirs = ([block for own in model.rows for block in own] for model in (self, other))
        return self.space == other.space and len(ours) == len(theirs) and all(map(_same_map, ours, theirs))

    def reuse(self, other: "Model") -> None:
        """Take over the scalings of a model that `has_maps_of` this one, if computing them would give the same."""
        if "scaling" in vars(other) and all(map(_same_hessian, self.blocks, other.blocks)):
            vars(self).update({k: v for k, v in vars(other).items() if k in _SCALINGS})


def in_order(listing: Sequence[Sequence[Block]], order: Iterable[int]) -> list[Block]:
    """Return the blocks of the terms with these indices. The index −1 stands for a term that is zero."""
    return [block for term in order if term >= 0 for block in listing[term]]


def _named(blocks: list[Block], term: int, kind: str) -> list[Block]:
    for index, block in enumerate(blocks):
        block.term, block.key = term, (term, kind, index)
    return blocks


def _turn(tangent: Tangent | Mapped, inner: Action, y: Array, move: Array) -> Array:
    return tangent.turn(inner.adjoint(y), move)


def _same_map(ours: Block, theirs: Block) -> bool:
    if not ours.K.same_as(theirs.K) or (ours.hessian is None) != (theirs.hessian is None):
        return False
    plain = ours.K.K is None and not any(isinstance(block.hessian, Action) for block in (ours, theirs))
    return plain or _same_hessian(ours, theirs)


def _same_hessian(ours: Block, theirs: Block) -> bool:
    a, b = ours.hessian, theirs.hessian
    if a is None or b is None:
        return a is b
    if isinstance(a, Action) or isinstance(b, Action):
        return isinstance(a, Action) and isinstance(b, Action) and ours.factor == theirs.factor and a.same_as(b)
    return ours.factor == theirs.factor and (a is b or np.array_equal(a, b))
