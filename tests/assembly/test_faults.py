"""Inputs that invite a wrong claim, a solution that goes unrecognised, or another run than the one asked for."""

import warnings

import numpy as np
import pylops
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from support import Plain, fails, regression

from opsplit import Problem, Properties, Solver, Status, certify, solve
from opsplit import prox as P
from opsplit.scalings import Balanced, Equilibrated
from opsplit.schemes import FISTA, DouglasRachford, PeacemanRachford, ShiftedPeacemanRachford
from opsplit.steps import Safe, Schedule
from opsplit.stopping import MaxIterations, Residual, TimeLimit

f32 = np.float32


def seeded():
    return np.random.default_rng(0)


class TestWrongClaims:
    def test_denoising_through_a_pylops_gradient(self):
        y = seeded().random((256, 256))
        result = solve(Problem(P.SquaredNorm(1, y), P.compose(P.Huber(0.1), pylops.Gradient(y.shape, kind="forward"))))
        assert result.objective == pytest.approx(1940.8408, rel=1e-6)

    @pytest.mark.parametrize(
        ("shape", "kind"), [((45, 45), "forward"), ((53, 47), "backward"), ((48, 48), "centered"), ((9, 7), "centered")]
    )
    def test_probes_that_cancel_excuse_nothing(self, shape, kind):
        y, D = seeded().random(shape), pylops.Gradient(shape, kind=kind)
        problem = Problem(P.SquaredNorm(1, y), P.compose(P.Huber(0.1), D))
        result = solve(problem)
        x = result.solution
        gradient = x - y + D.H @ np.clip(D @ x, -0.1, 0.1)
        assert np.sum(gradient**2) / 2 < 1e-6 * result.objective  # which bounds its error, as the curvature is 1
        assert certify(problem, y).optimality > 0.1

    @pytest.mark.parametrize("weight", [1e-7, 1e-9])
    def test_rounding_in_32_bits_does_not_swallow_a_weak_penalty(self, weight):
        A, x = seeded().standard_normal((20, 50)).astype(f32), np.r_[1, -2, np.zeros(48)].astype(f32)
        problem = Problem(P.LeastSquares(A, A @ x), P.L1(weight))
        with warnings.catch_warnings(action="ignore"):
            result = solve(problem, max_iterations=400)
        assert not result.converged or np.abs(result.solution - x).max() < 1e-5
        dense = np.linalg.lstsq(A.astype(float), A @ x)[0].astype(f32)
        for duals in (None, [np.zeros(20), weight * np.sign(dense)], [np.zeros(20), np.zeros(50)]):
            assert certify(problem, dense, duals).optimality > 0.1

    @pytest.mark.parametrize("start", [1e40, -1e100, 1e20 * np.arange(10)])
    def test_a_far_start(self, start):
        A = seeded().standard_normal((20, 10))
        result = solve(Problem(P.LeastSquares(A, A @ np.ones(10)), P.L1()), x0=np.full(10, start))
        assert_allclose(result.solution, 1 - np.linalg.solve(A.T @ A, np.ones(10)), rtol=1e-7)
        assert result.objective == pytest.approx(9.45309, abs=1e-5)

    @pytest.mark.parametrize("level", [1e3, -1e5])
    def test_a_constant_in_the_objective_buys_nothing(self, level):
        y = seeded().random((45, 45))
        plain = Problem(P.SquaredNorm(1, y), P.TotalVariation(0.1))
        result = solve(Problem(P.SquaredNorm(), P.Linear(-(y + level)), P.TotalVariation(0.1)))
        error = plain(result.solution - level) / solve(plain, tol=1e-8).objective - 1
        assert error < 1e-6
        assert result.optimality > error / 10

    @pytest.mark.parametrize("start", [1e14, 1e20])
    @pytest.mark.parametrize("fit", [lambda A: P.LeastSquares(A, np.zeros(2)), lambda A: P.Quadratic(A.T @ A)])
    def test_a_slope_along_a_flat_direction_is_seen_from_any_distance(self, fit, start):
        problem = Problem(fit(np.array([[1, -1, 0], [0, 0.3, -0.3]])), P.Linear(-np.ones(3)))
        assert fails(problem, x0=np.full(3, start), max_iterations=100).optimality > 0.1


LOSSES = {
    "squares": P.LeastSquares,
    "absolute": lambda A, b: P.compose(P.L1(), A, b),
    "quantile": lambda A, b: P.compose(P.QuantileLoss(0.3), A, b),
    "logistic": lambda A, b: P.Logistic(A, np.sign(b)),
    "hinge": lambda A, b: P.compose(P.HingeLoss(np.sign(b)), A),
}
MEANS = {"years": (2000, 8), "kelvins": (288, 4), "Unix times": (1.7e9, 2**17)}
FORMS = {"dense": (np.asarray, float), "sparse": (sparse.csr_array, float), "32 bits": (np.asarray, f32)}


