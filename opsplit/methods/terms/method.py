"""Splitting on the terms one by one, each with its own map, for a scheme that declares `own_terms`."""

import math
from collections.abc import Hashable, Sequence
from copy import copy
from dataclasses import replace
from typing import Any, cast

import numpy as np

from opsplit.core.arrays import HUGE, Array, distance, epsilon, in_double, in_precision_of, norm
from opsplit.core.caching import cached_property
from opsplit.core.errors import OpsplitValueError
from opsplit.core.protocols import Measured, NextFactors, Run, SplittingScheme, StepPolicy
from opsplit.core.state import State, Status
from opsplit.core.traits import (
    backtracked_theorem,
    backtracks,
    fixes_steps,
    initial_method,
    is_stateful,
    measures_curvature,
    needs_short_step,
    objection_of,
    steers,
)
from opsplit.linalg.action import as_real
from opsplit.linalg.equilibration import typical
from opsplit.methods.memory import Start, TermsMemory
from opsplit.methods.splitting import Splitting, checked_factors
from opsplit.methods.stepper import Drift, Parts
from opsplit.methods.terms.groups import Groups
from opsplit.methods.terms.sums import Concave, Sum
from opsplit.methods.terms.unknowns import unknowns_of
from opsplit.methods.terms.views import View
from opsplit.model.blocks import Block
from opsplit.model.clipping import shared
from opsplit.model.iterate import Iterate, duals_on

_FIRST_CHECK_IF_HUGE = 200  # a check then costs some 25 iterations. A small residual still brings one forward
_SAME = 1e-12  # two sets of factors whose ratios agree to this are proportional, up to rounding error
_SCALE_FLOOR = 1e-4  # where the solution is zero, this fraction of the norm of the scheme's state is the residual scale


def _may_keep_single(groups: Groups, step: StepPolicy | None) -> bool:
    """Whether the run compares no values, which needs 64 bits, and its scheme is known to keep a precision."""
    model = groups.model
    return not (groups.copies or backtracks(step) or model.has_products or model.nonlinear or model.concave)


def run_on(groups: Groups, scheme: SplittingScheme, factors: Array | None, x0: Array, step: StepPolicy | None) -> Run:
    """Return the run in the variable that these factors scale. `step` is its policy, if that is known.

    Where the step has to be short, the factors are normalised to keep L as it is, so a proven step stays proven.
    """
    searches = backtracks(step)
    views = groups.views(None if factors is None else checked_factors(factors, sum(groups.counts)))
    if factors is not None and needs_short_step(scheme) and not (searches or measures_curvature(step)):
        before, after = (sum(h.lipschitz for h in each if h.smooth) for each in (groups.unscaled, views))
        views = [view.lengthened(before / after) for view in views] if 0 < before * after < math.inf else views
    only_sets, remembers = groups.model.only_sets, 0 if groups.copies else 4 if searches else measures_curvature(step)
    like = x0 if _may_keep_single(groups, step) and groups.model.space.keeps(x0) else in_double(x0)
    x0, p = in_precision_of(like, like / views[0].columns), Concave([view for view in views if view.concave])
    views = [view for view in views if not view.concave] if p else views
    f = Sum([view for view in views if view.smooth], smooth=True, only_sets=only_sets, remembers=remembers)
    g = Sum([view for view in views if not view.smooth], smooth=False, only_sets=only_sets)
    unknowns = unknowns_of(groups.model, f, g, x0, scaled=factors is not None)
    return Run(f, g, scheme, x0, terms=views, unknowns=unknowns, p=p)


def _is_by_tangents(block: Block) -> bool:
    return block.subtracted is not None and not block.has_gradient


class _AsPair:
    """A state for an adaptive policy or a scaling, with (x_before − y)/γ the subgradient at y. It is made on demand.

    With no term behind a map, y has the variable's shape. Otherwise it is flat, and has each Kx over its map's norm.
    With `copies`, every term is plain and y has the variable once for each.
    """

    def __init__(self, state: State, by_prox: Sequence[View], *, copies: bool) -> None:
        self.iteration, self.step, self.residual = state.iteration, state.step, state.residual
        self._state = state
        self._proxes = [(view, view.tracked.last) for view in by_prox]
        self._copies = len(by_prox) if copies else 1

    def _joined(self, of_x: Array, of_ranges: list[Array]) -> Array:
        return np.concatenate([*map(as_real, (of_x, *of_ranges))]) if of_ranges else of_x

    @cached_property
    def y(self) -> Array:
        points = [h.scale(last.point) / (h.norm or 1.0) for h, last in self._proxes if last and not h.plain]
        return self._joined(self._state.z, [self._state.z] * (self._copies - 1) + points)

    @cached_property
    def x_before(self) -> Array:
        duals = [(h.plain, h.norm * h.rows * last.subgradient) for h, last in self._proxes if last]
        of_x, *others = [dual for plain, dual in duals if plain][: self._copies] or [0 * self._state.z]
        return self.y + self.step * self._joined(of_x, others + [dual for plain, dual in duals if not plain])

    x = property(lambda self: self.x_before)
    z = solution = property(lambda self: self.y)


