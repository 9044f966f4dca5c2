"""The scales against which the residuals of a candidate (x, y) are measured, entry by entry.

This module has the constants that the parts of the test of optimality share. Floating-point warnings have to be off.
"""

import math
from collections.abc import Callable, Iterable, Mapping
from copy import copy

import numpy as np

from opsplit.certificates.outliers import Outliers
from opsplit.core import claims
from opsplit.core.arrays import SINGLE, Array, in_double, inner, norm
from opsplit.core.caching import cached_property
from opsplit.core.device import ARRAYS, as_array
from opsplit.linalg.action import Action
from opsplit.linalg.equilibration import filled
from opsplit.linalg.spectrum import random_weights
from opsplit.model.blocks import Block
from opsplit.model.iterate import Duals
from opsplit.model.model import Model
from opsplit.presolve.centring import Centred
from opsplit.presolve.dependence import FEW_COLUMNS
from opsplit.prox.step_arrays import Step

FLOOR = 1e-3
"""δ. No scale is below this share of the largest that is no outlier, after column scaling. This covers zeros."""

ROUNDING = 1e-13
"""ε: the relative change of x that counts as rounding error in 64 bits. In lower precision it is `_ROUNDINGS` eps."""

LONG = 1e4
"""The gap test's step is so many times the KKT test's, and a nonconvex term's so many times shorter.

It also bounds the cancellation that is excused in a gradient.
"""

UNCANCELLED = 1e-5
"""The share of its size before cancellation that is the scale of a gradient which has to vanish by itself."""

_EPS = float(np.finfo(float).eps)
_ROUNDINGS = 4
_PROX_ROUNDINGS, _PROJECTION_ROUNDINGS = 100, 16
_NUDGE = math.sqrt(ROUNDING)  # the relative move by which a gradient is differenced
_ENDLESS = 1e30  # the step where nothing gives a scale: it asks for a minimiser of the term

LENGTHS = LONG ** np.arange(16) / _ENDLESS
"""The steps from the inverse of `_ENDLESS` up to it."""


def worst_ratio(errors: Array, scales: Array) -> float:
    """Return the largest error over its scale, where 0/0 is 0 and NaN is inf."""
    ratios = errors / scales
    if (ratio := float(ratios.max())) != ratio:
        ratio = float(np.where(errors == 0, 0.0, ratios).max())
    return ratio if ratio == ratio else math.inf


def _by_unit(scaling: Array) -> list[tuple[Array, Array]]:
    """Return the entries of x from the smallest unit up, with those units; and then the same for its dual."""
    order = scaling.argsort(axis=None)
    units = scaling.reshape(-1)[order]
    return [(order, units), (order[::-1], 1 / units[::-1])]


def _largest(model: Model, sizes: Array, *, dual: bool) -> Array | float:
    """Return the largest of some sizes after column scaling, scaled back for each entry of x or of its dual.

    A column may be tiny or huge for other reasons than its scale, so no entry lends another more than its own size.
    """
    if model.is_even:
        return float(sizes.max())
    of_x, of_dual = model.once("units", lambda: _by_unit(model.even_scaling))
    order, units = of_dual if dual else of_x
    ordered, largest = sizes.reshape(-1)[order], np.empty_like(sizes, float, shape=sizes.size)
    scaled_down = np.maximum.accumulate((ordered / units)[::-1])[::-1] * units
    largest[order] = np.maximum(np.maximum.accumulate(ordered), scaled_down)
    return largest.reshape(sizes.shape)


def _shifted(block: Block, product: Array) -> Array:
    return product - block.offset_for(product) if block.is_shifted else product


class _OnDemand(dict[Block, Array]):
    """An array for each block, which is computed when it is missing."""

    def __init__(self, compute: Callable[[Block], Array]) -> None:
        self.compute = compute

    def __missing__(self, block: Block) -> Array:
        self[block] = found = self.compute(block)
        return found


