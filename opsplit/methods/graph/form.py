"""The variable of the graph form: a block Kᵢx for each function that is not quadratic, and its groups of steps."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from itertools import accumulate

import numpy as np

from opsplit import prox
from opsplit.core.arrays import Array, in_precision_of, inner, norm
from opsplit.core.caching import cached_property
from opsplit.core.device import as_array
from opsplit.linalg import as_map
from opsplit.linalg.about_a_point import AboutAPoint
from opsplit.linalg.action import Action, Space
from opsplit.linalg.equilibration import filled, typical
from opsplit.linalg.graph_system import GraphSystem, Route, Weights
from opsplit.linalg.products import product
from opsplit.linalg.routes import is_picture, route_for, sparse_route, symbols_of
from opsplit.methods.graph.losses import WithLosses
from opsplit.methods.graph.pictures import Split, diagonalised
from opsplit.model.blocks import Block
from opsplit.model.iterate import Duals
from opsplit.model.model import Model, in_order

_EQUATION = 1e-3  # the factor on the step of an equation, which is always active and so is enforced almost exactly
_FREE = 1e4  # the same for an entry with no term, which is never active. Its block only keeps the system nonsingular
_ZERO = prox.Zero()


def system_of(
    space: Space, quadratics: Sequence[Block], blocks: Sequence[Block], *, single: bool = False
) -> GraphSystem:
    linear = space.full(space.size, 0, np.float32 if single else float)
    diagonal: Weights = 0.0
    hessians: list[tuple[Action, float]] = []
    fits: list[tuple[Action, Weights]] = []
    for block in quadratics:
        linear += space.flat(block.K.adjoint(_gradient_at_zero(block, linear)))
        if isinstance(block.hessian, Action) and block.K.K is not None:
            K, Q = (each.dense if each.is_matrix_free else each.matrix() for each in (block.K, block.hessian))
            hessians.append((Action(as_map("Q", product(K.T, product(Q, K))), space, space), block.factor))
        elif isinstance(block.hessian, Action):
            hessians.append((Action(block.hessian.K, space, space), block.factor))
        elif block.hessian is not None and block.K.K is None:
            diagonal += _in_precision(linear, _diagonal(block, space))
        elif block.hessian is not None and np.any(block.hessian):
            fits.append((block.K, _in_precision(linear, block.K.range.spread(block.factor * block.hessian))))
    return GraphSystem(space, linear, diagonal, hessians, fits, [block.K for block in blocks])


def _gradient_at_zero(block: Block, like: Array) -> Array:
    if not block.K.range.keeps(like):
        return block.gradient_at_zero
    zero = block.K.range.zeros(like)
    return block.gradient(zero - block.offset_for(zero) if block.is_shifted else zero)


def _in_precision(linear: Array, weights: Weights) -> Weights:
    """Return weights in the precision of a system's linear term."""
    return in_precision_of(linear, weights) if np.ndim(weights) else weights  # type: ignore[arg-type]


def _diagonal(block: Block, space: Space) -> Weights:
    weights = block.factor * as_array(block.hessian)
    spread: Weights = space.spread(weights.reshape(space.shape) if weights.ndim else weights)
    return spread


def _losses_beside_one(blocks: Sequence[Block]) -> list[Block]:
    """Return the smooth convex blocks, if that leaves one block whose map could be onto."""
    others = [block for block in blocks if not (block.has_gradient and block.facts.smooth and block.facts.convex)]
    alone = len(others) == 1 and others[0].K.range.size <= others[0].K.domain.size
    return [block for block in blocks if block is not others[0]] if alone else []


class _Groups:
    """The entries of one block that share a step: each on its own, all together, or by `labels`."""

    def __init__(self, block: Block, *, together: bool, columns: int) -> None:
        self.space = space = block.K.range
        self.labels = None if together else block.ties
        if not together and columns > 1:
            rows = np.arange(space.entries) // columns
            ties, self.labels = self.labels, rows
            together = ties is not None and np.unique(ties * space.entries + rows).size > ties.max() + 1
        self.count = 1 if together else space.entries if self.labels is None else int(self.labels.max()) + 1

    def means(self, values: Array) -> Array:
        values = values.reshape(-1)
        if self.count == 1 or self.labels is None:
            return values.mean(keepdims=True) if self.count == 1 else values
        means: Array = np.bincount(self.labels, values) / np.bincount(self.labels)
        return means

    def mean_squares(self, flat: Array) -> Array:
        if self.count == 1:
            return np.array([inner(flat, flat) / flat.size])
        return self.means((flat * flat).reshape(-1, 2).mean(axis=1) if self.space.is_complex else flat * flat)

    def entries(self, factors: Array) -> Array | float:
        if self.count == 1:
            return float(factors[0])
        return (factors if self.labels is None else factors[self.labels]).reshape(self.space.shape)


