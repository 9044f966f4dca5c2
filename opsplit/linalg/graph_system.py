"""The linear system of the graph form, and what every route to its solution shares.

For targets tᵢ and weights Wᵢ, it finds the x that minimises q(x) + ½ Σ ‖Kᵢx − tᵢ‖² in those weights. All vectors are
flat and real, and the blocks are laid end to end.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import accumulate, pairwise
from typing import TypeAlias

import numpy as np

from opsplit.core.arrays import Array, norm
from opsplit.core.caching import cached_property
from opsplit.core.device import ARRAYS
from opsplit.linalg.action import Action, Space

PICTURE = 2000  # entries from which a variable under differences or an operator is treated as a picture
_ROUNDING = 1e-14  # the relative error of a weight that a warm start has split into a step and a factor, and rebuilt

Weights: TypeAlias = Array | float
"""One number for all of a block, or one for each entry of it."""


@dataclass(frozen=True)
class GraphSystem:
    """q(x) = ⟨linear, x⟩ + ½⟨x, diagonal·x⟩ + Σ ½c⟨x, Qx⟩ + Σ ½⟨Ax, w·Ax⟩, and the maps Kᵢ of the blocks."""

    space: Space
    linear: Array
    diagonal: Weights
    hessians: Sequence[tuple[Action, float]]
    fits: Sequence[tuple[Action, Weights]]
    blocks: Sequence[Action]

    @cached_property
    def slices(self) -> list[slice]:
        """Where each block lies."""
        return [slice(*ends) for ends in pairwise(accumulate((K.range.size for K in self.blocks), initial=0))]

    @cached_property
    def maps(self) -> list[Action]:
        """Every map but the identity."""
        every = [*(Q for Q, _ in self.hessians), *(A for A, _ in self.fits), *self.blocks]
        return [action for action in every if not action.is_identity]

    @cached_property
    def columns(self) -> int:
        """The number of columns of a matrix variable that all have the same system, or else 1."""
        counts = {action.columns for action in self.maps}
        if (
            len(counts) != 1
            or 1 in counts
            or any(space.is_complex for space in (self.space, *(K.range for K in self.maps)))
        ):
            return 1
        count = counts.pop()
        fixed = (self.diagonal, *(w for _, w in self.fits))
        return 1 if any(np.ndim(w) and np.ptp(np.reshape(w, (-1, count)), axis=1).any() for w in fixed) else count

    @cached_property
    def has_full_diagonal(self) -> bool:
        """Whether `diagonal` has no zero, so that the system is regular whatever its maps."""
        return bool(self.diagonal.all() if isinstance(self.diagonal, ARRAYS) else self.diagonal)

    @property
    def is_single(self) -> bool:
        """Whether it is stated and solved in 32 bits."""
        return self.space.keeps(self.linear)

    def curvature(self, x: Array) -> Array:
        """Return ∇²q·x."""
        total: Array = self.diagonal * x
        for Q, factor in self.hessians:
            total += factor * Q.symmetric(x)
        for A, weights in self.fits:
            total += A.backward(weights * A.forward(x))
        return total

    def products(self, x: Array) -> Array:
        """Return the Kᵢx."""
        parts = [x if K.is_identity else K.forward(x) for K in self.blocks]
        return parts[0] if len(parts) == 1 else np.concatenate(parts)


def _weighted_adjoint(K: Action, weights: Weights, own: slice, targets: Array) -> Array:
    if K.is_identity:
        return weights * targets[own]
    if K.K is None or isinstance(weights, ARRAYS):
        return K.backward(weights * targets[own])
    back = K.backward(targets[own])
    return np.multiply(back, weights, out=back)  # a picture has little room to spare


class Route(ABC):
    """One way to solve a system. It serves one run, and starts each solve from its last answer.

    So an inexact solve errs only by a share of the change since then, and a run's fixed point is exact.
    """

    name: str
    """What it is, in words."""
    cost = 1.0
    """What `factor` costs, in solves."""
    uniform = False
    """Whether each block has to have one weight."""
    is_direct = True
    """Whether a solve is exact, however widely the weights differ."""
    is_augmented = False
    """Whether it solves for x and the multipliers together, which does not square the condition number."""
    columns = 1
    """If above 1, the weights have to be the same along the rows of a matrix with so many columns."""

    held: Sequence[Weights] | None = None
    """The weights that it has been factored for."""

    def __init__(self, system: GraphSystem) -> None:
        self.system = system
        self.weights: Sequence[Weights] = ()

    @property
    def is_costly(self) -> bool:
        """Whether a run on a large system spends far more on it than on the products with its maps."""
        return False

    @property
    def sparse_cost(self) -> float:
        """What a sparse factorisation will cost, in products with the maps. It is inf if it cannot make one."""
        return math.inf

    def hold(self, weights: Sequence[Weights]) -> None:
        """Take on these weights. It is factored only if they differ by more than rounding from those that it has."""
        before, self.held = self.held, None
        if before is None or not all(map(_same, before, weights)):
            self.factor(weights)
        self.held = weights

    def adopt(self, system: GraphSystem) -> bool:
        """Serve another run, on a system with the same maps and Hessians, if its blocks and its diagonal allow."""
        ours = self.system
        if len(ours.blocks) != len(system.blocks) or not all(map(Action.same_as, ours.blocks, system.blocks)):
            return False
        if (ours.columns, ours.has_full_diagonal) != (system.columns, system.has_full_diagonal):
            return False
        self.held = self.held if np.array_equal(ours.diagonal, system.diagonal) else None
        self.system = system
        self.forget()
        return True

    def forget(self) -> None:  # noqa: B027
        """Start the next solve from 0."""

    def start_at(self, x: Array) -> None:  # noqa: B027
        """Start the next solve from this flat x, if it is iterative and gains only so much in one solve."""

    def correction(self, gradient: Array, targets: Array) -> tuple[Array, Array]:
        """Return the d that minimises ⟨gradient, d⟩ + ½⟨d, ∇²q·d⟩ + ½ Σ ‖Kᵢd − tᵢ‖², and the Wᵢ(Kᵢd − tᵢ)."""
        raise NotImplementedError

    @abstractmethod
    def factor(self, weights: Sequence[Weights]) -> None:
        """Take on new weights, one entry for each block."""

    @abstractmethod
    def solve(self, targets: Array) -> tuple[Array, Array]:
        """Return x and the Kᵢx, in arrays that are not written to again."""

    def right_side(self, targets: Array) -> Array:
        """Return Σ KᵢᴴWᵢtᵢ in the route's `weights`, in a new array."""
        first, *others = zip(self.system.blocks, self.weights, self.system.slices, strict=True)
        total = _weighted_adjoint(*first, targets)
        for K, weights, own in others:
            total += _weighted_adjoint(K, weights, own, targets)
        return total

    def diagonal(self, weights: Sequence[Weights]) -> Weights:
        """Return the part of the system's diagonal that comes from no map."""
        own = (w for K, w in zip(self.system.blocks, weights, strict=True) if K.is_identity)
        return sum(own, self.system.diagonal)


