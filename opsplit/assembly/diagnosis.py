"""Why a run that ran out of its budget is not done, with the figures that show it."""

import math
from collections.abc import Sequence
from typing import NamedTuple

from opsplit.core import checks
from opsplit.core.arrays import distance, norm
from opsplit.core.balancing import is_rounding_error
from opsplit.core.modules import denoisers_precision
from opsplit.core.proofs import proven_bound
from opsplit.core.properties import properties_of
from opsplit.core.state import State, Status
from opsplit.core.traits import backtracks, is_trusted_scheme, needs_short_step, relaxation_of
from opsplit.methods.splitting import Splitting
from opsplit.methods.stepper import AnyStepper, Stepped
from opsplit.model.coarseness import coarse_term
from opsplit.planning.rules import can_be_scaled
from opsplit.steps.scale import natural_step

_LOPSIDED = 1e4  # the ratio of the point and γ times its gradient at which a step is plainly off
_UNEVEN = 100  # the ratio of the column norms at which their scaling is the likely cause
_STALLED = 2  # the gain in the latter half of a run below which it has stalled
_SINGLE = 1e-6  # a relative residual at which a function in 32 bits begins to hold a run up
_SHORT = 10  # how many times shorter than the data suggest a step has to be, to take the blame

_ADVICE = {
    Status.MAX_ITERATIONS: "Raise MaxIterations, go on with x0=result, or loosen the tolerance.",
    Status.TIME_LIMIT: "Raise TimeLimit, go on with x0=result, or loosen the tolerance.",
}


class _Cause(NamedTuple):
    """What holds a run up and what to do about it. If it `is_final`, a larger budget would not help."""

    text: str
    is_final: bool = False


def diagnosis(
    status: Status, state: Stepped, past: Sequence[tuple[int, float]], method: AnyStepper, optimality: float
) -> str:
    """Return the likely cause and then the advice. `past` has the method's residual at some earlier iterations."""
    in_first_half = [mark for mark in past if 2 * mark[0] <= state.iteration]
    marks = in_first_half[-1:] or [mark for mark in past if mark[0] < state.iteration]  # the method took over since
    if not marks:
        begun = "The run had hardly begun." if state.iteration == 1 else "The run had only just changed its method."
        return f"The tolerance was not met. {begun} {_ADVICE[status]}"
    when, earlier = marks[0]
    stalled = _STALLED * state.residual >= earlier
    cause = _of_precision(state, method) if stalled or state.residual < _SINGLE * method.sizes(state)[0] else None
    cause = cause or (_of_a_stall(state, method, optimality) if stalled else _of_columns(method))
    cause = cause or _Cause(", so the run was still converging.")
    course = f"The residual went from {earlier:.3g} at iteration {when} to {state.residual:.3g}{cause.text}"
    return f"The tolerance was not met. {course}" + ("" if cause.is_final else f" {_ADVICE[status]}")


def _of_a_stall(state: Stepped, method: AnyStepper, optimality: float) -> _Cause:
    cause = _of_inexact_terms(state, method) or _of_columns(method)
    if isinstance(method, Splitting) and isinstance(state, State):
        cause = cause or _of_step(state, method) or _of_rest(state, method, optimality)
    return cause or _Cause(
        ", so the run has stalled. The problem may have no solution, or sets that only touch, or be badly "
        "conditioned, or the tolerance may be beyond the precision of the data."
    )


def _of_precision(state: Stepped, method: AnyStepper) -> _Cause | None:
    model = method.model.given
    if (index := coarse_term(model, method.solution(state))) is None:
        return None
    return _Cause(
        f". The run is held up by the precision of {checks.brief(model.terms[index])}, whose value or gradient has no "
        "more digits than float32. Compute them in float64, or loosen the tolerance to about 1e-4.",
        is_final=True,
    )


def _of_inexact_terms(state: Stepped, method: AnyStepper) -> _Cause | None:
    if not (inexact := [term for term in method.model.terms if properties_of(term).inexact]):
        return None
    is_small = state.residual < _SINGLE * method.sizes(state)[0]
    if is_small and denoisers_precision(inexact) > method.eps:
        return _Cause(
            ", which is about the rounding error of a network in 32 bits. Loosen the tolerance to above this "
            "optimality, or call the network's double().",
            is_final=True,
        )
    return _Cause(
        f", so the run has stalled. The likely cause is {checks.brief(inexact[0])}: a denoiser or an inexact prox "
        "may jump, or move points apart, and the iteration then need not settle. Accept the result with a looser "
        "tolerance, or use a smoother or more exact one."
        + " So small a residual may also be its rounding error, if it computes in 32 bits."
        * is_small,
        is_final=True,
    )


def _of_columns(method: AnyStepper) -> _Cause | None:
    if method.is_scaled or (spread := 1 / float(method.model.scaling.min())) <= _UNEVEN:
        return None
    remedy = "Try Solver(scaling=Balanced())" if can_be_scaled(method.model) else "Put them in similar units"
    return _Cause(
        f". The likely cause is the column scaling: the columns differ by a factor of {spread:.3g}, and one step "
        f"cannot suit them all. {remedy}."
    )


def _of_step(state: State, method: Splitting) -> _Cause | None:
    point, move = norm(state.z), max(distance(state.x_before, state.y), state.residual)
    if backtracks(method.parts.step):
        text = (
            f". Backtracking has left the step at {state.step:.3g}, and the iterates no longer move. Check that each "
            "smooth term's gradient is that of its value, and has no jump there."
        )
        return _Cause(text, is_final=True) if is_rounding_error(move, _LOPSIDED * point, method.eps) else None
    if method.is_scaled:
        return None
    usual, other = natural_step(method.run), _other_policy(method)
    # Only where y is a prox of x does its move show γ∇f. Otherwise the move is small near any fixed point.
    shows_gradient = relaxation_of(method.run.scheme) is not None
    if _LOPSIDED * move < point and (shows_gradient or _SHORT * state.step < usual):
        return _Cause(
            f". The step {state.step:.3g} is likely too short: a prox moves a point of size {point:.3g} by only "
            f"{move:.3g}. Try a longer one{other}."
        )
    if state.step > _LOPSIDED * usual:
        return _Cause(
            f". The step {state.step:.3g} is likely too long: the data suggest {usual:.3g}. Try a shorter one{other}."
        )
    return None


def _other_policy(method: Splitting) -> str:
    """Name a policy that the scheme does not refuse."""
    if not needs_short_step(method.run.scheme):
        return ", or Adaptive()"
    return ", or Safe()" if proven_bound(method.run) else ""


def _of_rest(state: State, method: Splitting, optimality: float) -> _Cause | None:
    if not is_rounding_error(state.residual, norm(state.z), method.eps):
        return None
    scheme = method.run.scheme
    is_proven = is_trusted_scheme(scheme) and proven_bound(method.run) > 0  # an untested theorem may be the fault
    if is_proven or optimality < math.sqrt(method.model.eps):
        return _Cause(
            ", which is rounding error. The tolerance is beyond the precision of the data: loosen it, or centre and "
            "rescale them.",
            is_final=True,
        )
    return _Cause(
        f". The iterates have come to rest at a point that is not stationary, so a fixed point of "
        f"{type(scheme).__name__} need not solve this problem. Check it with opsplit.testing.check_scheme, or use "
        "another scheme.",
        is_final=True,
    )


def cycling_advice(method: AnyStepper) -> str:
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
