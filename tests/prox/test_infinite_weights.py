"""An infinite weight holds its entry at 0, as in an adaptive lasso whose first estimate was 0."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from support import regression

from opsplit import OpsplitError, Problem, Solver, Status, solve
from opsplit import prox as P
from opsplit.schemes import DouglasRachford, ForwardBackward

PENALTIES = {
    "l1": P.L1,
    "elastic net": lambda weight: P.ElasticNet(weight, 0.5),
    "groups": lambda weight: P.GroupL2(1, weight),
    "l21": lambda weight: P.L21(weight, axis=-1),
    **{kind.__name__: kind for kind in (P.L0, P.LHalf, P.MCP, P.SCAD, P.LogSum, P.CappedL1)},
}
WEIGHT, FREE = np.array([0.5, np.inf, 0, np.inf, 1]), [0, 2, 4]


@pytest.mark.parametrize("dtype", ["f8", "f4", "c16"])
@pytest.mark.parametrize("name", PENALTIES)
def test_the_other_entries_are_treated_as_ever(name, dtype):
    op, rest = PENALTIES[name](WEIGHT), PENALTIES[name](WEIGHT[FREE])
    x = np.array([3, 1e30, -1, 0, -0.7], dtype).reshape((5, 1) if name == "l21" else 5)
    for step in (1e-100, 0.3, 10.0, np.linspace(0.1, 9, 5).reshape(x.shape)):
        point = op.prox(x, step)
        assert point.dtype == dtype
        assert_array_equal(point[[1, 3]], 0)
        assert_allclose(point[FREE], rest.prox(x[FREE], step[FREE] if np.ndim(step) else step), rtol=1e-6)
        assert op(point) == pytest.approx(rest(point[FREE]))
    assert op(x) == np.inf
    everywhere = PENALTIES[name](np.inf)
    assert (everywhere(x), everywhere(0 * x), everywhere.prox(x, 1.0).any()) == (np.inf, 0, False)


@pytest.mark.parametrize("solver", [None, Solver(DouglasRachford(), 1.0), Solver(ForwardBackward())])
def test_a_small_lasso(solver):
    result = solve(Problem(P.LeastSquares(np.eye(2), [3, 3]), P.L1([1, np.inf])), solver)
    assert (result.converged, result.objective, result.solution[1]) == (True, pytest.approx(7), 0)


@pytest.mark.parametrize("start", [0, 1])
@pytest.mark.parametrize("name", ["l1", "groups", "MCP"])
def test_a_sparse_fit_is_that_of_the_other_columns(name, start):
    (A, b), weight = regression(60, 500), np.where(np.arange(500) % 3, 0.1, np.inf)
    result = solve(Problem(P.LeastSquares(A, b), PENALTIES[name](weight)), x0=start * np.where(weight > 1, 1.0, 0))
    expected = solve(Problem(P.LeastSquares(A[:, weight < 1], b), PENALTIES[name](0.1)))
    assert result.converged
    assert not result.solution[weight > 1].any()
    assert name == "MCP" or result.objective == pytest.approx(expected.objective, rel=1e-8)


def test_behind_a_map_and_in_the_calculus():
    y, D = np.array([0.0, 1, 5]), np.diff(np.eye(3), axis=0)
    result = solve(Problem(P.SquaredNorm(1, y), P.compose(P.L1([np.inf, 1]), D)))
    assert_allclose(result.solution, [1, 1, 4], atol=1e-7)
    assert result.objective == pytest.approx(4)
    assert_array_equal(P.conjugate(P.L1([1, np.inf])).prox([3, 3], 1.0), [1, 3])
    with pytest.warns(Warning, match="nfeasible|no common"):
        assert solve(Problem(P.L1([1, np.inf]), P.Box(1, 2))).status is Status.INFEASIBLE


@pytest.mark.parametrize("weight", [-np.inf, np.nan])
def test_other_numbers_are_still_refused(weight):
    with pytest.raises(OpsplitError, match="weight must be"):
        P.L1([1, weight])
