"""A scaling of the problem's own terms: a diagonal change of x, and one of each Kx whose function is not smooth."""

import math
from collections.abc import Sequence
from typing import cast

import numpy as np

from opsplit.core.arrays import Array, norm
from opsplit.core.caching import cached_property
from opsplit.core.protocols import Run
from opsplit.linalg.action import Space
from opsplit.linalg.equilibration import filled
from opsplit.linalg.graph_system import PICTURE
from opsplit.linalg.spectrum import random_weights
from opsplit.methods.terms.sums import Concave
from opsplit.methods.terms.views import Tracked, View
from opsplit.model.model import Model
from opsplit.steps.scale import moving_step, settled_point

UNEVEN = 100  # scaling pays for its passes over the vectors once squared row or column scales differ by this ratio
_FAR, _ACROSS = 1e30, 10  # a point whose projection shows the size of a bounded set, and a long move in those sizes


def _labels(space: Space, tracked: Sequence[Tracked]) -> Array:
    """Return the finest groups of entries on which the proxes of all these blocks can take a step each."""
    ties = [each.block.ties for each in tracked if each.block.ties is not None]
    if not ties:
        return np.arange(space.entries)
    return ties[0] if all(np.array_equal(ties[0], other) for other in ties) else np.zeros(space.entries, np.intp)


class Groups:
    """The `StepGroups` of these terms. The first are those of x, and the others those of each `mapped` block's Kx."""

    cost = 0.0  # all groups move together, which is only a change of the step

    def __init__(
        self, model: Model, tracked: Sequence[Tracked], *, copies: bool, only_proxes: bool, steered: bool
    ) -> None:
        self.model, self.tracked, self.copies = model, tracked, copies
        self.only_proxes, self.steered = only_proxes, steered
        self.unscaled = [View(each, 1.0, 1.0, copies=copies) for each in tracked]
        views = [view for view in self.unscaled if not view.concave]
        self.plain = [view.tracked for view in views if view.plain and (only_proxes or not view.smooth)]
        self.mapped = [view.tracked for view in views if not view.plain and not view.smooth]
        self.spaces = [model.space, *(each.block.K.range for each in self.mapped)]

    @cached_property
    def _labels(self) -> list[Array]:
        return [*map(_labels, self.spaces, [self.plain, *([each] for each in self.mapped)])]

    @cached_property
    def counts(self) -> list[int]:
        return [int(labels.max()) + 1 for labels in self._labels]

    @cached_property
    def equilibrated(self) -> Array:
        def shared(labels: Array, values: Array) -> Array:
            means: Array = np.exp(np.bincount(labels, np.log(values).ravel()) / np.bincount(labels))
            return means

        own, (of_x, *of_ranges) = self.model.step_factors, self._labels
        columns = shared(of_x, own)
        rows = (filled(each.block.K.squares.apply(columns[of_x].reshape(own.shape))) for each in self.mapped)
        each = [columns, *map(shared, of_ranges, rows)]
        factors = np.concatenate(each)
        even = (
            self.steered
            and self.model.space.entries >= PICTURE
            and all(part.max() < UNEVEN * part.min() for part in each)
        )
        return np.ones(factors.size) if even else factors

    @property
    def image_blocks(self) -> Sequence[slice]:
        """A large problem with a norm of some Kx has its steps balanced like a picture: as a single block."""
        if self.model.space.entries < PICTURE or all(each.block.is_set for each in self.mapped):
            return ()
        return [slice(0, sum(space.size for space in self.spaces))]

    def sizes(self, vector: Array, /) -> Array:
        """Every group gets the size of the whole vector, so that entries keep their equilibrated proportions.

        A linear system makes up for steps that differ widely. Without one, the longest would hold back all the others.
        """
        return np.full(sum(self.counts), norm(vector) / math.sqrt(vector.size))

    def views(self, factors: Array | None) -> list[View]:
        """Return the terms in the variables in which one step is these factors times as long on each group."""
        if factors is None:
            return self.unscaled
        each = zip(np.split(np.sqrt(factors), np.cumsum(self.counts)[:-1]), self._labels, self.spaces, strict=True)
        columns, *rows = (
            roots[labels].reshape(space.shape) if np.ptp(roots) > 1e-12 * roots[0] else float(roots[0])
            for roots, labels, space in each
        )
        rows_of = dict(zip(self.mapped, rows, strict=True))
        return [
            View(view.tracked, columns, columns if view.plain else rows_of.get(view.tracked, 1.0), copies=self.copies)
            for view in self.unscaled
        ]


def suitable_step(views: Sequence[View], x0: Array) -> float:
    """Return 1/L, or else the least step at which a term moves a point of the data's size by a good part of it."""
    if 0 < (lipschitz := sum(view.lipschitz for view in views if view.smooth)) < math.inf:
        return 1 / lipschitz
    if all(view.properties.indicator for view in views):
        return 1.0
    # Each term is probed through a copy, so that its dual stays as it is.
    copies = [(View(Tracked(h.block, h), h.columns, h.rows), h.apply(x0), h.norm or 1.0) for h in views if not h.smooth]
    with np.errstate(all="ignore"):
        ends = ((settled_point(h, u), u, size) for h, u, size in copies)
        radius = max((norm(end - u) / size for end, u, size in ends if end is not None), default=0.0)
        radius = max(radius, norm(x0)) or 1.0
        gradient = sum((view.adjoint(view.gradient(view.apply(x0))) for view in views if view.smooth), 0 * x0)
        steps = [radius / norm(gradient)] if gradient.any() else []
        for h, u, size in copies:
            signs = np.where(np.random.default_rng(0).random(u.shape) < 0.5, -1.0, 1.0) / math.sqrt(u.size)
            if not h.properties.indicator and (step := moving_step(h, u + radius * size * signs)):
                steps.append(step / size**2)
    return min((step for step in steps if 0 < step < math.inf), default=1.0)


def tangent_step(run: Run, views: Sequence[View]) -> float | None:
    """Beside concave terms and no curvature, return the step at which their slope moves a point well across its set."""
    if not run.p or any(view.smooth and view.lipschitz for view in views):
        return None
    x = run.x0 + _FAR * random_weights(run.x0.shape)
    with np.errstate(all="ignore"):
        for view in (view for view in views if view.plain and view.properties.indicator):
            x = View(Tracked(view.block, view), view.columns, view.rows).prox(x, 1.0)
        if not norm(x) < math.sqrt(_FAR):
            return None
        concave = (View(Tracked(h.block, h), h.columns, h.rows) for h in cast(Concave, run.p).views)
        step = _ACROSS * norm(x) / (norm(Concave([*concave]).subgradient(x)) or math.inf)
    return step if 0 < step < math.inf else None
