"""The loop: it steps a method, asks the criterion, notices stalls, and hands over to the next method."""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress

import numpy as np

from opsplit.core.arrays import norm
from opsplit.core.balancing import is_rounding_error
from opsplit.core.costs import Costs, charged_to
from opsplit.core.errors import OpsplitError, ProxError
from opsplit.core.protocols import Check
from opsplit.core.state import State, Status
from opsplit.loop.endings import OVERFLOW, Ending, by_criterion, failed_prox, unresolved
from opsplit.loop.handover import Choices, Handover
from opsplit.loop.stalls import Stalls
from opsplit.loop.termination import Termination
from opsplit.methods.method import Method
from opsplit.methods.pair import Direct
from opsplit.model.iterate import Iterate

_HEADROOM = 1e-4  # beyond this fraction of the largest float, the next sums would overflow


class Driver:
    """Runs to the end. `state` is the last sound one and `method` is where it came from, also after an exception.

    Attributes:
        names: Those of the methods whose iterations the run has taken, in order.
        parts: Those of the first splitting among them.
        refutation: Given an iteration, it may prove by other means that there is no solution.
    """

    def __init__(
        self, method: Method, choices: Choices, termination: Termination, refutation: Callable[[int], Ending | None]
    ) -> None:
        self.method, self.choices, self.termination, self.refutation = method, choices, termination, refutation
        self.state: State | None = None
        self.stalls = Stalls(method)
        self.names, self.parts = [method.name], method.parts
        self._before, self._has_recovered = (0, 0), False

    @property
    def evaluations(self) -> int:
        return self._before[0] + self.method.evaluations

    @property
    def proxes(self) -> int:
        return self._before[1] + self.method.proxes

    def finish(
        self,
        check: Check,
        limit: float,
        observers: Sequence[Callable[[State], object]],
        accepts: Callable[[Iterate], bool] | None,
        first: Method,
    ) -> Ending:
        """`limit` is the iteration by which `check` ends the run, and `accepts` tests the result of Newton steps."""
        method: Method | Ending = first
        with np.errstate(over="ignore", invalid="ignore", divide="ignore"):
            while isinstance(method, Method):
                try:
                    method = self._run_method(method, check, limit, observers, Handover(method, self.choices, accepts))
                except (OverflowError, FloatingPointError, ProxError) as error:
                    if self.state is None:
                        raise
                    method = self._recovered(self.state, error)
        return method

    def _recovered(self, state: State, error: Exception) -> Method | Ending:
        """A breakdown may be the fault of steps that the run chose. So it starts once more, from its best point."""
        if not self._has_recovered and self.stalls.best is not None:
            self._has_recovered = True
            with suppress(OpsplitError, ArithmeticError):
                if (method := self.choices.afresh(self.method, self.stalls.best, state.iteration)) is not None:
                    return method
        return failed_prox(state.iteration + 1, error) if isinstance(error, ProxError) else OVERFLOW

    def _take_over(self, method: Method) -> None:
        self._before = self.evaluations, self.proxes
        self.method, self.stalls, self.parts = method, Stalls(method), self.parts or method.parts
        self.names += [method.name] * (method.name != self.names[-1])

    def _run_method(
        self,
        method: Method,
        check: Check,
        limit: float,
        observers: Sequence[Callable[[State], object]],
        handover: Handover,
    ) -> Method | Ending:
        termination, ceiling = self.termination, float(np.finfo(method.model.like.dtype).max) * _HEADROOM
        is_free, before = self.choices.reform, math.inf
        single = method if isinstance(method, Direct) and method.eps > Method.eps and method.model.is_exact else None
        while True:
            state = method.step()
            sound = state.residual < ceiling
            if not sound and self.state is not None:
                raise OverflowError
            if method is not self.method:
                self._take_over(method)
            self.state = termination.state = state
            termination.method, stopped = method, False
            for observer in observers:
                answer = observer(state)
                stopped = stopped or answer is True or answer is np.True_
            if not sound:
                raise OverflowError
            status = check(state)
            if (term := termination.unresolved_at(state)) is not None:
                return unresolved(term)
            if status is Status.CONVERGED and not method.is_about_to_be_proven(state):
                against = None if termination.accepted_at is state else self.stalls.behind_convergence(state)
                return against or by_criterion(status, state.iteration)
            if ending := self.stalls(state):
                if ending.status is not Status.CYCLING or not termination.cycle_nears_a_solution(state):
                    return ending
                if (status := check(state)) is Status.CONVERGED and termination.unresolved_at(state) is None:
                    return by_criterion(status, state.iteration)
            if stopped:
                return Ending(Status.STOPPED, f"Stopped by the callback at iteration {state.iteration}.")
            if status and (status is not Status.CONVERGED or state.iteration >= limit):
                return by_criterion(status, state.iteration)
            # At a short step γ, rounding stops the iterates while the gradient is still off by eps·‖x‖/γ.
            if single and termination.is_asked:
                if state.residual >= before and is_rounding_error(state.residual, norm(state.z), method.eps):
                    return single.in_double(state)
                before = state.residual
            if is_free and (following := handover(state) or self.refutation(state.iteration)) is not None:
                return following


def states(method: Method, choices: Choices, costs: Costs) -> Iterator[State]:
    """Yield the states that a user sees, without end. Handovers rest on `costs`, which omits the user's own work."""
    with charged_to(costs):
        handover = Handover(method, choices, None)
    while True:
        with charged_to(costs):
            state = method.step()
        yield method.shown(state)
        with charged_to(costs):
            if (following := handover(state)) is not None:
                method, handover = following, Handover(following, choices, None)
