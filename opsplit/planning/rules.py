"""The rules of the automatic choice, from what the terms declare. Each that picks a part gives its reason."""

import math
import re
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any, cast

from opsplit.accelerators import Anderson, LineSearch
from opsplit.certificates.gap import has_gap_test
from opsplit.core import checks, claims
from opsplit.core.device import device_of
from opsplit.core.inheritance import defining_class
from opsplit.core.modules import denoisers_precision
from opsplit.core.proofs import proven_bound
from opsplit.core.properties import both_convex, both_sets, properties_of
from opsplit.core.protocols import (
    Accelerator,
    ProxOperator,
    Run,
    Scaling,
    SplittingScheme,
    StepPolicy,
    StoppingCriterion,
)
from opsplit.core.traits import (
    is_trusted_scheme,
    limit_of,
    needs_short_step,
    optimality_test_of,
    relaxation_of,
    steers,
    theorems_of,
)
from opsplit.linalg import routes
from opsplit.linalg.graph_system import PICTURE
from opsplit.methods.graph.form import GraphForm
from opsplit.methods.stepper import Parts
from opsplit.model.model import Model
from opsplit.planning.denoisers import has_denoiser as has_denoiser
from opsplit.planning.denoisers import own_step
from opsplit.planning.request import Picks
from opsplit.presolve.centring import centred
from opsplit.prox.base import takes_steps
from opsplit.schemes import DouglasRachford, Relaxed
from opsplit.steps import Adaptive, Annealed, Constant, InverseLipschitz, Safe
from opsplit.steps.scale import natural_step
from opsplit.stopping import AnyOf, MaxIterations, Residual, TimeLimit
from opsplit.stopping.residual import default_tolerance

_UNEVEN = 30  # the ratio of the column norms beyond which one step takes several times as many iterations
_FEW = 500  # entries, up to which a term that holds an intercept may go behind the map that centres the others
_DENSE_SPEED = 40  # how much faster an operation is in a dense factorisation than in the products of an iteration
_ITERATIONS = 100_000
_DENOISED = 1e-6, 1000  # a denoiser is costly and seldom smooth, so it gets a looser tolerance and a lower limit


def order_of(terms: Sequence[ProxOperator]) -> list[int]:
    """Put the smooth terms first, where the theory wants them, and last the term whose structure matters most."""

    def rank(i: int) -> tuple[float, bool]:
        known = properties_of(terms[i])
        if known.smooth or known.mapped:
            return 0 if known.smooth else 0.5, not known.quadratic
        if known.indicator:
            return 1 if known.convex else 5, not known.quadratic
        return {None: 2, True: 3, False: 4}[known.convex], not known.quadratic

    ranks = [rank(i) for i in range(len(terms))]
    # Ties are broken by the terms themselves, so that the order given plays no part unless nothing is known.
    names = [_name(h) if ranks.count(r) > 1 and r[0] != 2 else "" for h, r in zip(terms, ranks, strict=True)]
    return sorted(range(len(terms)), key=lambda i: (ranks[i], names[i]))


def _name(term: ProxOperator) -> str:
    """Return a term's repr without addresses, which differ between processes, or the names of empty subclasses."""
    text = re.sub(r"0x[0-9a-fA-F]+", "", checks.brief(term))
    for kind in _classes_in(term):
        text = re.sub(rf"\b{re.escape(kind.__name__)}\(", f"{defining_class(kind).__name__}(", text)
    return text


def _classes_in(term: object) -> Iterator[type]:
    """Yield the class of a term, and those of the operators inside it."""
    yield type(term)
    for value in claims.data_of(term).values():
        for inner in filter(callable, value if isinstance(value, tuple) else [value]):
            yield from _classes_in(inner) if hasattr(inner, "prox") else ()


def is_picture(model: Model) -> bool:
    return routes.is_picture(model.space, model.maps)


def can_be_scaled(model: Model) -> bool:
    """Whether the theory allows steps that change, and every term is at hand."""
    return model.is_convex and model.is_exact and not model.is_remote


def has_uneven_columns(model: Model) -> bool:
    """Whether the columns differ widely, and the other terms could follow them with their steps."""
    if model.space.entries >= PICTURE and any(K.is_matrix_free for K in model.maps):
        return False  # a column that a blur all but erases is not badly scaled, and nothing could be factored
    if not all(h.hessian is not None or h.K.K is not None or takes_steps(h.op) for own in model.rows for h in own):
        return False
    return bool(_UNEVEN * model.scaling.min() < 1)


def is_worth_centring(model: Model) -> bool:
    """Whether every plain term stays plain, as it does if it leaves the intercept free, or the problem is small."""
    pairs = zip(model.blocks, centred(model).blocks, strict=True)
    stay_plain = all(ours.K.K is not None or theirs.K.K is None for ours, theirs in pairs)
    return stay_plain or (model.is_convex and model.space.entries <= _FEW)


def is_large_with_norms(model: Model) -> bool:
    """Whether it is large and convex with norms behind maps, and has no term that a primal-dual scheme is slow on."""
    if model.space.entries < PICTURE or not (has_gap_test(model) and can_be_scaled(model)):
        return False
    return not any((h.is_set and h.K.K is not None) or (h.has_gradient and not h.facts.smooth) for h in model.blocks)


def may_hide_infeasibility(model: Model) -> bool:
    """Whether it has an objective, and a Farkas vector for its constraints alone would be a proof."""
    return model.is_exact and not (model.only_sets or model.is_nonconvex or model.is_remote)


def factorisation_cost(model: Model) -> float:
    """Return a rough bound on what one factorisation costs, in iterations."""
    return max((min(K.range.entries, K.domain.entries) / _DENSE_SPEED for K in model.maps), default=0.0)


