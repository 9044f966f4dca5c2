"""What a result says of its run has to be true: the theorem that it names, and the cause that it gives."""

import itertools
import re
import warnings

import numpy as np
import pytest
from scipy.ndimage import median_filter
from scipy.optimize import minimize_scalar

from opsplit import OpsplitError, Problem, Solver, Status, Theorem, solve, steps
from opsplit import prox as P
from opsplit import schemes as S
from opsplit.accelerators import Anderson, LineSearch
from opsplit.stopping import MaxIterations, RelativeChange, Residual

f32 = np.float32
rng = np.random.default_rng(0)
A, b = rng.standard_normal((20, 5)), rng.standard_normal(20)
LASSO = Problem(P.LeastSquares(A, b), P.L1(0.5))


def quietly(*args, **options):
    with warnings.catch_warnings(action="ignore"):
        return solve(*args, **options)


def huber_with_a_cap(c, weight):
    """The least Σ huber(x − c) + weight·max|x|, by a search on max|x|."""

    def at(cap):
        r = np.maximum(np.abs(c) - cap, 0)
        return np.where(r < 1, r * r / 2, r - 0.5).sum() + weight * cap

    return minimize_scalar(at, bounds=(0, np.abs(c).max()), method="bounded", options={"xatol": 1e-10}).fun


class TestLineSearchAtLongSteps:
    def test_huber_and_the_largest_entry(self):
        c = 5 * np.random.default_rng(50).standard_normal(5)
        solver = Solver(S.DouglasRachford(), 1.0, Residual() | MaxIterations(1500), LineSearch())
        result = solve(Problem(P.translate(P.Huber(1), c), P.LInf(0.7)), solver)
        assert result.converged
        assert result.guarantee
        assert result.objective == pytest.approx(5.5856, abs=1e-4)

    @pytest.mark.parametrize(
        ("scheme", "step", "accelerator"),
        [
            (S.DouglasRachford(), 1.0, LineSearch()),
            (S.DouglasRachford(), 5.0, LineSearch()),
            (S.Relaxed(), 1.0, LineSearch()),
            (S.ForwardBackward(), 1.9, LineSearch()),
            (S.DouglasRachford(), 1.0, Anderson()),
        ],
    )
    def test_no_jump_runs_off_or_stands_still_on_a_linear_piece(self, scheme, step, accelerator):
        solver = Solver(scheme, step, Residual() | MaxIterations(1500), accelerator)
        for seed in range(60):
            c = 30 * np.random.default_rng(seed).standard_normal(2 + seed % 9)
            result = solve(Problem(P.translate(P.Huber(1), c), P.LInf(0.7)), solver)
            assert result.objective == pytest.approx(huber_with_a_cap(c, 0.7), rel=1e-7)


class Quick(S.ForwardBackward):
    def theorems(self, run):
        return [Theorem("Mine: the error falls like 0.5^k", 0.02)]


class TestTheorems:
    @pytest.mark.parametrize("scheme", [S.FISTA(restart=False), S.FISTA(), Quick()])
    def test_a_mean_does_not_inherit_a_rate(self, scheme):
        exact = solve(LASSO, tol=1e-12).solution
        solver = Solver(S.Ergodic(scheme), stop=MaxIterations(2000))
        result = solve(LASSO, solver, record={"error": lambda state: np.abs(state.solution - exact).max()})
        errors = result.history["error"]
        assert errors[999] / errors[1999] == pytest.approx(2, rel=0.05)
        assert "1/N" in result.guarantee
        assert "k²" not in result.guarantee
        assert "^k" not in result.guarantee

    @pytest.mark.parametrize(
        "scheme",
        [
            *(S.DouglasRachford(), S.ADMM(), S.Halpern(), S.RestartedHalpern(), S.DavisYin(), S.PrimalDual(), S.Ryu()),
            *(S.MalitskyTam(), S.Inertial(S.DouglasRachford(), 0.2), S.Ergodic(S.DouglasRachford())),
        ],
        ids=repr,
    )
    def test_a_splitting_needs_multipliers(self, scheme):
        """The two discs meet only at 0, where no normals cancel the cost, so the scheme has no fixed point."""
        problem = Problem(P.Linear([0, 1.0]), P.L2Ball(1, [1.0, 0]), P.L2Ball(1, [-1.0, 0]))
        assert "if there is one with multipliers" in solve(problem, Solver(scheme, stop=MaxIterations(5))).guarantee

    def test_a_gradient_step_needs_none(self):
        assert solve(LASSO, Solver(S.ForwardBackward())).guarantee.endswith("a minimiser if there is one")


