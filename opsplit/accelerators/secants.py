"""A linear model of a fixed-point map, fitted to its last few evaluations."""

import math

import numpy as np

from opsplit.core.arrays import Array, epsilon, norm
from opsplit.core.errors import OpsplitValueError
from opsplit.core.protocols import Run
from opsplit.core.traits import is_stateful


def require_fixed_map(run: Run, accelerator: object) -> None:
    """Refuse a scheme whose update depends on its past, as there is then no fixed map to model."""
    if is_stateful(run.scheme):
        raise OpsplitValueError(
            f"{type(accelerator).__name__} cannot accelerate {run.scheme!r}, whose iterations depend on all the "
            "earlier ones. Drop the accelerator, or use a scheme such as DouglasRachford()."
        )


class Secants:
    """The last changes of T(x), each with the change of the residual r = T(x) − x that went with it.

    The model's fixed point is T(x) − Σ wᵢ ΔTᵢ, where the weights leave r − Σ wᵢ Δrᵢ orthogonal to the Δr (Anderson's
    method, which minimises it) or, with `broyden`, to the Δx (the multisecant form of Broyden's).
    """

    def __init__(self, run: Run, memory: int, *, broyden: bool = False) -> None:
        self.size, self.memory, self.broyden = run.size, memory, broyden
        whole, variable = _as_real(run.x0), _as_real(run.x0, run.size)
        self.changes = np.empty_like(whole, shape=(memory, whole.size))
        self.residuals = np.empty_like(whole, shape=(memory, variable.size))
        self.tests = np.empty_like(self.residuals) if broyden else self.residuals
        self.products = np.zeros_like(whole, float, shape=(memory, memory))
        self.ridge = max(1e-10, 10 * epsilon(whole))
        self.longest_jump = epsilon(whole) ** -0.375
        self.stored = 0
        self.last: tuple[Array, Array] | None = None

    def forget(self) -> None:
        """Drop the secants, but keep the last evaluation to start new ones from."""
        self.stored = 0

    def add(self, x: Array, Tx: Array) -> None:
        """Take in one evaluation of the map."""
        before, self.last = self.last, (_as_real(Tx), _as_real(Tx, self.size) - _as_real(x, self.size))
        if before is None:
            return
        change = self.last[1] - before[1]
        if not 1e-300 < (length := norm(change)) < math.inf:
            return
        row, used = self.stored % self.memory, min(self.stored + 1, self.memory)
        self.stored += 1
        np.divide(change, length, out=self.residuals[row])
        np.divide(self.last[0] - before[0], length, out=self.changes[row])
        stride = self.changes[row, : change.size]
        if self.broyden:
            move = stride - self.residuals[row]
            np.divide(move, norm(move) or 1.0, out=self.tests[row])
            self.products[:used, row] = self.tests[:used] @ self.residuals[row]
            self.products[row, :used] = self.residuals[:used] @ self.tests[row]
            self.products[row, row] -= self.ridge
        else:
            self.products[row, :used] = self.products[:used, row] = self.residuals[:used] @ self.residuals[row]
            # The second part penalises long jumps, so that a run that only drifts is not flung away.
            self.products[row, row] += self.ridge + 1e-10 * min(norm(stride), 1e100) ** 2

    def jump(self, Tx: Array, scale: float) -> Array | None:
        """Return the move from the last T(x) toward the model's fixed point, or None if there is no model.

        Its length is at most about 1e6 times `scale` (400 in 32 bits), so no jump buries the residual in rounding.
        """
        used = min(self.stored, self.memory)
        if not used or self.last is None:
            return None
        try:
            weights = np.linalg.solve(self.products[:used, :used], -(self.tests[:used] @ self.last[1]))
        except np.linalg.LinAlgError:
            return None
        jump: Array = weights.astype(self.changes.dtype, copy=False) @ self.changes[:used]
        if not (length := norm(jump[: self.last[1].size])) < math.inf:
            return None
        if length > (longest := self.longest_jump * scale):
            jump *= longest / length
        return jump.view(Tx.dtype).reshape(Tx.shape)


def _as_real(vector: Array, size: int | None = None) -> Array:
    """Return the first `size` entries as a flat real vector, with a complex entry as two."""
    flat = vector.ravel()[:size]
    return flat.view(np.finfo(flat.dtype).dtype) if flat.dtype.kind == "c" else flat
