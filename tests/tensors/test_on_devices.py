"""Whole runs on a device. They give NumPy's answer, copy nothing to the host, and seldom wait."""

import pickle

import numpy as np
import pytest
from devices import fetched, guarded, sender
from portable_problems import B_TALL, B_WIDE, MASK, PICTURE, PROBLEMS, SOLVERS, TALL, WIDE, YEARS, denoising, lasso
from scipy import fft, sparse

from opsplit import Problem, Solver, Status, certify, explain, prox, solve
from opsplit.core import libraries
from opsplit.core.device import DeviceArray
from opsplit.linalg import factorisations
from opsplit.linalg.cosines import cosine_transform
from opsplit.loop.termination import Termination
from opsplit.stopping import MaxIterations

CASES = {name: (make, None) for name, make in PROBLEMS.items()} | SOLVERS
SEARCHES = {"Anderson", "LineSearch", "factors", "l1 - l2"}  # a line search waits for each figure that it compares
SOME = ["lasso", "cubic in years", "denoising", "deblurring", "spectrum", "two unknowns", "sparse", "PrimalDual"]


def check(name, send):
    make, solver = CASES[name]
    problem, like = make(send), send(np.zeros(1))
    result, expected = solve(problem, solver), solve(make(np.array), solver)
    assert result.converged
    assert result.objective == pytest.approx(expected.objective, 1e-6)
    for array in (result.solution, *result.duals):
        assert (type(array), array.device) == (type(like), like.device)
    # The host's certificate accepts the device's answer.
    duals = [*map(fetched, result.certificate.duals)]
    assert certify(make(np.array), fetched(result.solution), duals).optimality <= max(1e-7, 2 * result.optimality)


@pytest.mark.parametrize("name", CASES)
def test_a_run_stays_on_its_device(name):
    with guarded():
        check(name, sender("strict"))


@pytest.mark.parametrize(("library", "name"), [*(("torch", name) for name in SOME), ("jax", "lasso")])
def test_other_libraries_as_if_their_memory_were_a_device(library, name, monkeypatch):
    send = sender(library)
    monkeypatch.setattr(libraries, "in_host_memory", lambda _: False)
    with DeviceArray(send(np.zeros(1))).home.with_doubles():
        check(name, send)


@pytest.mark.parametrize("name", sorted(CASES.keys() - SEARCHES))
def test_an_iteration_waits_at_most_twice_unless_it_reviews_its_steps(name, monkeypatch):
    make, solver = CASES[name]
    counts = []
    monkeypatch.setattr(Termination, "is_optimal", lambda *_: counts.append(waits.count))  # which never checks
    with guarded() as waits, pytest.warns(Warning, match="limit"):
        solve(make(sender("strict")), solver, max_iterations=60)
    assert np.quantile(np.diff(counts)[20:], 0.7) <= 2


def test_a_volume_in_32_bits():
    volume = (np.stack([PICTURE] * 20) + 0.1 * np.random.default_rng(0).standard_normal((20, 48, 48))).astype("f")
    with guarded():
        result = solve(Problem(prox.SquaredNorm(1, sender("strict")(volume)), prox.TotalVariation(0.1)))
    expected = solve(Problem(prox.SquaredNorm(1, volume.astype(float)), prox.TotalVariation(0.1)), tol=1e-6)
    assert result.converged
    assert fetched(result.solution).dtype == np.float32
    assert result.objective == pytest.approx(expected.objective, 1e-5)


def test_nearly_dependent_columns_give_the_least_squares_fit():
    send, b = sender("strict"), B_TALL[:30]
    with guarded():
        result = solve(Problem(prox.LeastSquares(send(YEARS), send(b))))
    fit = np.polynomial.Polynomial.fit(YEARS[:, 2], b, 3)(YEARS[:, 2])
    np.testing.assert_allclose(YEARS @ fetched(result.solution), fit, atol=1e-5)


