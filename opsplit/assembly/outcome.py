"""From the last state of a run to what the user is told."""

import math
import unicodedata
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from opsplit.assembly.diagnosis import cycling_advice, diagnosis
from opsplit.certificates.optimality import Candidate, Certificate
from opsplit.certificates.smoothness import contradiction
from opsplit.core import checks
from opsplit.core.arrays import Array, in_double, inner, norm
from opsplit.core.errors import OpsplitError, ProxError
from opsplit.core.probes import domain_point
from opsplit.core.properties import properties_of
from opsplit.core.protocols import ProxOperator
from opsplit.core.state import Status
from opsplit.loop.drive import Driver
from opsplit.loop.endings import OBJECTIVE_OVERFLOW, Ending
from opsplit.methods.stepper import Stepped
from opsplit.model.blocks import Block
from opsplit.model.iterate import Iterate
from opsplit.model.model import Model
from opsplit.model.seeding import saddle

_VAST = 1e100  # a solution at which gradients are not worth taking
_FAR_OFF = 1e-2  # an optimality at which a criterion's claim of convergence needs a word of caution
_BUDGETS = (Status.MAX_ITERATIONS, Status.TIME_LIMIT)
_CRITICAL = "The point is critical: a subgradient of what is subtracted cancels the others. It need not be a minimum."
_SPELT = {"−": "-", "σ": "sigma", "γ": "gamma", "λ": "lambda", "≤": "<=", "≥": ">=", "‖": "||", "ᴴ": "^H", "·": "*"}


class Outcome(NamedTuple):
    """`candidate` has the solution and its duals. It and `certificate` are None if a term could not be evaluated."""

    ending: Ending
    solution: Array
    candidate: Candidate | None
    certificate: Certificate | None
    objective: float
    violation: float
    guarantee: str | None


def inexact_reason(model: Model) -> str | None:
    """Say which term's prox is known to be wrong or inexact, and why."""
    reasons = ((term, properties_of(term).inexact) for term in model.terms)
    return next(
        (f"the prox of {checks.brief(term)} is not exact: {why.rstrip('.')}" for term, why in reasons if why), None
    )


def objective(model: Model, x: Array, iterate: Iterate | None) -> tuple[float, float]:
    """Return the sum of the terms, and by how much x violates their domains.

    Given an iterate, a term that is infinite at x counts at its own prox, and a set as met.
    """
    total = violation = 0.0
    for index, term in enumerate(model.terms):
        value, facts = _value(model, term, x), properties_of(term)
        # A nonconvex function may jump between Kx and the point next to it that its prox gave.
        if iterate is not None and (value == math.inf or (facts.mapped and not facts.convex)):
            outside, (value, distance) = value == math.inf, _at_own_points(model, index, in_double(x), iterate)
            violation = max(violation, distance * outside)
        total += value
    return total, violation


def _value(model: Model, term: ProxOperator, x: Array) -> float:
    """Return a term's value. That of a large problem is taken in 64 bits, but x is in a domain to within its own 32."""
    if model.is_single and not properties_of(term).indicator and (value := float(term(in_double(x)))) < math.inf:
        return value
    return float(term(x))


def _at_own_points(model: Model, term: int, x: Array, iterate: Iterate) -> tuple[float, float]:
    if term in model.nonlinear:
        return _sum_at(model.around(term), model.nonlinear[term].argument(x), iterate)
    listings = ([model.whole(term)], model.rows[term])
    blocks = next((own for own in listings if any(block.key in iterate.points for block in own)), model.parts[term])
    value, distance = _sum_at(blocks, x, iterate)
    # An iterative projection may fall just short of its set, which the term's parts show as a set of its own.
    return (value, distance) if value < math.inf else _sum_at(model.parts[term], x, iterate)


def _sum_at(blocks: Sequence[Block], x: Array, iterate: Iterate) -> tuple[float, float]:
    value = distance = 0.0
    for block in blocks:
        u = block.argument(x)
        point = None if block.has_gradient else iterate.points.get(block.key)
        if point is None and (point := domain_point(block.op, u)) is None:
            return math.inf, math.inf
        value += 0.0 if block.is_set else _value_beside(block, u, point, iterate.duals.get(block.key))
        distance = max(distance, float(np.abs(u - point).max()))
    return value, distance


def _value_beside(block: Block, u: Array, point: Array, dual: Array | None) -> float:
    """Return the value at u, unless it jumps on the way from the prox's point by more than the dual accounts for."""
    at_u, at_point = block.value(u), block.value(point)
    continuous = dual is not None and abs(at_u - at_point) <= 2 * inner(np.abs(dual), np.abs(u - point))
    return at_u if continuous else at_point


def _final_candidate(driver: Driver, state: Stepped, iterate: Iterate, *, converged: bool) -> Candidate | None:
    """Return what the certificate accepted. Another criterion's answer gets its best duals, and is polished."""
    termination = driver.termination
    with suppress(OpsplitError):
        if termination.accepted is not None and termination.accepted_at is state:
            candidate = termination.accepted.candidate
        else:
            candidate = termination.best_candidate(iterate)
            if converged and not driver.stepper.reports_a_mean:
                candidate = termination.polish(iterate, candidate)
        _ = candidate.certificate
        return candidate
    return None


