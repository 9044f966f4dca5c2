"""The diagonal metric: a change of variable that gives the entries of the graph form their own steps."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from opsplit.core.arrays import HUGE, Array
from opsplit.linalg.equilibration import typical
from opsplit.linalg.graph_system import Weights
from opsplit.methods.graph.form import GraphForm


class Metric:
    """The change of variable u = √factor·v, under which one step on v is factor times as long on each entry of u.

    A picture's first block is spared the passes: with c its factor, u = √(factor/c)·v, and the objective is multiplied
    by c, the `objective_scale`.
    """

    def __init__(self, form: GraphForm, factors: Array) -> None:
        self.form, self.factors, self.slices = form, factors, form.system.slices
        self.by_block = form.by_block(factors)
        """Each block's factors, as a number or in its shape."""
        self.flat: list[Weights] = [g.space.spread(own) for g, own in zip(form.groups, self.by_block, strict=True)]
        self.objective_scale = float(factors[0]) if form.image_blocks and form.model.is_convex else 1.0
        roots = [np.sqrt(own / self.objective_scale) for own in self.flat]
        self._roots: list[tuple[slice, Weights]] = list(zip(self.slices, roots, strict=True))
        if self.slices[-1].stop <= HUGE and len(roots) > 1:  # one call costs less than one for each block
            whole = np.concatenate([np.broadcast_to(root, at.stop - at.start) for at, root in self._roots])
            self._roots = [(slice(None), whole)]
        self.is_none = bool((factors == self.objective_scale).all())

    @cached_property
    def typical(self) -> float:
        return typical(self.factors / self.form.unscaled)

    def _apply(self, operation: np.ufunc, vector: Array, spare: bool) -> Array:
        if self.is_none:
            return vector
        if len(self._roots) == 1:
            return operation(vector, self._roots[0][1])  # type: ignore[no-any-return]
        result = vector if spare else np.empty_like(vector)
        for where, root in self._roots:
            operation(vector[where], root, out=result[where])
        return result

    def unscale(self, v: Array, *, spare: bool = False) -> Array:
        """Return u, given v. Given a gradient with respect to u, return that with respect to v, over c."""
        return self._apply(np.multiply, v, spare)

    def scale(self, u: Array, *, spare: bool = False) -> Array:
        """Undo `unscale`. Either may overwrite a vector that is `spare`."""
        return self._apply(np.divide, u, spare)

    def joined(self, parts: Sequence[Array]) -> Array:
        """Return `scale` of the blocks laid end to end."""
        if len(parts) == 1 or len(self._roots) == 1:
            return self.scale(parts[0] if len(parts) == 1 else np.concatenate(parts))
        result = np.empty(self.slices[-1].stop)
        for part, (where, root) in zip(parts, self._roots, strict=True):
            np.divide(part, root, out=result[where])
        return result
