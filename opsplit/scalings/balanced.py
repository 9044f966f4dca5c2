"""A step for each entry that balances its point against its gradient, as the run goes."""

from __future__ import annotations

import math
from itertools import pairwise

import numpy as np

from opsplit.core.arrays import Array, distance, epsilon, in_double, norm
from opsplit.core.balancing import balancing_factor, is_rounding_error
from opsplit.core.part import Part
from opsplit.core.protocols import NextFactors, StepGroups
from opsplit.core.state import State

# An epoch is a multiple of so many iterations, unless a change of steps costs more, and at least this share of the run.
# A picture's best step falls quickly, and would fall too far if it had many epochs.
_EPOCH, _PICTURE_EPOCH = (20, 0.1), (4, 0.2)
_SAMPLE = 20_000  # entries that stand for a picture, which has little room to spare
# With no linear system, a picture's objective falls fastest at a step below the balanced one, and its duals settle at
# one above it. So its target gets a factor that rises from the first of these to the second, by 1 for each `_RAMP`.
_EARLY, _LATE, _RAMP = 0.5, 3, 500
_EPOCHS = 60  # finitely many changes keep the convex guarantee
_CLEAR = 1e-10  # the relative rounding error of the gradient that still leaves room for the default tolerance
_SHARP = 1e-12  # the same for all entries together, which a linear system mixes and magnifies
_SOLVED = 5  # how much more rounding error a linear system leaves in y than a prox does
_QUIET = 1e-3  # an entry that moves by less than this fraction of the typical change says nothing about its step
_STRIDE, _COMMON_STRIDE = 30, 1e4  # the limits on |Δy|/|Δ(γ∇f(y))| in one epoch, for an entry and for the whole vector
_RANGE, _COMMON_RANGE = 1e5, 1e14  # how far the steps may stray from the equilibrated ones


class Balanced(Part):
    """A step for each entry, which starts equilibrated and then follows the run.

    After each epoch, entry j's step moves halfway, on a log scale, toward the ratio of its changes in that epoch:

        γⱼ ← √(γⱼ·|Δyⱼ|/|Δ∇f(y)ⱼ|)

    So an active constraint gets a short step and an inactive one a long step. Epochs lengthen with the run, and each
    may cost a factorisation. They are finitely many and keep the duals, so a convex problem keeps its theorem. Where a
    theorem bounds the longest step, the others could only get shorter, so they stay equilibrated. On a picture, each
    term has one step.

    Example:
        >>> from opsplit import Problem, Solver, prox, scalings, solve
        >>> uneven = Problem(prox.LeastSquares([[1e3, 0.0], [0.0, 1e-3]], [2e3, 3e-3]), prox.NonNegative())
        >>> solve(uneven, Solver(scaling=scalings.Balanced())).solution.round(3).tolist()
        [2.0, 3.0]
    """

    steers = True

    def bind(self, groups: StepGroups, /) -> NextFactors:
        return _Epochs(groups)


class _Epochs:
    def __init__(self, groups: StepGroups) -> None:
        self.groups = groups
        self.own, self.common = np.ones_like(groups.equilibrated), 1.0
        self.every, self.share = _PICTURE_EPOCH if groups.image_blocks else _EPOCH
        self.total = self.length = self.epochs = 0
        self.start: tuple[Array, Array] | None = None
        self.advised = 1.0
        self.sample: Array | slice = slice(None)
        if groups.image_blocks and (size := groups.image_blocks[-1].stop) > _SAMPLE:
            self.sample = np.unique(np.random.default_rng(0).integers(size, size=_SAMPLE))

    def multiply_steps(self, factor: float) -> None:
        """Make all steps so many times as long from the next iteration on. That ends the epoch."""
        self.advised = factor

    def _sampled(self, state: State) -> tuple[Array, Array]:
        return in_double(state.y[self.sample]), in_double(state.x_before[self.sample])

    def _relative_sizes(self, change: Array) -> Array:
        """Return the root mean square of a change on each group, over that of the whole. It is known on the sample."""
        whole = norm(change) / math.sqrt(change.size)
        if isinstance(self.sample, slice):
            return self.groups.sizes(change) / whole
        blocks = self.groups.image_blocks
        ends = np.searchsorted(self.sample, [0, *(block.stop for block in blocks)])
        sizes = [norm(change[start:end]) / math.sqrt(end - start or 1) for start, end in pairwise(ends.tolist())]
        return np.array([size / whole for size in sizes])

    def __call__(self, state: State | None) -> Array | None:
        if state is None:
            return self.groups.equilibrated
        if self.epochs == _EPOCHS or self.groups.cost == math.inf:
            return None
        self.total, self.length = self.total + 1, self.length + 1
        if self.advised != 1:
            self.common, self.advised = self.common * self.advised, 1.0
            self.start, self.length, self.epochs = None, 0, self.epochs + 1
            return self.common * self.own * self.groups.equilibrated
        if self.start is None:
            self.start = self._sampled(state)
            self.interval = max(self.every, int(self.groups.cost))
        if self.length % self.interval or self.length < self.share * self.total:
            return None
        (y, x), (y_now, x_now) = self.start, self._sampled(state)
        point, gradient = y_now - y, x_now - x
        gradient -= point
        self.start, self.length = None, 0
        self.epochs += 1
        eps = epsilon(state.y)
        has_moved = not is_rounding_error(max(norm(point), norm(gradient)), norm(x), eps)
        if eps > epsilon(y):  # what rounding does in 32 bits is mended by going on in 64, and not by other steps
            return self._moved(point, gradient) if has_moved else None
        # Equations that disagree by rounding error make the duals drift for ever. To follow that with ever shorter
        # steps would bury them in the error of y over the step, so the steps go back to where that is small.
        if is_rounding_error(state.residual, _SOLVED * (size := norm(state.y)), eps):
            blur = eps * size / (distance(state.x_before, state.y) or math.inf)
            if blur > _SHARP and self.common < _COMMON_RANGE:
                self.common = min(self.common * min(blur / _SHARP, _COMMON_STRIDE), _COMMON_RANGE)
                return self.common * self.own * self.groups.equilibrated
        if has_moved:
            return self._moved(point, gradient)
        # The changes are only rounding error. Lengthen the steps at which the error of y swamps (x − y)/γ.
        too_short = eps * self.groups.sizes(state.y) > _CLEAR * distance(state.x_before, state.y) / math.sqrt(
            state.y.size
        )
        self.own = np.where(too_short, np.minimum(self.own * _STRIDE**2, _RANGE), self.own)
        return self.common * self.own * self.groups.equilibrated if too_short.any() else None

    def _moved(self, point: Array, gradient: Array) -> Array:
        """Return the factors after an epoch with these changes of y and of γ∇f(y)."""
        primal, dual = (norm(change) / math.sqrt(change.size) for change in (point, gradient))
        bias = min(_EARLY + self.total / _RAMP, _LATE) if self.groups.image_blocks and not self.groups.cost else 1.0
        self.common *= balancing_factor(bias * primal, dual, math.sqrt(_COMMON_STRIDE))
        self.common = min(max(self.common, 1 / _COMMON_RANGE), _COMMON_RANGE)
        if primal and dual:
            ratios = (self._relative_sizes(point) + _QUIET) / (self._relative_sizes(gradient) + _QUIET)
            self.own = (self.own * np.sqrt(ratios.clip(1 / _STRIDE, _STRIDE))).clip(1 / _RANGE, _RANGE)
        factors: Array = self.common * self.own * self.groups.equilibrated
        return factors
