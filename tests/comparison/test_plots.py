import numpy as np
import pytest
from comparison.studies import dr, lasso, shrink

from opsplit import Comparison, Family, Grid, OpsplitError, Problem, Solver, Status, compare, solve
from opsplit.comparison.figures import status_label
from opsplit.prox import L1, Affine, Box, SquaredNorm, translate
from opsplit.schemes import DouglasRachford, PeacemanRachford
from opsplit.stopping import MaxIterations

pyplot = pytest.importorskip("matplotlib.pyplot")
pyplot.switch_backend("agg")

PLANE = Problem(SquaredNorm(1, [3.0, 1.0]), Affine([[1, 1]], [1]))


@pytest.fixture(autouse=True)
def close_figures():
    yield
    pyplot.close("all")


def names(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


def test_convergence_draws_the_history_also_from_a_file(tmp_path):
    solvers = {"DR": dr(), "short": dr(limit=5)}
    compare({"lasso": Family(lasso, 2)}, solvers, record=["residual", "objective"], results=tmp_path / "runs")
    comparison = Comparison.load(tmp_path / "runs")
    result = solve(lasso(1), dr(), record=["residual", "objective"])

    (ax,) = comparison.plot_convergence(seed=1).axes
    np.testing.assert_allclose(ax.lines[0].get_ydata(), result.history["residual"])
    assert ax.lines[0].get_xdata()[-1] == result.iterations
    assert (ax.get_yscale(), names(ax)) == ("log", ["DR", "short (iteration limit)"])

    (ax,) = comparison.plot_convergence(quantity="gap", against="time", seed=1).axes
    np.testing.assert_allclose(ax.lines[0].get_ydata(), result.history["objective"] - result.history["objective"].min())
    assert 0 < ax.lines[0].get_xdata()[-1] <= comparison.rows()[2]["elapsed"]


@pytest.mark.parametrize("cost", ["products", "factorisations"])
def test_optimality_is_drawn_against_each_count(cost):
    (ax,) = compare({"lasso": lasso(0)}, {"DR": dr()}, record="optimality").plot_convergence(against=cost).axes
    result = solve(lasso(0), dr(), record=["optimality", cost])
    np.testing.assert_array_equal(ax.lines[0].get_xdata(), result.history[cost])
    wanted = [*result.history["optimality"][:-1], result.optimality]
    np.testing.assert_allclose(ax.lines[0].get_ydata(), wanted, rtol=1e-4)
    assert cost in ax.get_xlabel()


@pytest.mark.parametrize(("band", "levels", "last"), [(True, [0.25, 0.75], 4), (1, [0, 1], 5)])
def test_the_band_is_taken_over_every_seed_also_after_it_has_ended(band, levels, last):
    record = {"$size": lambda state: np.abs(state.solution).sum()}
    comparison = compare({"lasso": Family(lasso, 6)}, {"DR": dr()}, record=record)
    (ax,) = comparison.plot_convergence(band=band).axes
    runs = [solve(lasso(seed), dr(), record=record).history["$size"] for seed in range(6)]
    padded = [np.pad(run, (0, max(map(len, runs)) - len(run)), "edge") for run in runs]
    lengths = sorted(map(len, runs))
    np.testing.assert_allclose(ax.lines[0].get_ydata(), np.median(padded, axis=0)[: lengths[3]])
    corners = ax.collections[0].get_paths()[0].vertices
    assert corners[:, 0].max() == lengths[last]
    for iteration in (2, 9, lengths[last]):
        edges = corners[corners[:, 0] == iteration, 1]
        np.testing.assert_allclose([edges.min(), edges.max()], np.quantile(padded, levels, axis=0)[:, iteration - 1])
    assert ax.get_ylabel() == "$size"


@pytest.mark.parametrize("band", [True, 1])
def test_a_band_that_reaches_zero_stays_around_its_median(band):
    def bowl(seed):
        """Each step suits a third of the seeds, so each solver's gap is 0 on those, and its median is not."""
        weight = 4.0 ** (seed % 3 - 1)
        return Problem(SquaredNorm(weight, [3.0]), SquaredNorm(weight, [-1.0 - seed]))

    family = Family(bowl, 9)
    solvers = {f"step {step}": Solver(PeacemanRachford(), step, MaxIterations(8)) for step in (0.22, 0.9, 3.6)}
    (ax,) = compare({"p": family}, solvers, record="objective").plot_convergence(quantity="gap", band=band).axes
    assert any(shade.get_paths()[0].vertices[:, 1].min() == 0 for shade in ax.collections)
    for shade, line in zip(ax.collections, ax.lines, strict=True):
        corners, median = (ax.transData.transform(each) for each in (shade.get_paths()[0].vertices, line.get_xydata()))
        assert np.isfinite(corners).all()
        for across, height in median:
            edges = corners[corners[:, 0] == across, 1]
            assert edges.min() <= height <= edges.max()


@pytest.mark.parametrize("against", ["iterations", "evaluations"])
@pytest.mark.parametrize("seeds", [4, 5])
def test_a_median_has_no_flat_tail_from_runs_that_have_ended(seeds, against):
    family = Family(lambda seed: Problem(SquaredNorm(2.0**-seed, [30.0]), L1()), seeds)  # each is slower
    comparison = compare({"p": family}, {"DR": dr()}, record="residual")
    line = comparison.plot_convergence(band=True, against=against).axes[0].lines[0]
    assert (np.diff(line.get_ydata()[-10:]) < 0).all()
    assert line.get_xdata()[-1] == sorted(row[against] for row in comparison.rows())[2]


def test_a_converged_run_ends_at_the_optimality_that_it_was_judged_by():
    problems = {"lasso": lasso(0), "one term": Problem(translate(L1(), [1.0, -2.0]))}
    comparison = compare(problems, {"DR": dr()}, record="optimality")
    for ax, row in zip(comparison.plot_convergence().axes, comparison.rows(), strict=True):
        (line,) = ax.lines
        assert line.get_ydata()[line.get_markevery()].tolist() == [row["optimality"]]
        assert row["optimality"] <= 1e-8


def test_a_run_that_ends_exactly_is_drawn_down_to_zero():
    record = {"error": lambda state: [1, 1e-2, 1e-4, 0][state.iteration - 1]}
    (ax,) = compare({"p": lasso(0)}, {"DR": dr(limit=4)}, record=record).plot_convergence().axes
    assert ax.lines[0].get_markevery() == [3]
    assert ax.get_ylim()[0] <= 0
    assert 0 in ax.get_yticks()


@pytest.mark.parametrize("status", Status)
def test_no_status_is_shown_raw(status):
    assert status_label(status.value).replace(" ", "").isalpha()


@pytest.mark.parametrize("options", [{}, {"band": True}, {"against": "evaluations"}], ids=str)
def test_a_bound_is_drawn_from_the_first_value_of_its_run(options):
    solvers = {"$DR": dr(limit=9), "other": dr(2, limit=9)}
    comparison = compare({"lasso": Family(lasso, 3)}, solvers, record="residual")
    (ax,) = comparison.plot_convergence(bound={"$DR": 0.25, "other": 1}, **options).axes
    run, _, bound = ax.lines
    np.testing.assert_array_equal(bound.get_xdata(), run.get_xdata())
    np.testing.assert_allclose(bound.get_ydata(), run.get_ydata()[0] * 0.25 ** np.arange(9))
    assert names(ax)[1::2] == ["$DR at worst: 0.250", "other at worst: no contraction"]
    with pytest.raises(OpsplitError, match="falls to 0, not the elapsed"):
        comparison.plot_convergence(quantity="elapsed", bound={"other": 0.5})


def test_a_figure_has_one_legend_that_says_how_the_runs_ended():
    problems = {"easy": Problem(Box(0, 1), Box(0, 2)), "plane": PLANE}
    comparison = compare(problems, {"DR": dr(), "short": dr(limit=4)}, x0=[0.5, 0.5], record=["residual", "path"])
    figure = comparison.plot_convergence()
    assert [ax.get_legend() for ax in figure.axes] == [None, None]
    (legend,) = figure.legends
    assert [text.get_text() for text in legend.get_texts()] == ["DR", "short (1 of 2 converged)", "did not converge"]
    assert [ax.lines[1].get_marker() for ax in figure.axes] == ["o", "x"]
    assert len(comparison.plot_path(problem="plane").legends) == 1


def test_a_profile_of_counts_that_are_zero_still_shows_what_was_solved():
    (ax,) = compare({"p": shrink(), "q": lasso(0)}, {"DR": dr()}).plot_profile(cost="factorisations").axes
    assert list(ax.lines[0].get_ydata()) == [1, 1]
    assert ax.get_xlabel().startswith("1 + factorisations")


def test_the_profile_counts_successes_within_a_factor_of_the_best():
    # Of the centres 0 to 3, a run of n iterations succeeds on those below n.
    problems = {"p": Grid(shrink, center=[0.0, 1.0, 2.0, 3.0])}
    solvers = {"s": Grid(lambda n: Solver(DouglasRachford(), 1, MaxIterations(n)), n=[1, 3])}
    comparison = compare(problems, solvers, success=lambda result, p: bool(p.f.center[0] < result.iterations))
    one, three = comparison.plot_profile(cost="iterations").axes[0].lines
    assert list(one.get_ydata()) == [0.25, 0.25]
    assert three.get_xydata()[:2].tolist() == [[1, 0.5], [3, 0.75]]


def test_the_success_map_has_a_panel_for_each_solver():
    family = Family(lambda seed, a, b: shrink(a + b + seed + 0.0), 2)
    problems = {"p": Grid(family, a=[1, 2, 3], b=[0, 1])}
    comparison = compare(problems, {"one": dr(), "two": dr(2)}, success=2)  # the objective is a + b + seed − ½
    first, second, _ = comparison.plot_success().axes
    assert first.images[0].get_array().tolist() == [[100, 50, 0], [50, 0, 0]]
    assert (first.get_xlabel(), first.get_ylabel(), second.get_title()) == ("a", "b", "two")
    assert comparison.plot_success(x="b", y="solver").axes[0].images[0].get_array()[0, 0] == 50


def test_the_path_is_that_of_the_iterates():
    (ax,) = compare({"plane": PLANE}, {"DR": dr()}, x0=[4.0, 4.0], record=["path"]).plot_path().axes
    governing, solution = (line.get_xydata() for line in ax.lines[:2])
    assert governing[:2].tolist() == [[4, 4], next(dr().iterate(PLANE, [4.0, 4.0])).x.tolist()]
    np.testing.assert_allclose(solution[-1], [1.5, -0.5], atol=1e-6)
    np.testing.assert_allclose(ax.collections[0].get_offsets().sum(axis=1), 1)


def test_a_pdf_has_truetype_fonts_however_it_is_saved(tmp_path):
    comparison = compare({"lasso": lasso(0)}, {"DR": dr()})
    comparison.plot_profile(tmp_path / "new.pdf").savefig(tmp_path / "later.pdf")
    comparison.plot_profile(tmp_path / "own.pdf", ax=pyplot.subplots()[1])
    for name in ("new", "later", "own"):
        content = (tmp_path / f"{name}.pdf").read_bytes()
        assert b"/FontFile2" in content
        assert b"/Type3" not in content
    assert pyplot.rcParams["pdf.fonttype"] == pyplot.rcParamsOrig["pdf.fonttype"]


def test_every_plot_takes_odd_names_and_bad_runs(tmp_path):
    name = r"_$\notacommand{$"
    problems = {name: PLANE, "apart": Problem(Box(0, 1), Box(2, 3)), "wrong size": shrink()}
    solvers = {name: dr(), "other": dr(limit=3)}
    comparison = compare(problems, solvers, x0=[4.0, 4.0], record=["path", "objective"])
    for plot in ("convergence", "profile", "success", "path"):
        getattr(comparison, f"plot_{plot}")(tmp_path / "plot.svg")
        assert name in (tmp_path / "plot.svg").read_text(encoding="utf-8")
    assert not pyplot.get_fignums()

    figure, ax = pyplot.subplots()
    assert comparison.plot_path(problem="apart", ax=ax) is figure
    assert names(ax) == [f"{name} (infeasible)", "other (iteration limit)"]


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda c: c.plot_convergence(), r'record=\["residual"\]'),
        (lambda c: c.plot_path(), r'record=\["path"\]'),
        (lambda c: c.plot_convergence(problem="laso"), "Did you mean 'lasso'"),
        (lambda c: c.plot_convergence(seed=5), "seed 5"),
        (lambda c: c.plot_convergence(band=True, seed=0), "Leave one"),
        (lambda c: c.plot_convergence(band=50), "band must be"),
        (lambda c: c.plot_convergence(bound=0.5), "bound must be a mapping"),
        (lambda c: c.plot_convergence(bound={"PR": 0.5}), "In bound, the solver 'PR' is unknown"),
        (lambda c: c.plot_convergence(bound={"DR": -1}), r"bound\['DR'\] must be at least 0"),
        (lambda c: c.plot_profile(cost="seconds"), "cost 'seconds'"),
        (lambda c: c.plot_success(x="m"), "x 'm'"),
        (lambda c: c.plot_profile("plot.unknown"), "cannot be saved"),
    ],
)
def test_bad_arguments_are_explained(call, words):
    with pytest.raises(OpsplitError, match=words):
        call(compare({"lasso": Family(lasso, 1)}, {"DR": dr()}))
