"""Several arrays as one vector, for a scheme whose state is more than the variable."""

from collections.abc import Sequence

import numpy as np

from opsplit.core.arrays import Array


class Packing:
    """Arrays of the shapes and types of `like`, each divided by its scale, in one real vector.

    All have the precision of the first.
    """

    def __init__(self, like: Sequence[Array], scales: Sequence[float]) -> None:
        self.real = np.finfo(like[0].dtype).dtype
        types = [np.result_type(self.real, np.complex64) if part.dtype.kind == "c" else self.real for part in like]
        ends = np.cumsum([part.size * (2 if part.dtype.kind == "c" else 1) for part in like]).tolist()
        self.size, self.scales = ends[-1], scales
        self.layout = [(slice(a, b), t, p.shape) for a, b, t, p in zip([0, *ends], ends, types, like, strict=False)]

    def views(self, vector: Array) -> list[Array]:
        return [vector[where].view(dtype).reshape(shape) for where, dtype, shape in self.layout]

    def pack(self, parts: Sequence[Array]) -> Array:
        vector = np.empty_like(parts[0], self.real, shape=(self.size,))
        for view, part, scale in zip(self.views(vector), parts, self.scales, strict=True):
            np.multiply(part, 1 / scale, out=view)
        return vector