def parts(run: Run, terms: Sequence[ProxOperator], picks: Picks, form: GraphForm | None = None) -> Parts:
    """Return the parts for a pair, with those that are None chosen. `form` is the graph form, if it is on that."""
    if picks.scheme is None:
        picture = form is not None and form.is_picture
        picks = picks.choose("scheme", *_scheme(run, terms, picture=picture))
        picks = picks.choose("accelerator", *_accelerator(run, terms, on_graph=form is not None, picture=picture))
    if picks.step is None:
        run = replace(run, scheme=picks.scheme or run.scheme)
        picks = picks.choose("step", *_step(run, terms, picks.scaling, on_copies=form is None))
    return picks.parts


def _scheme(run: Run, terms: Sequence[ProxOperator], *, picture: bool) -> tuple[SplittingScheme, str]:
    if both_convex(run.f, run.g):
        if picture:
            return Relaxed(1.9), "a convex problem allows any relaxation below 2, and a picture gains most near it"
        return Relaxed(1.5), "a convex problem allows any relaxation below 2"
    if has_denoiser(terms):
        return DouglasRachford(), "no theorem allows more with a denoiser"
    if properties_of(run.f).smooth:
        return Relaxed(1.5), "all terms but one are smooth, so a short step reaches a stationary point"
    return DouglasRachford(), "no theorem applies to what the terms declare"


def unproven_step(run: Run) -> float:
    """Return a step within the bounds of the theorems whose assumptions are not declared, or inf if they set none."""
    return 0.9 * min((theorem.bound for theorem in theorems_of(run) if theorem.bound), default=math.inf)


def _step(
    run: Run, terms: Sequence[ProxOperator], scaling: Scaling | None, *, on_copies: bool
) -> tuple[StepPolicy, str]:
    if (own := own_step(run, terms, on_copies=on_copies)) is not None:
        return Constant(own), "the denoiser stands for a prox at this step"
    if needs_short_step(run.scheme):
        if proven_bound(run) or (step := unproven_step(run)) == math.inf:
            return Safe(), "the scheme needs a step within its proven bound"
        return Constant(step), "the scheme's theorem would allow it, if the terms declared its assumptions"
    if has_denoiser(terms):
        lipschitz = max(properties_of(term).lipschitz or 0 for term in terms)
        return Constant(1 / (lipschitz or 1.0)), "a step that changes would change the denoiser's fixed point"
    convex, smooth = both_convex(run.f, run.g), properties_of(run.f).smooth
    if steers(scaling) and convex and not (relaxation_of(run.scheme) == 2 and proven_bound(run)):
        return Constant(natural_step(run)), "it suits the data, and the scaling adapts each entry's step from there"
    if both_sets(run.f, run.g):
        return Constant(1.0), "a projection takes no step"
    # For these the answer is known without computing the constants of the theorems.
    averaged = is_trusted_scheme(run.scheme) and (relaxation_of(run.scheme) or 2) < 2 and (convex or smooth)
    if not averaged and not proven_bound(run):
        return InverseLipschitz() if smooth else Adaptive(), "no theorem gives a bound"
    if relaxation_of(run.scheme) == 2:
        return Safe(), "at the relaxation 2, only a step within the proven bound converges"
    if convex:
        return Adaptive(), "any step converges on a convex problem, so the run can find the fastest"
    # Behind a map, L is that of the worst direction by far, so the search for a basin starts from the data's own step.
    annealed = Annealed()
    if run.typical_step and run.typical_step > annealed.start.bind(run)(None):
        annealed = Annealed(run.typical_step)
    return annealed, "long steps find a better basin, and the proven bound then ends in it"


def _accelerator(
    run: Run, terms: Sequence[ProxOperator], *, on_graph: bool, picture: bool
) -> tuple[Accelerator | None, str]:
    if device_of(run.x0):
        return None, "none, since its safeguards would wait for the device several times an iteration"
    if both_convex(run.f, run.g):
        if picture:
            return None, "none, since its memory would hold many copies of the picture"
        return Anderson(every=5) if on_graph else Anderson(), "the residual is a safeguard on a convex problem"
    if has_denoiser(terms):
        return Anderson(), "a denoiser has no objective to search on"
    if properties_of(run.f).smooth:
        return LineSearch(), "the merit is a safeguard where all terms but one are smooth"
    return None, "none, since there is no safeguard for one"


def stop(given: StoppingCriterion | None, terms: Sequence[ProxOperator], **shorthands: Any) -> StoppingCriterion:
    """Return the given criterion, or else the one that the keywords of `solve` stand for. It has an iteration limit."""
    tolerance, limit = _DENOISED if given is None and has_denoiser(terms) else (None, _ITERATIONS)
    if tolerance is not None:
        tolerance = max(tolerance, default_tolerance(denoisers_precision(terms)))
    if given is None:
        tol, iterations, seconds = (shorthands.get(name) for name in ("tol", "max_iterations", "time_limit"))
        given = Residual(tolerance if tol is None else checks.number("tol", tol, above=0, below=1))
        if iterations is not None:
            given |= MaxIterations(checks.integer("max_iterations", iterations, at_least=1))
        if seconds is not None:
            given |= TimeLimit(checks.number("time_limit", seconds, above=0))
    return given if math.isfinite(limit_of(given)) else AnyOf(given, MaxIterations(limit))


def residual_in(criterion: StoppingCriterion) -> Residual | None:
    """Return the test of optimality that is enough to end a run, if the criterion has one."""
    return cast(Residual | None, optimality_test_of(criterion))
