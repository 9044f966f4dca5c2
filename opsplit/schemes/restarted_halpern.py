"""Halpern's Peaceman-Rachford iteration with the restarts of HPR-LP (Chen, Sun, Yuan, Zhang and Zhao)."""

from __future__ import annotations

import math

from opsplit.core.arrays import Array
from opsplit.core.part import Part
from opsplit.core.protocols import Run, Update
from opsplit.core.theory import Theorem
from opsplit.schemes import theorems
from opsplit.schemes.relaxed import splitting

_SUFFICIENT, _NECESSARY, _LONG = 0.2, 0.6, 0.2  # HPR-LP's own


class RestartedHalpern(Part):
    """Halpern's iteration on the Peaceman-Rachford map T, with the restarts of HPR-LP.

        x⁺ = (x⁰ + (k + 1)T(x))/(k + 2)

    k counts from the anchor x⁰. It restarts from the Douglas-Rachford point x + z − y when ‖z − y‖ has fallen far, or
    has fallen somewhat and is rising, or when the anchor is old. A change of step is a restart too, from the current
    point.

    On convex terms no iterate is further from a fixed point than its anchor, and each restart takes ‖z − y‖² off the
    squared distance. The restarts never end, so it converges at any step.
    """

    trusted = True
    linear = True
    stateful = True

    def bind(self, run: Run, /) -> Update:
        peaceman_rachford = splitting(run.f.prox, run.g.prox, 2.0)
        anchor, anchor_step, anchor_residual, last_residual = run.x0, 0.0, 0.0, math.inf
        k, total = 0, run.done

        def update(x: Array, step: float) -> tuple[Array, Array, Array]:
            nonlocal anchor, anchor_step, anchor_residual, last_residual, k, total
            reflected, y, z = peaceman_rachford(x, step)
            residual = run.norm(z - y)
            if k == 0 or step != anchor_step:
                anchor, anchor_step, anchor_residual, k = x, step, residual, 0
            rising, last_residual = residual > last_residual, residual
            k, total = k + 1, total + 1
            if residual <= (_NECESSARY if rising else _SUFFICIENT) * anchor_residual or k >= _LONG * total:
                k = 0
                return x + (z - y), y, z
            return anchor / (k + 1) + k / (k + 1) * reflected, y, z

        return update

    def theorems(self, run: Run, /) -> list[Theorem]:
        return [theorems.convex(run, "Halpern's iteration, restarted from Douglas-Rachford steps")]
