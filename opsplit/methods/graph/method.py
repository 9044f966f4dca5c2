"""Splitting on the graph form, on which DR is ADMM."""

import math
from collections.abc import Hashable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, Protocol, cast, runtime_checkable

import numpy as np

from opsplit.core.arrays import HUGE, Array, distance, epsilon, in_double, in_precision_of, in_single, norm
from opsplit.core.inheritance import BIND, claim_of
from opsplit.core.protocols import Run, SplittingScheme
from opsplit.core.state import State
from opsplit.core.traits import is_constant, report_of, steers
from opsplit.methods.bound import Term
from opsplit.methods.graph.form import GraphForm
from opsplit.methods.graph.metric import Metric
from opsplit.methods.graph.recession import limits_of_drift
from opsplit.methods.graph.terms import OnBlocks, OnGraph
from opsplit.methods.memory import GraphMemory, Start
from opsplit.methods.pair import OnPair, memory_for, with_arrays
from opsplit.methods.splitting import bound_scaling, checked_factors
from opsplit.methods.stepper import Drift, Parts, Stepper
from opsplit.model.black_boxes import is_black_box
from opsplit.model.iterate import Iterate, duals_on
from opsplit.steps import Constant
from opsplit.stopping.residual import residual_scale

_SOON = 50  # iterations before the first check of a run that the gap test, or the rounding of x, may end early
_PINNED = 1e-7  # at this fraction of the step, the prox of f only projects, and its system still has full rank
_ORDINARY = 1e-10, 1e10  # sizes and steps whose products are well within the range of 32 bits


@runtime_checkable
class _TakesAdvice(Protocol):
    """A bound scaling that can be told to change all its steps."""

    def multiply_steps(self, factor: float) -> None: ...


def run_on(metric: Metric, scheme: SplittingScheme, typical_step: float, terms: Sequence[Term], memory: int) -> Run:
    """Return a run on the graph form's two terms that has no start yet."""
    no_start = metric.form.model.space.full(0, 0.0)
    return Run(OnGraph(metric, memory), OnBlocks(metric, terms), scheme, no_start, typical_step=typical_step)


def _suits_single(form: GraphForm, typical: float, x0: Array) -> bool:
    """Whether the data are in such units that no iterate will leave the range of 32 bits."""
    sizes = [norm(each) / math.sqrt(each.size) for each in (form.system.linear, x0)]
    return all(not size or _ORDINARY[0] < size < _ORDINARY[1] for size in (*sizes, typical, *form.equilibrated))


