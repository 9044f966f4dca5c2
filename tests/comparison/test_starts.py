import pickle

import numpy as np
import pytest
from comparison.studies import dr, lasso, shrink, untimed

from opsplit import Baseline, Comparison, Family, Grid, OpsplitError, Problem, Solver, Variable, compare
from opsplit.prox import L1, Sparse, SquaredNorm, compose
from opsplit.schemes import ForwardBackward

# Its local minima are (0, 1.2), with the objective 0.5, and (1, 0), with 0.72.
TWO_MINIMA = Problem(SquaredNorm(1, np.array([1.0, 1.2])), Sparse(1))
LOCAL = Solver(ForwardBackward(), 0.1)


def starts_of(problems, **options):
    """Return the start of each run, for two solvers."""
    seen = {"a": [], "b": []}
    solvers = {name: Baseline(lambda _, x0, __, own=own: own.append(x0) or x0) for name, own in seen.items()}
    assert "error" not in {row["status"] for row in compare(problems, solvers, **options).rows()}
    assert np.array_equal(seen["a"], seen["b"])
    return np.array(seen["a"])


def test_the_best_start_has_the_lowest_objective_and_pays_for_all():
    study = compare({"p": TWO_MINIMA}, {"FB": LOCAL}, starts=[[1, 0], [0, 2], [3, 0]], success=0.6)
    rows = study.rows()
    assert [(row["start"], row["objective"]) for row in rows] == [*enumerate(map(pytest.approx, [0.72, 0.5, 0.72]))]
    (pooled,), (best,) = study.summary(), study.best().rows()
    assert (pooled["runs"], pooled["successes"], "start" in pooled) == (3, 1, False)
    assert (best["objective"], best["success"]) == (rows[1]["objective"], True)
    assert best["iterations"] == sum(row["iterations"] for row in rows)
    assert best["elapsed"] == pytest.approx(sum(row["elapsed"] for row in rows))
    assert best["message"].startswith("Start 1 is the best of 3.")
    assert "best of 3 starts" in str(study.best())


def test_a_start_that_raises_diverges_or_ends_outside_the_constraints_is_not_the_best():
    answers = [None, [np.nan, 0], [1, 1.2], [1, 0]]
    solver = Baseline(lambda problem, x0, report: answers[int(x0[0])])
    (best,) = compare({"p": TWO_MINIMA}, {"b": solver}, starts=[[n, 0] for n in range(4)]).best().rows()
    assert best["objective"] == pytest.approx(0.72)
    assert "of which 1 raised" in best["message"]


def test_the_first_start_is_the_usual_one_and_the_others_are_seeded():
    family = {"p": Family(lasso, 2)}
    starts = starts_of(family, starts=3)
    assert not starts[[0, 3]].any()
    assert len({tuple(start) for start in starts}) == 5
    assert np.array_equal(starts, starts_of(family, starts=3))
    assert not np.isin(starts, np.random.default_rng(0).standard_normal(200)).any()
    assert starts_of({"p": (shrink(), [7.0])}, starts=2, x0=[5.0])[0] == 7


def test_a_function_draws_the_starts():
    starts = starts_of({"p": shrink(40.0)}, starts=3, x0=lambda problem, rng: problem.f.center + rng.uniform(size=1))
    assert len(np.unique(starts)) == 3
    assert (starts // 1 == 40).all()


def test_random_starts_have_the_type_and_shape_of_the_variable():
    center = np.ones((2, 3), np.complex64)
    starts = starts_of({"p": Problem(SquaredNorm(1, center), L1())}, starts=2)
    assert (starts.shape, starts.dtype, starts[1].imag.all()) == ((2, 2, 3), np.complex64, True)
    named = Problem(compose(SquaredNorm(), Variable("u", 2) * Variable("v", 2) - 1))
    assert starts_of({"p": named}, starts=2).shape == (2, 4)


def test_a_study_with_starts_resumes_and_is_known_by_them(tmp_path):
    def study(starts):
        return compare({"p": Family(lasso, 2)}, {"DR": dr()}, starts=starts, results=path)

    path = tmp_path / "runs.jsonl"
    whole = study(3)
    path.write_text("".join(path.read_text().splitlines(keepends=True)[:5]))
    unfinished = Comparison.load(path)
    assert "4 of 6 runs" in str(unfinished)
    assert unfinished.best().rows() == whole.best().rows()[:1]
    assert untimed(study(3).rows()) == untimed(whole.rows())
    assert pickle.loads(pickle.dumps(whole)).best().rows() == whole.best().rows()
    for other in (None, 2):
        with pytest.raises(OpsplitError, match="the starts differ"):
            study(other)


def test_plots_count_each_start_as_an_instance():
    pyplot = pytest.importorskip("matplotlib.pyplot")
    pyplot.switch_backend("agg")
    study = compare({"p": TWO_MINIMA}, {"FB": LOCAL}, starts=[[2, 0], [0, 2]], success=0.6, record="objective")
    assert [each.plot_profile().axes[0].get_lines()[0].get_ydata()[-1] for each in (study, study.best())] == [0.5, 1]
    assert study.plot_convergence(band=True).axes[0].get_title().endswith("of 2 runs")
    assert study.best().plot_convergence().axes[0].get_lines()[0].get_ydata()[-1] == pytest.approx(0.5)
    pyplot.close("all")


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"starts": 0}, "starts must be"),
        ({"starts": []}, "starts is empty"),
        ({"starts": [[np.nan]]}, r"starts\[0\] must be finite"),
        ({"starts": lambda rng: 0}, "a function of .instance, rng. as x0"),
        ({"starts": [[1.0]], "x0": [2.0]}, "x0 would not be used"),
        ({"starts": 10**8}, "the limit is"),
        ({"x0": lambda rng: 0}, r"function of \(instance, rng\)"),
        ({"starts": 2, "record": {"start": lambda state: 0}}, "Rename it"),
    ],
)
def test_bad_starts_are_explained(options, words):
    with pytest.raises(OpsplitError, match=words):
        compare({"p": shrink()}, {"DR": dr()}, **options)


def test_an_axis_may_be_named_start_unless_there_are_starts():
    solvers = {"DR": Grid(lambda start: dr(start), start=[0.5])}
    assert compare({"p": shrink()}, solvers).summary()[0]["start"] == 0.5
    with pytest.raises(OpsplitError, match="The axis 'start'"):
        compare({"p": shrink()}, solvers, starts=2)
