"""The verdict on an iterate: the candidates that it stands for, the default tolerances, and whether one passes.

Floating-point warnings have to be off.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from opsplit.certificates.gap import has_gap_test
from opsplit.certificates.optimality import Candidate
from opsplit.model.iterate import Iterate, cancelling, duals_on
from opsplit.model.model import Model
from opsplit.presolve.centring import centred
from opsplit.stopping.residual import default_tolerance

_GAP = 5e-7  # the default tolerance of the gap test
_SETS = 1e-13  # that of sets with no multiplier: x gives the only scale, and they may be far smaller


class Tolerances(NamedTuple):
    """What a candidate has to meet: the KKT test's tolerance, or else the gap test's, which is 0 if that is not made.

    Attributes:
        default: The KKT test's default for the model.
        unpriced: The tolerance on a constraint that has no multiplier, whose violation no other figure shows.
    """

    kkt: float
    gap: float
    default: float
    unpriced: float

    def are_met_by(self, candidate: Candidate) -> bool:
        by_gap = self.gap > 0 and candidate.gap_optimality <= self.gap
        if not by_gap and (
            candidate.kkt_optimality(self.kkt) > self.kkt or candidate.certificate.optimality > self.kkt
        ):
            return False
        return self.unpriced == math.inf or candidate.unpriced_violation(self.kkt) <= self.unpriced

    def unresolved_in(self, candidate: Candidate) -> int | None:
        """Return the term whose columns put a candidate beyond the range of the test, if nothing else keeps it back."""
        strict = min(self.kkt, self.default)
        return candidate.conditioning.unresolved if candidate.kkt_optimality(strict) <= strict else None

    @property
    def without_gap(self) -> "Tolerances":
        return self._replace(gap=0.0)


def tolerances_for(model: Model, tolerance: float | None) -> Tolerances:
    """Return what a tolerance comes to for a model. None asks for the defaults."""
    of_sets = max(_SETS, 10 * model.eps)
    default = of_sets if model.only_sets else default_tolerance(model.eps)
    kkt = default if tolerance is None else tolerance
    gap = max(_GAP, default) if tolerance is None else tolerance
    unpriced = math.inf if kkt > default else min(kkt, of_sets)
    return Tolerances(kkt, gap if has_gap_test(model) else 0.0, default, unpriced)


def candidate_of(model: Model, iterate: Iterate) -> Candidate:
    """Return an iterate's own point and duals, whichever blocks it has those for."""
    basis = centred(model)
    if model.nonlinear:  # the duals of such terms are on their tangents
        return Candidate(model, iterate.x, {**iterate.duals, **duals_on(model, model.blocks, iterate)})
    return Candidate(basis, iterate.x, duals_on(basis, basis.blocks, iterate._replace(x=basis.enter(iterate.x))))


def with_zero_duals(first: Candidate) -> Candidate:
    """Return the candidate at the same point that is optimal if each term is so by itself."""
    return first.with_duals({block.key: block.K.range.zeros() for block in first.model.blocks})


def alternatives(first: Candidate, *, at_zero: bool = False, refined: bool = False) -> Iterator[Candidate]:
    """Yield what a run can approach and never reach: duals that are 0 or cancel exactly, and if asked, x = 0.

    The `refined` duals are those of the test's own proxes, which have shed the rounding error of a run's.
    """
    model, x = first.scales.model, first.x
    yield (zeros := with_zero_duals(first))
    if (duals := cancelling(model, first.duals, first.scales.x)) is not None:
        yield first.with_duals(duals)
    if refined:
        yield first.with_duals(first.subgradients)
    if at_zero and x.any():
        yield Candidate(first.given, np.zeros_like(x), first.duals)
        yield Candidate(first.given, np.zeros_like(x), {key: np.zeros_like(y) for key, y in zeros.duals.items()})


def best_candidate(first: Candidate, enough: float) -> Candidate:
    """Return a candidate's point with the duals that show most, unless its own show this optimality."""
    if first.is_single or first.certificate.optimality <= enough:
        return first
    return min(first, *alternatives(first), key=lambda each: each.certificate.optimality)
