"""A term as a run sees it."""

from typing import Any

import numpy as np

from opsplit.core import checks
from opsplit.core.arrays import Array, in_precision_of
from opsplit.core.errors import OpsplitValueError
from opsplit.core.protocols import ProxOperator
from opsplit.core.workspace import open_workspace


class Term:
    """A term for the length of one run. It counts its proxes, and lends the term's other attributes."""

    def __init__(self, term: ProxOperator) -> None:
        self.term = term
        self.workspace = open_workspace(term)
        self.calls = 0

    def __call__(self, x: Array, /) -> float:
        return self.term(x)

    def prox(self, x: Array, step: float, /) -> Array:
        self.calls += 1
        point = self.workspace.prox(x, step)
        if type(point) is np.ndarray and point.dtype is x.dtype and point.shape == x.shape:
            return point
        point = checks.floats(f"What the prox of {checks.brief(self.term)} returns", point)
        if point.shape != x.shape:
            raise OpsplitValueError(
                f"The prox of {checks.brief(self.term)} returned shape {point.shape} for an x of shape {x.shape}. "
                "Make it return an array of x's shape."
            )
        return in_precision_of(x, point)

    def __getattr__(self, name: str) -> Any:
        return getattr(self.term, name)

    def __repr__(self) -> str:
        return checks.brief(self.term)