class OnTerms(Splitting):
    """Its states have a y and a z of the variable's shape, and the scheme's own x.

    Where that x holds more than the variable, y stands in as `x_before`.
    """

    first_check = 50

    def __init__(
        self,
        groups: Groups,
        order: Sequence[int],
        run: Run,
        parts: Parts,
        scaling: NextFactors | None,
        factors: Array | None,
        start: Start,
    ) -> None:
        super().__init__(parts, start.done, scaling)
        self._factors = factors
        if groups.model.space.entries > HUGE and groups.model.maps:
            self.first_check = _FIRST_CHECK_IF_HUGE
        self.groups, self.model, self.order = groups, groups.model, order
        self._initial, self._backtracks = initial_method(parts.scheme), backtracks(parts.step)
        self._backtracks &= not fixes_steps(parts.scheme)
        self._previous: Array | None = None
        duals = duals_on(self.model, [each.block for each in groups.tracked], start.iterate)
        for each in groups.tracked:
            each.first_dual = None if each.block.has_gradient else duals.get(each.block.key)
            if groups.only_proxes and not self.model.has_proxes:
                each.term.start_at(each.block.argument(self.model.enter(start.iterate.x)))
        if isinstance(memory := start.memory, TermsMemory) and memory.scheme == type(parts.scheme).__name__:
            self._begin(run, memory.x, memory.step, None, warm=start.warm)
        else:
            self._begin(run, None, None, None, warm=start.warm)
        if steers(parts.scaling) and self._fixed and self.run.resumed_step and not needs_short_step(parts.scheme):
            self.next_step = self.run.resumed_step
            self._x = self._x if self._initial is None else self._restarted(run.x0)
        if start.warm:
            workspaces = (view.tracked.term.workspace for view in self._by_prox)
            self._catch_up(self.run, [each for each in workspaces if each.error])
            for each in groups.tracked:
                each.taken = []

    def _begin(self, run: Run, x: Array | None, resumed: float | None, step: float | None, *, warm: bool) -> None:
        """Bind the parts. `x` and the `resumed` step are unscaled."""
        self.views = cast(Sequence[View], run.terms)
        self._concave, self.eps = cast(Concave, run.p), epsilon(run.x0)
        first = (self.views or self._concave.views)[0]
        self.is_scaled, self._scaling = first not in self.groups.unscaled, first.columns
        self._by_prox = [view for view in self.views if self.groups.only_proxes or not view.smooth]
        self._typical = typical(np.square(np.atleast_1d(self._scaling)))
        self._update = run.scheme.bind(run)
        self._bind_policy(replace(run, resumed_step=resumed and resumed / self._typical), step)
        if self._initial is None:
            self._x = run.x0 if x is None or np.shape(x) != run.x0.shape else in_precision_of(run.x0, x / self._scaling)
        else:
            self._x = self._restarted(run.x0) if warm else self._initial(self.run, self.next_step)
        self._update = self._accelerated(replace(self.run, x0=self._x), self._update)
        self._first = self._done + 1

    def in_double(self, state: State) -> "OnTerms":
        """Return the same splitting from its latest state and duals, in 64 bits."""
        other, memory = copy(self), self.memory(state)
        run = run_on(self.groups, self.parts.scheme, self._factors, in_double(self._unscale(state.z)), self.parts.step)
        run = replace(run, typical_step=self.run.typical_step)
        other._begin(run, memory.x, memory.step, self.next_step, warm=True)
        other._last = other._previous = None
        return other

    def _restarted(self, z: Array) -> Array:
        """Return the scheme's x for a point and the duals, among which are the gradients there."""
        assert self._initial is not None
        are_read = self.groups.copies or self.groups.only_proxes  # no other built-in scheme reads those gradients
        for view in self.views:
            if are_read and view.smooth and view.tracked.last is None:
                view.tracked.first_dual = view.gradient(view.apply(z)) / view.rows
        return self._initial(replace(self.run, x0=z), self.next_step)

    def _keep_duals(self, state: State) -> None:
        if self._initial is not None:
            self._x = self._restarted(state.z)

    def _rescale(self, state: State, factors: Array) -> None:
        factors, before = checked_factors(factors, sum(self.groups.counts)), self._factors
        self._factors = factors
        if self._fixed and before is not None and np.ptp(ratios := factors / before) <= _SAME * ratios[0]:
            if not needs_short_step(self.parts.scheme):
                self.next_step, self._steady_since = state.step * float(ratios[0]), self._done + 1
                self._keep_duals(state)
            return
        memory = self.memory(state)
        run = run_on(self.groups, self.parts.scheme, factors, self._unscale(state.z), self.parts.step)
        run = replace(run, typical_step=self.run.typical_step)
        self._begin(run, memory.x, memory.step, None if self._fixed else self.next_step, warm=True)
        self._previous = None

    def _as_pair(self, state: State) -> State:
        return cast(State, _AsPair(state, self._by_prox, copies=self.groups.only_proxes))

    def _advance(self, iteration: int, step: float) -> State:
        for each in self.groups.tracked:
            if each.taken:
                each.earlier, each.taken = each.taken[-1], []
        x_next, y, z = updated = self._update(self._x, step)
        if iteration == self._first and not np.shape(y) == np.shape(z) == self.run.x0.shape:
            raise OpsplitValueError(
                f"{type(self.run.scheme).__name__} returned y and z of shapes {np.shape(y)} and {np.shape(z)}, but "
                f"the variable has shape {self.run.x0.shape}. Return (next x, y, z), with the answer as z."
            )
        while self._backtracks and self._backs_off(y, z, iteration):
            step = self.next_step
            x_next, y, z = self._update(self._x, step)
        x, self._x = self._x, x_next
        residual = self._inexact(updated.residual if type(updated) is Measured else self._residual(x, x_next, y, z))
        solution = z if self._report is None else self._report(z)
        if solution is not z:
            residual += distance(solution, z)
        self._previous, self._latest = self._latest if iteration > self._first else None, z
        return State(iteration, x_next, y, z, step, x if x.shape == y.shape else y, solution, residual)

    _latest: Array

    def _backs_off(self, y: Array, z: Array, iteration: int) -> bool:
        """If an iteration fails the policy's test, prepare to take it again. A scheme with a memory loses that."""
        shorter = cast(Any, self._policy).shortened(y, z, self.next_step)
        if shorter is None or not shorter > 0:
            return False
        if not math.isfinite(self.run.f(y)):  # an extrapolation has left the domain, and a shorter step would not help
            y, shorter = self._latest if iteration > self._first else self.run.x0, min(2 * shorter, self.next_step / 2)
        self.next_step = shorter
        self._x = y if self._initial is None else self._restarted(y)
        if is_stateful(self.run.scheme):
            self._update = self.run.scheme.bind(replace(self.run, x0=y))
        return True

    def _residual(self, x: Array, x_next: Array, y: Array, z: Array) -> float:
        """‖z − y‖ may vanish by chance, so the other proxes count too, and the move of a state that holds duals."""
        gaps = [distance(z, y), distance(x_next, x) if x.shape != z.shape else 0.0]
        in_turn = cast(Sum, self.run.g).is_clipped  # then only the last of them is meant to be z
        points = (view.returned for view in self._by_prox if view.plain and not in_turn)
        gaps += [distance(z, point) for point in points if point is not None and point is not y and point is not z]
        return max(gaps) if sum(gaps) < np.inf else sum(gaps)

    def _inexact(self, residual: float) -> float:
        """Tell the inexact proxes of the residual, and return it with their errors."""
        for workspace in [each.term.workspace for each in self.groups.tracked if each.taken]:
            if workspace.tighten:
                workspace.tighten(residual)
            if workspace.error:
                residual += workspace.error()
        return residual

    def memory(self, state: State) -> TermsMemory:
        x = None if self._initial else state.x * self._scaling
        return TermsMemory(type(self.parts.scheme).__name__, x, self.typical_step(state))

    @property
    def evaluations(self) -> int:  # type: ignore[override]
        return sum(each.calls for each in self.groups.tracked)

    proxes = evaluations

    def typical_step(self, state: State) -> float:
        return state.step * self._typical

    def sizes(self, state: State) -> tuple[float, float]:
        of_solution, largest = super().sizes(state)
        return of_solution, max(largest, self._given_to_frames())

    def _given_to_frames(self) -> float:
        """A prox behind a frame leaves rounding error where the answer is 0, which only its argument shows as such."""
        sizes = (norm(each.last.given) for each in self.groups.tracked if each.last and each.behind_frame)
        return max(sizes, default=0)

    def residual_scale(self, state: State) -> float:
        return max(norm(state.y), norm(state.z), _SCALE_FLOOR * max(norm(state.x), self._given_to_frames()))

    def _unscale(self, v: Array) -> Array:
        """Undo the scaling of a point. If it is the result of a prox, return that result, free of rounding error."""
        if not self.is_scaled:
            return v
        for view in self.views:
            if view.plain and view.returned is v and (last := view.tracked.last) and not view.block.is_shifted:
                return last.point
        return in_precision_of(v, v * self._scaling)

    def solution(self, state: State) -> Array:
        return self.model.restore(self._unscale(state.solution))

    def iterate(self, state: State) -> Iterate:
        duals: dict[Hashable, Array] = {}
        points: dict[Hashable, Array] = {}
        for each in self.groups.tracked:
            if (found := each.behind_frame) is not None:
                duals[found[0].key], points[found[0].key] = found[1].subgradient, found[1].point
            elif (last := each.last) is not None:
                duals[each.block.key], points[each.block.key] = last.subgradient, last.point
            elif each.first_dual is not None and (each.block.by_denoiser or _is_by_tangents(each.block)):
                duals[each.block.key] = each.first_dual
            elif each.block.has_gradient and self.model.eps > self.eps:  # the gradient at a rounded x cancels less
                y = self._unscale(state.y)
                duals |= {part.key: part.gradient(part.argument(y)) for part in each.parts}
        g = cast(Sum, self.run.g)
        if any(each.calls and not each.last for each in self.groups.tracked) or g.is_clipped:
            # The proxes were of parts of x, or of one another's results, so they show no subgradients at the solution.
            total = (self._concave.last_subgradient - self.run.f.gradient(state.z)) / self._scaling
            x = self._unscale(state.z)
            duals |= shared([view.block for view in g.in_turn], total, x, norm(x) / (norm(total) or 1.0) or 1.0)
            points = {}
        return Iterate(self.solution(state), duals, points)

    def shown(self, state: State) -> State:
        """A pair shows the scheme's own x if that is a variable. Otherwise each term shows its prox, if it has one."""
        y, z, step = self._unscale(state.y), self._unscale(state.z), self.typical_step(state)
        solution = z if state.solution is state.z else self._unscale(state.solution)
        own = len(self.order) == 2 and state.x.shape == z.shape and state.x.dtype == z.dtype
        views = () if own or cast(Sum, self.run.g).is_clipped else self.views
        plain = {h.block.term: (h.block, h.tracked.last) for h in views if h.plain and h.tracked.last}
        found = [plain.get(term, (None, None)) for term in self.order[:-1]]
        rows = [
            (last.point + block.offset, last.subgradient) if block and last else (y, 0 * y) for block, last in found
        ]
        shown = self.pair_state(state.iteration, step, z, solution, rows, state.residual * math.sqrt(self._typical))
        if not own:
            return shown
        x, x_before = (self.model.restore(self._unscale(v)) for v in (state.x, state.x_before))
        return shown._replace(x=x, x_before=x_before)

    def guarantee(self, state: State, status: Status) -> tuple[str | None, str]:
        if measures_curvature(self.parts.step):
            return None, "the step follows the curvature that the run has met, and no bound on L was computed"
        if not self._backtracks or status is Status.INFEASIBLE:
            return super().guarantee(state, status)
        theorem, accelerator = backtracked_theorem(self.run), self.parts.accelerator
        missing = theorem.missing or (accelerator is not None and objection_of(accelerator, self.run))
        return (None, missing) if missing else (theorem.name, "")

    def drifts(self, state: State) -> Sequence[Drift]:
        """With no solution the duals either grow along a Farkas vector, or add up to one in each iteration."""
        if self.model.is_nonconvex:
            return ()
        tracked = [each for each in self.groups.tracked if each.taken]
        blocks = [each.block for each in tracked]
        growth = {each.block.key: each.dual - each.earlier.subgradient for each in tracked if each.earlier}
        totals = {each.block.key: np.sum([own.subgradient for own in each.taken], axis=0) for each in tracked}
        move = None if self._previous is None else (state.z - self._previous) * self._scaling
        return [Drift(move, blocks, growth), Drift(None, blocks, totals)]
