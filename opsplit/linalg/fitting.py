"""How a map fits a variable of some shape, and one map after another."""

import math
from typing import Any

import numpy as np

from opsplit.core.arrays import Array, Shape
from opsplit.core.errors import OpsplitValueError
from opsplit.linalg import as_map
from opsplit.linalg.action import Action, Space
from opsplit.linalg.differences import Differences
from opsplit.linalg.interface import LinearMap
from opsplit.linalg.operator import OperatorMap


def default_shape(K: LinearMap, range_shape: Shape | None, what: str) -> Shape:
    """Return the shape of x for which Kx has `range_shape`, if that is known. An error names it as `what`."""
    rows, columns = K.shape
    if (
        range_shape
        and math.prod(range_shape) == rows == columns
        and hasattr(K.source, "matvec")
        and not hasattr(K.source, "dims")
    ):
        return range_shape  # an operator from pictures to pictures
    if range_shape is None or (math.prod(range_shape) == rows and (len(range_shape) > 1 or len(K.dimsd) == 1)):
        return K.dims
    if range_shape == (rows,):
        return (columns,)
    if len(range_shape) == 2 and range_shape[0] == rows:
        return (columns, range_shape[1])
    raise OpsplitValueError(
        f"{what} has shape {range_shape}, but {K.name} has shape {K.shape}. It needs an entry for each row of "
        f"{K.name}; check whether {K.name} should be transposed."
    )


def action_of(K: LinearMap, domain: Space, range_shape: Shape | None, *, complex_data: bool = False) -> Action:
    """Return K acting on the flattened variable or, failing that, on each of its columns."""
    rows, columns = K.shape
    if domain.entries == columns:
        count, shape = 1, K.dimsd
    elif len(domain.shape) == 2 and domain.shape[0] == columns:
        count, shape = domain.shape[1], (rows, domain.shape[1])
    else:
        raise OpsplitValueError(
            f"{K.name} has shape {K.shape}, but the variable has shape {domain.shape}. Give {K.name} a column for each "
            "entry of the variable, or for each of its rows."
        )
    if range_shape is not None and range_shape != shape and (count > 1 or math.prod(range_shape) != rows):
        raise OpsplitValueError(
            f"{K.name}x has shape {shape} for a variable of shape {domain.shape}, but the term's data have shape "
            f"{range_shape}. Give them the same shape."
        )
    is_complex = domain.is_complex or K.dtype.kind == "c"
    if is_complex and hasattr(K.source, "matvec"):  # an operator may return real numbers all the same
        is_complex = K.apply(np.zeros(columns, complex if domain.is_complex else float)).dtype.kind == "c"
    return Action(K, domain, domain.beside(range_shape or shape, is_complex=is_complex or complex_data), count)


def chained(first: Action, then: Action) -> Action:
    """Return the action of one map after another. It is a matrix if both are sparse or both are dense."""
    if then.K is None:
        return Action(first.K, first.domain, then.range, first.columns)
    from scipy import sparse
    from scipy.sparse.linalg import LinearOperator

    from opsplit.linalg.products import product

    def flat_matrix(action: Action) -> Any:
        matrix: Any = action.K.tocsc() if isinstance(action.K, Differences) else action.stored
        return matrix if action.columns == 1 else sparse.kron(matrix, sparse.eye_array(action.columns))

    def matvec(x: Array) -> Array:
        return then.apply(first.apply(x.reshape(first.domain.shape))).reshape(-1)

    def rmatvec(v: Array) -> Array:
        return first.adjoint(then.adjoint(v.reshape(then.range.shape))).reshape(-1)

    if not first.is_matrix_free and not then.is_matrix_free:
        return Action(as_map("K", product(flat_matrix(then), flat_matrix(first))), first.domain, then.range)
    dtype = complex if first.domain.is_complex or then.range.is_complex else float
    whole = LinearOperator((then.range.entries, first.domain.entries), matvec, rmatvec, dtype=dtype)
    return Action(OperatorMap("K", whole, precision=max(first.precision, then.precision)), first.domain, then.range)
