"""Input, parts, specs and the other promises of the interface."""

import json
import pickle
import tracemalloc
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from support import Plain, regression, states

from opsplit import OpsplitError, Problem, Properties, Solver, Status, presets, registry, solve
from opsplit.accelerators import Anderson, LineSearch
from opsplit.prox import L1, Affine, Box, LeastSquares, Quadratic, Sparse, SquaredNorm, from_functions
from opsplit.schemes import RAAR, DouglasRachford, Ergodic, ForwardBackward, Relaxed, ShiftedPeacemanRachford
from opsplit.steps import Adaptive, Annealed, Clipped, Constant, Halving, InverseLipschitz, Safe, Schedule
from opsplit.stopping import MaxIterations, ObjectiveBelow, RelativeChange, Residual, TimeLimit

A, b = regression()
LASSO, DR = Problem(LeastSquares(A, b), L1(0.1)), DouglasRachford()


def never(state):
    raise AssertionError("an iteration was run")


def run(problem=LASSO, solver=None, **options):
    return solve(problem, solver, **{"callback": never} | options)


@pytest.mark.parametrize(
    ("act", "words"),
    [
        (lambda: LeastSquares(np.where(A > 0.6, np.nan, A), b), r"A must be finite.*nan at index"),
        (lambda: LeastSquares(A, b + np.inf), "b must be finite"),
        (lambda: run(x0=np.full(50, np.nan)), "x0 must be finite"),
        (lambda: LeastSquares(A, b[1:]), r"b has shape \(19,\), but A has shape \(20, 50\)"),
        (lambda: LeastSquares([[1, 2], [3]], [1, 2]), "A must be a rectangular"),
        (lambda: LeastSquares("A.npy", b), "A must be an array of numbers"),
        (lambda: Quadratic(A), "Q must be square"),
        (lambda: Problem(LASSO.f, L1([1, 2])), "shapes do not match"),
        (lambda: run(x0=np.zeros(7)), r"x0 has shape \(7,\)"),
        (lambda: run(Problem(L1(), Box(0, 1))), "x0 is needed"),
        (lambda: Solver(step=0), "step must be positive"),
        (lambda: Constant(-1), "must be positive"),
        (lambda: Solver(step=np.nan), "finite"),
        (lambda: run(solver=Solver(DR, Schedule(lambda t: 0))), "step must be positive"),
        (lambda: ShiftedPeacemanRachford(0), "beta must be positive"),
        (lambda: Relaxed(2.5), "at most 2"),
        (lambda: RAAR(1), "less than 1"),
        (lambda: Clipped(1, 3, 2), "above upper"),
        (lambda: Sparse(-1), "k must be at least 0"),
        (lambda: Sparse(2.5), "k must be a whole number"),
        (lambda: run(Problem(LASSO.f, Sparse(51))), "k = 51"),
        (lambda: run(solver=Solver(ShiftedPeacemanRachford(5), InverseLipschitz(0.21))), "step·beta·L < 1"),
        (lambda: run(Problem(L1(), LASSO.f), Solver(ShiftedPeacemanRachford(), 0.1)), "smooth term first"),
        (lambda: run(Problem(L1(), LASSO.f), Solver(ForwardBackward(), 0.1)), "gradient of f"),
        (lambda: Affine([[1, 1], [2, 2]], [1, 3]), "inconsistent"),
        (lambda: Problem(LASSO.f, np.abs), "g must be an operator.*no `prox`"),
        (lambda: Problem(LASSO.f, type("Own", (), {"__call__": never, "prox": never})()), r"prox\(x, step\)"),
        (lambda: Problem(LASSO.f, L1), r"Pass an instance: L1\("),
        (lambda: run(Problem(LASSO.f, from_functions(sum, lambda x, step: x[1:]))), "shape"),
        (lambda: Solver(Safe()), "Pass it as step="),
        (lambda: Solver(stop=1e-6), "stop must be a stopping criterion"),
        (lambda: Residual() or MaxIterations(5), "Join criteria with"),
        (lambda: run(record=["objectiv"]), "Did you mean 'objective'"),
        (lambda: run((LASSO.f, LASSO.g)), r"Pass Problem\(f, g\)"),
        (lambda: Properties(lipschitz=-1), "lipschitz must be at least 0"),
        (lambda: Solver.from_spec({"scheme": "douglas-rachfrod"}), "'douglas-rachford'"),
        (lambda: Solver.from_spec({"scheme": {"name": "shifted-peaceman-rachford", "betta": 3}}), "'beta'"),
        (lambda: Solver.from_spec({"stpe": 1}), "'step'"),
        (lambda: Solver.from_spec({"stop": {"limit": 3}}), "has no name"),
        (lambda: Solver(step=Schedule(lambda t: 1)).to_spec(), "only data"),
    ],
)
def test_bad_input_gets_a_clear_error_before_any_iteration(act, words):
    with pytest.raises(OpsplitError, match=words) as caught:
        act()
    assert isinstance(caught.value, ValueError | TypeError)


