"""The line search on the forward-backward envelope: PANOC, of Stella, Themelis, Sopasakis and Patrinos."""

import math
from typing import NamedTuple

import numpy as np

from opsplit.accelerators.lbfgs import LBFGS
from opsplit.core import descent
from opsplit.core.arrays import Array, epsilon, in_precision_of, inner, norm
from opsplit.core.device import device_of
from opsplit.core.properties import properties_of
from opsplit.core.protocols import Run, Update
from opsplit.core.terms import gradient_of
from opsplit.linalg.action import Space

_TRIALS = 6  # points that a line search may try
_SHARE = 0.3  # each is this fraction as far from z as the one before
_SUFFICIENT = 0.1 * (1 - descent.MARGIN) / 2  # times ‖z − x‖²/γ: a tenth of the decrease that the plain step promises
_RISE = 10  # the factor by which the residual may rise where the change of the merit is lost in rounding error


class _Point(NamedTuple):
    """`move` is z − x. Where the prox has left an entry alone, it has the digits that the sum x − γ∇f rounds away."""

    x: Array
    z: Array
    move: Array
    gradient: Array
    merit: float


class ForwardSearch:
    """Tries a quasi-Newton step for x − z = 0, and then points between that and z.

    Where g is separable, the derivative of its prox is known and L-BFGS models the Hessian of f, as in L-BFGS-B.
    Otherwise it models the derivative of the whole residual.
    """

    def __init__(self, run: Run, update: Update, memory: int) -> None:
        self.run, self.update, self.eps = run, update, epsilon(run.x0)
        self.space = Space(run.x0.shape, is_complex=run.x0.dtype.kind == "c", device=device_of(run.x0))
        self.is_separable = bool(properties_of(run.g).separable) and not self.space.is_complex
        self.model = LBFGS(memory, self.space)
        self.step = 0.0
        self.last: tuple[Array, Array] | None = None
        self.ahead: _Point | None = None

    def __call__(self, x: Array, step: float) -> tuple[Array, Array, Array]:
        here, self.ahead = self.ahead, None
        if step != self.step:
            self.step, self.last, here = step, self.last if self.is_separable else None, None
        if here is None or here.x is not x:
            here = self._point(x)
        if here.merit < math.inf and (far := self._far(here)) is not None:
            self.ahead = self._search(here, far)
            if self.ahead is None:
                self.model.forget()
        return here.z if self.ahead is None else self.ahead.x, x, here.z

    def _far(self, here: _Point) -> Array | None:
        """Update the model, and return the end of its step."""
        flat, step = self.space.flat, self.step
        x, move = flat(here.x), flat(here.move)
        before, self.last = self.last, (x, flat(here.gradient) if self.is_separable else move / -step)
        if before is not None:
            self.model.add(x - before[0], self.last[1] - before[1])
        jacobian: Array | float = 1.0
        if self.is_separable and self.model.stored:
            given = here.x - step * here.gradient
            nudges = math.sqrt(self.eps) * (given + np.copysign(np.abs(given).max() * 1e-3 or 1.0, given))
            jacobian = flat((self.run.g.prox(given + nudges, step) - here.z) / nudges).clip(0, 1)
            jacobian[jacobian > 1 - 1e3 * math.sqrt(self.eps)] = 1
        found = self.model.solve(jacobian, step, move)
        return None if found is None else in_precision_of(here.x, self.space.shaped(x + found))

    def _point(self, x: Array) -> _Point:
        """The envelope bounds the objective at z only where the step is short enough, so the merit is the greater."""
        f, g = self.run.f, self.run.g
        if not math.isfinite(at_x := f(x)):
            return _Point(x, x + math.nan, x + math.nan, x, math.inf)
        z, gradient = self.update(x, self.step)[2], gradient_of(f, x)
        forward = -self.step * gradient
        move = np.where(z == x + forward, forward, z - x)
        bound, at_z = at_x + inner(gradient + move / (2 * self.step), move), f(z)
        return _Point(x, z, move, gradient, max(bound, at_z) + g(z) if math.isfinite(at_z + bound) else math.inf)

    def _search(self, here: _Point, far: Array) -> _Point | None:
        length = norm(here.move)
        wanted, rounding = here.merit - _SUFFICIENT * length * length / self.step, 100 * self.eps * abs(here.merit)
        for trial in range(_TRIALS):
            x = far if trial == 0 else here.z + _SHARE**trial * (far - here.z)
            there = self._point(x)
            if there.merit <= wanted - rounding or (
                there.merit <= wanted + rounding and norm(there.move) <= _RISE * length
            ):
                return there
        return None
