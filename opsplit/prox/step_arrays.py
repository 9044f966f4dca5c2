"""Validation of the step that a prox is given, which may be an array with one for each entry."""

from typing import Any, TypeAlias

import numpy as np

from opsplit.core import checks
from opsplit.core.arrays import Array, Shape
from opsplit.core.device import device_of
from opsplit.core.errors import OpsplitTypeError, OpsplitValueError

Step: TypeAlias = Any
"""A positive float or, for an operator that takes one, a float64 array of them in the shape of x."""

_ROUNDING = 1e-12  # steps that are this close, in relative terms, were meant to be equal


def checked_steps(value: object, shape: Shape) -> tuple[Array, float, float]:
    """Return an array of steps in 64 bits, without a copy if it already is one, and its least and greatest entry.

    The entries of an array on a device are taken on trust, here and in `require_tied`.
    """
    steps = checks.floats("step", value)
    if steps.dtype.kind == "c":
        raise OpsplitTypeError("step must be real, but it is complex.")
    if steps.shape != shape:
        raise OpsplitValueError(
            f"step has shape {steps.shape}, but x has shape {shape}. Pass one number, or one for each entry of x."
        )
    if device_of(steps):  # to read them would be a wait in every iteration
        return steps.astype(float, copy=False), 1.0, 1.0
    least, greatest = float(steps.min()), float(steps.max())
    if not 0 < least <= greatest < np.inf:
        wrong = greatest if least > 0 else least
        raise OpsplitValueError(f"step must be positive and finite in every entry, but holds {wrong:g}.")
    return steps.astype(float, copy=False), least, greatest


def require_tied(steps: Array, shared: float | Array, part: str) -> None:
    """Check that the entries of each part of x have the step that the part shares."""
    if not device_of(steps) and not (steps == shared).all() and not np.allclose(steps, shared, rtol=_ROUNDING, atol=0):
        raise OpsplitValueError(
            f"step varies within {part}, whose prox needs one step for all its entries. Give those the same step."
        )
