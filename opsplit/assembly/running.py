"""One run: the method that is chosen, the loop, its observers, and the result."""

import math
from collections.abc import Callable, Sequence
from contextlib import ExitStack, suppress
from dataclasses import replace
from typing import Any

import numpy as np

from opsplit.assembly import automatic
from opsplit.assembly.choice import Choice
from opsplit.assembly.least_violation import constrained_blocks, feasibility, gap_at, least_violation
from opsplit.assembly.outcome import Outcome, objective, outcome_of
from opsplit.assembly.result import Certified, Result
from opsplit.assembly.setup import Setup
from opsplit.assembly.solver import Solver
from opsplit.assembly.start import with_flat_solution
from opsplit.assembly.successors import Successors
from opsplit.assembly.twins import GIVEN_UP, Twin, twins_of
from opsplit.core.arrays import Array, Shape, in_double, in_precision_of
from opsplit.core.costs import Costs, charged_to
from opsplit.core.errors import OpsplitError
from opsplit.core.protocols import Check, ProxOperator, StoppingCriterion
from opsplit.core.state import State, Status
from opsplit.core.traits import is_tolerance, limit_of, reads_points, time_allowed_by
from opsplit.loop.drive import Driver
from opsplit.loop.endings import INTERRUPTED, Ending, by_criterion, infeasible, unbounded
from opsplit.loop.observers import History, Record, progress_bar, requested
from opsplit.loop.termination import Termination
from opsplit.methods.method import Method, Start
from opsplit.methods.pair import Direct, spread
from opsplit.methods.splitting import Splitting
from opsplit.model.iterate import Iterate, as_released, normals_by_term
from opsplit.model.model import Model
from opsplit.presolve.taming import MARGINS
from opsplit.stopping import AnyOf, MaxIterations, Residual, TimeLimit

_ON_THE_DOMAINS = Residual() | MaxIterations(2000)  # cut short, such a run gives a gap that is a little too wide
_FIRST_TRY, _SHARE = 1000, 4  # when the domains are first tried alone, and how many times longer the run then is
_OTHER_ANSWER = Ending(Status.CYCLING, "The tame twin has another answer.")
_MET = 1e-6  # sets that come this near are too near for a Farkas vector


