"""A smooth function known only by its value and gradient. Its prox is found by L-BFGS."""

from __future__ import annotations

import math
from collections import deque
from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from opsplit.core import checks
from opsplit.core.arrays import Array, Shape, distance, epsilon, in_double, in_precision_of, inner, norm
from opsplit.core.device import ARRAYS, as_array
from opsplit.core.errors import OpsplitValueError, ProxError
from opsplit.core.properties import Properties
from opsplit.core.workspace import Workspace
from opsplit.prox.base import Grouping, Operator
from opsplit.prox.callables import function, returned_array, returned_number
from opsplit.prox.step_arrays import Step

_MEMORY = 20
_ITERATIONS = 20_000
_MARGIN = 100  # a safety factor on a rounding error that is estimated from one sample


class Smooth(Operator):
    """A differentiable function of your own, given by its value and its gradient.

    Where it can, `solve` takes it by its gradient. Its prox is an inner iteration, L-BFGS, which a run starts from its
    last answer. The prox is sure to be the global minimiser if the function is convex, or if 1 + step·curvature > 0. At
    a longer step, a function of unknown convexity is tested for it around the answer. With neither constant, the prox
    of a function that is not convex is a local minimiser.

    Args:
        value: x ↦ a number. With no `lipschitz`, it may be inf or NaN outside an open domain. A run's start should then
            lie inside.
        gradient: x ↦ an array of x's shape.
        lipschitz: A bound on the gradient's Lipschitz constant. Without one, the step is found by backtracking.
        convex: Whether the function is convex. True skips the test of the prox, and lets `solve` take long steps.
        curvature: A σ for which the function minus (σ/2)‖x‖² is convex. The default is −lipschitz.
        shape: The shape of x, if no other term or start gives it.

    Raises:
        ProxError: From the prox, if the test for convexity fails, or the answer is not accurate to rounding.

    Example:
        >>> import numpy as np
        >>> from opsplit import Problem, solve
        >>> from opsplit.prox import Box, Smooth
        >>> loss = Smooth(lambda x: np.cosh(x).sum(), np.sinh, convex=True, shape=2)
        >>> solve(Problem(loss, Box(1, 2))).solution.round(3).tolist()
        [1.0, 1.0]
    """

    _users_functions = "value", "gradient"
    discrete_arguments = ("lipschitz", "curvature")  # facts about the function, which do not change it

    def __init__(
        self,
        value: Callable[[Array], float],
        gradient: Callable[[Array], ArrayLike],
        lipschitz: float | None = None,
        *,
        convex: bool | None = None,
        curvature: float | None = None,
        shape: Shape | int | None = None,
    ) -> None:
        self.value = function("value", value)
        self.gradient = function("gradient", gradient)
        self.lipschitz = None if lipschitz is None else checks.number("lipschitz", lipschitz, at_least=0)
        self.convex = None if convex is None else checks.flag("convex", convex)
        self.curvature = None if curvature is None else checks.number("curvature", curvature, at_most=self.lipschitz)
        self.shape = Properties(shape=shape).shape

    def _declare(self) -> Properties:
        return Properties(
            convex=self.convex,
            lipschitz=self.lipschitz,
            curvature=self.curvature,
            indicator=False,
            shape=self.shape,
            differentiable=self.lipschitz is None or None,
            black_box=True,
        )

    def _value(self, x: Array) -> float:
        return returned_number("value", self.value(x.copy()))

    @property
    def step_groups(self) -> Grouping | None:
        """The function from x's shape to labels. Entries with one label have to share a step."""
        return (lambda shape: np.arange(math.prod(shape)).reshape(shape)) if self.convex else None

    def _rescaled(self, roots: Array) -> Smooth:
        """Return the function of x/roots, on which a step of 1 is roots² on x."""

        def gradient(v: Array) -> Array:
            unscaled = returned_array("gradient", self.gradient(roots * v), v)
            return in_precision_of(unscaled, roots * unscaled)

        lipschitz = self.lipschitz and self.lipschitz * float(roots.max()) ** 2
        return Smooth(lambda v: self.value(roots * v), gradient, lipschitz, convex=True)

    def workspace(self) -> Workspace:
        """Return a prox that starts from its last answer and model, for one run. It is as exact as `prox`."""
        warm = _WarmStart()

        def prox(x: Array, step: Step) -> Array:
            if not (self.convex and np.array_equal(step, warm.step)):  # unless convex, the start may decide the answer
                warm.step, warm.point = step, None
                warm.pairs.clear()
            return in_precision_of(x, self._solve(self._variable(x), step, warm))

        return Workspace(prox if self.convex or self.lipschitz is None else self.prox)

    def _prox(self, x: Array, step: Step) -> Array:
        return self._solve(x, step, _WarmStart())

    def _solve(self, x: Array, step: Step, warm: _WarmStart, unit: Array | float = 1.0) -> Array:
        """`unit` times x is the variable of the term whose run `warm` serves."""
        if not np.isfinite(x).all():
            return np.full_like(x, math.nan)
        if isinstance(step, ARRAYS):
            roots = np.sqrt(step)
            return as_array(roots * self._rescaled(roots)._solve(x / roots, 1.0, warm, roots))
        curvature = self.properties.curvature or 0.0
        certain = 1 + step * curvature > 0
        advice = f"Use a step below {-1 / curvature:g}." if curvature < 0 else "Use a shorter step."
        if not certain and self.convex is False:
            raise OpsplitValueError(f"step = {step:g} is too long for the prox of a nonconvex Smooth term. {advice}")
        problem = _Subproblem(self, in_double(x), step, self._in_domain(in_double(x), warm, unit))
        with np.errstate(invalid="ignore", divide="ignore"):  # its trial points may lie outside the domain
            warm.point = point = problem.solve(warm)
        if not certain and not problem.looks_convex():
            raise ProxError(
                f"Smooth cannot find the global prox at step {step:g}: the function is not convex enough. {advice}"
            )
        if point is None or not problem.descended():
            raise ProxError(
                f"Smooth could not solve its prox to full precision at step {step:g}. Check that gradient is the "
                f"exact, finite gradient of value, that lipschitz bounds it, and that neither is computed in float32 "
                "and returned as float64. If so, use a shorter step."
            )
        warm.inside = unit * point
        return in_precision_of(x, point.copy())

    def _in_domain(self, x: Array, warm: _WarmStart, unit: Array | float) -> Array:
        """Return x if the value is finite there. Otherwise try the last answer, and then some usual points."""
        if self.lipschitz is not None:
            return x
        last = [] if warm.inside is None else [warm.inside / unit]
        with np.errstate(all="ignore"):
            for point in (x, *last, np.ones_like(x) / unit, np.zeros_like(x)):
                if math.isfinite(self._value(point)):
                    return point
        raise ProxError("Smooth has found no point at which its value is finite. Pass an x0 inside its domain.")


