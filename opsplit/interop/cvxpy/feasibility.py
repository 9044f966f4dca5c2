"""Phase one: a programme with no objective, decided by how far its cones have to be widened.

Cones that nearly touch take a long run, and too small a gap has no Farkas vector that the test accepts. A bisection
always comes to such a case. But with e inside the cones, the least τ for which b − Ax + τe lies in them is the solution
of a programme with an interior. If τ ≤ 0, then x is feasible. Otherwise the duals have Aᵀy = 0 and bᵀy = −τ < 0.
"""

import numpy as np
from scipy import sparse

from opsplit.core.arrays import Array
from opsplit.interop.cvxpy.programme import Programme

_CLEAR = 100  # how many times its own error −bᵀy has to be
_ROUNDING = 1e-15


def has_no_objective(programme: Programme) -> bool:
    return not (programme.P.nnz or programme.c.any())


def widened(programme: Programme, near: Array) -> Programme:
    """Return the programme in (x, τ), with τ ≥ −1. A cone is widened in proportion to its rows' size `near` a point."""
    A, b, inside = programme.A, programme.b, np.zeros(programme.b.size)
    sizes = abs(A) @ np.abs(near) + np.abs(np.where(np.isfinite(b), b, 0.0))
    sizes = np.where(sizes > 0, sizes, 1.0)
    general = programme.nonnegative[np.diff(A.indptr)[programme.nonnegative] > 1]  # bounds stay as they are
    inside[general] = sizes[general]
    for start, size in zip(*programme.second_order, strict=True):
        inside[start] = sizes[start : start + size].max()
    for rows in programme.semidefinite:
        diagonal = rows.diagonal(axis1=1, axis2=2)
        inside[diagonal] = sizes[diagonal]
    for rows, point in ((programme.exponential, (-1, 1, 1)), (programme.power, (1, 1, 0))):
        inside[rows] = sizes[rows].max(axis=1, keepdims=True) * point
    return programme._replace(
        P=sparse.csr_array((near.size + 1, near.size + 1)),
        c=np.r_[programme.c, 1.0],
        A=sparse.block_array([[A, sparse.csr_array(-inside[:, None])], [None, -sparse.eye_array(1)]], format="csr"),
        b=np.r_[b, 1.0],
        nonnegative=np.r_[programme.nonnegative, b.size],
    )


def refutes(programme: Programme, duals: Array, x: Array) -> bool:
    """Whether duals in the dual cones leave no feasible point within a hundred times the size of x."""
    used = duals != 0
    A, b, y = programme.A[used], programme.b[used], duals[used]
    error = np.abs(A.T @ y) @ np.abs(x) + _ROUNDING * (np.abs(b) + abs(A) @ np.abs(x)) @ np.abs(y)
    return bool(-(b @ y) > _CLEAR * error)
