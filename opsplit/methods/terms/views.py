"""The problem's own terms, as a scheme that asks for them sees them: scaled, and keeping their duals."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from opsplit.core import checks
from opsplit.core.arrays import Array, in_precision_of
from opsplit.core.caching import cached_property
from opsplit.core.errors import OpsplitTypeError
from opsplit.core.probes import try_prox
from opsplit.core.properties import Properties, properties_of
from opsplit.linalg.gram_bound import gram_bound
from opsplit.linalg.part_norms import norm_on_part
from opsplit.methods.bound import Taken, Term
from opsplit.methods.terms.frames import Framed, FramedProx, framed
from opsplit.methods.terms.partwise import Partwise
from opsplit.model.blocks import Block
from opsplit.model.by_unknown import ByUnknown
from opsplit.model.model import Model


class Tracked:
    """A block for the length of a run, with its latest proxes, unscaled.

    Attributes:
        parts: The blocks of a smooth term that is kept whole, which bound its curvature without a factorisation.
        taken: The proxes of the latest iteration.
        earlier: The last prox before those, or a nonsmooth term's gradient if the scheme has taken that since.
        first_dual: The dual until there is a prox. That of a concave term is its latest slope, and that of
            a term `by_denoiser` its latest gradient.
        is_smooth: Whether a scheme may take it by its gradient.
    """

    def __init__(self, block: Block, name: object, parts: Sequence[Block] = ()) -> None:
        self.block, self.name, self.parts = block, name, parts or [block]
        self.taken: list[Taken] = []
        self.earlier: Taken | None = None
        self.first_dual: Array | None = None
        self.calls, self.is_smooth = 0, block.has_gradient or block.by_denoiser

    @cached_property
    def term(self) -> Term:
        """Made when the first prox is taken, since its workspace may cost a factorisation."""
        return Term(self.block.op)

    @property
    def last(self) -> Taken | None:
        return self.taken[-1] if self.taken else self.earlier

    @property
    def behind_frame(self) -> tuple[Block, Taken] | None:
        """For a term behind a tight frame, its block with that map, and the latest prox of that block's function."""
        prox = self.term.workspace.prox if isinstance(self.block.op, Framed) else None
        return (prox.block, prox.last) if isinstance(prox, FramedProx) and prox.last else None

    @property
    def dual(self) -> Array:
        if self.last is not None:
            return self.last.subgradient
        return self.block.K.range.zeros() if self.first_dual is None else self.first_dual


def tracked_blocks(model: Model, order: Sequence[int], *, split: bool) -> list[Tracked]:
    """Return the blocks of the terms in this order. A term stays whole if it has a prox, unless `split`."""
    tracked, space = [], model.space
    for index in (index for index in order if index >= 0):
        term, own = model.terms[index], model.parts[index]
        if not split and (block := framed(model, index)) is not None:
            tracked.append(Tracked(block, term))
            continue
        whole = not (split or any(block.subtracted for block in own))
        whole = whole and all(block.K.range.is_complex == space.is_complex for block in own)
        if whole and any(block.needs_map for block in own):
            has_prox = hasattr(term, "prox") and not properties_of(term).differentiable
            whole = has_prox and try_prox(term, space.zeros(), 1.0) is not None
        if whole:
            tracked.append(Tracked(model.whole(index), term, own if all(h.has_gradient for h in own) else ()))
        else:
            tracked += [Tracked(block, term) for block in own]
    return tracked


def _times(scaling: Array | float, v: Array) -> Array:
    """Return the product, in the precision of v."""
    if isinstance(scaling, float):
        return v if scaling == 1 else scaling * v
    return in_precision_of(v, scaling * v)