class _WarmStart:
    """The last answer and the L-BFGS model, at one step. `inside` is the last answer at any step."""

    def __init__(self) -> None:
        self.step: Step = 0.0
        self.point: Array | None = None
        self.inside: Array | None = None
        self.pairs: deque[tuple[Array, Array, float]] = deque(maxlen=_MEMORY)


class _Subproblem:
    """step·h(u) + ½‖u − x‖². It is minimised through its gradient, since its value has only half the digits."""

    def __init__(self, op: Smooth, x: Array, step: float, start: Array) -> None:
        self.op, self.x, self.step, self.start = op, x, step, start
        self.u, self.r = start.copy(), np.zeros_like(x)  # the best point so far, and its residual
        self.eps = epsilon(x)
        self.bound = 1 + step * (op.lipschitz or 0)
        """A Lipschitz constant of the residual. If the term declares none, it is the largest secant slope so far."""
        self.met_negative_curvature = False

    def cost(self, u: Array) -> float:
        return self.step * self.op._value(u) + inner(u - self.x, u - self.x) / 2

    def residual(self, u: Array) -> Array:
        if self.op.lipschitz is None and not math.isfinite(self.op._value(u)):
            return np.full_like(u, math.nan)
        gradient = returned_array("gradient", self.op.gradient(u.copy()), u)
        self.eps = max(self.eps, epsilon(gradient))
        residual: Array = self.step * in_double(gradient) + (u - self.x)
        return residual

    def rounding(self, u: Array, lipschitz_here: float) -> float:
        """Return the rounding error of the residual at u, given its local Lipschitz constant."""
        return 2 * self.eps * (norm(self.x) + lipschitz_here * norm(u))

    def is_noise(self, u: Array, r: Array) -> bool:
        """Whether rounding u changes its residual by about as much as r. Even a small entry may have that effect."""
        if norm(r) <= _MARGIN * self.rounding(u, 1.0):
            return True
        signs = np.sign(np.random.default_rng(0).standard_normal((2, *u.shape)))
        return any(norm(r) <= _MARGIN * distance(self.residual(u * (1 + 2 * self.eps * each)), r) for each in signs)

    def solve(self, warm: _WarmStart) -> Array | None:
        """Return a stationary point to within rounding, or None."""
        u, pairs = self.u if warm.point is None else warm.point.copy(), warm.pairs
        r = self.residual(u)
        smallest, stalled, lipschitz_here = math.inf, 0, 1.0
        for _ in range(_ITERATIONS):
            size = norm(r)
            stalled += 1
            if size < smallest:
                self.u, self.r, smallest, stalled = u, r, size, 0
            if size <= self.rounding(u, lipschitz_here) and self.is_noise(u, r):
                return u
            near = stalled == 30 and smallest <= 5 * self.rounding(self.u, self.bound)
            if (near and self.is_noise(self.u, self.r)) or stalled > 1000 or not size < math.inf:
                break
            found = self.search(u, r, -_inverse_hessian_times(r, pairs, 1 / self.bound))
            if found is None:
                if not pairs:
                    break
                pairs.clear()
                continue
            moved, change = found[0] - u, found[1] - r
            u, r = found
            if (length := norm(moved)) > 0 and (curvature := inner(moved / length, change / length)) > 0:
                pairs.append((moved / length, change / length, curvature))
                if self.op.lipschitz is None:
                    self.bound = max(self.bound, norm(change) / length)
                lipschitz_here = min(self.bound, norm(change) / length)
        near = smallest <= 1000 * self.rounding(self.u, self.bound)
        return self.u if near and self.is_noise(self.u, self.r) else None

    def search(self, u: Array, r: Array, direction: Array) -> tuple[Array, Array] | None:
        """Return a point along the direction where the directional derivative has shrunk enough, with its residual."""
        unit = direction / (norm(direction) or 1)
        first = inner(r, unit)
        if not first < 0:
            return None
        low, low_slope, high, high_slope, t = 0.0, first, math.inf, 0.0, 1.0
        for _ in range(200):
            point = u + t * direction
            residual = self.residual(point)
            slope = inner(residual, unit)
            self.met_negative_curvature |= slope < low_slope - 1e3 * self.rounding(point, self.bound)
            if abs(slope) <= -0.9 * first and (slope <= -0.01 * first or self.cost(point) <= self.cost(u)):
                return point, residual
            if slope < 0:
                low, low_slope = t, slope
            else:
                high, high_slope = t, slope
            if high == math.inf:
                t *= 10
            elif (high - low) * norm(direction) <= self.eps * norm(point):
                return None
            else:
                share = low_slope / (low_slope - high_slope)
                t = low + (high - low) * (min(share, 0.9) if share > 0.1 else 0.1)
        return None

    def looks_convex(self) -> bool:
        """Whether a few power iterations, at points around the answer, find no direction of negative curvature."""
        u, bound = self.u, self.bound
        rng = np.random.default_rng(0)
        spread = (norm(u - self.x) or norm(u) or 1.0) / math.sqrt(u.size)
        around = [u + radius * spread * rng.standard_normal(u.shape) for radius in (0.1, 0.5, 1, 3, 10)]
        for point in (u, (u + self.x) / 2, self.x, *around):
            residual, move = self.residual(point), rng.standard_normal(u.shape)
            for _ in range(4):
                move = move * (1e-4 * spread / (norm(move) or 1))
                change = self.residual(point + move) - residual
                self.met_negative_curvature |= inner(change, move) < -1e3 * (
                    self.rounding(point, bound) + self.eps * norm(residual)
                ) * norm(move)
                move = move - change / bound
        return not self.met_negative_curvature

    def descended(self) -> bool:
        """Whether the answer is no worse than the start by the function's value, as it is if its gradient is right."""
        before, after = self.cost(self.start), self.cost(self.u)
        return after <= before + 1e-6 * (abs(before) + self.step) + inner(self.r, self.r)


def _inverse_hessian_times(r: Array, pairs: deque[tuple[Array, Array, float]], first_scale: float) -> Array:
    """Apply the L-BFGS model, given as moves s, changes y of the residual, and ⟨s, y⟩."""
    shares = []
    for s, y, curvature in reversed(pairs):
        shares.append(inner(s, r) / curvature)
        r = r - shares[-1] * y
    r = r * (pairs[-1][2] / norm(pairs[-1][1]) / norm(pairs[-1][1]) if pairs else first_scale)
    for s, y, curvature in pairs:
        r = r + (shares.pop() - inner(y, r) / curvature) * s
    return r
