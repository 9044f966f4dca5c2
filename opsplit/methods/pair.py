"""Splitting on a pair of terms f + g: two terms as they are, and more through the consensus form."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from opsplit.core import checks
from opsplit.core.arrays import HUGE, Array, distance, epsilon, in_double
from opsplit.core.properties import both_sets
from opsplit.core.protocols import Accelerator, Measured, ProxOperator, Run
from opsplit.core.state import State
from opsplit.core.traits import is_linear, is_trusted_scheme, shift_of
from opsplit.methods.bound import Taken, Term
from opsplit.methods.consensus import Agreement, Copies
from opsplit.methods.memory import Start
from opsplit.methods.splitting import Splitting
from opsplit.methods.stepper import Drift, Parts
from opsplit.methods.tracking import ExtendedTerm, Tracking
from opsplit.model.iterate import Iterate
from opsplit.model.model import Model
from opsplit.prox import Zero
from opsplit.steps import Constant
from opsplit.stopping.residual import residual_scale

_TRIALS = 6  # the proxes that an accelerator may take after those of the state that it returns
_ZERO = Zero()


def terms_in(model: Model, order: Sequence[int]) -> list[ProxOperator]:
    return [model.terms[index] if index >= 0 else _ZERO for index in order]


def pair_of(terms: Sequence[ProxOperator]) -> tuple[ProxOperator, ProxOperator]:
    """Return f and g for two terms or more."""
    return (terms[0], terms[1]) if len(terms) == 2 else (Copies(terms[:-1]), Agreement(terms[-1], len(terms) - 1))


def spread(x: Array, terms: int) -> Array:
    """Return a variable as a point of that pair."""
    return x if terms == 2 else np.broadcast_to(x, (terms - 1, *x.shape))


def memory_for(accelerator: Accelerator | None, size: int) -> int:
    """Return how many proxes to remember, so that those of the latest state are among them."""
    return 1 if accelerator is None or size > HUGE else _TRIALS


def keep_dual(x_next: Array, x: Array, y: Array, ratio: float) -> Array:
    """Return the next x for a step that is multiplied by `ratio`, so that the gradient (x − y)/γ stays as it is."""
    moved: Array = x_next + (ratio - 1) * (x - y)
    return moved


def with_arrays(convert: Callable[[Array], Array], state: State) -> State:
    """Return a state with each of its arrays converted."""
    x, y, z, x_before = map(convert, (state.x, state.y, state.z, state.x_before))
    solution = z if state.solution is state.z else convert(state.solution)
    return state._replace(x=x, y=y, z=z, x_before=x_before, solution=solution)


class OnPair(Splitting):
    """Splitting on some `run.f` and `run.g`."""

    def _bind_scheme(self, run: Run, memory: int) -> Run:
        """Bind the scheme and the accelerator, and return the run that they see. Its terms remember so many proxes."""
        copies = bool(memory) and not is_trusted_scheme(run.scheme)
        self.f, self.g = Term(run.f, memory, copies=copies), Term(run.g, memory, copies=copies)
        self._tracking: Tracking | None = None
        changes: dict[str, Any] = {"f": self.f, "g": self.g}
        for term in (self.f, self.g) if is_linear(run.scheme) else ():
            if term.workspace.image and term.workspace.tracked_prox:
                tracking = self._tracking = Tracking(term.workspace.image, run.x0)
                f, g = (ExtendedTerm(h, tracking, owner=h is term) for h in (self.f, self.g))
                changes = {"f": f, "g": g, "x0": tracking.extend(run.x0), "size": run.x0.size, "mend": tracking.mend}
                break
        seen = replace(run, done=self._done, **changes)
        self._x, self._update = seen.x0, self._accelerated(seen, run.scheme.bind(seen))
        self._inexact = [h.workspace for h in (self.f, self.g) if h.workspace.error or h.workspace.tighten]
        return seen

    def _advance(self, iteration: int, step: float) -> State:
        x, tracking = self._x, self._tracking
        if tracking is not None:
            x = tracking.mend(x)
        x_next, y, z = updated = self._update(x, step)
        self._x = x_next
        if tracking is not None:
            self._extended = x, y
            x_next, y, z, x = map(tracking.variable, (x_next, y, z, x))
        residual = updated.residual if type(updated) is Measured else distance(z, y)
        if self._inexact:
            errors = sum(workspace.error() for workspace in self._inexact if workspace.error)
            for workspace in self._inexact:
                if workspace.tighten:
                    workspace.tighten(residual)
            residual += errors
        solution = z
        if self._report is not None:
            solution = self._report(z)
            residual += distance(solution, z)
        if tracking is not None:
            tracking.residual = residual
        return State(iteration, x_next, y, z, step, x, solution, residual)

    def _keep_duals(self, state: State) -> None:
        x, y = (state.x_before, state.y) if self._tracking is None else self._extended
        self._x = keep_dual(self._x, x, y, self.next_step / state.step)


class Direct(OnPair):
    """Splitting on the user's terms, with `pair_of` them as f and g. A warm start keeps the earlier dual point."""

    def __init__(self, model: Model, order: Sequence[int], run: Run, parts: Parts, start: Start) -> None:
        super().__init__(parts, start.done)
        self.model, self.order, self.copies, self.eps = model, order, len(order) - 1, epsilon(run.x0)
        self.iterates_on = "a pair of terms" if self.copies == 1 else f"the consensus form of {len(order)} terms"
        self.linear_solver = "none, beyond what a term's own prox needs"
        if (last := start.state) is not None and last.x.shape == run.x0.shape:
            run = replace(run, resumed_step=last.step)
            ratio = checks.number("step", parts.step.bind(run)(None), above=0) / last.step
            run = replace(run, x0=keep_dual(last.x, last.x_before, last.y, ratio).astype(run.x0.dtype))
        elif self.copies > 1:
            run = replace(run, x0=run.x0.copy())
        seen = self._bind_scheme(run, memory_for(parts.accelerator, run.x0.size))
        for term in () if model.has_proxes else (self.f, self.g):
            term.start_at(spread(start.iterate.x, len(order)))
        self._bind_policy(run)
        if start.state is not None:
            self._catch_up(seen, self._inexact)
        self._only_sets, self._shift = both_sets(run.f, run.g), shift_of(run)

    def in_double(self, state: State) -> "Direct":
        """Return the same splitting from its latest state, in 64 bits. A step policy that is not adaptive goes on."""
        wide = with_arrays(in_double, state)
        parts = self.parts if self._adaptive else self.parts._replace(step=Constant(state.step))
        start = Start(Iterate(wide.z), state=wide, done=state.iteration)
        other = Direct(self.model, self.order, replace(self.run, x0=wide.z), parts, start)
        if not self._adaptive:
            other.parts, other._policy, other._fixed, other._last = self.parts, self._policy, self._fixed, wide
            other.horizon, other._steady_since = self.horizon, self._steady_since
        return other

    @property
    def evaluations(self) -> int:  # type: ignore[override]
        return self.f.calls + self.g.calls

    @property
    def proxes(self) -> int:  # type: ignore[override]
        return self.f.calls * sum(index >= 0 for index in self.order[:-1]) + self.g.calls * (self.order[-1] >= 0)

    def shown(self, state: State) -> State:
        if self.eps < self.model.eps:
            state = with_arrays(self.model.restore, state)
        return state if self.copies == 1 else state._replace(z=state.z[0], solution=state.solution[0])

    def solution(self, state: State) -> Array:
        return self.model.restore(state.solution if self.copies == 1 else state.solution[0])

    def residual_scale(self, state: State) -> float:
        return residual_scale(state, only_sets=self._only_sets, shift=self._shift, eps=self.model.denoisers_eps)

    def _by_term(self, of_f: Taken | None, of_g: Taken | None) -> list[Taken | None]:
        if self.copies == 1:
            return [of_f, of_g]
        rows = [of_f and Taken(of_f.given[i], of_f.point[i], of_f.step) for i in range(self.copies)]
        return [*rows, of_g and Taken(of_g.given.mean(axis=0), of_g.point[0], of_g.step / self.copies)]

    def iterate(self, state: State) -> Iterate:
        duals: dict[Hashable, Array] = {}
        points: dict[Hashable, Array] = {}
        for index, taken in zip(
            self.order, self._by_term(self.f.nearest(state.y), self.g.nearest(state.z)), strict=True
        ):
            if index >= 0 and taken is not None:
                key = self.model.whole(index).key
                duals[key], points[key] = taken.subgradient, taken.point
        if self.model.eps > self.eps:  # the gradients at a rounded x cancel less
            z = state.z if self.copies == 1 else state.z[0]
            smooth = (block for block in self.model.blocks if block.has_gradient and block.key not in duals)
            duals |= {block.key: block.gradient(block.argument(z)) for block in smooth}
        return Iterate(self.solution(state), duals, points)

    def drifts(self, state: State) -> Sequence[Drift]:
        """z − y tends to the least displacement, which is a ray, or the gap between the domains."""
        moves = in_double(state.z - state.y).reshape(self.copies, *self.model.space.shape)
        normals = [*moves, -moves.sum(axis=0)]
        blocks = {self.model.whole(index): each for index, each in zip(self.order, normals, strict=True) if index >= 0}
        return [Drift(moves.mean(axis=0), list(blocks), {block.key: normal for block, normal in blocks.items()})]
