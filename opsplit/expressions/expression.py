"""`Variable`, and the arithmetic that makes expressions of it."""

from __future__ import annotations

import math
import sys
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, NoReturn, TypeAlias
from uuid import uuid4

import numpy as np
from numpy.lib.array_utils import normalize_axis_tuple
from numpy.typing import ArrayLike, DTypeLike

from opsplit.core import checks
from opsplit.core.arrays import FLOATS, Array, Shape
from opsplit.core.caching import cached_property
from opsplit.core.device import DeviceArray
from opsplit.core.errors import OpsplitError, OpsplitTypeError, OpsplitValueError
from opsplit.core.libraries import inward
from opsplit.expressions import entrywise, foreign
from opsplit.expressions import operations as ops
from opsplit.expressions.graph import Node, text_of, walk
from opsplit.linalg import MatrixLike, as_map
from opsplit.linalg.interface import SparseMatrix

Operand: TypeAlias = "Expression | Array"

_FEW = 32  # up to so many unknowns, two of one name are found as an expression is built. Otherwise Problem finds them


class Expression(Node):
    """An array that depends on some `Variable`s. `compose(op, expression)` makes a term of it.

    You get one by arithmetic on unknowns, which follows NumPy's rules: `+`, `-`, `*`, `/`, `@`, `**`, `abs(u) ** 2`,
    indexing, `.T`, `.reshape`, `.sum`, `.through` and `stack`. `np.dot`, `np.sum`, `np.stack` and arithmetic with a
    pandas `Series` give expressions too. For a `DataFrame` A, write `A.to_numpy() @ u`.

    These functions of each entry take real or complex expressions: NumPy's `square`, `sqrt`, `exp`, `expm1`, `exp2`,
    `log`, `log1p`, `log2`, `log10`, and `sin`, `cos`, `tan`, `sinh`, `cosh`, `tanh` with their inverses. These take
    real ones: NumPy's `cbrt`, `logaddexp` and `arctan2`, and `scipy.special.expit`.

    A comparison such as `u >= 0` is an error. A constraint is a set around an expression: `compose(Box(lower=0), u)`.

    Attributes:
        shape: The shape of its value.

    Example:
        >>> import numpy as np
        >>> from opsplit import Variable
        >>> u = Variable("u", 4)
        >>> np.exp(u[1:] - u[:-1]).shape
        (3,)
    """

    __array_ufunc__ = foreign.Ufuncs()
    __pandas_priority__ = 10_000  # so that the arithmetic of a Series or a DataFrame gives way

    def __init__(self, operation: ops.Operation, operands: tuple[Operand, ...], shape: Shape, is_complex: bool) -> None:
        super().__init__(operation, operands, shape, is_complex)
        self._few_unknowns = self._if_few()

    def _if_few(self) -> dict[str, Variable] | None:
        """Return the unknowns if they are few. To keep them all in every partial sum would take quadratic time."""
        known = [each._few_unknowns for each in self.inputs]
        if None in known:
            return None
        with _naming(self):
            found: dict[str, Variable] = {}
            for operand, own in zip(self.inputs, known, strict=True):
                _add_unknowns(found, own.values(), operand)
        return found if len(found) <= _FEW else None

    @property
    def ndim(self) -> int:
        """The number of axes."""
        return len(self.shape)

    @property
    def size(self) -> int:
        """The number of entries."""
        return math.prod(self.shape)

    @cached_property
    def unknowns(self) -> dict[str, Variable]:
        """Its unknowns by name, in the order in which they first appear."""
        return self._few_unknowns or unknowns_of([self])

    @property
    def nonlinear_nodes(self) -> list[Expression]:
        """Its products of unknowns and its functions of each entry, in the order of its `steps`."""
        nodes = walk([self], lambda node: not node.is_affine)
        return [node for node in nodes if not node.operation.is_affine_in(len(node.inputs))]

    def __add__(self, other: Expression | ArrayLike) -> Expression:
        return _sum(self, other, 1)

    def __radd__(self, other: ArrayLike) -> Expression:
        return _sum(other, self, 1)

    def __sub__(self, other: Expression | ArrayLike) -> Expression:
        return _sum(self, other, -1)

    def __rsub__(self, other: ArrayLike) -> Expression:
        return _sum(other, self, -1)

    def __neg__(self) -> Expression:
        return _node(ops.Add((-1,)), (self,), self.shape)

    def __pos__(self) -> Expression:
        return self

    def __mul__(self, other: Expression | ArrayLike) -> Expression:
        return _node(ops.Multiply(), *_broadcast("{} * {}", self, other))

    def __rmul__(self, other: ArrayLike) -> Expression:
        return _node(ops.Multiply(), *_broadcast("{} * {}", other, self))

    def __truediv__(self, other: Expression | ArrayLike) -> Expression:
        with _naming("{} / {}", self, other):
            if not isinstance(divisor := _operand(other), Expression) and not divisor.all():
                raise OpsplitValueError("A constant divisor must have no zero.")
        if isinstance(divisor, Expression):
            return self._of_entries(entrywise.Quotient(), self, divisor)
        product = self * (1 / divisor)
        product._remember([("divisor", other)])
        return product

    def __rtruediv__(self, other: ArrayLike) -> Expression:
        return self._of_entries(entrywise.Quotient(), other, self)

    def __pow__(self, exponent: Expression | ArrayLike) -> Expression:
        with _naming("{} ** {}", self, exponent):
            k = _operand(exponent)
        if isinstance(k, Expression) or k.shape or k.dtype.kind == "c" or k.item() not in (0, 1, 2):
            return self._of_entries(entrywise.Power(), self, exponent)
        if k == 2:
            return self._of_entries(entrywise.Square(), self)
        return self if k == 1 else 0 * self + 1

    def __rpow__(self, base: ArrayLike) -> Expression:
        power = self._of_entries(entrywise.Power(), base, self)
        if not power.is_complex and power.operands[0].min() < 0:
            raise OpsplitValueError(f"In {checks.brief(power)}: A negative base has no real powers. Make it complex.")
        return power

    def __abs__(self) -> foreign.Modulus:
        square = _node(entrywise.SquaredModulus(), (self,), self.shape, is_real=True) if self.is_complex else self**2
        return foreign.Modulus(self, square)

    @staticmethod
    def _of_entries(operation: entrywise.Entrywise, *values: object) -> Expression:
        node = _node(operation, *_broadcast(operation.text(*["{}"] * len(values)), *values))
        if node.is_complex and not operation.takes_complex:
            raise OpsplitTypeError(f"{checks.brief(node)} has a complex operand, but it takes real numbers.")
        return node

    def __matmul__(self, other: Expression | ArrayLike | SparseMatrix) -> Expression:
        return _matmul(self, other)

    def __rmatmul__(self, other: ArrayLike | SparseMatrix) -> Expression:
        return _matmul(other, self)

    def __getitem__(self, key: Any) -> Expression:
        index = ops.Index(self.shape, tuple(map(_index, key if isinstance(key, tuple) else (key,))))
        with _naming(index.text("{}"), self):
            return _node(index, (self,), index.forward(np.broadcast_to(False, self.shape)).shape)

    def __iter__(self) -> Iterator[Expression]:
        if not self.shape:
            raise OpsplitTypeError(f"{self!r} is one number, so it has no rows.")
        return (self[i] for i in range(self.shape[0]))

    @property
    def T(self) -> Expression:
        """The transpose, which is not conjugated."""
        return self if self.ndim < 2 else _node(ops.Transpose(self.shape), (self,), self.shape[::-1])

    def reshape(self, *shape: int | Sequence[int]) -> Expression:
        """Return the same entries in another shape, row by row."""
        with _naming(f"{{}}.reshape({', '.join(map(str, shape))})", self):
            sides: Any = shape
            to = np.broadcast_to(False, self.shape).reshape(*sides).shape
        return self if to == self.shape else _node(ops.Reshape(self.shape, to), (self,), to)

    def sum(self, axis: int | Sequence[int] | None = None, *, keepdims: bool = False) -> Expression:
        """Return the sum over some axes, or over all. With `keepdims`, those stay, each with one entry."""
        with _naming(f"{{}}.sum({'' if axis is None else checks.brief(axis)})", self):
            axes = tuple(range(self.ndim) if axis is None else sorted(normalize_axis_tuple(axis, self.ndim)))
        if not axes:
            return self
        operation = ops.Sum(self.shape, axes)
        total = _node(operation, (self,), tuple(side for each, side in enumerate(self.shape) if each not in axes))
        return total.reshape(operation.spread.shape) if keepdims else total

    def through(self, K: MatrixLike) -> Expression:
        """Return K times this, for a dense or sparse matrix, or a SciPy or PyLops operator.

        K acts on the flattened array, or on each column of a matrix that has a row for each column of K. The result
        has PyLops' `dimsd` for its shape, and is otherwise flat or has those columns.
        """
        with _naming("{}.through(K)", self):
            operation = ops.Through(as_map("K", K), self.shape, self.is_complex)
            if not operation.map.is_matched:
                raise OpsplitValueError(
                    "A map with matched=False has no place in an expression. Use compose(op, K, b)."
                )
            node = Expression(operation, (self,), operation.action.range.shape, operation.action.range.is_complex)
        node._remember([("K", K)])
        return node

    def __ge__(self, other: object) -> NoReturn:
        raise foreign.no_constraint(self, ">=", other)

    def __gt__(self, other: object) -> NoReturn:
        raise foreign.no_constraint(self, ">", other)

    def __le__(self, other: object) -> NoReturn:
        raise foreign.no_constraint(self, "<=", other)

    def __lt__(self, other: object) -> NoReturn:
        raise foreign.no_constraint(self, "<", other)

    def __array_function__(self, function: Callable[..., Any], _: object, given: Any, options: dict[str, Any]) -> Any:
        if function is np.stack and len(given) == 1 and options in ({}, {"axis": 0}):
            return stack(*given[0])
        return foreign.by_function(self, function, given, options)

    def __array__(self, dtype: object = None, copy: object = None) -> Array:
        """Refuse. Only SciPy's sparse matrices ask in order to give way, which they do for an array of one object."""
        if not sys._getframe(1).f_globals.get("__name__", "").startswith("scipy.sparse._"):
            raise foreign.no_array(self)
        return np.empty((), object)