def test_lists_integers_columns_and_read_only_arrays_just_work():
    whole, right = np.rint(9 * A).astype(int), np.rint(9 * b).astype(int)
    expected = solve(Problem(LeastSquares(whole * 1.0, right * 1.0), L1(9))).solution
    frozen = np.broadcast_to(whole * 1.0, whole.shape)
    for data in [(whole, right), (whole.tolist(), right.tolist()), (frozen, right[:, None])]:
        assert_array_equal(solve(Problem(LeastSquares(*data), L1(9)), x0=[0] * 50).solution, expected)


def test_the_callers_arrays_and_ours_stay_apart():
    given = [A.copy(), b.copy(), np.ones(50)]
    problem = Problem(LeastSquares(*given[:2]), L1(0.1))
    first = solve(problem, x0=given[2])
    for array, original in zip(given, [A, b, np.ones(50)], strict=True):
        assert_array_equal(array, original)
        array[...] = 7
    assert_array_equal(solve(problem, x0=np.ones(50)).solution, first.solution)


SOLVERS = [
    Solver(),
    presets.paper_pr(1e-5),
    presets.paper_dr(50, 1e-5),
    Solver(Ergodic(ShiftedPeacemanRachford(3)), Safe(0.5, paper=True), MaxIterations(50)),
    Solver(DR, Clipped(Adaptive(0.5), upper=Safe()), (Residual(1e-6) & RelativeChange()) | TimeLimit(99), Anderson(5)),
    Solver(Relaxed(1.2), Annealed(), [Residual(), ObjectiveBelow(-1)], LineSearch(), arrange=True),
    Solver(DR, Halving(2, 0.1), Residual()),
]


@pytest.mark.parametrize("solver", SOLVERS)
def test_a_solver_round_trips_through_a_spec_and_a_pickle(solver):
    result = solve(LASSO, solver)
    for each in (solver, result.solver):
        assert Solver.from_spec(json.loads(json.dumps(each.to_spec()))) == each == pickle.loads(pickle.dumps(each))
        assert_array_equal(solve(LASSO, each.to_spec()).solution, result.solution)
    assert pickle.loads(pickle.dumps(result)).message == result.message


def test_the_designs_spec():
    spec = {
        "scheme": {"name": "shifted-peaceman-rachford", "beta": 5},
        "step": "safe",
        "stop": [{"name": "relative-change", "tol": 1e-8}, {"name": "max-iterations", "limit": 20000}],
    }
    expected = Solver(ShiftedPeacemanRachford(beta=5), Safe(), RelativeChange(1e-8) | MaxIterations(20_000))
    assert Solver.from_spec(spec) == expected != Solver(ShiftedPeacemanRachford(4), Safe(), expected.stop)
    assert repr(expected.stop) == "RelativeChange(tol=1e-08) | MaxIterations(limit=20000)"
    assert {"raar", "forward-backward", "halpern"} <= set(registry.names("scheme"))