class View:
    """An `OwnTerm`. The user's x is `columns` times the run's, and the user's Kx is `rows` times the run's.

    With `copies` it keeps copies of its proxes, since a user's scheme may write to its own arrays.
    """

    def __init__(self, tracked: Tracked, columns: Array | float, rows: Array | float, *, copies: bool = False) -> None:
        self.tracked, self.block, self.columns, self.rows, self.copies = tracked, tracked.block, columns, rows, copies
        K = self.block.K
        self.plain = K.is_identity and K.range.shape == K.domain.shape
        self.concave = self.block.subtracted is not None
        self.smooth = tracked.is_smooth and not self.concave
        self.returned: Array | None = None
        self._norms_on: dict[tuple[int, int], float] = {}
        self._per_row, self._squared = 1 / rows, rows * rows

    def lengthened(self, factor: float) -> "View":
        """Return the view in which every step is `factor` times as long, without measuring the map again."""
        root = math.sqrt(factor)
        other = View(self.tracked, root * self.columns, root * self.rows, copies=self.copies)
        if self.smooth and "lipschitz" in vars(self):
            other.lipschitz = factor * self.lipschitz
        return other

    @cached_property
    def properties(self) -> Properties:
        facts, scale = self.block.facts, self.block.factor * self._squared

        def curvature() -> float | None:
            return None if facts.curvature is None else float(np.min(facts.curvature * scale))

        def lipschitz() -> float:
            return self.lipschitz if self.plain and self.smooth else (facts.lipschitz or 0) * float(np.max(scale))

        return facts.replace(
            convex=lambda: facts.convex, curvature=curvature, lipschitz=lipschitz, smooth=facts.smooth, mapped=None
        )

    @cached_property
    def norm(self) -> float:
        return 1.0 if self.plain else math.sqrt(gram_bound(self.block.K, 1 / self._squared, self.columns))

    def norm_on(self, where: slice, /) -> float:
        if self.plain or where == slice(None):
            return self.norm
        key = where.start, where.stop
        if key not in self._norms_on:
            scale = float(np.max(self._per_row)) * float(np.max(self.columns))
            self._norms_on[key] = scale * norm_on_part(self.block.K, where)
        return self._norms_on[key]

    @cached_property
    def lipschitz(self) -> float:
        if not (self.smooth and self.block.facts.smooth):
            return math.inf
        each = ((h, h.facts.lipschitz or 0.0 if h.hessian is None else h.hessian) for h in self.tracked.parts)
        return sum(h.factor * gram_bound(h.K, middle, self.columns) for h, middle in each)

    @property
    def dual(self) -> Array:
        return _times(self.rows, self.tracked.dual)

    def apply(self, x: Array, /) -> Array:
        if self.plain:
            return x
        return _times(self._per_row, self.block.product(_times(self.columns, x)))

    def adjoint(self, u: Array, /) -> Array:
        return u if self.plain else _times(self.columns, self.block.K.adjoint(_times(self._per_row, u)))

    def _unscale(self, u: Array) -> Array:
        point = _times(self.rows, u)
        return point - self.block.offset_for(point) if self.block.is_shifted else point

    def scale(self, point: Array) -> Array:
        """Return the scaled Kx for an argument of the block's function. It is the inverse of `_unscale`."""
        return _times(self._per_row, point + self.block.offset_for(point) if self.block.is_shifted else point)

    def __call__(self, u: Array, /) -> float:
        last = self.tracked.last  # scaling and unscaling could round a point out of a set
        return self.block.value(last.point if last is not None and u is self.returned else self._unscale(u))

    def gradient(self, u: Array, /) -> Array:
        gradient = self.block.gradient(point := self._unscale(u))
        if self.block.by_denoiser:
            self.tracked.first_dual, self.tracked.earlier = gradient.copy() if self.copies else gradient, None
        elif not (self.smooth or self.tracked.taken):  # it is this iteration's dual, and an earlier prox is out of date
            self.tracked.earlier, self.returned = Taken.of_gradient(point, gradient), None
        return _times(self.rows, gradient)

    def tangent(self, u: Array, /) -> Array:
        """Return the slope of a concave term. It is the dual from now on, and is kept at a kink if it can be."""
        self.tracked.first_dual = self.block.tangent(self._unscale(u), self.tracked.first_dual)
        return self.dual

    def prox(self, u: Array, step: Any, /) -> Array:
        block, tracked = self.block, self.tracked
        if not isinstance(self.rows, float) and block.takes_one_step:
            raise OpsplitTypeError(
                f"The scheme takes the prox of {self!r}, which needs one step for all its entries, but the scaling "
                "gives each its own. Take its gradient, or use scaling=Unscaled()."
            )
        given, steps = (
            self._unscale(u),
            step if isinstance(self.rows, float) and self.rows == 1 else step * self._squared,
        )
        if steps is step and np.ndim(step) and self._partwise is not None:
            point = self._partwise(given, step)
        else:
            point = tracked.term.prox(given, block.own_step(steps))
        tracked.taken.append(Taken(given.copy(), point.copy(), steps) if self.copies else Taken(given, point, steps))
        tracked.calls += 1
        self.returned = self.scale(point)
        return self.returned

    @cached_property
    def _partwise(self) -> Partwise | None:
        """A built-in scheme gives an array of steps only by unknown. An inexact prox has to keep its workspace."""
        op, is_exact = self.block.op, self.tracked.term.workspace.error is None
        return Partwise(op) if isinstance(op, ByUnknown) and is_exact and not self.copies else None

    def __getattr__(self, name: str) -> Any:
        """Forward to the user's term. Its own methods know nothing of the scaling, so its workspace is withheld."""
        if name.startswith("_") or name in ("tracked", "workspace"):
            raise AttributeError(name)
        return getattr(self.tracked.name, name)

    def __repr__(self) -> str:
        return checks.brief(self.tracked.name)
