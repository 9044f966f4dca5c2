"""What can be learnt about a term from its prox alone, at steps far from those of the run."""

import math
from typing import Any

import numpy as np

from opsplit.core import claims
from opsplit.core.arrays import Array, norm
from opsplit.core.errors import OpsplitError
from opsplit.core.properties import properties_of
from opsplit.core.protocols import ProxOperator


def try_prox(term: ProxOperator, x: Array, step: Any) -> Array | None:
    """Return the prox, or None where it does not exist or cannot be computed at this step."""
    try:
        point = term.prox(x, step)
    except (OpsplitError, ArithmeticError, np.linalg.LinAlgError):
        return None
    return point if math.isfinite(norm(point)) else None


def domain_point(term: ProxOperator, x: Array) -> Array | None:
    """Return the nearest point at which the term is finite, which is its prox as the step goes to 0."""
    facts = properties_of(term)
    if facts.differentiable:  # its domain is open, so no point of it is nearest to one outside
        return x if facts.smooth or term(x) < math.inf else None
    return x if claims.subtracted_by(term) is not None else try_prox(term, x, 1e-100)
