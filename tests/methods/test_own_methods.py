"""A user's method is registered, chosen, tested, recorded and resumed as the built-in ones are."""

import numpy as np
import pytest
from scipy.optimize import linprog
from support import regression

from opsplit import OpsplitError, Problem, Solver, Step, explain, registry, solve
from opsplit import prox as P
from opsplit.registry import PluginWarning, catalogue

A, b = regression(30, 10)
LASSO = Problem(P.LeastSquares(A, b), P.L1(0.05))


@pytest.fixture(autouse=True)
def _own_catalogue(monkeypatch):
    monkeypatch.setattr(catalogue, "CATALOGUE", catalogue.Catalogue())


class Ista:
    """It updates x in place, and resumes with the count of all its iterations."""

    guarantee, sweeps = "The descent lemma", 10**6

    def applies(self, task):
        return [type(term) for term in task.terms] == [P.LeastSquares, P.L1]

    def bind(self, task):
        (f, g), x, count = task.terms, task.x0.copy(), task.resume or 0
        for count in range(count + 1, count + 1 + self.sweeps):  # noqa: B020
            before, step = x.copy(), 1 / f.properties.lipschitz
            x[:] = g.prox(x - step * f.gradient(x), step)
            yield Step(x, np.linalg.norm(x - before), resume=count)


def test_the_automatic_choice_takes_it_up():
    expected, seen = solve(LASSO), []
    registry.part("method", "ista")(Ista)
    result = solve(LASSO, record=["method", "objective", "merit", "step"], callback=seen.append)
    assert result.converged
    assert (result.methods, result.plan.methods) == (("ista",), ("ista", "splitting", "newton"))
    assert result.guarantee == "The descent lemma"
    assert result.objective == pytest.approx(expected.objective, rel=1e-9)
    assert [LASSO(state.solution) for state in seen] == pytest.approx(result.history["objective"])
    assert np.allclose(sum(result.duals), 0, atol=1e-7)
    assert (
        explain(Problem(LASSO.f, P.Box(0, 1))).methods[0] == explain(LASSO, Solver(step=1.0)).methods[0] == "splitting"
    )


def test_it_goes_on_from_its_own_memory():
    registry.part("method", "ista")(Ista)
    with pytest.warns(UserWarning, match="limit"):
        first = solve(LASSO, max_iterations=3)
    second = solve(LASSO, x0=first)
    assert second._resume.memory.value == 3 + second.iterations


def test_splitting_takes_over_when_its_steps_end():
    registry.part("method", "brief")(type("Brief", (Ista,), {"sweeps": 2}))
    result = solve(LASSO)
    assert result.converged
    assert result.methods[:2] == ("brief", "splitting")
    assert result.events[0].kind == "handover"


@pytest.mark.parametrize("error", [0.0, 0.1])
def test_one_that_finishes_is_kept_only_if_the_certificate_accepts_it(error):
    @registry.part("method", "simplex")
    class Simplex:
        finishes = True

        def applies(self, task):
            return True

        def bind(self, task):
            assert task.duals[0].shape == b.shape
            found = linprog(b, A_eq=A.T, b_eq=np.zeros(10), bounds=(-1, 1))
            yield Step(found.eqlin.marginals + error, 0.0, duals=lambda: [found.x])

    result = solve(Problem(P.compose(P.L1(), A, b)), Solver(methods=["splitting", "simplex"]))
    assert result.converged
    assert result.methods == ("splitting", "simplex")[: 1 if error else 2]
    assert result.events[0].kind == "try"


def test_a_wrong_one_is_not_believed():
    @registry.part("method", "wrong")
    class Wrong(Ista):
        def bind(self, task):
            while True:
                yield Step(task.x0 + 1, 0.0)

    with pytest.warns(UserWarning, match="limit"):
        assert not solve(LASSO, max_iterations=100).converged


@pytest.mark.parametrize(
    ("steps", "words"),
    [(3, "must yield a Step"), (iter([(1, 2)]), r"Step\(x, residual\)"), (iter([Step(np.ones(3), 0)]), "shape")],
)
def test_what_it_yields_is_checked(steps, words):
    registry.part("method", "odd")(type("Odd", (Ista,), {"bind": lambda self, task: steps}))
    with pytest.raises(OpsplitError, match=words):
        solve(LASSO)


def test_a_broken_one_is_left_out_with_a_warning():
    registry.part("method", "broken")(type("Broken", (), {"bind": Ista.bind}))
    with pytest.warns(PluginWarning, match="applies"):
        assert solve(LASSO).converged
