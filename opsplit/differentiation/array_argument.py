"""The gradient with respect to one argument that holds numbers: guesses at it, which differences confirm."""

import math
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np

from opsplit.core.arrays import Array, in_double
from opsplit.core.libraries import inward, library_of
from opsplit.differentiation.differences import Differences
from opsplit.differentiation.responses import OfHomogeneous, OfObjective, Response
from opsplit.differentiation.tree import Node


class ArrayArgument:
    """A number, a list of numbers, an array or a sparse matrix. `rebuilt` makes the node's operator, given another."""

    def __init__(self, node: Node, given: Any, rebuilt: Callable[[Any], Any], *, of_objective: bool) -> None:
        self.node, self.given, self.rebuilt, self.of_objective = node, given, rebuilt, of_objective
        self.value, self.library = inward(given), library_of(given)
        self.shape = np.shape(self.value)
        self.entries = self.value.tocoo() if hasattr(self.value, "tocsc") else None
        numbers = np.asarray(self.value if self.entries is None else self.entries.data)
        self.flat = in_double(numbers + 0.0).reshape(-1)
        self.dtype = self.flat.dtype if self.library is None else np.result_type(numbers, np.float32)

    def gradient(self) -> Any:
        """Return it in the argument's shape."""
        gradient = self._of_part(1) if self.flat.size else self.flat
        if self.flat.dtype.kind == "c" and self.flat.size:
            gradient = gradient + 1j * self._of_part(1j)
        shaped = self._shaped(gradient)
        return shaped[()] if self.entries is None else shaped

    def _shaped(self, vector: Array) -> Any:
        if (entries := self.entries) is None:
            return vector.reshape(self.shape)
        return type(entries)((vector, (entries.row, entries.col)), self.shape).asformat(self.value.format)

    def _as_given(self, vector: Array) -> Any:
        """Return other numbers in the form in which the operator holds its own."""
        array = self._shaped(vector)
        if self.library is not None:
            return self.library.outward(array.astype(self.dtype))
        if isinstance(self.given, list | tuple):
            return type(self.given)(array.tolist())
        return array if self.shape or isinstance(self.given, np.ndarray) else array.item()

    def _of_part(self, unit: complex) -> Array:
        """Return the gradient for the real part, or with the unit i for the imaginary part."""
        response = OfObjective(self.node) if self.of_objective else Response(self.node)
        return self._differences(response, unit).gradient(partial(self._guesses, unit))

    def _differences(self, response: Response, unit: complex) -> Differences:
        def rebuilt(part: Array) -> Any:
            vector = self.flat.copy()
            _part_of(vector, unit)[:] = part
            return self.rebuilt(self._as_given(vector))

        return Differences(response, rebuilt, _part_of(self.flat, unit), np.finfo(self.dtype).dtype)

    def _guesses(self, unit: complex, differences: Differences) -> Iterator[Array]:
        """Yield the cheapest first."""
        for guess in self._closed_forms():
            yield _part_of(guess.reshape(-1), unit)
        candidates = [differences]
        yield from self._by_broadcasting(differences)
        if self.of_objective:
            candidates.append(self._differences(OfHomogeneous(self.node), unit))
            yield from self._by_broadcasting(candidates[1])
        for each in candidates:
            yield each.by_owners(each.owners())

    def _by_broadcasting(self, differences: Differences) -> Iterator[Array]:
        """Yield the gradient that it has if it acts entry by entry, unless its shape rules that out."""
        owners = None if self.entries is not None else differences.response.broadcast_owners(self.shape)
        if owners is not None:
            yield differences.by_owners(owners)

    def _closed_forms(self) -> Iterator[Array]:
        """Yield the gradients that it has, up to a factor, if it is a shift, a tilt, a map or a Hessian."""
        entries = self.entries
        for node in self.node.nodes():
            if entries is None and node.u.size == math.prod(self.shape):
                yield from (node.move, self._tilt(node))
        if len(self.shape) != 2:
            return
        for edge in self.node.edges():
            if edge.K.K is not None and edge.K.K.shape == self.shape:
                yield edge.gradient() if entries is None else edge.gradient(entries).data
        for leaf in self.node.leaves():
            if self.shape == (leaf.u.size,) * 2:
                u, du = leaf.u.reshape(-1), self._tilt(leaf).reshape(-1)
                rows, columns = np.indices(self.shape, sparse=True) if entries is None else (entries.row, entries.col)
                yield du[rows] * u[columns].conj() + u[rows] * du[columns].conj()

    def _tilt(self, node: Node) -> Array:
        """Return the gradient for c in a term ⟨c, u⟩, up to its sign."""
        return node.u if self.of_objective else node.du


def _part_of(vector: Array, unit: complex) -> Array:
    return vector.real if unit == 1 else vector.imag
