"""The primal-dual method of Chambolle and Pock, with the gradient step of Condat and Vu."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from opsplit.core import checks
from opsplit.core.arrays import Array
from opsplit.core.errors import OpsplitValueError
from opsplit.core.part import Part, changed
from opsplit.core.properties import both_convex
from opsplit.core.protocols import Measured, Run, Update
from opsplit.core.theory import Theorem
from opsplit.schemes import theorems
from opsplit.schemes.block_steps import BlockSteps
from opsplit.schemes.packing import Packing

_MARGIN = 0.99  # the bound is strict
_DAMPING = 0.6  # the factor on L in 1/τ. The theorem allows 0.5, at which the mode of curvature L would never decay
_OVER_RELAXATION = 1.9


class PrimalDual(Part):
    """The primal-dual scheme of Chambolle, Pock and Condat, for f(x) + g(x) + Σ hᵢ(Kᵢx) with f smooth.

        x⁺ = prox(g, x − τ(∇f(x) + Σ Kᵢᴴvᵢ), τ)          vᵢ⁺ = prox(hᵢ*, vᵢ + σᵢKᵢ(2x⁺ − x), σᵢ)

    It takes products with the maps, and solves no linear system: `LeastSquares` goes in by its gradient, and `Affine`
    behind its map. g is the last term that has neither a map nor a gradient, or else a smooth one that is separable. y
    and z are x and x⁺. On linear programmes and other degenerate problems it is far slower than `ADMM`.

    It converges on convex terms if τ(L/2 + Σ σᵢ‖Kᵢ‖²) < 1. The run's step γ sets Σ σᵢ‖Kᵢ‖² = 1/γ in equal shares, and
    τ = 0.99/(0.6L + 1/γ), so any γ is proven.

    Args:
        primal_step: Fixes τ, and γ then plays no part.
        dual_step: Fixes every σᵢ, and γ then plays no part. Given only one of these two, the other is as long as the
            formula allows. Given both, the iterates are those of pyproximal's `PrimalDual` with `gfirst=False`.
        over_relaxation: x and the vᵢ move this many times as far, or less if L > 0. It is at least 1 and below 2. The
            default is 1 if the step is given, and 1.9 if the step is left to `solve`.
        by_unknown: Give each named unknown its own τ and each term its own σᵢ, by Pock and Chambolle's rule on the
            norms of the blocks of the maps. They start from γ, and are balanced against each other finitely often.

    Example:
        >>> from opsplit import Problem, Solver, prox, schemes, solve
        >>> problem = Problem(prox.SquaredNorm(1, [0.0, 4.0]), prox.compose(prox.L1(), [[1.0, -1.0]]))
        >>> solve(problem, Solver(schemes.PrimalDual())).solution.round(2).tolist()
        [1.0, 3.0]
    """

    trusted = True
    own_terms = True
    maps_apart = True
    derives_steps = True

    def __init__(
        self,
        primal_step: float | None = None,
        dual_step: float | None = None,
        *,
        over_relaxation: float | None = None,
        by_unknown: bool = False,
    ) -> None:
        if over_relaxation is not None:
            over_relaxation = checks.number("over_relaxation", over_relaxation, at_least=1, below=2)
        self.over_relaxation = over_relaxation
        self.primal_step = None if primal_step is None else checks.number("primal_step", primal_step, above=0)
        self.dual_step = None if dual_step is None else checks.number("dual_step", dual_step, above=0)
        self.by_unknown = checks.flag("by_unknown", by_unknown)
        if by_unknown and not (primal_step is None and dual_step is None):
            raise OpsplitValueError("by_unknown finds the steps itself. Leave primal_step and dual_step out.")

    @property
    def stateful(self) -> bool:
        return self.by_unknown

    @property
    def fixes_steps(self) -> bool:
        return self.primal_step is not None or self.dual_step is not None or self.by_unknown

    @property
    def wants_balancing(self) -> bool:
        return self.over_relaxation is not None and not self.fixes_steps

    def tuned(self) -> PrimalDual:
        if (self.fixes_steps and not self.by_unknown) or self.over_relaxation is not None:
            return self
        return changed(self, over_relaxation=_OVER_RELAXATION)

    def initial(self, run: Run, step: float, /) -> Array:
        split = _Split(run, self)
        sigmas = split.block_steps(step).sigmas if self.by_unknown else split.steps(step)[1]
        return split.packing.pack([run.x0, *(h.dual / sigma for h, sigma in zip(split.h, sigmas, strict=True))])

    def bind(self, run: Run, /) -> Update:
        split = _Split(run, self)
        if not math.isfinite(split.L) and self.primal_step is None:
            raise OpsplitValueError(f"PrimalDual needs a Lipschitz constant for {run.f!r}. Declare one, or use ADMM().")
        if nonconvex := [h for h in split.h if h.properties.convex is False]:
            raise OpsplitValueError(
                f"PrimalDual would take {nonconvex[0]!r} by its conjugate, which needs it to be convex. Use ADMM()."
            )

        def update(state: Array, step: float) -> tuple[Array, Array, Array]:
            tau, sigmas = split.steps(step)
            return split.update(state, tau, sigmas, split.relaxation(tau, sigmas))

        def update_by_unknown(state: Array, step: float) -> tuple[Array, Array, Array]:
            own = split.block_steps(step)
            result = split.update(state, own.tau, own.sigmas, 1 + (split.wanted - 1) * (1 - own.share))
            x, *duals = split.packing.views(result[0])
            own.follow(x, duals)
            return result

        return update_by_unknown if self.by_unknown else update

    def averaged_below(self, run: Run, share: float, /) -> float:
        """In its own metric it is a forward-backward step of length 1/(1/τ − Σ σᵢ‖Kᵢ‖²)."""
        if self.by_unknown:  # that metric changes, so only the plain scheme is proven
            return math.inf if share == 1 else 0.0
        split = _Split(run, self)
        room = _DAMPING * split.L / _MARGIN
        if self.fixes_steps:
            tau, sigmas = split.steps(1.0)
            room = 1 / tau - sum(sigma * norm**2 for sigma, norm in zip(sigmas, split.norms, strict=True))
        longest = theorems.forward_step(split.L, share if share == 1 else share / (self.over_relaxation or 1))
        return math.inf if longest and (room > 1 / longest or not (self.fixes_steps or split.L)) else 0.0

    def theorems(self, run: Run, /) -> list[Theorem]:
        name = f"Chambolle and Pock 2011; Condat 2013: {theorems.WITH_MULTIPLIERS}"
        if not both_convex(run.f, run.g):
            return [Theorem(name, missing=theorems.ALL_CONVEX)]
        bound = self.averaged_below(run, 1.0)
        return [Theorem(name, bound, None if bound else "primal_step·(L/2 + dual_step·‖K‖²) < 1")]


class _Split:
    """The part that each term plays, and the steps."""

    def __init__(self, run: Run, scheme: PrimalDual) -> None:
        plain = [h for h in run.terms if h.plain and (not h.smooth or h.properties.separable)]
        self.g = max(
            reversed(plain),
            key=lambda h: (not h.smooth, h.properties.convex is False, h.lipschitz if h.smooth else 0),
            default=None,
        )
        self.f = [h for h in run.terms if h.smooth and h is not self.g]
        self.h = [h for h in run.terms if not h.smooth and h is not self.g]
        self.run, self.L = run, sum(f.lipschitz for f in self.f)
        self._block_steps: BlockSteps | None = None
        if scheme.by_unknown:
            self.norms = [math.hypot(*(h.norm_on(each.where) for each in run.unknowns)) or 1.0 for h in self.h]
        else:
            self.norms = [h.norm or 1.0 for h in self.h]
        self.packing = Packing([run.x0, *(h.dual for h in self.h)], [1.0, *self.norms])
        self.tau, self.sigma, self.wanted = scheme.primal_step, scheme.dual_step, scheme.over_relaxation or 1.0

    def update(self, state: Array, tau: Any, sigmas: list[float], relaxation: float) -> Measured:
        """Take one iteration. τ is a number, or an array in the shape of x."""
        following = np.empty_like(state)
        (x, *duals), (x_next, *duals_next) = self.packing.views(state), self.packing.views(following)
        forward = np.zeros_like(x)
        for f in self.f:
            forward -= f.adjoint(f.gradient(f.apply(x)))
        for h, u, sigma, norm in zip(self.h, duals, sigmas, self.norms, strict=True):
            forward -= np.multiply(h.adjoint(u), sigma * norm, out=x_next)
        forward *= tau
        forward += x
        z = forward if self.g is None else self.g.prox(forward, tau)
        ahead = z + np.subtract(z, x, out=x_next)
        for h, u, move, sigma, norm in zip(self.h, duals, duals_next, sigmas, self.norms, strict=True):
            w = norm * u  # u is v/(σ‖K‖)
            w += (product := h.apply(ahead))
            np.subtract(product, h.prox(w, 1 / sigma), out=move)  # Moreau's identity
            move *= relaxation / norm
        x_next *= relaxation
        result = Measured((following, x, z))
        result.residual = self.run.norm(following) / relaxation
        following += state
        if relaxation == 1:
            x_next[...] = z
        return result

    def block_steps(self, step: float) -> BlockSteps:
        """Return the steps by unknown, which begin at the first step that is given."""
        if self._block_steps is None:
            self._block_steps = BlockSteps(self.run, self.f, self.h, self.norms, step)
        return self._block_steps

    def relaxation(self, tau: float, sigmas: list[float]) -> float:
        """Return ρ. The theorem needs it below 2 − L/(2(1/τ − Σ σᵢ‖Kᵢ‖²))."""
        if self.wanted == 1 or not self.L:
            return self.wanted
        room = 1 / tau - sum(sigma * norm**2 for sigma, norm in zip(sigmas, self.norms, strict=True))
        return 1 + (self.wanted - 1) * (1 - self.L / (2 * room)) if 2 * room > self.L else 1.0

    def steps(self, step: float) -> tuple[float, list[float]]:
        """Return τ and the σᵢ."""
        if self.sigma is not None:
            load = _DAMPING * self.L + self.sigma * sum(norm**2 for norm in self.norms)
            return self.tau or (_MARGIN / load if load else step), [self.sigma] * len(self.h)
        load = 1 / step if self.tau is None else _MARGIN / self.tau - _DAMPING * self.L
        if self.h and load <= 0:
            raise OpsplitValueError(
                f"primal_step = {self.tau:g} leaves no room for a dual step, as f has L = {self.L:.4g}. "
                f"Use one below {_MARGIN / (_DAMPING * self.L):.4g}, or leave it out."
            )
        tau = self.tau or _MARGIN / (_DAMPING * self.L + load)
        return tau, [load / (len(self.h) * norm**2) for norm in self.norms]
