"""The two terms of the graph form, in the scaled variable:

f(u) = the least q(x) over the x with Kx = u          g(u) = Σ hᵢ(uᵢ − bᵢ)
"""

import math
from collections import deque
from collections.abc import Sequence
from dataclasses import replace
from weakref import ref

import numpy as np

from opsplit.core.arrays import Array, distance, epsilon
from opsplit.core.caching import cached_property
from opsplit.core.errors import OpsplitTypeError
from opsplit.core.properties import Properties
from opsplit.core.state import State
from opsplit.core.workspace import Workspace, joint_workspace
from opsplit.linalg.onto import curvature_bounds
from opsplit.methods.bound import Taken, Term
from opsplit.methods.graph.losses import bound_of
from opsplit.methods.graph.metric import Metric, root_of

_ROUNDINGS = 45  # the error that scaling and unscaling may leave in a point


class OnGraph:
    """f. Its prox is the linear system, and it remembers the x behind its last few results."""

    def __init__(self, metric: Metric, memory: int) -> None:
        self.form, self.metric, self.step = metric.form, metric, 0.0
        self.recent: deque[tuple[Array, Array]] = deque(maxlen=memory + (not self.form.image_blocks))

    @cached_property
    def properties(self) -> Properties:
        form = self.form
        fits = [*form.system.fits, *((loss.K, bound_of(loss)) for loss in form.losses)]
        bounds = curvature_bounds(replace(form.system, fits=fits), self.metric.flat)
        if bounds is None:
            return Properties(convex=True, indicator=not form.solved)
        return Properties(
            convex=True,
            indicator=False,
            curvature=lambda: 0 if form.losses else bounds()[0],
            lipschitz=lambda: bounds()[1],
            smooth=True,
        )

    def prox(self, v: Array, step: float, /) -> Array:
        route, metric = self.form.route, self.metric
        if step != self.step:
            self.weights, self.step = [1 / (step * factors) for factors in metric.flat], step
        if route.held is not self.weights:  # Newton steps may have used the route since
            route.hold(self.weights)
        x, products = route.solve(metric.unscale(v))
        point = metric.scale(products)
        self.recent.append((point, x))
        return point

    def variable(self, point: Array) -> Array:
        """Return the x behind a point on the graph."""
        system = self.form.system
        known = next((x for result, x in reversed(self.recent) if result is point), None)
        if known is None and len(system.blocks) == 1 and system.blocks[0].is_identity:
            known = self.metric.unscale(point)
        if known is None:
            known = min(reversed(self.recent), key=lambda each: distance(each[0], point))[1]
        return system.space.shaped(known)

    def __call__(self, v: Array, /) -> float:
        x = self.variable(v)
        return self.metric.objective_scale * sum(block.value(block.argument(x)) for block in self.form.solved)

    def gradient(self, v: Array, /) -> Array:
        system = self.form.system
        if len(system.blocks) > 1 or not system.blocks[0].is_identity:
            raise OpsplitTypeError(
                "This scheme needs a gradient, but with these terms the smooth part has none in closed form. "
                "Use PrimalDual(), or a scheme on proxes such as DouglasRachford()."
            )
        x = system.space.shaped(self.metric.unscale(v))
        gradients = (block.K.adjoint(block.gradient(block.argument(x))) for block in self.form.solved)
        return self.metric.objective_scale * self.metric.unscale(system.space.flat(sum(gradients, np.zeros_like(x))))

    def __repr__(self) -> str:
        return "the graph form's f, smooth only if one term has a map that is onto and the rest are smooth,"


