"""The method for sparse fits. An iteration is one round: find the entries with the largest residuals, and fit them.

The working set always holds the entry with the largest KKT residual, and a round lowers the objective by a share of its
square. So if the objective is bounded below, the residuals tend to 0 and every cluster point is stationary.
"""

import math
from collections.abc import Sequence

import numpy as np

from opsplit.certificates.optimality import Candidate
from opsplit.core.arrays import Array, norm
from opsplit.core.state import State, Status
from opsplit.methods.memory import FitMemory, Start
from opsplit.methods.method import Step
from opsplit.methods.stepper import Stepper
from opsplit.methods.working.pivoting import continuation, pivot
from opsplit.methods.working.proximal_newton import descend
from opsplit.methods.working.scan import Scan
from opsplit.methods.working.sparse_fit import SparseFit
from opsplit.methods.working.subproblem import Subproblem
from opsplit.model.iterate import Iterate
from opsplit.model.model import Model
from opsplit.stopping.residual import default_tolerance

# A round that leaves out entries with a residual is solved to this fraction of the largest such residual.
_EARLY = 0.3
_SURPLUS = 3  # such a round goes on while the support has more than this many entries or groups for each row
_FINAL = 1e-9  # the accuracy of a round that leaves none out, relative to the gradient
_FURTHER = 1e-3  # any such round also reduces the largest residual by at least this factor
_PATIENCE = 15  # rounds without progress, after which another method takes over
_RADIUS = 10.0  # how far the first step of a round may move an entry, relative to the size of x
_SHORT = 1e-2  # a nonconvex prox gives its subgradient at this fraction of the coordinate step, so as not to jump
_FEW = 100  # a support up to this size is cheap, whatever share of the entries it is
_CROWDED = 0.4  # a larger support counts as sparse up to this share of the entries


def is_crowded(fit: SparseFit, x: Array) -> bool:
    """Whether too many entries are not zero for working sets to pay."""
    # Each entry of a matrix variable takes its own copy of a column, and together they must not outgrow A.
    return bool(np.count_nonzero(x) > max(_FEW, min(_CROWDED, 1 / fit.loss.K.columns) * x.size))


def first_point(model: Model, fit: SparseFit, start: Start) -> Array | None:
    """Return where to begin, or None if the start shows that the answer is not sparse."""
    memory = start.memory
    x = memory.x if isinstance(memory, FitMemory) and memory.x.shape == fit.shape else start.iterate.x
    x = model.enter(x).reshape(-1)
    if not is_crowded(fit, x):
        return x
    zero = np.zeros(fit.size)
    return zero if fit.is_convex and fit.objective(zero) <= fit.objective(x) else None


