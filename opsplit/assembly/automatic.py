"""The automatic choice, from what the terms declare.

| terms                   | scheme          | step      | accelerator |
| ----------------------- | --------------- | --------- | ----------- |
| two convex sets         | Relaxed(1.5)    | any       | Anderson    |
| two sets otherwise      | DouglasRachford | any       | none        |
| convex                  | Relaxed(1.5)    | Adaptive  | Anderson    |
| f smooth, g anything    | Relaxed(1.5)    | Annealed  | LineSearch  |
| anything else           | DouglasRachford | Adaptive  | none        |

A scheme that is given gets the step of its row if the theory allows that, and otherwise its own proven one.
"""

import math
from collections.abc import Sequence

from opsplit.accelerators import Anderson, LineSearch
from opsplit.core import checks
from opsplit.core.properties import both_convex, both_sets, properties_of
from opsplit.core.protocols import Accelerator, ProxOperator, Run, SplittingScheme, StepPolicy, StoppingCriterion
from opsplit.core.theory import proven_bound
from opsplit.core.traits import limit_of
from opsplit.schemes import DouglasRachford, Relaxed
from opsplit.steps import Adaptive, Annealed, Constant, InverseLipschitz, Safe
from opsplit.stopping import AnyOf, MaxIterations, Residual


def arranged(terms: Sequence[ProxOperator]) -> list[ProxOperator]:
    """Put the smooth terms first, where the theory wants them, and last the term whose structure matters most."""

    def rank(term: ProxOperator) -> tuple[int, bool, str]:
        known = properties_of(term)
        if known.smooth:
            place = 0
        elif known.indicator:
            place = 1 if known.convex else 5
        else:
            place = {None: 2, True: 3, False: 4}[known.convex]
        # Ties are broken by the terms themselves, so that the order given plays no part unless nothing is known.
        return place, not known.quadratic, "" if place == 2 else checks.brief(term)

    return sorted(terms, key=rank)


def scheme(f: ProxOperator, g: ProxOperator) -> SplittingScheme:
    return Relaxed(1.5) if both_convex(f, g) or properties_of(f).smooth else DouglasRachford()


def step(run: Run) -> StepPolicy:
    if both_sets(run.f, run.g):
        return Constant(1.0)
    proven = proven_bound(run) > 0
    short = getattr(run.scheme, "needs_short_step", False)
    if short or (proven and getattr(run.scheme, "relaxation", None) == 2):
        return Safe()
    if not proven:
        return InverseLipschitz() if properties_of(run.f).smooth else Adaptive()
    return Adaptive() if both_convex(run.f, run.g) else Annealed()


def accelerator(run: Run) -> Accelerator | None:
    if both_convex(run.f, run.g):
        return Anderson()
    return LineSearch() if properties_of(run.f).smooth else None


def stop(given: StoppingCriterion | None) -> StoppingCriterion:
    """Every run has an iteration limit."""
    criterion = Residual() if given is None else given
    return criterion if math.isfinite(limit_of(criterion)) else AnyOf(criterion, MaxIterations(100_000))
