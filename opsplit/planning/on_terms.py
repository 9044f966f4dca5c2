"""The step and the scaling for a scheme that takes the problem's own terms."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import cast

import numpy as np

from opsplit.accelerators import LineSearch
from opsplit.core.arrays import Array
from opsplit.core.errors import OpsplitValueError
from opsplit.core.probes import domain_point
from opsplit.core.proofs import proven_bound
from opsplit.core.properties import both_convex, both_sets
from opsplit.core.protocols import Run, Scaling, StepPolicy
from opsplit.core.traits import (
    averaged_below,
    backtracks,
    fixes_steps,
    is_constant,
    is_trusted_scheme,
    measures_curvature,
    needs_short_step,
    steers,
    takes_gradients,
    takes_maps_apart,
    takes_only_proxes,
    takes_own_terms,
    tuned,
    wants_balancing,
)
from opsplit.methods.memory import Start
from opsplit.methods.terms.groups import UNEVEN, Groups, suitable_step, tangent_step
from opsplit.methods.terms.method import OnTerms, run_on
from opsplit.methods.terms.stencils import with_stencil
from opsplit.methods.terms.views import View, tracked_blocks
from opsplit.model.black_boxes import is_black_box
from opsplit.model.clipping import in_turn
from opsplit.model.model import Model
from opsplit.planning import denoisers, differences, rules
from opsplit.planning.denoisers import own_step
from opsplit.planning.request import Picks
from opsplit.scalings import Balanced, Equilibrated
from opsplit.schemes import FISTA, PALM, ForwardBackward
from opsplit.steps import Adaptive, Backtracking, Constant, Safe
from opsplit.steps.scale import natural_step

_FRACTION = 0.9  # the share taken of a bound such as 2/L, at which the mode of curvature L would never decay


class InfiniteAtStartError(OpsplitValueError):
    """Gradient steps cannot begin, since a smooth term is outside its domain or overflows."""


def picks_on_terms(model: Model, picks: Picks, *, is_free: bool) -> Picks | None:
    """Return the parts so far of a run on the problem's own terms, or None if the run is on a pair."""
    scheme, step, accelerator = picks[:3]
    unbounded = any(block.has_gradient and not (block.facts.smooth or block.subtracted) for block in model.blocks)
    searched = "a smooth term has no Lipschitz constant"
    if model.concave:
        picks = differences.picks_on_terms(model, picks)
        scheme, step, accelerator = picks[:3]
    if scheme is not None and step is None and accelerator is None:
        picks = picks._replace(scheme=tuned(scheme))
    if scheme is None and picks.scaling is None and denoisers.are_gradients(model):
        return denoisers.picks_on_terms(model, picks)
    if takes_gradients(scheme) and denoisers.are_gradients(model):
        return picks
    if scheme is not None:
        if unbounded and takes_gradients(scheme) and not rules.has_denoiser(model.terms):
            picks = picks.choose("step", Backtracking(), searched)
        return picks if takes_own_terms(scheme) or backtracks(picks.step) or measures_curvature(step) else None
    if measures_curvature(step):
        scheme = FISTA() if model.is_convex and accelerator is None else ForwardBackward()
        return picks.choose("scheme", scheme, "the step policy measures gradients")
    if backtracks(step):
        picks = picks.choose("scheme", ForwardBackward(), "the step policy tests a gradient step")
    elif not (is_free and _suits_gradients(model)) or (accelerator is not None and not unbounded):
        return None
    elif model.has_products and accelerator is None and model.flattening and model.flattening.is_multiaffine:
        return picks._replace(step=None).choose("scheme", PALM(), "the unknowns of a product are best taken in turn")
    else:
        picks = picks.choose("scheme", ForwardBackward(), "the prox of a smooth term would be an inner iteration")
        picks = picks.choose("step", Backtracking(), "it finds the curvature where the run is")
    return picks.choose("accelerator", LineSearch(), "the merit is a safeguard for a gradient step")


def suits_multipliers(model: Model) -> bool:
    """Whether a smooth term has a nonlinear expression, beside convex terms that do not have one prox between them."""
    if not (model.has_products and model.is_exact) or model.is_remote or _suits_gradients(model):
        return False
    return all(block.has_gradient or block.facts.convex for block in model.blocks)