class WorkingSets(Stepper[Step]):
    """Its answer is a proximal gradient step from the round's point `x`, at a step that cannot overshoot."""

    name = "working sets"
    iterates_on, linear_solver = "a few columns of a sparse fit at a time", "its own, on the columns of the working set"
    is_scaled = True
    first_check = 30

    def __init__(self, model: Model, order: Sequence[int], fit: SparseFit, x: Array, start: Start) -> None:
        self.model, self.order, self.fit, self.x = model, order, fit, x
        self.length = math.inf
        """The step of the proximal Newton method, as a multiple of the step of coordinate descent."""
        self.argument = fit.argument(x)
        self.scan = Scan(fit, x, fit.gradient(x, self.argument))
        self._done, self._proxes, self._iterates = start.done, 0, True
        self._best_residual, self._largest_support, self._stalled_rounds = math.inf, 0, 0
        self._final: Step | None = None
        self._step_size = 1.0

    def step(self) -> Step:
        self._done += 1
        if self._final is not None:
            return self._final._replace(iteration=self._done)
        if self.scan.worst > self.scan.rounding:
            self._round()
            # Among the few columns of an earlier round, a continuation would settle for poor ones.
            if not self.fit.is_convex and not self.scan.residuals[self.x == 0].any():
                self._round(continued=True)
        step, worst, support = self._answer(), self.scan.worst, int(np.count_nonzero(self.x))
        self._stalled_rounds = (
            0 if worst < self._best_residual / 2 or support > self._largest_support else self._stalled_rounds + 1
        )
        self._best_residual, self._largest_support = (
            self._best_residual if self._stalled_rounds else min(self._best_residual, worst),
            max(self._largest_support, support),
        )
        seems_done = self._seems_done()
        if self._stalled_rounds and seems_done and self._is_certified(step):
            self._final = step  # nothing is left to gain, by this method or any other
        else:
            self.is_spent = self._stalled_rounds >= _PATIENCE or (not seems_done and is_crowded(self.fit, self.x))
        return step

    def _seems_done(self) -> bool:
        return self.scan.worst <= max(_FINAL * self.scan.scale, self.scan.rounding)

    def _is_certified(self, step: Step) -> bool:
        tolerance, iterate = default_tolerance(self.model.eps), self.iterate(step)
        with np.errstate(all="ignore"):
            return Candidate(self.model, iterate.x, iterate.duals).kkt_optimality(tolerance) <= tolerance

    def _round(self, *, continued: bool = False) -> None:
        fit, scan = self.fit, self.scan
        entries, outside = scan.working_set(wide=continued)
        final = max(min(_FINAL * scan.scale, _FURTHER * scan.worst), scan.rounding)
        goal = max(_EARLY * outside, final)
        problem = Subproblem(fit, entries, iterates=self._iterates)
        point = problem.at(self.x[entries])
        if fit.is_convex:
            length = max(min(self.length, _RADIUS * scan.size / scan.worst), 1.0)
            point, length = descend(problem, point, length, scan.worst, goal)
            # With more entries than rows, a coarse answer has many that an accurate one would not.
            while goal > final and problem.support(point) > _SURPLUS * point.argument.size:
                residual, goal = goal, max(_FURTHER * goal, final)
                point, length = descend(problem, point, length, residual, goal)
            self.length = length
        else:
            point = pivot(problem, continuation(problem, point) if continued else point, goal)
        x = np.zeros(fit.size)
        x[entries] = point.x
        self._proxes, self._iterates = self._proxes + scan.proxes + problem.penalty.calls, problem.iterates
        self.x, self.argument = x, fit.argument(x)  # to the last bit as the certificate has it, which saves a product
        self.scan = Scan(fit, x, fit.gradient(x, self.argument))

    def _answer(self) -> Step:
        """Return the step, as a flat vector in the model's variable."""
        fit, y, scan = self.fit, self.x, self.scan
        # The trace of the Hessian on the entries that can move bounds its norm there.
        trace = float(fit.lipschitz @ ((y != 0) | (scan.residuals > 0)))
        self._step_size = step = min(1 / trace if trace else math.inf, float(fit.steps.min()))
        move = step * scan.gradient
        z = fit.prox(y - move, step)
        self._proxes += 1
        residual = norm(z - y)
        if self._seems_done() and fit.penalty(y.reshape(fit.shape)) < math.inf:  # its gradient is known already
            z = y
        return Step(z, residual, iteration=self._done)

    @property
    def evaluations(self) -> int:  # type: ignore[override]
        return self._proxes + self.scan.proxes

    proxes = evaluations

    def iterate(self, step: Step) -> Iterate:
        fit, loss = self.fit, self.fit.loss
        steps = fit.steps if fit.is_convex else _SHORT * fit.steps
        given = self.x - steps * self.scan.gradient
        duals = {self.model.whole(self.order[-1]).key: ((given - fit.prox(given, steps)) / steps).reshape(fit.shape)}
        if self.model.eps > self.eps:  # the gradient at a rounded x cancels less
            duals[loss.key] = fit.loss_gradient(self.argument).reshape(loss.K.range.shape)
        return Iterate(self.model.restore(step.x.reshape(fit.shape)), duals)

    def shown(self, step: Step) -> State:
        fit, smooth = self.fit, list(self.order[:-1])
        y, z = self.x.reshape(fit.shape), step.x.reshape(fit.shape)
        gradients = np.zeros((len(smooth), *fit.shape))
        for block in fit.simple:
            gradients[smooth.index(block.term)] += block.gradient(block.argument(y))
        gradients[smooth.index(fit.loss.term)] += self.scan.gradient.reshape(fit.shape) - gradients.sum(axis=0)
        rows = [(y, gradient) for gradient in gradients]
        return self.pair_state(step.iteration, self.typical_step(step), z, z, rows, step.residual)

    def step_size(self, step: Step) -> float:
        return self._step_size

    def typical_step(self, step: Step) -> float:
        return self._step_size * (len(self.order) - 1)

    def residual_scale(self, step: Step) -> float:
        """Chosen so that residual/scale is the relative KKT residual, which is invariant under column scaling."""
        scan = self.scan
        return step.residual * scan.scale / scan.worst if scan.worst > scan.rounding else math.inf

    def memory(self, step: Step) -> FitMemory:
        return FitMemory(self.model.leave(self.x.reshape(self.fit.shape)))

    def merit(self, step: Step) -> float:
        """The objective at the round's point, which never rises."""
        return self.fit.objective(self.x)

    def guarantee(self, step: Step, status: Status) -> tuple[str | None, str]:
        promise = "a minimiser" if self.fit.is_convex else "stationary"
        return f"Descent on working sets, with safeguarded Newton steps: every cluster point is {promise}", ""
