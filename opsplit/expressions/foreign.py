"""What NumPy's and pandas' functions make of an expression: the expression, or an error that says what to write."""

import operator
from collections.abc import Callable
from typing import Any, NoReturn

import numpy as np

from opsplit.core import checks
from opsplit.core.errors import OpsplitTypeError
from opsplit.expressions.entrywise import FUNCTIONS, Function
from opsplit.expressions.graph import Node, text_of

_ARITHMETIC = (
    "An expression is made by +, -, *, /, @, **, indexing, .T, .reshape, .sum, .through, stack, and smooth functions "
    "of each entry such as np.exp."
)
_BINARY = {
    np.add: "add",
    np.subtract: "sub",
    np.multiply: "mul",
    np.divide: "truediv",
    np.matmul: "matmul",
    np.power: "pow",
    np.float_power: "pow",
}
_UNARY: dict[np.ufunc, Callable[[Any], Any]] = {
    np.negative: operator.neg,
    np.positive: operator.pos,
    np.absolute: abs,
    np.square: lambda u: u**2,
    np.reciprocal: lambda u: 1 / u,
}
_COMPARISONS = {np.greater_equal: ">=", np.greater: ">", np.less_equal: "<=", np.less: "<"}


def no_constraint(left: object, symbol: str, right: object) -> OpsplitTypeError:
    """Return the error for an inequality."""
    greater, lesser = (left, right) if ">" in symbol else (right, left)
    if not isinstance(greater, Node):
        term = f"Box(upper={checks.brief(greater)}), {checks.brief(lesser)}"
    elif not isinstance(lesser, Node):
        term = f"Box(lower={checks.brief(lesser)}), {checks.brief(greater)}"
    else:
        term = f"NonNegative(), {checks.brief(greater)} - {text_of(lesser, in_a_sum=True)}"
    return OpsplitTypeError(
        f"{checks.brief(left)} {symbol} {checks.brief(right)} is no term. Write a constraint as compose({term})."
    )


def no_expression(what: str, operand: Node) -> OpsplitTypeError:
    """Return the error for a function that no expression can hold."""
    u = checks.brief(operand)
    return OpsplitTypeError(
        f"{what} is no expression. {_ARITHMETIC} Any other function goes around it as an operator, as in "
        f"compose(SquaredNorm(), {u}) or compose(L1(), {u})."
    )


def no_array(operand: Node) -> OpsplitTypeError:
    """Return the error for a library that wants an expression's entries."""
    u = text_of(operand)
    return OpsplitTypeError(
        f"{u} is an expression, not an array of numbers. Write A.to_numpy() @ {u} for a DataFrame or a Series, "
        f"{u}.through(K) for a SciPy or PyLops operator, stack(...) to join expressions, and compose(op, {u}) for a "
        "term. After a solve, result[u] is the value of an unknown u."
    )


class Modulus:
    """`abs(u)`, which has a kink at zero. Its powers from the second on are expressions, and nothing else is."""

    def __init__(self, operand: Node, square: Any) -> None:
        self.operand, self.square = operand, square

    def __pow__(self, exponent: float) -> Any:
        if isinstance(exponent, Node) or not np.all(checks.array("The exponent", exponent, real=True) >= 2):
            self.refuse()
        return self.square ** np.divide(exponent, 2)

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        if method != "__call__" or options or inputs[0] is not self or ufunc not in (np.square, np.power):
            self.refuse()
        return self.square if ufunc is np.square else self ** inputs[1]

    def refuse(self, *_: object, **__: object) -> NoReturn:
        u = checks.brief(self.operand)
        raise OpsplitTypeError(
            f"abs({u}) is not smooth, so it is no expression. Write abs({u}) ** 2 for its square, compose(L1(), {u}) "
            f"for its sum, or compose(Box(-r, r), {u}) for a bound on it."
        )

    __add__ = __radd__ = __sub__ = __rsub__ = __mul__ = __rmul__ = __truediv__ = __rtruediv__ = __neg__ = refuse
    __matmul__ = __rmatmul__ = __rpow__ = __lt__ = __le__ = __gt__ = __ge__ = __getitem__ = refuse
    __array__ = __array_function__ = sum = reshape = through = refuse
    T = property(refuse)

    def __repr__(self) -> str:
        return f"abs({self.operand!r})"


class Ufuncs:
    """An `__array_ufunc__` for NumPy, which asks the class. A masked array asks an instance, and gives way to None."""

    def __get__(self, instance: object, owner: type) -> Any:
        return _by_ufunc if instance is None else None


def _by_ufunc(operand: Any, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
    """Return what a ufunc gives. An array's own operators come this way too."""
    if "out" in options:
        raise OpsplitTypeError(
            f"An array cannot hold the expression {checks.brief(operand)}. Write a = a + u for a += u."
        )
    if method == "__call__" and not options:
        if ufunc in _BINARY and inputs[0] is operand:
            return getattr(operand, f"__{_BINARY[ufunc]}__")(inputs[1])
        if ufunc in _BINARY:
            return getattr(operand, f"__r{_BINARY[ufunc]}__")(inputs[0])
        if ufunc in _UNARY:
            return _UNARY[ufunc](operand)
        if ufunc.__name__ in FUNCTIONS:
            return operand._of_entries(Function(ufunc.__name__), *inputs)
        if ufunc in (np.equal, np.not_equal):
            same = all(isinstance(each, Node) for each in inputs) and inputs[0] == inputs[1]
            return same == (ufunc is np.equal)
        if ufunc in _COMPARISONS:
            raise no_constraint(inputs[0], _COMPARISONS[ufunc], inputs[1])
    raise no_expression(f"{ufunc.__name__} of {checks.brief(operand)}", operand)


def by_function(operand: Any, function: Callable[..., Any], given: tuple[Any, ...], options: dict[str, Any]) -> Any:
    """Return what another of NumPy's functions gives."""
    if function is np.dot and len(given) == 2 and not options:
        left, right = (each if isinstance(each, Node) else checks.floats("A constant", each) for each in given)
        if not (left.shape and right.shape):
            return left * right  # type: ignore[operator]
        if len(right.shape) <= 2:  # beyond that, dot and @ pair other axes
            return left @ right  # type: ignore[operator]
    if len(given) == 1 and not options:
        attributes = {np.shape: "shape", np.ndim: "ndim", np.size: "size", np.transpose: "T"}
        if function in attributes:
            return getattr(operand, attributes[function])
        if function is np.ravel:
            return operand.reshape(-1)
    if function is np.sum and 0 < len(given) <= 2 and {*options} <= {"axis", "keepdims"}:
        return operand.sum(*given[1:], **options)
    if function is np.reshape and len(given) == 2 and not options:
        return operand.reshape(given[1])
    raise no_expression(f"{function.__name__} of {checks.brief(operand)}", operand)
