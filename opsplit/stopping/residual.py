"""The default test of convergence, which depends on neither the scale of the data nor the size of the step."""

import math
from functools import cached_property

from opsplit.core import checks
from opsplit.core.arrays import HUGE, distance, epsilon, in_double, norm
from opsplit.core.probes import try_prox
from opsplit.core.properties import both_sets, properties_of
from opsplit.core.protocols import Check, Run
from opsplit.core.state import State, Status
from opsplit.core.terms import gradient_of
from opsplit.core.theory import shift_of
from opsplit.stopping.logic import Criterion

# Where the solution or the gradient is itself zero, it is replaced by this share of the other.
_FLOOR = 1e-4


class Residual(Criterion):
    """‖z − y‖ ≤ max(atol, rtol·min(‖z‖, γ‖∇f(y)‖)).

    That asks two things: y and z agree relative to their size, and ‖z − y‖/γ, which bounds the distance from
    stationarity, is small relative to the gradient. A tiny step passes the first but not the second. `rtol` defaults
    to 1e-8, or to 1e-5 in 32 bits.
    """

    def __init__(self, rtol: float | None = None, atol: float = 0.0) -> None:
        self.rtol = None if rtol is None else checks.number("rtol", rtol, at_least=0, below=1)
        self.atol = checks.number("atol", atol, at_least=0)

    def bind(self, run: Run, /) -> Check:
        default = 1e-8 if epsilon(run.x0) < 1e-10 else 1e-5
        return _Test(run, default if self.rtol is None else self.rtol, self.atol).check


class _Test:
    def __init__(self, run: Run, rtol: float, atol: float) -> None:
        self.run, self.rtol, self.atol = run, rtol, atol
        self.eps, self.shift = epsilon(run.x0), shift_of(run)
        self.two_sets = both_sets(run.f, run.g)
        self.largest = norm(run.x0)
        self.worth_a_look, self.look_every = math.inf, 64 if run.x0.size > HUGE else 16
        self.next_probe = 0

    @cached_property
    def lipschitz(self) -> float:
        return max(properties_of(term).lipschitz or 0 for term in (self.run.f, self.run.g))

    def check(self, state: State) -> Status | None:
        # The norms cost as much as a cheap prox, so they are skipped while the residual is far too large.
        if state.residual > self.worth_a_look and state.iteration % self.look_every:
            return None
        return Status.CONVERGED if (self.atol and state.residual <= self.atol) or self.relative(state) else None

    def relative(self, state: State) -> bool:
        (least, primal), dual, residual = sorted((norm(state.y), norm(state.z))), self.dual(state), state.residual
        self.largest = max(self.largest, primal)
        vanished = _FLOOR * self.eps * self.largest
        self.worth_a_look = max(self.atol, 10 * self.rtol * max(primal, dual), 10 * vanished)
        uncertain = residual + self.eps * (primal + dual)
        if uncertain <= self.rtol * (primal if self.two_sets else min(primal, dual)):
            return True

        # The solution or the gradient may be zero, or too small beside the other to measure against.
        allowed = min(self.rtol, max(_FLOOR * self.rtol, 10 * self.eps)) * (primal + dual)
        is_zero = least <= vanished and residual <= max(allowed, vanished) and self.rtol > 0
        if not is_zero and residual > min(allowed, math.sqrt(self.rtol) * primal):
            return False
        if self.two_sets or uncertain < math.sqrt(self.rtol) * dual or state.step * self.lipschitz >= 1e-2:
            return True
        return self.at_rest(state, self.largest if is_zero else primal)

    def dual(self, state: State) -> float:
        """Return γ‖∇f(y)‖."""
        if state.y is state.x_before and hasattr(self.run.f, "gradient"):  # the scheme took no prox of f
            return state.step * norm(gradient_of(self.run.f, state.y))
        return distance(state.x_before, (1 + state.step * self.shift) * state.y if self.shift else state.y)

    def at_rest(self, state: State, size: float) -> bool:
        """Tell a zero gradient from a step too short to show it: neither prox moves the point at a huge step."""
        if state.iteration < self.next_probe:
            return False
        self.next_probe = 1 + int(1.2 * state.iteration)
        for term, point in ((self.run.f, state.y), (self.run.g, state.z)):
            if properties_of(term).convex is False and term is self.run.g:  # it could jump to a better basin
                continue
            moved = try_prox(term, in_double(point), 1e12 * max(state.step, 1.0))
            if moved is not None and norm(moved - point) > math.sqrt(self.rtol) * size:
                return False
        return True
