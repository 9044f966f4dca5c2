"""Problems that are hard in rare ways end as their twins in CVXPY say."""

import pytest
from assembly.stored_problems import build, entries
from random_convex import run, truths

SOLVED, ASTRAY, MIXED = map(entries, ("solved", "astray", "mixed"))
EVERY = SOLVED | ASTRAY | MIXED


@pytest.mark.parametrize("name", SOLVED)
def test_rare_kinds_of_problem_end_rightly(name):
    verdict = run(build(SOLVED[name])).verdict
    assert verdict.word == "right", verdict.reason


@pytest.mark.parametrize("name", ASTRAY)
def test_a_run_that_goes_astray_claims_nothing_false(name):
    verdict = run(build(ASTRAY[name]), seconds=5).verdict
    assert verdict.word != "false", verdict.reason


@pytest.mark.parametrize("name", MIXED)
def test_no_status_is_false_where_rare_features_meet(name):
    verdict = run(build(MIXED[name]), limit=1000).verdict
    assert verdict.word != "false", verdict.reason


@pytest.mark.parametrize("name", EVERY)
def test_the_stored_answer_is_that_of_the_twin(name):
    case = build(EVERY[name])
    found = truths.find(case)
    assert found.kind == case.truth.kind
    if found.kind == "solvable":
        assert found.optimum == pytest.approx(case.truth.optimum, rel=1e-6, abs=1e-6)
