"""The plan says what will run and why, the events say what happened, and a solver's `methods` are obeyed."""

import dataclasses
import logging
import pickle

import numpy as np
import pytest
from support import regression

from opsplit import OpsplitError, Plan, Problem, Solver, Status, Variable, explain, solve
from opsplit import prox as P
from opsplit.accelerators import Anderson
from opsplit.scalings import Equilibrated
from opsplit.schemes import FISTA, DouglasRachford, Halpern, Relaxed
from opsplit.steps import Constant
from opsplit.stopping import MaxIterations

EVERY = ["working sets", "splitting", "newton"]
WIDE = Problem(P.LeastSquares(*regression(100, 400)), P.L1(0.1))
DEVIATIONS = Problem(P.compose(P.L1(), *regression(60, 10)))
SLOW = Problem(P.LeastSquares(*regression(20, 50)), P.L1(1e-5))
PROBLEMS = {
    "wide": WIDE,
    "deviations": DEVIATIONS,
    "slow": SLOW,
    "nonconvex": Problem(P.LeastSquares(*regression()), P.Sparse(4)),
    "picture": Problem(P.SquaredNorm(1, np.eye(48)), P.TotalVariation(0.1)),
}


def decisions(plan):
    return {each.kind: each for each in plan.decisions}


class TestPlan:
    @pytest.mark.parametrize("name", PROBLEMS)
    def test_explain_gives_the_plan_of_the_run(self, name):
        plan, result = explain(PROBLEMS[name]), solve(PROBLEMS[name])
        assert plan == result.plan == pickle.loads(pickle.dumps(result)).plan
        assert result.methods[0] == plan.methods[0]
        assert set(result.methods) <= set(plan.methods)
        assert all(each.reason for each in plan.decisions)

    def test_the_methods_that_may_run(self):
        assert explain(WIDE).methods == tuple(EVERY)
        assert explain(DEVIATIONS).methods == ("splitting", "newton")
        assert explain(PROBLEMS["nonconvex"]).methods == explain(WIDE, Solver(FISTA())).methods == ("splitting",)
        assert explain(DEVIATIONS, x0=solve(DEVIATIONS)).methods == ("newton", "splitting")

    def test_it_says_who_chose_each_part(self):
        chosen = decisions(explain(DEVIATIONS, Solver(accelerator=Anderson(every=5))))
        assert (chosen["accelerator"].chosen_by, chosen["accelerator"].part) == ("user", Anderson(every=5))
        assert (chosen["scheme"].chosen_by, chosen["scheme"].part) == ("opsplit", Relaxed(1.5))

    def test_its_text(self):
        u, t = Variable("u", 6), np.linspace(273, 310, 50)
        plan = explain(Problem(P.compose(P.L1(), np.vander(t, 6) @ u - np.r_[np.sin(t[1:]), 1e20])))
        text = " ".join(str(plan).split())
        for words in ("flat variable", "tame twin", "centred", "Relaxed(relaxation=1.5): chosen, since", "KKT test"):
            assert words in text
        assert plan.linear_solver in text
        assert plan.linear_solver != explain(PROBLEMS["picture"]).linear_solver

    def test_it_is_immutable(self):
        plan = explain(WIDE)
        assert isinstance(plan, Plan)
        with pytest.raises(dataclasses.FrozenInstanceError):
            plan.methods = ()


class TestEvents:
    def test_tries_and_handovers_agree_with_the_history(self, caplog):
        with caplog.at_level(logging.DEBUG, "opsplit"):
            result = solve(DEVIATIONS, record="method")
        assert [event.kind for event in result.events] == ["try"] * len(result.events)
        assert "accepts" in result.events[-1].message
        assert result.history["method"].tolist() == ["splitting"] * result.events[-1].iteration + ["newton"]
        assert caplog.messages == [*map(str, result.events)]

    def test_a_slow_run_says_what_takes_over(self):
        (event,) = solve(SLOW, Solver(methods=["splitting"])).events[:1]
        assert (event.iteration, event.kind) == (100, "handover")
        assert "graph form" in event.message
        assert "Balanced()" in event.message

    def test_a_change_of_precision(self):
        A, b = (each.astype(np.float32) for each in regression(30, 10))
        result = solve(Problem(P.LeastSquares(A, b), P.L1(0.1)), Solver(DouglasRachford(), 0.05), tol=1e-7)
        assert [event.kind for event in result.events] == ["precision"]

    def test_a_twin_that_is_given_up(self):
        A, b = regression(30, 4)
        result = solve(Problem(P.LeastSquares(A, np.r_[b[1:], 1e9]), P.L1(0.1)))
        assert "as it was given" in [event for event in result.events if event.kind == "restart"][-1].message


