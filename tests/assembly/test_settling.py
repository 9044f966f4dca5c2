"""A run with a denoiser says how far it is from a fixed point, and asks no more than the denoiser's precision gives."""

import itertools
from functools import partial

import numpy as np
import pytest
from scipy import ndimage

from opsplit import ConvergenceWarning, Problem, linear_map, solve
from opsplit.planning.rules import stop
from opsplit.prox import RED, LeastSquares, from_denoiser, translate

RNG = np.random.default_rng(0)
A, B = RNG.standard_normal((40, 30)) / 6, RNG.standard_normal(40)
D = (np.eye(30, k=-1) + 2 * np.eye(30) + np.eye(30, k=1)) / 4
TERMS = pytest.mark.parametrize("term", [from_denoiser, RED])


def fixed_point(term):
    """That of x = D(x − ∇f(x)), or of ∇f(x) + x − Dx = 0."""
    left = D if term is from_denoiser else np.eye(30)
    return np.linalg.solve(left @ A.T @ A + np.eye(30) - D, left @ A.T @ B)


@pytest.fixture
def network():
    torch = pytest.importorskip("torch")
    layer = torch.nn.Linear(30, 30, bias=False)
    layer.weight.data = torch.tensor(D, dtype=torch.float32)
    return layer


@TERMS
@pytest.mark.parametrize("iterations", [2, 5, 10])
def test_the_optimality_of_an_unfinished_run_is_of_the_size_of_its_error(term, iterations):
    with pytest.warns(ConvergenceWarning, match="and optimality"):
        result = solve(Problem(LeastSquares(A, B), term(lambda x: D @ x)), max_iterations=iterations)
    error = np.linalg.norm(result.solution - fixed_point(term)) / np.linalg.norm(fixed_point(term))
    assert error / 30 < result.optimality == result.certificate.optimality < 30 * error


@TERMS
def test_a_stalled_run_reports_no_tiny_figure(term):
    calls = itertools.count()
    restless = term(lambda x: D @ x + 1e-2 * np.cos(next(calls) ** 2 + np.arange(30)))
    with pytest.warns(ConvergenceWarning):
        assert solve(Problem(LeastSquares(A, B), restless), max_iterations=200).optimality > 1e-4


@TERMS
@pytest.mark.parametrize("tol", [1e-3, 1e-9])
@pytest.mark.parametrize("b", [B, 0 * B], ids=["data", "a solution of 0"])
def test_a_converged_run_is_within_its_tolerance(term, tol, b):
    result = solve(Problem(LeastSquares(A, b), term(lambda x: D @ x)), x0=np.ones(30), tol=tol)
    assert result.converged
    assert result.optimality <= tol


@TERMS
@pytest.mark.parametrize("given", [lambda net: net, lambda net: net.forward, partial])
def test_the_default_tolerance_follows_the_precision_of_a_network(network, term, given):
    for convert, tolerance in (network.float, 1e-5), (network.double, 1e-6):
        op = 2 * translate(term(given(convert())), np.zeros(30))
        assert stop(None, [op]).optimality_test.rtol == tolerance


@TERMS
def test_a_network_in_32_bits_settles_beside_data_in_64(network, term):
    result = solve(Problem(LeastSquares(A, B), term(network)))
    assert result.converged
    assert result.solution.dtype == np.float64
    assert np.allclose(result.solution, fixed_point(term), atol=1e-3)


@pytest.fixture
def deblurring():
    """A picture whose data term has a small gradient at the answer, so that a network's rounding shows beside it."""
    torch = pytest.importorskip("torch")
    functional = torch.nn.functional

    class Network(torch.nn.Conv2d):
        def forward(self, x):
            return x - functional.conv_transpose2d(functional.conv2d(x, self.weight).clamp(-0.01, 0.01), self.weight)

    network = Network(1, 2, 2, bias=False)
    network.weight.data = torch.tensor([[[[1.0, -1], [0, 0]]], [[[1, 0], [-1, 0]]]]) / 3
    picture, blurred = np.full((48, 48), 0.2), partial(ndimage.gaussian_filter, sigma=3)
    picture[10:30, 15:40] = 1
    y = blurred(picture) + 0.05 * np.random.default_rng(0).standard_normal(picture.shape)
    return Problem(LeastSquares(linear_map(blurred, blurred, like=y), y), from_denoiser(network)), network


def test_a_tolerance_beyond_the_network_is_put_down_to_its_precision(deblurring):
    with pytest.warns(ConvergenceWarning, match="rounding error of a network in 32 bits"):
        solve(deblurring[0], tol=1e-10)


def test_a_run_may_rest_on_the_rounding_of_a_network(deblurring):
    problem, network = deblurring
    result = solve(problem)
    assert result.converged
    network.double()
    assert np.allclose(result.solution, solve(problem).solution, atol=5e-3)


@TERMS
def test_the_history_has_the_figure_that_a_shorter_run_reports(term):
    problem = Problem(LeastSquares(A, B), term(lambda x: D @ x))
    with pytest.warns(ConvergenceWarning):
        short = solve(problem, max_iterations=5)
    assert solve(problem, record=["optimality"]).history["optimality"][4] == pytest.approx(short.optimality)
