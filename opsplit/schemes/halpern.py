"""Peaceman-Rachford, pulled toward an anchor."""

from __future__ import annotations

from opsplit.core import checks
from opsplit.core.arrays import Array
from opsplit.core.part import Part
from opsplit.core.protocols import Run, Update
from opsplit.core.theory import Theorem
from opsplit.schemes import theorems
from opsplit.schemes.relaxed import splitting


class Halpern(Part):
    """Peaceman-Rachford, pulled toward an anchor x⁰. It converges on convex terms at any step, even where that cycles.

        x⁺ = (x⁰ + (k + 1)T(x))/(k + 2)

    T is the Peaceman-Rachford map, and k counts from the anchor. A change of step moves the anchor to the current
    point.

    Args:
        restart: The anchor also moves when ‖z − y‖ has fallen to this share of its value there. With 0 it never does.
    """

    trusted = True
    linear = True
    stateful = True

    def __init__(self, restart: float = 0.2) -> None:
        self.restart = checks.number("restart", restart, at_least=0, below=1)

    def bind(self, run: Run, /) -> Update:
        peaceman_rachford = splitting(run.f.prox, run.g.prox, 2.0)
        anchor, anchor_step, anchor_residual, k = run.x0, 0.0, 0.0, 0

        def update(x: Array, step: float) -> tuple[Array, Array, Array]:
            nonlocal anchor, anchor_step, anchor_residual, k
            reflected, y, z = peaceman_rachford(x, step)
            residual = run.norm(z - y)
            k += 1
            if step != anchor_step or residual < self.restart * anchor_residual:
                anchor, anchor_step, anchor_residual, k = x, step, residual, 0
            return anchor / (k + 2) + (k + 1) / (k + 2) * reflected, y, z

        return update

    def theorems(self, run: Run, /) -> list[Theorem]:
        return [theorems.convex(run, "Halpern's iteration on a nonexpansive map")]
