"""Large problems in 32 bits: the precision of the run, its memory, and when it goes on in 64."""

import tracemalloc

import numpy as np
import pytest
from scipy import fft, ndimage
from scipy.sparse.linalg import LinearOperator

from opsplit import Problem, Solver, solve
from opsplit.core.arrays import inner, norm
from opsplit.prox import L1, Box, LeastSquares, SquaredNorm, TotalVariation, translate
from opsplit.scalings import Balanced
from opsplit.schemes import ADMM, Relaxed
from opsplit.stopping import MaxIterations

PICTURE, VOLUME = (208, 200), (40, 36, 44)

pytestmark = pytest.mark.filterwarnings("ignore::opsplit.ConvergenceWarning")


def scene(shape, noise=0.1):
    rng = np.random.default_rng(0)
    cells = rng.random([4] * len(shape))
    truth = cells[np.ix_(*(np.arange(side) * 4 // side for side in shape))]
    return (truth + noise * rng.standard_normal(shape)).astype(np.float32)


def operator(product, shape, dtype, seen=None):
    def flat(x):
        if seen is not None:
            seen.append(x.dtype)
        return product(x.reshape(shape)).ravel()

    A = LinearOperator((np.prod(shape),) * 2, flat, flat, dtype=dtype)
    A.dims = A.dimsd = shape
    return A


def deblurring(b, mode, seen=None):
    A = operator(lambda x: ndimage.gaussian_filter(x, 1.0, mode=mode), b.shape, b.dtype, seen)
    return Problem(LeastSquares(A, b), TotalVariation(0.02))


def sampled_spectrum(b):
    mask = np.random.default_rng(1).random(b.shape) < 0.6
    data = (b + 1j * b[::-1]).astype(np.result_type(b, np.complex64))
    A = operator(lambda x: fft.ifft2(mask * fft.fft2(x)), b.shape, data.dtype)
    return Problem(LeastSquares(A, data), TotalVariation(0.05))


PROBLEMS = {
    "denoising": lambda b: Problem(SquaredNorm(1, b), TotalVariation(0.1)),
    "in a box": lambda b: Problem(SquaredNorm(1, b), TotalVariation(0.1), Box(0.2, 0.8)),
    "an l1 fit": lambda b: Problem(translate(L1(), b), TotalVariation(0.6)),
    "a mask": lambda b: Problem(SquaredNorm((np.indices(b.shape).sum(0) % 3 > 0) * 1.0, b), TotalVariation(0.1)),
    "a reflecting blur": lambda b: deblurring(b, "reflect"),
    "a periodic blur": lambda b: deblurring(b, "wrap"),
    "a zero-padded blur": lambda b: deblurring(b, "constant"),
    "complex": sampled_spectrum,
}


class Watching(Balanced):
    """Notes the type of the run's own arrays."""

    def __init__(self):
        self.types = set()

    def bind(self, groups):
        factors = super().bind(groups)

        def watched(state):
            if state is not None:
                self.types |= {each.dtype.name for each in (state.x, state.y, state.z, state.x_before)}
            return factors(state)

        return watched


def turns(result):
    return [event.iteration for event in result.events if event.kind == "precision"]


@pytest.mark.parametrize("name", PROBLEMS)
def test_a_run_in_32_bits_follows_the_one_in_64(name):
    b, results = scene(PICTURE), {}
    for dtype in ("float32", "float64"):
        scaling = Watching()
        results[dtype] = solve(PROBLEMS[name](b.astype(dtype)), Solver(scaling=scaling, stop=MaxIterations(30)))
        assert scaling.types == {dtype}
        assert results[dtype].solution.real.dtype == dtype
    single, double = results.values()
    assert single.objective == pytest.approx(double.objective, rel=1e-5)
    assert norm(single.solution - double.solution) < 1e-4 * norm(double.solution)
    assert norm(single.duals[1] - double.duals[1]) < 1e-2 * norm(double.duals[1])


def test_a_small_problem_stays_in_64_bits():
    scaling = Watching()
    result = solve(PROBLEMS["denoising"](scene((64, 64))), Solver(scaling=scaling, stop=MaxIterations(5)))
    assert (scaling.types, result.solution.dtype) == ({"float64"}, np.float32)


@pytest.mark.parametrize("declared", [np.float32, np.float64])
def test_an_operator_gets_the_precision_that_it_declares(declared):
    seen, b, during = [], scene(PICTURE), []
    solve(
        deblurring(b.astype(declared), "reflect", seen),
        x0=b,
        max_iterations=3,
        callback=lambda _: during.append(seen[-1]),
    )
    assert set(during) == {np.dtype(declared)}


def denoising_gap(b, weight, result):
    """The relative duality gap of isotropic denoising, from the result's point and its dual alone."""
    b, x, p = (each.astype(float) for each in (b, result.solution, result.certificate.duals[1]))
    p = p * (weight / np.maximum(np.linalg.norm(p, axis=0), weight))
    gradient = np.stack([np.diff(x, axis=a, append=x.take([-1], a)) for a in range(b.ndim)])
    inside = (np.delete(p[a], -1, a) for a in range(b.ndim))
    back = -sum(np.diff(each, axis=a, prepend=0, append=0) for a, each in enumerate(inside))
    primal = np.sum((x - b) ** 2) / 2 + weight * np.linalg.norm(gradient, axis=0).sum()
    return 1 - np.vdot(back, b - b.mean() - back / 2) / primal


def test_an_ordinary_run_ends_in_32_bits():
    b = scene(VOLUME)
    result = solve(PROBLEMS["denoising"](b), tol=1e-4)
    assert result.converged
    assert not turns(result)
    assert denoising_gap(b, 0.1, result) <= 1e-4


@pytest.mark.parametrize(("offset", "tol"), [(1000.0, 1e-4), (0.0, 1e-8)], ids=["a large offset", "a tight tolerance"])
def test_a_run_goes_on_in_64_bits_once_rounding_stops_it(offset, tol):
    b = scene(VOLUME) + np.float32(offset)
    result = solve(Problem(SquaredNorm(1, b), TotalVariation(0.03)), tol=tol, max_iterations=1000)
    assert result.converged
    assert len(turns(result)) == 1
    assert result.solution.dtype == np.float32
    assert denoising_gap(b, 0.03, result) <= tol


@pytest.mark.parametrize("unit", [1e-25, 1e-7, 1e7, 1e25])
def test_the_units_of_the_data_do_not_matter(unit):
    b = scene(PICTURE)
    plain = solve(PROBLEMS["denoising"](b), max_iterations=20)
    scaled = solve(Problem(SquaredNorm(1, unit * b), TotalVariation(0.1 * unit)), max_iterations=20)
    np.testing.assert_allclose(scaled.solution / np.float32(unit), plain.solution, atol=1e-4)


@pytest.mark.parametrize("name", ["denoising", "in a box"])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_warm_start_goes_on_where_the_run_ended(name, dtype):
    problem = PROBLEMS[name](scene(PICTURE).astype(dtype))

    def run(iterations, x0=None):
        return solve(problem, Solver(step=0.5, stop=MaxIterations(iterations)), x0=x0)

    np.testing.assert_allclose(run(5, run(10)).solution, run(15).solution, atol=200 * np.finfo(dtype).eps)


@pytest.mark.parametrize("name", ["in a box", "an l1 fit", "complex"])
def test_duals_that_are_computed_again_are_those_that_were_kept(name):
    class Keeping(Relaxed):
        reflects = False

    problem = PROBLEMS[name](scene(PICTURE).astype(float))
    kept, again = (solve(problem, Solver(kind(1.9)), max_iterations=12) for kind in (Keeping, Relaxed))
    for ours, theirs in zip(again.duals, kept.duals, strict=True):
        np.testing.assert_allclose(ours, theirs, atol=1e-12)


def test_a_scheme_that_does_not_reflect_keeps_its_duals():
    b = scene(VOLUME)
    result = solve(PROBLEMS["denoising"](b), Solver(ADMM(1.6)), tol=1e-3)
    assert result.converged
    assert denoising_gap(b, 0.1, result) <= 1e-3


@pytest.mark.parametrize(("name", "most"), [("denoising", 30), ("a reflecting blur", 45), ("a periodic blur", 45)])
def test_a_volume_is_held_a_bounded_number_of_times(name, most):
    solve(PROBLEMS[name](scene((14, 14, 14))), max_iterations=2)  # so that imports do not count
    b = scene((72, 72, 72))
    problem = PROBLEMS[name](b)
    tracemalloc.start()
    try:
        result = solve(problem, tol=1e-3)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert result.converged
    assert peak <= most * b.nbytes


@pytest.mark.parametrize("dtype", [np.float32, np.complex64])
@pytest.mark.parametrize("unit", [1e-30, 0.1, 1e30])
def test_a_long_sum_in_32_bits_is_as_accurate_as_its_terms(dtype, unit):
    a = np.full(4_000_037, unit, dtype)
    assert inner(a, a) == pytest.approx(a.size * float(a.real[0]) ** 2, rel=1e-6, abs=0)
    assert norm(a) == pytest.approx(a.size**0.5 * float(a.real[0]), rel=1e-6, abs=0)


@pytest.mark.parametrize("options", [{}, {"isotropic": False}, {"axes": (1, 2)}, {"axes": (0, 1), "coupled": True}])
def test_the_value_of_total_variation_on_a_large_volume(options):
    x, axes = scene(VOLUME), options.get("axes", (0, 1, 2))
    wide = x.astype(float)
    squares = np.stack([np.diff(wide, axis=a, append=wide.take([-1], a)) for a in axes]) ** 2
    joined = () if "isotropic" in options else (0, 3) if "coupled" in options else 0
    assert TotalVariation(0.3, **options)(x) == pytest.approx(0.3 * np.sqrt(squares.sum(joined)).sum(), rel=1e-12)
