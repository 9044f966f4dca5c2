"""Regularisation by denoising, after Romano, Elad and Milanfar."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

from numpy.typing import ArrayLike

from opsplit.core import checks
from opsplit.core.arrays import Array, distance, epsilon, inner, norm
from opsplit.core.errors import ProxError
from opsplit.core.properties import Properties
from opsplit.prox.base import SmoothOperator
from opsplit.prox.callables import FromDenoiser

_NO_MINIMUM = (
    "x - D(x) is the gradient of its value only for some denoisers D, so a point where the gradients cancel need not "
    "be a minimum"
)
_MOST_CALLS = 10_000  # in one prox
_NOISE = 1e-5  # the relative change below which a denoiser that computes in 32 bits may keep a prox from settling


class RED(SmoothOperator):
    """Regularisation by denoising: (weight/2)⟨x, x − D(x)⟩, with weight·(x − D(x)) for its gradient.

    That is the true gradient if D is homogeneous and its Jacobian is symmetric, as for a symmetric filter. For any D, a
    run seeks a point where it cancels the other terms' subgradients. The steps assume that D stretches no distance.

    The automatic plan calls D once an iteration. The prox is a fixed-point iteration, which calls it many times.

    Args:
        denoise: A function or a torch module. D(x) is `denoise(x, **arguments)`. A parameter named `step` gets 1.
        weight: A positive number.
        **arguments: Values for the other parameters of `denoise`.
    """

    def __init__(self, denoise: Callable[..., ArrayLike], weight: float = 1.0, **arguments: Any) -> None:
        self._denoiser = FromDenoiser(denoise, **arguments)
        self.denoise, self.arguments = denoise, arguments
        self.weight = checks.number("weight", weight, above=0)

    def _arguments(self) -> dict[str, Any]:
        return {"denoise": self.denoise, "weight": self.weight, **self.arguments}

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, RED) or type(other) is not type(self):
            return NotImplemented
        return self.weight == other.weight and self._denoiser == other._denoiser

    def __hash__(self) -> int:
        return hash((type(self), self.weight))

    def __repr__(self) -> str:
        shown = (f"{name}={checks.brief(value)}" for name, value in self._arguments().items())
        return f"{type(self).__name__}({', '.join(shown)})"

    def _declare(self) -> Properties:
        return self._denoiser.properties.replace(
            lipschitz=2 * self.weight, smooth=True, inexact=_NO_MINIMUM, fixed_steps=None
        )

    def _denoised(self, x: Array) -> Array:
        return self._denoiser.prox(x, 1.0)

    def _value(self, x: Array) -> float:
        return inner(x, self._gradient(x)) / 2

    def _gradient(self, x: Array) -> Array:
        gradient: Array = self.weight * (x - self._denoised(x))
        return gradient

    def _prox(self, x: Array, step: float) -> Array:
        """Solve u + step·weight·(u − D(u)) = x."""
        if not norm(x) < math.inf:
            return x.copy()
        share, point, before = 1 / (1 + step * self.weight), x, math.inf
        for _ in range(_MOST_CALLS):
            last, point = point, share * x + (1 - share) * self._denoised(point)
            change, size = distance(point, last), norm(point)
            if not change + size < math.inf:
                break
            if change <= epsilon(x) * size or before <= change <= _NOISE * size:
                return point
            before = change
        raise ProxError(
            f"The prox of {checks.brief(self)} does not settle at the step {step:g}: the step is too long, or the "
            "denoiser stretches distances. Leave the scheme to solve, which takes the term by its gradient."
        )
