"""Several of the problem's own terms as one function of x: a run's f, g and p."""

from collections.abc import Callable, Sequence
from typing import TypeVar

import numpy as np

from opsplit.core.arrays import Array
from opsplit.core.caching import cached_property
from opsplit.core.errors import OpsplitTypeError
from opsplit.core.properties import Properties
from opsplit.methods.terms.views import View
from opsplit.model.clipping import in_turn

T = TypeVar("T")


def _remembering(function: Callable[[Array], T], count: int) -> Callable[[Array], T]:
    """Return a function that does not compute again for one of the last arrays that it was given."""
    recent: list[tuple[Array, T]] = []

    def remembered(x: Array) -> T:
        for given, result in recent:
            if given is x:
                return result
        recent[:] = [(x, function(x)), *recent[: count - 1]]
        return recent[0][1]

    return remembered


class Sum:
    """It `remembers` so many gradients, so that a step policy that returns to a point does not pay for it again."""

    def __init__(self, views: Sequence[View], *, smooth: bool, only_sets: bool, remembers: int = 0) -> None:
        self.views, self.is_clipped = views, False
        self._arguments: Callable[[Array], list[Array]] = lambda x: [view.apply(x) for view in views]
        self._value: Callable[[Array], float] = lambda x: sum(map(View.__call__, views, self._arguments(x)))
        self.gradient: Callable[[Array], Array] = lambda x: self._total_gradient(x, self._arguments(x))
        if remembers:
            self._arguments, self._value = (
                _remembering(self._arguments, min(remembers, 2)),
                _remembering(self._value, 2 * remembers),
            )
            self.gradient = _remembering(self.gradient, remembers)

        def convex() -> bool | None:
            known = {view.properties.convex for view in views}
            return False if False in known else None if None in known else True

        def curvature() -> float | None:
            each = [(view, 0.0 if view.properties.convex else view.properties.curvature) for view in views]
            return None if any(c is None for _, c in each) else sum(c * view.norm**2 for view, c in each if c)

        bounded = smooth and all(view.properties.smooth for view in views)
        self.properties = Properties(
            convex=convex,
            curvature=curvature,
            lipschitz=lambda: sum(view.lipschitz for view in views),
            smooth=bounded,
            indicator=only_sets,
            differentiable=smooth or None,
            separable=all(view.plain and view.block.facts.separable for view in views),
        )

    def __call__(self, x: Array, /) -> float:
        return self._value(x)

    def _total_gradient(self, x: Array, arguments: Sequence[Array]) -> Array:
        parts = [view.adjoint(view.gradient(u)) for view, u in zip(self.views, arguments, strict=True)]
        return sum(parts[1:], parts[0]) if parts else np.zeros_like(x)

    @cached_property
    def in_turn(self) -> list[View]:
        """The views whose proxes, one after the other, make that of the sum. If it has none, there are none."""
        order = in_turn([view.block for view in self.views]) if all(view.plain for view in self.views) else None
        return [self.views[i] for i in order or ()]

    @cached_property
    def objection(self) -> str | None:
        """Why a scheme cannot have its prox, if it cannot."""
        if len(self.in_turn) == len(self.views):
            return None
        return (
            f"needs the prox of {self!r} as a whole. That takes one term with no gradient and no map on each unknown, "
            "and allows bounds beside a separable one"
        )

    def prox(self, x: Array, step: float, /) -> Array:
        if self.objection:
            raise OpsplitTypeError(f"{self!r} has no prox as a whole. Take those of run.terms, one by one.")
        self.is_clipped = len(self.views) > 1
        for view in self.in_turn:
            x = view.prox(x, step)
        return x if self.views else x.copy()

    def __repr__(self) -> str:
        return " + ".join(map(repr, self.views)) or "0"


class Concave:
    """The concave terms as a run's p, which is the negative of their sum."""

    def __init__(self, views: Sequence[View]) -> None:
        self.views = views

    def __call__(self, x: Array, /) -> float:
        return -sum(view(view.apply(x)) for view in self.views)

    def subgradient(self, x: Array, /) -> Array:
        return -sum((view.adjoint(view.tangent(view.apply(x))) for view in self.views), np.zeros_like(x))

    @property
    def last_subgradient(self) -> Array | float:
        return -sum(view.adjoint(view.dual) for view in self.views)

    def __bool__(self) -> bool:
        return bool(self.views)
