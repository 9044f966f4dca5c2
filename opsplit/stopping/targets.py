"""Criteria with a threshold that is taken as given."""

from __future__ import annotations

from opsplit.core import checks
from opsplit.core.arrays import distance, norm
from opsplit.core.protocols import Check, Run
from opsplit.core.state import State, Status
from opsplit.stopping.logic import Criterion


class RelativeChange(Criterion):
    """Stop, as converged, once the iterates barely move. It asks for no certificate.

        max(‖Δx‖, ‖Δy‖, ‖Δz‖, ‖z − y‖) < tol·max(‖x‖, ‖y‖, ‖z‖, 1)

    Δ is the change in one iteration, and the norms on the right are from before it. This is equation (45) of Li, Liu
    and Pong (2017), with ‖z − y‖ added so that a scheme which stalls away from a solution does not pass. Tiny data or a
    tiny step can fool it, so prefer `Residual`.
    """

    def __init__(self, tol: float = 1e-8) -> None:
        self.tol = checks.number("tol", tol, above=0)

    def bind(self, run: Run, /) -> Check:
        last = (run.x0, run.x0, run.x0)

        def check(state: State) -> Status | None:
            nonlocal last
            before, last = last, (state.x, state.y, state.z)
            allowed = self.tol * max(*map(norm, before), 1.0)
            if state.residual < allowed and all(distance(a, b) < allowed for a, b in zip(last, before, strict=True)):
                return Status.CONVERGED
            return None

        return check


class ObjectiveBelow(Criterion):
    """Stop, as converged, once the objective at the solution is below `value`. It asks for no certificate."""

    def __init__(self, value: float) -> None:
        self.value = checks.number("value", value)

    def bind(self, run: Run, /) -> Check:
        return lambda state: Status.CONVERGED if run.f(state.solution) + run.g(state.solution) < self.value else None
