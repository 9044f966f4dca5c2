"""The scheme for a problem with concave terms, and the refusal of one that cannot take them."""

from opsplit.accelerators import LineSearch
from opsplit.core import checks, claims
from opsplit.core.errors import OpsplitValueError
from opsplit.core.traits import backtracks, takes_concave
from opsplit.model.black_boxes import is_black_box
from opsplit.model.blocks import Block
from opsplit.model.clipping import in_turn
from opsplit.model.model import Model
from opsplit.planning.request import Picks
from opsplit.schemes import FourOperator, ProximalDCA
from opsplit.steps import Annealed, Backtracking


def _others(model: Model) -> list[Block]:
    """Return what is not concave, with a term whole if its prox can serve."""
    found = []
    for term, own in enumerate(model.parts):
        is_split = any(block.subtracted or block.needs_map for block in own)
        found += [block for block in own if not block.subtracted] if is_split else [model.whole(term)]
    return found


def suits_a_scheme(model: Model) -> bool:
    """Whether the terms that are neither smooth nor concave have one prox."""
    nonsmooth = [block for block in _others(model) if not block.has_gradient]
    return all(h.K.is_identity and not h.needs_map for h in nonsmooth) and in_turn(nonsmooth) is not None


def is_otherwise_convex(model: Model) -> bool:
    return all(block.facts.convex for block in _others(model))


def picks_on_terms(model: Model, picks: Picks) -> Picks:
    """Return the parts so far, with a scheme that takes concave terms."""
    if picks.scheme is None:
        return _chosen(model, picks)
    if not takes_concave(picks.scheme):
        raise OpsplitValueError(
            f"{type(picks.scheme).__name__} cannot take the concave term "
            f"{checks.brief(model.terms[model.concave[0].term])}. Use ProximalDCA() or FourOperator(), or leave the "
            "scheme to solve. A scheme of your own declares own_terms and takes_concave, and reads run.p."
        )
    return picks


def _chosen(model: Model, picks: Picks) -> Picks:
    smooth = [block for block in _others(model) if block.has_gradient]
    searches = "the merit is a safeguard where all terms but one are smooth or concave"
    fits = [h for h in smooth if h.K.is_identity and h.facts.quadratic and h.facts.convex and not is_black_box(h)]
    if len(fits) == len(smooth) == 1 and not backtracks(picks.step):
        picks = picks.choose("scheme", FourOperator(1.5), "a term is concave, and the smooth one has a cheap prox")
        # The slope of a norm is bounded. That of a square would be magnified by each long step.
        if all(block.subtracted and claims.is_homogeneous(block.subtracted.op) for block in model.concave):
            reason = "long steps find a better basin, and the proven bound then ends in it"
            picks = picks.choose("step", Annealed(), reason)
        return picks.choose("accelerator", LineSearch(), searches)
    if is_otherwise_convex(model) and picks.accelerator is None:
        reason = "a term is concave, and the others are convex, which allows momentum"
        picks = picks.choose("scheme", ProximalDCA(), reason)
    else:
        reason = "a term is concave, and momentum would need convex others and no accelerator"
        picks = picks.choose("scheme", ProximalDCA(extrapolation=False), reason)
        picks = picks.choose("accelerator", LineSearch(), searches)
    if all(block.facts.quadratic and block.facts.smooth for block in smooth):
        return picks
    return picks.choose("step", Backtracking(), "it finds the curvature where the run is")
