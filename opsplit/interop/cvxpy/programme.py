"""The cone programme to which CVXPY reduces a model."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from cvxpy import PSD, settings
from scipy import sparse

from opsplit.core.arrays import Array
from opsplit.core.errors import OpsplitValueError


class Programme(NamedTuple):
    """Minimise ½xᵀPx + cᵀx with b − Ax in a product of cones. Each kind of cone is given by the indices of its rows.

    Attributes:
        second_order: The first row and the size of each cone.
        semidefinite: For each constraint, a stack of square matrices. Their symmetric parts are in the cone.
        exponential: A triple for each cone, and likewise `power`, whose exponents are `alpha`.
    """

    P: Any
    c: Array
    A: Any
    b: Array
    zero: Array
    nonnegative: Array
    second_order: tuple[Array, Array]
    semidefinite: list[Array]
    exponential: Array
    power: Array
    alpha: Array


def programme_of(data: Mapping[str, Any]) -> Programme:
    """Read what `ConicSolver.apply` returns."""
    dims, c, taken = data["dims"], np.asarray(data[settings.C], float), 0

    def rows(*shape: int) -> Array:
        nonlocal taken
        first, taken = taken, taken + math.prod(shape)
        return np.arange(first, taken).reshape(shape)

    zero, nonnegative, sizes = rows(dims.zero), rows(dims.nonneg), np.array(dims.soc, int)
    second_order = rows(sizes.sum())[sizes.cumsum() - sizes], sizes
    shapes = [constraint.args[0].shape for constraint in data[settings.PARAM_PROB].constr_map.get(PSD, ())]
    semidefinite = [rows(*shape[::-1]).T.reshape(-1, *shape[-2:]) for shape in shapes]  # CVXPY flattens by columns
    exponential, power = rows(dims.exp, 3), rows(len(dims.p3d), 3)

    A = sparse.csr_array(data[settings.A] if taken else (0, c.size), dtype=float, copy=True)
    b = np.array(data[settings.B] if taken else (), float)
    P = sparse.csr_array(data.get(settings.P, (c.size, c.size)), dtype=float, copy=True)
    _check(P, c, A, b, np.r_[zero, nonnegative])
    _replace_unreachable(A, b, zero)
    for matrix in (P, A):
        matrix.sum_duplicates()
        matrix.eliminate_zeros()
    alpha = np.array(dims.p3d, float)
    return Programme(P, c, A, b, zero, nonnegative, second_order, semidefinite, exponential, power, alpha)


def _check(P: Any, c: Array, A: Any, b: Array, linear: Array) -> None:
    for place, values in (("objective", P.data), ("objective", c), ("constraints", A.data)):
        if not np.isfinite(values).all():
            raise OpsplitValueError(
                f"problem has a coefficient that is NaN or infinite in its {place}. Check its constants and parameters."
            )
    if np.isnan(b).any() or np.isinf(np.delete(b, linear)).any():
        raise OpsplitValueError(
            "problem has a constant that is NaN, or infinite inside a cone. Only the bound of a linear constraint may "
            "be infinite. Check its constants and parameters."
        )


def _replace_unreachable(A: Any, b: Array, zero: Array) -> None:
    """Turn aᵀx ≤ −∞ into 0 ≤ −1 and aᵀx = ±∞ into 0 = ±1, which the same Farkas vectors refute."""
    unreachable = b == -math.inf
    unreachable[zero] = np.isinf(b[zero])
    b[unreachable] = np.sign(b[unreachable])
    A.data[unreachable.repeat(np.diff(A.indptr))] = 0