class Scales:
    """The sizes of a candidate. x is in the model's own variable, and in 64 bits unless the candidate `is_single`.

    Attributes:
        products: Kx for each block.
        arguments: Kx − b for each block.
        duals: For each block, y. With a gradient that is the gradient, moved toward the given dual as far as rounding
            error allows.
        outliers: Finds the entries that set no scale for the others. It is None if the data have no such entry.
    """

    def __init__(self, model: Model, x: Array, given: Duals) -> None:
        self.model, self.x, self.is_at_zero = model, x, not x.any()
        self.eps = max(ROUNDING, _ROUNDINGS * model.eps)
        self.is_single = x.dtype in SINGLE
        self.products = products = _OnDemand(lambda block: block.product(x))
        self.arguments = _OnDemand(lambda block: _shifted(block, products[block]))
        self.outliers = None if (data := model.outlying_data) is None else Outliers(model, data, x)
        self._sizes: dict[Block, Array] = {}
        self._values: dict[Block, float] = {}
        self._gradients = {block: self._gradient(block) for block in model.blocks if block.has_gradient}
        self._gradient_errors: dict[Block, Array] = {}
        self._residual_errors: dict[Block, Array] = {}
        self._gradient_sizes: dict[Block, Array] = {}
        self.duals = {block: self._dual(block, given.get(block.key)) for block in model.blocks}

    def with_duals(self, given: Duals) -> "Scales":
        """Return the scales of the same point with other duals. The two share what depends on the point alone."""
        other = copy(self)
        for name in ("dual_sizes", "of_dual", "largest_dual", "_steep", "_has_scaled_floor"):
            vars(other).pop(name, None)
        other.duals = {block: self._dual(block, given.get(block.key)) for block in self.duals}
        return other

    def release(self, block: Block) -> None:
        """Free a block's argument. It is computed again if it is asked for."""
        self.products.pop(block, None)
        self.arguments.pop(block, None)

    def _gradient(self, block: Block) -> Array:
        gradient = block.gradient(self.arguments[block])
        if self.is_single and block.hessian is not None:
            self.release(block)
        return gradient

    def adjoint_sum(self, vectors: Mapping[Block, Array]) -> Array:
        """Return Σ Kᴴs."""
        total = np.zeros_like(self.x)
        for block, s in vectors.items():
            total += block.K.adjoint_again(s)
        return total

    def scaled(self, gradient: Array) -> Array:
        """Return a vector in the space of Kᴴy after column scaling."""
        return gradient if self.model.is_even else gradient * self.model.even_scaling

    def _dual(self, block: Block, given: Array | None) -> Array:
        if not block.has_gradient:
            if block.subtracted and (given is None or not hasattr(block.subtracted.op, "prox")):
                return block.tangent(self.arguments[block])
            return block.K.range.zeros() if given is None or self.model.only_sets else given
        gradient = self._gradients[block]
        if given is None or self.is_single or np.array_equal(given, gradient):
            return gradient
        # Within the error, the given dual comes back exactly. So a certificate's own duals give it again.
        within = np.abs(given - gradient) <= self.gradient_error(block)
        return np.where(within, given, gradient) if within.any() else gradient

    def value(self, block: Block) -> float:
        """Return h(Kx − b). A set counts as met."""
        if block not in self._values:
            self._values[block] = 0.0 if block.is_set else block.value(self.arguments[block])
        return self._values[block]

    @cached_property
    def objective(self) -> float:
        """The size of the objective. A derivative's vanishing columns may make all of it look like outliers."""
        size = sum(map(self.of_value, self.model.blocks))
        if size or not self.model.has_derivatives:
            return size
        return sum(own for block in self.model.blocks if (own := abs(self.value(block))) < math.inf)

    @cached_property
    def resolved_objective(self) -> float:
        """The same without the values that the rounding of x alone makes up, as it does far along a null vector."""
        resolved = 0.0
        for block in (block for block in self.model.blocks if self.of_value(block)):
            u, value = self.arguments[block], self.value(block)
            nudged = (u * (1 + self.eps * random_weights(u.shape, seed)) for seed in range(2))
            if all(abs(block.value(each) - value) <= FLOOR * abs(value) for each in nudged):
                resolved += self.of_value(block)
        return min(resolved, self.objective) or self.objective

    def of_value(self, block: Block) -> float:
        """Return the magnitude of a block's value without the summands that are outliers, or 0 if it is infinite."""
        size = abs(self.value(block))
        if size and (marks := self.outlying_summands(block)) is not None:
            size = min(size, abs(block.value(self.at_anchor(block, marks, self.arguments[block]))))
        return size if size < math.inf else 0.0

    def outlying_summands(self, block: Block) -> Array | None:
        """Mark the entries of a block's argument that would swamp the others in its value, if there are any."""
        if self.outliers is None:
            return None
        return self.outliers.of_summands(block, self.arguments[block], self._steep)

    def at_anchor(self, block: Block, marks: Array, u: Array) -> Array:
        """Return an argument with the marked entries moved to where the block is least."""
        assert self.outliers is not None
        return np.where(marks, self.outliers.data[block].anchor, u)

    @cached_property
    def _steep(self) -> Array:
        assert self.outliers is not None
        if not self.outliers.may_be_steep:
            return np.zeros_like(self.outliers.of_x)
        return self.outliers.of_slopes(self.dual_sizes[1])

    def ordinary(self, sizes: Array, *, dual: bool) -> Array:
        """Return sizes in the space of x with 0 for each outlier: of x, or with `dual` of the objective's slopes."""
        if self.outliers is None or not (marks := self._steep if dual else self.outliers.of_x).any():
            return sizes
        return np.where(marks, 0, sizes)

    def largest(self, sizes: Array, *, dual: bool = False) -> Array | float:
        """Return `_largest` of the sizes that are no outliers."""
        return _largest(self.model, self.ordinary(sizes, dual=dual), dual=dual)

    def scaled_largest(self, sizes: Array) -> float:
        """Return the largest ordinary size in the space of Kᴴy, after column scaling."""
        return float(self.scaled(self.ordinary(sizes, dual=True)).max())

    @cached_property
    def of_x(self) -> Array:
        """The size of each entry of x."""
        sizes = in_double(np.abs(self.x))
        return np.maximum(sizes, FLOOR * self.largest(sizes), out=sizes)

    def of_argument(self, block: Block) -> Array:
        """Return |K||x| + |b|, the size of each entry of a block's argument before its terms cancel."""
        if block not in self._sizes:
            sizes = block.K.magnitudes(self.of_x)
            if self._is_of_x_itself(block):  # a floor on a nearly dependent column would be vast in x
                own = np.abs(self.products[block]).reshape(self.x.shape)
                floors = FLOOR * _largest(self.model.given, own, dual=False)
                sizes = np.minimum(sizes, np.maximum(own, floors).reshape(sizes.shape))
            if self.outliers is not None and not (block.is_set or block.has_gradient):
                sizes = sizes + np.abs(self.outliers.data[block].anchor)  # a b that is inside the term
            self._sizes[block] = sizes + np.abs(block.offset) if block.is_shifted else sizes
        return self._sizes[block]

    def _is_of_x_itself(self, block: Block) -> bool:
        """Whether a block has a map only because the model is in another variable."""
        return isinstance(self.model, Centred) and self.model.is_change(block.K)

    def residual_rounding(self, block: Block) -> Array | float:
        """Return the part of a block's primal residual that has no cost, since no x in its precision could mend it."""
        if self.outliers is None:
            return self.cancelled(block)
        sizes = self.of_argument(block)
        return as_array(self.cancelled(block) + self.eps * (sizes - self.outliers.capped(block, sizes)))

    def _of_whole_argument(self, block: Block) -> Array:
        """Return the same for a prox that takes one step, which the outliers must not set."""
        sizes = self.of_argument(block)
        return sizes if self.outliers is None else self.outliers.capped(block, sizes)

    def least_cost(self, block: Block, move: Array) -> float:
        """Return what the objective's largest gradient makes of a constraint's worst violation.

        Far from the origin a violation is relatively small, and one with no multiplier would add nothing to the gap.
        """
        if not (self.is_constraint(block) and move.any()):
            return 0.0
        steepest = self.scaled_largest(self.dual_sizes[1])
        return float(steepest * (np.abs(move) / self.model.row_scaling(block)).max())

    def cancelled(self, block: Block) -> Array | float:
        """Return the error in a block's argument from rounding the entries of x that cancel in it."""
        if not isinstance(self.model, Centred):
            return 0.0
        return _ROUNDINGS * self.model.eps * block.K.magnitudes(self.model.cancelled(self.x))

    def prox_error(self, block: Block) -> Array:
        """Return the rounding error in each entry of a block's prox, which is in 64 bits and may mix entries."""
        sizes = self.of_argument(block)
        if block.takes_one_step:
            sizes = np.maximum(sizes, self._mixed_size(block))
        elif block.ties is not None:
            sizes = block.group_norms(sizes)
        return (_PROJECTION_ROUNDINGS if block.is_set else _PROX_ROUNDINGS) * _EPS * sizes

    def _mixed_size(self, block: Block) -> float:
        """Return the size whose rounding a prox that mixes all its entries may spread to each of them.

        That is the norm of its argument. A half-space with no multiplier sees only its own row's share of that, so a
        large entry on which it hardly depends excuses no violation.
        """
        sizes = self._of_whole_argument(block)
        rows = claims.rows_of(block.op, sizes.shape) if block.is_set and not self.duals[block].any() else None
        if rows is None or len(rows) > 1 or not isinstance(row := rows[0].K, ARRAYS) or len(row) > 1:
            return norm(sizes)
        return inner(np.abs(row), sizes) / norm(row)

    def argument_error(self, block: Block) -> Array:
        """Return what the rounding of x does to each entry of a block's argument."""
        sizes = self.of_argument(block)
        if self.outliers is not None and not block.has_gradient and (steep := self.outliers.steep_rows(block)).any():
            # A huge weight would make much of an entry that is only near 0.
            sizes = np.where(steep, block.K.magnitudes(np.abs(self.x)) + np.abs(block.offset), sizes)
        error = self.eps * sizes
        return error + self.cancelled(block) if isinstance(self.model, Centred) else error

    @property
    def subgradient_error(self) -> float:
        """The relative error in a dual that those two excuse. A short step magnifies that of the prox."""
        model = self.model
        is_long = model.has_derivatives and all(h.facts.convex or h.has_gradient for h in model.blocks)
        return self.eps if model.is_convex or is_long else max(self.eps, LONG * _PROX_ROUNDINGS * _EPS)

    def gradient_error(self, block: Block) -> Array:
        """Return what that does to the gradient: ε|∇²h|(|K||x| + |b|).

        Far out along a flat direction this would excuse anything, so the gradient at x = 0 bounds it.
        """
        if block not in self._gradient_errors:
            sizes = self.of_argument(block)
            change = self._change(block, sizes)
            at_zero = self._gradient_near_zero(block)
            error = self.eps * (np.minimum(change, LONG * at_zero) if 0 < at_zero < math.inf else change)
            if isinstance(self.model, Centred):
                error += self.cancelled(block) * change / filled(sizes)
            self._gradient_errors[block] = error
        return self._gradient_errors[block]

    def _gradient_near_zero(self, block: Block) -> float:
        """Return the largest entry of the gradient at x = 0, or if that is not finite, of one far nearer to 0."""
        at_zero, u = float(np.abs(block.gradient_at_zero).max()), self.arguments[block]
        if at_zero < math.inf or not (size := float(np.abs(u).max())) > LONG:
            return at_zero
        return max(float(np.abs(block.gradient(share * u / size)).max()) for share in (0.5, 1))  # one may vanish

    def _change(self, block: Block, sizes: Array) -> Array:
        """Return how far the gradient moves when its argument moves by these sizes."""
        if isinstance(block.hessian, Action):
            return block.factor * block.hessian.magnitudes(sizes)
        if block.hessian is not None:
            return as_array(block.factor * block.hessian * sizes)
        u, gradient, nudge = self.arguments[block], self._gradients[block], max(_NUDGE, self.eps)
        signs = (1.0, -1.0) if block.facts.separable else [random_weights(u.shape, seed) for seed in range(2)]
        changes = [np.abs(block.gradient(u + nudge * sign * sizes) - gradient) for sign in signs]
        return as_array(np.nan_to_num(np.fmax(*changes) / nudge, posinf=0.0))

    def is_constraint(self, block: Block) -> bool:
        """Whether it is a set, or does not say and has the value of one."""
        return block.is_set or (
            block.facts.indicator is None and not block.has_gradient and self.value(block) in (0, math.inf)
        )

    @cached_property
    def dual_sizes(self) -> tuple[Array, Array]:
        """Σ|K|ᴴ|y| over all the blocks, and over those whose duals are no multipliers."""
        sets, functions = np.zeros_like(self.x, float, shape=(2, *self.x.shape))
        for block, y in self.duals.items():
            if block.in_sets is not None:
                sets += block.K.magnitudes(np.abs(y) * block.in_sets, adjoint=True, spare=True)
                y = y * ~block.in_sets
            total = sets if self.is_constraint(block) else functions
            total += self._size_of_adjoint(block, y)
        sets += functions
        return sets, functions

    def _size_of_adjoint(self, block: Block, y: Array) -> Array:
        """Return |K|ᴴ|y|. That of a gradient behind a matrix is kept, for other duals at the same point."""
        if block.has_gradient and self._is_of_x_itself(block):  # what the change of variable cancels is no scale
            return np.abs(block.K.adjoint(y)) + UNCANCELLED * block.K.magnitudes(np.abs(y), adjoint=True, spare=True)
        if y is not self._gradients.get(block) or block.K.stored is None:
            return block.K.magnitudes(np.abs(y), adjoint=True, spare=True)
        if block not in self._gradient_sizes:
            self._gradient_sizes[block] = block.K.magnitudes(np.abs(y), adjoint=True, spare=True)
        return self._gradient_sizes[block]

    @cached_property
    def of_dual(self) -> Array:
        """The scale of each entry of Σ Kᴴy. Multipliers that dwarf the objective's gradients must not hide them."""
        sizes, functions = self.dual_sizes
        if any(self.is_constraint(block) or block.in_sets is not None for block in self.duals) and functions.any():
            sizes = np.minimum(
                sizes, np.maximum(functions, self.scaled_largest(functions) / self.model.even_scaling) / FLOOR
            )
        of_functions = {block: y for block, y in self.duals.items() if not self.is_constraint(block)}
        sizes = np.maximum(sizes, self._within_reach(FLOOR * self.largest(sizes, dual=True), of_functions))
        if not sizes.any():
            sizes += FLOOR * self._value_per_size(self.model.blocks) / self.model.even_scaling
        return sizes

    def _within_reach(self, floors: Array | float, vectors: dict[Block, Array]) -> Array | float:
        """Lower floors in the space of Kᴴy to the most that vectors as large as these could put there, if not 0.

        A column may be tiny in the maps of these blocks, and be scaled by that of a constraint which is not active.
        """
        is_probed = any(block.K.is_matrix_free and block.K.domain.size > FEW_COLUMNS for block in vectors)
        if len(self.model.maps) < 2 or is_probed:  # a transform leaves rounding error in its empty columns
            return floors
        reach = np.zeros_like(self.x, float)
        for block, vector in vectors.items():
            reach += np.abs(vector).max() * np.sqrt(block.K.column_squares)
        return np.where(reach > 0, np.minimum(floors, reach), floors)

    def before_cancelling(self, blocks: Iterable[Block]) -> Array:
        """Return the size of these blocks' part of Σ Kᴴy before the terms of their gradients cancel, at its largest."""
        errors = {block: self.gradient_error(block) for block in blocks if block.has_gradient}
        own = self.residual_error(errors)
        largest = self.largest(self.ordinary(own, dual=False), dual=True)
        return np.maximum(own, self._within_reach(largest, errors)) / self.eps

    def _value_per_size(self, blocks: list[Block]) -> float:
        """Return the values of the functions without a gradient over the size of x, as a scale for their duals."""
        values = sum(self.of_value(block) for block in blocks if not block.has_gradient)
        size = values and float((self.ordinary(self.of_x, dual=False) / self.model.even_scaling).max())
        return values / size if size else 0.0

    @cached_property
    def largest_dual(self) -> float:
        """The largest entry of `of_dual`, after column scaling."""
        return self.scaled_largest(self.of_dual)

    def of_block_dual(self, block: Block, least: float) -> Array:
        """Return the size of each entry of a block's dual, with a floor of `least` after column scaling."""
        sizes = in_double(np.abs(self.duals[block]))
        return np.maximum(sizes, self._least_of_rows(block, least), out=sizes)

    def _least_of_rows(self, block: Block, least: float) -> Array | float:
        """Scale a floor back for each row. It stays as far below what `of_dual` resolves as it is after scaling."""
        floors = least / self.model.row_scaling(block)
        if self.model.is_even or not 0 < self.largest_dual < math.inf or self._has_scaled_floor:
            return floors
        return np.fmin(floors, least / (FLOOR * self.largest_dual) / block.K.magnitudes(1 / self.of_dual))

    @cached_property
    def _has_scaled_floor(self) -> bool:
        return bool((self.of_dual * self.model.even_scaling).min() > FLOOR**2 * self.largest_dual)

    def balanced_step(self, block: Block, least: float) -> Step:
        """Return the size of a block's argument over that of its dual, whose floor is `least`. It loses no digit."""
        if not (0 < least < math.inf and (sizes := self.of_argument(block)).any()):
            return (_ENDLESS if block.facts.convex or block.subtracted else 1.0) / (
                float(np.abs(self.duals[block]).max()) or 1.0
            )
        sizes, dual_scale = filled(sizes), self.of_block_dual(block, least)
        if block.ties is None:
            return np.divide(sizes, dual_scale, out=dual_scale)
        if self.outliers is not None and self._steep.any():  # or a vast dual would shorten the step of its neighbours
            np.minimum(dual_scale, self._least_of_rows(block, max(least, self.largest_dual)), out=dual_scale)
        if block.takes_one_step:
            return norm(filled(self._of_whole_argument(block))) / norm(dual_scale)
        return block.group_norms(sizes) / block.group_norms(dual_scale)

    def step(self, block: Block) -> Step:
        """Return the step of a block's prox. A nonconvex one stays local only at a step short beside its curvature."""
        least = FLOOR * self.largest_dual
        if block.facts.convex or block.subtracted:
            return self.balanced_step(block, least)
        by_value = min(FLOOR * self._value_per_size([block]), LONG * least or math.inf)  # or rounding would hide y
        step = self.balanced_step(block, max(least, FLOOR * self._uncancelled, by_value)) / LONG
        return np.minimum(step, 0.5 / block.concavity) if block.concavity else step

    def has_no_dual_scale(self, block: Block) -> bool:
        """Whether a block's step is so long, or so short, that rounding in its prox may hide the error of the duals."""
        if not self.dual_sizes[0].any() or self.largest_dual < LONG * _EPS * self._value_per_size([block]) / FLOOR:
            return True
        return not (block.facts.convex or block.subtracted) and LONG * self.eps * self._uncancelled > self.largest_dual

    def residual_error(self, blocks: Iterable[Block]) -> Array:
        """Return the rounding error that the gradients of these blocks leave in each entry of Σ Kᴴy."""
        total = np.zeros_like(self.x, float)
        for block in (block for block in blocks if block.has_gradient):
            if block not in self._residual_errors:
                self._residual_errors[block] = block.K.magnitudes(self.gradient_error(block), adjoint=True)
            total += self._residual_errors[block]
        return total

    @cached_property
    def _uncancelled(self) -> float:
        """The largest gradient before its terms cancel, after column scaling."""
        return self.scaled_largest(self.ordinary(self.residual_error(self.model.blocks), dual=False)) / self.eps
