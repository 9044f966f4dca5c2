"""The steps of a primal-dual scheme with one for each unknown and each dual, which follow the run."""

import math
from collections.abc import Sequence

import numpy as np

from opsplit.core.arrays import Array, distance, epsilon, norm
from opsplit.core.balancing import is_rounding_error
from opsplit.core.protocols import OwnTerm, Run

_MARGIN = 0.99  # the bound is strict
_EPOCH, _SHARE, _EPOCHS = 4, 0.2, 60  # the least iterations, and share of the run, between finitely many changes
_STRIDE = 100  # the most by which one epoch changes a weight
# The objective falls fastest at primal steps below the balanced ones, and the duals settle at steps above them. So the
# primal weights get a factor that rises from the first of these to the second, by 1 for each `_RAMP` iterations.
_EARLY, _LATE, _RAMP = 0.5, 3.0, 1000
# The part of 1/τ that is left for a gradient step, in multiples of L. Over-relaxation needs more than the least.
_LEAST_ROOM, _MOST_ROOM, _ROOM_SHARE = 0.6, 5.0, 0.3


class BlockSteps:
    """With Nᵢⱼ a bound on the norm of Kᵢ on unknown j, any positive weights a and b give steps that are proven:

        σᵢ = bᵢ / Σⱼ Nᵢⱼaⱼ          1/τⱼ > Σᵢ Nᵢⱼbᵢ/aⱼ + L/2

    That is Pock and Chambolle's rule, on blocks. L counts only for the unknowns that f depends on. After each epoch
    the weights move halfway, on a log scale, to the distances that the unknowns and the duals have travelled in it.

    Attributes:
        tau: The step of each entry of x, or one for all.
        sigmas: The step of each dual.
        share: The largest L/(2(1/τⱼ − Σᵢ Nᵢⱼbᵢ/aⱼ)), which limits the over-relaxation.
    """

    def __init__(
        self, run: Run, smooth: Sequence[OwnTerm], mapped: Sequence[OwnTerm], norms: Sequence[float], step: float
    ) -> None:
        self.like, self.slices = run.x0, [unknown.where for unknown in run.unknowns]
        self.N = np.array([[h.norm_on(where) for where in self.slices] for h in mapped]).reshape(-1, len(self.slices))
        self.L = np.array([sum(f.lipschitz for f in smooth if f.norm_on(where)) for where in self.slices], float)
        self.norms = norms
        self.a, self.b, self.step = np.full(len(self.slices), step), 1 / np.array(self.norms), step
        self.count, self.epochs, self.next_change = 0, 0, _EPOCH
        self.start: list[Array] = []
        self._set_steps()

    def _set_steps(self) -> None:
        load, reach = self.b @ self.N / self.a, self.N @ self.a
        room = np.clip(_ROOM_SHARE * load, _LEAST_ROOM * self.L, _MOST_ROOM * self.L)
        taus = [_MARGIN / float(total) if total else self.step for total in load + room]
        self.sigmas = [float(b / total) if total else 1 / self.step for b, total in zip(self.b, reach, strict=True)]
        self.share = max((float(L / (2 * own)) for L, own in zip(self.L, room, strict=True) if L), default=0.0)
        self.tau: Array | float = taus[0]
        if len(taus) > 1:
            self.tau = np.full_like(self.like.real, self.step)
            for where, tau in zip(self.slices, taus, strict=True):
                self.tau.reshape(-1)[where] = tau

    def follow(self, x: Array, duals: Sequence[Array]) -> None:
        """Take note of an iterate. Each dual is held as vᵢ/(σᵢ‖Kᵢ‖), and is changed in place along with σᵢ."""
        self.count += 1
        if self.epochs == _EPOCHS or (self.start and self.count < self.next_change):
            return
        parts, before = [*(x.reshape(-1)[where] for where in self.slices), *duals], self.sigmas
        if self.start:
            self._move_weights([_travelled(now, then) for now, then in zip(parts, self.start, strict=True)])
            self._set_steps()
            for dual, old, new in zip(duals, before, self.sigmas, strict=True):
                dual *= old / new
            self.epochs, self.next_change = self.epochs + 1, self.count + max(_EPOCH, int(_SHARE * self.count))
        self.start = [] if self.epochs == _EPOCHS else [part.copy() for part in parts]

    def _move_weights(self, distances: Sequence[float]) -> None:
        bias, unknowns = min(_EARLY + self.count / _RAMP, _LATE), len(self.slices)
        targets = np.array(distances) * np.concatenate([np.full(unknowns, bias), np.multiply(self.sigmas, self.norms)])
        weights, moved = np.concatenate([self.a, self.b]), targets > 0
        if moved.any():  # only the ratios count, and those that have not moved keep theirs to the mean
            logs = np.log(targets[moved] / weights[moved]) / 2
            weights[moved] *= np.exp(logs - logs.mean()).clip(1 / _STRIDE, _STRIDE)
            self.a, self.b = weights[:unknowns], weights[unknowns:]


def _travelled(now: Array, then: Array) -> float:
    """Return the distance, or 0 if it says nothing."""
    length = distance(now, then)
    return 0.0 if is_rounding_error(length, norm(now), epsilon(now)) or length == math.inf else length
