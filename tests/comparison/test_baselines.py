import math
import multiprocessing
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import pytest
from comparison.studies import dr, ista, lasso, shrink, untimed
from numpy.testing import assert_allclose

from opsplit import Baseline, Comparison, Family, Grid, OpsplitError, Problem, Solver, Variable, certify, compare, solve
from opsplit.comparison import baseline
from opsplit.prox import L1, Box, LeastSquares, Point, Sparse, SquaredNorm, compose, from_denoiser


def row_of(problem, function, tol=None, **options):
    (row,) = compare({"p": problem}, {"b": Baseline(function, tol=tol)}, **options).rows()
    return row


def returning(x):
    return lambda problem, x0, report: x


def test_an_outside_method_is_graded_on_the_problem_of_the_study():
    problem = lasso(0)
    row = row_of(problem, ista)
    x = ista(problem, np.zeros(12), lambda x: None)
    assert (row["status"], row["success"], row["iterations"]) == ("converged", True, 1500)
    assert row["objective"] == pytest.approx(solve(problem).objective, rel=1e-10)
    assert row["optimality"] == certify(problem, x).optimality
    assert [row[name] for name in ("residual", "evaluations", "products", "factorisations")] == [None] * 4


@pytest.mark.parametrize(
    ("x", "tol", "status"),
    [(2.0, None, "converged"), (2.001, None, "stopped"), (2.001, 1e-2, "converged"), (math.nan, 0.5, "diverged")],
)
def test_the_certificate_decides_the_status(x, tol, status):
    row = row_of(shrink(), returning([x]), tol)
    assert (row["status"], row["success"], row["iterations"]) == (status, status == "converged", None)
    assert row["objective"] == pytest.approx((x - 3) ** 2 / 2 + x, nan_ok=True)


def test_a_result_is_not_taken_at_its_word():
    other = solve(shrink(5.0))
    row = row_of(shrink(), returning(other))
    assert other.converged
    assert (row["status"], row["objective"], row["products"]) == ("stopped", pytest.approx(4.5), other.products)
    assert row["iterations"] == other.iterations


def test_the_result_of_an_inner_solve_gives_no_counts():
    def outer(problem, x0, report):
        result = solve(problem, dr())
        report(result)
        return result

    row = row_of(lasso(0), outer)
    assert (row["status"], row["iterations"], row["evaluations"]) == ("converged", 1, None)


def test_a_formulation_with_more_unknowns_is_read_by_name():
    u, v = Variable("u", 1), Variable("copy", 1)
    fit = compose(SquaredNorm(1, np.array([3.0])), u)
    own = solve(Problem(compose(L1(), v), fit, compose(Point(np.zeros(1)), u - v)), tol=1e-12)
    problem = Problem(fit, compose(L1(), u))
    for answer in (own, {"u": [2.0]}):
        row = row_of(problem, returning(answer), success=lambda result, _: abs(result["u"][0] - 2) < 1e-9)
        assert (row["status"], row["success"]) == ("converged", True)


def test_a_coarse_type_does_not_buy_a_coarse_test():
    problem = lasso(0)
    assert row_of(problem, returning(solve(problem).solution.astype(np.float32)))["status"] == "stopped"


@pytest.mark.parametrize(("x", "status"), [(3.0, "converged"), (3.1, "stopped"), (-40.0, "stopped")])
def test_duals_are_found_where_the_certificate_needs_them(x, status):
    median = Problem(compose(L1(), np.ones((5, 1)), np.array([1.0, 2, 3, 7, 90])))
    with pytest.raises(OpsplitError, match="duals is needed"):
        certify(median, [x])
    row = row_of(median, returning([x]))
    assert (row["status"], row["objective"]) == (status, pytest.approx(median([x])))


@pytest.mark.parametrize("seed", range(3))
def test_what_solve_certifies_is_converged_as_a_baseline_too(seed):
    fit = lasso(seed, m=30, n=20).f
    splitting = Solver(methods=["splitting"])
    for problem in (Problem(fit, Box(0, math.inf)), Problem(fit, L1(0.5), Box(-0.2, 0.2))):
        assert row_of(problem, returning(solve(problem, splitting, tol=1e-6)), 1e-6)["status"] == "converged"
        assert row_of(problem, returning(solve(problem, splitting, tol=1e-7).solution), 1e-6)["status"] == "converged"
        assert row_of(problem, returning(solve(problem).solution * 1.001), 1e-6)["status"] == "stopped"


def test_the_optimality_of_a_convex_problem_has_a_history_where_it_needs_duals():
    def closing_in(problem, x0, report):
        for error in (1e-1, 1e-3, 1e-5):
            report([3 + error])
        return [3.0]

    median = Problem(compose(L1(), np.ones((5, 1)), np.array([1.0, 2, 3, 7, 90])))
    (run,) = compare({"p": median}, {"b": Baseline(closing_in)}, record="optimality")._outcomes.values()
    values = run.history["optimality"]
    assert len(values) == 4
    assert (values[1:] < values[:-1] / 10).all()


def test_no_point_is_certified_beside_a_denoiser():
    row = row_of(Problem(SquaredNorm(1, np.ones(3)), from_denoiser(lambda x: x / 2)), returning(np.full(3, 9.0)))
    assert (row["status"], row["optimality"]) == ("stopped", None)
    assert "cannot be certified" in row["message"]


