"""Douglas-Rachford as an explorer. With a step far above the proven bound it does not settle, but visits supports."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from opsplit.assembly.problem import Problem
from opsplit.assembly.solver import Solver
from opsplit.core.arrays import Array
from opsplit.core.protocols import ProxOperator
from opsplit.prox import Sparse
from opsplit.recipes.budget import Budget
from opsplit.recipes.design import Design
from opsplit.schemes import DouglasRachford

_ITERATION_OVERHEAD = 50_000


def setup_cost(design: Design) -> float:
    """Return the work of the one factorisation that serves every step."""
    short = min(design.shape)
    return 0.05 * short * float(design.matrix.size) + 0.2 * short**3


def operator_matrix(design: Design) -> Any:
    """Return the matrix for a smooth term. Offsets would make it dense, and the refits correct for their absence."""
    matrix = design.matrix.astype(float)
    return matrix if design.weights is None else matrix * design.weights


def wander(design: Design, term: ProxOperator, k: int, step: float, x0: Array, budget: Budget) -> Iterator[Array]:
    """Yield, without end, the k-sparse iterates of DR on a smooth term of this design."""
    work = _ITERATION_OVERHEAD + 2 * design.cost(1) + 0.5 * min(design.shape) ** 2
    for state in Solver(DouglasRachford(), step).iterate(Problem(term, Sparse(k)), x0):
        budget.spend(work)
        yield state.z


def point_on(design: Design, support: Array) -> Array:
    """Return the least-squares x on a support."""
    factors = design.factor(support)
    x = np.zeros(design.shape[1])
    x[factors.support] = factors.coefficients()
    return x