def crossed(losses):
    """Return each loss with every kind of mean and every form, in pairs that change from one loss to the next."""
    return [(loss, means, [*FORMS][(i + j) % 3]) for i, loss in enumerate(losses) for j, means in enumerate(MEANS)]


class TestLargeMeans:
    @pytest.mark.parametrize("stored", [np.asarray, sparse.csr_array])
    @pytest.mark.parametrize("mean", [1.7e9, -3e6])
    def test_four_points(self, mean, stored):
        A, b = stored(np.c_[mean + np.arange(4), np.ones(4)]), [0, 1, 2, 4]
        line = solve(Problem(P.LeastSquares(A, b)))
        assert (line.objective, line.solution[0]) == pytest.approx((0.15, 1.3), rel=1e-5)
        assert solve(Problem(P.compose(P.L1(), A, b))).objective == pytest.approx(1, rel=1e-5)
        margin = Problem(P.SquaredNorm([1, 0]), P.compose(P.HingeLoss([-1, -1, 1, 1]), A))
        assert solve(margin).objective == pytest.approx(1.5, rel=1e-5)
        assert certify(Problem(P.LeastSquares(A, b)), [0, 1.75]).optimality > 0.1

    @pytest.mark.parametrize("mean", [300, 1e6])
    def test_a_lasso_with_every_column_shifted(self, mean):
        random = seeded()
        X = random.standard_normal((30, 5))
        b = X[:, :3].sum(1) + 0.3 * random.standard_normal(30)
        result = solve(Problem(P.LeastSquares(np.c_[X + mean, np.ones(30)], b), P.L1([4, 4, 4, 4, 4, 0])))
        assert result.objective == pytest.approx(12.3502698, abs=1e-7)
        assert result.iterations < 80

    def solved_as_if_centred(self, shape, loss, means, form):
        """The entries lie on a grid, so that both precisions hold them exactly."""
        (rows, columns), (mean, spread), (stored, dtype), random = shape, MEANS[means], FORMS[form], seeded()
        X = np.round(16 * random.standard_normal(shape)) / 16
        b = (X[:, :3].sum(1) + 0.7 * random.standard_normal(rows)).astype(dtype)
        X[:, 2:] *= random.random((rows, columns - 2)) < 0.5
        units = np.r_[spread, spread, np.ones(columns - 2)]
        penalty = P.L1(np.r_[units * np.sqrt(rows) / 4, 0].astype(dtype))
        designs = (np.c_[X * units + shift * (units > 1), np.ones(rows)].astype(dtype) for shift in (0, mean))
        problems = [Problem(LOSSES[loss](stored(A), b), penalty) for A in designs]
        centred, raw = (solve(problem, max_iterations=2000) for problem in problems)
        # The intercept is about mean/spread, and its rounding moves every prediction.
        tolerance = 1e-7 if dtype is float else max(1e-4, float(np.finfo(f32).eps) * mean / spread)
        x = raw.solution.astype(float)
        x[-1] += mean * x[:2].sum()
        assert (raw.objective, problems[0](x)) == pytest.approx((centred.objective,) * 2, rel=tolerance)
        assert raw.iterations <= 2 * centred.iterations + 40
        return raw

    @pytest.mark.parametrize(("loss", "means", "form"), crossed(LOSSES))
    def test_a_small_fit(self, loss, means, form):
        assert self.solved_as_if_centred((30, 5), loss, means, form).solution.dtype == FORMS[form][1]

    @pytest.mark.parametrize(("loss", "means", "form"), crossed(["squares", "logistic"]))
    def test_on_working_sets(self, loss, means, form):
        assert self.solved_as_if_centred((60, 450), loss, means, form).methods[0] == "working sets"

    def test_a_wide_fit_with_kinks(self):
        assert self.solved_as_if_centred((12, 510), "hinge", "Unix times", "32 bits").methods[0] == "splitting"