def _suits_gradients(model: Model) -> bool:
    """Whether a smooth term's prox would be an inner iteration, and the terms without a gradient have one prox."""
    if not any(map(is_black_box, model.blocks)):
        return False
    others = [i for i, own in enumerate(model.parts) if not all(block.has_gradient for block in own)]
    if any(block.needs_map or not model.whole(i).K.is_identity for i in others for block in model.parts[i]):
        return False
    # Under a nonconvex penalty, the long steps that a convex loss allows to DR end far lower than gradient steps do.
    smooth = [block.facts for block in model.blocks if block.has_gradient]
    if model.is_nonconvex and all(facts.convex and facts.smooth for facts in smooth):
        return False
    return model.is_exact and not model.is_remote and in_turn([*map(model.whole, others)]) is not None


def on_terms(model: Model, order: Sequence[int], picks: Picks, start: Start, *, is_free: bool) -> OnTerms:
    """Return the method, with the parts that are None chosen."""
    scheme, step = picks.scheme, picks.step
    assert scheme is not None
    if step is None and wants_balancing(scheme) and not model.only_sets and rules.can_be_scaled(model):
        picks = picks.choose("scaling", Balanced(), "it finds the ratio of the primal and dual steps")
    tracked = tracked_blocks(model, order, split=takes_maps_apart(scheme))
    if "scheme" in picks.reasons and takes_gradients(scheme) and denoisers.are_gradients(model):
        for each in tracked:
            each.is_smooth = each.block.by_denoiser
    if is_free and model.flattening is not None and takes_maps_apart(scheme):
        tracked = [*map(with_stencil, tracked)]
    groups = Groups(
        model,
        tracked,
        copies=not is_trusted_scheme(scheme),
        only_proxes=takes_only_proxes(scheme),
        steered=steers(picks.scaling),
    )
    if step is None and picks.scaling is None and not fixes_steps(scheme) and _needs_scaling(groups):
        picks = picks.choose("scaling", Equilibrated(), "the rows or the columns may be in any units")
    next_factors = None if picks.scaling is None else picks.scaling.bind(groups)
    factors = next_factors and next_factors(None)
    run = run_on(groups, scheme, factors, start.iterate.x, step)
    with np.errstate(all="ignore"):
        if not (run.f.properties.smooth or math.isfinite(run.f(run.x0))):
            run = replace(run, x0=_inside(run))
    if not (is_constant(step) or backtracks(step) or measures_curvature(step)):
        views = cast(Sequence[View], run.terms)
        run = replace(run, typical_step=tangent_step(run, views) or suitable_step(views, run.x0))
    if step is None:
        picks = picks.choose("step", *_step(run, model, picks.scaling))
    return OnTerms(groups, order, run, picks.parts, next_factors, factors, start)


def _inside(run: Run) -> Array:
    """Return a start in the domain of the smooth terms, if the nearest point of the others' domains is one."""
    x = run.x0
    for term in (term for term in run.terms if term.plain and not term.smooth):
        x = x if (point := domain_point(term, x)) is None else point
    if not math.isfinite(value := run.f(x)):
        raise InfiniteAtStartError(f"{run.f!r} is {value} at the start. Pass an x0 inside its domain.")
    return x


def _needs_scaling(groups: Groups) -> bool:
    """Whether a matrix's rows may be in any units, or the columns are known to differ widely."""
    if not rules.can_be_scaled(groups.model):
        return False
    if any(each.block.K.stored is not None for each in groups.mapped):
        return True
    columns = groups.equilibrated[: groups.counts[0]]
    return bool(columns.max() > UNEVEN * columns.min())


def _step(run: Run, model: Model, scaling: Scaling | None) -> tuple[StepPolicy, str]:
    if fixes_steps(run.scheme):
        return Constant(natural_step(run)), "the scheme has its own steps, which at most start from this one"
    if (own := own_step(run, model.terms)) is not None:
        return Constant(own), "the denoiser stands for a prox at this step"
    if takes_gradients(run.scheme) and denoisers.are_gradients(model) and (bound := averaged_below(run, 1.0)):
        return Constant(_FRACTION * bound), "it is stable if the denoiser stretches no distance"
    if both_sets(run.f, run.g) or rules.has_denoiser(model.terms):
        return Constant(natural_step(run)), "it suits the data, and one that changes would gain nothing"
    bound = proven_bound(run)
    if bound == math.inf and both_convex(run.f, run.g) and not needs_short_step(run.scheme):
        if steers(scaling):
            return Constant(natural_step(run)), "it suits the data, and the scaling adapts it from there"
        return Adaptive(), "any step converges on a convex problem, so the run can find the fastest"
    if bound:
        return Safe(_FRACTION), "the scheme needs a step within its proven bound"
    if (step := rules.unproven_step(run)) < math.inf:
        return Constant(step), "the scheme's theorem would allow it, if the terms declared its assumptions"
    return Constant(natural_step(run)), "it suits the data, and no theorem gives a bound"