class OnBlocks:
    """g. Each block's term remembers its own last proxes, unscaled.

    If it `forgets`, that is without their arguments, which are then taken to be the parts of 2y − x.
    """

    def __init__(self, metric: Metric, terms: Sequence[Term], *, forgets: bool = False) -> None:
        self.form, self.metric, self.terms, self.step = metric.form, metric, terms, 0.0
        self.forgets = forgets
        self.steps: list[Array | float] = []
        self._latest: ref[Array] | None = None

    @cached_property
    def properties(self) -> Properties:
        blocks = self.form.blocks
        known = {block.facts.convex for block in blocks}

        def curvature() -> float | None:
            each = zip(blocks, self.metric.by_block, strict=True)
            found = [(h.facts.curvature, h.factor * np.max(own)) for h, own in each]
            return None if any(c is None for c, _ in found) else min(min(c or 0, 0) * scale for c, scale in found)

        return Properties(
            convex=False if False in known else None if None in known else True,
            curvature=curvature,
            indicator=all(block.is_set for block in [h for h in blocks if h.term >= 0] or blocks),
        )

    def prox(self, v: Array, step: float, /) -> Array:
        form = self.form
        if step != self.step:
            each = zip(form.blocks, self.metric.by_block, strict=True)
            self.steps = [block.own_step(step * own) for block, own in each]
            self.step = step
        u, points = self.metric.unscale(v, spare=self.forgets), []
        for block, term, steps, where in zip(form.blocks, self.terms, self.steps, form.system.slices, strict=True):
            space = block.K.range
            given = space.shaped(u[where])
            if block.is_shifted:
                offset = block.offset_for(given)
                point = term.prox(given - offset, steps) + offset
            else:
                point = term.prox(given, steps)
            if self.forgets:
                term.forget_given()
            points.append(space.flat(point) if space.is_complex else point)
        z = self.metric.joined(points)
        self._latest = ref(z)
        return z

    def point(self, index: int, z: Array) -> Array | None:
        """Return the result of the prox that gave a block's part of z."""
        taken = self._taken(index, z)
        return None if taken is None else taken.point

    def subgradient(self, index: int, state: State) -> Array:
        """Return the subgradient of a block's function at that `point`, where there is one."""
        taken = self._taken(index, state.z)
        assert taken is not None
        if not self.forgets:
            return taken.subgradient
        block, where = self.form.blocks[index], self.form.system.slices[index]
        reflected = state.y[where] + state.y[where]
        reflected -= state.x_before[where]
        if (root := self.metric.roots[index]) != 1:
            reflected *= root
        move = block.K.range.shaped(reflected)
        if block.is_shifted:
            move -= block.offset_for(move)
        move -= taken.point
        move /= taken.step
        return move

    def _taken(self, index: int, z: Array) -> Taken | None:
        """Return the prox that gave a block's part of z, with the step on the block's function."""
        term = self.terms[index]
        is_latest = len(term.recent) == 1 or (self._latest is not None and self._latest() is z)
        taken = Taken(*term.recent[-1]) if is_latest and term.recent else term.nearest(self.part(index, z))
        return taken and Taken(taken.given, taken.point, self.step * self.metric.by_block[index])

    def part(self, index: int, v: Array) -> Array:
        """Return the point of a block's function that a vector of the run holds."""
        block, factors = self.form.blocks[index], self.metric.by_block[index] / self.metric.objective_scale
        point: Array = root_of(factors) * block.K.range.shaped(v[self.form.system.slices[index]]) - block.offset_for(v)
        return point

    def __call__(self, v: Array, /) -> float:
        total = 0.0
        for index, (block, term) in enumerate(zip(self.form.blocks, self.terms, strict=True)):
            point = self.part(index, v)
            # Scaling and unscaling leave a rounding error, which a set or a count of nonzeros would notice.
            taken = term.nearest(point)
            rounding = _ROUNDINGS * epsilon(v)
            if taken and np.allclose(taken.point, point, rounding, rounding / 10 * np.abs(block.offset).max()):
                point = taken.point
            total += block.value(point) if math.isfinite(point.real.sum()) else math.nan
        return self.metric.objective_scale * total

    def workspace(self) -> Workspace:
        return joint_workspace(self.prox, [term.workspace for term in self.terms])

    def __repr__(self) -> str:
        return " + ".join(map(repr, self.terms))
