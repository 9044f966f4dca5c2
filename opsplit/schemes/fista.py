"""The accelerated proximal gradient method of Beck and Teboulle."""

from __future__ import annotations

import math

from opsplit.core import checks
from opsplit.core.arrays import Array
from opsplit.core.part import Part
from opsplit.core.properties import both_convex
from opsplit.core.protocols import Run, Update
from opsplit.core.theory import Theorem
from opsplit.schemes import requirements, theorems

_THEOREM = "Beck and Teboulle 2009: the objective is within O(1/k²) of the minimum"


class FISTA(Part):
    """Accelerated proximal gradient steps, for f + g, with f the sum of the smooth terms.

        z⁺ = prox(g, x − γ∇f(x), γ)      t⁺ = (1 + √(1 + 4t²))/2      x⁺ = z⁺ + (t − 1)/t⁺·(z⁺ − z)

    A state's y is x. On convex terms and for γ < 1/L, the objective's error falls like 1/k² from the last restart. g
    may be behind a map W with WWᴴ = cI, such as an orthogonal wavelet transform.

    Args:
        restart: Set t back to 1 whenever the momentum points uphill, which is O'Donoghue and Candès' gradient test.

    Example:
        >>> from opsplit import Problem, Solver, prox, schemes, solve
        >>> lasso = Problem(prox.LeastSquares([[1.0, 0.0], [0.0, 2.0]], [3.0, 4.0]), prox.L1())
        >>> solve(lasso, Solver(schemes.FISTA())).solution.round(4).tolist()
        [2.0, 1.75]
    """

    trusted = True
    own_terms = True
    needs_short_step = True
    stateful = True

    def __init__(self, restart: bool = True) -> None:
        self.restart = checks.flag("restart", restart)

    def initial(self, run: Run, step: float, /) -> Array:
        return run.x0  # a run goes on from its answer, since it has lost its momentum

    def bind(self, run: Run, /) -> Update:
        g = next(iter(requirements.nonsmooth_terms(run, 1)), None)
        t, last = 1.0, run.x0

        def update(x: Array, step: float) -> tuple[Array, Array, Array]:
            nonlocal t, last
            forward = x - step * run.f.gradient(x)
            z = forward if g is None else g.prox(forward, step)
            move, last = z - last, z
            if self.restart and run.inner(x - z, move) > 0:
                t = 1.0
                return z, x, z
            before, t = t, (1 + math.sqrt(1 + 4 * t * t)) / 2
            return z + (before - 1) / t * move, x, z

        return update

    def backtracked(self, run: Run, /) -> Theorem:
        missing = None if both_convex(run.f, run.g) else f"FISTA needs {theorems.ALL_CONVEX}"
        return Theorem(f"{_THEOREM}, k iterations after a restart or a change of step", math.inf, missing)

    def theorems(self, run: Run, /) -> list[Theorem]:
        L = run.f.properties.lipschitz
        name = _THEOREM + ", k iterations after a restart" * self.restart
        return [Theorem(name, theorems.over(1, L or 0), theorems.convex_and_smooth(run))]
