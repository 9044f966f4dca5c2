"""The automatic choice of parts, from what the terms declare.

| terms                          | scheme          | step      | accelerator        | scaling  |
| ------------------------------ | --------------- | --------- | ------------------ | -------- |
| convex, maps or uneven columns | Relaxed(1.5)    | any       | Anderson(every=5)  | Balanced |
| the same for a picture         | Relaxed(1.9)    | any       | none               | Balanced |
| two convex sets                | Relaxed(1.5)    | any       | Anderson           |          |
| two sets otherwise             | DouglasRachford | any       | none               |          |
| convex                         | Relaxed(1.5)    | Adaptive  | Anderson           |          |
| with a denoiser                | DouglasRachford | 1, or 1/L | Anderson           |          |
| f smooth, g anything           | Relaxed(1.5)    | Annealed  | LineSearch         |          |
| anything else                  | DouglasRachford | Adaptive  | none               |          |

A scheme that is given gets the step of its row if the theory allows that, and otherwise its own proven one.
"""

import math
import re
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from opsplit.accelerators import Anderson, LineSearch
from opsplit.assembly.denoisers import has_denoiser as has_denoiser
from opsplit.assembly.denoisers import own_step
from opsplit.core import checks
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
from opsplit.core.traits import limit_of, needs_short_step, relaxation_of, steers, theorems_of
from opsplit.linalg import routes
from opsplit.linalg.graph_system import PICTURE
from opsplit.methods.graph.form import GraphForm
from opsplit.methods.method import Parts
from opsplit.model.model import Model
from opsplit.prox.base import takes_steps
from opsplit.schemes import DouglasRachford, ForwardBackward, PrimalDual, Relaxed
from opsplit.steps import Adaptive, Annealed, Constant, InverseLipschitz, Safe
from opsplit.steps.scale import natural_step
from opsplit.stopping import AnyOf, MaxIterations, Residual, TimeLimit

PRIMAL_DUAL = PrimalDual(over_relaxation=1.9)
SCHEMES = Relaxed(1.5), Relaxed(1.9), DouglasRachford(), ForwardBackward(), PRIMAL_DUAL
ACCELERATORS = Anderson(), Anderson(every=5), LineSearch()
"""Those that are chosen for a run that may go on with others."""

_UNEVEN = 30  # the ratio of the column norms beyond which one step takes several times as many iterations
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
    """Return a term's repr without addresses in memory, which differ from one process to the next."""
    return re.sub(r"0x[0-9a-fA-F]+", "", checks.brief(term))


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


def parts(
    run: Run,
    terms: Sequence[ProxOperator],
    scheme: SplittingScheme | None,
    step: StepPolicy | None,
    accelerator: Accelerator | None,
    scaling: Scaling | None,
    form: GraphForm | None = None,
) -> Parts:
    """Return the parts for a pair, with those that are None chosen. `form` is the graph form, if it is on that."""
    picture = form is not None and form.is_picture
    if scheme is None:
        scheme = _scheme(run, terms, picture=picture)
        accelerator = accelerator or _accelerator(run, terms, on_graph=form is not None, picture=picture)
    run = replace(run, scheme=scheme)
    if step is None and (own := own_step(run, terms, on_copies=form is None)) is not None:
        step = Constant(own)
    return Parts(scheme, step or _step(run, terms, scaling), accelerator, scaling)


def _scheme(run: Run, terms: Sequence[ProxOperator], *, picture: bool) -> SplittingScheme:
    if both_convex(run.f, run.g):
        return Relaxed(1.9 if picture else 1.5)
    return Relaxed(1.5) if properties_of(run.f).smooth and not has_denoiser(terms) else DouglasRachford()


def unproven_step(run: Run) -> float:
    """Return a step within the bounds of the theorems whose assumptions are not declared, or inf if they set none."""
    return 0.9 * min((theorem.bound for theorem in theorems_of(run) if theorem.bound), default=math.inf)


def _step(run: Run, terms: Sequence[ProxOperator], scaling: Scaling | None) -> StepPolicy:
    if needs_short_step(run.scheme):
        return Safe() if proven_bound(run) or unproven_step(run) == math.inf else Constant(unproven_step(run))
    if has_denoiser(terms):  # its fixed point depends on the step, so a changing step would change the problem
        return Constant(1 / (max(properties_of(term).lipschitz or 0 for term in terms) or 1.0))
    if steers(scaling) and both_convex(run.f, run.g) and not (relaxation_of(run.scheme) == 2 and proven_bound(run)):
        return Constant(natural_step(run))
    if both_sets(run.f, run.g):
        return Constant(1.0)
    convex, smooth = both_convex(run.f, run.g), properties_of(run.f).smooth
    # For these the answer is known without computing the constants of the theorems.
    averaged = type(run.scheme) is Relaxed and run.scheme.relaxation < 2 and (convex or smooth)
    if not averaged and not proven_bound(run):
        return InverseLipschitz() if smooth else Adaptive()
    if relaxation_of(run.scheme) == 2:
        return Safe()
    if convex:
        return Adaptive()
    # Behind a map, L is that of the worst direction by far, so the search for a basin starts from the data's own step.
    usual = Annealed()
    return Annealed(run.typical_step) if run.typical_step and run.typical_step > usual.start.bind(run)(None) else usual


def _accelerator(run: Run, terms: Sequence[ProxOperator], *, on_graph: bool, picture: bool) -> Accelerator | None:
    if both_convex(run.f, run.g):
        return None if picture else Anderson(every=5) if on_graph else Anderson()
    if has_denoiser(terms):
        return Anderson()
    return LineSearch() if properties_of(run.f).smooth else None


def stop(given: StoppingCriterion | None, terms: Sequence[ProxOperator], **shorthands: Any) -> StoppingCriterion:
    """Return the given criterion, or else the one that the keywords of `solve` stand for. It has an iteration limit."""
    tolerance, limit = _DENOISED if given is None and has_denoiser(terms) else (None, _ITERATIONS)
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
    members = criterion.criteria if isinstance(criterion, AnyOf) else (criterion,)
    return next((each for each in members if isinstance(each, Residual) and each.rtol != 0), None)
