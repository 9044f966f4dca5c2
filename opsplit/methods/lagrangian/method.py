"""The augmented Lagrangian method. One iteration is one step on its subproblem, and may begin with new multipliers."""

import math
from collections.abc import Callable, Hashable, Sequence
from functools import partial
from typing import Literal

import numpy as np

from opsplit.core import checks
from opsplit.core.arrays import Array, in_double, in_precision_of, norm
from opsplit.core.errors import OpsplitValueError
from opsplit.core.probes import domain_point
from opsplit.core.state import State, Status
from opsplit.linalg.spectrum import random_weights
from opsplit.methods.lagrangian.directions import Directions, QuasiNewtonDirections
from opsplit.methods.lagrangian.first_steps import first_sizes, set_first_steps
from opsplit.methods.lagrangian.function import Lagrangian, Mapped, Point
from opsplit.methods.lagrangian.newton import NewtonDirections
from opsplit.methods.lagrangian.search import searched
from opsplit.methods.lagrangian.sparse import SparseNewtonDirections, pattern_of
from opsplit.methods.memory import Memory, OwnMemory, Start
from opsplit.methods.method import Step
from opsplit.methods.stepper import Stepper
from opsplit.model.iterate import Iterate, duals_on
from opsplit.model.model import Model
from opsplit.stopping.residual import default_tolerance

_FEW, _MOST = 20, 1000  # entries of x up to which Newton directions are taken from the start, and at all
_SPARSE = 100_000  # the same if the Hessian is sparse. Its pattern takes a gradient for each entry
_ROOM = 20_000_000  # the most entries that their Jacobians may have
_HESSIANS = 2  # L-BFGS gives way to them when it has taken as many gradients as so many Hessians do
_SHRINK = 5.0  # what μ is divided by where an update leaves too much of the violation
_SLOW = 0.5  # if it leaves this share, the subproblems are also solved more exactly
_STANDING, _LEAP = 0.01, 100.0  # if it changes the violation by less than this share, μ is divided by this
_ROUNDINGS = 1e3  # a relative violation within so many rounding errors is none
_DWARFED = 1e12  # a penalty so many times the objective has the subproblem to itself
_ASTRAY, _RETURNS = 30.0, 12  # a violation so many times a row's size shows too weak a penalty, at most so often
_AFTER_RESTART = 3e-4  # the share of a row's size that takes its place after a restart
_PATIENCE = 30  # updates for which a violation may stand still
_SPAN = 60  # iterations before a run is first reviewed
_STALE = 1e3  # a row whose size has changed by this factor loses its multiplier
_QUIET = 3e-4  # the share of the default tolerance that a multiplier's rounding error may be
_VAST = 1e130

News = Literal["handover", "restart"]
_Kind = Callable[[Lagrangian, Array, float], Directions]


