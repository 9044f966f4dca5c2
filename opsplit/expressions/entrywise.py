"""The operations that apply a smooth function to each entry. Their derivatives multiply each entry by a slope."""

import math
from abc import abstractmethod
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from opsplit.core.arrays import Array, Shape
from opsplit.core.device import as_array
from opsplit.expressions.operations import Operation
from opsplit.linalg.basis import Stored


class Domain(NamedTuple):
    """Where a function of a real number has a derivative: strictly between two ends, and perhaps not at zero."""

    low: Array | float = -math.inf
    high: Array | float = math.inf
    excludes_zero: Array | bool = False

    def excludes(self, u: Array) -> Array:
        """Return which entries lie outside. Of the complex numbers, only zero may."""
        if u.dtype.kind == "c":
            return as_array((u == 0) & self.excludes(u.real))
        return as_array((u <= self.low) | (u >= self.high) | (self.excludes_zero & (u == 0)))

    def entered(self, u: Array, margin: float) -> Array:
        """Return u with the entries that lie outside moved inside, by this margin."""
        inside = np.clip(u.real, self.low + margin, self.high - margin)
        return np.where(self.excludes(u), np.where(self.excludes(inside), margin, inside), u)


class Entrywise(Operation):
    """A constant operand may be smaller than the result, and is broadcast."""

    takes_complex = True

    def is_affine_in(self, count: int) -> bool:
        return False

    @abstractmethod
    def slope(self, i: int, values: Sequence[Any]) -> Array:
        """Return the derivative of each entry with respect to that of operand i."""

    def domain(self, i: int, constants: Sequence[Any]) -> Domain | None:
        """Return that of operand i, if it is not every number. An operand that is no constant is None."""
        return None

    def is_polynomial(self, constants: Sequence[Any]) -> bool:
        return False

    def derivative(self, moves: Sequence[Any], values: Sequence[Any]) -> Array:
        parts = [self.slope(i, values) * move for i, move in enumerate(moves) if move is not None]
        return as_array(sum(parts[1:], parts[0]))

    def adjoint(self, i: int, v: Array, values: Sequence[Any]) -> Array:
        return as_array(self.slope(i, values).conj() * v)

    def matrix(self, i: int, shape: Shape, values: Sequence[Any]) -> Stored | None:
        from scipy import sparse

        return sparse.diags_array(np.broadcast_to(self.slope(i, values), shape).ravel(), format="csr")


class _Rule(NamedTuple):
    """`slopes` has one function of all the operands for each of them."""

    value: Callable[..., Any]
    slopes: tuple[Callable[..., Any], ...]
    domain: Domain | None = None
    takes_complex: bool = True


def _expit(u: Array) -> Any:
    return np.exp(-np.logaddexp(0, -u))


_POSITIVE, _BELOW_ONE = Domain(low=0.0), Domain(-1.0, 1.0)

FUNCTIONS = {
    "exp": _Rule(np.exp, (np.exp,)),
    "expm1": _Rule(np.expm1, (np.exp,)),
    "exp2": _Rule(np.exp2, (lambda u: math.log(2) * np.exp2(u),)),
    "log": _Rule(np.log, (np.reciprocal,), _POSITIVE),
    "log2": _Rule(np.log2, (lambda u: 1 / (math.log(2) * u),), _POSITIVE),
    "log10": _Rule(np.log10, (lambda u: 1 / (math.log(10) * u),), _POSITIVE),
    "log1p": _Rule(np.log1p, (lambda u: 1 / (1 + u),), Domain(low=-1.0)),
    "sqrt": _Rule(np.sqrt, (lambda u: 0.5 / np.sqrt(u),), _POSITIVE),
    "cbrt": _Rule(np.cbrt, (lambda u: 1 / (3 * np.cbrt(u) ** 2),), Domain(excludes_zero=True), takes_complex=False),
    "sin": _Rule(np.sin, (np.cos,)),
    "cos": _Rule(np.cos, (lambda u: -np.sin(u),)),
    "tan": _Rule(np.tan, (lambda u: 1 + np.tan(u) ** 2,)),
    "arcsin": _Rule(np.arcsin, (lambda u: 1 / np.sqrt((1 - u) * (1 + u)),), _BELOW_ONE),
    "arccos": _Rule(np.arccos, (lambda u: -1 / np.sqrt((1 - u) * (1 + u)),), _BELOW_ONE),
    "arctan": _Rule(np.arctan, (lambda u: 1 / (1 + u * u),)),
    "sinh": _Rule(np.sinh, (np.cosh,)),
    "cosh": _Rule(np.cosh, (np.sinh,)),
    "tanh": _Rule(np.tanh, (lambda u: 1 - np.tanh(u) ** 2,)),
    "arcsinh": _Rule(np.arcsinh, (lambda u: 1 / np.sqrt(1 + u * u),)),
    "arccosh": _Rule(np.arccosh, (lambda u: 1 / (np.sqrt(u - 1) * np.sqrt(u + 1)),), Domain(low=1.0)),
    "arctanh": _Rule(np.arctanh, (lambda u: 1 / ((1 - u) * (1 + u)),), _BELOW_ONE),
    "expit": _Rule(_expit, (lambda u: _expit(u) * _expit(-u),), takes_complex=False),
    "logaddexp": _Rule(np.logaddexp, (lambda u, v: _expit(u - v), lambda u, v: _expit(v - u)), takes_complex=False),
    "arctan2": _Rule(
        np.arctan2, (lambda u, v: v / (u * u + v * v), lambda u, v: -u / (u * u + v * v)), takes_complex=False
    ),
}
"""By the name of NumPy's ufunc, or SciPy's."""


