"""The L-BFGS model of a Hessian, in the compact form of Byrd, Nocedal and Schnabel.

With the last moves S and their changes Y as rows, and SYᵀ = L + D + R in the order of their age,

    B = θI − WᵀM⁻¹W        W = [S; Y]        M = [[SSᵀ/θ, L/θ], [Lᵀ/θ, −D]]
"""

import numpy as np

from opsplit.core.arrays import Array, norm
from opsplit.linalg.action import Space

_LEAST_COSINE = 1e-8  # a pair (s, y) whose angle has a smaller cosine shows no curvature, and is skipped


class LBFGS:
    """On flat real vectors. In `rows`, each move is followed by its change, and both have the length 1."""

    def __init__(self, memory: int, space: Space) -> None:
        self.rows = space.full((2 * memory, space.size), 0)
        self.products, self.diagonal = space.full((2 * memory, 2 * memory), 0), np.zeros(2 * memory)
        """The parts of M that are divided by θ, and the rest."""
        self.stored, self.theta = 0, 0.0

    def forget(self) -> None:
        self.stored = 0

    def add(self, move: Array, change: Array) -> None:
        """Take in a pair in place of the oldest, if it shows a positive curvature."""
        length, size = norm(move), norm(change)
        if not (0 < length < np.inf and 0 < size < np.inf):
            return
        move, change = move / length, change / size
        if not (cosine := float(move @ change)) > _LEAST_COSINE:
            return
        s, used = 2 * self.stored % len(self.rows), min(2 * self.stored + 2, len(self.rows))
        self.rows[s], self.rows[s + 1] = move, change
        self.products[s, :used] = self.products[:used, s] = self.rows[:used] @ move
        self.products[s + 1] = self.products[:, s + 1] = 0.0
        self.diagonal[s + 1] = -cosine * length / size
        self.stored, self.theta = self.stored + 1, size / length / cosine

    def solve(self, jacobian: Array | float, step: float, right: Array) -> Array | None:
        """Return the d with (1 − J)d + γJBd = right, for J = diag(jacobian); or None if there is no model."""
        if not (used := min(2 * self.stored, len(self.rows))):
            return None
        rows, inverse = self.rows[:used], 1 / (1 - jacobian + step * self.theta * jacobian)
        weighted, first = rows * (step * jacobian * inverse), inverse * right
        middle = self.products[:used, :used] / self.theta - weighted @ rows.T
        middle.reshape(-1)[:: used + 1] += self.diagonal[:used]
        try:
            found: Array = first + np.linalg.solve(middle, rows @ first) @ weighted
        except np.linalg.LinAlgError:
            return None
        return found
