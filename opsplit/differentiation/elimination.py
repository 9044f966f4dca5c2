"""Fixed rows that are solved by elimination: a pin says a·pᵢ = 0, and a link says a·(pᵢ − pⱼ) = 0.

Entries that links join share one unknown, and have none if one of them is pinned. So the flat regions of a picture
are single unknowns. Where links close a loop their multipliers are not unique, and a spanning tree takes them all.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from opsplit.core.arrays import Array

_NO_INDICES: Array = np.zeros(0, np.intp)


class Rows(NamedTuple):
    """Some pins or links: their rows in a matrix, and i, j and a for each. A pin has no j."""

    rows: Array = _NO_INDICES
    first: Array = _NO_INDICES
    second: Array = _NO_INDICES
    values: Array = np.zeros(0)


def pins_among(matrix: Any, rows: Array) -> Rows:
    """Return those of some rows that have one entry. A sparse matrix is in CSR form, and stores no zero."""
    if isinstance(matrix, np.ndarray):
        rows = rows[np.count_nonzero(matrix[rows], axis=1) == 1]
        return Rows(rows, matrix[rows].nonzero()[1], values=matrix[rows].sum(axis=1))
    rows = rows[np.diff(matrix.indptr)[rows] == 1]
    return Rows(rows, matrix.indices[matrix.indptr[rows]], values=matrix.data[matrix.indptr[rows]])


def links_among(matrix: Any, rows: Array) -> Rows:
    """Return those that are a multiple of a difference, if the matrix is sparse."""
    if isinstance(matrix, np.ndarray):
        return Rows()
    rows = rows[np.diff(matrix.indptr)[rows] == 2]
    starts = matrix.indptr[rows]
    is_link = matrix.data[starts] == -matrix.data[starts + 1]
    starts = starts[is_link]
    return Rows(rows[is_link], matrix.indices[starts], matrix.indices[starts + 1], matrix.data[starts])


class Elimination:
    """p = Zz, where z has the `count` unknowns that are left, and Z is a matrix of zeros and ones."""

    def __init__(self, size: int, pins: Sequence[Rows], links: Sequence[Rows]) -> None:
        self.size, self._pins, self._links = size, pins, links
        self._first = np.concatenate([own.first for own in links])
        self._second = np.concatenate([own.second for own in links])
        self._regions = _regions(size, self._first, self._second) if self._first.size else np.arange(size)
        pinned = self._regions[np.concatenate([own.first for own in pins])]
        self._pins_of_region = np.bincount(pinned, minlength=self._regions.max() + 1)
        is_free = self._pins_of_region == 0
        self.count = int(is_free.sum())
        self._free = np.flatnonzero(is_free[self._regions])
        self._unknowns = (is_free.cumsum() - 1)[self._regions[self._free]]

    def spread(self, z: Array) -> Array:
        """Return Zz."""
        p = np.zeros(self.size)
        p[self._free] = z[self._unknowns]
        return p

    def gathered(self, v: Array) -> Array:
        """Return Zᵀv."""
        return np.bincount(self._unknowns, v[self._free], self.count) if self._first.size else v[self._free]

    def columns(self, matrix: Any, *, squared: bool = False) -> Any:
        """Return matrix·Z. With `squared`, the entries of the matrix are squared first."""
        from scipy import sparse

        if self._free.size < self.size:
            matrix = matrix[:, self._free]
        if squared:
            matrix = matrix * matrix
        if not self._first.size:
            return matrix
        length = self._free.size
        return matrix @ sparse.csr_array((np.ones(length), self._unknowns, np.arange(length + 1)), (length, self.count))

    def multipliers(self, forces: Array) -> list[tuple[Array, Array]]:
        """Return those of each piece's pins and links that exert these forces. A region's pins take equal shares."""
        shares = (np.bincount(self._regions, forces) / np.maximum(self._pins_of_region, 1))[self._regions]
        pins_of_entry = np.bincount(np.concatenate([own.first for own in self._pins]), minlength=self.size)
        flows = self._flows(forces - pins_of_entry * shares) if self._first.size else np.zeros(0)
        by_piece = np.split(flows, np.cumsum([own.rows.size for own in self._links])[:-1])
        each = zip(self._pins, self._links, by_piece, strict=True)
        return [(shares[pins.first] / pins.values, flow / links.values) for pins, links, flow in each]

    def _flows(self, forces: Array) -> Array:
        """Return each link's force on its first entry. One in the tree bears the forces on the whole branch below."""
        size, first, second = self.size, self._first, self._second
        parents = _spanning_forest(self._regions, first, second)
        totals, ancestors = np.append(forces, 0.0), parents
        while (ancestors < size).any():  # each pass doubles the depth that has been summed
            totals, ancestors = totals + np.bincount(ancestors, totals, size + 1), ancestors[ancestors]
        signs = 1.0 * (parents[first] == second) - (parents[second] == first)
        lower = np.where(signs > 0, first, second)
        copies = np.bincount(lower, np.abs(signs), size)
        return np.asarray(signs * totals[lower] / np.maximum(copies[lower], 1))


def _graph(size: int, first: Array, second: Array) -> Any:
    from scipy import sparse

    return sparse.csr_array((np.ones(first.size), (first.astype(np.int32), second.astype(np.int32))), (size, size))


def _regions(size: int, first: Array, second: Array) -> Array:
    from scipy.sparse.csgraph import connected_components

    return np.asarray(connected_components(_graph(size, first, second), directed=False)[1], np.intp)


def _spanning_forest(regions: Array, first: Array, second: Array) -> Array:
    """Return each entry's parent. One more entry, which is its own parent, is that of the root of each region."""
    from scipy.sparse.csgraph import breadth_first_order

    top, roots = regions.size, np.empty(regions.max() + 1, np.intp)
    roots[regions] = np.arange(top)
    graph = _graph(top + 1, np.append(first, np.full(roots.size, top)), np.append(second, roots))
    parents = np.asarray(breadth_first_order(graph, top, directed=False)[1], np.intp)
    parents[top] = top
    return parents
