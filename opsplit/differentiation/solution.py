"""A model at its solution: each block's `Local`, and the system that they make."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from opsplit.certificates.optimality import Candidate
from opsplit.core.arrays import Array, in_double
from opsplit.core.caching import cached_property
from opsplit.differentiation.curvature import Local
from opsplit.differentiation.denoisers import step_of_denoiser
from opsplit.differentiation.system import Setting, System
from opsplit.differentiation.turns import Turn, is_tangent
from opsplit.linalg.interface import EPS
from opsplit.model.blocks import Block
from opsplit.model.iterate import Duals, by_term
from opsplit.model.model import Model

_OF_DENOISERS = float(np.finfo(np.float32).eps)  # the precision of a network, or of the differences of a function
_ERROR_OF_CURVATURE, _LARGEST_ERROR = 30, 1e-3  # its ratio to the solution's optimality, and the most that is allowed


class TermDuals(NamedTuple):
    """For one of the user's terms, laid out as in `Certificate.duals`: y, its move μ, and the steps t of its proxes."""

    dual: Array
    move: Array
    step: Array


class Solution:
    """`step` is the run's last, which a denoiser needs. Floating-point warnings have to be off."""

    def __init__(self, model: Model, x: Array, duals: Duals, step: float) -> None:
        self.x = in_double(x)
        self.candidate = Candidate(model, x, {key: in_double(dual) for key, dual in duals.items()})
        self.model, self.basis, self._step = self.candidate.model, self.candidate.scales.model, step

    @cached_property
    def _sides(self) -> list[tuple[Local, Local]]:
        return [self._local(block).sides() for block in self.basis.blocks]

    def _local(self, block: Block) -> Local:
        scales = self.candidate.scales
        local = Local(block, scales.arguments[block], scales.duals[block], 1.0)
        if local.is_smooth:
            return local
        if block.facts.denoiser:
            shares = (self._step / copies for copies in range(1, len(self.model.terms) + 1))
            step = step_of_denoiser(block, local.u, local.dual, [*shares, *(block.facts.fixed_steps or ())])
            return Local(block, local.u, local.dual, step)
        local = Local(block, local.u, local.dual, scales.step(block)).with_symmetric_derivative()
        return local.with_shorter_step() if block.facts.convex or block.subtracted else local.with_longer_step()

    @cached_property
    def _system(self) -> System:
        return self._system_of([held for held, _ in self._sides])

    @cached_property
    def _freed_system(self) -> System | None:
        """The system on the other side of the kinks, if the solution may be a corner of a flat face."""
        if all(held is free for held, free in self._sides) or self._is_strongly_convex:
            return None
        return self._system_of([free for _, free in self._sides])

    def _system_of(self, blocks: Sequence[Local]) -> System:
        model, basis = self.model, self.basis
        of_nonlinear = [term.F.precision for term in self.candidate.given.nonlinear.values()]
        precision = max([block.K.precision for block in basis.blocks] + of_nonlinear)
        tangents = [local for local in blocks if is_tangent(model, local.block)]
        turn = Turn(model, basis, tangents, self.x, max([EPS, *of_nonlinear])) if tangents else None
        if not all(local.is_symmetric for local in blocks):
            precision = max(precision, _OF_DENOISERS)
        is_convex = turn is None and all(local.block.facts.convex for local in blocks)
        error = 0.0 if is_convex else self._error_of_curvature(precision if tangents else 0.0)
        return System(basis.space.size, blocks, Setting(self._units, turn, precision, error, is_convex))

    def _units(self) -> Array:
        space = self.basis.space
        return np.broadcast_to(space.spread(self.basis.even_scaling), space.size)

    def _error_of_curvature(self, precision: float) -> float:
        """Curvatures of both signs cancel only as far as the solution is accurate, and the differences for T are."""
        optimality = self.candidate.certificate.optimality if self.model.is_exact else 0.0
        return min(max(_ERROR_OF_CURVATURE * optimality, float(precision ** (2 / 3))), _LARGEST_ERROR)

    @property
    def _is_strongly_convex(self) -> bool:
        hessians = (block.hessian for block in self.model.blocks if block.K.is_identity)
        diagonals = (hessian for hessian in hessians if isinstance(hessian, float | np.ndarray))
        is_convex = self.model.is_convex and not any(is_tangent(self.model, block) for block in self.model.blocks)
        return is_convex and any(np.min(diagonal) > 0 for diagonal in diagonals)

    def adjoint(self, v: Array | None) -> tuple[Array, list[TermDuals]]:
        """Return p and each term's duals. With no v, they are those for the objective: p = 0 and μ = −y."""
        basis, blocks = self.basis, [held for held, _ in self._sides]
        if v is None:
            p, moves = np.zeros_like(self.x), [-local.dual for local in blocks]
        else:
            right = basis.space.flat(basis.enter_dual(v))
            found = self._system.solve(right)
            if self._freed_system is not None:
                self._freed_system.require_unique(right)
            p = basis.leave(basis.space.shaped(found.move))
            moves = [local.space.shaped(move) for local, move in zip(blocks, found.duals, strict=True)]
        steps = [np.full(local.space.shape, local.step, local.space.dtype) for local in blocks]
        keys = [local.block.key for local in blocks]
        each = ([local.dual for local in blocks], moves, steps)
        by_terms = (by_term(self.model, dict(zip(keys, own, strict=True))) for own in each)
        return p, [TermDuals(*own) for own in zip(*by_terms, strict=True)]
