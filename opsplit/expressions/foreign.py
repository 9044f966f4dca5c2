"""What NumPy's and pandas' functions make of an expression: the expression, or an error that says what to write."""

from collections.abc import Callable
from typing import Any

import numpy as np

from opsplit.core import checks
from opsplit.core.errors import OpsplitTypeError
from opsplit.expressions.graph import Node, text_of

_ARITHMETIC = "An expression is made by +, -, *, /, @, indexing, .T, .reshape, .through and stack."
_BINARY = {np.add: "add", np.subtract: "sub", np.multiply: "mul", np.divide: "truediv", np.matmul: "matmul"}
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
        f"compose(SquaredNorm(), {u}), compose(L1(), {u}) or, for a sum, compose(Linear(1), {u})."
    )


def no_array(operand: Node) -> OpsplitTypeError:
    """Return the error for a library that wants an expression's entries."""
    u = text_of(operand)
    return OpsplitTypeError(
        f"{u} is an expression, not an array of numbers. Write A.to_numpy() @ {u} for a DataFrame or a Series, "
        f"{u}.through(K) for a SciPy or PyLops operator, stack(...) to join expressions, and compose(op, {u}) for a "
        "term. After a solve, result[u] is the value of an unknown u."
    )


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
        if ufunc in (np.negative, np.positive):
            return -operand if ufunc is np.negative else operand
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
    if function is np.reshape and len(given) == 2 and not options:
        return operand.reshape(given[1])
    raise no_expression(f"{function.__name__} of {checks.brief(operand)}", operand)
