"""The test of optimality. For Σ hᵢ(uᵢ) with uᵢ = Kᵢx − bᵢ, and any duals yᵢ, it takes one fresh prox of each block:

    pᵢ = prox(hᵢ, uᵢ + tᵢyᵢ, tᵢ)        sᵢ = yᵢ + (uᵢ − pᵢ)/tᵢ ∈ ∂hᵢ(pᵢ)

A block with a gradient has pᵢ = uᵢ and sᵢ = ∇hᵢ(uᵢ). x is optimal, or stationary, when uᵢ = pᵢ and Σ Kᵢᴴsᵢ = 0.
For a concave hᵢ the prox is that of −hᵢ, at the dual −yᵢ, and the same conditions say that x is critical.
"""

import math
from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np

from opsplit.certificates.conditioning import Conditioning, conditioning, loose_under
from opsplit.certificates.resolution import hides_the_data
from opsplit.certificates.scales import FLOOR, LENGTHS, LONG, UNCANCELLED, Scales, worst_ratio
from opsplit.certificates.turning import Turning, turning
from opsplit.core.arrays import Array, inner, norm
from opsplit.core.caching import cached_property
from opsplit.linalg.graph_system import PICTURE
from opsplit.linalg.routes import is_picture
from opsplit.model.blocks import Block
from opsplit.model.iterate import Duals, by_term, expressible
from opsplit.model.model import Model
from opsplit.presolve.centring import centred
from opsplit.prox.shrinkage import soft_threshold
from opsplit.prox.step_arrays import Step

_EPS = float(np.finfo(float).eps)
_VANISHED = 1e-8  # the share of its size at x = 0 below which a gradient shows that its own block is at a minimum
_WORTH_A_SEARCH = 0.1  # an optimality above which nearly dependent columns are not sought


@dataclass(frozen=True, eq=False)
class Certificate:
    """How far a point and its duals are from optimal. Each figure is relative, and that of the test that shows most.

    Attributes:
        primal: The primal residual: how far each Kx − b is from a point at which its dual is a subgradient.
        dual: The dual residual, Σ Kᴴy. In the gap test, what that may add to the objective.
        gap: What the primal residual adds to the objective.
        optimality: The number that a tolerance is held against, from 2e-16 to 1.
        test: "KKT", whose optimality is the largest of the three; or "gap", which adds the last two.
        duals: A subgradient for each term, in the range of its map.
    """

    primal: float
    dual: float
    gap: float
    optimality: float
    test: Literal["KKT", "gap"]
    duals: tuple[Array, ...]

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Certificate):
            return NotImplemented
        same = (np.array_equal(a, b, equal_nan=True) for a, b in zip(self.duals, other.duals, strict=False))
        return self._figures() == other._figures() and all(same)

    def __hash__(self) -> int:
        return hash(self._figures())

    def _figures(self) -> tuple[object, ...]:
        return self.primal, self.dual, self.gap, self.optimality, self.test, len(self.duals)

    def __repr__(self) -> str:
        figures = (f"{name}={getattr(self, name):.3g}" for name in ("optimality", "primal", "dual", "gap"))
        return f"Certificate({', '.join(figures)}, test={self.test!r})"


class _Residuals(NamedTuple):
    """What one block's prox shows: s, the relative primal residual, and the block's part of the gap."""

    subgradient: Array
    primal: float = 0.0
    gap: float = 0.0


_Figures = tuple[float, float, float]


