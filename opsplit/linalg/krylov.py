"""The iterative solvers: conjugate gradients that go on from their last solution, and LSQR."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from opsplit.core.arrays import Array, inner, norm
from opsplit.core.errors import ProxError
from opsplit.linalg.interface import LinearMap

Inverse: TypeAlias = Callable[[Array], Array]
"""An approximate inverse of a system's matrix."""

Product: TypeAlias = Callable[[Array], tuple[Array, ...]]
"""Returns Gp, followed by any other linear images of p that come at no cost."""

MOST_ITERATIONS = 10_000


def failure(iterations: int) -> ProxError:
    """Return the error for a linear system that was not solved."""
    return ProxError(
        f"The iterative solve of a linear system did not converge in {iterations} iterations. The map is too badly "
        "conditioned for this step: take a shorter step, or scale its rows and columns to similar sizes."
    )


def _finite(size: float) -> float:
    if not math.isfinite(size):
        raise ProxError("The linear map returned NaN or inf for a finite vector. Check it, or scale it down.")
    return size


class ConjugateGradients:
    """Solves (shift·I + step·G)u = rhs for one right side and step after another, with G Hermitian.

    `images` is the step times what `product` would return for u. It is kept up by the same recurrence as u, so that a warm start
    costs no product, whatever the step.
    """

    def __init__(self, product: Product, start: Array, shift: float = 1.0) -> None:
        self.product, self.shift = product, shift
        self.u = start.copy()
        self.images: list[Array] = []
        self._step = self._peak = 0.0

    def _move_to(self, step: float, dtype: np.dtype[Any]) -> None:
        """Bring the images to a new step. They are made afresh once the rounding errors of a larger u would show."""
        size = norm(self.u)
        if not self.images or size < 1e-3 * self._peak or not np.can_cast(dtype, self.u.dtype):
            self.u, self._peak = self.u.astype(np.result_type(dtype, self.u)), 0.0
            self.images = [(step * size) * image for image in self.product(self.u / (size or 1.0))]
        elif step != self._step:
            self.images = [(step / self._step) * image for image in self.images]
        self._step, self._peak = step, max(self._peak, size)

    def solve(
        self,
        rhs: Array,
        step: float,
        target: Callable[[float], float],
        inverse: Inverse | None = None,
        limit: int = MOST_ITERATIONS,
    ) -> float:
        """Iterate until the residual's norm is at most `target` of what it was, and return that norm."""
        self._move_to(step, rhs.dtype)
        residual = rhs - self.images[0]
        if self.shift:
            residual -= self.u
        unit = _finite(norm(residual))
        goal = target(unit)
        if unit <= goal:
            return unit
        residual /= unit  # so that no inner product overflows or underflows
        direction, alignment = residual, 0.0
        for _ in range(limit):
            descent = residual if inverse is None else inverse(residual)
            alignment, before = inner(residual, descent), alignment
            direction = descent + (alignment / before) * direction if before else descent.copy()
            images = self.product(direction)
            response = step * images[0]
            if self.shift:
                response += direction
            curvature = _finite(inner(direction, response))
            if curvature <= 0 or alignment <= 0:
                raise ProxError(f"The linear system of the prox is not positive definite at step {step:g}. Shorten it.")
            length = alignment / curvature
            self.u += (length * unit) * direction
            for total, change in zip(self.images, images, strict=True):
                total += (length * step * unit) * change
            response *= length
            residual -= response
            if (size := unit * norm(residual)) <= goal:
                return size
        raise failure(limit)


class Fit(NamedTuple):
    """A least-squares solution, and the size of the pseudo-inverse on the directions that were searched."""

    x: Array
    gain: float


def lsqr(A: LinearMap, size: float, rhs: Array, damping: float, noise: float, limit: int = MOST_ITERATIONS) -> Fit:
    """Return the shortest minimiser of ‖Ax − rhs‖² + damping²‖x‖², for ‖A‖ ≈ `size` and a rhs known to `noise`."""
    from scipy.sparse import linalg

    unit = _finite(norm(rhs))
    if unit <= noise or size == 0:
        return Fit(np.zeros(A.shape[1]), 0.0)

    def scaled(product: Callable[[Array], Array]) -> Callable[[Array], Array]:
        def checked(x: Array) -> Array:
            result = product(x) / size
            _finite(norm(result))
            return result

        return checked

    operator = linalg.LinearOperator(A.shape, matvec=scaled(A.apply), rmatvec=scaled(A.adjoint), dtype=rhs.dtype)
    x, ending, _, _, _, a_norm, condition, *_ = linalg.lsqr(
        operator, rhs / unit, damp=damping / size, atol=A.precision, btol=noise / unit, conlim=0, iter_lim=limit
    )
    if ending in (6, 7):
        raise failure(limit)
    return Fit(x * (unit / size), condition / (a_norm * size) if a_norm else 0.0)
