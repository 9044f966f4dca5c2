"""The negative of a convex function. It needs no prox: a run takes it by its tangents."""

from __future__ import annotations

from opsplit.core import checks
from opsplit.core.arrays import Array, Shape
from opsplit.core.blocks import Summand
from opsplit.core.errors import OpsplitTypeError, OpsplitValueError
from opsplit.core.properties import Properties, properties_of
from opsplit.core.protocols import ProxOperator
from opsplit.core.terms import as_term, gradient_of
from opsplit.core.traits import subgradient_method, summands_of
from opsplit.prox.base import Rule
from opsplit.prox.step_arrays import Step


class Minus(Rule):
    """−op(x), for an op that is convex and finite.

    It is taken by a subgradient of op: `op.subgradient(x)`, its gradient, or else one from its prox. An op that has
    `subgradient` needs no prox.

    The term has no prox of its own. It goes in a `Problem` as it is, or times a factor, or behind `compose`,
    `translate` or `tilt`. Only a smooth one may go behind a nonlinear map. The run ends at a critical point.

    Raises:
        OpsplitValueError: If `op` is a set, or declares that it is not convex or that its prox is inexact.

    Example:
        >>> from opsplit import Problem, solve
        >>> from opsplit.prox import L1, L2Norm, SquaredNorm, minus
        >>> problem = Problem(SquaredNorm(center=[3, 0.5]), L1(), minus(L2Norm()))
        >>> solve(problem).solution.round(3).tolist()
        [3.0, 0.0]
    """

    def __init__(self, op: ProxOperator) -> None:
        needs_no_prox = callable(op) and not isinstance(op, type) and subgradient_method(op) and not hasattr(op, "prox")
        self.op = op if needs_no_prox else as_term("op", op)
        of = properties_of(self.op)
        if of.indicator:
            raise OpsplitValueError(
                f"op must be finite, but {checks.brief(op)} is a set. To push x away from it, use minus(Distance(set))."
            )
        if of.convex is False or of.inexact:
            raise OpsplitValueError(
                f"op must be convex, with an exact prox if it has one, but {checks.brief(op)} declares otherwise. "
                "Write it as g − p with both convex, and pass the terms p and minus(g)."
            )

    def _declare(self) -> Properties:
        of = properties_of(self.op)
        return of.replace(
            convex=False,
            lipschitz=lambda: of.lipschitz,
            smooth=of.smooth,
            curvature=None,
            indicator=False,
            quadratic=None,
            black_box=None,
            mapped=True,
        )

    def subtracted(self) -> ProxOperator:
        """Return the convex function that is subtracted."""
        return self.op

    def _summands(self, shape: Shape) -> list[Summand] | None:
        own = None if subgradient_method(self.op) else summands_of(self.op, shape)
        if own is None or not all(properties_of(each.op).convex is not False for each in own):
            return None
        return [each._replace(op=Minus(each.op)) for each in own]

    def _value(self, x: Array) -> float:
        return -self.op(x)

    def _gradient(self, x: Array) -> Array:
        return -gradient_of(self.op, x)

    def _prox(self, x: Array, step: Step) -> Array:
        raise OpsplitTypeError(
            f"{checks.brief(self)} has no prox, since it is taken by its subgradients. Put it in a Problem, as it is "
            "or behind compose, and leave the scheme to solve or use ProximalDCA()."
        )
