"""A CVXPY model as a `Problem`."""

from __future__ import annotations

import math

import cvxpy
from cvxpy import settings

from opsplit.assembly.problem import Problem
from opsplit.core import checks
from opsplit.core.errors import OpsplitTypeError, OpsplitValueError
from opsplit.interop.cvxpy.programme import programme_of
from opsplit.interop.cvxpy.solver import Opsplit
from opsplit.interop.cvxpy.translation import Translation


def from_cvxpy(problem: cvxpy.Problem) -> Problem:
    """Return the cone programme of a CVXPY model, at the present values of its parameters.

    It has the model's optimal value, or for `Maximize` the negative of that. Its variable is one real vector, which
    holds the model's variables and those that CVXPY adds. The model is left as it is.

    The model has to follow the DCP rules. Unlike `Opsplit`, a run on this problem does not rescale its cones.
    """
    _check(problem)
    twin = cvxpy.Problem(problem.objective, problem.constraints)  # compiling the model would drop its warm start
    data, _, inverse_data = twin.get_problem_data(Opsplit(), ignore_dpp=True)
    programme, constant = programme_of(data), float(inverse_data[-1][settings.OFFSET])
    if not math.isfinite(constant):
        raise OpsplitValueError("problem has a constant that is NaN or infinite in its objective. Leave it out.")
    return Translation(programme, constant).problem


def _check(problem: object) -> None:
    if not isinstance(problem, cvxpy.Problem):
        raise OpsplitTypeError(
            f"problem must be a cvxpy.Problem, but got {checks.brief(problem)}. "
            "Pass cvxpy.Problem(objective, constraints)."
        )
    if not any(variable.size for variable in problem.variables()):
        raise OpsplitValueError("problem has no variables, so there is nothing to solve. Read problem.objective.value.")
    if unset := [parameter.name() for parameter in problem.parameters() if parameter.value is None]:
        raise OpsplitValueError(f"problem has parameters with no value: {', '.join(unset)}. Set the value of each.")
    if not problem.is_dcp():
        raise OpsplitValueError(
            "problem does not follow CVXPY's DCP rules, so it has no cone programme. Rewrite it until "
            "problem.is_dcp() holds. For a geometric programme, use problem.solve(solver=Opsplit(), gp=True)."
        )
