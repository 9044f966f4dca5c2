import json
import multiprocessing
import pickle
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import numpy as np
import pytest
from comparison.studies import distance, dr, lasso, shrink, untimed

from opsplit import Comparison, Family, Grid, OpsplitError, Problem, compare, solve
from opsplit.prox import L1, SquaredNorm, TotalVariation, compose

NEW = ("products", "factorisations", "optimality")
CENTRES = {"p": Family(lambda seed: shrink(seed + 2.0), 3)}


def test_a_function_gets_the_instance_if_it_asks_for_it():
    record = ["optimality", {"error": distance}, {"u": lambda state, scale=2: scale * state.solution[0]}]
    comparison = compare(CENTRES, {"DR": dr(), "short": dr(limit=1)}, record=record)
    full, short = comparison.rows()[::2], comparison.rows()[1::2]
    assert [row["u"] for row in full] == pytest.approx([2, 4, 6])  # the solution is the centre less 1
    assert max(row["error"] for row in full) < 1e-6
    first = [abs(next(dr().iterate(shrink(c))).solution[0] - (c - 1)) for c in (2.0, 3.0, 4.0)]
    assert [row["error"] for row in short] == pytest.approx(first)
    assert comparison.summary("max")[0]["u"] == pytest.approx(6)
    assert comparison.to_csv().splitlines()[0].endswith("optimality,error,u")
    header, _, line, *_ = comparison.to_text(columns=["solver", "u"]).splitlines()
    assert (header.split(), line.split()) == (["solver", "u"], ["DR", "4"])
    assert str(comparison).split()[10:15] == [*NEW, "error", "u"]


def test_the_rows_have_the_costs_and_the_optimality_of_solve():
    def fit():
        return Problem(compose(L1(), np.vander(np.arange(6.0), 3), np.arange(6) % 2), TotalVariation(0.1, shape=3))

    (row,), result = compare({"fit": fit()}, {"default": None}).rows(), solve(fit())
    assert row["products"] == result.products > 0
    assert row["factorisations"] == result.factorisations > 0
    assert row["optimality"] == pytest.approx(result.optimality, rel=1e-4)


def test_the_time_of_a_function_is_not_charged():
    began = time.perf_counter()
    (row,) = compare({"p": shrink()}, {"DR": dr(limit=2)}, record={"slow": lambda _: time.sleep(0.2) or 0}).rows()
    assert row["elapsed"] < time.perf_counter() - began - 0.39


def test_functions_are_saved_and_resumed(tmp_path):
    def study(function):
        return compare(CENTRES, {"DR": dr(limit=3)}, record={"error": function}, results=path).rows()

    path = tmp_path / "runs"
    rows = study(distance)
    assert Comparison.load(path).rows() == rows
    path.write_bytes(b"".join(path.read_bytes().splitlines(keepends=True)[:2]))
    resumed = study(distance)
    assert (resumed[0], untimed(resumed)) == (rows[0], untimed(rows))
    with pytest.raises(OpsplitError, match="another study"):
        study(lambda state: 1.0)


def test_saved_runs_without_the_counts_mix_with_new_ones(tmp_path):
    def study():
        return compare({"lasso": Family(lasso, 2)}, {"DR": dr()}, record=["residual"], results=path)

    path = tmp_path / "runs"
    expected = study().rows()[1]["products"]
    header, line, _ = path.read_text().splitlines()
    old = {key: value for key, value in json.loads(line).items() if key not in NEW}
    old["history"] = {key: value for key, value in old["history"].items() if key not in NEW}
    path.write_text(f"{header}\n{json.dumps(old)}\n")
    assert "products" not in str(Comparison.load(path))
    comparison = pickle.loads(pickle.dumps(study()))
    assert [row["products"] for row in comparison.rows()] == [None, expected]
    assert comparison.summary()[0]["products"] == expected


def test_an_axis_keeps_a_name_that_a_measure_has():
    grid = Grid(lambda products: Problem(SquaredNorm(1, np.ones(products)), L1(0.5)), products=[2, 3])
    comparison = compare({"stock": grid}, {"DR": dr()})
    assert [row["products"] for row in comparison.rows() + comparison.summary()] == [2, 3, 2, 3]


def test_functions_run_on_executors_or_are_refused_at_once():
    study = {"p": Grid(shrink, center=[2.0, 3.0])}, {"DR": dr(limit=2)}
    serial = untimed(compare(*study, record={"error": distance}).rows())
    local = {"error": lambda state, problem: distance(state, problem)}
    with ThreadPoolExecutor(2) as pool:
        assert untimed(compare(*study, record=local, executor=pool).rows()) == serial
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        assert untimed(compare(*study, record={"error": distance}, executor=pool).rows()) == serial
        with pytest.raises(OpsplitError, match="'error' in record cannot be pickled"):
            compare(*study, record=local, executor=pool)


def test_a_function_that_raises_fails_its_run_alone():
    record = {"inverse": lambda state, problem: 1 / int(problem.f.center[0] - 3)}
    rows = compare(CENTRES, {"DR": dr()}, record=record).rows()
    assert [(row["status"], row["inverse"]) for row in rows] == [("converged", -1), ("error", None), ("converged", 1)]


@pytest.mark.parametrize(
    ("record", "words"),
    [
        (3, "record must be"),
        ([distance], "record"),
        ({"error": 3}, "function"),
        ({"error": lambda: 1}, r"\(state\) or \(state, instance\)"),
        ({"status": distance}, "named 'status'"),
        ({"solution": distance}, "named 'solution'"),
        ({"center": distance}, "axis 'center'"),
    ],
)
def test_a_bad_record_is_refused(record, words):
    with pytest.raises(OpsplitError, match=words):
        compare({"p": Grid(shrink, center=[2.0])}, {"DR": dr()}, record=record)


@pytest.mark.parametrize(("columns", "words"), [(["product"], "Did you mean 'products'"), ("solver", "list of keys")])
def test_bad_columns_are_refused(columns, words):
    with pytest.raises(OpsplitError, match=words):
        compare({"p": shrink()}, {"DR": dr()}).to_latex(columns=columns)
