"""Functions of NumPy that are made of others, since the array API standard lacks them."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from opsplit.core.device.array import as_array, implements
from opsplit.core.device.backend import Device


def _accumulate(ufunc: Callable[..., Any], home: Device, a: Any) -> Any:
    """Along a vector, by doubling."""
    total, shift = a.copy(), 1
    while shift < a.size:
        total[shift:] = ufunc(total[shift:], total[:-shift])
        shift *= 2
    return total


implements(np.maximum.accumulate)(partial(_accumulate, np.maximum))
implements(np.minimum.accumulate)(partial(_accumulate, np.minimum))
implements(np.cumprod)(lambda home, a: _accumulate(np.multiply, home, a * 1))


@implements(np.einsum)
def _einsum(home: Device, formula: str, *operands: Any, dtype: Any = None) -> Any:
    """It forms all the products, so it suits operands of about one size. No index is repeated within one."""
    given, _, kept = formula.partition("->")
    letters = sorted(set(given) - {","}, key=lambda letter: (kept + given).index(letter))
    product: Any = 1
    for own, operand in zip(given.split(","), map(as_array, operands), strict=True):
        ordered = operand.transpose(sorted(range(len(own)), key=lambda axis: letters.index(own[axis])))
        product = product * ordered[tuple(slice(None) if letter in own else None for letter in letters)]
    return product.sum(axis=tuple(range(len(kept), len(letters))), dtype=dtype)


@implements(np.kron)
def _kron(home: Device, a: Any, b: Any) -> Any:
    return (a[:, None, :, None] * b[:, None]).reshape(len(a) * len(b), -1)


@implements(np.add.at)
def _add_at(home: Device, vector: Any, positions: Any, values: Any) -> None:
    vector += np.bincount(positions, values.real, vector.size)
    if values.dtype.kind == "c":
        vector += 1j * np.bincount(positions, values.imag, vector.size)


@implements(np.std)
def _std(home: Device, a: Any, axis: Any = None) -> Any:
    return np.sqrt(np.square(np.abs(a - a.mean(axis, keepdims=True))).mean(axis))


@implements(np.linalg.lstsq)
def _lstsq(home: Device, a: Any, b: Any, rcond: float) -> tuple[Any]:
    """Of NumPy's results, it gives the solution."""
    return (np.linalg.pinv(a, rtol=rcond) @ b,)
