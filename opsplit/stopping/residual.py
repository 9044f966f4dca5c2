"""The default test of convergence, which depends on neither the scale of the data nor the size of the step."""

from __future__ import annotations

from opsplit.core import checks
from opsplit.core.arrays import distance, epsilon, norm
from opsplit.core.properties import both_sets
from opsplit.core.protocols import Check, Run
from opsplit.core.state import State, Status
from opsplit.stopping.logic import Criterion

_SCALE_FLOOR = 1e-4  # where the solution or the gradient is itself zero, this fraction of the other is the scale


def default_tolerance(eps: float) -> float:
    """Return about the root of the precision, so that a smooth objective is right to all its digits."""
    return 1e-8 if eps < 1e-10 else max(1e-5, 10 * eps)


def residual_scale(state: State, *, only_sets: bool, shift: float = 0.0, eps: float = 0.0) -> float:
    """Return min(‖z‖, γ‖∇f(y)‖), beside which ‖z − y‖ is small near a solution. For two sets it is ‖z‖.

    `eps` is the precision of the proxes, where they have less than the state.
    """
    point = max(norm(state.y), norm(state.z))
    if only_sets or state.y is state.x_before:  # the second has taken no prox of f
        return point
    gradient = distance(state.x_before, (1 + state.step * shift) * state.y if shift else state.y)
    return max(min(point, gradient), max(_SCALE_FLOOR, 1e6 * max(epsilon(state.z), eps)) * (point + gradient))


class Residual(Criterion):
    """The optimality conditions hold to `rtol`, so that `result.optimality` ≤ rtol; or else ‖z − y‖ ≤ atol.

    They are put to the test once ‖z − y‖ ≤ rtol·min(‖z‖, γ‖∇f(y)‖), and now and then in a long run. `rtol` defaults
    to 1e-8, or to 1e-5 in 32 bits.
    """

    def __init__(self, rtol: float | None = None, atol: float = 0.0) -> None:
        self.rtol = None if rtol is None else checks.number("rtol", rtol, at_least=0, below=1)
        self.atol = checks.number("atol", atol, at_least=0)

    @property
    def reads_points(self) -> bool:
        return self.atol > 0

    @property
    def optimality_test(self) -> Residual | None:
        return None if self.rtol == 0 else self

    def bind(self, run: Run, /) -> Check:
        is_optimal, rtol, atol = run.is_optimal, self.rtol, self.atol
        default, sets = default_tolerance(epsilon(run.x0)), both_sets(run.f, run.g)

        def check(state: State) -> Status | None:
            if is_optimal is None:  # a loop of the user's own has no certificate
                met = state.residual <= (default if rtol is None else rtol) * residual_scale(state, only_sets=sets)
            else:
                met = rtol != 0 and is_optimal(rtol)
            return Status.CONVERGED if met or (atol and state.residual <= atol) else None

        return check
