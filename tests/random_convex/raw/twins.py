"""The tame twin of a convex problem: its answer, from Clarabel, and the errors of a raw point on it."""

import hashlib
import inspect
import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import cvxpy as cp
import numpy as np

from random_convex import truths
from random_convex.raw.pieces import Piece, model
from random_convex.truths import AGREEMENT, DOUBTFUL, FLAT_MARGIN, Truth, minimum, widest_margin

RADIUS = 30  # a minimiser lies within this of 0, so that whatever is pushed out to `TAME` or beyond does not matter
TAME = 1000.0


@dataclass
class Twin:
    """A well-scaled problem in u. Near its minimiser, the raw objective at to_x(u) is offset + worth·(its own).

    Attributes:
        planned: The kind of truth that was built in. The twin is doubtful unless Clarabel finds the same.
        rounding: The rounding error of the raw residuals at a given x, in the twin's units.
    """

    pieces: list[Piece]
    size: int
    to_u: Callable = np.asarray
    to_x: Callable = np.asarray
    worth: float = 1.0
    offset: float = 0.0
    planned: str = "solvable"
    rounding: Callable = lambda x: 0.0

    @cached_property
    def _model(self):
        u = cp.Variable(self.size)
        return u, *model(self.pieces, u)

    def measure(self, u):
        """Return the objective at u, and the most by which u violates a constraint."""
        variable, cost, constraints = self._model
        variable.value = u
        with np.errstate(all="ignore"):
            return float(cost.value), max((float(np.max(c.violation())) for c in constraints), default=0.0)

    @cached_property
    def truth(self):
        """What Clarabel says. It may be assigned, from a cache."""
        u, cost, constraints = self._model
        least = minimum(cost, constraints)
        if self.planned != "solvable":
            return (
                Truth(self.planned) if least == (math.inf if self.planned == "infeasible" else -math.inf) else DOUBTFUL
            )
        if not math.isfinite(least):
            return DOUBTFUL
        point = np.array(u.value)
        value, violation = self.measure(point)
        attained = np.abs(point).max() < RADIUS and widest_margin(cost) < FLAT_MARGIN
        boxed = minimum(cost, [*constraints, u <= RADIUS, u >= -RADIUS])
        agreed = abs(boxed - value) <= AGREEMENT * max(abs(value), 1)
        return Truth("solvable", value, point.tolist()) if attained and agreed and violation <= AGREEMENT else DOUBTFUL

    @property
    def key(self):
        """A digest of all that the truth depends on: the twin at two points, and the code that solves it."""
        probes = [f"{value:.9g}" for shift in (0, 1) for value in self.measure(np.cos(np.arange(self.size) + shift))]
        code = inspect.getsource(truths) + inspect.getsource(Twin)
        return hashlib.sha256(repr((probes, self.planned, code)).encode()).hexdigest()[:24]

    @property
    def answer(self):
        """A minimiser of the raw problem, and its objective."""
        return self.to_x(np.array(self.truth.minimiser)), self.offset + self.worth * self.truth.optimum

    def _change(self, noise):
        """Return the most by which the least objective changes if each residual is off by so much."""
        total = 0.0
        for piece in self.pieces:
            r = piece.argument(np.array(self.truth.minimiser))
            low, middle, high = (piece.h.summands(cp.Constant(r + shift)).value for shift in (-noise, 0, noise))
            total += np.maximum(abs(low - middle), abs(high - middle)).sum()
        return total

    def errors(self, x, objective):
        """Return the errors of a raw point and of its reported objective, beyond the rounding error at the answer."""
        best, least = self.answer
        noise = self.rounding(best)
        slack = self._change(noise) if noise else 0.0
        value, violation = self.measure(self.to_u(x))
        size = max(abs(self.truth.optimum), 1)
        reported = abs(objective - least) / self.worth
        return {
            "the twin's objective is off by": (abs(value - self.truth.optimum) - slack) / size,
            "the reported objective is off by": (reported - slack) / (size + abs(self.offset) / self.worth),
            "a constraint is violated by": violation - noise,
        }