class Variable(Expression):
    """An unknown with a name and a shape. Arithmetic on it gives an `Expression`, and `result[u]` is its value.

    Args:
        name: No other unknown of the problem may have it.
        shape: A length, or the lengths of several axes. The shape `()` is a number.
        dtype: `float` or `complex`, or NumPy's type for either in 32 bits.

    Example:
        >>> from opsplit import Problem, Variable, solve
        >>> from opsplit.prox import SquaredNorm, compose
        >>> slope, offset = Variable("slope", ()), Variable("offset", ())
        >>> result = solve(Problem(compose(SquaredNorm(), slope * [0, 1, 2] + offset - [1, 3, 5])))
        >>> print(f"{result[slope]:.3f} {result[offset]:.3f}")
        2.000 1.000
    """

    operation, operands, inputs, is_affine = ops.Add(()), (), (), True
    __reduce__ = object.__reduce__

    def __init__(self, name: str, shape: int | Sequence[int], dtype: DTypeLike = float) -> None:
        self.name = checks.text("name", name)
        sides = shape if isinstance(shape, Sequence | np.ndarray) and not isinstance(shape, str) else (shape,)
        self.shape = tuple(checks.integer(f"The shape of {name}", side, at_least=1) for side in sides)
        try:
            self.dtype = np.dtype(dtype)
        except TypeError as error:
            raise OpsplitTypeError(f"The dtype of {name} must be float or complex, but got {dtype!r}.") from error
        if self.dtype not in FLOATS:
            raise OpsplitTypeError(
                f"The dtype of {name} must be float or complex, of 32 or 64 bits, but got {dtype!r}."
            )
        self.is_complex = self.dtype.kind == "c"
        self._identity = uuid4().int  # it tells two of one name apart, and survives a copy

    @property
    def _few_unknowns(self) -> dict[str, Variable]:  # type: ignore[override]
        return {self.name: self}

    def _is_like(self, other: Node) -> bool:
        return isinstance(other, Variable) and (self.name, self.shape, self.dtype) == (
            other.name,
            other.shape,
            other.dtype,
        )

    def __hash__(self) -> int:
        return hash(self.name)

    @property
    def _text(self) -> str:
        return self.name

    def __repr__(self) -> str:
        return self.name


