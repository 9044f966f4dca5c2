"""The alternating direction method of multipliers."""

from __future__ import annotations

from opsplit.core.arrays import Array
from opsplit.core.protocols import Run, Update
from opsplit.schemes.relaxed import Relaxed


class ADMM(Relaxed):
    """The alternating direction method of multipliers, for f(y) + g(z) subject to y = z.

    With the penalty 1/γ and the scaled multiplier u:

        z⁺ = prox(g, y − u, γ)      ẑ = αz⁺ + (1 − α)y      y⁺ = prox(f, ẑ + u, γ)      u⁺ = u + ẑ − y⁺

    With maps, the prox of f is the linear system in all of them, and that of g takes each function alone. The state x
    is ẑ + u, which holds both y⁺ and u⁺. The iterates and the theorems are those of `Relaxed(α)`, so it converges on
    convex terms at any step if α < 2.

    Args:
        relaxation: α, in (0, 2].
    """

    trusted = True

    def __init__(self, relaxation: float = 1.0) -> None:
        super().__init__(relaxation)

    def bind(self, run: Run, /) -> Update:
        alpha = self.relaxation

        def update(x: Array, step: float) -> tuple[Array, Array, Array]:
            y = run.f.prox(x, step)
            u = x - y
            z = run.g.prox(y - u, step)
            relaxed = z if alpha == 1 else alpha * z + (1 - alpha) * y
            return relaxed + u, y, z

        return update