def test_parts_are_immutable():
    for part, name in [(Safe(), "fraction"), (DR, "relaxation"), (Solver(), "step"), (LASSO, "f"), (L1(), "weight")]:
        with pytest.raises(AttributeError, match="immutable"):
            setattr(part, name, 1)


def test_one_solver_serves_many_threads():
    problems = [Problem(LASSO.f, L1(weight)) for weight in (0.02, 0.05, 0.1, 0.2)]
    with ThreadPoolExecutor(4) as pool:
        together = list(pool.map(solve, problems, [SOLVERS[4]] * 4))
    for problem, result in zip(problems, together, strict=True):
        assert_array_equal(result.solution, solve(problem, SOLVERS[4]).solution)


@pytest.mark.parametrize("solver", [Solver(), presets.paper_pr(1e-3)])
def test_kept_states_stay_valid(solver):
    kept, problem = [], Problem(LeastSquares(*regression(30, 800)), L1(0.1))
    solve(problem, solver, callback=lambda state: kept.append((state, np.array(state[1:4]))))
    assert [state.iteration for state, _ in kept] == list(range(1, len(kept) + 1))
    assert all(np.array_equal(state[1:4], copy) for state, copy in kept)


def test_going_on_from_a_result_is_one_unbroken_run():
    half = Solver(DR, 0.7, MaxIterations(10))
    assert_array_equal(solve(LASSO, half, x0=solve(LASSO, half)).state.x, states(half, LASSO, 20)[-1].x)
    assert solve(LASSO, Solver(DR, 3.0, Residual(1e-6)), x0=solve(LASSO)).iterations == 1


def test_criteria_combine():
    class Odd:
        def bind(self, run):
            return lambda state: Status.STOPPED if state.iteration % 2 else None

    assert solve(LASSO, Solver(stop=Odd() & MaxIterations(4))).iterations == 5
    assert solve(LASSO, Solver(stop=Odd() | MaxIterations(4))).iterations == 1
    target = 1.01 * solve(LASSO).objective
    values = solve(LASSO, Solver(DR, 0.1, ObjectiveBelow(target)), record="objective").history["objective"]
    assert values[-1] < target <= values[:-1].min()
    assert solve(LASSO, Solver(DR, 1, Residual(0, 1e-3))).residual == pytest.approx(1e-3, rel=0.5)


def test_a_target_ends_a_run_while_its_step_is_still_changing():
    problem = Problem(LASSO.f, Sparse(4))
    result = solve(problem, Solver(stop=ObjectiveBelow(problem(np.zeros(50)) / 2)))
    assert result.converged
    assert result.iterations < 10


def test_every_run_has_an_iteration_limit():
    assert solve(LASSO, Solver(stop=Residual())).solver.stop == Residual() | MaxIterations(100_000)


def test_what_nobody_asked_for_is_not_computed():
    class Counting(Plain):
        values = 0

        def __call__(self, x):
            self.values += 1
            return self.term(x)

    f = Counting(LASSO.f)
    result = solve(Problem(f, LASSO.g), Solver(DR, 0.1), record=("residual", "step"))
    assert list(result.history) == ["residual", "step"]
    assert f.values < result.iterations / 10  # only the checks of optimality read it


def test_memory_stays_flat():
    def peak(limit):
        tracemalloc.start()
        solve(Problem(Box(1, 2), L1()), Solver(DR, 1, MaxIterations(limit)), x0=np.zeros(10))
        _, most = tracemalloc.get_traced_memory()
        tracemalloc.stop()
        return most

    assert peak(500) + 10_000 > peak(5000)


def test_the_progress_bar(capsys):
    result = solve(LASSO, progress=True)
    assert f"{result.iterations}/{result.iterations}" in capsys.readouterr().err


def test_a_set_met_to_within_the_residual_counts_as_met():
    result = solve(Problem(Affine([[1, 2]], [2]), SquaredNorm()), Solver(DR, 0.3, Residual(1e-5)))
    assert_allclose(result.objective, 0.4, rtol=1e-4)
