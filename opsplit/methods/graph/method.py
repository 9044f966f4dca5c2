"""Splitting on the graph form, on which DR is ADMM."""

import math
from collections.abc import Hashable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, cast

import numpy as np

from opsplit.core.arrays import Array, norm
from opsplit.core.protocols import Run, SplittingScheme
from opsplit.core.state import State
from opsplit.core.traits import is_constant, report_of, steers
from opsplit.methods.bound import Term
from opsplit.methods.graph.form import GraphForm
from opsplit.methods.graph.metric import Metric
from opsplit.methods.graph.recession import limits_of_drift
from opsplit.methods.graph.terms import OnBlocks, OnGraph
from opsplit.methods.memory import GraphMemory, Start
from opsplit.methods.pair import OnPair, memory_for
from opsplit.methods.splitting import bound_scaling, checked_factors
from opsplit.methods.stepper import Drift, Parts
from opsplit.model.black_boxes import is_black_box
from opsplit.model.iterate import Iterate, duals_on
from opsplit.steps import Constant
from opsplit.stopping.residual import residual_scale

_SOON = 50  # iterations before the first check of a run that the gap test, or the rounding of x, may end early
_PINNED = 1e-7  # at this fraction of the step, the prox of f only projects, and its system still has full rank


def run_on(metric: Metric, scheme: SplittingScheme, typical_step: float, terms: Sequence[Term], memory: int) -> Run:
    """Return a run on the graph form's two terms that has no start yet."""
    return Run(OnGraph(metric, memory), OnBlocks(metric, terms), scheme, np.empty(0), typical_step=typical_step)


