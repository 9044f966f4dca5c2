"""The alternating direction method of multipliers."""

from __future__ import annotations

from opsplit.core.arrays import Array
from opsplit.core.protocols import Run, Update
from opsplit.schemes.relaxed import Relaxed


class ADMM(Relaxed):
    """Minimise f(y) + g(z) subject to y = z, with the penalty ρ = 1/γ, the scaled multiplier u and a relaxation α:

        z⁺ = prox(g, y − u, γ)      ẑ = αz⁺ + (1 − α)y      y⁺ = prox(f, ẑ + u, γ)      u⁺ = u + ẑ − y⁺

    With maps, the prox of f is the linear system in all of them, and that of g takes each function alone. The state x
    is ẑ + u, which holds both y⁺ and u⁺. It follows DR with λ = α, whose theorems these are.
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