class TestOtherCriteria:
    @pytest.mark.parametrize("stop", [RelativeChange(1e-8), Residual(0, atol=1e-6)])
    def test_tiny_data_pass_at_once_and_the_message_gives_the_optimality(self, stop):
        result = solve(Problem(P.LeastSquares(A, 1e-10 * b), P.L1(1e-10)), Solver(stop=stop))
        assert result.iterations == 1
        assert result.optimality > 0.1
        assert f"optimality {result.optimality:.3g}" in result.message
        assert "not shown to be near" in result.message

    def test_a_good_answer_gets_no_caution(self):
        result = solve(LASSO, Solver(stop=RelativeChange(1e-8)))
        assert f"optimality {result.optimality:.3g}" in result.message
        assert "not shown" not in result.message


class InTurn:
    """One prox after the other, whose fixed point minimises an envelope and not the sum."""

    def bind(self, run):
        def update(x, step):
            z = run.g.prox(run.f.prox(x, step), step)
            return z, z, z

        return update


class Idle:
    def bind(self, run):
        return lambda x, step: (x, x, x)


class Plain:
    def bind(self, run):
        return S.DouglasRachford().bind(run)


def in_single(narrow):
    A32, b32 = A.astype(f32), b.astype(f32)
    return P.Smooth(
        lambda x: narrow(np.sum((A32 @ x.astype(f32) - b32) ** 2) / 2),
        lambda x: narrow(A32.T @ (A32 @ x.astype(f32) - b32)),
        convex=True,
        shape=5,
    )


class TestCauses:
    @pytest.mark.parametrize("scheme", [InTurn(), Idle()])
    def test_a_scheme_that_rests_away_from_a_solution(self, scheme):
        result = quietly(LASSO, Solver(scheme, 0.1), x0=np.ones(5), max_iterations=500)
        assert "at a point that is not stationary" in result.message
        assert not re.search("no solution|too short|Raise MaxIterations", result.message)

    def test_a_sound_scheme_is_not_blamed_for_rounding_error(self):
        result = quietly(LASSO, Solver(Plain(), 0.1), tol=1e-17, max_iterations=1000)
        assert "beyond the precision" in result.message
        assert "not stationary" not in result.message

    def test_a_stall_names_the_assumption_that_fails(self):
        result = quietly(LASSO, Solver(S.RAAR(), 0.1))
        assert result.status is Status.CYCLING
        assert "RAAR needs both f and g to be declared convex sets" in result.message

    @pytest.mark.parametrize("solver", [None, Solver(S.FISTA())])
    @pytest.mark.parametrize("term", [in_single(f32), 3 * in_single(np.float64)], ids=["float32", "widened"])
    def test_a_function_in_32_bits(self, term, solver):
        problem = Problem(term, P.L1(0.5))
        result = quietly(problem, solver, tol=1e-12, max_iterations=300)
        assert "float32" in result.message
        assert not re.search("no solution|Adaptive", result.message)
        assert solve(problem, solver, tol=1e-4).converged

    def test_the_prox_of_a_function_in_32_bits(self):
        solver = Solver(S.DouglasRachford())
        assert "float32" in quietly(Problem(in_single(f32), P.L1(0.5)), solver, tol=1e-12, max_iterations=300).message
        with pytest.raises(OpsplitError, match="float32"):
            in_single(np.float64).prox(np.ones(5), 3.0)

    def test_a_function_in_64_bits_is_not_blamed(self):
        term = P.Smooth(lambda x: np.sum((A @ x - b) ** 2) / 2, lambda x: A.T @ (A @ x - b), convex=True, shape=5)
        assert "float32" not in quietly(Problem(term, P.L1(0.5)), tol=1e-17, max_iterations=300).message

    @pytest.mark.parametrize("solver", [None, Solver(S.ForwardBackward(), steps.InverseLipschitz())])
    @pytest.mark.parametrize("base", [lambda x: x, lambda x: median_filter(x, 3)], ids=["identity", "median"])
    def test_a_denoiser_that_stalls(self, base, solver):
        calls = itertools.count()  # its error never repeats, and keeps its size
        denoiser = P.from_denoiser(lambda x: base(x) + 1e-4 * np.cos(next(calls) + 2 * np.pi * np.arange(5) / 5))
        result = quietly(Problem(P.LeastSquares(A, b), denoiser), solver)
        assert "The likely cause is FromDenoiser" in result.message
        assert not re.search("no solution|Adaptive|Balanced", result.message)

    @pytest.mark.parametrize(
        ("scheme", "policy"),
        [(S.ForwardBackward(), "Safe"), (S.ShiftedPeacemanRachford(), "Safe"), (S.DouglasRachford(), "Adaptive")],
    )
    def test_the_policy_that_is_advised_is_one_that_the_scheme_takes(self, scheme, policy):
        result = quietly(LASSO, Solver(scheme, 1e-9), x0=np.ones(5), max_iterations=200)
        assert f"Try a longer one, or {policy}()" in result.message
        assert solve(LASSO, Solver(scheme, getattr(steps, policy)())).converged