class GraphForm:
    """What stays the same through a run in the graph form, whatever its steps. It is what a scaling is bound to.

    Args:
        scaled: Whether entries will have their own steps.
        regularised: Whether the run takes any step, so that f need not be smooth. Then x may get a block of its own
            to keep the system regular, and the factors may change.
        route: That of an earlier form whose model has the same maps. It is kept if it suits this one.
        factored: Whether a picture is treated like any other problem, by a sparse factorisation if its maps allow.

    Attributes:
        smooth: The model's blocks that f stands for: the quadratics, and the `losses`.
        losses: The smooth blocks that f takes in, although they are not quadratic.
        solved: Those of `smooth` that the linear system holds. A block of no term stands for the others.
        answer: The index of the block whose prox gives the solution. With none, the linear system does.
    """

    def __init__(
        self,
        model: Model,
        order: Sequence[int],
        *,
        scaled: bool,
        regularised: bool,
        route: Route | None = None,
        factored: bool = False,
    ) -> None:
        self.model, self.order, space = model, order, model.space
        every = in_order(model.parts, order)
        self.is_picture = not factored and is_picture(space, model.maps)
        if scaled and not self.is_picture:
            every = in_order(model.rows, order)
        if scaled and regularised:  # such a block would only hold x back
            every = [block for block in every if not block.is_zero]
        quadratics = [block for block in every if block.hessian is not None]
        others = [block for block in every if block.hessian is None]
        self.losses = [] if regularised else _losses_beside_one(others)
        split = Split(quadratics, [block for block in others if block not in self.losses])
        # Factorisations need 64 bits, and so do the proofs of a nonconvex run.
        single = model.is_single and self.is_picture and model.is_convex and model.given is model and not self.losses
        system = system_of(space, *split, single=single)
        symbols = None if factored else symbols_of(system)
        if symbols and scaled and model.is_convex and self.is_picture:
            given, split = split, diagonalised(split, system, partial(system_of, space), symbols)
            system = system if split is given else system_of(space, *split, single=single)
        self.blocks, self.smooth, self.solved = split.blocks, quadratics + self.losses, split.solved + self.losses
        if not self.blocks or (regularised and not self._is_regular(system)):
            self.blocks.append(Block(_ZERO, Action(None, space, space)))
            system = replace(system, blocks=[block.K for block in self.blocks])
        self.system, self.may_change = system, regularised
        if self.losses:
            self.route: Route = WithLosses(system, self.losses)
        elif route is not None and route.adopt(system):
            self.route = route
        else:
            self.route = (sparse_route(system) if factored else None) or route_for(system, symbols)
        if single and not self.route.uniform:  # a step for each entry spans more orders than 32 bits resolve
            self.widen()
        self.image_blocks = system.slices if self.route.uniform and self.is_picture else []
        together = self.route.uniform or not scaled
        self.groups = [_Groups(block, together=together, columns=self.route.columns) for block in self.blocks]
        self.ends = list(accumulate([groups.count for groups in self.groups]))
        plain = [i for i, block in enumerate(self.blocks) if block.K.is_identity and not block.facts.differentiable]
        self.answer = plain[-1] if plain else None

    def widen(self) -> None:
        """State the system in 64 bits, if it is in 32."""
        if self.system.is_single:
            self.system = system_of(self.model.space, self.solved, self.blocks)
            self.route = route_for(self.system)

    def solve_about(self, x: Array) -> None:
        """From now on, solve the linear system for the move from this x."""
        space, gradient = self.model.space, np.zeros_like(x)
        for block in self.solved:
            gradient += block.K.adjoint(block.gradient(block.argument(x)))
        self.route = AboutAPoint(self.route, space.flat(x), space.flat(gradient))

    def _is_regular(self, system: GraphSystem) -> bool:
        """A picture's routes also take a singular system, which has a solution unless a linear term tilts it."""
        if system.has_full_diagonal or any(K.is_identity for K in system.blocks):
            return True
        return self.is_picture and not any(map(_may_tilt, self.solved))

    def rows(self, block: Block, squared_scaling: Array) -> Array:
        if block.K.K is None:
            return squared_scaling.reshape(block.K.range.shape)
        return filled(block.K.squares.apply(squared_scaling))

    @cached_property
    def squared_scaling(self) -> Array:
        if self.image_blocks:
            return np.broadcast_to(1.0, self.model.space.shape)
        return self.model.step_factors

    @cached_property
    def equilibrated(self) -> Array:
        if self.image_blocks:
            return np.array([K.row_size**2 or 1.0 for K in self.system.blocks])
        factors = []
        for block, groups in zip(self.blocks, self.groups, strict=True):
            rows = self.rows(block, self.squared_scaling) * (1.0 if self.route.uniform else _activity(block))
            factors.append(rows.ravel() if groups.count == rows.size else np.exp(groups.means(np.log(rows))))
        return np.concatenate(factors)

    def resume(self, factors: Array) -> None:
        """Start from an earlier run's factors. They are clipped, so that their spread cannot grow over many runs."""
        ratios = factors / self.equilibrated
        self.equilibrated = self.equilibrated * ratios.clip(typical(ratios) / _FREE, typical(ratios) * _FREE)

    @cached_property
    def unscaled(self) -> Array:
        """The factors where no scaling sets them: 1, but for the blocks that belong to the linear system."""
        factors = []
        for block, groups in zip(self.blocks, self.groups, strict=True):
            own = (block.term < 0 or block.is_point) and not self.route.uniform
            factor = _activity(block) * typical(self.rows(block, np.ones(self.model.space.shape))) if own else 1.0
            factors.append(np.full(groups.count, factor))
        return np.concatenate(factors)

    @property
    def cost(self) -> float:
        return self.route.cost if self.may_change else math.inf

    def sizes(self, vector: Array, /) -> Array:
        unit = 2.0 ** math.frexp(norm(vector) / 2)[1]  # so that no square overflows
        each = zip(self.groups, self.system.slices, strict=True)
        sizes: Array = np.concatenate([groups.mean_squares(vector[own] / unit) for groups, own in each])
        np.sqrt(sizes, out=sizes)
        sizes *= unit
        return sizes

    def by_block(self, factors: Array) -> list[Array | float]:
        """Return the factors of each block, as a number or in its shape."""
        return [
            groups.entries(factors[end - groups.count : end])
            for groups, end in zip(self.groups, self.ends, strict=True)
        ]

    def typical_step(self, steps: Array) -> float:
        """Return the step that these steps of the groups come to, for the equilibrated variable."""
        return typical(steps / self.equilibrated)

    @cached_property
    def dense(self) -> tuple[Array, Array]:
        """For a small problem, ∇²q and the blocks' maps one above the other, as real matrices."""
        system = self.system
        hessian = np.eye(system.space.size) * system.diagonal
        for Q, factor in system.hessians:
            hessian += factor / 2 * (Q.dense + Q.dense.T)
        for A, weights in system.fits:
            hessian += (A.dense.T * weights) @ A.dense
        return hessian, np.concatenate([K.dense for K in system.blocks])

    def stacked(self, by_key: Duals) -> Array:
        """Return an array for each block, or 0 where there is none, laid end to end."""
        like = self.system.linear
        parts = [by_key[block.key] if block.key in by_key else block.K.range.zeros(like) for block in self.blocks]
        flat = [block.K.range.flat(part) for block, part in zip(self.blocks, parts, strict=True)]
        return np.concatenate(flat, dtype=like.dtype)

    def by_key(self, stacked: Array) -> Duals:
        """Undo `stacked`, for the blocks of terms."""
        each = zip(self.blocks, self.system.slices, strict=True)
        return {block.key: block.K.range.shaped(stacked[own]) for block, own in each if block.term >= 0}


def _may_tilt(block: Block) -> bool:
    """Whether it is a quadratic function that may be linear, and not constant, along some direction."""
    if block.hessian is None or isinstance(block.hessian, Action):
        return block.hessian is not None
    return not np.all(block.hessian) and bool(np.where(block.hessian, 0, block.gradient_at_zero).any())


def _activity(block: Block) -> Array | float:
    """Return the factor on the step of entries that are known beforehand to be always active, or never."""
    if block.bounds is not None and not block.is_point:
        lower, upper = block.bounds
        return np.where(lower == upper, _EQUATION, np.where((lower == -math.inf) & (upper == math.inf), _FREE, 1.0))
    return _FREE if block.term < 0 else _EQUATION if block.is_point else 1.0
