"""The operations that are linear in their operands together, and products of two. The others are in `entrywise`."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import cached_property
from itertools import accumulate
from typing import Any

import numpy as np

from opsplit.core import checks
from opsplit.core.arrays import Array, Shape
from opsplit.core.costs import count_products
from opsplit.core.device import ARRAYS, as_array
from opsplit.core.part import Part
from opsplit.linalg import LinearMap
from opsplit.linalg.action import Action, Space
from opsplit.linalg.basis import Stored
from opsplit.linalg.fitting import action_of

MOST_NONZEROS = 2_000_000
"""A Kronecker product or a power of a sparse matrix with more nonzeros is applied without being formed."""


class Operation(Part, ABC):
    """An operand has the shape that the operation needs: broadcasting is an operation of its own."""

    is_infix = False
    is_call = False
    """Whether its text puts brackets around the operands, so that they need none of their own."""

    def is_affine_in(self, count: int) -> bool:
        """Whether it is affine if so many operands are no constants. If not, its derivative gets their values."""
        return True

    @abstractmethod
    def forward(self, *values: Any) -> Array:
        """Return the result."""

    def derivative(self, moves: Sequence[Any], values: Sequence[Any]) -> Array:
        """Return the derivative along a move of each operand. A constant's is None, which `forward` takes as 0."""
        return self.forward(*moves)

    @abstractmethod
    def adjoint(self, i: int, v: Array, values: Sequence[Any]) -> Array:
        """Return the adjoint of the derivative with respect to operand i, at v. A product reads the other's value."""

    @abstractmethod
    def matrix(self, i: int, shape: Shape, values: Sequence[Any]) -> Stored | float | None:
        """Return that derivative for an operand of this shape, flattened; or the multiple of I that it is; or None."""

    @abstractmethod
    def text(self, *operands: str) -> str: ...


class Add(Operation):
    is_infix = True

    def __init__(self, signs: tuple[int, ...]) -> None:
        self.signs = signs

    def forward(self, *values: Any) -> Array:
        total: Any = None
        for sign, value in zip(self.signs, values, strict=True):
            if value is not None:
                total = (
                    (value if sign > 0 else -value) if total is None else total + value if sign > 0 else total - value
                )
        return as_array(total)

    def adjoint(self, i: int, v: Array, values: Sequence[Any]) -> Array:
        return v if self.signs[i] > 0 else -v

    def matrix(self, i: int, shape: Shape, values: Sequence[Any]) -> float:
        return float(self.signs[i])

    def text(self, *operands: str) -> str:
        signed = " ".join(f"{'+' if sign > 0 else '-'} {each}" for sign, each in zip(self.signs, operands, strict=True))
        return signed[2:] if self.signs[0] > 0 else f"-{signed[2:]}"


class Product(Operation):
    """It is linear in each of its two operands."""

    is_infix = True

    def is_affine_in(self, count: int) -> bool:
        return count == 1

    def derivative(self, moves: Sequence[Any], values: Sequence[Any]) -> Array:
        pairs = (moves[0], values[1]), (values[0], moves[1])
        parts = [self.forward(*pair) for pair, move in zip(pairs, moves, strict=True) if move is not None]
        return sum(parts[1:], parts[0])


class Multiply(Product):
    def forward(self, *values: Any) -> Array:
        return as_array(values[0] * values[1])

    def adjoint(self, i: int, v: Array, values: Sequence[Any]) -> Array:
        return as_array(values[1 - i].conj() * v)

    def matrix(self, i: int, shape: Shape, values: Sequence[Any]) -> Stored | float:
        from scipy import sparse

        factors = values[1 - i]
        if factors.size == 1 and factors.dtype.kind != "c":
            return float(factors.item())
        return sparse.diags_array(np.broadcast_to(factors, shape).ravel(), format="csr")

    def text(self, *operands: str) -> str:
        return " * ".join(operands)