def stack(*expressions: Expression | ArrayLike) -> Expression:
    """Join expressions along a new first axis. They are broadcast to one shape, and some may be constant.

    Raises:
        OpsplitTypeError: If all of them are constant. Use `np.stack` for arrays.
        OpsplitValueError: If their shapes do not broadcast.

    Example:
        >>> from opsplit import Variable, stack
        >>> stack(Variable("u", 3), Variable("v", 3)).shape
        (2, 3)
    """
    if len(expressions) == 1 and isinstance(expressions[0], list | tuple):
        expressions = tuple(expressions[0])
    if not any(isinstance(each, Expression) for each in expressions):
        raise OpsplitTypeError("stack needs at least one expression, as in stack(u, v). For arrays, use np.stack.")
    operands, shape, given = _broadcast(f"stack({', '.join(['{}'] * len(expressions))})", *expressions)
    return _node(ops.Stack(len(operands)), operands, (len(operands), *shape), given)


def concatenated(expressions: Sequence[Expression]) -> Expression:
    """Return the entries of some expressions, end to end in a vector."""
    operation = ops.Concatenate(tuple(each.shape for each in expressions))
    return _node(operation, expressions, (operation.starts[-1],))


def unknowns_of(expressions: Sequence[Expression]) -> dict[str, Variable]:
    """Return the unknowns by name, in the order in which they first appear."""
    found: dict[str, Variable] = {}
    for node in walk(expressions, lambda node: node._few_unknowns is None):
        _add_unknowns(found, (node._few_unknowns or {}).values(), node)
    return found


