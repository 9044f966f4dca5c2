import csv
import io
import re
import shutil
import subprocess
import sys
from xml.etree import ElementTree

import pytest
from comparison.studies import dr, lasso, shrink

from opsplit import Family, Grid, OpsplitError, compare
from opsplit.comparison.tables import Table


@pytest.fixture(scope="module")
def comparison():
    return compare({"lasso": Family(lasso, 3), "shrink": shrink()}, {"DR": dr(), "short": dr(limit=2)})


def named(name):
    def fails(seed):
        raise ValueError(name)

    return compare({name: shrink(), "failing": Family(fails, 1)}, {name: dr()})


def test_the_terminal_table_is_aligned_and_has_the_summary(comparison):
    header, rule, *body = str(comparison).splitlines()[:6]
    assert {len(line) for line in (rule, *body)} == {len(header)}
    for line, cell in zip(body, comparison.summary(), strict=True):
        words = line.split()
        assert words[:4] == [cell["problem"], cell["solver"], str(cell["runs"]), cell["status"]]
        assert (int(words[5]), float(words[7])) == (cell["iterations"], pytest.approx(cell["objective"], rel=1e-5))
    assert len(comparison.to_text(per_run=True).splitlines()) == 2 + 8


def test_csv_and_pandas_keep_every_digit(comparison, tmp_path):
    pytest.importorskip("pandas")
    comparison.to_csv(tmp_path / "runs.csv")
    objectives = [row["objective"] for row in comparison.rows()]
    lines = csv.DictReader((tmp_path / "runs.csv").read_text(encoding="utf-8").splitlines())
    assert [float(line["objective"]) for line in lines] == objectives
    assert list(comparison.to_pandas()["objective"]) == objectives
    assert list(comparison.to_pandas(per_run=False)["success_rate"]) == [1, 0, 1, 0]


@pytest.mark.parametrize("name", ["=1+1", "+a", "-a", "@a", " =a", "\t=a", "\r=a", "a;=1+1", 'a;"=1', "a\n=1"])
def test_a_name_is_no_formula_in_csv(name):
    text = named(name).to_csv()
    for delimiter in ",;":
        cells = [cell for line in csv.reader(io.StringIO(text), delimiter=delimiter) for cell in line]
        assert not [cell for cell in cells if re.match(r"\s*[-=+@]", cell)]


def test_an_awkward_name_comes_back_from_csv():
    name = 'β, "first"\nand second'
    assert next(csv.DictReader(io.StringIO(named(name).to_csv())))["problem"] == name


def test_a_negative_number_stays_a_number_in_csv():
    (line,) = csv.DictReader(io.StringIO(compare({"p": Grid(shrink, center=[-3.0])}, {"s": dr()}).to_csv()))
    assert line["center"] == "-3.0"


def test_a_name_is_no_markup_in_html():
    name = '<b>"a" & b</b>'
    page = ElementTree.fromstring(named(name)._repr_html_())
    assert page.find(".//b") is None
    assert page.find(".//td").text == name
    assert page.findall("p")[-1].text.endswith(name)


def test_a_name_is_no_markup_in_markdown():
    lines = named("a|b\n*c* _d_ e_f <g> [h] $i$ \\").to_markdown().splitlines()
    assert lines[2].startswith(r"| a\|b \*c\* \_d\_ e_f \<g\> \[h\] \$i\$ \\ |")
    assert len({len(re.split(r"(?<!\\)\|", line)) for line in lines[:4]}) == 1


