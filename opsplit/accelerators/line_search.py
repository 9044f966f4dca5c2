"""The line search of Themelis, Stella and Patrinos on the merit function."""

from __future__ import annotations

import math
from dataclasses import dataclass

from opsplit.accelerators.forward_search import ForwardSearch
from opsplit.accelerators.merit_search import MeritSearch
from opsplit.accelerators.secants import Secants, require_fixed_map
from opsplit.core import checks
from opsplit.core.arrays import Array, epsilon
from opsplit.core.errors import OpsplitValueError
from opsplit.core.part import Part
from opsplit.core.properties import both_convex, properties_of
from opsplit.core.protocols import Run, Update
from opsplit.core.terms import lipschitz_of, shifted_prox
from opsplit.core.traits import initial_method, relaxation_of, shift_of, takes_concave, takes_gradients

_HALVINGS = 3
_GAIN, _LARGE_GAIN = 0.9, 0.1  # the shares of the best residual that excuse a jump for being too short, and too long
_STILL = 0.1  # a jump is too short if it ends within this share of the residual from where the step began
_LONG = 20  # a jump is too long if it has gone so many residuals against the direction at its end
_SHARE = 0.1  # a trial has to achieve this fraction of the decrease of the merit that the plain step promises


class LineSearch(Part):
    """Try a quasi-Newton step for the residual, and back off toward the plain step until the merit falls enough.

    It needs a smooth f, and keeps the scheme's guarantee, convex or not.

    On a scheme of the form x⁺ = x + λ(z − y), it follows Themelis, Stella and Patrinos, with a Broyden direction. An
    iteration takes one prox of f and one of g if the first trial is accepted. Further trials cost one more of g each,
    and of f too unless f is quadratic, when one more serves them all. With a step of 1/L or more, plain steps need not
    lower the merit, and one trial is accepted unless it doubles the best residual so far. On convex terms it may
    neither stand still nor overshoot, and the jumps are summable, which keeps the theorem.

    With `ForwardBackward` it is PANOC: the steps are those of L-BFGS, and the merit is the forward-backward envelope.
    Above 1/L that is raised to the objective at z, which a plain step on convex terms lowers up to 2/L.

    With `FourOperator` or `ProximalDCA(extrapolation=False)` it searches on that scheme's merit, and only within the
    proven bound.

    Args:
        memory: How many earlier iterations the direction uses. It stores up to three times as many vectors.
    """

    def __init__(self, memory: int = 30) -> None:
        self.memory = checks.integer("memory", memory, at_least=1)

    def bind(self, run: Run, update: Update, /) -> Update:
        require_fixed_map(run, self)
        if takes_concave(run.scheme):
            return MeritSearch(run, update, self.memory)
        if takes_gradients(run.scheme) and initial_method(run.scheme) is None:
            return ForwardSearch(run, update, self.memory)
        relaxation = relaxation_of(run.scheme)
        if relaxation is None or len(run.terms) > 2:
            raise OpsplitValueError(
                f"LineSearch needs a scheme of the form x + λ(z − y), with λ as its `relaxation`, but got "
                f"{run.scheme!r}. Use DouglasRachford(), Relaxed() or a Peaceman-Rachford scheme, or else Anderson()."
            )
        return _Search(run, relaxation, self.memory)

    def objection(self, run: Run, /) -> str | None:
        return None


@dataclass(slots=True)
class _Point:
    x: Array
    y: Array
    z: Array
    residual: Array
    merit: tuple[float, float] | None = None
    """f(y) and the rest of the merit, once a comparison has needed them."""


