"""Newton steps as a method: a try from an iterate, which the certificate accepts or which is dropped."""

import math
from collections.abc import Callable, Hashable
from contextlib import suppress

import numpy as np

from opsplit.core.arrays import Array, norm
from opsplit.core.caching import cached_property
from opsplit.core.errors import OpsplitError
from opsplit.core.state import Status
from opsplit.methods.graph.form import GraphForm
from opsplit.methods.memory import GraphMemory
from opsplit.methods.method import Step
from opsplit.methods.newton.steps import Point, Steps, is_diagonal
from opsplit.methods.stepper import AnyStepper, Finisher, Stepped
from opsplit.model.iterate import Iterate, dual_of, duals_on

_OVERHEAD = 3  # the cost of a Newton step without its factorisation, in iterations of splitting
_DIFFERENCE = 0.1  # the same for one more prox of a small block
_PATIENCE = 4  # steps without a new least residual
_GROWTH = 100  # how many times larger than the first a point may be
_SETTLED = 1e-11  # a point is put to the termination check at this residual, relative to the point and the duals
_SPREAD = 100  # times the duals alone: the most that counts as that size
_NEAR = 1e-6  # or at this one, once the steps stop gaining


def _flat(form: GraphForm, iterate: Iterate) -> tuple[Array, Array]:
    """Return x, and the duals of the form's blocks laid end to end."""
    model = form.model
    x = model.enter(iterate.x)
    duals = duals_on(model, form.blocks, iterate._replace(x=x))
    return model.space.flat(x), form.stacked({h.key: dual_of(h, duals, x) for h in form.blocks if h.term >= 0})


def balanced_step(form: GraphForm, iterate: Iterate) -> float | None:
    """Return ‖Kx‖/‖y‖ in the equilibrated variable, the step at which a prox loses the digits of neither."""
    (x, duals), roots = _flat(form, iterate), Steps(form, 1.0).roots
    step = norm(form.system.products(x) / roots) / (norm(duals * roots) or math.inf)
    return step if 0 < step < math.inf else None


class Newton(Finisher):
    """One iteration, to the point that `attempt` has found. `earlier` is what it takes over from, with its last step.

    Its proxes take one `step` in the equilibrated variable. A run's own steps would favour its present active set.
    """

    name, iterates_on = "newton", "the graph form"
    is_scaled = is_spent = True

    def __init__(self, form: GraphForm, step: float, done: int, earlier: tuple[AnyStepper, Stepped] | None) -> None:
        self.form, self.model, self.order = form, form.model, form.order
        self._step, self._steps, self._done = step, Steps(form, step), done
        self._earlier, self.linear_solver = earlier, form.route.name
        self.evaluations = self.proxes = 0
        self.cost = 0.0
        """What the attempt has cost, in iterations of splitting."""

    @cached_property
    def _differenced(self) -> int:
        return sum(block.K.range.size for block in self.form.blocks if not is_diagonal(block))

    @property
    def step_cost(self) -> float:  # type: ignore[override]
        return _OVERHEAD + self.form.route.cost + _DIFFERENCE * self._differenced

    @property
    def full_cost(self) -> float:  # type: ignore[override]
        """`cost` with all the proxes, of which a function that is not separable takes one for each entry."""
        return max(self.cost, self.proxes / len(self.form.blocks))

    def attempt(self, start: Iterate, budget: float, accepts: Callable[[Iterate], bool]) -> bool:
        """Take steps until one is accepted, they stop gaining, or they have cost so many iterations of splitting."""
        least, before, stale, radius = math.inf, math.inf, 0, 0.0
        with np.errstate(all="ignore"), suppress(OpsplitError, ArithmeticError, np.linalg.LinAlgError):
            for point in self._steps.from_(*_flat(self.form, start)):
                self.cost += self.step_cost if point.factored else _OVERHEAD
                self.evaluations = self.proxes = self._steps.proxes
                primal, dual = norm(point.points / self._steps.roots), norm(point.subgradients * self._steps.roots)
                # With no solution, or along a null vector, a step may go so far out that rounding hides the data.
                if primal > (radius := radius or _GROWTH * (primal + point.residual)):
                    break
                size, resting = primal + dual, point.residual > before / 10
                # Far from the origin, the size of the point says nothing of how near it has to be.
                level = _NEAR * size if resting else _SETTLED * min(size, _SPREAD * dual)
                if point.residual <= level and accepts(self._found(point)):
                    return True
                stale = 0 if point.residual < least / 2 else stale + 1
                least, before = min(least, point.residual), point.residual
                if stale >= _PATIENCE or self.cost > budget or not point.residual < math.inf:
                    break
        return False

    def _found(self, point: Point) -> Iterate:
        form, space = self.form, self.model.space
        duals: dict[Hashable, Array] = {}
        points: dict[Hashable, Array] = {}
        for block, own in zip(form.blocks, form.system.slices, strict=True):
            if block.term >= 0:
                duals[block.key] = block.K.range.shaped(point.subgradients[own])
                points[block.key] = block.K.range.shaped(point.points[own]) - block.offset
        self._x = x = space.shaped(point.x if form.answer is None else point.points[form.system.slices[form.answer]])
        if self.model.eps > self.eps:  # the gradients at a rounded x cancel less
            duals |= {block.key: block.gradient(block.argument(x)) for block in form.smooth}
        self._iterate, self._residual = Iterate(self.model.restore(x), duals, points), point.residual
        return self._iterate

    def step(self) -> Step:
        return Step(self._x, self._residual * math.sqrt(self._step), iteration=self._done + 1)

    def iterate(self, step: Step) -> Iterate:
        return self._iterate

    def step_size(self, step: Step) -> float:
        return self._step

    def residual_scale(self, step: Step) -> float:
        return math.inf

    def memory(self, step: Step) -> GraphMemory:
        form = self.form
        point, dual = form.system.products(self.model.space.flat(self._x)), form.stacked(self._iterate.duals)
        return GraphMemory(point, dual, self._step * form.equilibrated, None if self._earlier else self._step)

    def merit(self, step: Step) -> float:
        """The objective, to which every merit tends."""
        points = self._iterate.points
        blocks = (block for block in (*self.form.smooth, *self.form.blocks) if not block.is_set)
        return sum(h.value(points[h.key] if h.key in points else h.argument(self._x)) for h in blocks)

    def guarantee(self, step: Step, status: Status) -> tuple[str | None, str]:
        if self._earlier is not None:
            splitting, its_step = self._earlier
            return splitting.guarantee(its_step, status)
        promise = "a minimiser" if self.model.is_convex else "stationary"
        return f"Newton steps that the certificate has accepted: the point is {promise}, to the tolerance", ""