class AugmentedLagrangian(Stepper[Step]):
    """It minimises φ + g of `function` inexactly, takes ŷ as the multipliers, and shortens μ where u − p falls slowly.

    Attributes:
        news: What has happened since it was last cleared.
        unmet: The term with the worst violation, and that violation, once no move nearby can reduce it.
    """

    name = "augmented lagrangian"
    iterates_on = "the augmented Lagrangian, with multipliers for the nonsmooth terms whose prox it cannot keep"
    first_check = 100
    is_scaled = True
    hands_over = False

    def __init__(self, model: Model, order: Sequence[int], start: Start) -> None:
        self.model, self.order, self.function, self._done = model, order, Lagrangian(model), start.done
        self.news: list[tuple[News, str]] = []
        self.unmet: tuple[int, float] | None = None
        self._returns = self._standing = 0
        self._has_jumped, self._strictness, self._usual = False, 1.0, 1.0
        self._first = self._updated = start.done
        with np.errstate(all="ignore"):
            mapped = self._first_point(in_double(start.iterate.x))
            sizes = first_sizes(mapped.x)
            self._rows = set_first_steps(self.function, mapped, sizes)
            self._longest = {index: piece.mu for index, piece in self.function.enveloped}
            self._resume(start)
            is_small = self._suits_newton(_FEW)
            self._kind: _Kind = NewtonDirections if is_small else QuasiNewtonDirections
            self.directions: Directions = self._kind(self.function, sizes, model.eps)
            self._begin_subproblem(mapped)
        self._violations: dict[int, Array] = {}
        self._steps: Array | float = 1.0
        self._is_at_rest, self._span = False, _SPAN
        self._review = start.done + _SPAN + (0 if is_small else _HESSIANS * mapped.x.size)
        self._probe = math.inf if is_small or mapped.x.size > _SPARSE else start.done + _SPAN + mapped.x.size // 8
        self.linear_solver = "dense, with a Hessian from differences" if is_small else "none: L-BFGS"

    @property
    def evaluations(self) -> int:  # type: ignore[override]
        return self.function.evaluations

    proxes = evaluations

    @property
    def is_tightening(self) -> bool:
        """Whether the violation stands still, and the penalty is being raised to see if it can be moved."""
        return 0 < self._standing < _PATIENCE and self._done - self._updated < _PATIENCE

    def turn_to_newton(self) -> bool:
        """Take Newton directions from here on. Return False if it does already, or the problem is too large."""
        if self._probe < math.inf and self._turn_to_sparse():
            return True
        if is_possible := isinstance(self.directions, QuasiNewtonDirections) and self._suits_newton(_MOST):
            self._turn(NewtonDirections, "dense")
        return is_possible

    def _turn_to_sparse(self) -> bool:
        self._probe = math.inf
        if (pattern := pattern_of(self.function, self.point.x, self.directions.sizes)) is not None:
            self._turn(partial(SparseNewtonDirections, pattern=pattern), "sparse")
        return pattern is not None

    def _turn(self, kind: _Kind, hessian: str) -> None:
        self._kind, self.directions = kind, kind(self.function, self.directions.sizes, self.model.eps)
        self._review, self._span, self._probe = self._done + self._span, 2 * self._span, math.inf
        self.news.append(("handover", f"L-BFGS is slow, so Newton directions take over, with a {hessian} Hessian."))

    def _suits_newton(self, entries: int) -> bool:
        size, rows = self.model.space.size, sum(piece.space.size for piece in self.function.pieces)
        return size <= entries and size * rows <= _ROOM

    # The start

    def _first_point(self, x: Array) -> Mapped:
        """Return the start within the domain of g. A function that is infinite there is enveloped if it has a prox."""
        function, space = self.function, self.model.space
        if (g := function.kept) is not None and (inside := domain_point(g.op, g.argument(x))) is not None:
            x = in_double(np.asarray(inside)) + g.offset
        mapped = function.mapped(np.array(space.flat(x)))
        for piece, u in zip(function.pieces, mapped.arguments, strict=True):
            block = piece.block
            is_outside = block.has_gradient and not math.isfinite(block.value(piece.space.shaped(u)))
            if not math.isfinite(norm(u)) or (is_outside and block.facts.black_box):
                raise self._undefined(checks.brief(self.model.terms[block.term]))
            piece.is_enveloped = piece.is_enveloped or is_outside
        return mapped

    def _undefined(self, what: str) -> OpsplitValueError:
        return OpsplitValueError(f"{what} is NaN or infinite at the start. Pass an x0 at which it is finite.")

    def _resume(self, start: Start) -> None:
        """Take over the multipliers of an earlier run, and its steps. Those of unmet constraints have run away."""
        memory, pieces = start.memory, [piece for _, piece in self.function.enveloped]
        steps = memory.value if isinstance(memory, OwnMemory) and memory.method == self.name else []
        if not isinstance(steps, list) or self.model.only_sets:
            return
        linear = [piece.block for piece in pieces if not piece.source]
        duals = {**start.iterate.duals, **duals_on(self.model, linear, start.iterate)}
        for piece in pieces:
            if (y := duals.get(piece.block.key)) is not None:
                piece.y = np.array(piece.space.flat(y))
        if [mu.shape for mu in steps] == [piece.mu.shape for piece in pieces]:
            for piece, mu in zip(pieces, steps, strict=True):
                piece.set_steps(np.clip(mu, 1e-4 * piece.mu, piece.mu))

    def _begin_subproblem(self, mapped: Mapped) -> None:
        point = self.function.point(mapped)
        if not (self.function.completed(point) and math.isfinite(point.value)):
            if self._done == self._first:
                raise self._undefined("The objective or a derivative")
            raise OverflowError
        self.point = self._anchor = point
        self._allowed = _ASTRAY * max(self._usual, self._relative_violation(point))

    # An iteration

    def step(self) -> Step:
        self._done += 1
        if self._done >= self._probe:
            self._turn_to_sparse()
        if self._done >= self._review:
            self._reviewed()
        before, direction = self.point, self.directions(self.point)
        is_solved = self.directions.gain(direction) <= self._strictness * self.directions.inexactness * before.gap
        if before.gap > 0 and (is_solved or self._is_at_rest):
            self._update(before)
            before, direction = self.point, self.directions(self.point)
        found = searched(self.function, before, direction, self.model.eps)
        point, length = found or (before, 0.0)
        self.directions.moved(before, point, length)
        self.point, self._steps = point, direction.steps
        if point.value < -_VAST * _VAST or norm(point.x) > _VAST:
            raise OverflowError
        self._is_at_rest = bool(
            (np.abs(move := point.x - before.x) <= 100 * self.model.eps * self.directions.sizes).all()
        )
        violation = self._relative_violation(point, every=True)
        if self._returns < _RETURNS and self._relative_violation(point) > self._allowed:
            self._return()
        x = in_precision_of(self.model.like, self.model.space.shaped(self.point.x))
        return Step(x, max(norm(move), violation * norm(x)), iteration=self._done)

    def _reviewed(self) -> None:
        """A run that is long may need better directions, or its steps μ may no longer suit its point."""
        if self.turn_to_newton():
            return
        self._review, self._span = self._done + self._span, 2 * self._span
        is_far = self._relative_violation(self.point, every=True) > math.sqrt(self.model.eps)
        # It solves subproblems, and needs more of them.
        is_under_way = is_far and self._done - self._updated < _PATIENCE
        if is_under_way or self.is_tightening or isinstance(self.directions, QuasiNewtonDirections):
            return
        self.function.release()
        if self.function.enveloped:
            self._afresh(self.function.mapped(self.point.x), self.directions.sizes, keeps_multipliers=True)
            self.news.append(("restart", "The run is slow, so its penalties are set afresh from its point."))

    def _afresh(self, mapped: Mapped, sizes: Array, *, keeps_multipliers: bool) -> None:
        function, earlier = self.function, self._rows
        self._rows = set_first_steps(function, mapped, sizes)
        self._longest = {index: piece.mu for index, piece in function.enveloped}
        for index, piece in function.enveloped:
            is_stale = np.abs(np.log(self._rows[index] / earlier.get(index, 1.0))) > math.log(_STALE)
            piece.y = np.where(is_stale | (not keeps_multipliers), 0.0, piece.y)
        self.directions = self._kind(function, sizes, self.model.eps)
        self._standing, self._strictness, self._violations = 0, 1.0, {}
        # Multipliers may need a higher penalty than a start does, and their point is worth keeping.
        self._usual, self._returns = _AFTER_RESTART if keeps_multipliers else 1.0, 0
        self._begin_subproblem(mapped)

    def _relative_violation(self, point: Point, *, every: bool = False) -> float:
        """Return the largest |u − p| over the size of its row: of the sets, or of `every` enveloped piece."""
        pieces, arguments = self.function.pieces, point.mapped.arguments
        each = (
            float((np.abs(arguments[index] - p) / (self._rows[index] + every * np.abs(p))).max())
            for index, p in point.proxes.items()
            if every or pieces[index].block.is_set
        )
        return max(each, default=0.0)

    def _return(self) -> None:
        """A weak penalty may leave the subproblem unbounded, though the problem is not."""
        self._returns += 1
        for _, piece in self.function.enveloped:
            piece.set_steps(piece.mu / _LEAP if piece.block.is_set else piece.mu)
        self.directions.changed(steps=True)
        self._begin_subproblem(self._anchor.mapped)
        self.news.append(("restart", "The iterates ran from the constraints, so they go back, with a higher penalty."))

    def _update(self, point: Point) -> None:
        """Take new multipliers, and shorten the steps of the rows whose violation falls slowly."""
        pieces, earlier, self._updated = self.function.enveloped, self._violations, self._done
        residuals = {index: np.abs(point.mapped.arguments[index] - point.proxes[index]) for index, _ in pieces}
        self._violations = violations = {index: own / self._rows[index] for index, own in residuals.items()}
        worst, relative = _largest(violations), self._relative_violation(point, every=True)
        share = worst / (_largest(earlier) or math.inf) if relative > _ROUNDINGS * self.model.eps else 0.0
        is_standing = abs(share - 1) < _STANDING and relative > math.sqrt(self.model.eps)  # less may be a map's noise
        self._standing = self._standing + 1 if is_standing else 0
        self._strictness = max(self._strictness / 10, 1e-14) if share > _SLOW else min(3 * self._strictness, 1.0)
        if self._standing >= 6 and self._strictness < 1e-8 and self._is_least_violation(point):
            self._give_up(residuals, violations)
            return
        if self.model.only_sets:  # no objective calls for a multiplier
            return
        # The rounding error of u, over μ, is that of the multipliers. So μ is kept long near the end.
        fall = self.directions.fall if relative > math.sqrt(self.model.eps) else _SLOW
        is_noisy = self._is_at_rest and relative <= 10 * self.model.eps
        for index, piece in pieces:
            piece.y = point.duals[index]
            if share > fall:
                is_slow = violations[index] > np.maximum(fall * earlier[index], 1e-3 * worst)
                factor = _LEAP if self._standing > 1 else _SHRINK
                piece.set_steps(np.where(is_slow if piece.block.is_set else is_slow.any(), piece.mu / factor, piece.mu))
            elif is_noisy:
                quiet = self._rows[index] * self.model.eps / (_QUIET * default_tolerance(self.model.eps))
                longest = np.fmin(quiet / np.abs(piece.y), self._longest[index])
                piece.set_steps(np.maximum(piece.mu, np.minimum(_SHRINK * piece.mu, longest)))
        self.directions.changed(steps=share > fall or is_noisy)
        self._begin_subproblem(point.mapped)

    def _is_least_violation(self, point: Point) -> bool:
        """Whether some term is infinite, and the subproblem that has been solved is that of the penalty alone."""
        g, arguments = self.function.kept, point.mapped.arguments
        if all(own.block.value(own.space.shaped(arguments[i])) < math.inf for i, own in self.function.enveloped):
            return False
        # A function that is 0 at x may still hold it there, by a slope that only a far higher penalty overcomes.
        may_be_held = g is not None and not g.is_set and point.gradient.any() and self._standing < _PATIENCE // 2
        return point.gap > _DWARFED * point.objective and not may_be_held

    def _give_up(self, residuals: dict[int, Array], violations: dict[int, Array]) -> None:
        """The point may be a saddle or a maximum of the violation, so the run first goes on once from beside it."""
        function, point = self.function, self.point
        if not self._has_jumped:
            self._has_jumped, sizes = True, np.maximum(self.directions.sizes, first_sizes(point.x))
            beside = function.prox(point.x + 0.1 * sizes * random_weights(sizes.shape, 5), 1e-100)
            if (trial := function.trial(beside)) is not None and function.completed(trial):
                self._afresh(trial.mapped, sizes, keeps_multipliers=False)
                self.news.append(
                    ("restart", "The violation has stopped falling, so the run goes on from a point nearby.")
                )
                return
        index = max(violations, key=lambda each: violations[each].max())
        self.unmet = function.pieces[index].block.term, float(residuals[index].max())

    # What the loop asks

    def solution(self, step: Step) -> Array:
        return step.x

    def iterate(self, step: Step) -> Iterate:
        function, point, space = self.function, self.point, self.model.space
        duals: dict[Hashable, Array] = {}
        points: dict[Hashable, Array] = {}
        for index, piece in function.enveloped:
            duals[piece.block.key] = piece.space.shaped(point.duals[index])
            points[piece.block.key] = piece.space.shaped(point.proxes[index])
        if (g := function.kept) is not None:
            # Where g acts, its subgradient cancels the gradient. Elsewhere it is exactly 0.
            steps = self._steps
            acts = function.prox(z := point.x - steps * point.gradient, steps) != z
            duals[g.key] = space.shaped(np.where(acts, -point.gradient, 0.0))
            points[g.key] = g.argument(space.shaped(point.x))
        return Iterate(step.x, duals, points)

    def shown(self, step: Step) -> State:
        """There is no pair of terms, so all of its points are x."""
        return State(step.iteration, step.x, step.x, step.x, self.step_size(step), step.x, step.x, step.residual)

    def step_size(self, step: Step) -> float:
        """Return the geometric mean of μ."""
        steps = [piece.mu for _, piece in self.function.enveloped]
        return float(np.exp(np.log(np.concatenate(steps)).mean())) if steps else 1.0

    def memory(self, step: Step) -> Memory:
        return OwnMemory(self.name, None if self.unmet else [piece.mu for _, piece in self.function.enveloped])

    def merit(self, step: Step) -> float:
        return self.point.value

    def guarantee(self, step: Step, status: Status) -> tuple[str | None, str]:
        return None, "with a nonlinear map, a run may end at any stationary point, or where it cannot meet a constraint"


def _largest(arrays: dict[int, Array]) -> float:
    return max((float(each.max()) for each in arrays.values()), default=0.0)
