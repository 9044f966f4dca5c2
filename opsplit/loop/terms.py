"""The terms as a scheme sees them: counted, checked, and on the fast path extended by their images.

The fast path appends a linear image, such as Ax, to every vector. A scheme that only adds and scales vectors then
keeps that image up to date without knowing of it, and the prox that needs the image never has to compute it.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from opsplit.core import checks
from opsplit.core.arrays import Array, in_precision_of
from opsplit.core.errors import OpsplitValueError
from opsplit.core.protocols import ProxOperator
from opsplit.core.session import open_session


class Term:
    """A term for the length of one run. It counts its proxes, and lends the term's other attributes."""

    def __init__(self, term: ProxOperator) -> None:
        self.term = term
        self.session = open_session(term)
        self.calls = 0

    def __call__(self, x: Array, /) -> float:
        return self.term(x)

    def prox(self, x: Array, step: float, /) -> Array:
        self.calls += 1
        point = self.session.prox(x, step)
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


class Tracking:
    """The passage between variables and the flat vectors [variable, image]."""

    def __init__(self, image: Callable[[Array], Array], like: Array) -> None:
        self.image, self.size, self.shape, self.dtype = image, like.size, like.shape, like.dtype

    def join(self, x: Array, image: Array) -> Array:
        return np.concatenate((x, image), axis=None, dtype=self.dtype)

    def extend(self, x: Array) -> Array:
        return self.join(x, self.image(x))

    def variable(self, vector: Array) -> Array:
        return vector[: self.size].reshape(self.shape)

    def refresh(self, vector: Array) -> Array:
        """Recompute the image, against the drift that rounding causes."""
        return self.extend(self.variable(vector))


class ExtendedTerm:
    """A term on extended vectors. The owner of the image is handed it; the other computes that of its result."""

    def __init__(self, term: Term, tracking: Tracking, *, owner: bool) -> None:
        self.term, self.tracking = term, tracking
        self.tracked_prox = term.session.tracked_prox if owner else None

    @property
    def properties(self) -> Any:
        return getattr(self.term, "properties", None)

    def __call__(self, x: Array, /) -> float:
        return self.term(self.tracking.variable(x))

    def prox(self, x: Array, step: float, /) -> Array:
        tracking = self.tracking
        if self.tracked_prox is None:
            return tracking.extend(self.term.prox(tracking.variable(x), step))
        self.term.calls += 1
        return tracking.join(*self.tracked_prox(tracking.variable(x), x[tracking.size :], step))

    def __repr__(self) -> str:
        return repr(self.term)
