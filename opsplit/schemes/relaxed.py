"""Peaceman-Rachford, Douglas-Rachford, and everything between them."""

from __future__ import annotations

import math

import numpy as np

from opsplit.core import checks
from opsplit.core.arrays import HUGE, Array, cached_pieces, norm
from opsplit.core.part import Part
from opsplit.core.properties import properties_of
from opsplit.core.protocols import Measured, Run, Update
from opsplit.core.theory import Theorem
from opsplit.core.workspace import Prox
from opsplit.schemes import theorems


def splitting(prox_f: Prox, prox_g: Prox, relaxation: float) -> Update:
    """Return the iteration that all the schemes share. With relaxation 2 it is the paper's equation (6)."""

    def update(x: Array, step: float) -> tuple[Array, Array, Array]:
        y = prox_f(x, step)
        z = prox_g(2 * y - x, step)
        return x + relaxation * (z - y), y, z

    return update


def lean_splitting(prox_f: Prox, prox_g: Prox, relaxation: float) -> Update:
    """Return the same iteration with the fewest new arrays, which are most of its cost when proxes are cheap."""

    def update(x: Array, step: float) -> tuple[Array, Array, Array]:
        y = prox_f(x, step)
        z = prox_g(y + y - x, step)
        move = z - y
        measured = Measured((move, y, z))
        measured.residual = norm(move)
        if relaxation != 1:
            move *= relaxation
        move += x
        return measured

    return update


def splitting_by_pieces(prox_f: Prox, prox_g: Prox, relaxation: float) -> Update:
    """Return the same iteration for a huge NumPy array, which each of its two sums reads from memory only once."""

    def update(x: Array, step: float) -> tuple[Array, Array, Array]:
        y = prox_f(x, step)
        z = prox_g(_reflected(x.reshape(-1), y.reshape(-1)).reshape(x.shape), step)
        x_next, residual = _relaxed(x.reshape(-1), y.reshape(-1), z.reshape(-1), relaxation)
        measured = Measured((x_next.reshape(x.shape), y, z))
        measured.residual = residual
        return measured

    return update


def _reflected(x: Array, y: Array) -> Array:
    reflected = np.empty_like(y, np.result_type(x, y))
    for piece in cached_pieces(x.size):
        part = np.add(y[piece], y[piece], out=reflected[piece])
        part -= x[piece]
    return reflected


def _relaxed(x: Array, y: Array, z: Array, relaxation: float) -> tuple[Array, float]:
    """Return x + λ(z − y) and ‖z − y‖."""
    x_next, norms = np.empty_like(z, np.result_type(y, z)), []
    for piece in cached_pieces(x.size):
        move = np.subtract(z[piece], y[piece], out=x_next[piece])
        norms.append(norm(move))
        move *= relaxation
        move += x[piece]
    return x_next, math.hypot(*norms)


class Relaxed(Part):
    """Relaxed Douglas-Rachford splitting, for f + g.

        y = prox(f, x, γ)      z = prox(g, 2y − x, γ)      x⁺ = x + λ(z − y)

    For λ < 2 it converges on convex terms at any step. If f − (σ/2)‖·‖² is convex and ∇f is L-Lipschitz, g may be
    nonconvex: for γ < min(1/L, (2 − λ)/(2 max(0, −σ))), every cluster point is stationary. The iterates are bounded if
    f + g is coercive, and then converge if the terms are semi-algebraic. Within that bound this merit falls, with the x
    from before the update:

        f(y) + g(z) + ⟨x − y, z − y⟩/γ + ‖z − y‖²/(2γ)

    Args:
        relaxation: λ, in (0, 2]. 1 is `DouglasRachford`, and 2 is `PeacemanRachford`.
    """

    trusted = True
    linear = True
    reflects = True
    """The prox of g is taken at 2y − x, so a run that is short of memory need not keep that point."""

    def __init__(self, relaxation: float = 1.5) -> None:
        self.relaxation = checks.number("relaxation", relaxation, above=0, at_most=2)

    def bind(self, run: Run, /) -> Update:
        if run.size is not None:
            return splitting(run.f.prox, run.g.prox, self.relaxation)
        is_huge = type(run.x0) is np.ndarray and run.x0.size > HUGE
        return (splitting_by_pieces if is_huge else lean_splitting)(run.f.prox, run.g.prox, self.relaxation)

    def theorems(self, run: Run, /) -> list[Theorem]:
        f = properties_of(run.f)
        if self.relaxation == 2:
            return [theorems.theorem_1(f), theorems.themelis_patrinos(f, 2)]
        return [
            theorems.convex(run, "Convex Douglas-Rachford (Lions and Mercier 1979; Eckstein and Bertsekas 1992)"),
            *([theorems.li_pong(f)] if self.relaxation == 1 else []),
            theorems.themelis_patrinos(f, self.relaxation),
        ]


class DouglasRachford(Relaxed):
    """Douglas-Rachford splitting (DR), for f + g.

        y = prox(f, x, γ)      z = prox(g, 2y − x, γ)      x⁺ = x + z − y

    It converges on convex terms at any step. If f is convex with an L-Lipschitz gradient, g may be nonconvex: for
    γ < 1/L, every cluster point is stationary. `Relaxed` has the bound for a nonconvex f.

    Example:
        >>> from opsplit import Problem, Solver, prox, schemes, solve
        >>> problem = Problem(prox.SquaredNorm(1, [3.0, 0.5]), prox.L1())
        >>> solve(problem, Solver(schemes.DouglasRachford(), step=1.0)).solution.round(4).tolist()
        [2.0, 0.0]
    """

    relaxation = 1.0

    def __init__(self) -> None:
        super().__init__(self.relaxation)


class PeacemanRachford(Relaxed):
    """Peaceman-Rachford splitting (PR), for f + g.

        y = prox(f, x, γ)      z = prox(g, 2y − x, γ)      x⁺ = x + 2(z − y)

    If f is strongly convex with an L-Lipschitz gradient and γ < 1/L, every cluster point is stationary, for any g.
    Otherwise it may cycle, which `ShiftedPeacemanRachford` and `Halpern` prevent.
    """

    relaxation = 2.0

    def __init__(self) -> None:
        super().__init__(self.relaxation)
