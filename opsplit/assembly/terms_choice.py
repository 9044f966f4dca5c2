"""The step and the scaling for a scheme that takes the problem's own terms."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import cast

import numpy as np

from opsplit.accelerators import LineSearch
from opsplit.assembly import automatic
from opsplit.assembly.denoisers import own_step
from opsplit.core.arrays import Array
from opsplit.core.errors import OpsplitValueError
from opsplit.core.probes import domain_point
from opsplit.core.proofs import proven_bound
from opsplit.core.properties import both_convex, both_sets
from opsplit.core.protocols import Accelerator, Run, Scaling, SplittingScheme, StepPolicy
from opsplit.core.traits import (
    backtracks,
    fixes_steps,
    needs_short_step,
    steers,
    takes_gradients,
    takes_maps_apart,
    takes_only_proxes,
    takes_own_terms,
)
from opsplit.methods.method import Parts, Start
from opsplit.methods.terms.groups import UNEVEN, Groups, suitable_step
from opsplit.methods.terms.method import OnTerms, run_on
from opsplit.methods.terms.views import View, tracked_blocks
from opsplit.model.black_boxes import is_black_box
from opsplit.model.clipping import in_turn
from opsplit.model.model import Model
from opsplit.scalings import Balanced, Equilibrated
from opsplit.schemes import PALM, ForwardBackward, PrimalDual
from opsplit.steps import Adaptive, Backtracking, Constant, Safe
from opsplit.steps.scale import natural_step

_FRACTION = 0.9  # the share taken of a bound such as 2/L, at which the mode of curvature L would never decay


class InfiniteAtStartError(OpsplitValueError):
    """Gradient steps cannot begin, since a smooth term is outside its domain or overflows."""


def parts_on_terms(
    model: Model,
    scheme: SplittingScheme | None,
    step: StepPolicy | None,
    accelerator: Accelerator | None,
    *,
    reform: bool,
) -> tuple[SplittingScheme, StepPolicy | None, Accelerator | None] | None:
    """Return the parts of a run on the problem's own terms, or None if the run is on a pair."""
    unbounded = any(block.has_gradient and not block.facts.smooth for block in model.blocks)
    if scheme == PrimalDual() and step is None and accelerator is None:
        scheme = automatic.PRIMAL_DUAL
    if scheme is not None:
        searches = unbounded and takes_gradients(scheme) and not automatic.has_denoiser(model.terms)
        step = Backtracking() if step is None and searches else step
        return (scheme, step, accelerator) if takes_own_terms(scheme) or backtracks(step) else None
    if backtracks(step):
        return ForwardBackward(), step, accelerator or LineSearch()
    if not (reform and _suits_gradients(model)) or (accelerator is not None and not unbounded):
        return None
    if model.has_products and accelerator is None:
        return PALM(), None, None
    return ForwardBackward(), Backtracking(), accelerator or LineSearch()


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


def on_terms(
    model: Model,
    order: Sequence[int],
    scheme: SplittingScheme,
    step: StepPolicy | None,
    accelerator: Accelerator | None,
    scaling: Scaling | None,
    start: Start,
) -> OnTerms:
    """Return the method, with the parts that are None chosen."""
    relaxed = type(scheme) is PrimalDual and scheme.over_relaxation and not (scheme.fixes_steps or model.only_sets)
    if relaxed and step is None and scaling is None and automatic.can_be_scaled(model):
        scaling = Balanced()
    tracked = tracked_blocks(model, order, split=takes_maps_apart(scheme))
    groups = Groups(
        model, tracked, copies=not _is_built_in(scheme), only_proxes=takes_only_proxes(scheme), steered=steers(scaling)
    )
    if step is None and scaling is None and not fixes_steps(scheme) and _needs_scaling(groups):
        scaling = Equilibrated()
    next_factors = None if scaling is None else scaling.bind(groups)
    factors = next_factors and next_factors(None)
    run = run_on(groups, scheme, factors, start.iterate.x, searches=backtracks(step))
    with np.errstate(all="ignore"):
        if not (run.f.properties.smooth or math.isfinite(run.f(run.x0))):
            run = replace(run, x0=_inside(run))
    if type(step) is not Constant and not backtracks(step):
        run = replace(run, typical_step=suitable_step(cast(Sequence[View], run.terms), run.x0))
    return OnTerms(
        groups,
        order,
        run,
        Parts(scheme, step or _step(run, model, scaling), accelerator, scaling),
        next_factors,
        factors,
        start,
    )


def _inside(run: Run) -> Array:
    """Return a start in the domain of the smooth terms, if the nearest point of the others' domains is one."""
    x = run.x0
    for term in (term for term in run.terms if term.plain and not term.smooth):
        x = x if (point := domain_point(term, x)) is None else point
    if not math.isfinite(value := run.f(x)):
        raise InfiniteAtStartError(f"{run.f!r} is {value} at the start. Pass an x0 inside its domain.")
    return x


def _is_built_in(scheme: object) -> bool:
    is_ours = type(scheme).__module__.startswith("opsplit.schemes.")
    return is_ours and (not hasattr(scheme, "scheme") or _is_built_in(scheme.scheme))


def _needs_scaling(groups: Groups) -> bool:
    """Whether a matrix's rows may be in any units, or the columns are known to differ widely."""
    if not automatic.can_be_scaled(groups.model):
        return False
    if any(each.block.K.stored is not None for each in groups.mapped):
        return True
    columns = groups.equilibrated[: groups.counts[0]]
    return bool(columns.max() > UNEVEN * columns.min())


def _step(run: Run, model: Model, scaling: Scaling | None) -> StepPolicy:
    if not fixes_steps(run.scheme) and (own := own_step(run, model.terms)) is not None:
        return Constant(own)
    if both_sets(run.f, run.g) or fixes_steps(run.scheme) or automatic.has_denoiser(model.terms):
        return Constant(natural_step(run))
    bound = proven_bound(run)
    if bound == math.inf and both_convex(run.f, run.g) and not needs_short_step(run.scheme):
        return Constant(natural_step(run)) if steers(scaling) else Adaptive()
    if bound:
        return Safe(_FRACTION)
    return Constant(step if (step := automatic.unproven_step(run)) < math.inf else natural_step(run))
