"""CVXPY's own tests of a solver."""

import pytest
from cvxpy.tests import solver_test_helpers as helpers

from opsplit.interop.cvxpy import Opsplit

TIED = {
    "test_lp_7": "it imports SDPA, for its multiple precision",
    "test_qp_bound_attr": "it reads the data of CVXPY's interface to QP solvers",
    "test_lp_bound_attr": "it expects a variable's bounds as they are, and opsplit takes them as rows",
}
CASES = [
    pytest.param(getattr(group, name), id=name)
    for title, group in vars(helpers).items()
    if title.startswith("StandardTest")
    for name in vars(group)
    if name.startswith("test_") and not name.startswith("test_mi_") and name not in TIED
]


def test_the_cases_are_found():
    assert len(CASES) >= 20


@pytest.mark.parametrize("case", CASES)
def test_standard_case(case):
    case(solver=Opsplit())


@pytest.mark.skipif(not hasattr(helpers, "qp_bound_attr"), reason="this CVXPY has no such model")
def test_the_model_of_the_case_for_qp_solvers():
    case = helpers.qp_bound_attr()
    case.solve(Opsplit())
    case.verify_objective(4)
    case.verify_primal_values(4)
