"""The pickles, specs and results files of 0.3.0 open, whole."""

import json
import pickle
import shutil
import sys

import numpy as np
import pytest
from numpy.testing import assert_allclose
from release import observed
from release import programs_0_3 as programs
from release.test_saved import assert_whole

from opsplit import Comparison, Problem, Solver, Variable, solve
from opsplit.cli import main
from opsplit.prox import SquaredNorm
from opsplit.stopping import MaxIterations
from opsplit.stored import SecondEdition

FIXTURES = observed.FIXTURES.with_name("0.3.0")
OPERATORS, PROBLEMS, RUNS = programs.operators(), programs.problems(), programs.runs()


def load(name):
    return pickle.loads((FIXTURES / f"{name}.pickle").read_bytes())


def near(old):
    return pytest.approx(old.objective, rel=1e-4 if old.solution.dtype == np.float32 else 1e-6)


@pytest.mark.parametrize("place", range(len(OPERATORS)), ids=[type(op).__name__ for op, _ in OPERATORS])
def test_a_problem_of_each_operator(place):
    (problem, expected), (op, shape) = load("problems")[place], OPERATORS[place]
    assert_whole(problem.f, op)
    assert problem.f == op
    assert_allclose(observed.behaviour(problem.f, shape), expected, rtol=1e-8, atol=1e-9)
    fit = SquaredNorm(1, programs.data(*shape, seed=9))
    old, new = (solve(Problem(fit, each), Solver(stop=MaxIterations(3))).solution for each in (problem.f, op))
    assert_allclose(old, new, atol=1e-7)


def test_problems_in_named_unknowns():
    finished = load("results")["finished"]
    for name, problem in load("unknowns").items():
        assert_whole(problem, PROBLEMS[name])
        assert problem == PROBLEMS[name]
        old, new = finished[name, "automatic"], solve(problem)
        assert new.objective == near(old)
        for unknown, value in problem.unpack(old.solution).items():
            assert np.array_equal(old[unknown], value)


def test_sums_have_the_digests_that_results_files_hold():
    u, v, z = Variable("u", 3), Variable("v", 3), Variable("z", 3, complex)
    s, F = u, np.arange(9.0).reshape(3, 3)
    for _ in range(6):
        s = s + 0.01 * (F @ s)
    sums = [s, -u + v - 1 + z, 1 - u - v, u + (v + 1), sum(Variable(f"a{k}", 2) for k in range(200))]
    digests = [SecondEdition().digest(each)[:8] for each in sums]
    assert digests == ["84a37947", "e968b241", "9db710eb", "8edbcd93", "d04a4ab5"]


def test_solvers():
    for name, old in load("solvers").items():
        problem, new = RUNS[name]
        assert old == new
        assert_whole(old, new)
        assert_whole(old.scheme, new.scheme)
        assert_allclose(observed.iterates(problem, old), observed.iterates(problem, new), rtol=1e-8, atol=1e-9)


def test_a_result_of_each_method_is_whole_and_serves_as_a_start():
    finished = load("results")["finished"]
    assert {method for old in finished.values() for method in old.methods} == {"working sets", "splitting", "newton"}
    for (name, _), old in finished.items():
        resumed = solve(PROBLEMS[name], x0=old)
        assert_whole(old, resumed)
        assert_whole(old.certificate, resumed.certificate)
        assert old.converged
        assert [dual.shape for dual in old.duals] == [dual.shape for dual in resumed.duals]
        assert resumed.converged
        assert resumed.objective == near(old)
        if name != "jumps":  # which local minimum a long search ends in depends on rounding
            assert solve(PROBLEMS[name], old.solver).objective == near(old)


def test_an_unfinished_result_can_be_finished():
    results = load("results")
    for name, old in results["unfinished"].items():
        finished = solve(PROBLEMS[name], x0=old)
        assert finished.converged
        assert name == "jumps" or finished.objective == near(results["finished"][name, "automatic"])
    for name, old in results["given"].items():
        problem, solver = RUNS[name]
        finished = solve(problem, Solver(solver.scheme, solver.step), x0=old)
        assert finished.objective == near(results["finished"][name.partition(" ")[0], "automatic"])


def test_a_result_keeps_its_proof_of_no_solution():
    old, problems = load("results")["proofs"], programs.without_solution()
    assert_allclose(old["infeasible"].farkas[0], -np.abs(programs.WIDE).T @ old["infeasible"].farkas[1], atol=1e-6)
    assert programs.V @ old["unbounded"].ray < 0
    for name, problem in problems.items():
        with pytest.warns(UserWarning, match=f"(?i){name}"):
            resumed = solve(problem, x0=old[name])
        assert_whole(old[name], resumed)
        assert resumed.status == old[name].status


def test_the_specs_of_solvers_that_leave_parts_to_be_chosen():
    finished = load("results")["finished"]
    for name, spec in json.loads((FIXTURES / "finishers.json").read_text()).items():
        assert solve(PROBLEMS[name], Solver.from_spec(spec)).objective == near(finished[name, "chosen"])


def test_a_spec_in_named_unknowns(capsys):
    assert main(["solve", str(FIXTURES / "unknowns.toml"), "--json"]) == 0
    new, old = json.loads(capsys.readouterr().out), json.loads((FIXTURES / "unknowns.json").read_text())
    assert new.keys() >= old.keys()
    assert new["objective"] == pytest.approx(old["objective"], rel=1e-6)
    assert_allclose(new["unknowns"]["w"], old["unknowns"]["w"], atol=1e-5)


@pytest.mark.parametrize("study", [programs.study, programs.own_study])
def test_a_half_finished_results_file_resumes(study, tmp_path):
    path = shutil.copy(FIXTURES / f"{study.__name__}.jsonl", tmp_path)
    saved = Comparison.load(path).rows()
    if study is programs.own_study and sys.version_info[:2] != (3, 11):
        pytest.skip("a user's function is known by its bytecode, and the file is from Python 3.11")
    rows = study(path).rows()
    assert len(rows) == 2 * len(saved)
    np.testing.assert_equal(rows[: len(saved)], saved)  # with their times, so they were not run again
