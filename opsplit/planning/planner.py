"""The plan of one run: the presolve, the first method, and the triggers for each method that runs."""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress

from opsplit.core.arrays import Array
from opsplit.core.errors import OpsplitError, OpsplitValueError
from opsplit.core.protocols import StoppingCriterion
from opsplit.core.state import Status
from opsplit.core.traits import finishes, guarantee_of, reads_points, takes_maps_apart
from opsplit.loop.drive import Trigger
from opsplit.loop.endings import Ending
from opsplit.loop.events import Events
from opsplit.loop.termination import Termination
from opsplit.methods.graph.method import Graph
from opsplit.methods.lagrangian.method import AugmentedLagrangian
from opsplit.methods.memory import Resume, Start
from opsplit.methods.newton.steps import is_small
from opsplit.methods.pair import Direct
from opsplit.methods.stepper import AnyStepper, Finisher, Stepped, Stepper
from opsplit.methods.yielded import Yielded
from opsplit.model.black_boxes import is_black_box
from opsplit.model.iterate import Iterate
from opsplit.model.model import Model
from opsplit.planning import rules, triggers
from opsplit.planning.built_in import WARM_BUDGET, PlannedTask
from opsplit.planning.devices import require_portable
from opsplit.planning.last_checks import LastSteps
from opsplit.planning.on_lagrangian import Progress
from opsplit.planning.precision import on_rounding
from opsplit.planning.request import SPLITTING, Request
from opsplit.planning.setup import Setup
from opsplit.planning.splittings import Splittings
from opsplit.planning.twins import Refuted, Twin, twins_of
from opsplit.presolve.start import in_place_of_zero

_INNER = 3000  # iterations that a run on gradients gets, since in the graph form each prox would be an inner iteration
_LARGEST = 100_000  # entries of a picture beyond which its factors would hold hundreds of copies of it
_FIRST_TRY = 10  # iterations on the graph form before a method that finishes is first tried
_NO_ANSWER = Status.INFEASIBLE, Status.DIVERGED, Status.CYCLING