class _Search:
    def __init__(self, run: Run, relaxation: float, memory: int) -> None:
        self.run, self.relaxation, self.shift = run, relaxation, shift_of(run)
        self.prox_f, self.prox_g = shifted_prox(run.f, self.shift), shifted_prox(run.g, -self.shift)
        f = properties_of(run.f)
        self.curvatures = (lipschitz_of(run.f, "LineSearch") + self.shift, (f.curvature or 0) + self.shift)
        self.quadratic, self.eps = bool(f.quadratic), epsilon(run.x0)
        self.memory = memory
        self.model = Secants(run, memory)
        self.step = self.best = self.first = 0.0
        self.is_convex, self.jumps = both_convex(run.f, run.g), 0
        self.ahead: _Point | None = None

    def __call__(self, x: Array, step: float) -> tuple[Array, Array, Array]:
        here, self.ahead = self.ahead, None
        if step != self.step:
            self.step, self.best, here = step, math.inf, None
            # Broyden's model gives descent for the merit. Anderson's minimises the residual, for when only that counts.
            self.model = Secants(self.run, self.memory, broyden=self._rate() > 0)
        if here is None or here.x is not x:
            here = self._point(x)
        plain, scale = x - self.relaxation * here.residual, self.run.norm(here.residual)
        if self.is_convex and self._rate() <= 0:
            self.first = self.first or scale
            scale = min(scale, self.first / (self.jumps + 1) ** 1.1)
        self.model.add(x, plain)
        if (jump := self.model.jump(plain, scale)) is not None:
            self.ahead = self._search(here, plain, jump)
            if self.ahead is None:
                self.model.forget()
        return plain if self.ahead is None else self.ahead.x, here.y, here.z

    def _search(self, here: _Point, plain: Array, jump: Array) -> _Point | None:
        """Return the first of plain + jump, plain + jump/2, … that is good enough."""
        far = self._point(self.run.mend(plain + jump))
        if (rate := self._rate()) <= 0:
            self.best = min(self.best, self.run.norm(here.residual))
            if not self.run.norm(far.residual) <= 2 * self.best or (self.is_convex and self._is_astray(here, far)):
                return None
            self.jumps += 1
            return far
        wanted = _SHARE * rate * self.run.inner(here.residual, here.residual) / self.step
        if self._fall(here, far) >= wanted:
            return far
        y_plain = self.prox_f(plain, self.step) if self.quadratic else None
        for halvings in range(1, _HALVINGS + 1):
            share = 0.5**halvings
            y = None if y_plain is None else y_plain + share * (far.y - y_plain)
            trial = self._point(plain + share * (far.x - plain), y)
            if self._fall(here, trial) >= wanted:
                return trial
        return None

    def _is_astray(self, here: _Point, far: _Point) -> bool:
        """Whether a jump on convex terms has only taken back the plain step, or has gone far beyond the fixed points.

        Where the terms are linear, the residual is the same wherever a jump has ended. But from any x, every fixed
        point lies in the direction of z − y, and at least that far away.
        """
        run, jump = self.run, far.x - here.x
        gain = run.norm(far.residual) / self.best if self.best else 0.0
        stands_still = run.norm(jump) < _STILL * run.norm(here.residual)
        leads_back = run.inner(jump, far.residual) > _LONG * self.best * run.norm(far.residual)
        return (stands_still and gain > _GAIN) or (leads_back and gain > _LARGE_GAIN)

    def _rate(self) -> float:
        """Return c: a plain step lowers the merit by c‖z − y‖²/γ, for a quadratic f of the worst curvature allowed."""
        scaled = [self.step * curvature for curvature in self.curvatures]
        if max(map(abs, scaled)) >= 1:
            return 0.0
        return self.relaxation * min((1 - h) / (1 + h) * (1 - self.relaxation / (2 + 2 * h)) for h in scaled)

    def _point(self, x: Array, y: Array | None = None) -> _Point:
        if y is None:
            y = self.prox_f(x, self.step)
        z = self.prox_g(2 * y - x, self.step)
        return _Point(x, y, z, y - z)

    def _merit(self, point: _Point) -> tuple[float, float]:
        if point.merit is None:
            run, x, y, z, residual = self.run, point.x, point.y, point.z, point.residual
            rest = run.g(z) + run.inner(residual / 2 - (x - y), residual) / self.step
            if self.shift:
                rest -= self.shift * run.inner(z, z) / 2
            point.merit = (0.0 if self.quadratic else run.f(y) + self.shift * run.inner(y, y) / 2, rest)
        return point.merit

    def _fall(self, here: _Point, there: _Point) -> float:
        """Return the decrease of the merit plus its rounding error, so that a change which is lost in that passes."""
        (f, rest), (f_there, rest_there) = self._merit(here), self._merit(there)
        fall = f - f_there + rest - rest_there
        if self.quadratic:  # the trapezoid rule on its gradients is exact, and needs no pass over the data
            fall += self.run.inner(here.x - here.y + there.x - there.y, here.y - there.y) / (2 * self.step)
        return fall + 4 * self.eps * (abs(f) + abs(rest))