@pytest.mark.parametrize("constraint", [Sparse(1), Box(-1, 1)])
def test_a_low_objective_outside_the_constraints_is_no_success_and_not_the_best(constraint):
    problem = Problem(SquaredNorm(1, np.array([2.0, 3.0])), constraint)
    study = compare({"p": problem}, {"free": Baseline(returning([2.0, 3.0])), "ours": None}, success=3)
    assert [row["success"] for row in study.rows()] == [False, True]
    lines = study.to_text(columns=["solver", "objective"], bold=True).splitlines()
    assert ["*" in line for line in lines[2:4]] == [False, True]
    assert "free ended outside the constraints" in lines[-1]


def test_the_clock_stands_still_in_report(monkeypatch):
    now = [0.0]
    monkeypatch.setattr(baseline, "perf_counter", lambda: now[0])

    def slow_measure(state):
        now[0] += 100
        return state.solution[0]

    def three_seconds(problem, x, report):
        for _ in range(2):
            now[0] += 1
            x += 1  # in place
            report(x)
        now[0] += 1
        return x

    study = compare({"p": shrink()}, {"b": Baseline(three_seconds)}, record=["objective", {"u": slow_measure}])
    (run,) = study._outcomes.values()
    assert (run.elapsed, run.iterations, run.status) == (3, 2, "converged")
    assert {name: list(values) for name, values in run.history.items()} == {
        "elapsed": [1, 2, 3],
        "objective": [3, 2.5, 2.5],
        "u": [1, 2, 2],
    }


def test_a_baseline_cannot_change_the_problem_that_grades_it():
    def moves_the_target(problem, x0, report):
        vars(problem)["g"] = L1(0.0)
        return [3.0]

    assert row_of(shrink(), moves_the_target)["status"] == "stopped"


@pytest.mark.parametrize(
    ("function", "words"),
    [
        (lambda problem, x0, report: 1 / 0, "ZeroDivisionError"),
        (returning(None), "Return x"),
        (returning(np.zeros(24)), r"has shape (24,), but the variable of the study's problem has shape (12,)"),
        (returning(np.ones(12) * 1j), "is complex"),
        (lambda problem, x0, report: pytest.importorskip("scipy.optimize").OptimizeResult(x=x0), "Use its x"),
    ],
)
def test_a_baseline_that_fails_is_a_row(function, words):
    failed, other = compare({"p": lasso(0)}, {"b": Baseline(function), "DR": dr()}).rows()
    assert (failed["status"], other["status"]) == ("error", "converged")
    assert words in failed["message"]


def test_bad_arguments_are_explained():
    for function in (3, lambda problem, x0: x0):
        with pytest.raises(OpsplitError, match=r"function must take \(problem, x0, report\)"):
            Baseline(function)
    with pytest.raises(OpsplitError, match="tol"):
        Baseline(ista, tol=0)
    with pytest.raises(OpsplitError, match=r"pass Baseline\(function\)"):
        compare({"p": shrink()}, {"b": ista})


def test_a_study_with_a_baseline_resumes_and_is_known_by_its_function(tmp_path):
    def study(solver):
        return compare({"p": Family(lasso, 2)}, {"b": solver}, record="objective", results=path)

    path = tmp_path / "runs.jsonl"
    first = study(Baseline(ista))
    path.write_text("".join(path.read_text().splitlines(keepends=True)[:2]))
    again = study(Baseline(ista))
    assert again.rows()[0] == first.rows()[0]
    assert untimed(again.rows()) == untimed(first.rows())
    assert Comparison.load(path).rows() == again.rows()
    for other in (Baseline(ista, tol=1e-3), Baseline(returning(0)), Baseline(lambda p, x, r: ista(p, x, r, 5))):
        with pytest.raises(OpsplitError, match="the solvers differ"):
            study(other)


def test_baselines_and_starts_go_to_worker_processes():
    problems, solvers = {"p": Family(lasso, 2)}, {"b": Baseline(ista)}
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        with pytest.raises(OpsplitError, match="The function of the baseline 'b' cannot be pickled"):
            compare(problems, {"b": Baseline(returning(0))}, executor=pool)
        sent = compare(problems, solvers, starts=2, executor=pool)
    assert untimed(sent.rows()) == untimed(compare(problems, solvers, starts=2).rows())


def test_plots_show_what_a_baseline_has_and_say_what_it_lacks():
    pyplot = pytest.importorskip("matplotlib.pyplot")
    pyplot.switch_backend("agg")
    problem = Problem(LeastSquares(np.eye(2), np.array([3.0, 0.2])), L1())
    steps = Grid(lambda n: Baseline(lambda p, x, r: ista(p, x, r, n)), n=[3])
    solvers = {"DR": dr(), "ISTA{n}": steps, "silent": Baseline(returning([2.0, 0.0]))}
    study = compare({"p": problem}, solvers, record=["residual", "objective", "path"])

    def drawn(figure):
        (ax,) = figure.axes
        return [text.get_text() for text in ax.get_legend().get_texts()], ax.get_lines()

    names, lines = drawn(study.plot_convergence(against="time"))
    assert names == ["DR", "ISTA3", "silent"]
    assert_allclose(lines[2].get_xydata(), [[study.rows()[2]["elapsed"], 2.52]])
    names, lines = drawn(study.plot_convergence())
    assert (names[2], list(lines[1].get_xdata())) == ("silent (not recorded)", [1, 2, 3, 3])
    assert drawn(study.plot_convergence(quantity="residual"))[0][1] == "ISTA3 (not recorded)"
    names, lines = drawn(study.plot_profile(cost="iterations"))
    assert (names[2], lines[1].get_ydata()[0]) == ("silent (not counted)", 1)
    assert_allclose(study.plot_path().axes[1].get_lines()[1].get_xydata()[-1], [2, 0])
    pyplot.close("all")
