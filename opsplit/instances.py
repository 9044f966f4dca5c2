"""The problems of the experiments in Li, Liu and Pong (2017): two seeded generators, and real data prepared."""

from __future__ import annotations

import math
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import ArrayLike

from opsplit.assembly.problem import Problem
from opsplit.core import checks
from opsplit.core.arrays import Array, in_double
from opsplit.core.errors import OpsplitValueError
from opsplit.prox import Affine, LeastSquares, Sparse, SquaredDistance

__all__ = ["Instance", "sparse_feasibility", "sparse_regression", "standardized"]

_BOUND = 1e6  # on the size of an entry, which makes the paper's set D compact


@dataclass(frozen=True, eq=False)
class Instance:
    """The data of a search for a k-sparse x with Ax ≈ b.

    Attributes:
        A: The matrix.
        b: The right-hand side.
        k: The most nonzeros allowed.
        x: The vector from which b was made, or None for real data.
        problem: The paper's problem on these data, with entries of at most 1e6 in size.
    """

    A: Array = field(repr=False)
    b: Array = field(repr=False)
    k: int
    x: Array | None = field(repr=False)
    problem: Problem


def sparse_regression(m: int, n: int, seed: int = 0, *, k: int | None = None, noise: float = 0.01) -> Instance:
    """Return a random instance of ½‖Ax − b‖² over k-sparse x, as in Table 1 of Li, Liu and Pong.

    Args:
        m: The number of rows of A, which is Gaussian with unit columns.
        n: The number of columns.
        seed: Chooses the instance.
        k: The number of nonzeros, by default ⌈m/10⌉.
        noise: The standard deviation of the Gaussian noise in b.
    """
    noise = checks.number("noise", noise, at_least=0)
    random, A, x, k = _draw(m, n, seed, k, rows_per_nonzero=10)
    A /= np.linalg.norm(A, axis=0)
    b = A @ x + noise * random.standard_normal(len(A))
    return Instance(A, b, k, x, Problem(LeastSquares(A, b), Sparse(k, _BOUND)))


def sparse_feasibility(m: int, n: int, seed: int = 0, *, k: int | None = None) -> Instance:
    """Return a random instance of ½ dist²(x, {Ax = b}) over k-sparse x, as in Tables 3 and 4 of Li, Liu and Pong.

    Args:
        m: The number of rows of A, which is Gaussian. b has no noise, so the least value is 0.
        n: The number of columns.
        seed: Chooses the instance.
        k: The number of nonzeros, by default ⌈m/5⌉.
    """
    _, A, x, k = _draw(m, n, seed, k, rows_per_nonzero=5)
    b = A @ x
    return Instance(A, b, k, x, Problem(SquaredDistance(Affine(A, b)), Sparse(k, _BOUND)))


def standardized(A: ArrayLike, b: ArrayLike, k: int) -> Instance:
    """Return the instance of ½‖Ax − b‖² over k-sparse x for real data, as in Table 2 of Li, Liu and Pong.

    A has a row for each sample. Its columns are centred and scaled to unit norm; a constant one becomes zero. b is
    centred and divided by its sample standard deviation.
    """
    A = in_double(checks.array("A", A, real=True))
    if A.ndim != 2:
        raise OpsplitValueError(f"A must be a matrix with a row for each sample, but has shape {A.shape}.")
    b = in_double(checks.vector("b", b, len(A), f"A has shape {A.shape}", real=True))
    if np.ptp(b) == 0:
        raise OpsplitValueError("b is constant, so it cannot be scaled to unit variance. Pass the samples' responses.")
    k = _sparsity(k, A.shape[1])
    constant = np.ptp(A, axis=0) == 0
    A = A - A.mean(axis=0)
    A /= np.where(constant, np.inf, np.linalg.norm(A, axis=0))
    b = (b - b.mean()) / b.std(ddof=1)
    return Instance(A, b, k, None, Problem(LeastSquares(A, b), Sparse(k, _BOUND)))


def _draw(
    m: int, n: int, seed: int, k: int | None, *, rows_per_nonzero: int
) -> tuple[np.random.Generator, Array, Array, int]:
    m, n = checks.integer("m", m, at_least=1), checks.integer("n", n, at_least=1)
    k = _sparsity(math.ceil(m / rows_per_nonzero) if k is None else k, n)
    # The shape is part of the seed, so that the cells of a table share no random numbers.
    random = np.random.default_rng([m, n, checks.integer("seed", seed)])
    A, x = random.standard_normal((m, n)), np.zeros(n)
    x[random.choice(n, k, replace=False)] = random.standard_normal(k)
    return random, A, x, k


def _sparsity(k: int, n: int) -> int:
    k = checks.integer("k", k)
    if k > n:
        raise OpsplitValueError(f"k = {k} exceeds the {n} columns of A. Choose k from 0 to {n}.")
    return k
