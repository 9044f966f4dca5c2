"""One run of a model: its plan, the loop with its observers, and the result."""

import math
from collections.abc import Callable, Sequence
from contextlib import ExitStack, suppress
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from opsplit.assembly import domains
from opsplit.assembly.methods import methods_for
from opsplit.assembly.outcome import objective, with_residual
from opsplit.assembly.postsolve import result_of
from opsplit.assembly.result import Certified, Result
from opsplit.assembly.solver import Solver
from opsplit.assembly.start import Presolved, is_matched, with_flat_solution
from opsplit.core.arrays import Array, in_double
from opsplit.core.costs import Costs, charged_to
from opsplit.core.device import DeviceArray
from opsplit.core.errors import OpsplitError
from opsplit.core.libraries import inward
from opsplit.core.protocols import ProxOperator, StoppingCriterion
from opsplit.core.state import State, Status
from opsplit.core.traits import limit_of, reads_points, time_allowed_by
from opsplit.loop.drive import Driver
from opsplit.loop.endings import INTERRUPTED, Ending, raised
from opsplit.loop.observers import History, Record, progress_bar, requested
from opsplit.loop.termination import Termination
from opsplit.methods.memory import Start
from opsplit.methods.pair import Direct, spread
from opsplit.methods.stepper import Stepped
from opsplit.model.iterate import Iterate
from opsplit.model.model import Model
from opsplit.planning.concave_planner import planner_for
from opsplit.planning.describing import plan_of
from opsplit.planning.request import Request
from opsplit.planning.setup import Setup
from opsplit.planning.splittings import Splittings
from opsplit.stopping import AnyOf, TimeLimit