def _same(old: Weights, new: Weights) -> bool:
    if getattr(old, "shape", ()) != getattr(new, "shape", ()):
        return False
    return bool((np.abs(new - old) <= _ROUNDING * np.abs(old)).all())


class NormalEquations(Route):
    """A route through (∇²q + Σ KᵢᴴWᵢKᵢ)x = a right side. A subclass prepares and applies an inverse of that matrix."""

    def __init__(self, system: GraphSystem) -> None:
        super().__init__(system)
        self.last: tuple[Array, Array] | None = None

    @abstractmethod
    def prepare(self) -> None: ...

    @abstractmethod
    def inverse(self, residual: Array) -> Array: ...

    def curvature(self, x: Array) -> Array:
        return self.system.curvature(x)

    def factor(self, weights: Sequence[Weights]) -> None:
        self.weights = weights
        self.prepare()

    def forget(self) -> None:
        self.last = None

    def correction(self, gradient: Array, targets: Array) -> tuple[Array, Array]:
        move = self.inverse(self.right_side(targets) - gradient)
        residuals = self.system.products(move) - targets
        for weights, own in zip(self.weights, self.system.slices, strict=True):
            residuals[own] *= weights
        return move, residuals

    def solve(self, targets: Array) -> tuple[Array, Array]:
        system = self.system
        x, products = self.last or (system.space.full(system.space.size, 0), np.zeros_like(targets))
        x = x + self.inverse(self.right_side(targets - products) - self.curvature(x) - system.linear)
        answer = x, system.products(x)
        self.last = answer if system.space.device or math.isfinite(norm(x)) else None  # it spares a device a wait
        return answer
