"""The checks, the studies and the recipes take tensors, or say why they cannot."""

import numpy as np
import pytest
from devices import fetched

from opsplit import Baseline, Comparison, OpsplitError, Problem, Solver, compare, solve
from opsplit.prox import L1, LeastSquares, SquaredNorm, translate
from opsplit.recipes import best_subset, sparse_solution
from opsplit.schemes import DouglasRachford
from opsplit.testing import check_prox, check_scheme

A = np.random.default_rng(0).standard_normal((12, 6)).astype(np.float32)
TRUTH = np.array([0, 2, 0, 0, -1, 0], np.float32)


class Shrink:
    """An l1 norm that takes torch's tensors and no others. With `reach` other than 1, its prox is wrong."""

    def __init__(self, weight, reach=1):
        self.weight, self.reach = weight, reach

    def __call__(self, x):
        return (self.weight * x.abs()).sum()

    def prox(self, x, step):
        return x.sgn() * (x.abs() - self.reach * step * self.weight).clamp(min=0)


def statuses(study):
    return {row["status"] for row in study.rows()}


def test_check_prox_calls_the_users_code_with_tensors(torch):
    weight = torch.tensor([0.3, 1, 2], dtype=torch.float64)
    check_prox(translate(Shrink(weight), weight), 3)
    check_prox(Shrink(0.3), like=torch.zeros(3, dtype=torch.complex64))
    check_prox(L1(weight.float()))
    with pytest.raises(AssertionError, match="minimis"):
        check_prox(Shrink(weight, reach=1.01), 3)
    with pytest.raises(OpsplitError, match="give it data in 64 bits"):
        check_prox(Shrink(weight.float()), 3)
    with pytest.raises(OpsplitError, match="pass one of them as like"):
        check_prox(Shrink(0.3), 3, dtype=torch.complex128)


def test_check_prox_says_how_jax_gets_its_64_bits(jax):
    with pytest.raises(OpsplitError, match="jax_enable_x64"):
        check_prox(Shrink(0.3), like=jax.numpy.zeros(3))


class Uneven:
    """Douglas-Rachford, which on seven entries takes the prox of g at twice the step."""

    def bind(self, run):
        def update(x, step):
            y = run.f.prox(x, step)
            z = run.g.prox(2 * y - x, step * (2 if x.size == 7 else 1))
            return x + z - y, y, z

        return update


def test_check_scheme_judges_a_problem_with_tensors(torch):
    lasso = Problem(LeastSquares(torch.tensor(A), torch.tensor(A @ TRUTH)), L1(1))
    own = Problem(SquaredNorm(1, TRUTH), Shrink(0.3)), torch.zeros(6)
    assert {"problems[0]", "problems[1]"} <= check_scheme(DouglasRachford(), [lasso, own]).ran.keys()
    with pytest.raises(AssertionError, match=r"(?s)a fixed point must be a solution.*problems\[0\]"):
        check_scheme(Uneven(), [Problem(SquaredNorm(1, torch.arange(7.0)), L1())])


def test_the_recipes_answer_in_the_kind_of_their_data(host):
    for recipe in (best_subset, sparse_solution):
        result = recipe(host.send(A), A @ TRUTH, 2)
        assert host.holds(result.solution)
        assert host.holds(result.support)
        np.testing.assert_allclose(fetched(result.solution), TRUTH, atol=1e-5)


def test_a_recipe_takes_a_sparse_tensor(torch):
    assert best_subset(torch.tensor(A).to_sparse(), A @ TRUTH, 2).support.tolist() == [1, 4]


def test_what_works_in_host_memory_refuses_a_device(device):
    term = SquaredNorm(1, device.send(TRUTH))
    for call in (
        lambda: check_prox(term),
        lambda: check_scheme(DouglasRachford(), [Problem(term, L1())]),
        lambda: best_subset(device.send(A), A @ TRUTH, 2),
    ):
        with pytest.raises(OpsplitError, match="works in host memory"):
            call()


def test_a_baseline_and_its_observers_get_the_users_arrays(kind):
    seen, answer = [], np.array([0, 1, 0, 0, 0, 0], np.float32)

    def closed_form(problem, x0, report):
        seen.append(x0)
        report(x0)
        return kind.send(answer)

    study = compare(
        {"shrinkage": Problem(SquaredNorm(1, kind.send(TRUTH)), L1())},
        {"closed form": Baseline(closed_form), "inner": Baseline(lambda problem, x0, report: solve(problem))},
        record=["objective", "optimality", {"seen": lambda state: seen.append(state.solution) or 0}],
        success=lambda result, _: (abs(result.solution - kind.send(answer)) < 1e-4)[1],
    )
    assert [(row["status"], row["success"]) for row in study.rows()] == [("converged", True)] * 2
    assert len(seen) == 4
    assert all(map(kind.holds, seen))


def test_drawn_starts_are_of_the_kind_of_the_first(torch):
    problems = {"own": Problem(SquaredNorm(1, TRUTH), Shrink(0.3))}
    solvers = {"ours": None, "theirs": Baseline(lambda problem, x0, report: solve(problem, x0=x0))}
    assert statuses(compare(problems, solvers, x0=torch.zeros(6), starts=2)) == {"converged"}


def test_the_path_of_a_problem_with_tensors_is_drawn(torch):
    problem = Problem(SquaredNorm(1, torch.tensor([3.0, 0.5])), Shrink(1.0))
    figure = compare({"own": problem}, {"DR": Solver(DouglasRachford(), 1.0)}, record="path").plot_path()
    np.testing.assert_allclose(figure.axes[0].lines[1].get_xydata()[-1], [2, 0], atol=1e-3)


def test_a_results_file_knows_its_tensors(kind, tmp_path):
    def study(data):
        return compare({"p": Problem(SquaredNorm(1, kind.send(data)), L1())}, {"s": None}, results=tmp_path / "runs")

    assert study(TRUTH).rows() == study(TRUTH).rows() == Comparison.load(tmp_path / "runs").rows()
    with pytest.raises(OpsplitError, match="problems"):
        study(2 * TRUTH)