class MatMul(Product):
    """Of vectors, of matrices, or of two stacks of matrices with the same leading axes."""

    def forward(self, *values: Any) -> Array:
        count_products()
        return as_array(values[0] @ values[1])

    def adjoint(self, i: int, v: Array, values: Sequence[Any]) -> Array:
        count_products()
        other: Array = values[1 - i].conj() if values[1 - i].dtype.kind == "c" else values[1 - i]
        if other.ndim == 1:
            return as_array(np.multiply.outer(other, v) if i else np.multiply.outer(v, other))
        return as_array(other.swapaxes(-1, -2) @ v if i else v @ other.swapaxes(-1, -2))

    def matrix(self, i: int, shape: Shape, values: Sequence[Any]) -> Stored | None:
        if len(shape) > 2:
            return None
        factor = np.atleast_2d(values[0] if i else values[1].T)
        return _on_each(factor, math.prod(shape) // factor.shape[1], columns=bool(i))

    def text(self, *operands: str) -> str:
        return " @ ".join(operands)


def _on_each(K: Stored, count: int, *, columns: bool) -> Stored | None:
    """Return the matrix that applies K to each of so many columns, or rows."""
    from scipy import sparse

    if count == 1 or count * K.size > MOST_NONZEROS:
        return K if count == 1 else None
    own, identity = sparse.csr_array(K), sparse.eye_array(count, format="csr")
    return sparse.kron(own, identity, format="csr") if columns else sparse.kron(identity, own, format="csr")


class Through(Operation):
    """A map of the user's, on an operand of this shape and kind."""

    def __init__(self, map: LinearMap, shape: Shape, is_complex: bool) -> None:
        self.map, self.shape, self.is_complex = map, shape, is_complex

    @cached_property
    def action(self) -> Action:
        return action_of(self.map, Space(self.shape, is_complex=self.is_complex), None)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Through) and self.map.same_as(other.map)

    def __hash__(self) -> int:
        return hash(self.map.shape)

    def forward(self, *values: Any) -> Array:
        return self.action.apply(values[0])

    def adjoint(self, i: int, v: Array, values: Sequence[Any]) -> Array:
        return self.action.adjoint(v)

    def matrix(self, i: int, shape: Shape, values: Sequence[Any]) -> Stored | None:
        stored = self.action.stored
        return None if stored is None else _on_each(stored, self.action.columns, columns=True)

    def text(self, *operands: str) -> str:
        return f"{operands[0]}.through(<{'x'.join(map(str, self.map.shape))} map>)"


class Join(Operation):
    """The entries of its operands, one after another."""

    is_call = True

    @abstractmethod
    def sizes(self, shape: Shape) -> list[int]:
        """Return the number of entries that each operand gives to a result of this shape."""


class Stack(Join):
    """Along a new first axis."""

    def __init__(self, count: int) -> None:
        self.count = count

    def forward(self, *values: Any) -> Array:
        shape = np.broadcast_shapes(*{value.shape for value in values if value is not None})
        return np.stack([np.broadcast_to(0.0 if value is None else value, shape) for value in values])

    def adjoint(self, i: int, v: Array, values: Sequence[Any]) -> Array:
        return v[i, ...]

    def matrix(self, i: int, shape: Shape, values: Sequence[Any]) -> Stored:
        from scipy import sparse

        size = math.prod(shape)
        return sparse.eye_array(self.count * size, size, k=-i * size, format="csr")

    def text(self, *operands: str) -> str:
        return f"stack({', '.join(operands)})"

    def sizes(self, shape: Shape) -> list[int]:
        return [math.prod(shape[1:])] * self.count


class Concatenate(Join):
    """Expressions of these shapes, flattened and laid end to end."""

    def __init__(self, shapes: tuple[Shape, ...]) -> None:
        self.shapes = shapes
        self.starts = [0, *accumulate(map(math.prod, shapes))]

    def forward(self, *values: Any) -> Array:
        return np.concatenate(values, axis=None)

    def adjoint(self, i: int, v: Array, values: Sequence[Any]) -> Array:
        return v[self.starts[i] : self.starts[i + 1]].reshape(self.shapes[i])

    def matrix(self, i: int, shape: Shape, values: Sequence[Any]) -> Stored:
        from scipy import sparse

        return sparse.eye_array(self.starts[-1], math.prod(shape), k=-self.starts[i], format="csr")

    def text(self, *operands: str) -> str:
        return f"[{', '.join(operands)}]"

    def sizes(self, shape: Shape) -> list[int]:
        return [*map(math.prod, self.shapes)]


