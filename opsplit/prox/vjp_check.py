"""The comparison of a vjp with differences of its map, along one seeded direction."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from opsplit.core.arrays import Array, inner, norm
from opsplit.core.errors import OpsplitError, OpsplitValueError
from opsplit.linalg.spectrum import random_weights

UNDEFINED = ArithmeticError, ValueError
"""What a function may raise in place of returning NaN, as `math.log` and `np.linalg.cholesky` do."""

_LENGTHS = 1e-5, 1e-2, 1e-3, 1e-4, 1e-6, 1e-7, 1e-8, 1e-9, 1e-10, 1e-11  # relative to x, with the likeliest first
_AGREES = 1e-4  # a share of the derivative's size that is no mismatch. It allows for a vjp in 32 bits
_MARGIN = 30  # a mismatch has to exceed the uncertainty of the differences by this factor
_SINGLE = float(np.finfo(np.float32).eps)


class Comparison(NamedTuple):
    """The derivative of ⟨v, F⟩ along a direction, by the vjp and by differences."""

    claimed: float
    measured: float
    is_wrong: bool


class _Difference(NamedTuple):
    """A central difference. `size` is that of its entries, and `bend` half the disagreement of its two sides."""

    length: float
    slope: float
    size: float
    bend: float
    rounding: float


def mismatch(
    at: Callable[[Array], tuple[Array, Callable[[Array], Array]]], x: Array, precision: float
) -> Comparison | None:
    """Return None if differences say nothing at x: F is not defined there, or too steep or too noisy for them."""
    value, pullback = at(x)
    if not math.isfinite(norm(value)):
        return None
    direction = np.abs(x) * _weights(x, 0)
    first = at(x + _LENGTHS[0] * direction)[0]
    if _has_single_digits(first):
        precision = max(precision, _SINGLE)
    # Each entry of F may be in its own units, and none may drown the others.
    sizes = np.abs(first - value) / _LENGTHS[0] + math.sqrt(precision) * np.abs(value)
    v = _weights(value, 1) / np.where((sizes > 0) & (sizes < math.inf), sizes, np.nanmax(sizes, initial=0) or 1.0)
    try:
        gradient = pullback(v)
    except OpsplitError:
        raise
    except (ValueError, TypeError, IndexError) as error:
        raise OpsplitValueError(
            f"vjp failed for an x of shape {x.shape} and a v of shape {v.shape}: {error}. It has to take (x, v), with "
            "v in the shape of F(x)."
        ) from error
    claimed, size = inner(gradient, direction), max(norm(gradient * direction), norm(v * sizes))
    if not math.isfinite(claimed + size):
        return None
    noise = 4 * precision * (norm(v * value) + size)
    found: list[_Difference] = []
    for length in _LENGTHS:
        try:
            ahead = first if length == _LENGTHS[0] else at(x + length * direction)[0]
            behind = at(x - length * direction)[0]
        except UNDEFINED:
            continue
        right, left = inner(v, ahead - value) / length, inner(v, value - behind) / length
        if abs((slope := (right + left) / 2) - claimed) <= _AGREES * size:
            return Comparison(claimed, slope, is_wrong=False)
        if math.isfinite(slope):
            own_size = norm(v * (ahead - behind)) / (2 * length)
            found.append(_Difference(length, slope, own_size, abs(right - left) / 2, noise / length))
    return _settled(sorted(found), claimed)


def _settled(found: list[_Difference], claimed: float) -> Comparison | None:
    """Return a mismatch if the differences have a limit, on which all the shorter ones agree, away from the claim."""
    for index in range(len(found) - 1):
        own, longer = found[index], found[index + 1]
        doubt = own.bend + abs(own.slope - longer.slope)
        if _MARGIN * doubt <= own.size and _MARGIN * (doubt + own.rounding) < abs(own.slope - claimed):
            if own.slope == 0 and any(each.slope for each in found):
                return None  # F may only be rounded to a few digits
            limit = abs(own.slope - claimed) / _MARGIN
            if all(abs(each.slope - own.slope) <= limit + _MARGIN * each.rounding for each in found[:index]):
                return Comparison(claimed, own.slope, is_wrong=True)
    return None


def _weights(like: Array, seed: int) -> Array:
    """Return seeded numbers between 0.5 and 1.5 in size, of both signs, and complex if `like` is."""
    parts = [random_weights(like.shape, 2 * seed + part) for part in range(1 + (like.dtype.kind == "c"))]
    real, *imaginary = (each + np.copysign(0.5, each) for each in parts)
    return real + 1j * imaginary[0] if imaginary else real


def _has_single_digits(value: Array) -> bool:
    """Whether it was computed in 32 bits, whatever its type."""
    return bool((value.real.astype(np.float32) == value.real).all())
