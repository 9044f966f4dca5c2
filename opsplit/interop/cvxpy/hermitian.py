"""The duals of complex semidefinite constraints, which CVXPY writes as real ones on [[A, −B], [B, A]]."""

import numpy as np
from scipy import sparse

from opsplit.core.arrays import Array
from opsplit.interop.cvxpy.programme import Programme


def with_complex_form(programme: Programme, duals: Array) -> Array:
    """Return the duals with each such constraint's in that form too, since CVXPY reads only its left half.

    The rows are unchanged by M ↦ JMJᵀ, with J = [[0, −I], [I, 0]]. So that takes a dual to another, as does their mean.
    """
    duals, lengths = duals.copy(), np.diff(programme.A.indptr)
    for stack in programme.semidefinite:
        half, odd = divmod(stack.shape[-1], 2)
        if odd or not stack.size:
            continue
        rows, turned = stack.ravel(), np.roll(stack, half, axis=(1, 2)).ravel()
        side = np.repeat([1.0, -1.0], half)
        signs = np.broadcast_to(np.outer(side, side), stack.shape).ravel()
        may_be = np.array_equal(lengths[rows], lengths[turned])  # which spares most real constraints the last test
        may_be = may_be and np.array_equal(programme.b[rows], signs * programme.b[turned])
        if may_be and not (programme.A[rows] != sparse.diags_array(signs) @ programme.A[turned]).nnz:
            duals[rows] = (duals[rows] + signs * duals[turned]) / 2
    return duals
