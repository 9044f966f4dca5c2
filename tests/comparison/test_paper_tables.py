"""Means with their deviations, digits, the best in bold, solvers as columns, and marked mathematics."""

import csv
import io
import re
import shutil
import statistics
import subprocess

import pytest
from comparison.studies import dr, lasso, shrink

from opsplit import Comparison, Family, Grid, OpsplitError, compare
from opsplit.comparison.rounding import rounded
from opsplit.comparison.rows import Label, Outcome

MARKED = r"\(\ell_1 - ℓ_2\) at 5% of $x_1$"


def made(**solvers):
    """Return a comparison of two seeds, from each solver's success, objectives and times."""
    outcomes = {
        ("p", seed, name, None): Outcome("converged", "", success, 10 + seed, 1, objectives[seed], 0.0, times[seed])
        for name, (success, objectives, times) in solvers.items()
        for seed in range(2)
    }
    return Comparison([Label("p", seeds=(0, 1))], [*map(Label, solvers)], outcomes)


@pytest.fixture
def study():
    return made(
        slow=(True, [1e-7, 3e-7], [4.0, 6.0]),
        fast=(True, [2e-7, 2.002e-7], [1.0, 3.0]),
        quits=(False, [-1.0, 3.0], [0.1, 0.1]),
    )


def cells(markdown):
    lines = [line for line in markdown.splitlines() if line.startswith("|")]
    return [[cell.strip() for cell in line.split("|")[1:-1]] for line in (lines[0], *lines[2:])]


def test_the_deviation_is_that_of_the_sample():
    study = compare({"lasso": Family(lasso, 3), "single": shrink()}, {"DR": dr()})
    objectives = [row["objective"] for row in study.rows()[:3]]
    family, single = study.summary("mean-std")
    assert family["objective"] == pytest.approx(statistics.mean(objectives))
    assert family["objective std"] == pytest.approx(statistics.stdev(objectives))
    assert single["objective std"] is None
    line = next(csv.DictReader(io.StringIO(study.to_csv(per_run=False, statistic="mean-std"))))
    assert float(line["objective std"]) == family["objective std"]


@pytest.mark.parametrize(
    ("column", "value", "deviation", "digits", "shown"),
    [
        ("objective", 0.5, 0.12345, 3, "0.500 ± 0.123"),
        ("objective", 9.996, None, 3, "10.0"),
        ("objective", -1.234e-7, 5.6e-9, 3, "(-1.23 ± 0.06)e-07"),
        ("objective", 3.0, 0.25, None, "3.00000 ± 0.25000"),
        ("objective", 0.0, 0.025, 2, "0.000 ± 0.025"),
        ("objective", 1234.5678, None, ".1f", "1234.6"),
        ("objective", float("inf"), float("nan"), 3, "inf"),
        ("iterations", 12908, 311.4, 3, "12908 ± 311"),
        ("iterations", 7, None, 3, "7"),
        ("optimality", 0.5, None, 1, "5e-01"),
        ("success_rate", 0.999, None, 3, "99%"),
    ],
)
def test_a_number_has_the_digits_that_were_asked_for(column, value, deviation, digits, shown):
    assert str(rounded(column, value, deviation, digits)) == shown


def test_the_best_is_bold_with_its_ties_and_a_quick_failure_is_not(study):
    columns = ["solver", "success_rate", "objective", "elapsed"]
    assert cells(study.to_markdown(columns=columns, digits=2, bold=True))[1:] == [
        ["slow", "**100%**", "**2.0e-07**", "5.0"],
        ["fast", "**100%**", "**2.0e-07**", "**2.0**"],
        ["quits", "0%", "1.0", "0.10"],
    ]
    shown = study.to_markdown(columns=["objective"], digits={"objective": 4}, bold=["objective"])
    assert cells(shown)[1:] == [["**2.000e-07**"], ["2.001e-07"], ["1.000"]]
    assert re.findall(r"\*\S+", study.to_text(bold={"objective": "max"})) == ["*1"]


def test_each_run_competes_on_its_own_instance(study):
    shown = study.to_markdown(per_run=True, columns=["objective"], bold=True, solvers_as_columns=True)
    assert cells(shown) == [
        ["problem", "seed", "slow", "fast", "quits"],
        ["p", "0", "1e-07", "2e-07", "**-1**"],
        ["p", "1", "3e-07", "**2.002e-07**", "3"],
    ]


def test_solvers_stand_side_by_side(study):
    options = {"columns": {"objective": r"\(F\)", "elapsed": "s"}, "statistic": "mean-std", "digits": 2, "bold": True}
    lines = [" ".join(line.split()) for line in study.to_latex(**options, solvers_as_columns=True).splitlines()]
    assert lines[:5] == [
        r"\begin{tabular}{lrrrrrr}",
        r"\toprule",
        r"& \multicolumn{2}{c}{slow} & \multicolumn{2}{c}{fast} & \multicolumn{2}{c}{quits} \\",
        r"\cmidrule(lr){2-3} \cmidrule(lr){4-5} \cmidrule(lr){6-7}",
        r"problem & $F$ & s & $F$ & s & $F$ & s \\",
    ]
    assert lines[6].startswith(r"p & {\boldmath$(2.0 \pm 1.4) \times 10^{-7}$} & $5.0 \pm 1.4$ &")
    assert cells(study.to_markdown(**options, solvers_as_columns=True))[0][:3] == ["problem", "slow: $F$", "slow: s"]
    assert study.to_text(solvers_as_columns=True).splitlines()[0].split() == ["slow", "fast", "quits"]


