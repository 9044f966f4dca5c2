"""Conjugate gradients for a device. Their step lengths stay there, so that a whole solve waits for it only once."""

from collections.abc import Sequence

import numpy as np

from opsplit.core.arrays import Array
from opsplit.linalg.krylov import Inverse, Product


def queued_inner(a: Array, b: Array) -> Array:
    """Return the inner product of two real vectors as an array of one entry, summed in 64 bits."""
    total: Array = (a * b).sum(dtype=float, keepdims=True)
    return total


class QueuedSolver:
    """Takes about as many steps as the last solve needed. Those that come after the goal is met have the length 0."""

    def __init__(self, limit: int) -> None:
        self.limit, self.steps = limit, min(8, limit)

    def solve(
        self,
        product: Product,
        residual: Array,
        totals: Sequence[Array | None],
        reduction: float,
        least: Array | float = 0.0,
        inverse: Inverse | None = None,
    ) -> None:
        """Reduce the residual of Gu = residual by a factor, but not below `least`. See `conjugate_gradients`."""
        largest = np.abs(residual).max(keepdims=True)
        unit = np.where(largest > 0, largest, 1)  # so that no inner product overflows or underflows
        residual = residual / unit
        size = queued_inner(residual, residual)
        goal = np.maximum(reduction**2 * size, np.square(least / unit))
        direction, alignment, needed = np.zeros_like(residual), np.ones_like(size), np.zeros_like(size)
        is_active = size > goal
        for _ in range(self.steps):
            descent = residual if inverse is None else inverse(residual)
            alignment, before = queued_inner(residual, descent), alignment
            direction = descent + np.where(is_active, alignment / before, 0).astype(residual.dtype) * direction
            products = product(direction)
            curvature = queued_inner(direction, products[0])
            is_active &= (curvature > 0) & (alignment > 0)
            length = np.where(is_active, alignment / curvature, 0).astype(residual.dtype)
            for total, part in zip(totals, (direction, *products), strict=False):
                if total is not None:
                    total += (length * unit) * part
            residual = residual - length * products[0]
            is_active &= queued_inner(residual, residual) > goal
            needed += is_active
        taken = int(needed.item()) + 1
        self.steps = min(2 * self.steps if taken > self.steps else taken + 1, self.limit)