class Graph(OnPair):
    """Runs the scheme on the two terms of `terms.py`, in the precision of the form's system.

    `typical` is a step that suits the data.
    """

    iterates_on = "the graph form"

    def __init__(self, form: GraphForm, parts: Parts, start: Start, typical: float) -> None:
        self.form, self.model, self.order, self._typical = form, form.model, form.order, typical
        if form.system.is_single and not _suits_single(form, typical, start.iterate.x):
            form.widen()
        self.linear_solver, self.eps = form.route.name, epsilon(form.system.linear)
        form.route.forget()  # a method that used it before may have left it far away
        x0 = in_single(start.iterate.x) if form.system.is_single else self.model.enter(start.iterate.x)
        if start.warm or start.done:
            form.route.start_at(self.model.space.flat(x0))
        self._dtype = x0.dtype
        point, dual, steps = self._start(start, x0)
        if steps is not None and steers(parts.scaling) and is_constant(parts.step):
            form.resume(steps / cast(Constant, parts.step).value)
        super().__init__(parts, start.done, bound_scaling(parts, form))
        first = self._next_factors and self._next_factors(None)
        self.is_scaled = first is not None
        factors = form.unscaled if first is None else checked_factors(first, form.ends[-1])
        if self.model.eps > Stepper.eps or any(block.needs_map and not block.is_set for block in form.blocks):
            self.first_check = _SOON
        self._memory = memory_for(parts.accelerator, point.size)
        is_large = bool(form.image_blocks) and point.size > HUGE
        self._forgets = is_large and parts.accelerator is None and claim_of(parts.scheme, "reflects", BIND) is True
        """Whether the arguments of g's proxes are dropped to save memory. Under a reflection they can be rebuilt."""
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
        if memory and memory.dual.shape == (form.system.slices[-1].stop,):
            point = memory.point if memory.point.size else form.system.products(self.model.space.flat(x0))
            return in_precision_of(form.system.linear, point), memory.dual.astype(form.system.linear.dtype), steps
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
        """Begin at these blocks and duals. The duals are overwritten."""
        metric = Metric(self.form, factors)
        f, g = OnGraph(metric, self._memory), OnBlocks(metric, self._terms, forgets=self._forgets)
        run = Run(f, g, self.parts.scheme, metric.scale(point), resumed, typical_step=self._typical)
        step = self._bind_policy(run, step)
        x0 = metric.unscale(dual, spare=True)
        x0 *= -step * metric.objective_scale
        self.run = replace(run, x0=np.add(x0, run.x0, out=x0))
        self._bind_policy(self.run, step)
        seen = self._bind_scheme(self.run, 0)
        self._catch_up(seen, self._inexact if catch_up else ())
        self.run = replace(run, x0=np.broadcast_to(0.0, x0.shape))  # a picture has little room to spare
        like = np.broadcast_to(self.model.space.full(1, 0, self._dtype), self.model.space.shape)
        self._mean = report_of(replace(run, x0=like)) if self.form.answer is None else None
        self._mean_x: Array | None = None

    def _rescale(self, state: State, factors: Array) -> None:
        # Not from state.x, which may end a jump that an accelerator has yet to accept.
        point, dual = self._pair(state)[0].metric.unscale(state.z), self._dual(state, state.x_before)
        self._calls = self._calls[0] + self.f.calls, self._calls[1] + self.g.calls
        self._before, self._rescaled_after = self.run, state.iteration
        step = None if self._fixed else self.next_step
        recent = self._pair(state)[0].recent
        self._restart(checked_factors(factors, self.form.ends[-1]), point, dual, self.next_step, step)
        if self._forgets:  # the next x then takes the place of the last, as in any other iteration
            cast(OnGraph, self.run.f).recent = recent

    def multiply_steps(self, factor: float) -> None:
        """Ask the scaling for steps that are so many times as long."""
        if isinstance(self._next_factors, _TakesAdvice):
            self._next_factors.multiply_steps(factor)

    def solve_about(self, state: State) -> None:
        """From now on, solve the linear system for the move from this state's x."""
        self.form.solve_about(self._pair(state)[0].variable(state.y))

    def in_double(self, state: State) -> "Graph":
        """Go on from the latest state in 64 bits, with the same steps."""
        f = self._pair(state)[0]
        x = in_double(f.variable(state.y))
        self.form.widen()
        self.form.route.start_at(self.model.space.flat(x))
        self.linear_solver, self.eps, self._dtype = self.form.route.name, Stepper.eps, x.dtype
        self._rescale(with_arrays(in_double, state), f.metric.factors)
        self._last = None
        return self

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

    def _dual(self, state: State, x: Array) -> Array:
        """Return (y − x)/γ, unscaled."""
        metric = self._pair(state)[0].metric
        dual = metric.scale(state.y - x, spare=True)
        dual /= state.step * metric.objective_scale
        return dual

    def steps(self, state: State) -> Array:
        """Return the step of each group, for the unscaled problem."""
        return state.step * self._pair(state)[0].metric.factors

    def memory(self, state: State) -> GraphMemory:
        if self._forgets and self.form.answer is None:  # y is K times the solution, and so need not be kept
            return GraphMemory(np.empty(0), self._dual(state, state.x), self.steps(state))
        point = self._pair(state)[0].metric.unscale(state.x - state.x_before + state.y, spare=True)
        return GraphMemory(point, self._dual(state, state.x_before), self.steps(state))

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

    def rounding_scale(self, state: State) -> float:
        """In 32 bits the error of x counts too. Differences remove a large mean from x, but not its rounding."""
        scale = super().rounding_scale(state)
        if self.eps == Stepper.eps:
            return scale
        f, system = self._pair(state)[0], self.form.system
        each = zip(system.blocks, f.metric.roots, strict=True)
        gain = math.hypot(*(K.row_size * math.sqrt(K.range.size / K.domain.size) / root for K, root in each))
        return max(scale, norm(state.x), gain * norm(f.variable(state.y)))

    def typical_step(self, state: State) -> float:
        return state.step * self._pair(state)[0].metric.typical

    def _variable(self, state: State, *, mean: bool) -> Array:
        """Return the model's variable: the answer block's point, or else the linear system's x."""
        (f, g), index = self._pair(state), self.form.answer
        mean = mean and state.solution is not state.z
        if index is None:
            return self._mean_x if mean and self._mean_x is not None else f.variable(state.y)
        block, point = self.form.blocks[index], None if mean else g.point(index, state.z)
        if point is None or not math.isfinite(norm(point)):
            point = g.part(index, state.solution if mean else state.z)
        return (point + block.offset_for(point) if block.is_shifted else point).reshape(self.model.space.shape)

    def solution(self, state: State) -> Array:
        return self.model.restore(self._variable(state, mean=True))

    def iterate(self, state: State) -> Iterate:
        f, g = self._pair(state)
        duals: dict[Hashable, Array] = {}
        points: dict[Hashable, Array] = {}
        for index, block in enumerate(self.form.blocks):
            if block.term >= 0 and (point := g.point(index, state.z)) is not None:
                duals[block.key], points[block.key] = g.subgradient(index, state), point
        if self.model.eps > self.eps:  # these cancel the others to 64 bits, and the gradients at a rounded x do not
            solved = f.variable(state.y)
            duals |= {block.key: block.gradient(block.argument(solved)) for block in self.form.smooth}
        is_solved_x = self.form.answer is None and state.solution is state.z
        onto = is_solved_x and not self.model.is_convex and f.properties.smooth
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
                if block.term == term >= 0 and (own := g.point(index, state.z)) is not None:
                    subgradient += block.K.adjoint(g.subgradient(index, state))
                    point = (own + block.offset_for(own)).reshape(solved.shape) if block.K.is_identity else point
            rows.append((point, subgradient))
        z = self._variable(state, mean=False)
        solution = z if state.solution is state.z else self._variable(state, mean=True)
        if f.metric.is_none:
            residual = distance(state.z, state.y)
        else:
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
