"""The line search for a scheme with a merit of its own, which is how it takes concave terms."""

import math

from opsplit.accelerators.secants import Secants
from opsplit.core import descent
from opsplit.core.arrays import Array
from opsplit.core.errors import OpsplitValueError
from opsplit.core.proofs import merit_of, what_is_missing
from opsplit.core.protocols import Run, Update
from opsplit.core.state import State
from opsplit.core.traits import takes_gradients, theorems_of

_TRIALS = 3
_SHARE = 0.3  # each trial is this fraction as far from the plain point as the one before
_SUFFICIENT = 1e-3  # times ‖x⁺ − x‖²/γ: by how much a trial has to lower the merit
_RISE = 2  # the factor by which the residual may rise where the merit is no guide

_Updated = tuple[Array, Array, Array]


class MeritSearch:
    """Takes the iteration from a quasi-Newton point if the merit falls enough, and otherwise from the plain one."""

    def __init__(self, run: Run, update: Update, memory: int) -> None:
        self.run, self.update, self.memory = run, update, memory
        self.model = Secants(run, memory, broyden=True)
        # The merit of a gradient step is an objective. Any other is a safeguard only where every theorem holds.
        theorems = () if takes_gradients(run.scheme) else theorems_of(run)
        if lacking := [theorem for theorem in theorems if theorem.missing]:
            raise OpsplitValueError(
                f"LineSearch needs a merit that falls, for which {what_is_missing(run, lacking)}. Use Anderson()."
            )
        self.bound = min((theorem.bound for theorem in theorems), default=math.inf)
        self.plain: Array | None = None
        self.step = self.residual = 0.0
        self.merit = math.nan

    def __call__(self, x: Array, step: float) -> _Updated:
        if step != self.step or x is not self.plain:
            self.step, self.merit = step, math.nan
            if self.model.last is not None:
                self.model = Secants(self.run, self.memory, broyden=True)
        jump = self.model.jump(x, self.residual) if step < self.bound else None
        if jump is not None:
            for point in (x + _SHARE**trial * jump for trial in range(_TRIALS)):
                updated = self.update(point, step)
                if self._is_enough(merit := self._merit(point, updated), self.run.norm(updated[0] - point)):
                    return self._taken(point, updated, merit)
            self.model.forget()
        updated = self.update(x, step)
        return self._taken(x, updated, self._merit(x, updated) if step < self.bound else math.nan)

    def _merit(self, x: Array, updated: _Updated) -> float:
        x_next, y, z = updated
        return merit_of(self.run, State(0, x_next, y, z, self.step, x, z, 0.0))

    def _is_enough(self, merit: float, residual: float) -> bool:
        wanted = self.merit - _SUFFICIENT * self.residual**2 / self.step
        rounding = descent.ROUNDING * abs(self.merit)
        return -math.inf < merit <= wanted - rounding or (
            merit <= wanted + rounding and residual <= _RISE * self.residual
        )

    def _taken(self, x: Array, updated: _Updated, merit: float) -> _Updated:
        self.plain, self.merit, self.residual = updated[0], merit, self.run.norm(updated[0] - x)
        self.model.add(x, updated[0])
        return updated
