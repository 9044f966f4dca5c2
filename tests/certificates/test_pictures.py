"""The gap test on pictures: in 32 bits, and with what the quadratics show."""

import tracemalloc

import numpy as np
import pylops
import pytest
from scipy import sparse

from opsplit import ConvergenceWarning, Problem, Status, Variable, certify, solve, stack
from opsplit.core.properties import Properties
from opsplit.prox import L1, L21, Box, SquaredNorm, TotalVariation, compose

SIDE = 204  # the least that is computed in 32 bits is 201


def noisy(shape, dtype=float, noise=0.1):
    squares = sum((index / side - 0.5) ** 2 for index, side in zip(np.indices(shape), shape, strict=True))
    return ((squares < 0.1) + noise * np.random.default_rng(0).standard_normal(shape)).astype(dtype)


def denoising_error(seen, weight, x):
    """Return a proven bound on the relative error of x. The dual of a run in 64 bits is a feasible divergence."""
    seen = seen.astype(float)
    problem = Problem(SquaredNorm(1, seen), TotalVariation(weight))
    divergence = solve(problem, tol=1e-7).duals[1]
    return problem(x.astype(float)) / np.vdot(divergence, seen - divergence / 2) - 1


@pytest.fixture(scope="module")
def denoised():
    seen = noisy((SIDE, SIDE), np.float32)
    problem = Problem(SquaredNorm(1, seen), TotalVariation(0.1))
    return seen, problem, solve(problem)


class TestInSingle:
    def test_it_stops_within_its_tolerance_and_not_far_below(self, denoised):
        seen, _, result = denoised
        assert result.converged
        assert 1e-6 < denoising_error(seen, 0.1, result.solution) < 1e-5

    def test_certify_gives_the_same_certificate(self, denoised):
        _, problem, result = denoised
        assert result.certificate.duals[1].dtype == np.float32
        assert certify(problem, result.solution, result.certificate.duals) == result.certificate

    def test_it_agrees_with_the_test_in_double_and_shows_no_more(self, denoised):
        _, problem, result = denoised
        wide = certify(problem, result.solution, [y.astype(float) for y in result.certificate.duals])
        assert wide.test == "gap"
        assert wide.optimality < result.optimality < wide.optimality + 1e-6

    def test_the_objective_is_that_in_double(self, denoised):
        seen, _, result = denoised
        x = result.solution.astype(float)
        down, across = np.diff(x, axis=0, append=x[-1:]), np.diff(x, axis=1, append=x[:, -1:])
        expected = np.sum((x - seen) ** 2) / 2 + 0.1 * np.hypot(down, across).sum()
        assert result.objective == pytest.approx(expected, rel=1e-10)

    @pytest.mark.parametrize(("mean", "tol"), [(0, 1e-6), (1000, 1e-3)])
    def test_a_tolerance_near_the_rounding_is_met_in_fact(self, mean, tol):
        seen = noisy((SIDE, SIDE), np.float32) + np.float32(mean)
        result = solve(Problem(SquaredNorm(1, seen), TotalVariation(0.1)), tol=tol)
        assert result.converged
        assert denoising_error(seen - np.float32(mean), 0.1, result.solution - np.float32(mean)) < tol

    def test_a_flat_solution_is_recognised_by_the_other_test(self):
        seen = np.full((SIDE, SIDE), 3, np.float32)
        result = solve(Problem(SquaredNorm(1, seen), TotalVariation(0.1)), max_iterations=2000)
        assert result.converged
        np.testing.assert_allclose(result.solution, 3, rtol=1e-5)

    def test_a_prox_that_rounds_at_a_long_step_hides_no_gap(self):
        class ByMoreau:
            """The l1 norm, whose prox subtracts a projection and so is never exactly 0."""

            properties = Properties(convex=True, indicator=False)

            def __call__(self, u):
                return 0.1 * np.abs(u).sum(dtype=float)

            def prox(self, u, step):
                return u - step * np.clip(u / step, -0.1, 0.1)

        seen = noisy((SIDE, SIDE), np.float32)
        G = pylops.Gradient(seen.shape, kind="forward", dtype="float32")
        exact, rounding = (Problem(SquaredNorm(1, seen), compose(op, G)) for op in (L1(0.1), ByMoreau()))
        result = solve(exact, tol=1e-4)
        found = certify(rounding, result.solution, result.certificate.duals)
        assert found.duals[1].dtype == np.float32
        assert found.optimality == pytest.approx(result.optimality, rel=0.02)

    def test_a_check_of_a_volume_holds_few_copies(self):
        seen = noisy((48, 48, 48), np.float32)
        problem = Problem(SquaredNorm(1, seen), TotalVariation(0.1))
        with pytest.warns(ConvergenceWarning):
            result = solve(problem, max_iterations=20)
        tracemalloc.start()
        certify(problem, result.solution, result.certificate.duals)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        assert peak < 25 * seen.nbytes  # with its own copy of the duals, and the model


