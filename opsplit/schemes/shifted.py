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
    """PR on f + (α/2)‖·‖² and g − (α/2)‖·‖², with α = βL: the paper's equation (33).

    The shift makes a smooth f strongly convex, which PR needs, and leaves the sum as it is.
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
