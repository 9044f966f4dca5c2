"""The linear solves of one run: each starts from the last ones, and is only as accurate as the run needs."""

import math
from typing import Any

import numpy as np

from opsplit.core.arrays import Array, norm
from opsplit.linalg.krylov import Inverse, Product, conjugate_gradients, finite

_SHARE = 0.5  # the error allowed in a prox, as a fraction of the run's residual
_REDUCTION = 0.3  # every solve reduces its own residual by at least this factor
_FIRST_REDUCTION = 1e-2  # the same, before the run has a residual
_MEMORY = 4
_REFRESH_EVERY = 100
_MARGIN = 4  # for the several roundings that one product and its recurrences make
_UNNOTICED = 1e-10  # the relative error that counts as rounding in any prox


class WarmSolver:
    """Solves (shift·I + step·G)u = rhs for one right side and step after another. A right side may be a matrix.

    The right sides of a converging run soon vary in few directions. So a solve first goes as far as it can along the
    last changes of u, whose products with G are known, and conjugate gradients are left with what is new.

    Attributes:
        totals: u, followed by step·product(u). Recurrences keep them up, so a warm start costs no product.
        error: A bound on the error of the last prox.
        peak: The largest ‖u‖ whose rounding errors the totals may still hold.
    """

    def __init__(self, product: Product, start: Array, shift: float = 1.0) -> None:
        self.product, self.shift = product, shift
        self.totals = [start]
        self.error, self._allowed = 0.0, math.inf
        self._changes: list[Array] = []  # for each of the totals, its last changes by rows
        self._step = self.peak = 0.0
        self._solves = 0

    def tighten(self, residual: float) -> None:
        """Take note of the run's residual."""
        self._allowed = _SHARE * residual

    def solve(self, rhs: Array, step: float, gain: float, noise: float, inverse: Inverse | None = None) -> None:
        """Solve for a prox whose error is at most `gain` times the residual. A residual of `noise` counts as none."""
        self._move_to(step, rhs.dtype)
        residual = rhs - self.totals[1]
        if self.shift:
            residual -= self.totals[0]
        size = finite(norm(residual))
        if size > noise:
            reduction = _FIRST_REDUCTION if self._allowed == math.inf else _REDUCTION
            goal = min(self._allowed / gain, reduction * size)
            change = self._guess(residual)
            residual -= change[1]
            if self.shift:
                residual -= change[0]
            goal = max(noise, min(goal, 0.99 * norm(residual)))  # one iteration at least, to learn a new direction
            size = conjugate_gradients(self.product, self.shift, step, residual, change, goal, inverse)
            self._add(change)
        self.error = gain * size if size > noise else 0.0

    def allow_for(self, rounding: float, point: Array, precision: float) -> None:
        """Add what rounding may have done to the prox `point`.

        It is given as a multiple of the precision. The recurrences cannot see it, and a long step magnifies it.
        """
        self.error += max(0.0, _MARGIN * precision * rounding - max(_UNNOTICED, 1e3 * precision) * norm(point))

    def _move_to(self, step: float, dtype: np.dtype[Any]) -> None:
        """Bring the products to a new step. They are made afresh before the recurrences' rounding errors can show."""
        u, size = self.totals[0], norm(self.totals[0])
        stale = not self._changes or self._solves >= _REFRESH_EVERY or size < 1e-3 * self.peak
        if stale or not np.can_cast(dtype, u.dtype):
            u = u.astype(np.result_type(dtype, u))
            self.totals = [u, *((step * size) * each for each in self.product(u / (size or 1.0)))]
            self._changes = [np.zeros_like(total, order="C", shape=(_MEMORY, total.size)) for total in self.totals]
            # ⟨dᵢ, dⱼ⟩ and ⟨dᵢ, Gdⱼ⟩
            self._overlaps, self._energies = np.zeros_like(u, float, "C", shape=(2, _MEMORY, _MEMORY))
            self._solves, self.peak = 0, 0.0
        elif step != self._step:
            for products in (*self.totals[1:], *self._changes[1:]):
                products *= step / self._step
        self._step, self.peak = step, max(self.peak, size)

    def _guess(self, residual: Array) -> list[Array]:
        """Return the combination of the last changes that leaves a residual orthogonal to them all."""
        directions, products = (rows.view(float) for rows in self._changes[:2])
        last = (self._solves - 1) % _MEMORY
        self._overlaps[last] = self._overlaps[:, last] = directions @ directions[last]
        self._energies[last] = self._energies[:, last] = directions @ products[last] / self._step
        system = self.shift * self._overlaps + self._step * self._energies
        weights = np.linalg.lstsq(system, directions @ residual.reshape(-1).view(float), rcond=1e-8)[0]
        pairs = zip(self._changes, self.totals, strict=True)
        return [(weights @ rows.view(float)).view(rows.dtype).reshape(total.shape) for rows, total in pairs]

    def _add(self, change: list[Array]) -> None:
        length = norm(change[0]) or 1.0
        for total, rows, part in zip(self.totals, self._changes, change, strict=True):
            total += part
            np.divide(part.reshape(-1), length, out=rows[self._solves % _MEMORY])
        self._solves += 1
