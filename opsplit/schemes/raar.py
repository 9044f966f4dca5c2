"""Relaxed averaged alternating reflections, for two sets."""

from __future__ import annotations

import math

from opsplit.core import checks
from opsplit.core.arrays import Array
from opsplit.core.part import Part
from opsplit.core.properties import both_convex, both_sets
from opsplit.core.protocols import Run, Update
from opsplit.core.theory import Theorem
from opsplit.schemes.relaxed import splitting


class RAAR(Part):
    """Relaxed averaged alternating reflections, for two sets with the projections P₁ and P₂.

        y = P₁x      z = P₂(2y − x)      x⁺ = θ(x + z − y) + (1 − θ)y

    Unlike Douglas-Rachford it has a fixed point when convex sets do not meet, and there z − y is the gap between them.
    On functions, its fixed points are not minimisers.

    Args:
        theta: θ, in (0, 1). Near 1 the scheme is nearly Douglas-Rachford.
    """

    trusted = True
    linear = True

    def __init__(self, theta: float = 0.9) -> None:
        self.theta = checks.number("theta", theta, above=0, below=1)

    def bind(self, run: Run, /) -> Update:
        douglas_rachford = splitting(run.f.prox, run.g.prox, 1.0)

        def update(x: Array, step: float) -> tuple[Array, Array, Array]:
            averaged, y, z = douglas_rachford(x, step)
            return self.theta * averaged + (1 - self.theta) * y, y, z

        return update

    def theorems(self, run: Run, /) -> list[Theorem]:
        name = "Luke 2008: y and z converge to a nearest pair of points of the sets, if there is one"
        if both_convex(run.f, run.g) and both_sets(run.f, run.g):
            return [Theorem(name, math.inf)]
        return [Theorem(name, missing="both f and g to be declared convex sets")]
