"""The system of a Newton step, solved for the right side v. With p the move of x and μ that of each dual:

    Σ Kᴴμ + Tp = v        μ = W·Kp

T is the curvature of nonlinear maps under the duals. Where W is infinite, Kp is 0 and μ is a multiplier. The system is
singular if the duals are not unique, so it is factored with springs in place of those rows, and with a ridge.
Refinement or GMRES takes their effect away. What is known only by products enters the factors by a diagonal.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from opsplit.core.arrays import Array, inner, norm
from opsplit.core.errors import NoGradientError
from opsplit.differentiation.curvature import LARGEST_PART, Local
from opsplit.differentiation.elimination import Elimination
from opsplit.differentiation.factors import inverse_of, no_minimum
from opsplit.differentiation.krylov import Product, curves_down, gmres_cycle
from opsplit.differentiation.pieces import Reaction, piece_of
from opsplit.linalg.equilibration import typical
from opsplit.linalg.interface import EPS
from opsplit.linalg.spectrum import random_weights

_EXACT_RIDGE, _RIDGE = 1e-13, 1e-8  # the least relative curvature that counts: of exact entries, and of any others
_TIGHT, _BY_KRYLOV, _ENOUGH = 1e-10, 1e-8, 1e-6  # relative residuals: two goals, and what is accepted at a stall
_CYCLES = 200
_SLOW = 0.5  # the share of the residual from which a refinement gives way to GMRES
_STALL = 0.98  # the share of the residual that a cycle of GMRES leaves when it has stalled
_STALLS = 8  # such cycles before it gives up. Each brings the residual nearer to a flat direction, if there is one


class Adjoint(NamedTuple):
    """p, and μ for each block."""

    move: Array
    duals: list[Array]


class Setting(NamedTuple):
    """What the system needs beside its blocks.

    Attributes:
        units: The scale of each entry of x, for those that have no curvature to show it.
        turn: The product with T, or None if there is none.
        precision: The relative error of a product with a map.
        error: That of the curvature, which depends on the solution if the problem is not convex.
    """

    units: Callable[[], Array]
    turn: Product | None
    precision: float
    error: float
    is_convex: bool


class System:
    """The system at one solution. Its unknowns are those that elimination has `left` of p, and then the multipliers."""

    def __init__(self, size: int, blocks: Sequence[Local], setting: Setting) -> None:
        self.size, self.setting = size, setting
        self.pieces = [piece_of(local) for local in blocks]
        self.left = Elimination(size, [each.pins for each in self.pieces], [each.links for each in self.pieces])
        self.holders = [piece for piece in self.pieces if piece.count]
        self.ends = np.cumsum([self.left.count, *(piece.count for piece in self.pieces)])
        self.turn = self._turn_matrix()
        self._is_symmetric = all(local.is_symmetric for local in blocks)
        has_turn_matrix = setting.turn is None or self.turn is not None
        self.is_formed = has_turn_matrix and all(piece.is_formed for piece in self.pieces)
        if self.left.count:
            self._factor()
            self._require_minimum()

    # The factors

    def _turn_matrix(self) -> Array | None:
        """Return T on the unknowns of p, if they are few."""
        turn, left = self.setting.turn, self.left
        if turn is None or not 0 < left.count <= LARGEST_PART:
            return None
        matrix = np.array([left.gathered(turn(left.spread(column))) for column in np.eye(left.count)])
        return np.asarray((matrix + matrix.T) / 2)

    def _factor(self) -> None:
        for piece in self.pieces:
            piece.restrict(self.left)
        turns = [] if self.turn is None else [self.turn]
        diagonals = [piece.diagonal() for piece in self.pieces] + [np.abs(T.diagonal()) for T in turns]
        self.scale: Array = self._without_zeros(np.sum(diagonals, axis=0))
        parts = [piece.approximation(self.scale) for piece in self.pieces] + turns
        self.ridge = _EXACT_RIDGE if self._is_exact else max(_RIDGE, self.setting.error)
        may_curve_down = self.is_formed and not self.setting.is_convex
        self.inverse = inverse_of(
            parts, self.scale, self.ridge, is_convex=self.setting.is_convex, tests_minimum=may_curve_down
        )
        self.units: Array = np.sqrt(np.concatenate([self.scale, *(piece.squared_units for piece in self.holders)]))

    @property
    def _is_exact(self) -> bool:
        """Whether the factors have no spring, and no curvature that was differenced."""
        is_declared = all(piece.local.declared is not None for piece in self.pieces)
        is_precise = self.setting.is_convex and self.setting.precision <= EPS
        return is_declared and is_precise and self.is_formed and not self.holders

    def _without_zeros(self, curvatures: Array) -> Array:
        """Give an entry with no curvature that of a typical entry, in its own units."""
        if curvatures.all():
            return curvatures
        squares = 1 / self.left.gathered(self.setting.units() ** -2.0)
        level = typical(curvatures * squares) if curvatures.any() else 1.0
        return np.where(curvatures > 0, curvatures, level / squares)

    def _require_minimum(self) -> None:
        """Where the factors could not show it, search for a direction in which the objective curves down."""
        can_tell = self._is_symmetric and all(piece.is_formed for piece in self.holders)
        if self.is_formed or self.setting.is_convex or not can_tell:
            return

        def hessian(free: Array) -> Array:
            p = self.left.spread(free)
            stretches = [piece.held(p) / piece.softness for piece in self.holders]
            total: Array = (self.units * self._product(np.concatenate([free, *stretches])))[: free.size]
            return np.asarray(total + 100 * self.ridge * self.scale * free)

        if curves_down(hessian, self.inverse, np.sqrt(self.scale) * random_weights(self.scale.shape)):
            raise no_minimum()

    # Products

    def _reactions(self, unknowns: Array) -> tuple[Array, list[Reaction], Array]:
        """Return p, each piece's answer to it, and Σ Kᴴμ without the pins and links."""
        free, *multipliers = np.split(unknowns, self.ends[:-1])
        p = self.left.spread(free)
        reactions = [piece.react(p, own) for piece, own in zip(self.pieces, multipliers, strict=True)]
        return p, reactions, sum((reaction.force for reaction in reactions), np.zeros(self.size))

    def _product(self, unknowns: Array) -> Array:
        """Return the left side of the system, with each row in its units."""
        p, reactions, forces = self._reactions(unknowns)
        total = self.left.gathered(forces)
        if self.turn is not None:
            total += self.turn @ unknowns[: self.left.count]
        elif self.setting.turn is not None:
            total += self.left.gathered(self.setting.turn(p))
        sides: Array = np.concatenate([total, *(reaction.misfit for reaction in reactions)])
        return sides / self.units

    def _correction(self, residual: Array) -> Array:
        """Solve the system that has the springs and the ridge."""
        right, *misfits = np.split(residual * self.units, self.ends[:-1])
        held = [(piece, misfit) for piece, misfit in zip(self.pieces, misfits, strict=True) if piece.count]
        for piece, misfit in held:
            right += self.left.gathered(piece.held_adjoint(misfit / piece.softness))
        free = self.inverse(right)
        p = self.left.spread(free)
        return np.concatenate([free, *((piece.held(p) - misfit) / piece.softness for piece, misfit in held)])

    # Solving

    def solve(self, v: Array) -> Adjoint:
        """Return p and μ, or raise if there are none."""
        if not self.left.gathered(v).any():
            idle = [Reaction(np.zeros(piece.K.range.size), np.zeros(self.size)) for piece in self.pieces]
            return self._adjoint(np.zeros(self.size), idle, v)
        unknowns = self._unknowns(v, _TIGHT if self.is_formed else _BY_KRYLOV)
        p, reactions, forces = self._reactions(unknowns)
        if self._is_symmetric and not self.setting.is_convex and inner(v, p) < -1e-3 * norm(v) * norm(p):
            raise no_minimum()  # ⟨v, p⟩ is the curvature along p
        return self._adjoint(p, reactions, v - forces - (0.0 if self.setting.turn is None else self.setting.turn(p)))

    def require_unique(self, v: Array) -> None:
        """Raise if `solve` would."""
        if self.left.gathered(v).any():
            self._unknowns(v, _ENOUGH)

    def _adjoint(self, p: Array, reactions: Sequence[Reaction], rest: Array) -> Adjoint:
        """The pins and links exert the rest of the force."""
        each = zip(self.pieces, reactions, self.left.multipliers(rest), strict=True)
        return Adjoint(p, [piece.dual(reaction, *own) for piece, reaction, own in each])

    def _unknowns(self, v: Array, goal: float) -> Array:
        """Refine by the factors while that is quick, and go on by cycles of GMRES."""
        right = np.concatenate([self.left.gathered(v), np.zeros(self.ends[-1] - self.left.count)]) / self.units
        size, setting = norm(right), self.setting
        goal = size * max(goal, setting.precision)
        enough = size * max(_ENOUGH, 100 * setting.precision, setting.error)
        unknowns: Array = np.zeros_like(right)
        residual, stalls = right, 0
        by_factors = self.is_formed
        for _ in range(_CYCLES):
            if norm(residual) <= goal or stalls == _STALLS:
                break
            step = self._correction(residual if by_factors else self._by_gmres(residual, goal))
            left = right - self._product(unknowns + step)
            share = norm(left) / norm(residual)
            is_slow = not share < _SLOW
            if is_slow and norm(residual) <= enough:
                break
            self._require_curvature(step, residual - left, residual, enough)
            if share < 1:
                unknowns, residual = unknowns + step, left
            if is_slow and not by_factors:  # what GMRES cannot reduce lies along the flat directions
                rest = self._correction(residual)
                self._require_curvature(rest, self._product(rest), residual, enough)
                stalls += not share < _STALL
            by_factors = by_factors and not is_slow
        if not norm(residual) <= enough:
            raise _failure(norm(residual) / size)
        return unknowns

    def _by_gmres(self, residual: Array, goal: float) -> Array:
        aim = max(goal, _BY_KRYLOV * norm(residual))
        return gmres_cycle(lambda right: self._product(self._correction(right)), residual, aim)

    def _require_curvature(self, step: Array, product: Array, residual: Array, noise: float) -> None:
        """Raise if the system's curvature along a step is below the ridge, though the residual pulls along it."""
        count = self.left.count
        move = step[:count] * self.units[:count]
        length = norm(move)
        is_pulled = abs(inner(move, residual[:count])) > noise * length
        if is_pulled and abs(inner(move, product[:count])) <= self.ridge * length**2:
            raise _not_unique()


def _not_unique() -> NoGradientError:
    return NoGradientError(
        "The solution is not unique along v: the objective stays the same in a direction that changes ⟨v, solution⟩, "
        "so there is no gradient. Add a small SquaredNorm to the problem to make it unique."
    )


def _failure(residual: float) -> NoGradientError:
    return NoGradientError(
        f"The linear system of the gradient could not be solved: its relative residual stays at {residual:.2g}. The "
        "solution may not be unique along v. Add a small SquaredNorm to the problem, or solve it to a tighter tol."
    )
