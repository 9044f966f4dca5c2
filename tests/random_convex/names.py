"""The names that a case's description uses. To run one, first write `from random_convex.names import *`."""

from functools import cache

import pylops  # noqa: F401
from numpy import array, eye, float32, float64, inf, logaddexp, tanh, zeros  # noqa: F401
from scipy.sparse import csr_array  # noqa: F401
from scipy.sparse.linalg import LinearOperator

from opsplit import Problem, Variable  # noqa: F401
from opsplit.prox import *  # noqa: F403

unknown = cache(Variable)  # the same object wherever a description names it


def matrix_free(A):
    """Return A as an operator that offers its products and nothing else."""
    return LinearOperator(A.shape, matvec=lambda x: A @ x, rmatvec=lambda y: A.T @ y, dtype=A.dtype)


def placed(size, count, start):
    """Return the matrix that puts so many entries at this index in a vector. 32 bits leave the precision to x."""
    return eye(size, count, -start, dtype=float32)


class Own:
    """An operator as a user would write it: a value and a prox, and its properties only if `declared`."""

    def __init__(self, op, declared=False):
        self._op = op
        if declared:
            self.properties = op.properties

    def __call__(self, x):
        return self._op(x)

    def prox(self, x, step):
        return self._op.prox(x, step)
