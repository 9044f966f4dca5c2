"""The multipliers y for which Kᴴy is a given vector: how a subgradient of h(Kx) becomes one of h."""

from collections.abc import Callable
from functools import partial

import numpy as np

from opsplit.core.arrays import Array, norm
from opsplit.core.costs import count_factorisation
from opsplit.core.device import ARRAYS, as_array
from opsplit.linalg.action import Action
from opsplit.linalg.basis import Stored, singular_bases
from opsplit.linalg.equilibration import filled
from opsplit.linalg.interface import EPS
from opsplit.linalg.krylov import by_normal_equations
from opsplit.linalg.preconditioners import Factors

_SHORT = 2000  # rows up to which a sparse matrix's Gram matrix is factored, whatever its fill
_RIDGE = 1e-14  # keeps that matrix nonsingular if rows are redundant. Refinement corrects for it
_REFINEMENTS = 20


def multipliers(K: Action, v: Array) -> Array:
    """Return a y that minimises ‖Kᴴy − v‖."""
    if K.K is None:
        return v.reshape(K.range.shape)
    inverse = K.once("multipliers", partial(_pseudo_inverse, K)) or partial(_by_products, K)
    target, y = K.domain.flat(v), K.range.full(K.range.size, 0)
    residual = target
    for _ in range(_REFINEMENTS):
        y = y + inverse(residual)
        before, residual = residual, target - K.backward(y)
        if not K.precision * norm(target) < norm(residual) < norm(before) / 2:
            break
    return K.range.shaped(y)


def _pseudo_inverse(K: Action) -> Callable[[Array], Array] | None:
    """Return the pseudo-inverse of Kᴴ, on flat real vectors, or None if K cannot be factored."""
    if K.is_matrix_free or (K.domain.device and K.stored is None):
        return None
    matrix: Stored = K.matrix()
    scales = 1 / np.sqrt(filled(as_array((matrix * matrix).sum(axis=1)).ravel()))
    if isinstance(matrix, ARRAYS):
        count_factorisation()
        bases = singular_bases(scales[:, None] * matrix, max(matrix.shape) * EPS)
        assert bases is not None
        left, values, right = bases
        return lambda v: scales * left.combine(right.coordinates(v) / values)
    rows = matrix.multiply(scales[:, None]).tocsr()
    gram = rows @ rows.T
    factors = Factors(gram, None) if len(scales) <= _SHORT else Factors.if_cheap(gram, rows.nnz)
    return None if factors is None else lambda v: scales * factors.at(1 / _RIDGE)(rows @ v) / _RIDGE


def _by_products(K: Action, v: Array) -> Array:
    if K.domain.device:
        return by_normal_equations(
            K.backward, K.forward, v, 0.0, K.precision, 10 * min(K.domain.size, K.range.size, 1000)
        )
    from scipy.sparse.linalg import LinearOperator, lsqr

    unit, size = norm(v) or 1.0, K.row_size or 1.0
    shape = K.domain.size, K.range.size
    adjoint = LinearOperator(shape, lambda y: K.backward(y) / size, lambda x: K.forward(x) / size, dtype=float)
    y: Array = lsqr(adjoint, v / unit, atol=K.precision, btol=K.precision, conlim=0, iter_lim=10 * min(*shape, 1000))[0]
    return y * (unit / size)
