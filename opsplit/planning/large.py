"""The scheme for a large convex problem whose linear system is costly."""

import math

import numpy as np

from opsplit.core.arrays import HUGE, Array
from opsplit.core.device import ARRAYS
from opsplit.linalg.action import Action
from opsplit.linalg.equilibration import filled
from opsplit.methods.terms.frames import framed
from opsplit.methods.terms.groups import UNEVEN
from opsplit.model.model import Model
from opsplit.planning import rules
from opsplit.planning.request import Picks
from opsplit.schemes import FISTA, PrimalDual
from opsplit.steps import Secant

_FEW_BLOCKS = 30  # pairs of a term and an unknown, up to which it pays to bound the norm of each
_COSTLY = "the problem is large and its linear system is costly"


def has_several_pictures(model: Model) -> bool:
    """Whether its unknowns are pictures under operators, or large ones under matrices that act along both axes."""
    unknowns = [] if model.flattening is None else [*model.flattening.layout.unknowns.values()]
    if len(unknowns) < 2 or rules.is_picture(model):
        return len(unknowns) > 1
    widths = {unknown.shape[-1] if unknown.ndim > 1 else 1 for unknown in unknowns}
    if model.space.entries <= HUGE or len(widths) > 1:
        return False
    (width,) = widths
    if width**2 < model.space.entries / 100:  # a table, not a picture
        return False
    return all(any(_joins(K, distance) for K in model.maps) for distance in (1, width))


def _joins(K: Action, distance: int) -> bool:
    """Whether it is a sparse matrix in which a good share of the entries have a neighbour at this distance."""
    if K.stored is None or isinstance(K.stored, ARRAYS):
        return False
    gaps = np.diff(K.stored.indices, prepend=0, append=0)
    gaps[K.stored.indptr] = 0  # from one row to the next
    return bool(10 * np.count_nonzero(gaps == distance) > gaps.size)


def has_fourier_data(model: Model) -> bool:
    """Whether a smooth term's operator gives complex numbers, as one that samples a Fourier transform does.

    Its singular values are near the largest or near 0. So an inexact solve saves no iterations, as it does on a blur.
    """
    return any(h.has_gradient and h.K.is_matrix_free and h.K.range.is_complex for h in model.blocks)


def suits_fista(model: Model) -> bool:
    """Whether all its terms are smooth, but for one that has a prox behind a tight frame."""
    others = [term for term, own in enumerate(model.parts) if not all(block.facts.smooth for block in own)]
    return len(others) == 1 and len(model.terms) > 1 and framed(model, others[0]) is not None


def without_a_system(model: Model, picks: Picks) -> Picks:
    """Return the parts so far, with a scheme that takes only products with the maps."""
    if suits_fista(model):
        reason = f"{_COSTLY}, and the one nonsmooth term has a prox, as the rows of its map are orthogonal"
        picks = Picks().choose("scheme", FISTA(), reason)
        if all(block.hessian is not None for block in model.blocks if block.has_gradient):
            return picks.choose("step", Secant(), "a bound on L would cost as much as dozens of iterations")
        return picks
    if picks.scaling is None and _has_even_unknowns(model):
        reason = f"{_COSTLY}, and its unknowns may differ in size"
        return picks.choose("scheme", PrimalDual(over_relaxation=1.9, by_unknown=True), reason)
    return picks.choose("scheme", PrimalDual(over_relaxation=1.9), _COSTLY)


def _has_even_unknowns(model: Model) -> bool:
    """Whether it has a few unknowns, and one step suits all the entries of each, and all the rows of each map."""
    slices = [] if model.flattening is None else [*model.flattening.layout.slices.values()]
    if len(slices) < 2 or len(slices) * len(model.blocks) > _FEW_BLOCKS:
        return False
    if any(_is_uneven(model.even_scaling.reshape(-1)[where], math.sqrt(UNEVEN)) for where in slices):
        return False
    maps = (block.K for block in model.blocks if block.K.K is not None and not block.has_gradient)
    return not any(_is_uneven(filled(K.squares.apply(np.ones(K.domain.shape))), UNEVEN) for K in maps)


def _is_uneven(sizes: Array, ratio: float) -> bool:
    return bool(sizes.max() > ratio * sizes.min())