class Candidate:
    """A point in the user's variable, with duals. It is measured only as far as the question asked of it needs.

    Floating-point warnings have to be off.
    """

    def __init__(self, model: Model, x: Array, duals: Duals, basis: Model | None = None) -> None:
        self.given, self.model, self.x = model.given, model.given.linearised(x), x
        basis = basis or centred(self.model)
        self.scales = Scales(basis, basis.enter(x), expressible(self.model, duals))
        self._blocks = basis.blocks
        self._residuals: dict[Block, _Residuals] = {}

    def with_duals(self, duals: Duals) -> "Candidate":
        """Return the candidate at the same point with other duals."""
        other = object.__new__(Candidate)
        other.model, other.x, other._blocks, other._residuals = self.model, self.x, self._blocks, {}
        other.given = self.given
        other.scales = self.scales.with_duals(expressible(self.model, duals))
        return other

    @cached_property
    def duals(self) -> Duals:
        return {block.key: y for block, y in self.scales.duals.items()}

    @property
    def subgradients(self) -> Duals:
        """What the fresh proxes have made of the duals."""
        return {block.key: self._residuals_of(block).subgradient for block in self._blocks}

    def unpriced_violation(self, tolerance: float) -> float:
        """Return the constraints' primal residual if the gap is blind to it, or else 0.

        It is blind with no objective, or with no multiplier that a dual residual of this size could tell from 0.
        """
        scales = self.scales
        constraints = [block for block in self._blocks if scales.is_constraint(block)]
        if not (any(scales.duals[block].any() for block in constraints) and scales.objective):
            return max((self._residuals_of(block).primal for block in constraints), default=0.0)
        every, functions = scales.dual_sizes
        if (every - functions > tolerance * scales.of_dual).any():
            return 0.0
        zeros = {block.key: block.K.range.zeros() for block in constraints}
        return self.with_duals({**self.duals, **zeros}).unpriced_violation(tolerance)

    def _prox(self, block: Block, u: Array, step: Step) -> Array:
        if block.subtracted:
            return block.subtracted.prox_or_nan(u - step * self.scales.duals[block], step)
        return block.prox_or_nan(u + step * self.scales.duals[block], step)

    def _residuals_of(self, block: Block) -> _Residuals:
        if block not in self._residuals:
            self._residuals[block] = self._measure(block)
        return self._residuals[block]

    def _measure(self, block: Block) -> _Residuals:
        scales, y = self.scales, self.scales.duals[block]
        if block.has_gradient:
            return _Residuals(y, 0.0 if block.facts.smooth or scales.value(block) < math.inf else math.inf)
        if block.facts.inexact:  # a fresh prox would show nothing, so its dual is taken on trust
            return _Residuals(y)
        if block.subtracted and not hasattr(block.subtracted.op, "prox"):  # its dual is its own subgradient at x
            return _Residuals(y, 0.0 if math.isfinite(scales.value(block)) else math.inf)
        if scales.is_at_zero and 0 < scales.largest_dual < math.inf:
            return _Residuals(y, self._at_every_length(block))
        u, step = scales.arguments[block], scales.step(block)
        point = self._prox(block, u, step)
        if not math.isfinite(norm(point)):
            point = self._prox(block, u, step := step / LONG)
        residual = soft_threshold(u - point, scales.argument_error(block))
        move = soft_threshold(residual, scales.prox_error(block))
        primal = worst_ratio(np.abs(move), scales.of_argument(block) + np.abs(point))
        # A prox's rounding is bounded only in norm, so it excuses no residual in the gap that a dual puts a price on.
        residual, least = residual if y.any() or scales.outliers else move, scales.least_cost(block, move)
        is_convex = block.facts.convex or block.subtracted is not None  # or concave, with the prox of its negative
        if not is_convex:  # so short a step would magnify a primal residual into s, so it is taken twice
            before, point = point, self._prox(block, point, step)
            move = soft_threshold(before - point, scales.prox_error(block))
        if block.is_set:  # 0 is a normal everywhere
            gap = max(inner(np.abs(y), np.maximum(np.abs(u - point) - scales.residual_rounding(block), 0)), least)
            return _Residuals(y + move / step if y.any() else y, primal, gap)
        subgradient = y - move / step if block.subtracted else y + move / step
        if primal < FLOOR and scales.has_no_dual_scale(block):
            primal = max(primal, self._at_every_length(block))
        if not (primal < math.inf and residual.any()):
            return _Residuals(subgradient, primal)
        if is_convex and (gap := self._gap(block, point + residual, point, subgradient)) < math.inf:
            return _Residuals(subgradient, primal, gap)
        return _Residuals(subgradient, primal, max(inner(np.abs(subgradient), np.abs(residual)), least))

    def _gap(self, block: Block, u: Array, point: Array, subgradient: Array) -> float:
        """Return a block's Fenchel gap. Outliers are summed separately, or the others would be lost to rounding."""
        scales = self.scales
        if (marks := scales.outlying_summands(block)) is None:
            return _fenchel_gap(
                block, u, point, subgradient, scales.value(block) if u is scales.arguments[block] else None
            )
        if block.takes_one_step:
            return math.inf
        rest = _fenchel_gap(
            block, scales.at_anchor(block, marks, u), scales.at_anchor(block, marks, point), subgradient
        )
        own = _fenchel_gap(block, np.where(marks, u, point), point, subgradient)
        return rest + max(own - scales.eps * abs(scales.value(block)), 0.0)

    def _at_every_length(self, block: Block) -> float:
        """Return the worst residual over all steps, for where x or the duals give the step no scale.

        At each it is the least of three: the move relative to u, the change relative to y, and the relative gap.
        A nonconvex term is followed only until its prox jumps.
        """
        scales, u, y = self.scales, self.scales.arguments[block], self.scales.duals[block]
        dual_scale = scales.of_block_dual(block, FLOOR * scales.scaled_largest(scales.dual_sizes[0]))
        at_u, before, figures = block.value(u), math.inf, []
        for step in (LENGTHS / (dual_scale.max() or 1.0)).tolist():
            if not math.isfinite(norm(point := self._prox(block, u, step))):
                continue
            gap = at_u - (0.0 if block.is_set else block.value(point)) - inner(y, u - point)
            if not (block.facts.convex or block.subtracted) and math.inf > gap > LONG / FLOOR * max(
                before, _EPS * scales.objective
            ):
                break
            sizes = np.maximum(scales.of_argument(block) + np.abs(point), step * dual_scale)
            before, share = abs(gap), abs(gap) / scales.objective if scales.objective else math.inf
            share += _EPS * abs(at_u) / (scales.objective or math.inf) if scales.outliers else 0.0
            figures.append(float(np.fmin(worst_ratio(np.abs(u - point), sizes), share)))
        return max(figures, default=math.inf)

    def _total(self, subgradients: list[Array]) -> Array:
        parts = (block.K.adjoint_again(s) for block, s in zip(self._blocks, subgradients, strict=True))
        total = np.zeros_like(self.scales.x)
        for part in parts:
            total += part
        return total

    def _dual_residual(self, subgradients: list[Array], enough: float) -> float:
        """Return Σ Kᴴs over its scale, in each entry and along x; or some figure above `enough`."""
        scales = self.scales
        residual, scale = np.abs(self._total(subgradients)), scales.of_dual
        # Multipliers that are vast beside the scale would hide a residual in their own error.
        np.maximum(residual, scales.subgradient_error * (scales.dual_sizes[0] - scale), out=residual)
        if own := self._turning:
            residual, scale = np.maximum(residual - own.error, 0), scale + own.scale
        acting = {block: s for block, s in zip(self._blocks, subgradients, strict=True) if s.any()}
        if (ratio := worst_ratio(residual, scale)) > scales.eps:
            error = scales.residual_error(acting)
            if len(acting) > 1:  # rounding must not excuse a whole subgradient
                error = np.minimum(error, FLOOR * scale)
                ratio = worst_ratio(np.maximum(residual - error, 0), scale)
            else:
                ratio = _vanishing(np.maximum(residual - error, 0), scale, scales.before_cancelling(acting))
        return ratio if ratio > enough or not acting else max(ratio, self._along_x(acting, ratio))

    @cached_property
    def _turning(self) -> Turning | None:
        return turning(self.scales)

    def _along_x(self, subgradients: dict[Block, Array], negligible: float) -> float:
        """Return Σ⟨s, Kx⟩ over Σ⟨|s|, |Kx|⟩ and the objective.

        Far out along a ray, duals that are only rounding error can hide the objective's gradient in every entry of
        Σ Kᴴs. They do not hide it along x, since Kx is small there.
        """
        scales, derivative, size = self.scales, 0.0, 0.0
        for block, s in subgradients.items():
            product = scales.products[block]
            # Of a derivative, only the adjoint need be exact.
            derivative += inner(s, product) if block.turn is None else inner(block.K.adjoint(s), scales.x)
            size += inner(np.abs(s), np.abs(product))
        if own := self._turning:
            derivative, size = max(abs(derivative) - own.error_along_x, 0.0), size + own.scale_along_x
        if not (derivative := abs(derivative)) > max(negligible, scales.eps) * size:
            return 0.0
        error = inner(scales.residual_error(subgradients) + scales.eps * scales.dual_sizes[0], np.abs(scales.x))
        size += scales.objective
        if len(subgradients) == 1:
            return _vanishing(np.array(max(derivative - error, 0.0)), size, np.array(error / scales.eps))
        return max(derivative - min(error, FLOOR * size), 0.0) / size

    def _kkt(self, enough: float) -> _Figures | None:
        """Return the primal residual, the dual residual and the gap; or None once one of them is above `enough`."""
        each = []
        for block in self._blocks:
            each.append(self._residuals_of(block))
            if each[-1].primal > enough:
                return None
        if (dual := self._dual_residual([own.subgradient for own in each], enough)) > enough:
            return None
        scales, gap = self.scales, sum(own.gap for own in each)
        if gap:  # less what the rounding of x does to the objective
            sizes, slopes = scales.ordinary(scales.of_x, dual=False), scales.ordinary(scales.dual_sizes[1], dual=True)
            gap = max(gap - scales.eps * inner(sizes, slopes), 0.0)
        gap = gap and (gap / scales.objective if scales.objective and gap < math.inf else math.inf)
        if gap > enough:
            return None
        primal = max(own.primal for own in each)
        return 1.0 if hides_the_data(scales, max(primal, dual, gap)) else primal, dual, gap

    @cached_property
    def _gap_test(self) -> _Figures | None:
        """The objective's error is at most Σ h(u) + h*(s) − ⟨s, u⟩ plus ⟨Σ Kᴴs, x − x*⟩. A long step gives s ≈ y.

        It is relative to the terms that are not quadratic, so that a constant in the objective buys nothing.
        """
        if not has_gap_test(self.model):
            return None
        scales = self.scales
        others = [block for block in self._blocks if block.hessian is None]
        size = sum(map(scales.of_value, others))
        each = [self._at_a_long_step(block) for block in self._blocks]
        if not size or not (gap := sum(own.gap for own in each) / size) < math.inf:
            return None
        total = self._total([own.subgradient for own in each])
        plain = (block for block in self._blocks if block.K.K is None and block.has_gradient)
        curvature = sum(block.factor * max(block.facts.curvature or 0, 0) for block in plain)
        dual = (length := norm(total)) / size * length / (2 * curvature) if curvature else math.inf
        if dual > gap and _is_like_a_picture(self.model):
            # x − x* is then taken to be in proportion to the dual residual, and 1/δ times as large.
            d, sizes = scales.model.even_scaling, np.zeros(total.shape)
            for block, own in zip(self._blocks, each, strict=True):
                sizes += block.K.magnitudes(np.abs(own.subgradient), adjoint=True, spare=True) if block in others else 0
            share = norm(d * total) / (norm(d * scales.ordinary(sizes, dual=True)) or math.nan)
            dual = min(dual, share * share / FLOOR + abs(inner(total, scales.ordinary(scales.x, dual=False))) / size)
        return max(own.primal for own in each), dual, gap

    def _at_a_long_step(self, block: Block) -> _Residuals:
        u, y = self.scales.arguments[block], self.scales.duals[block]
        if block.has_gradient or block.is_set or not self.scales.value(block) < math.inf:
            return self._residuals_of(block)
        marks = self.scales.outlying_summands(block)
        length = LONG * norm(u if marks is None else np.where(marks, 0, u)) / (norm(y) or math.nan)
        if not 0 < length < math.inf or (marks is not None and block.takes_one_step):
            return self._residuals_of(block)
        step = length if marks is None else np.where(marks, FLOOR**2 * self.scales.step(block), length)
        point = self._prox(block, u, step)
        subgradient = u - point
        subgradient /= step
        subgradient += y
        return _Residuals(subgradient, 0.0, self._gap(block, u, point, subgradient))

    @property
    def gap_optimality(self) -> float:
        """The figure of the gap test, or inf where that does not apply."""
        if (figures := self._gap_test) is None or not all(each < math.inf for each in figures):
            return math.inf
        return max(figures[0], figures[1] + figures[2])

    def kkt_optimality(self, enough: float = math.inf) -> float:
        """Return the figure of the KKT test, or inf if it is above `enough`."""
        return math.inf if (figures := self._kkt_within(enough)) is None else max(*figures, _EPS)

    def _kkt_within(self, enough: float) -> _Figures | None:
        if "_kkt_figures" not in vars(self) and (figures := self._kkt(enough)) is not None:
            self._kkt_figures = figures
        known: _Figures | None = vars(self).get("_kkt_figures")
        return known if known is None or max(known) <= enough else None

    def _estimated_dual_residual(self) -> float:
        """Return a quick estimate of the KKT test's dual residual, which spares a picture that test."""
        duals = self.scales.duals
        size = sum(block.K.row_size * float(np.abs(y).max()) for block, y in duals.items() if block.hessian is None)
        return float(np.abs(self._total([*duals.values()])).max()) / size if size else 0.0

    @cached_property
    def conditioning(self) -> Conditioning:
        """What the columns call for under these duals. A gradient that has all but vanished rests on none."""
        duals = {
            block.key: y
            for block, y in self.scales.duals.items()
            if not (block.has_gradient and norm(y) <= _VANISHED * norm(block.gradient_at_zero) < math.inf)
        }
        return conditioning(self.model, loose_under(self.model, duals))

    def _in_every_basis(self, figures: _Figures) -> _Figures:
        """Return the worst figures over the variables in which the KKT test has to pass."""
        if max(figures) > _WORTH_A_SEARCH:
            return figures
        if self.conditioning.unresolved is not None:
            return figures[0], 1.0, figures[2]
        others = (Candidate(self.model, self.x, self.duals, basis)._kkt(math.inf) for basis in self.conditioning.bases)
        return max([figures, *filter(None, others)], key=max)

    @cached_property
    def certificate(self) -> Certificate:
        duals, by_gap = by_term(self.model, self.duals), self.gap_optimality
        costly = by_gap < math.inf and is_picture(self.model.space, self.model.maps)
        if not (costly and self._estimated_dual_residual() > min(by_gap, FLOOR)):
            figures = self._kkt_within(by_gap if costly else math.inf)
            if (
                figures is not None
                and max(figures) <= by_gap
                and max(figures := self._in_every_basis(figures)) <= by_gap
            ):
                return Certificate(*figures, min(max(*figures, _EPS), 1.0), "KKT", duals)
        assert self._gap_test is not None
        return Certificate(*self._gap_test, min(max(by_gap, _EPS), 1.0), "gap", duals)