def _add_unknowns(found: dict[str, Variable], unknowns: Iterable[Variable], where: Expression) -> None:
    for unknown in unknowns:
        if found.setdefault(unknown.name, unknown)._identity != unknown._identity:
            raise OpsplitValueError(
                f"Two unknowns have the name {unknown.name!r}, the second in {checks.brief(where)}. Rename one, or "
                "use the same Variable in both places."
            )


@contextmanager
def _naming(form: str | Expression, *operands: object) -> Iterator[None]:
    """Begin an error with the expression in which it arose."""
    try:
        yield
    except (OpsplitError, ValueError, IndexError, TypeError) as error:
        where = form.format(*map(text_of, operands)) if isinstance(form, str) else checks.brief(form)
        kind = OpsplitTypeError if isinstance(error, TypeError) else OpsplitValueError
        shapes = ", ".join(f"{each!r} has shape {each.shape}" for each in operands if isinstance(each, Expression))
        raise kind(
            f"In {where}: " + (str(error) if isinstance(error, OpsplitError) else f"{error}; {shapes}.")
        ) from error


def _operand(value: object) -> Operand:
    if isinstance(value, Expression):
        return value
    if isinstance(value, foreign.Modulus):
        value.refuse()
    if hasattr(value, "matvec") or hasattr(value, "tocsc"):
        raise OpsplitTypeError("A sparse matrix or an operator K acts on an expression u as u.through(K).")
    return checks.array("A constant", value)


