"""The engine: a scheme, its step policy, its accelerator and its scaling, bound to one problem."""

import math
from abc import abstractmethod
from collections.abc import Sequence

import numpy as np

from opsplit.core import checks
from opsplit.core.arrays import Array, in_double, norm
from opsplit.core.errors import OpsplitValueError
from opsplit.core.proofs import merit_of, proven_bound, what_is_missing
from opsplit.core.protocols import NextFactors, Run, StepGroups, Update
from opsplit.core.state import State, Status
from opsplit.core.traits import horizon_of, is_adaptive, objection_of, report_of, steers, theorems_of
from opsplit.core.workspace import Workspace
from opsplit.methods.stepper import Parts, Stepper

_AHEAD = 0.25  # the share of the residual that an inexact prox's error may be, without being its cause
_GAIN = 0.9  # an error that falls by less than this factor is rounding error


class Splitting(Stepper[State]):
    """Steps a scheme. A subclass gives it terms, reads its results, and says how x follows a change of steps.

    Attributes:
        run: What the parts have been told.
        next_step: The step of the coming iteration, once the policy has been asked.
    """

    name = "splitting"
    parts: Parts
    run: Run
    next_step: float
    _x: Array
    _update: Update

    def __init__(self, parts: Parts, done: int, next_factors: NextFactors | None = None) -> None:
        self.parts, self._done, self._next_factors = parts, done, next_factors
        self._adaptive, self._fixed = is_adaptive(parts.step), horizon_of(parts.step) == 0
        self.horizon = math.inf if steers(parts.scaling) else horizon_of(parts.step)
        self._last: State | None = None

    def _bind_policy(self, run: Run, step: float | None = None) -> float:
        """Bind the policy to a run. Return the first step, which the policy chooses unless it is given."""
        self.run, self._policy, self._report = run, self.parts.step.bind(run), report_of(run)
        self.next_step = checks.number("step", self._policy(None), above=0) if step is None else step
        self._steady_since, self.reports_a_mean = self._done + 1, self._report is not None
        return self.next_step

    def _accelerated(self, run: Run, update: Update) -> Update:
        return update if self.parts.accelerator is None else self.parts.accelerator.bind(run, update)

    def _catch_up(self, run: Run, workspaces: Sequence[Workspace]) -> None:
        """Rehearse the first iteration of a run that goes on from a result, until the inexact proxes are ahead of it.

        Each starts from its last answer and gains only so much at a time, so from nothing it would undo the warm start.
        """
        before = math.inf
        while workspaces:
            _, y, z = run.scheme.bind(run)(self._x.copy(), self.next_step)
            residual, error = run.norm(z - y), sum(each.error() for each in workspaces if each.error)
            for each in workspaces:
                if each.tighten:
                    each.tighten(residual)
            if not _AHEAD * residual < error < _GAIN * before:
                return
            before = error

    @abstractmethod
    def _advance(self, iteration: int, step: float) -> State:
        """Update `_x` once, and return the state."""

    @abstractmethod
    def _keep_duals(self, state: State) -> None:
        """Change `_x` so that it holds the same duals under `next_step`."""

    def _rescale(self, state: State, factors: Array) -> None:
        """Go on from a state with these factors on the steps."""
        raise NotImplementedError

    def _as_pair(self, state: State) -> State:
        """Return a state whose (x_before − y)/γ is a subgradient at y, which is what adaptive parts read."""
        return state

    def step(self) -> State:
        if (last := self._last) is not None:
            if not (self._adaptive or self._fixed):
                self._ask_policy(last)
            if self._next_factors is not None and (factors := self._next_factors(self._as_pair(last))) is not None:
                self._rescale(last, factors)
            elif self.next_step != last.step:
                self._steady_since = self._done + 1
                if self._adaptive:
                    self._keep_duals(last)
            self._last = last = None
        self._last = state = self._advance(self._done + 1, self.next_step)
        self._done += 1
        if self._adaptive:  # now, so that a run does not end just before its step becomes a proven one
            self._ask_policy(self._as_pair(state))
        return state

    def _ask_policy(self, state: State) -> None:
        if (step := self._policy(state)) != self.next_step:
            self.next_step = checks.number(f"The step for iteration {state.iteration + 1}", step, above=0)

    def sizes(self, state: State) -> tuple[float, float]:
        of_solution = norm(state.z)
        return of_solution, max(of_solution, norm(state.x_before))

    def rounding_scale(self, state: State) -> float:
        return max(norm(state.y), norm(state.z), 1e-2 * norm(state.x))

    def step_size(self, state: State) -> float:
        return state.step

    def merit(self, state: State) -> float:
        return merit_of(self.run, state)

    def is_about_to_be_proven(self, state: State) -> bool:
        return self.next_step < state.step and self.next_step < proven_bound(self.run) <= state.step

    def guarantee(self, state: State, status: Status) -> tuple[str | None, str]:
        """The theorems are about one step, so they cover a run from its last change of step onward."""
        run, since = self.run, min(self._steady_since, state.iteration)
        theorems = theorems_of(run)
        if not (applicable := [theorem for theorem in theorems if theorem.missing is None]):
            return None, what_is_missing(run, theorems)
        if not (covering := [theorem for theorem in applicable if state.step < theorem.bound]):
            return None, f"the step {state.step:.4g} is not below the proven bound {proven_bound(run):.4g}"
        if since >= max(state.iteration, 2) and not (self._adaptive or self._fixed):
            return None, "the theorems need a step that settles, and this one was still changing"
        if status is Status.INFEASIBLE:
            return None, "the problem has no solution"
        if self.parts.accelerator is not None and (reason := objection_of(self.parts.accelerator, run)):
            return None, reason
        return covering[0].name + (f" (for the step used from iteration {since})" if since > 1 else ""), ""


def checked_factors(factors: object, count: int) -> Array:
    """Return what a scaling gave, if it is a factor for each of so many groups."""
    array = checks.floats("What the scaling returns", factors)
    if array.shape != (count,) or not (array.min() > 0 and array.max() < np.inf):
        raise OpsplitValueError(
            f"A scaling must return {count} positive, finite factors, one for each group, but got "
            f"{checks.brief(array)}. Start from groups.equilibrated."
        )
    return in_double(array)


def bound_scaling(parts: Parts, groups: StepGroups) -> NextFactors | None:
    return None if parts.scaling is None else parts.scaling.bind(groups)
