from itertools import islice

import numpy as np
import pytest
from opsplit_starter import Decay, Hinge, Interval, SmallMove, SwappedDouglasRachford
from scipy.optimize import lsq_linear

from opsplit import Problem, Solver, explain, registry, solve
from opsplit.prox import LeastSquares, SquaredNorm
from opsplit.testing import check_prox

SPEC = {
    "scheme": "starter-swapped",
    "step": {"name": "starter-decay", "start": 2.0, "rate": 0.5, "floor": 0.4},
    "stop": {"name": "starter-small-move", "tol": 1e-10, "patience": 3},
}
DISTANCE = SquaredNorm(center=[-2.0, 0.8, 3.0])


@pytest.mark.parametrize("op", [Hinge(0.7), Interval(0.3)], ids=repr)
def test_the_operators_keep_the_contract(op):
    check_prox(op, (5,))


@pytest.mark.parametrize(
    ("name", "arguments", "expected"),
    [("starter-hinge", {"weight": 0.5}, [-1.5, 1, 3]), ("starter-interval", {"radius": 1.5}, [-1.5, 0.8, 1.5])],
)
def test_the_parts_solve_a_problem_by_name(name, arguments, expected):
    result = solve(Problem(DISTANCE, registry.create("prox", name, **arguments)), SPEC)
    assert result.converged
    np.testing.assert_allclose(result.solution, expected, atol=1e-8)


def test_a_solver_becomes_a_spec():
    assert Solver(SwappedDouglasRachford(), Decay(2.0, 0.5, 0.4), SmallMove(1e-10)).to_spec() == SPEC


def test_the_step_decays_to_its_floor():
    states = Solver.from_spec(SPEC).iterate(Problem(DISTANCE, Hinge()))
    assert [state.step for state in islice(states, 5)] == [2, 1, 0.5, 0.4, 0.4]


def test_the_criterion_counts_afresh_in_each_run():
    solver = Solver(SwappedDouglasRachford(), 1.0, SmallMove(patience=4))
    problem = Problem(Interval(), Interval())
    assert [solve(problem, solver, x0=np.zeros(2)).iterations for _ in range(2)] == [4, 4]


@pytest.mark.parametrize("make", [Hinge, Interval, Decay, SmallMove])
def test_a_negative_argument_is_refused(make):
    with pytest.raises(ValueError, match="positive"):
        make(-1.0)


@pytest.mark.parametrize(("coupling", "methods"), [(0, ()), (30, ("splitting",))])
def test_the_automatic_choice_takes_up_coordinate_descent(coupling, methods):
    random = np.random.default_rng(0)
    A, b = random.standard_normal((30, 8)) + coupling * random.standard_normal((30, 1)), random.standard_normal(30)
    problem = Problem(Interval(0.1), LeastSquares(A, b))
    result = solve(problem)
    assert result.converged
    assert result.methods[: 1 + len(methods)] == ("starter-coordinate-descent", *methods)
    np.testing.assert_allclose(result.solution, lsq_linear(A, b, (-0.1, 0.1), method="bvls").x, atol=1e-6)
    assert explain(problem, Solver(methods=["splitting"])).methods == ("splitting",)
    assert explain(Problem(DISTANCE, Interval())).methods[0] == "splitting"
