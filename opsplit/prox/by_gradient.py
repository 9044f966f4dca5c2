"""An object of the user's that has a value and a gradient, but no prox."""

from typing import Any

from opsplit.core import checks, claims
from opsplit.core.arrays import Array, Shape
from opsplit.core.blocks import Summand
from opsplit.core.caching import cached_property
from opsplit.core.properties import Properties, properties_of
from opsplit.core.traits import gradient_method, second_derivative_method, summands_of, warn_of_near_misses
from opsplit.core.workspace import Workspace
from opsplit.prox.base import Grouping
from opsplit.prox.black_box import Smooth
from opsplit.prox.callables import returned_array
from opsplit.prox.rule import Rule
from opsplit.prox.step_arrays import Step


def needs_prox(term: object) -> bool:
    """Whether it has a value and a gradient, and neither a prox nor the blocks that would spare it one."""
    if hasattr(term, "prox") or not callable(term) or gradient_method(term) is None:
        return False
    return not (hasattr(term, "as_blocks") and properties_of(term).mapped)


class ByGradient(Rule):
    """`op`, with the prox that `Smooth` finds from its value and gradient. Its other attributes are forwarded."""

    op: Any

    def __init__(self, op: Any) -> None:
        self.op = op
        warn_of_near_misses("prox", op)

    @cached_property
    def _smooth(self) -> Smooth:
        of = properties_of(self.op)
        curvature = None if of.convex and not of.curvature else of.curvature
        return Smooth(self.op, self.op.gradient, of.lipschitz, convex=of.convex, curvature=curvature)

    def _declare(self) -> Properties:
        of = properties_of(self.op).replace(indicator=False, differentiable=True, black_box=True)
        return of if of.convex else of.replace(separable=None, slices=None)  # only a convex prox takes array steps

    @property
    def step_groups(self) -> Grouping | None:
        """The function from x's shape to labels. Entries with one label have to share a step."""
        return self._smooth.step_groups

    def _value(self, x: Array) -> float:
        return self._smooth._value(x)

    def _gradient(self, x: Array) -> Array:
        return returned_array("gradient", self.op.gradient(x.copy()), x)

    def _prox(self, x: Array, step: Step) -> Array:
        return self._smooth._prox(x, step)

    def workspace(self) -> Workspace:
        return self._smooth.workspace()

    def _has_second_derivative(self) -> bool:
        return second_derivative_method(self.op) is not None

    def _second_derivative(self, x: Array) -> Array:
        return returned_array("second_derivative", self.op.second_derivative(x.copy()), x)

    def _summands(self, shape: Shape) -> list[Summand] | None:
        return summands_of(self.op, shape)

    def constant_hessian(self) -> Any:
        """Return the Hessian, where the function is a convex quadratic."""
        return claims.constant_hessian_of(self.op)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or name == "op":  # as while it is unpickled
            raise AttributeError(name)
        return getattr(self.op, name)

    def __repr__(self) -> str:
        return checks.brief(self.op)