class Rearrangement(Operation):
    """Each entry of the result is one of the operand, whose shape is `shape`."""

    shape: Shape

    def matrix(self, i: int, shape: Shape, values: Sequence[Any]) -> Stored | float:
        from scipy import sparse

        rows = self.sources.size
        return sparse.csr_array((np.ones(rows), self.sources, np.arange(rows + 1)), shape=(rows, math.prod(self.shape)))

    @cached_property
    def sources(self) -> Array:
        """The flat index from which each entry comes."""
        return self.forward(np.arange(math.prod(self.shape)).reshape(self.shape)).flatten()


class Reshape(Rearrangement):
    def __init__(self, shape: Shape, to: Shape) -> None:
        self.shape, self.to = shape, to

    def forward(self, *values: Any) -> Array:
        return np.reshape(values[0], self.to)

    def adjoint(self, i: int, v: Array, values: Sequence[Any]) -> Array:
        return v.reshape(self.shape)

    def matrix(self, i: int, shape: Shape, values: Sequence[Any]) -> float:
        return 1.0

    def text(self, *operands: str) -> str:
        return f"{operands[0]}.reshape({', '.join(map(str, self.to)) or ()})"


class Transpose(Rearrangement):
    def __init__(self, shape: Shape) -> None:
        self.shape = shape

    def forward(self, *values: Any) -> Array:
        return np.transpose(values[0])

    def adjoint(self, i: int, v: Array, values: Sequence[Any]) -> Array:
        return v.T

    def text(self, *operands: str) -> str:
        return f"{operands[0]}.T"


class Broadcast(Rearrangement):
    def __init__(self, shape: Shape, to: Shape) -> None:
        self.shape, self.to = shape, to

    def forward(self, *values: Any) -> Array:
        return np.broadcast_to(values[0], self.to)

    def adjoint(self, i: int, v: Array, values: Sequence[Any]) -> Array:
        padded = (1,) * (len(self.to) - len(self.shape)) + self.shape
        return np.reshape(v.sum(axis=tuple(axis for axis, side in enumerate(padded) if side == 1)), self.shape)

    def text(self, *operands: str) -> str:
        return operands[0]


class Sum(Operation):
    """Over these axes of an operand of this shape. It is the adjoint of broadcasting."""

    def __init__(self, shape: Shape, axes: tuple[int, ...]) -> None:
        self.shape, self.axes = shape, axes

    @cached_property
    def spread(self) -> Broadcast:
        return Broadcast(tuple(1 if axis in self.axes else side for axis, side in enumerate(self.shape)), self.shape)

    def forward(self, *values: Any) -> Array:
        return as_array(values[0].sum(axis=self.axes))

    def adjoint(self, i: int, v: Array, values: Sequence[Any]) -> Array:
        return self.spread.forward(v.reshape(self.spread.shape))

    def matrix(self, i: int, shape: Shape, values: Sequence[Any]) -> Stored:
        spreading: Any = self.spread.matrix(i, self.spread.shape, values)
        return spreading.T.tocsr()

    def text(self, *operands: str) -> str:
        axes = self.axes[0] if len(self.axes) == 1 else self.axes
        return f"{operands[0]}.sum({'' if len(self.axes) == len(self.shape) else axes})"


class Index(Rearrangement):
    def __init__(self, shape: Shape, key: tuple[Any, ...]) -> None:
        self.shape, self.key = shape, key
        self.is_basic = not any(isinstance(each, ARRAYS) for each in key)
        """Whether it picks no entry twice."""

    def forward(self, *values: Any) -> Array:
        return as_array(values[0][self.key])

    def adjoint(self, i: int, v: Array, values: Sequence[Any]) -> Array:
        spread = np.zeros_like(v, order="C", shape=self.shape)
        if self.is_basic:
            spread[self.key] = v
        else:
            np.add.at(spread.reshape(-1), self.sources, v.ravel())
        return spread

    def text(self, *operands: str) -> str:
        return f"{operands[0]}[{', '.join(map(_index_text, self.key))}]"


def _index_text(index: object) -> str:
    if not isinstance(index, slice):
        return "..." if index is Ellipsis else checks.brief(index)
    ends = (index.start, index.stop) if index.step is None else (index.start, index.stop, index.step)
    return ":".join("" if each is None else str(each) for each in ends)