class TestQuadratics:
    def test_a_misfit_that_a_box_forces_buys_one_digit_at_most(self):
        seen, x = noisy((48, 48)), np.clip(noisy((48, 48)), 0, 1)
        seen[:24] += 500
        x[:24] = 1
        problem = Problem(SquaredNorm(1, seen), TotalVariation(0.1), Box(0, 1))
        best = solve(problem)
        found = certify(problem, x, best.certificate.duals)
        assert found.optimality > (problem(x) - best.objective) / (11 * TotalVariation(0.1)(x))

    def test_a_hole_at_a_wrong_level_does_not_pass(self):
        seen, mask = noisy((48, 48), noise=0.02), np.ones((48, 48))
        mask[20:28, 20:28] = 0
        problem = Problem(SquaredNorm(mask, seen), TotalVariation(0.02))
        best = solve(problem)
        for level in (1e-2, 1, 1e2):
            x = best.solution + level * (1 - mask)
            with pytest.warns(ConvergenceWarning):
                moved = solve(problem, x0=x, max_iterations=30, tol=1e-14)
            error = 1 - best.objective / moved.objective
            assert moved.optimality > error

    def test_generalised_total_variation_stops_soon_after_it_is_done(self):
        side = 48
        line = sparse.diags_array([-np.r_[np.ones(side - 1), 0], np.ones(side - 1)], offsets=[0, 1])
        G = sparse.vstack([sparse.kron(line, sparse.eye_array(side)), sparse.kron(sparse.eye_array(side), line)])
        seen = 0.5 + 0.2 * noisy((side, side), noise=0.5)
        u, w = Variable("u", seen.shape), Variable("w", (2, side, side))
        du, dw = u.through(G).reshape(w.shape), stack(w[0].through(G), w[1].through(G)).reshape(4, side, side)
        problem = Problem(compose(SquaredNorm(1, seen), u), compose(L21(0.1, 0), du - w), compose(L21(0.2, 0), dw))
        result = solve(problem, tol=1e-5, record="objective")
        errors = result.history["objective"] / solve(problem, x0=result, tol=1e-7).objective - 1
        assert result.converged
        assert errors[-1] < 1e-5 < errors[result.iterations // 2]


class TestSchedule:
    def test_a_run_that_passes_at_its_limit_has_converged(self):
        problem = Problem(SquaredNorm(1, noisy((64, 64))), TotalVariation(0.1))
        for tol in (1e-3, 1e-5, 1e-6):  # at some of these, the schedule alone has no check at the limit
            free = solve(problem, tol=tol, record="optimality")
            first = 1 + int(np.argmax(free.history["optimality"] <= tol))
            assert solve(problem, tol=tol, max_iterations=max(first, free.iterations - 1)).converged

    def test_a_large_picture_with_no_solution_is_still_found_out(self):
        seen = noisy((SIDE, SIDE), np.float32)
        problem = Problem(SquaredNorm(1, seen), TotalVariation(0.1), Box(0, 1), Box(2, 3))
        with pytest.warns(ConvergenceWarning, match="infeasible"):
            result = solve(problem, max_iterations=900)
        assert result.status is Status.INFEASIBLE
