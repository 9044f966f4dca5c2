"""Why a run that ran out of its budget is not done, with the figures that show it."""

import math
from collections.abc import Sequence

from opsplit.core.arrays import distance, norm
from opsplit.core.proofs import proven_bound
from opsplit.core.state import State, Status
from opsplit.core.traits import relaxation_of
from opsplit.methods.method import Method
from opsplit.methods.splitting import Splitting
from opsplit.steps.scale import natural_step

_LOPSIDED = 1e4  # the ratio of the point and γ times its gradient at which a step is plainly off
_UNEVEN = 100  # the ratio of the column norms at which their scaling is the likely cause
_STALLED = 2  # the gain in the latter half of a run below which it has stalled

_ADVICE = {
    Status.MAX_ITERATIONS: "Raise MaxIterations, go on with x0=result, or loosen the tolerance.",
    Status.TIME_LIMIT: "Raise TimeLimit, go on with x0=result, or loosen the tolerance.",
}


def diagnosis(status: Status, state: State, past: Sequence[tuple[int, float]], method: Method) -> str:
    """Return the likely cause and then the advice. `past` has the residual at some earlier iterations."""
    return f"The tolerance was not met. {_cause(state, past, method)} {_ADVICE[status]}"


def _cause(state: State, past: Sequence[tuple[int, float]], method: Method) -> str:
    when, earlier = next(((i, r) for i, r in reversed(past) if 2 * i <= state.iteration), (0, math.nan))
    if not when:
        return "The run had hardly begun."
    course = f"The residual went from {earlier:.3g} at iteration {when} to {state.residual:.3g}"
    point, move = norm(state.z), distance(state.x_before, state.y)
    stalled = _STALLED * state.residual >= earlier
    scaled = method.is_scaled
    if not scaled and (spread := 1 / float(method.model.scaling.min())) > _UNEVEN:
        return (
            f"{course}. The likely cause is the column scaling: the columns differ by a factor of {spread:.3g}, "
            "and one step cannot suit them all. Try Solver(scaling=Balanced())."
        )
    if stalled and not scaled and _LOPSIDED * max(move, state.residual) < point:
        return (
            f"{course}. The step {state.step:.3g} is likely too short: a prox moves a point of size {point:.3g} by "
            f"only {max(move, state.residual):.3g}. Try a longer one, or Adaptive()."
        )
    usual = natural_step(method.run) if stalled and not scaled and isinstance(method, Splitting) else math.inf
    if state.step > _LOPSIDED * usual:
        return (
            f"{course}. The step {state.step:.3g} is likely too long: the data suggest {usual:.3g}. Try a "
            "shorter one, or Adaptive()."
        )
    if stalled:
        return (
            f"{course}, so the run has stalled. The problem may have no solution, or sets that only touch, or the "
            "tolerance may be beyond the precision of the data."
        )
    return f"{course}, so the run was still converging."


def cycling_advice(method: Method) -> str:
    """Return what to try on a run that cycles: only what it has not tried, and what its terms allow."""
    options = []
    if isinstance(method, Splitting):
        run = method.run
        if not run.terms and (relaxation_of(run.scheme) or 2) > 1:
            options.append("an averaged scheme such as DouglasRachford()")
        if 0 < proven_bound(run) <= method.next_step:
            options.append("the proven step Safe()")
        elif not method.model.only_sets:
            options.append("a shorter step")
    return f"Try {', '.join(options)}{', or ' * bool(options)}another x0."
