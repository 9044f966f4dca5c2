"""A cone programme as a `Problem`, and the map from that problem's duals to the programme's."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from opsplit.assembly.problem import Problem
from opsplit.core.arrays import Array
from opsplit.core.protocols import ProxOperator
from opsplit.interop.cvxpy.bounds import Bounds
from opsplit.interop.cvxpy.cones import half_lines, stacks
from opsplit.interop.cvxpy.objective import PlusConstant, convex_quadratic
from opsplit.interop.cvxpy.programme import Programme
from opsplit.linalg import LinearMap, as_map
from opsplit.linalg.basis import TINY_MATRIX
from opsplit.prox import Box, Inequalities, Linear, compose

_FULL = 1 / 3  # the share of nonzeros from which a matrix is quicker as a dense one


class Translation:
    """The terms are the objective, the linear constraints, a stack of cones each, and a box: those that there are.

    Args:
        constant: What to add to the objective.
        known: The `maps` of an earlier translation. An equal one is shared, with all that was computed from it.
    """

    def __init__(self, programme: Programme, constant: float = 0.0, known: Sequence[LinearMap] = ()) -> None:
        P, c, A, b = programme.P, programme.c, programme.A, programme.b
        self.maps: list[LinearMap] = []
        self._known, self._size = known, b.size
        inequalities = half_lines(programme)
        self._bounds = bounds = Bounds(programme, programme.zero, inequalities)
        self._rows = rows = np.setdiff1d(np.r_[programme.zero, inequalities], bounds.rows, assume_unique=True)
        self._stacks = list(stacks(programme))

        terms: list[ProxOperator] = []
        if P.nnz or c.any() or constant or not b.size:
            objective = convex_quadratic(self._map(P), c) if P.nnz else Linear(c)
            terms.append(PlusConstant(objective, constant) if constant else objective)
        self._first_constraint = len(terms)
        if rows.size:
            lower = np.where(rows < programme.zero.size, b[rows], -math.inf)
            terms.append(Inequalities(self._map(A[rows]), lower, b[rows]))
        terms += [compose(cone, self._map(-(S @ A)), -(S @ b).reshape(shape)) for cone, S, shape in self._stacks]
        if bounds.rows.size:
            terms.append(Box(bounds.lower, bounds.upper))
        self.problem = Problem(*terms)

    def _map(self, matrix: Any) -> Any:
        matrix.sort_indices()
        is_full = matrix.nnz > max(TINY_MATRIX, _FULL * math.prod(matrix.shape))
        new = as_map("A matrix of problem", matrix.toarray() if is_full else matrix)
        self.maps.append(next((old for old in self._known if old.same_as(new)), new))
        return self.maps[-1]

    def duals(self, by_term: Sequence[Array]) -> Array:
        """Return y in the dual cones, with Px + c + Aᵀy = 0 for `result.duals` and Aᵀy = 0 for `result.farkas`."""
        duals, normals = np.zeros(self._size), iter(by_term[self._first_constraint :])
        if self._rows.size:
            duals[self._rows] = next(normals)
        for stack in self._stacks:
            duals -= stack.S.T @ next(normals).ravel()
        if self._bounds.rows.size:
            self._bounds.add_duals(next(normals), duals)
        return duals

    def with_cone_duals(self, by_term: Sequence[Array], duals: Array) -> list[Array]:
        """Return a dual for each term: for the stacks of cones from the programme's `duals`, and otherwise as given."""
        found, first = list(by_term), self._first_constraint + bool(self._rows.size)
        for index, stack in enumerate(self._stacks, first):
            found[index] = -(stack.S @ duals).reshape(stack.shape)
        return found
