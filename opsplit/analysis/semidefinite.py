"""A small semidefinite programme, in the form that Clarabel takes."""

import math
from collections.abc import Iterator, Sequence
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


def maximum(objective: Array, unit: Array, groups: Sequence[Sequence[Form]]) -> float:
    """Return the largest ⟨objective, G⟩ with G ⪰ 0, ⟨unit, G⟩ ≤ 1 and no form negative. Each group has its own v."""
    from scipy import sparse

    clarabel = require("clarabel", "cvxpy")
    cost, rows = _coefficients(objective, 0.0, unit, groups)
    entries = math.comb(len(unit) + 1, 2)
    A = sparse.vstack([sparse.csc_matrix(rows), -sparse.eye(entries, len(cost), format="csc")], format="csc")
    cones = [clarabel.NonnegativeConeT(len(rows)), clarabel.PSDTriangleConeT(len(unit))]
    for solution in _attempts(cost, A, np.eye(1, A.shape[0])[0], cones, equilibrate=True):
        if str(solution.status) in ("Solved", "AlmostSolved"):
            return max(-float(solution.obj_val), 0.0)
    raise StalledError(
        f"Clarabel could not solve the semidefinite programme of the rate: it ended as {solution.status}. "
        "Try a less extreme step or condition number."
    )


def maximum_by_duality(objective: Form, unit: Array, groups: Sequence[Sequence[Form]], accuracy: float) -> float:
    """Return the same for an objective in G and all the v, to a relative accuracy that is checked.

    It finds the multipliers of the forms that prove the least bound. On the degenerate programme of a long run,
    Clarabel is more accurate that way.
    """
    from scipy import sparse

    clarabel = require("clarabel", "cvxpy")
    cost, rows = _coefficients(*objective, unit, groups)
    count, entries = len(rows), math.comb(len(unit) + 1, 2)
    A = sparse.vstack([sparse.csc_matrix(-rows.T), -sparse.eye(count, format="csc")], format="csc")
    b, first = np.pad(cost, (0, count)), np.eye(1, count)[0]
    cones = [clarabel.PSDTriangleConeT(len(unit)), clarabel.ZeroConeT(len(cost) - entries)]
    for solution in _attempts(first, A, b, [*cones, clarabel.NonnegativeConeT(count)], equilibrate=False):
        x, s, z = (np.array(each) for each in (solution.x, solution.s, solution.z))
        # The duality gap, and what the residuals of the two programmes can do to their objectives.
        error = abs(x[0] + b @ z) + np.abs(A @ x + s - b) @ np.abs(z) + np.abs(A.T @ z + first) @ np.abs(x)
        if "Infeasible" not in str(solution.status) and error < accuracy * x[0]:
            return float(x[0])
    raise StalledError(
        f"Clarabel could not solve the semidefinite programme of the bound to a relative error of {accuracy:g}: it "
        f"ended as {solution.status}. Try a less extreme step or condition number, or fewer iterations."
    )


def _coefficients(
    objective: Array, of_values: Array | float, unit: Array, groups: Sequence[Sequence[Form]]
) -> tuple[Array, Array]:
    """Return the cost to minimise, and rows that are at most 1, 0, 0, …. The unknowns are G's triangle and the v."""
    from scipy.linalg import block_diag

    i, j = np.tril_indices(len(unit))
    matrices = np.array([-objective, unit, *(-form.matrix for group in groups for form in group)])
    triangles = (matrices[:, i, j] + matrices[:, j, i]) * np.where(i == j, 0.5, math.sqrt(0.5))
    values = block_diag(np.zeros((2, 0)), *(-np.array([form.values for form in group]) for group in groups if group))
    values[0] -= of_values
    rows = np.hstack([triangles, values])
    rows[2:] /= np.linalg.norm(rows[2:], axis=1, keepdims=True)
    return rows[0], rows[1:]


def _attempts(cost: Array, A: Any, b: Array, cones: list[Any], *, equilibrate: bool) -> Iterator[Any]:
    """Yield Clarabel's results for the least ⟨cost, x⟩ with b − Ax in the cones, from ever shorter steps."""
    from scipy import sparse

    clarabel = require("clarabel", "cvxpy")
    settings = clarabel.DefaultSettings()
    settings.verbose, settings.equilibrate_enable = False, equilibrate
    settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = _AIM
    settings.reduced_tol_gap_abs = settings.reduced_tol_gap_rel = settings.reduced_tol_feas = _ENOUGH
    for settings.max_step_fraction in _STEP_FRACTIONS:
        yield clarabel.DefaultSolver(sparse.csc_matrix((len(cost), len(cost))), cost, A, b, cones, settings).solve()