def test_the_axes_of_the_problems_stay_on_the_left():
    study = compare({"p": Grid(shrink, center=[2.0, 3.0])}, {"a": dr(), "b": dr(0.5)})
    shown = study.to_markdown(columns=["center", "objective"], digits=2, solvers_as_columns=True)
    assert cells(shown) == [["center", "a", "b"], ["2", "1.5", "1.5"], ["3", "2.5", "2.5"]]


def test_only_what_is_marked_is_mathematics():
    study = compare({MARKED: shrink()}, {r"\(\|x\| < |y|\)": dr()})
    assert r"$\ell_1 - \ell _2$ at 5\% of \$x\_1\$ & $\|x\| < |y|$ &" in study.to_latex()
    problem, solver, *_ = cells(study.to_markdown())[1]
    assert (problem, solver) == (r"$\ell_1 - ℓ_2$ at 5% of \$x_1\$", r"$\Vert{}x\Vert{} \lt{} \vert{}y\vert{}$")
    assert next(csv.DictReader(io.StringIO(study.to_csv())))["problem"] == MARKED
    assert MARKED in str(study)


@pytest.mark.parametrize(
    "name", [r"\(a & b\)", r"\(5%\)", r"\(}{\)", r"\({\)", r"\(a$b\)", r"\(a", r"\( \)", r"\(a\ \)"]
)
def test_a_mark_that_would_spill_out_of_its_cell_stays_text(name):
    line = compare({name: shrink()}, {"DR": dr()}).to_latex(columns=["problem"]).splitlines()[4]
    assert line.startswith(r"\textbackslash{}(")


def test_a_message_is_never_mathematics():
    def fails(seed):
        raise ValueError(r"\(x\)")

    assert "$" not in compare({"p": Family(fails, 1)}, {"DR": dr()}).to_latex(per_run=True, columns=["message"])


def test_plots_typeset_what_is_marked_and_tell_ten_solvers_apart(tmp_path):
    pytest.importorskip("matplotlib.pyplot").switch_backend("agg")
    names = [r"\(\gamma = 1\) for $5", r"\(\mine\)", "$a$", *"bcdefgh"]
    study = compare({r"\(\ell_1\)": shrink()}, dict.fromkeys(names, dr()), record="residual")
    (ax,) = study.plot_convergence(tmp_path / "plot.png").axes
    texts = [(text.get_text(), text.get_parse_math()) for text in (ax.title, *ax.get_legend().get_texts()[:3])]
    assert texts == [(r"$\ell_1$", True), (r"$\gamma = 1$ for \$5", True), (r"\(\mine\)", False), ("$a$", False)]
    assert len({line.get_color() for line in ax.get_lines()}) == 10
    assert len({str(line._unscaled_dash_pattern) for line in ax.get_lines()}) == 10
    ticks = study.plot_success(tmp_path / "map.png").axes[0].get_yticklabels()
    assert [tick.get_parse_math() for tick in ticks[:3]] == [True, False, False]


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs pdflatex")
def test_the_table_of_a_paper_compiles(tmp_path):
    solvers = {MARKED: [-1e-7, -3e-7], r"\(γ̄ ≤ x² − é\)": [float("nan")] * 2, "[a] ≲": [float("inf"), 1.0]}
    study = made(**{name: (True, objectives, [1.0, 2.0]) for name, objectives in solvers.items()})
    table = study.to_latex(statistic="mean-std", bold=True, solvers_as_columns=True)
    paper = rf"\documentclass{{article}}\usepackage{{booktabs}}\begin{{document}}{table}\end{{document}}"
    (tmp_path / "paper.tex").write_text(paper, encoding="utf-8")
    command = ["pdflatex", "-interaction=nonstopmode", "-halt-on-error", "paper.tex"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, errors="replace", check=False)
    if "booktabs.sty' not found" in done.stdout:
        pytest.skip("needs the booktabs package")
    assert done.returncode == 0, done.stdout[-1000:]


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"digits": 0}, "digits must be"),
        ({"digits": "%d"}, 'a format such as ".2f"'),
        ({"digits": {"objectiv": 2}}, "Did you mean 'objective'"),
        ({"bold": "objective"}, "Put it in brackets"),
        ({"bold": ["solver"]}, "In bold, the column"),
        ({"bold": {"objective": "least"}}, r"bold\['objective'\]"),
        ({"columns": ["problem", "solver"], "solvers_as_columns": True}, "nothing to show under each solver"),
    ],
)
def test_bad_options_are_explained(study, options, words):
    with pytest.raises(OpsplitError, match=words):
        study.to_latex(**options)