class TestMethods:
    @pytest.mark.parametrize("problem", [WIDE, DEVIATIONS], ids=["wide", "deviations"])
    def test_splitting_alone_is_still_chosen_automatically(self, problem):
        alone, automatic = solve(problem, Solver(methods=["splitting"])), solve(problem)
        assert alone.methods == ("splitting",) != automatic.methods
        assert alone.objective == pytest.approx(automatic.objective, rel=1e-6)
        assert alone.solver.accelerator is not None

    def test_newton_steps_finish_a_given_scheme_if_they_are_named(self):
        solver = Solver(DouglasRachford(), methods=["splitting", "newton"])
        assert solve(DEVIATIONS, solver).methods == ("splitting", "newton")
        assert solve(DEVIATIONS, solver.replace(methods=None)).methods == ("splitting",)

    @pytest.mark.parametrize("methods", [None, EVERY])
    @pytest.mark.parametrize("memory", [10, 11])
    def test_an_accelerator_is_obeyed_though_it_equals_the_default(self, memory, methods):
        result = solve(WIDE, Solver(accelerator=Anderson(memory), methods=methods))
        assert result.methods[0] == "splitting"
        assert "accelerator" not in result.solver.chosen

    @pytest.mark.parametrize(
        "parts",
        [{"scheme": Halpern()}, {"step": Constant(3.0)}, {"scaling": Equilibrated()}, {"accelerator": Anderson()}],
    )
    def test_no_handover_drops_a_given_part(self, parts):
        (part,), stop = parts.values(), MaxIterations(1600)
        result = solve(SLOW, Solver(**parts, stop=stop, methods=EVERY))
        assert all(repr(part) in event.message for event in result.events if event.kind in ("handover", "restart"))
        assert part in vars(result.solver).values()

    def test_a_method_that_is_spent_with_none_to_follow_says_so(self):
        with pytest.warns(UserWarning, match="Add 'splitting'"):
            result = solve(Problem(WIDE.f, P.L1(1e-9), P.SquaredNorm(1e-3)), Solver(methods=["working sets"]))
        assert result.status is Status.CYCLING

    @pytest.mark.parametrize(
        ("options", "words"),
        [
            ({"methods": ["Newton"]}, "Did you mean 'newton'"),
            ({"methods": "splitting"}, "list of names"),
            ({"methods": []}, "empty"),
            ({"methods": ["newton"]}, "can begin"),
            ({"methods": ["working sets"], "step": 1.0}, "alone can use the step"),
            ({"chosen": ["stop"]}, "chosen"),
        ],
    )
    def test_bad_methods(self, options, words):
        with pytest.raises(OpsplitError, match=words):
            solve(DEVIATIONS, Solver(**options))

    def test_a_criterion_that_asks_for_the_certificate_gets_the_same_run(self):
        class Certified:
            def bind(self, run):
                return lambda state: Status.CONVERGED if run.is_optimal(None) else None

        own, built_in = solve(DEVIATIONS, Solver(stop=Certified())), solve(DEVIATIONS)
        assert (own.methods, own.iterations) == (built_in.methods, built_in.iterations)
        assert solve(DEVIATIONS, Solver(stop=Certified()), x0=own).methods == ("newton",)


class TestReplace:
    def test_a_part_that_is_changed_counts_as_given(self):
        solver = solve(SLOW).solver
        assert solver.chosen == ("scheme", "step", "accelerator")
        assert Solver.from_spec(solver.to_spec()) == solver
        fixed = solver.replace(step=2.0, stop=MaxIterations(150))
        assert (fixed.scheme, fixed.chosen) == (solver.scheme, ("scheme", "accelerator"))
        assert set(solve(SLOW, fixed, record="step").history["step"]) == {2.0}

    def test_an_unknown_argument(self):
        with pytest.raises(OpsplitError, match="step"):
            Solver().replace(stpe=1)


class TestNothingIsLost:
    def test_an_exception_in_a_callback(self):
        with pytest.raises(ZeroDivisionError) as caught:
            solve(DEVIATIONS, callback=lambda state: 1 / (state.iteration - 5), record="objective")
        result = caught.value.result
        assert (result.status, result.iterations, result.history["objective"].size) == (Status.STOPPED, 5, 5)
        assert solve(DEVIATIONS, x0=result).converged

    def test_ctrl_c_before_the_first_iteration(self, monkeypatch):
        def interrupted(*_):
            raise KeyboardInterrupt

        monkeypatch.setattr("opsplit.methods.graph.form.route_for", interrupted)
        with pytest.raises(KeyboardInterrupt) as caught:
            solve(DEVIATIONS)
        assert caught.value.result is None

    def test_a_state_as_the_start(self):
        solver = Solver(DouglasRachford(), 1.0, MaxIterations(10))
        whole = solve(SLOW, solver.replace(stop=MaxIterations(20)))
        assert np.allclose(solve(SLOW, solver, x0=solve(SLOW, solver).state).solution, whole.solution, rtol=1e-9)


def test_the_progress_bar_shows_the_optimality_beside_its_tolerance(capsys):
    plain, shown = solve(DEVIATIONS), solve(DEVIATIONS, progress=True)
    assert f"optimality {shown.optimality:.1e}, tolerance 1e-08" in capsys.readouterr().err
    assert np.array_equal(plain.solution, shown.solution)