class Graph(OnPair):
    """Runs the scheme on the two terms of `terms.py`, in 64 bits. `typical` is a step that suits the data."""

    iterates_on = "the graph form"

    def __init__(self, form: GraphForm, parts: Parts, start: Start, typical: float) -> None:
        self.form, self.model, self.order, self._typical = form, form.model, form.order, typical
        self.linear_solver = form.route.name
        form.route.forget()  # a method that used it before may have left it far away
        x0 = self.model.enter(start.iterate.x)
        if start.warm or start.done:
            form.route.start_at(self.model.space.flat(x0))
        self._like = np.broadcast_to(np.zeros((), x0.dtype), x0.shape)
        point, dual, steps = self._start(start, x0)
        if steps is not None and steers(parts.scaling) and is_constant(parts.step):
            form.resume(steps / cast(Constant, parts.step).value)
        super().__init__(parts, start.done, bound_scaling(parts, form))
        first = self._next_factors and self._next_factors(None)
        self.is_scaled = first is not None
        factors = form.unscaled if first is None else checked_factors(first, form.ends[-1])
        if self.model.eps > self.eps or any(block.needs_map and not block.is_set for block in form.blocks):
            self.first_check = _SOON
        self._memory = memory_for(parts.accelerator, point.size)
        self._terms = [Term(block.op, self._memory) for block in form.blocks]
        for block, term in zip(form.blocks, self._terms, strict=True):
            if is_black_box(block) and not block.facts.smooth:
                term.start_at(block.argument(x0))
        self._calls = 0, 0
        self._before: Run | None = None
        resumed = None if steps is None else float(np.exp(np.log(steps / factors).mean()))
        self._restart(factors, point, dual, resumed, None, catch_up=start.warm)

    def _start(self, start: Start, x0: Array) -> tuple[Array, Array, Array | None]:
        """Return the blocks, their duals, and the step of each group if an earlier run in this form has left them."""
        form = self.form
        memory = start.memory if isinstance(start.memory, GraphMemory) else None
        steps = memory.steps if memory and memory.steps.shape == (form.ends[-1],) else None
        if memory and memory.point.shape == (form.system.slices[-1].stop,):
            return memory.point, memory.dual, steps
        duals = duals_on(self.model, form.blocks, start.iterate._replace(x=x0))
        return form.system.products(self.model.space.flat(x0)), form.stacked(duals), steps

    def _restart(
        self,
        factors: Array,
        point: Array,
        dual: Array,
        resumed: float | None,
        step: float | None,
        *,
        catch_up: bool = False,
    ) -> None:
        metric = Metric(self.form, factors)
        f, g = OnGraph(metric, self._memory), OnBlocks(metric, self._terms)
        run = Run(f, g, self.parts.scheme, metric.scale(point), resumed, typical_step=self._typical)
        step = self._bind_policy(run, step)
        x0 = metric.unscale(dual) * (-step * metric.objective_scale)
        self.run = replace(run, x0=np.add(x0, run.x0, out=x0))
        self._bind_policy(self.run, step)
        seen = self._bind_scheme(self.run, 0)
        self._catch_up(seen, self._inexact if catch_up else ())
        self.run = replace(run, x0=np.broadcast_to(0.0, x0.shape))  # a picture has little room to spare
        self._mean = report_of(replace(run, x0=self._like)) if self.form.answer is None else None
        self._mean_x: Array | None = None

    def _rescale(self, state: State, factors: Array) -> None:
        # Not from state.x, which may end a jump that an accelerator has yet to accept.
        point, dual = self._unscaled(state, state.z)
        self._calls = self._calls[0] + self.f.calls, self._calls[1] + self.g.calls
        self._before, self._rescaled_after = self.run, state.iteration
        step = None if self._fixed else self.next_step
        self._restart(checked_factors(factors, self.form.ends[-1]), point, dual, self.next_step, step)

    def _advance(self, iteration: int, step: float) -> State:
        if self._before is not None and iteration > self._rescaled_after + 1:
            self._before = None  # the loop has a later state to fall back on
        state = super()._advance(iteration, step)
        if self._mean is not None:
            self._mean_x = self._mean(self._pair(state)[0].variable(state.y))
        return state

    def _pair(self, state: State) -> tuple[OnGraph, OnBlocks]:
        """Return the f and g that a state came from."""
        run: Any = self._before if self._before is not None and state.iteration <= self._rescaled_after else self.run
        return run.f, run.g

    def _unscaled(self, state: State, point: Array) -> tuple[Array, Array]:
        metric = self._pair(state)[0].metric
        dual = metric.scale(state.y - state.x_before, spare=True)
        dual /= state.step * metric.objective_scale
        return metric.unscale(point, spare=point is not state.z), dual

    def steps(self, state: State) -> Array:
        """Return the step of each group, for the unscaled problem."""
        return state.step * self._pair(state)[0].metric.factors

    def memory(self, state: State) -> GraphMemory:
        point, dual = self._unscaled(state, state.x - state.x_before + state.y)
        return GraphMemory(point, dual, self.steps(state))

    @property
    def evaluations(self) -> int:  # type: ignore[override]
        return sum(self._calls) + self.f.calls + self.g.calls

    @property
    def proxes(self) -> int:  # type: ignore[override]
        in_g = len({block.term for block in self.form.blocks} - {-1})
        of_f, of_g = self._calls[0] + self.f.calls, self._calls[1] + self.g.calls
        return of_f * (len(self.model.terms) - in_g) + of_g * in_g

    def merit(self, state: State) -> float:
        return super().merit(state) / self._pair(state)[0].metric.objective_scale

    def residual_scale(self, state: State) -> float:
        return residual_scale(state, only_sets=False)

    def typical_step(self, state: State) -> float:
        return state.step * self._pair(state)[0].metric.typical

    def _variable(self, state: State, *, mean: bool) -> Array:
        """Return the model's variable: the answer block's point, or else the linear system's x."""
        (f, g), index = self._pair(state), self.form.answer
        mean = mean and state.solution is not state.z
        if index is None:
            return self._mean_x if mean and self._mean_x is not None else f.variable(state.y)
        block, taken = self.form.blocks[index], None if mean else g.taken(index, state.z)
        point = taken.point if taken and math.isfinite(norm(taken.point)) else None
        if point is None:
            point = g.part(index, state.solution if mean else state.z)
        return (point + block.offset if block.is_shifted else point).reshape(self.model.space.shape)

    def solution(self, state: State) -> Array:
        return self.model.restore(self._variable(state, mean=True))

    def iterate(self, state: State) -> Iterate:
        f, g = self._pair(state)
        duals: dict[Hashable, Array] = {}
        points: dict[Hashable, Array] = {}
        for index, block in enumerate(self.form.blocks):
            if block.term >= 0 and (taken := g.taken(index, state.z)):
                duals[block.key], points[block.key] = taken.subgradient, taken.point
        if self.model.eps > self.eps:  # these cancel the others to 64 bits, and the gradients at a rounded x do not
            solved = f.variable(state.y)
            duals |= {block.key: block.gradient(block.argument(solved)) for block in self.form.smooth}
        onto = (
            self.form.answer is None and not self.model.is_convex and state.solution is state.z and f.properties.smooth
        )
        return Iterate(self.solution(state), duals, points, partial(self._onto, state) if onto else None)

    def shown(self, state: State) -> State:
        """Each term's point is its block's if it has a plain one, and otherwise the linear system's x."""
        (f, g), rows = self._pair(state), []
        solved = f.variable(state.y)
        for term in self.order[:-1]:
            point, subgradient = solved, np.zeros_like(solved)
            for block in (block for block in self.form.smooth if block.term == term):
                subgradient += block.K.adjoint(block.gradient(block.argument(solved)))
            for index, block in enumerate(self.form.blocks):
                if block.term == term >= 0 and (taken := g.taken(index, state.z)):
                    subgradient += block.K.adjoint(taken.subgradient)
                    point = (taken.point + block.offset).reshape(solved.shape) if block.K.is_identity else point
            rows.append((point, subgradient))
        z = self._variable(state, mean=False)
        solution = z if state.solution is state.z else self._variable(state, mean=True)
        residual = norm(f.metric.unscale(state.z - state.y, spare=True))
        return self.pair_state(state.iteration, self.typical_step(state), z, solution, rows, residual)

    def drifts(self, state: State) -> Sequence[Drift]:
        f, form = self._pair(state)[0], self.form
        duals, limits = form.by_key(f.metric.scale(state.y - state.z)), limits_of_drift(f.metric, state)
        if self.model.only_sets:
            return [Drift(None, form.blocks, duals), *limits]
        here, kept = f.variable(state.y), list(f.recent)
        ahead = f.variable(f.prox(state.x_before + (state.z - state.y), f.step))
        f.recent.extend(kept)
        return [Drift(ahead - here, form.blocks, duals), *limits]

    def _onto(self, state: State) -> Array:
        """Where K is onto, some x has exactly the Kx that a nonconvex prox gave."""
        f = self._pair(state)[0]
        kept, point = list(f.recent), state.z
        for _ in range(3):
            point = f.prox(state.z + _PINNED * (state.x_before - state.y), _PINNED * state.step)
        x = f.variable(point)
        f.recent.extend(kept)
        return self.model.restore(x)
