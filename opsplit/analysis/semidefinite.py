"""A small semidefinite programme, in the form that Clarabel takes."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from opsplit.core.arrays import Array
from opsplit.core.errors import OpsplitError
from opsplit.core.extras import require

_AIM, _ENOUGH = 1e-10, 1e-8  # an interior-point method often stalls just short of the first
_STEP_FRACTIONS = (0.99, 0.8, 0.5)  # of the way to the cone's boundary: Clarabel's own, and shorter ones after a stall


class StalledError(OpsplitError, ArithmeticError):
    """The programme could not be solved accurately."""


class Form(NamedTuple):
    """⟨matrix, G⟩ + ⟨values, v⟩."""

    matrix: Array
    values: Array


def maximum(
    objective: Array,
    unit: Array,
    groups: Sequence[Sequence[Form]],
    *,
    of_values: Array | float = 0.0,
    relative: float | None = None,
) -> float:
    """Return the largest ⟨objective, G⟩ + ⟨of_values, v⟩ with G ⪰ 0, ⟨unit, G⟩ ≤ 1 and no form negative.

    Each group has its own part of v. With `relative`, the error has to be below that share of the result.
    """
    from scipy import sparse
    from scipy.linalg import block_diag

    clarabel = require("clarabel", "cvxpy")
    i, j = np.tril_indices(len(unit))
    matrices = np.array([-objective, unit, *(-form.matrix for group in groups for form in group)])
    triangles = (matrices[:, i, j] + matrices[:, j, i]) * np.where(i == j, 0.5, math.sqrt(0.5))
    values = block_diag(np.zeros((2, 0)), *(-np.array([form.values for form in group]) for group in groups if group))
    values[0] = -of_values
    rows = np.hstack([triangles, values])
    rows[2:] /= np.linalg.norm(rows[2:], axis=1, keepdims=True)
    cost, size = rows[0], rows.shape[1]
    A = sparse.vstack([sparse.csc_matrix(rows[1:]), -sparse.eye(len(i), size, format="csc")], format="csc")
    cones = [clarabel.NonnegativeConeT(len(rows) - 1), clarabel.PSDTriangleConeT(len(unit))]

    settings = clarabel.DefaultSettings()
    settings.verbose = False
    settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = _AIM
    settings.reduced_tol_gap_abs = settings.reduced_tol_gap_rel = settings.reduced_tol_feas = _ENOUGH
    if relative is not None:  # the worst case of a long run is degenerate, and either of these costs it two digits
        settings.equilibrate_enable = settings.dynamic_regularization_enable = False
    for settings.max_step_fraction in _STEP_FRACTIONS:
        solver = clarabel.DefaultSolver(
            sparse.csc_matrix((size, size)), cost, A, np.eye(1, A.shape[0])[0], cones, settings
        )
        solution = solver.solve()
        status, value = str(solution.status), max(-float(solution.obj_val), 0.0)
        if relative is None and status in ("Solved", "AlmostSolved"):
            return value
        if relative is not None and _error(solution, cost, A) <= relative * value:
            return value
    ending = "short of the accuracy that a bound needs" if status.endswith("Solved") else f"as {status}"
    raise StalledError(
        f"Clarabel could not solve the semidefinite programme of the worst case: it ended {ending}. "
        f"Try a less extreme step or condition number{', or fewer iterations' * (relative is not None)}."
    )


def _error(solution: Any, cost: Array, A: Any) -> float:
    """Return the duality gap, plus what the residuals of the primal and the dual can do to the objective."""
    x, s, z = (np.array(each) for each in (solution.x, solution.s, solution.z))
    primal, dual = A @ x + s - np.eye(1, len(s))[0], A.T @ z + cost
    return float(abs(cost @ x + z[0]) + np.abs(primal) @ np.abs(z) + np.abs(dual) @ np.abs(x))
