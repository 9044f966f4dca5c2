"""The iterative solvers: conjugate gradients and LSQR."""

import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import NamedTuple, TypeAlias

import numpy as np

from opsplit.core.arrays import Array, inner, norm
from opsplit.core.device import device_of
from opsplit.core.errors import ProxError
from opsplit.linalg.interface import LinearMap

Inverse: TypeAlias = Callable[[Array], Array]
"""An approximate inverse of a system's matrix."""

Product: TypeAlias = Callable[[Array], tuple[Array, ...]]
"""Returns Gp, followed by any other products with p that come at no cost."""

MOST_ITERATIONS = 10_000
_NOISE = 30  # roundings in a residual of the normal equations


def _failure(iterations: int) -> ProxError:
    """Return the error for a linear system that was not solved."""
    return ProxError(
        f"The iterative solve of a linear system did not converge in {iterations} iterations. The map is too badly "
        "conditioned for this step: take a shorter step, or scale its rows and columns to similar sizes."
    )


def finite(size: float) -> float:
    """Return a number that was computed from a product with a map, unless that product failed."""
    if not math.isfinite(size):
        raise ProxError("The linear map returned NaN or inf for a finite vector. Check it, or scale it down.")
    return size


def conjugate_gradients(
    product: Product,
    shift: float,
    step: float,
    residual: Array,
    totals: Sequence[Array | None],
    goal: float,
    inverse: Inverse | None = None,
    limit: int = MOST_ITERATIONS,
) -> float:
    """Solve (shift·I + step·G)u = residual, for a Hermitian G, to a residual norm of `goal`. Return the final norm.

    u is added to the first of `totals`, and step·product(u) to as many others as there are, at no further product.
    One that is None is passed over.
    """
    unit = finite(norm(residual))
    if unit <= goal:
        return unit
    residual = residual / unit  # so that no inner product overflows or underflows
    direction, alignment = residual, 0.0
    for _ in range(limit):
        descent = residual if inverse is None else inverse(residual)
        alignment, before = inner(residual, descent), alignment
        direction = descent + (alignment / before) * direction if before else descent
        products = product(direction)
        response = step * products[0]
        if shift:
            response += direction
        curvature = finite(inner(direction, response))
        if curvature <= 0 or alignment <= 0:
            raise ProxError(f"The linear system of the prox is not positive definite at step {step:g}. Shorten it.")
        length = alignment / curvature
        for index, (total, part) in enumerate(zip(totals, (direction, *products), strict=False)):
            if total is not None:
                total += (length * step * unit if index else length * unit) * part
        response *= -length
        residual = np.add(response, residual, out=response)
        if (size := unit * norm(residual)) <= goal:
            return size
    raise _failure(limit)


def by_normal_equations(
    apply: Inverse, adjoint: Inverse, rhs: Array, damping: float, precision: float, limit: int
) -> Array:
    """Return the shortest minimiser of ‖Ax − rhs‖² + damping²‖x‖² on a device, where SciPy's LSQR cannot run."""
    gradient = adjoint(rhs)
    x, goal = np.zeros_like(gradient), _NOISE * precision * norm(gradient)
    with suppress(ProxError):  # it has reached a null space, or its limit
        conjugate_gradients(lambda p: (adjoint(apply(p)) + damping**2 * p,), 0.0, 1.0, gradient, [x], goal, limit=limit)
    return x


class Fit(NamedTuple):
    """A least-squares solution, and the norm of the pseudo-inverse on the directions that were searched."""

    x: Array
    gain: float


def lsqr(A: LinearMap, size: float, rhs: Array, damping: float, noise: float, limit: int = MOST_ITERATIONS) -> Fit:
    """Return the shortest minimiser of ‖Ax − rhs‖² + damping²‖x‖², for ‖A‖ ≈ `size` and a rhs known to `noise`.

    For a matrix rhs, x is a matrix, and one iteration serves all its columns.
    """
    from scipy.sparse import linalg

    unit, columns = finite(norm(rhs)), rhs.shape[1:]
    if unit <= noise or size == 0:
        return Fit(np.zeros_like(rhs, float, shape=(A.shape[1], *columns)), 0.0)
    if device_of(rhs):
        x = by_normal_equations(A.apply, A.adjoint, rhs, damping, A.precision, limit)
        return Fit(x, norm(x) / unit)

    def scaled(product: Callable[[Array], Array]) -> Callable[[Array], Array]:
        def checked(x: Array) -> Array:
            result = product(x.reshape(-1, *columns)).reshape(-1) / size
            finite(norm(result))
            return result

        return checked

    shape = rhs.size, A.shape[1] * math.prod(columns)
    operator = linalg.LinearOperator(shape, matvec=scaled(A.apply), rmatvec=scaled(A.adjoint), dtype=rhs.dtype)
    x, ending, _, _, _, a_norm, condition, *_ = linalg.lsqr(
        operator, rhs.ravel() / unit, damp=damping / size, atol=A.precision, btol=noise / unit, conlim=0, iter_lim=limit
    )
    if ending in (6, 7):
        raise _failure(limit)
    return Fit(x.reshape(-1, *columns) * (unit / size), condition / (a_norm * size) if a_norm else 0.0)
