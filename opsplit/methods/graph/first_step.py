"""A first step for the graph form, found from the blocks, since probing its f would cost a factorisation each time."""

import numpy as np

from opsplit.core.arrays import Array, norm
from opsplit.core.device import as_array
from opsplit.core.probes import domain_point
from opsplit.linalg.equilibration import typical
from opsplit.methods.graph.form import GraphForm
from opsplit.methods.graph.metric import Metric
from opsplit.model.blocks import Block
from opsplit.steps.scale import NOISE, moving_step, settled_point

_FAR = 1e15  # a bound beyond this stands for none
_NUDGE = 1e-4  # the share of the size over which a gradient is differenced
_OUTLIER = 1e6  # how far the least step may be below the next: probed far out, an exponential asks for next to none


def typical_step(metric: Metric, x0: Array) -> float:
    """Return the least of 1/curvature and size/gradient over the blocks, in the scaled variable."""
    form = metric.form
    if form.image_blocks and not any(form.model.curvature.strides) and (even := form.model.curvature.item(0)):
        return float(1 / even)
    squared_scaling = np.ones(x0.shape) if metric.factors is form.unscaled else form.squared_scaling
    with np.errstate(all="ignore"):
        curvature = form.model.curvature * squared_scaling
        if form.image_blocks and curvature.any():  # probes would cost many iterations, and a long step soon shortens
            return int(np.count_nonzero(curvature)) / float(curvature.sum())  # a faint part sets no step for the rest
        steps = [1 / typical(curvature)] if curvature.any() else []
        roots = [np.sqrt(factors) for factors in metric.by_block]
        for block, root in zip(form.blocks, roots, strict=True):
            if block.facts.smooth and block.facts.lipschitz:
                steps.append(1 / (block.factor * block.facts.lipschitz * typical(as_array(root)) ** 2))
        size = _size(form, np.sqrt(squared_scaling), x0)
        if not size and steps:
            return min(steps)
        size = size or 1.0
        system = form.system
        gradient = system.space.shaped(system.linear + system.curvature(system.space.flat(x0))) * np.sqrt(
            squared_scaling
        )
        if gradient.any():
            steps.append(size / _root_mean_square(gradient))
        steps += [
            _local_step(block, root, size, x0) or _probed_step(block, root, size, x0)
            for block, root in zip(form.blocks, roots, strict=True)
            if not block.is_set and not block.facts.smooth
        ]
    steps = sorted(step for step in steps if 0 < step < np.inf) or [1.0]
    return steps[-1] if form.image_blocks else max(steps[0], steps[:2][-1] / _OUTLIER)


def _local_step(block: Block, root: Array, size: float, x0: Array) -> float:
    """Return the lesser of size/gradient and 1/curvature for a block with a gradient, or 0 if they set no step.

    Its curvature has no bound, so a probe far out says nothing about the run. It is measured at the start and at the
    origin, and the longer step is taken, since either point may be far up an exponential.
    """
    if not block.has_gradient:
        return 0.0
    steps = []
    for u in (block.argument(x0), block.argument(np.zeros_like(x0))):
        near = u + _NUDGE * size * root
        if np.isfinite(block.value(u) + block.value(near)):
            gradient = block.gradient(u)
            change = (block.gradient(near) - gradient) / _NUDGE
            steps.append(size / (max(_root_mean_square(root * each) for each in (gradient, change)) or np.inf))
    return max(steps, default=0.0)


def _probed_step(block: Block, root: Array, size: float, x0: Array) -> float:
    """Return the step that moves a block's points of this size by a good part of it, or 0 if it is flat there."""
    signs = np.where(np.random.default_rng(0).random(block.K.range.shape) < 0.5, -size, size) * root
    step = moving_step(block.op, block.argument(x0) + signs) or 0.0
    return step / (block.factor * typical(as_array(root)) ** 2)


def _root_mean_square(v: Array) -> float:
    return norm(v) / float(np.sqrt(v.size))


def _median(values: Array) -> float:
    """Return the median, or 0 of no values. On a few, `np.median` takes ten times as long."""
    ordered = np.sort(values)
    return float(ordered[values.size // 2] + ordered[(values.size - 1) // 2]) / 2 if values.size else 0.0


def _size(form: GraphForm, scaling: Array, x0: Array) -> float:
    """Return how far the data put the solution from the start: to a domain or a minimiser, or else to a bound."""
    near, far = [0.0], [0.0]
    for block in (block for block in form.blocks if block.term >= 0):
        u, root = block.argument(x0), np.sqrt(form.rows(block, scaling**2))
        if (point := settled_point(block.op, u)) is not None:
            near.append(_root_mean_square((point - u) / root))
        for side in (-1e3 * _FAR, 1e3 * _FAR) if block.is_set else ():
            if (end := domain_point(block.op, np.full_like(u, side))) is not None:
                bounds = np.abs((end - u) / root)[np.abs(end) < _FAR]
                far.append(_median(bounds[bounds > NOISE * bounds.max(initial=0)]))
    return max(near) if max(near) > NOISE * max(far) else max(far)
