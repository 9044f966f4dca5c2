"""The loss of multinomial regression."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike

from opsplit.core import checks
from opsplit.core.arrays import Array, in_double
from opsplit.core.device import on_device
from opsplit.core.errors import OpsplitValueError
from opsplit.core.properties import Properties
from opsplit.prox.base import SmoothOperator, shape_of
from opsplit.prox.indices import whole_numbers
from opsplit.prox.losses import Loss, observed
from opsplit.prox.omega import wright_omega
from opsplit.prox.slices import slices_of
from opsplit.prox.step_arrays import Step

_SETTLED = 1e-8  # after a Newton step this short, the next is below rounding error
_ROUNDING = 16 * float(np.finfo(float).eps)


class SoftmaxLoss(Loss, SmoothOperator):
    """Σᵢ weightsᵢ(log Σⱼ exp xᵢⱼ − xᵢ,labelsᵢ), for x with a row for each sample and a column for each class.

    It is convex and smooth. Its prox takes linear time.

    Args:
        labels: The class of each sample: 0, 1, and so on.
        weights: One number, or one for each sample.
        classes: The number of columns of x, if there are classes above the largest label.
    """

    discrete_arguments = ("labels",)

    def __init__(self, labels: ArrayLike, weights: ArrayLike | None = None, *, classes: int | None = None) -> None:
        self.labels = observed(whole_numbers("labels", checks.floats("labels", labels), is_data=True))
        if self.labels.ndim != 1:
            raise OpsplitValueError(
                f"labels must be a vector with the class of each sample, but has shape {self.labels.shape}. "
                "For one-hot rows, pass labels.argmax(axis=1)."
            )
        least = max(int(self.labels.max()) + 1, 2)
        self.classes = None if classes is None else checks.integer("classes", classes, at_least=least)
        self._columns = self.classes or least
        self._weigh(weights, labels=self.labels)
        shape_of(labels=self.labels, weights=self.weights)

    def _declare(self) -> Properties:
        lipschitz, shape = self._heaviest / 2, (self.labels.size, self._columns)
        return Properties(convex=True, lipschitz=lipschitz, indicator=False, shape=shape, slices=1)

    def _variable(self, x: ArrayLike) -> Array:
        x = checks.floats("x", x)
        if x.ndim == 2 and len(x) == self.labels.size and x.shape[1] > self._columns:
            raise OpsplitValueError(
                f"x has {x.shape[1]} columns, but SoftmaxLoss has {self._columns} classes. Pass classes={x.shape[1]}."
            )
        return super()._variable(x)

    def _odds(self, x: Array) -> tuple[Array, Array]:
        """Return exp xᵢⱼ over the row's largest, with 0 for the sample's own class, and the logarithm of that one's."""
        own = np.arange(len(x), like=x), self.labels
        odds = in_double(x) - x.max(axis=1, keepdims=True)
        shortfalls = odds[own]
        np.exp(odds, out=odds)
        odds[own] = 0  # so that a small loss is not the difference of two large numbers
        return odds, shortfalls

    def _value(self, x: Array) -> float:
        return float(self.entry_values(x).sum())

    def entry_values(self, x: Array, /) -> Array:
        """Return the numbers, one for each entry or sample, that add up to the value at x."""
        odds, shortfalls = self._odds(x)
        return self._weighted(np.log1p(odds.sum(axis=1) + np.expm1(shortfalls)) - shortfalls)

    def _gradient(self, x: Array) -> Array:
        gradient, shortfalls = self._odds(x)
        others = gradient.sum(axis=1)
        gradient[np.arange(len(x), like=x), self.labels] = -others
        gradient *= self._weighted(1 / (others + np.exp(shortfalls)))[:, None]
        return gradient

    def _prox(self, x: Array, step: Step) -> Array:
        # The prox is v − t·softmax(prox), where v is x with the step t added for the sample's own class. The class
        # that leads in v is treated separately, so that t does not cancel at a long step.
        steps = np.ravel(slices_of(x.shape, 1).steps(step, "a row of SoftmaxLoss"))
        t = on_device(self._positive_steps(np.broadcast_to(steps, len(x))), x)
        each, x = np.arange(len(x), like=x), in_double(x)
        v = x.copy()
        v[each, self.labels] += t
        leaders = v.argmax(axis=1)
        bases = np.where(leaders == self.labels, x[each, leaders], x[each, leaders] - t)
        others = np.arange(x.shape[1], like=x) != leaders[:, None]
        rest = v[others].reshape(len(x), -1)
        moves = _moves(rest - bases[:, None], t)
        v[others] = (rest - moves).reshape(-1)
        v[each, leaders] = bases + moves.sum(axis=1)
        return v


def _moves(gaps: Array, t: Array) -> Array:
    """Return the qⱼ with qⱼ + log qⱼ = gapsⱼ − s + log(t − s) in each row, where s = Σ qⱼ.

    Σ qⱼ − s is convex and falls with s, so Newton's method rises from s = 0 to the root and never passes it.
    """
    moves, active, s = np.empty_like(gaps), np.arange(len(gaps), like=gaps), np.zeros(len(gaps), like=gaps)
    while active.size:
        left = t - s
        q = wright_omega(gaps + (np.log(left) - s)[:, None])
        derivatives = q / (left / (1 + left))[:, None] / (1 + q)
        change = (q.sum(axis=1) - s) / (1 + derivatives.sum(axis=1))
        moves[active] = q - derivatives * change[:, None]
        going = change > _SETTLED * np.minimum(left, 1) + _ROUNDING * s
        active, gaps, t, s = active[going], gaps[going], t[going], (s + change)[going]
    return moves