class Function(Entrywise):
    """One of the `FUNCTIONS`."""

    is_call = True

    def __init__(self, name: str) -> None:
        self.name, self.takes_complex = name, FUNCTIONS[name].takes_complex

    def forward(self, *values: Any) -> Array:
        return as_array(FUNCTIONS[self.name].value(*values))

    def slope(self, i: int, values: Sequence[Any]) -> Array:
        return as_array(FUNCTIONS[self.name].slopes[i](*values))

    def domain(self, i: int, constants: Sequence[Any]) -> Domain | None:
        return FUNCTIONS[self.name].domain

    def text(self, *operands: str) -> str:
        return f"{self.name}({', '.join(operands)})"


class Square(Entrywise):
    is_infix = True

    def forward(self, *values: Any) -> Array:
        return as_array(values[0] * values[0])

    def slope(self, i: int, values: Sequence[Any]) -> Array:
        return as_array(2 * values[0])

    def is_polynomial(self, constants: Sequence[Any]) -> bool:
        return True

    def text(self, *operands: str) -> str:
        return f"{operands[0]} ** 2"


class SquaredModulus(Square):
    """It is real, and its derivative is linear over the real numbers only."""

    is_call = True

    def forward(self, *values: Any) -> Array:
        return as_array(values[0].real ** 2 + values[0].imag ** 2)

    def slope(self, i: int, values: Sequence[Any]) -> Array:
        return as_array(2 * values[0].conj())

    def derivative(self, moves: Sequence[Any], values: Sequence[Any]) -> Array:
        return super().derivative(moves, values).real

    def matrix(self, i: int, shape: Shape, values: Sequence[Any]) -> None:
        return None

    def text(self, *operands: str) -> str:
        return f"abs({operands[0]}) ** 2"


class Power(Entrywise):
    """The base, the exponent or both may be expressions."""

    is_infix = True

    def forward(self, *values: Any) -> Array:
        return as_array(np.power(*values))

    def slope(self, i: int, values: Sequence[Any]) -> Array:
        base, exponent = values
        if i == 0:
            return as_array(exponent * np.power(base, np.where(exponent == 0, 0, exponent - 1)))
        power = np.power(base, exponent)
        return as_array(power * np.log(np.where(base == 0, 1, base), dtype=power.dtype))

    def domain(self, i: int, constants: Sequence[Any]) -> Domain | None:
        if i == 1:  # a base of 0 has only positive powers
            base = constants[0]
            return None if base is None or base.all() else Domain(np.where(base == 0, 0.0, -math.inf))
        if self.is_polynomial(constants):
            return None
        if (exponent := constants[1]) is None:
            return _POSITIVE
        # Above 1, the slope at 0 is 0, so that only the negative numbers are outside.
        low = np.where(exponent > 1, -math.ulp(0.0), 0.0)
        return Domain(np.where(exponent % 1 == 0, -math.inf, low), excludes_zero=exponent < 0)

    def is_polynomial(self, constants: Sequence[Any]) -> bool:
        exponent = constants[1]
        return exponent is not None and np.array_equal(exponent, np.abs(exponent).round())

    def text(self, *operands: str) -> str:
        base, exponent = operands
        return f"({base}) ** {exponent}" if base.startswith("-") else f"{base} ** {exponent}"


class Quotient(Entrywise):
    """The divisor is an expression."""

    is_infix = True

    def forward(self, *values: Any) -> Array:
        return as_array(values[0] / values[1])

    def slope(self, i: int, values: Sequence[Any]) -> Array:
        dividend, divisor = values
        return as_array(-dividend / divisor / divisor if i else 1 / divisor)

    def domain(self, i: int, constants: Sequence[Any]) -> Domain | None:
        return Domain(excludes_zero=True) if i else None

    def text(self, *operands: str) -> str:
        return " / ".join(operands)