class TestSolvedAndRecognised:
    @pytest.mark.parametrize("unit", [1, 1e-6, 1 + 1j])
    def test_phase_retrieval(self, unit):
        random = seeded()
        A, x = random.normal(size=(60, 5)), unit * random.normal(size=5)
        A = A + 1j * random.normal(size=A.shape) if np.iscomplexobj(x) else A
        result = solve(Problem(P.compose(P.Magnitudes(abs(A @ x)), A)), x0=x + 0.01 * unit, max_iterations=300)
        assert_allclose(abs(A @ result.solution), abs(A @ x), rtol=1e-7)

    @pytest.mark.parametrize(
        "penalty",
        [
            P.TotalVariation(0),
            P.TotalVariation(0, isotropic=False),
            P.compose(P.L1(0), pylops.Gradient((45, 45), kind="forward")),
        ],
    )
    def test_a_weight_of_zero(self, penalty):
        y = seeded().random((45, 45))
        assert_allclose(solve(Problem(P.SquaredNorm(1, y), penalty), max_iterations=50).solution, y, atol=1e-10)

    @pytest.mark.parametrize("shape", [(30,), (6, 7), (50, 50)])
    def test_a_path_through_a_weight_of_zero(self, shape):
        y, result = seeded().random(shape), None
        for weight in (0, 0.1, 0):
            problem = Problem(P.SquaredNorm(1, y), P.TotalVariation(weight), P.Box(0.2, 0.9))
            result = solve(problem, x0=result)
            assert result.objective == pytest.approx(solve(problem).objective, rel=1e-6)
        assert_allclose(result.solution, y.clip(0.2, 0.9), atol=1e-7)

    @pytest.mark.parametrize("penalty", [P.Sparse(3), P.L0(0.01), P.MCP(0.1, 3)], ids=repr)
    @pytest.mark.parametrize("noise", [1e-6, 1e-5, 1e-4])
    @pytest.mark.parametrize("solver", [None, Solver(DouglasRachford()), Solver(ShiftedPeacemanRachford())], ids=repr)
    def test_a_nonconvex_fit_in_32_bits_with_little_noise(self, penalty, noise, solver):
        rng = seeded()
        A = (rng.standard_normal((30, 10)) / 5).astype(f32)
        b = (A[:, :3] @ [2, -3, 4] + noise * rng.standard_normal(30)).astype(f32)
        result = solve(
            Problem(P.LeastSquares(A, b), penalty), solver, x0=f32([1, -2, 3, *[0] * 7]), max_iterations=1000
        )
        assert result.solution.dtype == result.state.x.dtype == f32
        assert_allclose(result.solution, np.r_[np.linalg.lstsq(A[:, :3].astype(float), b)[0], np.zeros(7)], rtol=1e-6)

    @pytest.mark.parametrize("dtype", [float, f32])
    @pytest.mark.parametrize("scheme", [FISTA(), PeacemanRachford(), ShiftedPeacemanRachford()], ids=repr)
    def test_a_close_fit_on_the_simplex_whose_duals_are_near_rounding_error(self, scheme, dtype):
        rng, x = seeded(), np.r_[0.2, 0.3, 0.5, np.zeros(9)]
        A = rng.standard_normal((30, 12)) / 5
        fit = P.LeastSquares(A.astype(dtype), (A @ x + 1e-5 * rng.standard_normal(30)).astype(dtype))
        assert_allclose(solve(Problem(fit, P.Simplex()), Solver(scheme), max_iterations=1500).solution, x, atol=1e-4)

    @pytest.mark.parametrize("dtype", [float, f32])
    def test_a_loss_behind_a_map_that_is_onto(self, dtype):
        """Its gradient has to vanish by itself."""
        random = seeded()
        A, b, K = (random.standard_normal(shape).astype(dtype) for shape in ((10, 7), 10, (7, 10)))
        result = solve(Problem(P.compose(P.LeastSquares(A, b), K)), max_iterations=300)
        assert result.objective == pytest.approx(np.linalg.lstsq(A, b)[1][0] / 2, rel=1e-5)


class Counting:
    """An accelerator that changes nothing."""

    def __init__(self):
        self.calls = 0

    def bind(self, run, update):
        def counted(x, step):
            self.calls += 1
            return update(x, step)

        return counted


class Points:
    """A finite set of numbers, as a user would write it."""

    properties = Properties(convex=False, indicator=True)

    def __init__(self, *points):
        self.points = np.array(points, float)

    def __call__(self, x):
        return 0.0 if np.isin(x, self.points).all() else np.inf

    def prox(self, x, step):
        return self.points[np.abs(x[:, None] - self.points).argmin(axis=1)]


