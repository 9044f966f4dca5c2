"""The graph form's system by conjugate gradients, for maps that can be neither factored nor diagonalised."""

import math
from abc import abstractmethod
from collections.abc import Sequence
from contextlib import suppress
from functools import partial

import numpy as np

from opsplit.core.arrays import Array, epsilon, in_precision_of, norm
from opsplit.core.errors import ProxError
from opsplit.linalg.bases import Pixels
from opsplit.linalg.equilibration import filled, hessian_diagonal
from opsplit.linalg.graph_system import GraphSystem, Route, Weights
from opsplit.linalg.krylov import conjugate_gradients, finite
from opsplit.linalg.queued import QueuedSolver, queued_inner
from opsplit.linalg.symbols import Symbols
from opsplit.linalg.transformed import Transformed

# The relative error of a product, in roundings. Solving beyond it would drive x along a null space.
_ROUNDINGS_IN_DOUBLE, _ROUNDINGS_IN_SINGLE = 9, 1
_QUEUED_MOVES = 100  # on a device the moves are counted, since to measure them would wait for it


class _ConjugateGradients(Route):
    """Each solve reduces the residual of the last answer, and the next one goes on from there.

    Kx and ∇²q·x are carried along with x, by the products with each move. Their rounding errors then shrink with the
    moves, where those of fresh products would keep a run from settling if an operator computes in 32 bits.
    """

    is_direct = False
    reduction: float
    most_iterations: int

    def __init__(self, system: GraphSystem) -> None:
        super().__init__(system)
        self.queue = QueuedSolver(self.most_iterations) if system.space.device else None
        self.forget()

    @abstractmethod
    def reduce(self, residual: Array) -> Array:
        """Return a move that reduces the residual, and add its products to those that are carried along."""

    def forget(self) -> None:
        like = self.system.linear
        self.x, self.curvature = np.zeros_like(like), np.zeros_like(like)
        self.products = np.zeros_like(like, shape=self.system.slices[-1].stop)
        self.travelled = 0.0
        """The size of the moves since the products were fresh, or on a device their number."""

    def start_at(self, x: Array) -> None:
        self.x = x.copy()
        self._refresh()

    def _refresh(self) -> None:
        self.products, self.curvature, self.travelled = self.system.products(self.x), self.system.curvature(self.x), 0.0

    def product(self, x: Array) -> tuple[Array, Array, Array]:
        """Return the system's matrix times x, Kx and ∇²q·x."""
        products, curvature = self.system.products(x), self.system.curvature(x)
        response = self.right_side(products)
        response += curvature
        return response, products, curvature

    def solve(self, targets: Array) -> tuple[Array, Array]:
        system = self.system
        if not (self.queue or math.isfinite(norm(targets))):
            return np.full_like(self.x, math.nan), np.full_like(targets, math.nan)
        # The moves have then left more rounding error than a fresh product has.
        if self.travelled > (_QUEUED_MOVES if self.queue else 2 * norm(self.x)):
            self._refresh()
        residual = self.right_side(targets - self.products)
        residual -= system.linear
        residual -= self.curvature
        self.products = self.products.copy()
        move = self.reduce(residual)
        self.travelled = self.travelled + 1 if self.queue else math.hypot(self.travelled, norm(move))
        self.x = np.add(self.x, move, out=move)
        return self.x, self.products


class Iterated(_ConjugateGradients):
    """Preconditioned by the system's diagonal."""

    name = "conjugate gradients"
    reduction, most_iterations = 1e-3, 200

    def __init__(self, system: GraphSystem) -> None:
        super().__init__(system)
        self.uniform = all(K.squares.even for K in system.maps)
        self.hessian = sum(system.space.spread(factor * hessian_diagonal(Q)) for Q, factor in system.hessians)

    @property
    def is_costly(self) -> bool:
        return True

    def factor(self, weights: Sequence[Weights]) -> None:
        system, self.weights = self.system, weights
        total = system.space.full(system.space.size, 0) + self.diagonal(weights) + self.hessian
        for K, own in (*zip(system.blocks, weights, strict=True), *system.fits):
            if not K.is_identity:
                rows = np.broadcast_to(own, K.range.size)[:: 1 + K.range.is_complex]
                total += system.space.spread(K.squares.adjoint(rows.reshape(K.range.shape)))
        self.scaling = in_precision_of(system.linear, 1 / np.sqrt(filled(total)))

    def _scaled_product(self, direction: Array) -> tuple[Array, Array, Array]:
        response, products, curvature = self.product(self.scaling * direction)
        return np.multiply(response, self.scaling, out=response), products, curvature

    def reduce(self, residual: Array) -> Array:
        residual, move = self.scaling * residual, np.zeros_like(residual)
        totals = [move, None, self.products, self.curvature]
        if self.queue:
            self.queue.solve(self._scaled_product, residual, totals, self.reduction)
        else:
            goal = self.reduction * finite(norm(residual))
            with suppress(ProxError):  # what it has gained is kept
                conjugate_gradients(self._scaled_product, 0.0, 1.0, residual, totals, goal, limit=self.most_iterations)
        move *= self.scaling
        return move


class Preconditioned(_ConjugateGradients):
    """Preconditioned by two transforms, for a system that is nearly diagonal in their basis."""

    name = "conjugate gradients, preconditioned by a fast transform"
    uniform = True
    reduction, most_iterations = 0.1, 50

    def __init__(self, system: GraphSystem, probed: Symbols, basis: Pixels) -> None:
        super().__init__(system)
        self.nearest = Transformed(system, probed, basis)

    def factor(self, weights: Sequence[Weights]) -> None:
        self.weights = weights
        self.nearest.factor(weights)

    def reduce(self, residual: Array) -> Array:
        move, nearest = np.zeros_like(residual), self.nearest
        totals = [move, None, self.products, self.curvature]
        roundings = _ROUNDINGS_IN_SINGLE if self.system.is_single else _ROUNDINGS_IN_DOUBLE
        rounding = roundings * epsilon(residual) * nearest.largest
        inverse = partial(nearest.basis.scaled, factors=nearest.inverse)
        if self.queue:
            least = rounding * np.sqrt(queued_inner(self.x, self.x))
            self.queue.solve(self.product, residual, totals, self.reduction, least, inverse)
            return move
        goal = max(self.reduction * finite(norm(residual)), rounding * norm(self.x))
        with suppress(ProxError):  # what it has gained is kept
            conjugate_gradients(self.product, 0.0, 1.0, residual, totals, goal, inverse, self.most_iterations)
        return move