def has_gap_test(model: Model) -> bool:
    """Whether it is convex with a norm or a loss behind a map, where the KKT residuals lag far behind the objective."""
    behind = any(block.needs_map and block.hessian is None and not block.is_set for block in model.blocks)
    return behind and model.is_convex and model.is_exact


def _is_like_a_picture(model: Model) -> bool:
    """Whether it is one, or is as large and has columns of about one size. Only then is the gap estimated."""
    large = model.space.entries >= PICTURE
    return is_picture(model.space, model.maps) or (large and float(model.scaling.min()) ** 2 >= FLOOR)


def _vanishing(residual: Array, scale: Array | float, uncancelled: Array) -> float:
    """Return the relative size of a gradient that nothing can cancel, given its size before its own terms cancel.

    Where the minimum is 0, the scale vanishes with the gradient, and their ratio stays near 1. The root falls with the
    error from the first iteration on. It is the larger of the two well before it reaches the default tolerance.
    """
    return min(worst_ratio(residual, scale + UNCANCELLED * uncancelled), math.sqrt(worst_ratio(residual, uncancelled)))


def _fenchel_gap(block: Block, u: Array, point: Array, subgradient: Array, at_u: float | None = None) -> float:
    """Return h(u) − h(p) − ⟨s, u − p⟩, or inf if a value is not finite. Where it is negative, that is its error."""
    gap = (block.value(u) if at_u is None else at_u) - block.value(point) - inner(subgradient, u - point)
    return abs(gap) if math.isfinite(gap) else math.inf