def test_a_name_is_no_markup_in_latex():
    lines = named("[a]_1 & 5% \\b{#} $^~ --γ\n\nc").to_latex().splitlines()
    expected = r"{[}a{]}\_1 \& 5\% \textbackslash{}b\{\#\} \$\textasciicircum{}\textasciitilde{} -{}-$\gamma$  c &"
    assert lines[4].startswith(expected)
    assert r"100\%" in lines[4]
    assert all(line.startswith("%") for line in lines[lines.index(r"\end{tabular}") + 1 :])


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("a!`b?`", r"a!\textasciigrave{}b?\textasciigrave{}"),
        ("``a''", r"\textasciigrave{}\textasciigrave{}a'{}'"),
        ('""a', r"\texttt{\char34}\texttt{\char34}a"),
        ("!‘ ‘‘a’’ b,,c –- ---", "!{}‘ ‘{}‘a’{}’ b,{},c –{}- -{}-{}-"),
        ("Newton's, well-known!", "Newton's, well-known!"),
    ],
)
def test_a_name_forms_no_ligature_in_latex(name, expected):
    assert named(name).to_latex().splitlines()[4].startswith(f"{expected} ")


def test_mathematics_in_a_name_is_typeset():
    lines = named("ℓ₁ ≤ ϵ⁴ é").to_latex().splitlines()
    assert r"\providecommand{\leq}{\mbox{(U+2264)}}%" in lines[: lines.index(r"\toprule")]
    line = lines[lines.index(r"\midrule") + 1]
    assert line.startswith(r"$\ell$\textsubscript{1} $\leq$ $\epsilon$\textsuperscript{4} é ")


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs pdflatex")
def test_latex_compiles_whatever_the_names(tmp_path):
    # Latin, accents, Greek and Cyrillic; punctuation, scripts, letter-like symbols, arrows and operators; and others.
    codes = [*range(0x20, 0x460), *range(0x1D00, 0x2400), *range(0x27E0, 0x27F0), *range(0xFF00, 0xFF60)]
    names = [
        "ℓ ≤ − √ ∞ ₀ ϵ ϕ",
        "x̂ γ̄ %̂ \\̧ 中文 𝐀 😀",
        "[a]",
        "« Ð Þ ð þ Ą ą Đ đ Ę ę Į į Ŋ ŋ Ų ų „ ‚ ‹ › »",
        "*",
        *("".join(map(chr, codes[i : i + 30])) for i in range(0, len(codes), 30)),
    ]
    comparison = compare(dict.fromkeys(names, shrink()), {"中": dr(limit=1)})
    comparison.to_latex(tmp_path / "table.tex")
    (tmp_path / "paper.tex").write_text(
        r"\documentclass{article}\usepackage{booktabs}\begin{document}\input{table}\end{document}"
    )
    command = ["pdflatex", "-interaction=nonstopmode", "-halt-on-error", "paper.tex"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, errors="replace", check=False)
    if "booktabs.sty' not found" in done.stdout:
        pytest.skip("needs the booktabs package")
    assert done.returncode == 0, done.stdout[-1000:]


@pytest.mark.parametrize("form", ["text", "markdown", "latex"])
def test_a_name_that_looks_like_a_number_stays_as_it_was_written(form):
    names = ["1e3", "007", "1.50", "1,000"]
    shown = getattr(compare(dict.fromkeys(names, shrink()), {"s": dr(limit=1)}), f"to_{form}")()
    assert [word for word in shown.split() if word in names] == names


@pytest.mark.parametrize("form", ["text", "markdown", "latex"])
def test_a_table_with_no_rows_has_its_header(form):
    assert "objective" in getattr(Table(["solver", "objective"], [], [False, True]), form)()


def test_a_name_cannot_steer_the_terminal():
    text = str(named("a\x1b[2Jb"))
    assert "\x1b" not in text
    assert r"a\x1b[2Jb" in text


def test_bad_arguments_and_missing_packages_are_explained(comparison, tmp_path, monkeypatch):
    with pytest.raises(OpsplitError, match="Did you mean 'mean'"):
        comparison.to_latex(statistic="means")
    with pytest.raises(OpsplitError, match="cannot be written"):
        comparison.to_csv(tmp_path / "missing" / "runs.csv")
    monkeypatch.setitem(sys.modules, "pandas", None)
    with pytest.raises(ImportError, match="pip install pandas"):
        comparison.to_pandas()
    monkeypatch.setitem(sys.modules, "matplotlib.pyplot", None)
    with pytest.raises(ImportError, match=r'pip install "opsplit\[plot\]"'):
        comparison.plot_profile()
