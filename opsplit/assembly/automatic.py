"""The automatic choice."""

import math
from collections.abc import Sequence

from opsplit.core.protocols import Accelerator, ProxOperator, Run, SplittingScheme, StepPolicy, StoppingCriterion
from opsplit.core.traits import limit_of
from opsplit.schemes import DouglasRachford
from opsplit.steps import Safe
from opsplit.stopping import AnyOf, MaxIterations, Residual


def arranged(terms: Sequence[ProxOperator]) -> Sequence[ProxOperator]:
    return terms


def scheme(f: ProxOperator, g: ProxOperator) -> SplittingScheme:
    return DouglasRachford()


def step(run: Run) -> StepPolicy:
    return Safe()


def accelerator(run: Run) -> Accelerator | None:
    return None


def stop(given: StoppingCriterion | None) -> StoppingCriterion:
    """Every run has an iteration limit."""
    criterion = Residual() if given is None else given
    return criterion if math.isfinite(limit_of(criterion)) else AnyOf(criterion, MaxIterations(100_000))
