"""Another scheme, with momentum."""

from __future__ import annotations

from collections.abc import Callable

from opsplit.core import checks
from opsplit.core.arrays import Array
from opsplit.core.properties import both_convex
from opsplit.core.protocols import Run, SplittingScheme, Update
from opsplit.core.theory import Theorem
from opsplit.core.traits import averaged_below, is_trusted_scheme, report_of, theorems_of
from opsplit.schemes import theorems
from opsplit.schemes.wrapper import Wrapper


class Inertial(Wrapper):
    """Add momentum to another scheme, whose update is T. A change of step drops the momentum.

        w⁺ = T(x)      x⁺ = w⁺ + α(w⁺ − w)

    It converges on convex terms if T is averaged with a constant below θ = (1 − α)²/(1 − α + 2α²). That means:

    - α < 1/3 for `DouglasRachford`, and for `PrimalDual` with no gradient;
    - λ < 2θ for `Relaxed(λ)`;
    - γ < (4 − 2/θ)/L for `ForwardBackward` and `DavisYin`;
    - m/(m + 1) < θ for the projection methods on m sets.

    Args:
        scheme: The scheme to run.
        inertia: α, at least 0 and below 1.
    """

    def __init__(self, scheme: SplittingScheme, inertia: float) -> None:
        checks.implements("scheme", scheme, "bind", "a scheme, such as DouglasRachford()")
        self.scheme = scheme
        self.inertia = checks.number("inertia", inertia, at_least=0, below=1)

    @property
    def trusted(self) -> bool:
        return is_trusted_scheme(self.scheme)

    def bind(self, run: Run, /) -> Update:
        plain = self.scheme.bind(self._inner(run))
        last, last_step = run.x0, 0.0

        def update(x: Array, step: float) -> tuple[Array, Array, Array]:
            nonlocal last, last_step
            w, y, z = plain(x, step)
            before, last, last_step = last if step == last_step else w, w, step
            return w + self.inertia * (w - before), y, z

        return update

    def report(self, run: Run, /) -> Callable[[Array], Array] | None:
        return report_of(self._inner(run))

    def theorems(self, run: Run, /) -> list[Theorem]:
        inner, alpha = self._inner(run), self.inertia
        if not alpha:
            return list(theorems_of(inner))
        name = f"The inertial Krasnoselskii-Mann iteration: {theorems.WITH_MULTIPLIERS}"
        share = (1 - alpha) ** 2 / (1 - alpha + 2 * alpha**2)
        if both_convex(run.f, run.g) and (bound := averaged_below(inner, share)):
            return [Theorem(name, bound)]
        missing = f"convex terms, and a scheme that is averaged by less than {share:.3g}, which less inertia raises"
        return [Theorem(name, theorem.bound, missing) for theorem in theorems_of(inner)]
