"""A term as a run sees it."""

from collections import deque
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from opsplit.core import checks
from opsplit.core.arrays import HUGE, Array, distance, in_double, in_precision_of, norm
from opsplit.core.errors import OpsplitError, OpsplitValueError
from opsplit.core.properties import Properties, properties_of
from opsplit.core.protocols import ProxOperator
from opsplit.core.terms import gradient_of
from opsplit.core.workspace import open_workspace

_NO_MOVE = 1e-100  # a step at which a prox leaves a point of the domain where it is
_FORGOTTEN = np.empty(0)


class Taken(NamedTuple):
    """One prox: point = prox(h, given, step)."""

    given: Array
    point: Array
    step: Any

    @property
    def subgradient(self) -> Array:
        """The subgradient (given − point)/step of h at the point. It is in 64 bits, unless it is huge."""
        move: Array = (self.given if self.given.size > HUGE else in_double(self.given)) - self.point
        move /= self.step
        return move

    @classmethod
    def of_gradient(cls, point: Array, gradient: Array) -> "Taken":
        """Return the prox that has this point and subgradient, at the step that loses the digits of neither."""
        step = norm(point) / (norm(gradient) or 1.0) or 1.0
        return cls(in_double(point) + step * gradient, point.copy(), step)


class Term:
    """A term for the length of one run. It counts its proxes, and forwards other attributes to the term.

    It remembers the last `memory` proxes, which give the duals. With `copies` it copies them, since a user's
    scheme may write to its own arrays.
    """

    def __init__(self, term: ProxOperator, memory: int = 0, *, copies: bool = False) -> None:
        self.term = term
        self.workspace = open_workspace(term)
        self.calls, self.copies = 0, copies
        self.recent: deque[tuple[Array, Array, Any]] = deque(maxlen=memory)
        self._by_gradient: Taken | None = None

    def __call__(self, x: Array, /) -> float:
        return self.term(x)

    def prox(self, x: Array, step: Any, /) -> Array:
        self.calls += 1
        point = self.workspace.prox(x, step)
        if not (type(point) is type(x) and point.dtype == x.dtype and point.shape == x.shape):
            point = self._like(x, point)
        self.recent.append((x.copy(), point.copy(), step) if self.copies else (x, point, step))
        return point

    def forget_given(self) -> None:
        """Let go of the argument of the last prox, for a run that can compute it again."""
        _, point, step = self.recent[-1]
        self.recent[-1] = _FORGOTTEN, point, step

    def nearest(self, point: Array) -> Taken | None:
        """Return the remembered prox that came nearest to a point, or the last gradient if that was taken nearer."""
        known = [*reversed(self.recent), *filter(None, [self._by_gradient])]
        if len(known) <= 1 or known[0][1] is point:
            return Taken(*known[0]) if known else None
        return Taken(*min(known, key=lambda taken: distance(taken[1], point)))

    def _noted_gradient(self, x: Array, /) -> Array:
        """The certificate takes no gradient of a term that is not declared differentiable, so this is its dual."""
        gradient = gradient_of(self.term, x)
        self._by_gradient = Taken.of_gradient(x, gradient)
        return gradient

    def start_at(self, point: Array) -> None:
        """Show the run's start to a prox that is an inner iteration, and may know no other point of its domain."""
        with suppress(OpsplitError), np.errstate(all="ignore"):
            self.workspace.prox(point, _NO_MOVE)

    def error(self) -> float:
        """Return a bound on the distance from the last result to the exact prox."""
        return self.workspace.error() if self.workspace.error else 0.0

    def _like(self, x: Array, point: Array) -> Array:
        point = checks.floats(f"What the prox of {checks.brief(self.term)} returns", point)
        if point.shape != x.shape:
            raise OpsplitValueError(
                f"The prox of {checks.brief(self.term)} returned shape {point.shape} for an x of shape {x.shape}. "
                "Make it return an array of x's shape."
            )
        return in_precision_of(x, point)

    @property
    def properties(self) -> Properties:
        return properties_of(self.term)

    def __getattr__(self, name: str) -> Any:
        found = getattr(self.term, name)
        return self._noted_gradient if name == "gradient" and found and not self.properties.differentiable else found

    def __repr__(self) -> str:
        return checks.brief(self.term)
