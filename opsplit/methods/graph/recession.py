"""DR on the homogeneous limit of the graph form, where the data vanish and each domain is its recession cone.

Its fixed points are d − γn, for a direction d that stays in every domain and a normal n with Σ Kᵢᴴnᵢ = 0. The drift of
a run with no solution tends to one of them, but slowly along a curved cone, and each change of the steps disturbs it.
"""

import numpy as np

from opsplit.core.arrays import norm
from opsplit.core.probes import domain_point
from opsplit.core.state import State
from opsplit.methods.graph.metric import Metric
from opsplit.methods.stepper import Drift

_FAR = 1e14  # how far out a domain counts as its recession cone, relative to the run's points
_LOST = 0.5  # if less than this fraction of the drift is left, it was near no fixed point but 0
_SETTLED = 1e-10  # this strict, because a run whose solution is merely far away also comes near a fixed point
_SHARE, _MOST = 2, 50  # it takes at most half as many iterations as the run has, and at most so many


def limits_of_drift(metric: Metric, state: State) -> list[Drift]:
    """Return the fixed point near the drift z − y, if one is soon found. The run's own iterates are not affected."""
    form, system, route = metric.form, metric.form.system, metric.form.route
    if not (form.model.is_convex and route.is_direct and route.columns == 1) or route.uniform or form.losses:
        return []
    x, far = (state.z - state.y) / state.residual, _FAR * max(norm(state.y), norm(state.z))
    direction, y = system.space.full(system.space.size, 0), np.zeros_like(x)
    for _ in range(min(state.iteration // _SHARE, _MOST)):
        direction = direction + route.correction(system.curvature(direction), metric.unscale(x - y))[0]
        y = metric.scale(system.products(direction))
        reflected, points = metric.unscale(far * (2 * y - x)), []
        for block, own in zip(form.blocks, system.slices, strict=True):
            if (point := domain_point(block.op, block.K.range.shaped(reflected[own]))) is None:
                return []
            points.append(block.K.range.flat(point))
        move = metric.joined(points) / far - y
        x = x + move
        if not norm(x) > _LOST:
            return []
        if norm(move) <= _SETTLED:
            return [Drift(system.space.shaped(direction), form.blocks, form.by_key(metric.scale(y - x)))]
    return []
