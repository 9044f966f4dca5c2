"""The numbers of a table, rounded for reading."""

import math
import re
from collections.abc import Mapping
from typing import NamedTuple, TypeAlias

from opsplit.comparison.rows import COUNTS
from opsplit.core import checks
from opsplit.core.errors import OpsplitValueError

Digits: TypeAlias = int | str | Mapping[str, int | str] | None

_FORMAT = re.compile(r"\.\d{1,2}[ef]")
_MOST_DIGITS = 17
_SMALL = ("residual", "optimality")


class Number(NamedTuple):
    """A rounded number. Its standard deviation has the same decimals, and the same power of ten."""

    value: str
    deviation: str | None = None
    exponent: int | None = None
    bold: bool = False

    def __str__(self) -> str:
        text = self.value if self.deviation is None else f"{self.value} ± {self.deviation}"
        if self.exponent is None:
            return text
        return f"{text}e{self.exponent:+03d}" if self.deviation is None else f"({text})e{self.exponent:+03d}"


def checked_digits(name: str, digits: object) -> int | str:
    """Return a count of significant digits, or a format."""
    if not isinstance(digits, str):
        checks.number(name, digits, at_least=1, at_most=_MOST_DIGITS)
        return checks.integer(name, digits)
    if not _FORMAT.fullmatch(digits):
        raise OpsplitValueError(
            f'{name} must be a count of significant digits, or a format such as ".2f" or ".1e", but got {digits!r}.'
        )
    return digits


def rounded(column: str, value: float, deviation: float | None = None, digits: int | str | None = None) -> Number:
    """Return a column's value to these digits, or to the column's own."""
    if column == "success_rate":  # rounding must not make "all" of "nearly all", or "none" of "a few"
        return Number(f"{min(max(value, 0.01), 0.99) if 0 < value < 1 else value:.0%}")
    if not math.isfinite(value):
        return Number(str(value))
    if isinstance(value, int) and deviation is None and not isinstance(digits, str):
        return Number(str(value))
    if digits is None:
        form = _usual_format(column, value, has_deviation=deviation is not None)
    elif isinstance(digits, str):
        form = digits
    else:
        form = _significant_format(column, value or deviation or 0.0, digits)
    mantissa, _, power = format(value, form).partition("e")
    exponent, decimals = int(power) if power else None, len(mantissa.partition(".")[2])
    shown = None if deviation is None else f"{deviation / 10.0 ** max(exponent or 0, -307):.{decimals}f}"
    return Number(mantissa.removesuffix("."), shown, exponent)


def _usual_format(column: str, value: float, *, has_deviation: bool) -> str:
    if column == "elapsed":
        return ".4f" if value < 0.01 else ".3f"
    if column in COUNTS:
        return ".1f"
    if column in _SMALL:
        return ".2e"
    return "#.6g" if has_deviation else ".6g"


def _significant_format(column: str, value: float, digits: int) -> str:
    """A whole part of up to six digits is kept, since 12908 reads better than 1.29e4."""
    scientific = f".{digits - 1}e"
    power = int(format(value, scientific).partition("e")[2] or 0)
    if column in _SMALL or not -4 <= power < 6:
        return scientific
    return f".{max(digits - 1 - power, 0)}f"