def test_a_sentinel_is_never_called_converged_at_a_wrong_point():
    send, b = sender("strict"), np.append(B_TALL[:-1], 1e12)
    expected = solve(Problem(prox.compose(prox.L1(), TALL, b))).solution
    with guarded(), pytest.MonkeyPatch.context() as patch:
        patch.setattr("warnings.warn", lambda *_, **__: None)
        result = solve(Problem(prox.compose(prox.L1(), send(TALL), send(b))), max_iterations=300)
    assert not result.converged or np.allclose(fetched(result.solution), expected, atol=1e-5)


@pytest.mark.filterwarnings("ignore::opsplit.ConvergenceWarning")
def test_problems_with_no_solution():
    send = sender("strict")
    with guarded():
        apart = solve(Problem(prox.Affine(send(np.ones((1, 8))), send(np.array([20.0]))), prox.Box(0, 1)))
        endless = solve(Problem(prox.Linear(send(TALL[0])), prox.NonNegative()))
    assert (apart.status, endless.status) == (Status.INFEASIBLE, Status.DIVERGED)
    assert apart.gap == pytest.approx(12 / np.sqrt(8))


@pytest.mark.parametrize("make", [lasso, denoising, PROBLEMS["two unknowns"]])
def test_a_result_goes_on_and_is_certified_there(make):
    with guarded():
        problem = make(sender("strict"))
        first = solve(problem, record=["residual"])
        again = solve(problem, x0=first)
        assert certify(problem, first.solution, first.certificate.duals).optimality <= 2 * first.optimality
    assert again.converged
    assert again.iterations < first.iterations / 2
    assert np.array_equal(fetched(pickle.loads(pickle.dumps(first)).solution), fetched(first.solution))


def test_the_plan_has_only_what_runs_there():
    plan = explain(lasso(sender("strict")))
    assert plan.methods == ("splitting",)
    assert "wait for the device" in " ".join(str(plan).split())


@pytest.mark.parametrize(
    ("term", "message"),
    [
        (prox.SortedL1(np.linspace(2, 1, 40)), "SortedL1.* runs in host memory only"),
        (prox.compose(prox.L1(), sparse.eye_array(40)), r"Compose.* has a SciPy sparse matrix.*linear_map"),
    ],
)
def test_a_term_that_needs_the_host_is_refused_by_name(term, message):
    send = sender("strict")
    with pytest.raises(TypeError, match=message):
        solve(Problem(prox.LeastSquares(send(WIDE), send(B_WIDE)), term), Solver(stop=MaxIterations(1)))


@pytest.mark.parametrize("shape", [(7,), (6, 5), (1, 4, 3)])
def test_the_cosine_transform(shape):
    x = np.random.default_rng(0).standard_normal((*shape, 2)) @ [1, 1j]
    there = DeviceArray(sender("strict")(x))
    np.testing.assert_allclose(fetched(cosine_transform(there)), fft.dctn(x, norm="ortho"), atol=1e-13)
    np.testing.assert_allclose(fetched(cosine_transform(there, inverse=True)), fft.idctn(x, norm="ortho"), atol=1e-13)


def test_pivoted_factorisations_agree_with_lapack():
    matrix = (MASK[:12, :5] + PICTURE[:12, :5]) * (1 + 1j * PICTURE[:12, 5:10])
    there = DeviceArray(sender("strict")(matrix))
    for factorise in (factorisations.pivoted_qr, lambda a: factorisations.pivoted_cholesky(a.conj().T @ a, 1e-9)):
        (factor, order), (expected, expected_order) = map(fetched, factorise(there)), factorise(matrix)
        assert np.array_equal(order, expected_order)
        np.testing.assert_allclose(np.abs(factor), np.abs(expected[:5]), atol=1e-10)


def test_named_unknowns_follow_data_in_32_bits():
    send = sender("strict")
    result = solve(PROBLEMS["two unknowns"](lambda a: send(a.astype(np.float32))))
    assert result.converged
    assert fetched(result["low"]).dtype == np.float32