def with_residual(driver: Driver, state: Stepped, certificate: Certificate) -> Certificate:
    """The test takes the dual of a denoiser or an inexact prox on trust, so there the fixed-point residual counts."""
    termination = driver.termination
    if termination.model.is_exact or not state.residual:
        return certificate
    scale = driver.stepper.residual_scale(state)
    unsettled = state.residual / scale if state.residual < scale else 1.0
    if termination.accepted_at is state:  # at a solution of 0 the scale vanishes too, and the run has had another
        unsettled = min(unsettled, max((termination.tolerances(each).kkt for each in termination.asked), default=1.0))
    return replace(
        certificate, primal=max(certificate.primal, unsettled), optimality=max(certificate.optimality, unsettled)
    )


def outcome_of(driver: Driver, ending: Ending, x0: Array, residual: float, *, had_tolerance: bool) -> Outcome:
    """`residual` is the state's, unscaled."""
    method, state, model, termination = driver.stepper, driver.step, driver.termination.model, driver.termination
    assert state is not None
    converged, certified = ending.status is Status.CONVERGED, termination.accepted_at is state
    iterate = termination.accepted.iterate if certified and termination.accepted else termination.iterate(state)
    candidate = _final_candidate(driver, state, iterate, converged=converged)
    solution, value, violation = iterate.x if candidate is None else candidate.x, math.nan, 0.0
    with suppress(ProxError):  # a failed term must not cost the result
        if np.isfinite(solution).all():
            # Of sets alone, the objective says only whether they are met.
            unfinished = not model.only_sets and ending.status in (*_BUDGETS, Status.STOPPED)
            value, violation = objective(model, solution, iterate if converged or unfinished else None)
        # An undeclared set may reject its own projection by rounding; any other term is infinite only by overflow.
        if converged and not math.isfinite(value) and all(map(_is_declared, model.terms)):
            ending = OBJECTIVE_OVERFLOW
    sentences = [ending.message]
    certificate = None if candidate is None else with_residual(driver, state, candidate.certificate)
    optimality = math.nan if certificate is None else certificate.optimality
    if ending.status is Status.CONVERGED and certified and candidate is not None:
        test = f"the {candidate.certificate.test} test" if model.is_exact else "the fixed-point residual"
        sentences = [f"{ending.message[:-1]} by {test}, with optimality {optimality:.3g}."]
        sentences += [_CRITICAL] * bool(model.concave)
    elif ending.status in (Status.CONVERGED, *_BUDGETS):
        by = " by the stopping criterion" * converged
        figure = f" and optimality {optimality:.3g}" if candidate is not None else ""
        sentences = [f"{ending.message[:-1]}{by}, with residual {residual:.3g}{figure}."]
        if converged and figure and optimality > _FAR_OFF:
            sentences.append("So the point is not shown to be near a solution. Residual() stops on the optimality.")
    if ending.is_cycle:
        sentences.append(cycling_advice(method))
    if violation and not converged:
        sentences.append(f"Constraints are violated by up to {violation:.3g}, which the objective ignores.")
    if ending.status in _BUDGETS and had_tolerance:
        sentences.append(diagnosis(ending.status, state, driver.stalls.past, method, optimality))
    if model.flattening and (warning := saddle(model.flattening, solution)):
        sentences.append(warning)
    theorem, missing = None, inexact_reason(model)
    if found := contradiction(model, (x0, solution if norm(solution) < _VAST else x0)):
        missing = (
            f"{checks.brief(model.terms[found.term])} declares lipschitz={found.declared:.4g}, but its own gradients "
            f"contradict that: they need at least {found.ratio:.4g}. Raise it, or leave it out"
        )
    if model.concave and not method.model.concave:
        missing = missing or "the problems with tangents in place of the concave terms are solved only approximately"
    if not missing and ending.status is not Status.DIVERGED:
        theorem, missing = method.guarantee(state, ending.status)
    if ending.status in (Status.DIVERGED, Status.CYCLING):
        theorem, missing = None, missing or "the iterates have no limit"
    if theorem is None:
        sentences.append(f"No theorem covers this run: {missing}.")
    ending = ending._replace(message=_printable(sentences))
    return Outcome(ending, solution, candidate, certificate, value, 0.0 if converged else violation, theorem)


def _is_declared(term: object) -> bool:
    return properties_of(term).smooth or properties_of(term).indicator is not None


def _printable(sentences: Sequence[str]) -> str:
    """Return a message in ASCII, which any console can print."""
    text = " ".join(sentences)
    if text.isascii():
        return text
    return (
        unicodedata.normalize("NFKC", text.translate(str.maketrans(_SPELT)))
        .encode("ascii", "backslashreplace")
        .decode()
    )
