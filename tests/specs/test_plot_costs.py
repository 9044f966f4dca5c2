"""A study's spec may plot any cost that `compare` counts."""

import pytest

from opsplit import OpsplitError, Problem, compare
from opsplit.cli import main
from opsplit.comparison.rows import COSTS
from opsplit.prox import L1, SquaredNorm

pytest.importorskip("matplotlib")

STUDY = """
plots = [{{ kind = "{kind}", {option} = "{cost}", file = "plot.svg" }}]
problem = {{ f = {{ name = "least-squares", A = [[1, 2], [3, 1]], b = [1, 2] }}, g = "l1" }}
solvers.DR = {{ scheme = "douglas-rachford" }}
"""


@pytest.mark.parametrize("cost", COSTS)
@pytest.mark.parametrize(("kind", "option"), [("profile", "cost"), ("convergence", "against")])
def test_every_cost_is_plotted(tmp_path, kind, option, cost):
    (spec := tmp_path / "study.toml").write_text(STUDY.format(kind=kind, option=option, cost=cost), "utf-8")
    assert main(["compare", str(spec)]) == 0
    assert (tmp_path / "plot.svg").stat().st_size


def test_proxes_that_were_not_recorded_are_asked_for():
    study = compare({"lasso": Problem(SquaredNorm(1, [3.0]), L1())}, {"default": None}, record=["residual"])
    with pytest.raises(OpsplitError, match='"proxes" in record'):
        study.plot_convergence(against="proxes")
