"""The augmented Lagrangian as a function of x, for fixed multipliers y and steps μ, on flat real vectors.

It is φ + g. g is one plain block, which keeps its prox. φ is smooth: it has the blocks with a gradient as they are, and
for each other one the Moreau envelope of h at u + μy, less a constant:

    h(p) + ⟨y, u − p⟩ + ‖u − p‖²/(2μ),    p = prox(h, u + μy, μ),    with the gradient ŷ = y + (u − p)/μ in u.
"""

import math
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np

from opsplit.core.arrays import Array, norm
from opsplit.core.errors import OpsplitError, ProxError
from opsplit.model.blocks import Block
from opsplit.model.model import Model
from opsplit.prox.step_arrays import Step
from opsplit.prox.vjp_check import UNDEFINED

Mapping: TypeAlias = Callable[[Array], tuple[Array, Callable[[Array], Array]]]
"""From x to a point and its pullback."""


class Piece:
    """A block of φ, on the range of a nonlinear map or on x itself. `y` and `mu` are for one that is enveloped."""

    def __init__(self, block: Block, source: int) -> None:
        self.block, self.source, self.space = block, source, block.K.range
        self.is_enveloped = not block.has_gradient
        self.is_plain = block.K.is_identity and not block.is_shifted and block.K.domain == block.K.range
        self.is_separable = block.ties is None and not self.space.is_complex
        self.y, self.mu = np.zeros(self.space.size), np.ones(self.space.size)
        self.step: Step = 1.0

    def set_steps(self, mu: Array) -> None:
        """Take these steps, or their geometric means where entries have to share one."""
        block, space = self.block, self.space
        logs = np.log(mu).reshape(space.entries, -1).mean(axis=1)
        if (ties := block.ties) is not None:
            logs = (np.bincount(ties, logs) / np.bincount(ties))[ties]
        steps = np.exp(logs.clip(-400, 400)).reshape(space.shape)
        if block.concavity:
            steps = np.minimum(steps, 0.5 / block.concavity)
        self.step = float(steps.flat[0]) if block.takes_one_step else steps
        self.mu = space.spread(steps)

    def argument(self, source: Array) -> Array:
        return self.space.flat(source if self.is_plain else self.block.argument(source))

    def prox(self, w: Array) -> Array:
        return self.space.flat(self.block.prox(self.space.shaped(w), self.step))


class Mapped(NamedTuple):
    """x with each piece's argument u, and the pullback of each map. None of it depends on y or μ."""

    x: Array
    arguments: list[Array]
    pullbacks: list[Callable[[Array], Array]]


class Point:
    """φ + g at one x.

    Attributes:
        size: That of the summands of `value`, before they cancel.
        objective: The same for the functions alone, with no multiplier or penalty.
        gap: Σ‖u − p‖²/μ, which is what an update of the multipliers gains.
        proxes: p for each piece that is enveloped.
        duals: ŷ for those.
    """

    gradient: Array

    def __init__(self, mapped: Mapped, of_g: float) -> None:
        self.mapped, self.x, self.of_g = mapped, mapped.x, of_g
        self.value, self.size, self.objective, self.gap = of_g, abs(of_g), abs(of_g), 0.0
        self.proxes: dict[int, Array] = {}
        self.duals: dict[int, Array] = {}