def _index(key: object) -> object:
    if isinstance(key := inward(key), DeviceArray):
        raise OpsplitTypeError(f"The index {key} is on a device. Index an expression with a list or a NumPy array.")
    return np.array(key) if isinstance(key, Sequence | np.ndarray) else key


def _node(
    operation: ops.Operation,
    operands: Sequence[Operand],
    shape: Shape,
    given: Sequence[object] = (),
    *,
    is_real: bool = False,
) -> Expression:
    """`given` are the operands as the user wrote them."""
    if 0 in shape:
        raise OpsplitValueError(f"It has no entries: its shape is {shape}.")
    is_complex = any(each.is_complex if isinstance(each, Expression) else each.dtype.kind == "c" for each in operands)
    node = Expression(operation, tuple(operands), shape, is_complex and not is_real)
    for i, each in enumerate(given):
        if not isinstance(each, Expression | np.ndarray):
            node._remember([*node._originals.items(), (i, each)])
    return node


def _widened(operand: Operand, shape: Shape) -> Operand:
    if operand.shape == shape or not isinstance(operand, Expression):
        return operand
    return _node(ops.Broadcast(operand.shape, shape), (operand,), shape)


def _broadcast(form: str, *values: object) -> tuple[list[Operand], Shape, tuple[object, ...]]:
    """Return operands in which every expression has the shape that they all broadcast to; that shape; and `values`."""
    with _naming(form, *values):
        operands = [*map(_operand, values)]
        try:
            shape = np.broadcast_shapes(*{each.shape for each in operands})
        except ValueError:
            shapes = " and ".join(str(each.shape) for each in operands)
            raise OpsplitValueError(f"The shapes {shapes} do not broadcast. Index or reshape one of them.") from None
    return [_widened(each, shape) for each in operands], shape, values


def _sum(left: object, right: object, sign: int) -> Expression:
    return _node(ops.Add((1, sign)), *_broadcast("{} + {}" if sign > 0 else "{} - {}", left, right))


def _matmul(*given: object) -> Expression:
    with _naming("{} @ {}", *given):
        left, right = map(inward, given)
        is_sparse = [hasattr(each, "tocsc") and not hasattr(each, "matvec") for each in (left, right)]
        a, b = (each if stays else _operand(each) for each, stays in zip((left, right), is_sparse, strict=True))
        deepest = 2 if any(is_sparse) else math.inf
        if not 0 < min(a.ndim, b.ndim) <= max(a.ndim, b.ndim) <= deepest or a.shape[-1] != b.shape[-min(b.ndim, 2)]:
            raise OpsplitValueError(f"The shapes {a.shape} and {b.shape} do not fit. Transpose or reshape one of them.")
        shape = (*np.broadcast_shapes(a.shape[:-2], b.shape[:-2]), *a.shape[-2:-1], *b.shape[1:][-1:])
    if any(is_sparse):
        mapped: Expression = right.through(left) if is_sparse[0] else left.T.through(right.T)
        mapped._remember([("K", given[0]) if is_sparse[0] else ("K.T", given[1])])
        return (mapped if is_sparse[0] else mapped.reshape(shape[::-1]).T).reshape(shape)
    if max(a.ndim, b.ndim) > 2 or (a.ndim, b.ndim) == (1, 2):
        rows, columns = (a.reshape(1, -1) if a.ndim == 1 else a), (b.reshape(-1, 1) if b.ndim == 1 else b)
        batch = np.broadcast_shapes(rows.shape[:-2], columns.shape[:-2])
        operands = [_widened(each, (*batch, *each.shape[-2:])) for each in (rows, columns)]
        return _node(ops.MatMul(), operands, (*batch, rows.shape[-2], columns.shape[-1]), given).reshape(shape)
    return _node(ops.MatMul(), (a, b), shape, given)
