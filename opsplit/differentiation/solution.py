"""A model at its solution: each block's `Local`, and the system that they make."""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from opsplit.certificates.optimality import Candidate
from opsplit.core.arrays import Array, in_double, norm
from opsplit.core.caching import cached_property
from opsplit.differentiation.curvature import Local
from opsplit.differentiation.denoisers import step_of_denoiser
from opsplit.differentiation.system import System
from opsplit.model.blocks import Block
from opsplit.model.expression_terms import Mapped
from opsplit.model.iterate import Duals, by_term
from opsplit.model.model import Model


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
        local = Local(block, local.u, local.dual, scales.step(block))
        return local if block.facts.convex or block.subtracted else local.with_longer_step()

    @cached_property
    def _system(self) -> System:
        return self._system_of([held for held, _ in self._sides])

    def _system_of(self, blocks: Sequence[Local]) -> System:
        turns = [each for each in blocks if self._is_tangent(each.block)]
        precision = max([block.K.precision for block in self.basis.blocks] + [each.precision for each in self._maps])
        precision = max([precision, *(np.finfo(np.float32).eps for each in blocks if not each.is_symmetric)])
        return System(self.basis.space, blocks, partial(self._turn, turns) if turns else None, float(precision))

    @property
    def _maps(self) -> list:  # type: ignore[type-arg]
        return [term.F for term in self.candidate.given.nonlinear.values()]

    def _is_tangent(self, block: Block) -> bool:
        term = self.model.terms[block.term]
        return block.turn is not None or (isinstance(term, Mapped) and term.at is not None)

    def _turn(self, blocks: Sequence[Local], move: Array) -> Array:
        """Return how Σ Kᴴy changes with the point of the tangents, by a central difference."""
        basis, total = self.basis, np.zeros(self.basis.space.size)
        direction = basis.leave(basis.space.shaped(move))
        sizes = np.maximum(np.abs(self.x), 1e-2 * (float(np.abs(self.x).max()) or 1.0))
        if not norm(direction):
            return total
        length = (
            max([self.model.eps if self._maps else 0.0, np.finfo(float).eps]) ** (1 / 3)
            / np.abs(direction / sizes).max()
        )
        for local in blocks:
            block, term = local.block, self.model.terms[local.block.term]
            for sign in (1, -1):
                if block.turn is not None:
                    change = block.turn(local.dual, sign * length * direction)
                else:
                    assert isinstance(term, Mapped) and block.inner is not None
                    change = term.turn(block.inner.adjoint(local.dual), sign * length * direction)
                total += sign / (2 * length) * basis.space.flat(basis.enter_dual(change))
        return total

    @property
    def _is_strongly_convex(self) -> bool:
        plain = (block for block in self.model.blocks if block.K.is_identity and block.hessian is not None)
        return self.model.is_convex and any(
            isinstance(h.hessian, float | np.ndarray) and np.min(h.hessian) > 0 for h in plain
        )

    def adjoint(self, v: Array | None) -> tuple[Array, list[TermDuals]]:
        """Return p and each term's duals. With no v, they are those for the objective: p = 0 and μ = −y."""
        basis, blocks = self.basis, [held for held, _ in self._sides]
        if v is None:
            p, moves = np.zeros_like(self.x), [-local.dual for local in blocks]
        else:
            right = basis.space.flat(basis.enter_dual(v))
            found = self._system.solve(right)
            if any(held is not free for held, free in self._sides) and not self._is_strongly_convex:
                self._system_of([free for _, free in self._sides]).solve(right)  # it may be a corner of a flat face
            p = basis.leave(basis.space.shaped(found.move))
            moves = [local.space.shaped(move) for local, move in zip(blocks, found.duals, strict=True)]
        steps = [np.full(local.space.shape, local.step, local.space.dtype) for local in blocks]
        keys = [local.block.key for local in blocks]
        each = ([local.dual for local in blocks], moves, steps)
        by_terms = (by_term(self.model, dict(zip(keys, own, strict=True))) for own in each)
        return p, [TermDuals(*own) for own in zip(*by_terms, strict=True)]
