"""The diagonal metric: a change of variable that gives the entries of the graph form their own steps."""

import math
from collections.abc import Sequence

import numpy as np

from opsplit.core.arrays import HUGE, Array
from opsplit.core.caching import cached_property
from opsplit.linalg.equilibration import typical
from opsplit.linalg.graph_system import Weights
from opsplit.methods.graph.form import GraphForm


def root_of(factors: Weights) -> Weights:
    """One factor gives a Python number, which leaves an array in its own precision."""
    return math.sqrt(factors) if isinstance(factors, float) else np.sqrt(factors)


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
        self.roots = roots = [root_of(own / self.objective_scale) for own in self.flat]
        self._roots: list[tuple[slice, Weights]] = list(zip(self.slices, roots, strict=True))
        self._root: Weights | None = roots[0] if len(roots) == 1 else None
        """The roots of all the blocks, unless that would be a huge array. One call costs less than one for each."""
        if self._root is None and (size := self.slices[-1].stop) <= HUGE:
            self._root = whole = np.empty_like(form.system.linear, shape=size)
            for where, root in self._roots:
                whole[where] = root
        self.is_none = bool((factors == self.objective_scale).all())

    @cached_property
    def typical(self) -> float:
        return typical(self.factors / self.form.unscaled)

    def _by_blocks(self, operation: np.ufunc, vector: Array, spare: bool) -> Array:
        result = vector if spare else np.empty_like(vector)
        for where, root in self._roots:
            if not (spare and type(root) is float and root == 1):
                operation(vector[where], root, out=result[where])
        return result

    def unscale(self, v: Array, *, spare: bool = False) -> Array:
        """Return u, given v. Given a gradient with respect to u, return that with respect to v, over c."""
        if self.is_none:
            return v
        return self._by_blocks(np.multiply, v, spare) if self._root is None else v * self._root

    def scale(self, u: Array, *, spare: bool = False) -> Array:
        """Undo `unscale`. Either may overwrite a vector that is `spare`."""
        if self.is_none:
            return u
        return self._by_blocks(np.divide, u, spare) if self._root is None else u / self._root

    def joined(self, parts: Sequence[Array]) -> Array:
        """Return `scale` of real blocks of any shape, laid end to end."""
        if self._root is not None:
            return self.scale(parts[0].ravel() if len(parts) == 1 else np.concatenate(parts, axis=None))
        result = np.empty_like(parts[0], shape=self.slices[-1].stop)
        for part, (where, root) in zip(parts, self._roots, strict=True):
            np.divide(part.ravel(), root, out=result[where])
        return result