class Running:
    """A run that is planned when it is made, and runs in `finish`. An `inner` one starts no run of its own."""

    def __init__(
        self,
        presolved: Presolved,
        solver: Solver,
        stop: StoppingCriterion,
        setup: Setup,
        costs: Costs,
        *,
        is_inner: bool = False,
    ) -> None:
        self.presolved, self.model, self.solver, self.stop = presolved, presolved.model, solver, stop
        self.costs, self.is_inner = costs, is_inner
        request, allowed = Request(solver, methods_for(solver)), time_allowed_by(stop)
        self.termination = Termination(
            self.model, polishes=request.arranges, expired=lambda: costs.elapsed() >= allowed
        )
        self.planner = planner_for(self.model)(
            self.model,
            request,
            presolved.start,
            setup,
            stop,
            self.termination,
            presolved.resume,
            self._solve_constraints,
        )
        self.plan = plan_of(self.planner, stop, is_stop_given=solver.stop is not None)
        self.driver = Driver(self.planner.first, self.planner, self.termination)
        del self.planner.first  # a method that has handed over is let go
        self._shown: tuple[Stepped, State] | None = None

    def finish(
        self, record: Record = (), callback: Callable[[State], object] | None = None, *, progress: bool = False
    ) -> Result:
        """Run to the end. An exception that ends the run gets the result so far as its `result`."""
        wanted = requested(record)
        if self.presolved.library is not None:
            wanted = {name: function and partial(_as_number, function) for name, function in wanted.items()}
        history = History(wanted, self._quantities() if wanted else {}, self._for_user, self.costs)
        observers: list[Callable[[Stepped], object]] = [history] if history else []
        if callback is not None:
            observers.append(lambda step: self._called_back(callback, step))
        try:
            with ExitStack() as stack:
                if progress:
                    observers.append(stack.enter_context(progress_bar(limit_of(self.stop), self._progress)))
                ending = self.driver.finish(self._check(), limit_of(self.stop), observers)
            return self._result(ending, history)
        except (KeyboardInterrupt, Exception) as error:
            if self.driver.step is not None and not self.is_inner:
                with suppress(Exception):  # the term that raised may raise again
                    vars(error)["result"] = self._result(
                        raised(error) if isinstance(error, Exception) else INTERRUPTED, history
                    )
            raise
        finally:
            self.close()

    def close(self) -> None:
        """Free the run's arrays now. These objects refer to one another, so they would wait for the collector."""
        for each in (self.driver.stepper, self.driver, self.termination, self.planner, self):
            vars(each).clear()

    def shown(self, step: Stepped) -> State:
        """Return the latest step in the user's variable."""
        state = self._of_method(step)
        if self.planner.twin is not None:
            state = state._replace(solution=self.termination.iterate(step).x)
        return with_flat_solution(self.model, state)

    def _for_user(self, step: Stepped) -> State:
        return self.presolved.shown(self.shown(step))

    def _of_method(self, step: Stepped) -> State:
        if isinstance(step, State):
            return self.driver.stepper.shown(step)
        if self._shown is None or self._shown[0] is not step:
            self._shown = step, self.driver.stepper.shown(step)
        return self._shown[1]

    def _called_back(self, callback: Callable[[State], object], step: Stepped) -> object:
        with charged_to(None):
            return callback(self._for_user(step))

    def _check(self) -> Callable[[Stepped], Status | None]:
        """Bind the criterion. One that reads no points gets a splitting's state as it is, which saves unscaling it."""
        driver, splittings = self.driver, self.planner.splittings
        if self.model.concave:  # the methods may see tangents in their place
            splittings = Splittings(self.model, self.planner.request, self.planner.setup)
        run, terms = splittings.outline(self.presolved.start.iterate.x), len(splittings.terms)
        scheme = run.scheme if driver.parts is None else driver.parts.scheme
        check = self.stop.bind(replace(run, scheme=scheme, is_optimal=self.termination.is_optimal, costs=self.costs))

        def on_unscaled_state(step: Stepped) -> Status | None:
            if isinstance(driver.stepper, Direct) and isinstance(step, State):
                return check(step)
            state = self._of_method(step)
            return check(state._replace(z=spread(state.z, terms), solution=spread(state.solution, terms)))

        return on_unscaled_state if reads_points(self.stop) else check  # type: ignore[return-value]

    def _objective(self, step: Stepped) -> float:
        stepper = self.driver.stepper
        if not stepper.model.needs_graph and self.termination.way_back is None:
            return objective(self.model, stepper.solution(step), None)[0]
        iterate = self.termination.iterate(step)
        return objective(self.model, iterate.x, iterate)[0]

    def _progress(self, step: Stepped) -> str:
        """Return the optimality beside its tolerance, or the residual where the criterion asks for no certificate."""
        termination = self.termination
        if not (termination.asked and self.model.is_exact):
            return f"residual {step.residual:.1e}"
        with charged_to(None):
            certificate = termination.certificate(step)
        each = map(termination.tolerances, termination.asked)
        tolerance = max(own.gap if certificate.test == "gap" else own.kkt for own in each)
        return f"optimality {certificate.optimality:.1e}, tolerance {tolerance:.0e}"

    def _quantities(self) -> dict[str, Callable[[Stepped], float | str]]:
        driver, costs = self.driver, self.costs
        return {
            "objective": self._objective,
            "optimality": lambda step: with_residual(driver, step, self.termination.certificate(step)).optimality,
            "merit": lambda step: driver.stepper.merit(step),
            "residual": lambda step: self.shown(step).residual,
            "step": lambda step: driver.stepper.typical_step(step),
            "method": lambda _: driver.stepper.name,
            "evaluations": lambda _: driver.evaluations,
            "proxes": lambda _: driver.proxes,
            "products": lambda _: costs.products,
            "factorisations": lambda _: costs.factorisations,
        }

    def _result(self, ending: Ending, history: History) -> Result:
        driver, step = self.driver, self.driver.step
        assert step is not None
        with charged_to(None), np.errstate(all="ignore"):
            order = self.planner.splittings.order
            ending = domains.completed(
                ending, self.model, order, self._solve_inner, lambda: in_double(driver.stepper.solution(step))
            )
            result = result_of(
                self.presolved,
                self.solver,
                self.stop,
                self.plan,
                self.planner,
                driver,
                ending,
                self.shown(step),
                history.arrays(),
                self.costs,
            )
        if not self.model.is_exact and not is_matched(self.model):
            result = replace(result, certificate=None, _certified=Certified((math.nan, result.duals)))
        library = self.presolved.library
        return result if library is None else result._converted(library.outward)

    def _solve_constraints(self, iterations: int) -> Ending | bool:
        return domains.solve_constraints(self.model, self.planner.splittings.order, self._solve_inner, iterations)

    def _solve_inner(self, terms: Sequence[ProxOperator], x: Array, stop: StoppingCriterion) -> Result | None:
        """Return the result of a smaller problem on the same variable, within the time that is left."""
        if self.is_inner:
            return None
        if (left := time_allowed_by(self.stop) - self.costs.elapsed()) < math.inf:
            stop = AnyOf(stop, TimeLimit(max(left, 1e-9)))
        with suppress(OpsplitError):
            model = Model(terms, x)
            presolved = Presolved(model, Start(Iterate(x)), x.shape)
            return Running(presolved, Solver(), stop, Setup(model), Costs(), is_inner=True).finish()
        return None


def _as_number(function: Callable[[State], object], state: State) -> Any:
    """Return what a recorded function gives, in host memory if it is one number."""
    value = inward(function(state))
    return value.item() if isinstance(value, DeviceArray) and value.size == 1 else value