class TestTheRunThatWasAskedFor:
    @pytest.mark.parametrize(("shape", "weight", "hands_over"), [((100, 400), 0.1, False), ((20, 50), 1e-5, True)])
    def test_a_given_accelerator_takes_every_iteration_of_splitting(self, shape, weight, hands_over):
        mine, problem = Counting(), Problem(P.LeastSquares(*regression(*shape)), P.L1(weight))
        result = solve(problem, Solver(accelerator=mine))
        assert result.solver.accelerator is mine
        assert result.methods[0] == "splitting"
        assert mine.calls >= result.iterations - result.methods.count("newton")
        assert result.iterations > 100 or not hands_over

    def test_the_result_names_no_part_that_did_not_run(self):
        result = solve(Problem(P.LeastSquares(*regression(100, 400)), P.L1(0.1)))
        assert result.methods == ("working sets",)
        assert (result.solver.scheme, result.solver.step, result.solver.accelerator) == (None, None, None)

    def test_addresses_in_memory_do_not_order_the_terms(self):
        pairs = [[Points(), Points()] for _ in range(2)]
        answers = []
        for pair, backward in zip(pairs, (False, True), strict=True):
            first, second = sorted(pair, key=repr, reverse=backward)
            first.points, second.points = np.array([-1.0, 0, 3]), np.array([-1.0, 1, 3])
            answers.append(solve(Problem(first, second), Solver(stop=MaxIterations(1)), x0=[0.9, 1.9, -0.4]).solution)
        assert_array_equal(*answers)

    @pytest.mark.parametrize(
        ("base", "arguments"), [(P.TotalVariation, (0.1,)), (P.Inequalities, (np.ones((1, 30)), 0, 1))]
    )
    def test_a_subclass_of_a_mapped_term(self, base, arguments):
        class Mine(base):
            pass

        fit = P.SquaredNorm(1, seeded().random((6, 5)))
        assert_array_equal(*(solve(Problem(fit, kind(*arguments))).solution for kind in (Mine, base)))

    @pytest.mark.parametrize("scaling", [Balanced(), Equilibrated()])
    def test_a_schedule_is_asked_for_every_iteration(self, scaling):
        asked = set()
        solver = Solver(DouglasRachford(), Schedule(lambda t: asked.add(t) or 1.0), MaxIterations(90), scaling=scaling)
        solve(Problem(P.LeastSquares(*regression()), P.L1(0.01)), solver)
        assert asked >= set(range(1, 91))

    def test_a_schedule_goes_on_when_a_run_in_32_bits_turns_to_64(self):
        rng = seeded()
        A = (rng.standard_normal((30, 10)) / 5).astype(f32)
        b = (A[:, :3] @ [2, -3, 4] + 1e-5 * rng.standard_normal(30)).astype(f32)
        solver = Solver(DouglasRachford(), Schedule(lambda k: 1 + 1 / k))
        result = solve(Problem(P.LeastSquares(A, b), P.L1(1e-4)), solver, max_iterations=500, record="step")
        assert result.converged
        assert_allclose(result.history["step"], 1 + 1 / np.arange(1, result.iterations + 1))

    def test_a_shorthand_keeps_the_other_defaults_of_a_denoiser(self):
        problem = Problem(P.SquaredNorm(1, [1.0, 2]), P.from_denoiser(lambda x: x / 2))
        assert set(solve(problem, time_limit=20).solver.stop.criteria) == {
            Residual(1e-6),
            TimeLimit(20),
            MaxIterations(1000),
        }
        assert set(solve(problem, tol=1e-3).solver.stop.criteria) == {Residual(1e-3), MaxIterations(1000)}
        assert set(solve(problem, max_iterations=50).solver.stop.criteria) == {Residual(1e-6), MaxIterations(50)}

    @pytest.mark.parametrize("stop", [None, MaxIterations(30)])
    def test_a_result_does_not_follow_later_changes_of_the_data(self, stop):
        fit = Plain(P.LeastSquares(*regression()))
        early, late = (solve(Problem(fit, P.L1(0.1)), Solver(stop=stop)) for _ in range(2))
        before = early.optimality, early.duals[0].copy()
        fit.term = P.LeastSquares(*regression(seed=1))
        assert late.optimality == before[0]
        assert_array_equal(late.duals[0], before[1])
        assert late.certificate == early.certificate

    @pytest.mark.parametrize("name", ["properties", "gradient"])
    def test_a_slip_inside_a_users_attribute_is_raised(self, name):
        class Term(Plain):
            properties = Properties(convex=True, lipschitz=1.0)

        setattr(Term, name, property(lambda self: self.misspelt))
        with pytest.raises(AttributeError, match="misspelt"):
            solve(Problem(Term(P.SquaredNorm(), declare=False), P.L1()), x0=[1.0])

    @pytest.mark.parametrize("constant", [None, 2.0])
    def test_a_constant_on_demand_gives_one_answer(self, constant):
        facts = Properties(lipschitz=lambda: constant)
        assert (facts.smooth, facts.lipschitz, facts.smooth) == (constant is not None, constant, constant is not None)

    def test_the_advice_on_a_cycle_can_be_followed(self):
        kinked = Problem(P.L1(), P.translate(Points(-1, 1), [0.2]))
        result = fails(kinked, Solver(DouglasRachford(), 10.0), max_iterations=1000)
        assert result.status is Status.CYCLING
        assert "Try a shorter step, or another x0." in result.message
        assert solve(kinked, Solver(DouglasRachford(), 0.1)).converged

        smooth = Problem(P.SquaredNorm(1, [0.4]), Points(0, 1))
        result = fails(smooth, Solver(PeacemanRachford(), 10.0), max_iterations=1000)
        assert "such as DouglasRachford(), the proven step Safe()" in result.message
        assert solve(smooth, Solver(PeacemanRachford(), Safe())).converged