class Planner:
    """The loop's `Strategy` for one run.

    Args:
        stop: The run's criterion, with the `termination` that it may ask. Both are None for a run without end.
        resume: What the result that the run goes on from has kept.
        solve_constraints: See `triggers.Feasibility`.

    Attributes:
        first: The method that takes the first iteration.
        twin: The tame twin that the methods see in place of the model, if there is one.
    """

    def __init__(
        self,
        model: Model,
        request: Request,
        start: Start,
        setup: Setup,
        stop: StoppingCriterion | None = None,
        termination: Termination | None = None,
        resume: Resume = Resume(),  # noqa: B008
        solve_constraints: Callable[[int], Ending | bool] | None = None,
    ) -> None:
        require_portable(model)
        self.model, self.request, self.setup, self.termination = model, request, setup, termination
        self.x0, self.events, self._has_recovered = start.iterate.x, Events(), False
        residual = None if stop is None else rules.residual_in(stop)
        self._expected = resume.tolerances if residual is None else (residual.rtol,)
        self._feasibility: Trigger | None = None
        if solve_constraints and request.is_free and rules.may_hide_infeasibility(model):
            self._feasibility = triggers.Feasibility(
                self, solve_constraints, has_sets=any(h.is_set for h in model.blocks)
            )
        self.twins_given_up = resume.twins_given_up
        self._twins: Iterator[Twin] = iter(())
        if termination and residual is not None and not reads_points(stop) and self._may_tame():
            self._twins = twins_of(termination, residual.rtol, resume.twins_given_up)
        self.first = self._begin(start)

    def _may_tame(self) -> bool:
        request, model = self.request, self.model
        is_at_hand = not (model.is_remote or model.space.device)
        return request.is_free and "step" not in request.given and model.is_exact and is_at_hand

    # The first method

    def _begin(self, start: Start) -> AnyStepper:
        """Return the first method on the next tame twin, or else on the model itself."""
        self.twin = twin = next(self._twins, None)
        if self.termination is not None:
            self.termination.way_back = None if twin is None else twin.way_back
        model, start = (self.model, start) if twin is None else (twin.model, twin.start(start))
        return self._first_method(model, self.request, self.setup, start)

    def _first_method(self, model: Model, request: Request, setup: Setup, start: Start) -> AnyStepper:
        self.splittings = Splittings(model, request, setup)
        if self.request.is_free and model.is_convex and not (start.warm or start.iterate.x.any()):
            start = start._replace(iterate=Iterate(in_place_of_zero(model, start.iterate.x)))
        methods = self.request.methods
        self.finishers = [name for name in methods if finishes(methods[name]) and self._applies(name, start)]
        # Only splitting can use a part, so one that was given, or that suits a given scheme, puts it first.
        first = request.first
        needs_splitting = self.request.given or (first.scheme is not None and self.splittings.on_own_terms is not None)
        for name in (name for name in methods if not finishes(methods[name])):
            if name != SPLITTING and (needs_splitting or first.scaling is not None):
                continue
            if name == SPLITTING and start.warm and not needs_splitting and (finished := self._finished_at_once(start)):
                return finished
            if self._applies(name, start) and (stepper := self._bound(self._task(name, start))) is not None:
                return stepper
        raise OpsplitValueError(
            f"None of the methods {list(methods)} can begin this problem. Add {SPLITTING!r} to the solver's methods."
        )

    def _finished_at_once(self, start: Start) -> AnyStepper | None:
        """Try the methods that finish from an earlier result."""
        for name in self.finishers if self._expected else ():
            finisher = self._bound(self._task(name, start))
            if isinstance(finisher, Finisher):
                budget = max(WARM_BUDGET, 8 * finisher.step_cost)
                if triggers.tried(self, finisher, start.iterate, budget, start.done):
                    return finisher
        return None

    def _task(
        self, name: str, start: Start, running: tuple[AnyStepper, Stepped] | None = None, failures: int = 0
    ) -> PlannedTask:
        return PlannedTask(name, self.splittings.model, start, self.splittings, running, failures)

    def _applies(self, name: str, start: Start) -> bool:
        return bool(self.request.methods[name].applies(self._task(name, start)))

    def _bound(self, task: PlannedTask) -> AnyStepper | None:
        method = self.request.methods[task.name]
        steps: object = method.bind(task)
        if steps is None or isinstance(steps, Stepper):
            return steps
        return Yielded(task, steps, self.splittings.order, guarantee_of(method))

    @property
    def changes(self) -> Sequence[str]:
        """In words, how the terms that the methods see differ from the model's."""
        if self.twin is None:
            return ()
        return (f"A few huge data are brought down to {self.twin.margin:g} times the others, in a tame twin",)

    # What the triggers ask

    @property
    def is_certified(self) -> bool:
        return self.termination is not None and bool(self.termination.asked)

    @property
    def is_gaining(self) -> bool:
        return self.termination is not None and self.termination.is_gaining()

    def accepts(self, iterate: Iterate) -> bool:
        """A point that solves only the twin is taken too, since it shows that the twin has another answer."""
        termination = self.termination
        assert termination is not None
        tolerance = min(termination.asked or self._expected, key=lambda each: termination.tolerances(each).kkt)
        if termination.accepts(iterate, tolerance):
            return True
        return self.twin is not None and self.twin.own.accepts(iterate, tolerance)

    def finisher(
        self, name: str, start: Start, running: tuple[AnyStepper, Stepped], failures: int
    ) -> AnyStepper | None:
        return self._bound(self._task(name, start, running, failures))

    # What the loop asks

    def triggers(self, stepper: AnyStepper, done: int) -> Sequence[Trigger]:
        found: list[Trigger] = []
        if self.termination is not None:
            found += on_rounding(self, stepper, self.termination, done)
        if isinstance(stepper, AugmentedLagrangian):
            found.append(Progress(stepper, self.events, self.termination))
        elif stepper.parts is None:
            found.append(triggers.Spent(self, stepper, done))
        elif self.request.is_free:
            found += self._on_a_splitting(stepper, done)
        if self.twin is not None:
            found.append(Refuted(self.twin, done, self._after_twin))
        elif self._feasibility is not None:
            found.append(self._feasibility)
        return found

    def _on_a_splitting(self, splitting: AnyStepper, done: int) -> list[Trigger]:
        model, is_on_graph = splitting.model, isinstance(splitting, Graph)
        may_restart = self._may_restart(splitting)
        found: list[Trigger] = []
        if may_restart and model.is_convex and not model.space.device:
            if model.space.size <= _LARGEST and rules.is_picture(model):
                found.append(triggers.Factors(self, splitting, done))
            if isinstance(splitting, Graph) and is_small(splitting.form):
                found.append(triggers.Afresh(self, splitting, done))
        if may_restart and self.termination and isinstance(splitting, Graph) and splitting.form.image_blocks:
            found.append(LastSteps(self.termination, splitting))
        wait = _FIRST_TRY if is_on_graph else math.inf
        tries = [triggers.Tries(self, splitting, done, name, wait) for name in self.finishers if self.termination]
        slow = [] if is_on_graph else [triggers.Slow(self, splitting, done, tries, self._patience(splitting))]
        return [*found, *tries, *slow]

    def _patience(self, splitting: AnyStepper) -> float:
        """Return the iterations after which a slow run with no linear system may turn to the graph form."""
        model, given = self.splittings.model, self.request.given
        if "step" in given or not rules.can_be_scaled(model):
            return math.inf
        if isinstance(splitting, Direct):
            return math.inf if self.request.first.scaling else 0
        if "scheme" in given or not model.has_proxes:
            return math.inf
        if splitting.parts and takes_maps_apart(splitting.parts.scheme) and any(K.is_matrix_free for K in model.maps):
            return math.inf  # each iteration would take an inner one
        return _INNER if any(map(is_black_box, model.blocks)) else 0

    def _may_restart(self, stepper: AnyStepper) -> bool:
        """Whether a splitting may give way to one with new duals and steps."""
        model, given = self.model, self.request.given
        if stepper.parts is None or not self.request.is_free or "step" in given or "scaling" in given:
            return False
        if "scheme" in given and not isinstance(stepper, Graph):
            return False
        return model.has_proxes and model.is_exact and not (model.is_nonconvex or model.is_remote)

    def after_breakdown(self, stepper: AnyStepper, best: Array | None, done: int) -> AnyStepper | None:
        """A breakdown may be the fault of steps that the run chose. So it starts once more, from its best point."""
        if self._has_recovered or best is None:
            return None
        self._has_recovered = True
        with suppress(OpsplitError, ArithmeticError):
            if self._may_restart(stepper):
                splitting = self.splittings.later(Start(Iterate(best), done=done))
                message = f"The run broke down, so splitting goes on from its best point, {splitting.summary}."
                self.events.record(done, "restart", message)
                return splitting
        return None

    def after_ending(self, ending: Ending, done: int) -> AnyStepper | Ending | None:
        """What a twin ends in, other than the tolerance or a budget, says nothing of the model."""
        if self.twin is None or ending.status not in _NO_ANSWER:
            return None
        return self._after_twin(done)

    def _after_twin(self, done: int) -> AnyStepper:
        assert self.twin is not None
        self.twins_given_up = self.twin.number + 1
        stepper = self._begin(Start(Iterate(self.x0), done=done))
        problem = "the problem as it was given" if self.twin is None else "a twin with a wider margin"
        self.events.record(
            done, "restart", f"The tame twin has not given the answer. The run starts again on {problem}."
        )
        return stepper
