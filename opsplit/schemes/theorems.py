"""The convergence theorems. f has an L-Lipschitz gradient, and f − (σ/2)‖·‖² is convex."""

import math

from opsplit.core.properties import Properties, both_convex
from opsplit.core.protocols import Run
from opsplit.core.theory import Theorem

STATIONARY = "every cluster point is stationary"
CRITICAL = "every cluster point is critical"
OPTIMAL = "the iterates converge to a minimiser if there is one"
# A scheme that splits two nonsmooth terms has a fixed point only if their subgradients cancel at some minimiser.
WITH_MULTIPLIERS = f"{OPTIMAL} with multipliers"
SMOOTH = "f to be smooth, with `lipschitz` declared"
EACH_SMOOTH = "each smooth term to declare `lipschitz`, or the step Backtracking()"
CONVEX = "both f and g to be declared convex"
ALL_CONVEX = "every term to be declared convex"


def over(a: float, b: float) -> float:
    """Return a/b, where b = 0 sets no limit."""
    return a / b if b > 0 else math.inf


def limit_points(run: Run) -> str:
    """Return what descent shows. Beside a concave term, only some of its subgradients need cancel the others'."""
    return CRITICAL if run.p else STATIONARY


def constants(f: Properties) -> tuple[float, float] | None:
    """Return L and σ for a smooth term."""
    return None if f.lipschitz is None or f.curvature is None else (f.lipschitz, f.curvature)


def convex(run: Run, source: str) -> Theorem:
    """Any step, for convex terms, smooth or not."""
    name = f"{source}: {WITH_MULTIPLIERS}"
    return Theorem(name, math.inf) if both_convex(run.f, run.g) else Theorem(name, missing=CONVEX)


def convex_and_smooth(run: Run) -> str | None:
    """Return what a scheme on the problem's own terms lacks for a theorem that needs convexity and L."""
    if not both_convex(run.f, run.g):
        return ALL_CONVEX
    return None if run.f.properties.smooth else EACH_SMOOTH


def forward_step(L: float | None, share: float) -> float:
    """Return the step below which a gradient step with its proxes, which is 2/(4 − γL)-averaged, is below `share`."""
    return over(4 - 2 / share, L) if L is not None and share > 1 / 2 else 0.0


def theorem_1(f: Properties) -> Theorem:
    """PR: γ < (3σ − 2L)/L²."""
    name = f"Li, Liu and Pong 2017, Theorem 1: {STATIONARY}"
    if (known := constants(f)) is None:
        return Theorem(name, missing=SMOOTH, paper=True)
    L, sigma = known
    if 3 * sigma <= 2 * L:
        return Theorem(name, missing=f"3σ > 2L (f has curvature σ = {sigma:.3g} and L = {L:.3g})", paper=True)
    return Theorem(name, (3 * sigma / L - 2) / L, paper=True)


def corollary_1(f: Properties, beta: float) -> Theorem:
    """Shifted PR: γ < (β − 2)/((β + 1)² L)."""
    name = f"Li, Liu and Pong 2017, Corollary 1: {STATIONARY}"
    if not (f.convex and f.lipschitz):
        return Theorem(name, missing="f to be declared convex and smooth, with `lipschitz` above 0", paper=True)
    if beta <= 2:
        return Theorem(name, missing=f"beta > 2 (it is {beta:g})", paper=True)
    return Theorem(name, (beta - 2) / ((beta + 1) ** 2 * f.lipschitz), paper=True)


def li_pong(f: Properties) -> Theorem:
    """DR: γ < (√1.5 − 1)/L."""
    name = f"Li and Pong 2016: {STATIONARY}"
    if f.lipschitz is None:
        return Theorem(name, missing=SMOOTH, paper=True)
    if not f.convex:
        return Theorem(name, missing="f to be declared convex", paper=True)
    return Theorem(name, over(math.sqrt(1.5) - 1, f.lipschitz), paper=True)


def themelis_patrinos(f: Properties, relaxation: float) -> Theorem:
    """λ < 2: γ < min(1/L, (2 − λ)/(2 max(0, −σ))). λ = 2: γ < 1/L, for σ > 0."""
    name = f"Themelis and Patrinos 2020: {STATIONARY}"
    if (known := constants(f)) is None:
        return Theorem(name, missing=SMOOTH)
    L, sigma = known
    if relaxation == 2 and sigma <= 0:
        return Theorem(name, missing=f"f to be strongly convex (its curvature is σ = {sigma:.3g})")
    return Theorem(name, min(over(1, L), over(2 - relaxation, -2 * sigma)))


def four_operator(run: Run, f: Properties | None, L_h: float | None, relaxation: float) -> Theorem:
    """For f by its prox, if there is one, and h by its gradient. With ρ = max(0, −σ) and τ ≤ 1:

    γ < 1/(L + L_h) if (2 − τ)L − 2ρ ≥ τL_h, and otherwise γ < τ/(2η), with η the positive root of
    2(2 − τ)η² − τ((2 − τ)L_h + ρτ)η − τ²(ρ² + L·L_h). With no h that is Themelis and Patrinos' bound, for any τ < 2.
    """
    name, tau = f"Alcantara, Lee and Takeda 2024: {limit_points(run)}", relaxation
    if (known := (0.0, 0.0) if f is None else constants(f)) is None or L_h is None:
        return Theorem(name, missing="each term that is not concave, but for one, to declare `lipschitz`")
    (L, sigma), rest = known, 2 - tau
    rho = max(0.0, -sigma)
    if not L_h:
        return Theorem(name, min(over(1, L), over(rest, 2 * rho)))
    if tau > 1:
        return Theorem(name, 1 / (L + L_h) * rest, "a relaxation of at most 1 where a term is taken by its gradient")
    if rest * L - 2 * rho >= tau * L_h:
        return Theorem(name, 1 / (L + L_h))
    middle = rest * L_h + rho * tau
    return Theorem(name, 2 * rest / (middle + math.sqrt(middle**2 + 8 * rest * (rho**2 + L * L_h))))
