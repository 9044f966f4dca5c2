"""A study counts the proxes of every scheme alike."""

import numpy as np
import pytest

from opsplit import Comparison, Problem, Solver, compare
from opsplit.prox import L1, Box, SquaredNorm
from opsplit.schemes import DouglasRachford, Ryu
from opsplit.stopping import MaxIterations

PROBLEMS = {"three": Problem(SquaredNorm(1, np.arange(5.0)), L1(), Box(-1, 2))}
SOLVERS = {type(scheme).__name__: Solver(scheme, 1.0, MaxIterations(7)) for scheme in (DouglasRachford(), Ryu())}


def test_three_terms_take_three_an_iteration(tmp_path):
    study = compare(PROBLEMS, SOLVERS, record=["objective", "proxes"], results=tmp_path / "study.jsonl")
    assert [row["proxes"] for row in study.rows()] == [21, 21]
    figure = study.plot_convergence(quantity="objective", against="proxes")
    assert figure.axes[0].lines[0].get_xdata()[-1] == 21
    assert Comparison.load(tmp_path / "study.jsonl").rows() == study.rows()


def test_no_function_can_take_that_name():
    with pytest.raises(ValueError, match="'proxes', which is taken"):
        compare(PROBLEMS, SOLVERS, record={"proxes": lambda state: state.iteration / 2})


def test_a_saved_function_of_that_name_keeps_its_values(tmp_path):
    path = tmp_path / "study.jsonl"
    compare(PROBLEMS, SOLVERS, record={"half": lambda state: state.iteration / 2}, results=path)
    path.write_text(path.read_text().replace('"proxes":21', '"proxes":null').replace('"half"', '"proxes"'))
    assert [row["own proxes"] for row in Comparison.load(path).rows()] == [3.5, 3.5]