class Lagrangian:
    """φ and g of a model. `evaluations` counts the proxes."""

    def __init__(self, model: Model) -> None:
        self.space, self.evaluations = model.space, 0
        self.maps: list[Mapping] = [lambda x: (x, lambda v: v)]
        linear = [block for block in model.blocks if block.term not in model.nonlinear]
        plain = [block for block in linear if block.K.is_identity and not block.has_gradient]
        # A nonconvex term is the worst to envelope, and a separable set such as bounds often guards a domain.
        self.kept = max(plain, key=lambda h: (not h.facts.convex, h.is_set, h.ties is None), default=None)
        self.pieces = [Piece(block, 0) for block in linear if block is not self.kept]
        for index, term in model.nonlinear.items():
            self.pieces += [Piece(block, len(self.maps)) for block in model.around(index)]
            self.maps.append(term.at)

    @property
    def enveloped(self) -> list[tuple[int, Piece]]:
        return [(index, piece) for index, piece in enumerate(self.pieces) if piece.is_enveloped]

    def release(self) -> None:
        """Envelope a convex g whose entries share a step. Its prox holds back the entries in other units."""
        if (g := self.kept) is not None and g.facts.convex and g.ties is not None:
            self.kept = None
            self.pieces.append(Piece(g, 0))

    def mapped(self, x: Array) -> Mapped:
        shaped = self.space.shaped(x)
        sources, pullbacks = zip(*[each(shaped) for each in self.maps], strict=True)
        return Mapped(x, [piece.argument(sources[piece.source]) for piece in self.pieces], [*pullbacks])

    def defined(self, x: Array) -> Mapped | None:
        """Return `mapped`, or None if a map is not defined at x."""
        try:
            mapped = self.mapped(x)
        except UNDEFINED as error:
            if isinstance(error, OpsplitError):
                raise
            return None
        return mapped if math.isfinite(sum(map(norm, mapped.arguments))) else None

    def prox(self, z: Array, steps: Step) -> Array:
        """Return the prox of g. `steps` is an array only if g is real and separable."""
        if (g := self.kept) is None:
            return z
        self.evaluations += 1
        step, shaped = steps.reshape(self.space.shape) if isinstance(steps, np.ndarray) else steps, self.space.shaped(z)
        return self.space.flat(g.prox(shaped - g.offset, step) + g.offset if g.is_shifted else g.prox(shaped, step))

    def point(self, mapped: Mapped) -> Point:
        """Return the value at a result of `prox`, with no gradient yet. It is inf or NaN outside the domain."""
        g = self.kept
        point = Point(mapped, 0.0 if g is None or g.is_set else g.value(g.argument(self.space.shaped(mapped.x))))
        for index, (piece, u) in enumerate(zip(self.pieces, mapped.arguments, strict=True)):
            if piece.is_enveloped:
                self.evaluations += 1
                point.proxes[index] = p = piece.prox(u + piece.mu * piece.y)
                pull = (residual := u - p) / piece.mu
                point.duals[index] = piece.y + pull
                own = 0.0 if piece.block.is_set else piece.block.value(piece.space.shaped(p))
                gap = float(pull @ residual)
                point.value += float(piece.y @ residual) + gap / 2
                point.size += float(np.abs(point.duals[index]) @ np.abs(u)) + gap
                point.gap += gap
            else:
                own = piece.block.value(piece.space.shaped(u))
            point.value += own
            point.size += abs(own)
            point.objective += abs(own)
        return point

    def trial(self, x: Array) -> Point | None:
        """Return `point` at x, or None if that is not finite."""
        if (mapped := self.defined(x)) is None:
            return None
        try:
            point = self.point(mapped)
        except (ProxError, ArithmeticError):
            return None
        return point if math.isfinite(point.value) else None

    def gradient(self, mapped: Mapped, duals: dict[int, Array]) -> Array:
        """Return the gradient of the Lagrangian for these duals of the enveloped pieces. At ŷ it is that of φ."""
        totals: dict[int, Array] = {}
        for index, (piece, u) in enumerate(zip(self.pieces, mapped.arguments, strict=True)):
            dual = (
                piece.space.shaped(duals[index]) if piece.is_enveloped else piece.block.gradient(piece.space.shaped(u))
            )
            own = dual if piece.is_plain else piece.block.K.adjoint(dual)
            totals[piece.source] = totals[piece.source] + own if piece.source in totals else own
        parts = [self.space.flat(mapped.pullbacks[source](total)) for source, total in totals.items()]
        return sum(parts[1:], parts[0])

    def completed(self, point: Point) -> bool:
        """Give a point its gradient, and return whether that is finite."""
        point.gradient = self.gradient(point.mapped, point.duals)
        return math.isfinite(norm(point.gradient))

    def nudged(self, point: Point, move: Array) -> tuple[list[Array], Array] | None:
        """Return how the arguments and the Lagrangian's gradient change over a small move, from either side."""
        for sign in (1.0, -1.0):
            if (mapped := self.defined(point.x + sign * move)) is None:
                continue
            if math.isfinite(norm(change := self.gradient(mapped, point.duals) - point.gradient)):
                pairs = zip(mapped.arguments, point.mapped.arguments, strict=True)
                return [u - at if sign > 0 else at - u for u, at in pairs], change if sign > 0 else -change
        return None
