"""The test of optimality. For Σ hᵢ(uᵢ) with uᵢ = Kᵢx − bᵢ, and any duals yᵢ, it takes one fresh prox of each block:

    pᵢ = prox(hᵢ, uᵢ + tᵢyᵢ, tᵢ)        sᵢ = yᵢ + (uᵢ − pᵢ)/tᵢ ∈ ∂hᵢ(pᵢ)

A block with a gradient has pᵢ = uᵢ and sᵢ = ∇hᵢ(uᵢ). x is optimal, or stationary, when uᵢ = pᵢ and Σ Kᵢᴴsᵢ = 0.
For a concave hᵢ the prox is that of −hᵢ, at the dual −yᵢ, and the same conditions say that x is critical.
"""

import math
from dataclasses import dataclass
from typing import Literal

import numpy as np

from opsplit.certificates.conditioning import Conditioning, conditioning, loose_under
from opsplit.certificates.gap import Figures, Residuals, fenchel_gap, gap_test, has_gap_test
from opsplit.certificates.resolution import hides_the_data
from opsplit.certificates.scales import FLOOR, LENGTHS, LONG, UNCANCELLED, Scales, worst_ratio
from opsplit.certificates.turning import Turning, turning
from opsplit.core.arrays import SINGLE, Array, in_double, inner, norm
from opsplit.core.caching import cached_property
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
    """How far a point and its duals are from optimal, for a sum of terms h(Kx − b).

    `certify` returns one, and a result holds one. Each figure is relative. Of the two tests that the manual's page on
    endings defines, it reports the one with the smaller optimality. A large picture in 32 bits gets the gap test alone,
    which then adds 5e-7 for its own rounding.

    Attributes:
        primal: The primal residual: how far each Kx − b is from a point at which its dual is a subgradient.
        dual: The dual residual, Σ Kᴴy. In the gap test, what that may add to the objective.
        gap: What the primal residual adds to the objective.
        optimality: The number that a tolerance is held against, from 2e-16 to 1.
        test: "KKT", whose optimality is the largest of the three; or "gap", whose optimality is the larger of `primal`
            and `dual + gap`.
        duals: For each term, a subgradient y of its h, in the shape of Kx.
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


class Candidate:
    """A point in the user's variable, with duals. It is measured only as far as the question asked of it needs.

    A large picture whose point and duals are in 32 bits `is_single`. It gets the gap test alone, in those 32 bits,
    since the KKT test would hold some fifty copies of it. Floating-point warnings have to be off.
    """

    _kkt_figures: Figures | None = None  # once the KKT test has run to its end

    def __init__(self, model: Model, x: Array, duals: Duals, basis: Model | None = None) -> None:
        self.given, self.model, self.x = model.given, model.given.linearised(x), x
        basis = basis or centred(self.model)
        stays_single = basis is self.model and _is_single_picture(basis, x, duals)
        if basis.is_single and not stays_single:
            duals = {key: in_double(y) for key, y in duals.items()}
        self.scales = Scales(basis, x if stays_single else basis.enter(x), expressible(self.model, duals))
        self._blocks = basis.blocks
        self._residuals: dict[Block, Residuals] = {}

    def with_duals(self, duals: Duals) -> "Candidate":
        """Return the candidate at the same point with other duals."""
        if self.model.is_single:  # their precision decides that of the test
            return Candidate(self.given, self.x, duals)
        other = object.__new__(Candidate)  # it shares what the point alone decides, and none of the cached figures
        other.given, other.model, other.x = self.given, self.model, self.x
        other._blocks, other._residuals = self._blocks, {}
        other.scales = self.scales.with_duals(expressible(self.model, duals))
        return other

    @cached_property
    def is_single(self) -> bool:
        return self.scales.is_single

    def in_double(self) -> "Candidate":
        """Return the same candidate, to be measured in 64 bits and by both tests."""
        return self.with_duals({key: in_double(y) for key, y in self.duals.items()}) if self.is_single else self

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
        return block.prox_or_nan(u + step * in_double(self.scales.duals[block]), step)

    def _residuals_of(self, block: Block) -> Residuals:
        if block not in self._residuals:
            self._residuals[block] = self._measure(block)
        return self._residuals[block]

    def _measure(self, block: Block) -> Residuals:
        scales, y = self.scales, self.scales.duals[block]
        if block.has_gradient:
            return Residuals(y, 0.0 if block.facts.smooth or scales.value(block) < math.inf else math.inf)
        if block.facts.inexact:  # a fresh prox would show nothing, so its dual is taken on trust
            return Residuals(y)
        if block.subtracted and not hasattr(block.subtracted.op, "prox"):  # its dual is its own subgradient at x
            return Residuals(y, 0.0 if math.isfinite(scales.value(block)) else math.inf)
        if scales.is_at_zero and 0 < scales.largest_dual < math.inf:
            return Residuals(y, self._at_every_length(block))
        u, step = in_double(scales.arguments[block]), scales.step(block)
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
            return Residuals(y + move / step if y.any() else y, primal, gap)
        subgradient = y - move / step if block.subtracted else y + move / step
        if primal < FLOOR and scales.has_no_dual_scale(block):
            primal = max(primal, self._at_every_length(block))
        if not (primal < math.inf and residual.any()):
            return Residuals(subgradient, primal)
        if is_convex and (gap := fenchel_gap(scales, block, point + residual, point, subgradient)) < math.inf:
            return Residuals(subgradient, primal, gap)
        return Residuals(subgradient, primal, max(inner(np.abs(subgradient), np.abs(residual)), least))

    def _at_every_length(self, block: Block) -> float:
        """Return the worst residual over all steps, for where x or the duals give the step no scale.

        At each it is the least of three: the move relative to u, the change relative to y, and the relative gap.
        A nonconvex term is followed only until its prox jumps.
        """
        scales, u, y = self.scales, self.scales.arguments[block], self.scales.duals[block]
        dual_scale = scales.of_block_dual(block, FLOOR * scales.scaled_largest(scales.dual_sizes[0]))
        u, y = in_double(u), in_double(y)
        at_u, before, figures = block.value(u), math.inf, []
        objective = scales.resolved_objective
        for step in (LENGTHS / (dual_scale.max() or 1.0)).tolist():
            if not math.isfinite(norm(point := self._prox(block, u, step))):
                continue
            gap = at_u - (0.0 if block.is_set else block.value(point)) - inner(y, u - point)
            has_jumped = math.inf > gap > LONG / FLOOR * max(before, _EPS * scales.objective)
            if has_jumped and not (block.facts.convex or block.subtracted):
                break
            sizes = np.maximum(scales.of_argument(block) + np.abs(point), step * dual_scale)
            before, share = abs(gap), abs(gap) / objective if objective else math.inf
            share += _EPS * abs(at_u) / (objective or math.inf) if scales.outliers else 0.0
            figures.append(float(np.fmin(worst_ratio(np.abs(u - point), sizes), share)))
        return max(figures, default=math.inf)

    def _dual_residual(self, subgradients: list[Array], enough: float) -> float:
        """Return Σ Kᴴs over its scale, in each entry and along x; or some figure above `enough`."""
        scales = self.scales
        residual, scale = np.abs(scales.adjoint_sum(dict(zip(self._blocks, subgradients, strict=True)))), scales.of_dual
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
            has_adjoint = block.turn is None and block.K.is_matched
            derivative += inner(s, product) if has_adjoint else inner(block.K.adjoint(s), scales.x)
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

    def _kkt(self, enough: float) -> Figures | None:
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
        gap = _relative(gap, scales.objective)
        if gap > enough:
            return None
        primal = max(own.primal for own in each)
        return Figures(1.0 if hides_the_data(scales, max(primal, dual, gap)) else primal, dual, gap)

    @cached_property
    def gap_figures(self) -> Figures | None:
        return gap_test(self.scales, self._residuals_of) if has_gap_test(self.model) else None

    @property
    def gap_optimality(self) -> float:
        """The figure of the gap test, or inf where that does not apply."""
        if (figures := self.gap_figures) is None or not all(each < math.inf for each in figures):
            return math.inf
        return max(figures.primal, figures.dual + figures.gap)

    def kkt_optimality(self, enough: float = math.inf) -> float:
        """Return the figure of the KKT test, or inf if it is above `enough`."""
        return math.inf if (figures := self._kkt_within(enough)) is None else max(*figures, _EPS)

    def _kkt_within(self, enough: float) -> Figures | None:
        if self.is_single:
            return None
        if self._kkt_figures is None:
            self._kkt_figures = self._kkt(enough)
        known = self._kkt_figures
        return known if known is None or max(known) <= enough else None

    def _estimated_dual_residual(self) -> float:
        """Return a quick estimate of the KKT test's dual residual, which spares a picture that test."""
        duals = self.scales.duals
        size = sum(block.K.row_size * float(np.abs(y).max()) for block, y in duals.items() if block.hessian is None)
        return float(np.abs(self.scales.adjoint_sum(duals)).max()) / size if size else 0.0

    @cached_property
    def conditioning(self) -> Conditioning:
        """What the columns call for under these duals. A gradient that has all but vanished rests on none."""
        duals = {
            block.key: y
            for block, y in self.scales.duals.items()
            if not (block.has_gradient and norm(y) <= _VANISHED * norm(block.gradient_at_zero) < math.inf)
        }
        return conditioning(self.model, loose_under(self.model, duals))

    def _in_every_basis(self, figures: Figures) -> Figures:
        """Return the worst figures over the variables in which the KKT test has to pass."""
        if max(figures) > _WORTH_A_SEARCH:
            return figures
        if self.conditioning.unresolved is not None:
            return figures._replace(dual=1.0)
        others = (Candidate(self.model, self.x, self.duals, basis)._kkt(math.inf) for basis in self.conditioning.bases)
        return max([figures, *filter(None, others)], key=max)

    @cached_property
    def certificate(self) -> Certificate:
        by_gap = self.gap_optimality
        if self.is_single and by_gap == math.inf:
            return self.in_double().certificate
        duals = by_term(self.model, self.duals)
        costly = by_gap < math.inf and is_picture(self.model.space, self.model.maps)
        if not (self.is_single or (costly and self._estimated_dual_residual() > min(by_gap, FLOOR))):
            figures = self._kkt_within(by_gap if costly else math.inf)
            if figures is not None and max(figures) <= by_gap:
                figures = self._in_every_basis(figures)
                if max(figures) <= by_gap:
                    return Certificate(*figures, min(max(*figures, _EPS), 1.0), "KKT", duals)
        assert self.gap_figures is not None
        return Certificate(*self.gap_figures, min(max(by_gap, _EPS), 1.0), "gap", duals)


def _is_single_picture(model: Model, x: Array, duals: Duals) -> bool:
    """Whether it is a large picture with a gap test, and x and the duals that are no gradients are in 32 bits."""
    if not (model.is_single and x.dtype in SINGLE and is_picture(model.space, model.maps) and has_gap_test(model)):
        return False
    needed = (duals.get(block.key) for block in model.blocks if not block.has_gradient)
    return all(y is not None and y.dtype in SINGLE for y in needed)


def _relative(gap: float, objective: float) -> float:
    """Return a gap over the size of the objective. With no such size, any gap but 0 is infinite."""
    if not gap:
        return 0.0
    if objective and gap < math.inf:
        return gap / objective
    return math.inf


def _vanishing(residual: Array, scale: Array | float, uncancelled: Array) -> float:
    """Return the relative size of a gradient that nothing can cancel, given its size before its own terms cancel.

    Where the minimum is 0, the scale vanishes with the gradient, and their ratio stays near 1. The root falls with the
    error from the first iteration on. It is the larger of the two well before it reaches the default tolerance.
    """
    return min(worst_ratio(residual, scale + UNCANCELLED * uncancelled), math.sqrt(worst_ratio(residual, uncancelled)))