class Running:
    """One call of `solve`, on a variable of this `shape`."""

    def __init__(
        self,
        model: Model,
        solver: Solver,
        stop: StoppingCriterion,
        start: Start,
        shape: Shape,
        setup: Setup,
        costs: Costs,
    ) -> None:
        self.model, self.solver, self.stop = model, solver, stop
        self.shape, self.setup, self.costs = shape, setup, costs
        self.x0, self.choice = start.iterate.x, Choice(model, solver, setup)
        allowed = time_allowed_by(stop)
        termination = Termination(model, polishes=self.choice.arrange, expired=lambda: costs.elapsed() >= allowed)
        residual = automatic.residual_in(stop) if self.choice.reform else None
        self.termination, self.tolerance = termination, None if residual is None else residual.rtol
        self.accepts = None if residual is None else self._accepts
        may_tame = residual is not None and not reads_points(stop) and model.is_exact and not model.is_remote
        self._twins = twins_of(termination, self.tolerance, start) if may_tame else iter(())
        self.twin: Twin | None = None
        first = self._begin(start)
        self._had_twin = self.twin is not None or GIVEN_UP in start.memory
        self.driver = Driver(first, Successors(self.choice), termination, self._refutations())

    def _begin(self, start: Start) -> Method:
        """Return the first method on the next tame twin, or else on the model itself."""
        self.twin = twin = next(self._twins, None)
        self.termination.way_back = None if twin is None else twin.way_back
        if self.choice.model is not (model := self.model if twin is None else twin.model):
            self.choice = Choice(model, self.solver, self.setup)
        return self.choice.first(start if twin is None else twin.start(start), self.accepts)

    def _accepts(self, iterate: Iterate) -> bool:
        """Whether the result of Newton steps is worth taking. One that solves only the twin refutes it."""
        if self.termination.accepts(iterate, self.tolerance):
            return True
        return self.twin is not None and self.twin.own.accepts(iterate, self.tolerance)

    def _run(self, check: Check, limit: float, observers: Sequence[Callable[[State], object]]) -> Ending:
        """Run to the end. What a twin ends in, other than the tolerance or a budget, says nothing of the model."""
        driver = self.driver
        ending = driver.finish(check, limit, observers, self.accepts, driver.method)
        while self.twin is not None and ending.status in (Status.INFEASIBLE, Status.DIVERGED, Status.CYCLING):
            assert driver.state is not None
            if driver.state.iteration >= limit:
                return by_criterion(Status.MAX_ITERATIONS, driver.state.iteration)
            first = self._begin(Start(Iterate(self.x0), done=driver.state.iteration))
            driver.choices = Successors(self.choice)
            ending = driver.finish(check, limit, observers, self.accepts, first)
        return ending

    def _shown(self, state: State) -> State:
        shown = self.driver.method.shown(state)
        if self.twin is not None:
            shown = shown._replace(solution=self.termination.iterate(state).x)
        return with_flat_solution(self.model, shown)

    def _objective(self, state: State) -> float:
        method = self.driver.method
        if not method.model.needs_graph and self.twin is None:
            return objective(self.model, method.solution(state), None)[0]
        iterate = self.termination.iterate(state)
        return objective(self.model, iterate.x, iterate)[0]

    def _optimality(self, state: State) -> float:
        with np.errstate(all="ignore"):
            return self.termination.best_candidate(self.termination.iterate(state)).certificate.optimality

    def _quantities(self) -> dict[str, Callable[[State], float]]:
        driver, costs = self.driver, self.costs
        return {
            "objective": self._objective,
            "optimality": self._optimality,
            "merit": lambda state: driver.method.merit(state),
            "residual": lambda state: self._shown(state).residual,
            "step": lambda state: driver.method.typical_step(state),
            "evaluations": lambda _: driver.evaluations,
            "proxes": lambda _: driver.proxes,
            "products": lambda _: costs.products,
            "factorisations": lambda _: costs.factorisations,
        }

    def _check(self) -> Check:
        driver, terms = self.driver, len(self.choice.terms)
        run = self.choice.outline(self.x0)
        scheme = run.scheme if driver.parts is None else driver.parts.scheme
        check = self.stop.bind(replace(run, scheme=scheme, is_optimal=driver.termination.is_optimal, costs=self.costs))

        def on_unscaled_state(state: State) -> Status | None:
            if isinstance(driver.method, Direct):
                return check(state)
            shown = driver.method.shown(state)
            return check(shown._replace(z=spread(shown.z, terms), solution=spread(shown.solution, terms)))

        return on_unscaled_state if reads_points(self.stop) else check

    def finish(
        self, record: Record = (), callback: Callable[[State], object] | None = None, *, progress: bool = False
    ) -> Result:
        history = History(wanted := requested(record), self._quantities() if wanted else {}, self._shown, self.costs)
        observers: list[Callable[[State], object]] = [history] if history else []
        if callback is not None:

            def call_back(state: State) -> object:
                with charged_to(None):
                    return callback(self._shown(state))

            observers.append(call_back)
        check, limit = self._check(), limit_of(self.stop)
        try:
            with ExitStack() as stack:
                if progress:
                    observers.append(stack.enter_context(progress_bar(limit)))
                ending = self._run(check, limit, observers)
            return self._result(ending, history)
        except KeyboardInterrupt as interrupt:
            vars(interrupt)["result"] = self.driver.state and self._result(INTERRUPTED, history)
            raise
        finally:  # these refer to one another, so their arrays would wait for the garbage collector
            for each in (self.driver.method, self.driver.termination, self.driver):
                vars(each).clear()
            self.accepts = None

    def _result(self, ending: Ending, history: History) -> Result:
        driver, state = self.driver, self.driver.state
        assert state is not None
        with charged_to(None), np.errstate(all="ignore"):
            if ending.ray is not None:
                found = self._feasibility(_ON_THE_DOMAINS)  # a ray shows nothing until a feasible point is known
                ending = found if isinstance(found, Ending) else unbounded(ending.ray, feasible=found)
            if ending.farkas is not None:
                ending = infeasible(ending.farkas, self._gap(in_double(driver.method.solution(state))))
            shown = self._shown(state)
            outcome = outcome_of(driver, state, ending, self.x0, shown.residual, had_tolerance=is_tolerance(self.stop))
            certified = self._certified(outcome)
            certificate = None if outcome.candidate is None else outcome.candidate.certificate
            outcome, driver.termination.accepted = outcome._replace(candidate=None), None  # room for the warm start
            memory = driver.method.memory(state)
            if self._had_twin:
                memory[GIVEN_UP] = len(MARGINS) if self.twin is None else MARGINS.index(self.twin.margin)
        ending, recorded = outcome.ending, history.arrays()
        if "optimality" in recorded and recorded["optimality"].size == state.iteration:
            recorded["optimality"][-1] = certified.optimality  # of the point that is returned
        given = self.solver
        parts = driver.parts or (given.scheme, given.step, given.accelerator, given.scaling)
        if driver.names[0] != Splitting.name:  # with a scaling in it, the solver would begin otherwise
            parts = parts[0], given.step, parts[2], given.scaling
        return Result(
            solution=outcome.solution.reshape(self.shape).copy(),
            objective=outcome.objective,
            status=ending.status,
            message=ending.message,
            guarantee=outcome.guarantee,
            elapsed=self.costs.elapsed(),
            evaluations=driver.evaluations,
            proxes=driver.proxes,
            products=self.costs.products,
            factorisations=self.costs.factorisations,
            gap=ending.gap,
            history=recorded,
            state=shown,
            solver=Solver(*parts[:2], self.stop, *parts[2:], arrange=self.choice.arrange, reform=self.choice.reform),
            methods=tuple(driver.names),
            certificate=certificate,
            farkas=ending.farkas and self._shaped(ending.farkas),
            ray=None if ending.ray is None else ending.ray.reshape(self.shape),
            _certified=certified,
            _memory=memory,
            _setup=self.setup if self.setup.is_worth_keeping else None,
            _layout=None if self.model.flattening is None else self.model.flattening.layout,
            _violation=outcome.violation,
        )

    def _shaped(self, duals: Sequence[Array]) -> tuple[Array, ...]:
        return tuple(np.array(dual if self.shape or dual.size > 1 else dual.reshape(())) for dual in duals)

    def _certified(self, outcome: Outcome) -> Certified:
        if (candidate := outcome.candidate) is None:
            return Certified((math.nan, ()))
        duals = [in_precision_of(self.model.like, dual) for dual in as_released(candidate.model, candidate.duals)]
        return Certified((candidate.certificate.optimality, self._shaped(duals)))

    def _on_the_domains(self, terms: Sequence[ProxOperator], x: Array, stop: StoppingCriterion) -> Result | None:
        """Return the result of a smaller problem on the same variable, within the time that is left."""
        if (left := time_allowed_by(self.stop) - self.costs.elapsed()) < math.inf:
            stop = AnyOf(stop, TimeLimit(max(left, 1e-9)))
        with suppress(OpsplitError):
            model = Model(terms, x)
            return _Inner(model, Solver(), stop, Start(Iterate(x)), x.shape, Setup(model), Costs()).finish()
        return None

    def _gap(self, x: Array) -> float | None:
        distances, hard = least_violation(constrained_blocks(self.model, self.choice.order))
        found = self._on_the_domains([*distances, hard], x, _ON_THE_DOMAINS)
        return None if found is None else gap_at(found.solution, distances)

    def _feasibility(self, stop: StoppingCriterion) -> Ending | bool:
        """Return the proof that the domains do not meet, or else whether a point of them all was found."""
        blocks = constrained_blocks(self.model, self.choice.order)
        if len(blocks) <= 1 and not any(block.needs_map for block in blocks):
            return True
        found = self._on_the_domains(feasibility(blocks), self.model.space.zeros(), stop)
        if found is not None and found.farkas is not None:
            normals: dict[Any, Array] = {block.key: each for block, each in zip(blocks, found.farkas, strict=True)}
            return infeasible(normals_by_term(self.model, normals, blocks))
        return found is not None and found.converged

    def _refutations(self) -> Callable[[int], Ending | None]:
        """The objective can hide a Farkas vector for long, so a long run now and then tries its domains alone."""
        model = self.model
        applies = self.accepts and model.is_exact and not (model.only_sets or model.is_nonconvex or model.is_remote)
        due = _FIRST_TRY if applies else math.inf

        def refutation(iteration: int) -> Ending | None:
            nonlocal due
            if self.twin is not None:
                return _OTHER_ANSWER if self.twin.is_refuted() else None
            if iteration < due:
                return None
            found = self._feasibility(Residual(max(_MET, 100 * model.eps)) | MaxIterations(iteration // _SHARE))
            due = math.inf if found else _SHARE * iteration
            return found if isinstance(found, Ending) else None

        return refutation


class _Inner(Running):
    """A run on the domains alone, which starts no other."""

    def _on_the_domains(self, terms: Sequence[ProxOperator], x: Array, stop: StoppingCriterion) -> None:
        return None
