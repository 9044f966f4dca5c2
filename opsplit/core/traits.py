"""The optional attributes of step policies and criteria, with what is assumed of a part that has none."""

import math


def is_adaptive(policy: object) -> bool:
    """Whether a policy steers the run: its changes of step keep the dual point, and there are finitely many."""
    return bool(getattr(policy, "adaptive", False))


def horizon_of(policy: object) -> float:
    """Return the iteration after which a policy never changes the step."""
    return float(getattr(policy, "horizon", math.inf))


def limit_of(criterion: object) -> float:
    """Return the iteration by which a criterion is sure to end the run."""
    return float(getattr(criterion, "limit", math.inf))


def is_tolerance(criterion: object) -> bool:
    """Whether a criterion asks for an accuracy, so that ending without it deserves a warning."""
    return bool(getattr(criterion, "tolerance", True))
