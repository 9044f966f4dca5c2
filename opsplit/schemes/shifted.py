"""The shifted Peaceman-Rachford method of Li, Liu and Pong."""

from __future__ import annotations

from opsplit.core import checks
from opsplit.core.arrays import Array
from opsplit.core.errors import OpsplitValueError
from opsplit.core.part import Part
from opsplit.core.properties import properties_of
from opsplit.core.protocols import Run, Update
from opsplit.core.terms import lipschitz_of, shift_properties, shifted_prox
from opsplit.core.theory import Theorem
from opsplit.schemes import theorems
from opsplit.schemes.relaxed import splitting


class ShiftedPeacemanRachford(Part):
    """Peaceman-Rachford on f + (βL/2)‖·‖² and g − (βL/2)‖·‖², where ∇f is L-Lipschitz.

    This is equation (33) of Li, Liu and Pong (2017). The shift makes f strongly convex, which Peaceman-Rachford needs,
    and leaves the sum as it is. The iteration is defined for γβL < 1. If the shifted f is strongly convex and
    γ < 1/((1 + β)L), every cluster point is stationary, for any g.

    Args:
        beta: β, the shift as a multiple of L. The paper's own bound, γ < (β − 2)/((β + 1)²L), needs β > 2.
    """

    trusted = True
    linear = True
    needs_short_step = True
    relaxation = 2.0

    def __init__(self, beta: float = 5.0) -> None:
        self.beta = checks.number("beta", beta, above=0)

    def shift(self, run: Run, /) -> float:
        return self.beta * lipschitz_of(run.f, "ShiftedPeacemanRachford")

    def bind(self, run: Run, /) -> Update:
        alpha = self.shift(run)
        shifted = splitting(shifted_prox(run.f, alpha), shifted_prox(run.g, -alpha), self.relaxation)

        def update(x: Array, step: float) -> tuple[Array, Array, Array]:
            if step * alpha >= 1:
                raise OpsplitValueError(
                    f"step = {step:g} is too long for {self!r}: the shifted prox of g needs step·beta·L < 1, but it "
                    f"is {step * alpha:.4g}. Use a step below {1 / alpha:.4g}, or Safe()."
                )
            return shifted(x, step)

        return update

    def theorems(self, run: Run, /) -> list[Theorem]:
        f = properties_of(run.f)
        shifted = shift_properties(f, self.shift(run))
        return [theorems.corollary_1(f, self.beta), theorems.themelis_patrinos(shifted, self.relaxation)]
