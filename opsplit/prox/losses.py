"""The losses of statistics, on predictions x. `compose` puts a design matrix in front of one."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from opsplit.core import checks
from opsplit.core.arrays import Array, in_double
from opsplit.core.device import as_array, device_of
from opsplit.core.errors import OpsplitValueError
from opsplit.core.libraries import is_foreign
from opsplit.core.properties import Properties
from opsplit.prox.base import Operator, SmoothOperator, batched_shape_of
from opsplit.prox.omega import wright_omega
from opsplit.prox.step_arrays import Step

_TINY = float(np.finfo(float).tiny)
_VANISHING = 1e-300  # the step of a sample whose weight is 0


class Loss(Operator):
    """A sum over samples, each with a weight that is at least 0. Without `weights`, each counts once."""

    real_only = True
    weights: Any

    def _weigh(self, weights: ArrayLike | None, **data: Any) -> None:
        self.weights = None if weights is None else observed(checks.weights("weights", weights))
        if weights is not None:
            batched_shape_of(**data, weights=self.weights)

    @property
    def _heaviest(self) -> float:
        return 1.0 if self.weights is None else float(np.max(self.weights))

    def _separable(self, data: Any, **more: Any) -> Properties:
        shape = batched_shape_of(data=data, weights=self.weights)
        return Properties(convex=True, indicator=False, separable=True, shape=shape, **more)

    def _weighted(self, values: Array) -> Array:
        """Return a value of each sample times its weight. A weight of 0 also removes one that has overflowed."""
        if (weights := self.weights) is None:
            return values
        weighted = np.zeros(values.shape, like=values)
        np.multiply(weights, values, out=weighted, where=weights > 0, dtype=float)
        return weighted

    def _steps(self, step: Step) -> Step:
        """Return the steps at which the loss without its weights has the same prox."""
        return step if self.weights is None else np.multiply(step, self.weights, dtype=float)

    def _positive_steps(self, step: Step) -> Step:
        """Return `_steps`, for a formula that takes their logarithm."""
        return step if self.weights is None else np.maximum(self._steps(step), _VANISHING)


class HingeLoss(Loss):
    """Σ weightsᵢ max(0, 1 − labelsᵢxᵢ), with labels of −1 and +1.

    x holds a real score for each sample. For a linear model, write `compose(loss, A)`. The prox takes linear time.

    Args:
        labels: −1 or +1 for each sample.
        weights: One number, at least 0, or one for each sample. The default is 1.
    """

    discrete_arguments = ("labels",)

    def __init__(self, labels: ArrayLike, weights: ArrayLike | None = None) -> None:
        self.labels = _binary(labels)
        self._weigh(weights, labels=self.labels)

    def _declare(self) -> Properties:
        return self._separable(self.labels)

    def _value(self, x: Array) -> float:
        return float(self.entry_values(x).sum())

    def entry_values(self, x: Array, /) -> Array:
        """Return the numbers, one for each entry or sample, that add up to the value at x."""
        return self._weighted(np.maximum(1 - self.labels * in_double(x), 0))

    def _prox(self, x: Array, step: Step) -> Array:
        margins = self.labels * x
        point: Array = margins + self._steps(step)
        np.maximum(np.minimum(point, 1, out=point), margins, out=point)
        point *= self.labels
        return point


class SquaredHingeLoss(Loss, SmoothOperator):
    """Σ weightsᵢ max(0, 1 − labelsᵢxᵢ)², with labels of −1 and +1.

    x holds a real score for each sample. For a linear model, write `compose(loss, A)`. The prox takes linear time.

    Args:
        labels: −1 or +1 for each sample.
        weights: One number, at least 0, or one for each sample. The default is 1.
    """

    discrete_arguments = ("labels",)

    def __init__(self, labels: ArrayLike, weights: ArrayLike | None = None) -> None:
        self.labels = _binary(labels)
        self._weigh(weights, labels=self.labels)

    def _declare(self) -> Properties:
        return self._separable(self.labels, lipschitz=2 * self._heaviest)

    def _shortfalls(self, x: Array) -> Array:
        shortfalls: Array = np.maximum(1 - self.labels * in_double(x), 0)
        return shortfalls

    def _value(self, x: Array) -> float:
        return float(self.entry_values(x).sum())

    def entry_values(self, x: Array, /) -> Array:
        """Return the numbers, one for each entry or sample, that add up to the value at x."""
        return self._weighted(self._shortfalls(x) ** 2)

    def _gradient(self, x: Array) -> Array:
        return self._weighted(-2 * self.labels * self._shortfalls(x))

    def _second_derivative(self, x: Array) -> Array:
        return self._weighted(np.where(self._shortfalls(x), 2.0, 0.0))

    def _prox(self, x: Array, step: Step) -> Array:
        margins, t = self.labels * in_double(x), 2 * self._steps(step)
        point: Array = self.labels * np.maximum(margins, (margins + t) / (1 + t))
        return point


class LogisticLoss(Loss, SmoothOperator):
    """Σ weightsᵢ log(1 + exp(−labelsᵢxᵢ)), with labels of −1 and +1.

    x holds a real score for each sample. For a linear model, write `compose(loss, A)`. The prox takes linear time.

    Args:
        labels: −1 or +1 for each sample.
        weights: One number, at least 0, or one for each sample. The default is 1.
    """

    discrete_arguments = ("labels",)

    def __init__(self, labels: ArrayLike, weights: ArrayLike | None = None) -> None:
        self.labels = _binary(labels)
        self._weigh(weights, labels=self.labels)

    def _declare(self) -> Properties:
        return self._separable(self.labels, lipschitz=self._heaviest / 4)

    def _value(self, x: Array) -> float:
        return float(self.entry_values(x).sum())

    def entry_values(self, x: Array, /) -> Array:
        """Return the numbers, one for each entry or sample, that add up to the value at x."""
        return self._weighted(logistic_losses(self.labels * in_double(x)))

    def _gradient(self, x: Array) -> Array:
        return self._weighted(-self.labels * logistic_odds(self.labels * in_double(x))[0])

    def _second_derivative(self, x: Array) -> Array:
        return self._weighted(logistic_odds(in_double(x))[1])

    def _prox(self, x: Array, step: Step) -> Array:
        # The new margin solves m = v + step/(1 + eᵐ). Where it is negative, −m solves that for −v − step.
        step = self._positive_steps(step)
        v = self.labels * in_double(x)
        mirrored = -step - v
        point = _positive_margin(np.maximum(v, mirrored), step)
        np.copysign(point, v - mirrored, out=point)
        point *= self.labels
        return point


def _positive_margin(v: Array, step: Step) -> Array:
    """Return the root of m = v + step/(1 + eᵐ), for v ≥ −step/2, which makes it at least 0.

    There 1/(1 + eᵐ) is near 0.8e⁻ᵐ, for which the root is Lambert's W. A softplus in place of W starts within ½ of the
    root. An iteration of Halley's takes an error e to e³/12, so three reach rounding at every step and margin.
    """
    level = np.log(0.8 * step)
    m: Array = level - np.log(logistic_losses(v - level) + _TINY)
    np.minimum(np.maximum(m, np.maximum(v, 0), out=m), v + step / 2, out=m)
    for _ in range(3):
        odds = np.exp(-m)
        share = odds / (1 + odds)
        move = step * share
        curvature = move * (1 - share)
        derivative = 1 + curvature
        newton = (v - m + move) / derivative
        m += newton / (1 - newton * (0.5 - share) * (curvature / derivative))
    return m


class QuantileLoss(Loss):
    """Σ weightsᵢ max(qᵢxᵢ, (qᵢ − 1)xᵢ), for q between 0 and 1: the pinball loss of the residuals x.

    Its prox takes linear time.

    Args:
        q: The quantile: one number, or one for each sample.
        weights: One number, at least 0, or one for each sample. The default is 1.
    """

    homogeneous = True

    def __init__(self, q: ArrayLike, weights: ArrayLike | None = None) -> None:
        self.q = observed(checks.entries("q", q, real=True))
        for extreme in (np.min(self.q), np.max(self.q)):
            checks.number("q", extreme, at_least=0, at_most=1)
        self._weigh(weights, q=self.q)

    def _declare(self) -> Properties:
        return self._separable(self.q)

    def _value(self, x: Array) -> float:
        return float(self.entry_values(x).sum())

    def entry_values(self, x: Array, /) -> Array:
        """Return the numbers, one for each entry or sample, that add up to the value at x."""
        x = in_double(x)
        return self._weighted(np.maximum(self.q * x, (self.q - 1) * x))

    def _prox(self, x: Array, step: Step) -> Array:
        step = self._steps(step)
        clipped: Array = x.clip(step * (self.q - 1), step * self.q)
        return np.subtract(x, clipped, out=clipped)


class _CountLoss(Loss):
    """A negative log-likelihood of counts, which need not be whole."""

    def __init__(self, counts: ArrayLike, weights: ArrayLike | None = None) -> None:
        self.counts = observed(checks.weights("counts", counts))
        self._weigh(weights, counts=self.counts)

    def _of_counts(self, **more: Any) -> Properties:
        # Integers are kept as float64, so that type says nothing of the precision that is wanted.
        dtype = np.float32 if np.result_type(self.counts) == np.float32 else None
        return self._separable(self.counts, dtype=dtype, **more)


class LogPoissonLoss(_CountLoss, SmoothOperator):
    """Σ weightsᵢ(exp xᵢ − countsᵢxᵢ): Poisson regression with the log link. Its gradient has no Lipschitz constant.

    x is real, with an entry for each sample. The loss is convex, and its prox takes linear time.

    Args:
        counts: A count for each sample, which may be 0.
        weights: One number, at least 0, or one for each sample. The default is 1.
    """

    def _declare(self) -> Properties:
        return self._of_counts(differentiable=True)

    def _value(self, x: Array) -> float:
        return float(self.entry_values(x).sum())

    def entry_values(self, x: Array, /) -> Array:
        """Return the numbers, one for each entry or sample, that add up to the value at x."""
        return self._weighted(_means(x) - self.counts * in_double(x))

    def _gradient(self, x: Array) -> Array:
        return self._weighted(_means(x) - self.counts)

    def _second_derivative(self, x: Array) -> Array:
        return self._weighted(_means(x))

    def _prox(self, x: Array, step: Step) -> Array:
        # u + step·exp u = a is ω + log ω = a + log step, for ω = step·exp u. Where ω is large, a − ω would cancel.
        step = self._positive_steps(step)
        a, log_step = in_double(x) + np.multiply(step, self.counts, dtype=float), np.log(step)
        omega = wright_omega(a + log_step)
        point = np.where(omega > 1, np.log(np.maximum(omega, 1)) - log_step, a - omega)
        return point if self.weights is None else np.where(self.weights, point, x)


def _means(x: Array) -> Array:
    with np.errstate(over="ignore"):
        means: Array = np.exp(in_double(x))
    return means


class PoissonLoss(_CountLoss):
    """Σ weightsᵢ(xᵢ − countsᵢ log xᵢ) on x ≥ 0, where 0·log 0 is 0. The counts need not be whole.

    x is real, with an entry for each sample. The loss is convex, and its prox takes linear time.

    Args:
        counts: A count for each sample, which may be 0.
        weights: One number, at least 0, or one for each sample. The default is 1.
    """

    def _declare(self) -> Properties:
        return self._of_counts()

    @property
    def _has_logarithm(self) -> Any:
        return self.counts > 0 if self.weights is None else (self.counts > 0) & (self.weights > 0)

    def _value(self, x: Array) -> float:
        x = in_double(x)
        if x.min() < 0 or np.where(self._has_logarithm, x, 1.0).min() == 0 or x.max() == math.inf:
            return math.inf
        return float(self.entry_values(x).sum())

    def entry_values(self, x: Array, /) -> Array:
        """Return the numbers, one for each entry or sample, that add up to the value at x."""
        return self._weighted(x - self.counts * np.log(np.where(self._has_logarithm, x, 1.0)))

    def prox(self, x: ArrayLike, step: float | Array, /) -> Array:
        """Return the minimiser, which is positive wherever the count is, even if that takes rounding up."""
        if type(x) is not np.ndarray and is_foreign(x):
            return self._in_kind(PoissonLoss.prox, x, step)
        point = super().prox(x, step)
        np.maximum(point, np.finfo(point.dtype).tiny, out=point, where=self._has_logarithm)
        return point

    def _prox(self, x: Array, step: Step) -> Array:
        # The roots of u² − 2hu − c have the product −c, which gives the smaller magnitude without cancellation.
        step = self._steps(step)
        h, c = (in_double(x) - step) / 2, np.multiply(step, self.counts, dtype=float)
        with np.errstate(over="ignore"):
            larger: Array = np.sqrt(h * h + c)
        if device_of(x) or not 1e-140 < larger.max() < math.inf:  # the squares may have left the range of floats
            larger = np.hypot(h, np.sqrt(c))
        larger += np.abs(h)
        return np.where(h >= 0, larger, c / np.maximum(larger, _TINY))


def observed(data: Any) -> Any:
    """Return data with a number for each observation. A column counts as a vector."""
    return data[:, 0] if np.ndim(data) == 2 and data.shape[1] == 1 else data


def _binary(labels: ArrayLike) -> Any:
    return signs(observed(checks.entries("labels", labels, real=True)))


def signs(labels: Any) -> Any:
    """Return labels that have to be −1 or +1."""
    if (wrong := np.abs(labels) != 1).any():
        raise OpsplitValueError(
            f"labels must be -1 or +1, but one is {as_array(labels)[wrong][0]:g}. For 0 and 1, pass 2*labels - 1."
        )
    return labels


def logistic_losses(margins: Array) -> Array:
    """Return log(1 + exp(−margins))."""
    losses: Array = np.log1p(np.exp(-np.abs(margins))) - np.minimum(margins, 0)
    return losses


def logistic_odds(margins: Array) -> tuple[Array, Array]:
    """Return minus the first derivative of each logistic loss, and its second derivative."""
    small = np.exp(-np.abs(margins))
    large = 1 / (1 + small)
    small *= large
    return np.where(margins > 0, small, large), small * large
