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
    """Stop, as converged, once the certificate shows that `result.optimality` ≤ rtol. This is the default stop.

    The certificate is computed when ‖z − y‖ is small, and at growing intervals. So a run may go a little beyond the
    first iterate that would pass. A looser tolerance never takes more iterations.

    Args:
        rtol: The tolerance, or 0 for no certificate. The default is 1e-8, or 1e-5 for a variable or an operator in 32
            bits. In the gap test it is 5e-7, and a run that is on no picture stops by that test only once it is slow.
            Constraints with negligible multipliers, as with sets alone, get 1e-13, or about 1e-6 in 32 bits, since the
            objective gives them no scale.
        atol: Also stop, with no certificate, once ‖z − y‖ ≤ atol.

    Example:
        >>> from opsplit import Problem, Solver, prox, solve
        >>> from opsplit.stopping import MaxIterations, Residual
        >>> solver = Solver(stop=Residual(1e-4) | MaxIterations(500))
        >>> solve(Problem(prox.SquaredNorm(1, [3.0, 0.5]), prox.L1()), solver).optimality <= 1e-4
        True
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
