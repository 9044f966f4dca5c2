"""Problems with nonlinear maps, against published optima, planted solutions and closed forms."""

import pickle

import hock_schittkowski as hs
import numpy as np
import pytest
from support import fails

import opsplit.prox as P
from opsplit import OpsplitError, Problem, Solver, Status, Variable, certify, explain, nonlinear_map, solve
from opsplit.schemes import DouglasRachford, ForwardBackward
from opsplit.steps import Constant
from opsplit.stopping import MaxIterations

METHOD = "augmented lagrangian"


def squared_norm(x):
    return x @ x


def twice(x, v):
    return 2 * v * x


def from_jacobian(forward, jacobian, like):
    return nonlinear_map(forward, lambda x, v: v @ jacobian(x), like=like)


CIRCLE = nonlinear_map(squared_norm, twice, like=np.zeros(2))
ON_CIRCLE = Problem(P.Linear([3.0, 4.0]), P.compose(P.Point(1.0), CIRCLE))  # x = −(3, 4)/5, and the multiplier is 5/2
BEST = np.array([-0.6, -0.8])


def phase_retrieval(m, n, seed=0, *, dtype=float, unit=1.0, outliers=10.0):
    """A tenth of the intensities are corrupted. It returns the problem, a rough start, and the error up to a phase."""
    rng = np.random.default_rng(seed)

    def normal(*shape):
        parts = rng.standard_normal((2, *shape))
        return (parts[0] + 1j * parts[1] if np.dtype(dtype).kind == "c" else parts[0]).astype(dtype)

    A, truth = normal(m, n), unit * normal(n)
    b = np.abs(A @ truth) ** 2
    b[: m // 10] = rng.uniform(0, outliers * b.mean(), m // 10)
    F = nonlinear_map(lambda x: np.abs(A @ x) ** 2, lambda x, v: 2 * A.conj().T @ (v * (A @ x)), like=0 * truth)

    def error(x):
        return np.linalg.norm(x * np.sign(np.vdot(x, truth)) - truth) / np.linalg.norm(truth)

    return Problem(P.compose(P.L1(), F, b)), truth + 0.4 * unit * normal(n), error


class TestHockSchittkowski:
    @pytest.mark.parametrize("number", hs.CASES)
    def test_the_published_optimum_from_the_standard_start(self, number):
        case = hs.CASES[number]
        result = solve(hs.problem_of(case), x0=np.array(case.start, float), max_iterations=500)
        assert result.converged
        assert hs.error(case, result.solution) < 1e-6

    @pytest.mark.parametrize("number", [7, 14, 43, 64, 71, 78, 106])
    def test_in_units_far_apart(self, number):
        case, rng = hs.CASES[number], np.random.default_rng(number)
        units, weight = 10 ** rng.uniform(-5, 5, len(case.start)), 10 ** rng.uniform(-6, 6)

        def in_units(function):
            rows = 10 ** rng.uniform(-6, 6, 10)
            return function and (lambda *x: [*map(np.multiply, function(*map(np.divide, x, units)), rows)])

        scaled = case._replace(
            f=lambda *x: weight * case.f(*map(np.divide, x, units)),
            start=units * case.start,
            equal=in_units(case.equal),
            at_least=in_units(case.at_least),
            lower=units * case.lower,
            upper=units * case.upper,
        )
        result = solve(hs.problem_of(scaled), x0=scaled.start, max_iterations=1000)
        assert hs.error(case, result.solution / units) < 1e-6

    @pytest.mark.parametrize("number", [11, 40, 71, 100])
    def test_no_multipliers_certify_a_point_beside_the_optimum(self, number):
        case = hs.CASES[number]
        problem = hs.problem_of(case)
        result = solve(problem, x0=np.array(case.start, float))
        duals = result.certificate.duals
        assert certify(problem, result.solution, duals).optimality <= 1e-8
        moved = result.solution * (1 + 1e-4 * np.cos(np.arange(result.solution.size)))
        for factor in (0, 1, 1e6, 1e15):
            assert certify(problem, moved, [None, *(factor * y for y in duals[1:])]).optimality > 1e-6

    def test_problem_13_has_no_multipliers_and_is_not_called_converged(self):
        case = hs.Case(lambda a, b: (a - 2) ** 2 + b * b, [-2, -2], 1, None, lambda a, b: [(1 - a) ** 3 - b], 0)
        result = fails(hs.problem_of(case), x0=np.array(case.start, float))
        assert result.status is Status.CYCLING
        assert "no multipliers" in result.message
        assert result.solution == pytest.approx([1, 0], abs=1e-2)


class TestSolutions:
    @pytest.mark.parametrize(
        ("m", "n", "options"),
        [
            (400, 50, {}),
            (400, 50, {"seed": 1, "unit": 1e6}),
            (100, 10, {"unit": 1e-6}),
            (100, 10, {"outliers": 1e12}),
            (400, 50, {"outliers": 1e12}),
            (1500, 40, {}),
            (300, 25, {"dtype": complex}),
            (80, 6, {"dtype": complex}),
        ],
    )
    def test_robust_phase_retrieval(self, m, n, options):
        problem, start, error = phase_retrieval(m, n, **options)
        result = solve(problem, x0=start, max_iterations=1000)
        assert result.methods == (METHOD,)
        assert error(result.solution) < 1e-7

    def test_in_32_bits(self):
        problem, start, error = phase_retrieval(200, 10, dtype=np.float32)
        result = solve(problem, x0=start, max_iterations=1000)
        assert result.solution.dtype == np.float32
        assert error(result.solution) < 1e-4

    def test_the_default_start_is_not_the_maximum_at_zero(self):
        problem, _, error = phase_retrieval(400, 5)
        assert error(solve(problem).solution) < 1e-7

    @pytest.mark.parametrize("n", [10, 40, 1200])
    def test_a_nonlinear_equation(self, n):
        """Bratu's −u″ = eᵘ, whose solution has u(½) = 2 log cosh(θ/4) for θ = 1.5171646."""

        def second(u):
            return -np.diff(u, 2, prepend=0, append=0) * n**2

        F = nonlinear_map(lambda u: second(u) - np.exp(u), lambda u, v: second(v) - np.exp(u) * v, like=np.zeros(n - 1))
        result = solve(Problem(P.compose(P.Point(0.0), F)))
        assert np.abs(F(result.solution)).max() < 1e-12 * n**2
        assert result.solution[n // 2 - 1] == pytest.approx(2 * np.log(np.cosh(1.5171646 / 4)), abs=0.02 / n**2 + 1e-8)
        assert result.objective == 0
        assert ["sparse Hessian" in event.message for event in result.events] == [True] * (n > 20)

    def test_a_pendulum_under_bounds_ends_where_slsqp_stays(self):
        from scipy.optimize import Bounds, minimize

        n, h = 30, 1 / 6

        def motion(z):
            angle, speed, torque = z.reshape(3, n)
            return np.r_[
                np.diff(angle, prepend=0) - h * speed, np.diff(speed, prepend=0) - h * (torque - np.sin(angle))
            ]

        def vjp(z, v):
            (first, second), later = v.reshape(2, n), -np.diff(v.reshape(2, n), append=0)
            return np.r_[later[0] + h * np.cos(z[:n]) * second, later[1] - h * first, -h * second]

        upper, weights = np.repeat([np.inf, np.inf, 1.0], n), np.repeat([0.0, 0.0, 1.0], n)
        lower = -upper
        lower[[n - 1, 2 * n - 1]] = upper[[n - 1, 2 * n - 1]] = np.pi, 0
        effort, F = P.Quadratic(np.diag(weights)), nonlinear_map(motion, vjp, like=0 * weights)
        result = solve(Problem(effort, P.compose(P.Point(0.0), F), P.Box(lower, upper)), max_iterations=1000)
        assert np.abs(motion(result.solution)).max() < 1e-7
        assert np.abs(result.solution[2 * n :]).max() == 1
        options = {"bounds": Bounds(lower, upper), "constraints": {"type": "eq", "fun": motion}, "tol": 1e-10}
        other = minimize(effort, result.solution, jac=effort.gradient, method="SLSQP", **options)
        assert result.objective == pytest.approx(other.fun, rel=1e-6)

    @pytest.mark.parametrize("op", [P.L1(), P.SquaredNorm(), P.LInf(), P.L2Norm(), P.Point(0.0)], ids=repr)
    def test_a_decay_in_raw_units(self, op):
        t, truth = np.linspace(0, 3e5, 50), np.array([2e9, 1e-5, 3e7])

        def jacobian(p):
            return np.c_[np.exp(-p[1] * t), -p[0] * t * np.exp(-p[1] * t), np.ones(t.size)]

        F = from_jacobian(lambda p: p[0] * np.exp(-p[1] * t) + p[2], jacobian, truth)
        result = solve(Problem(P.compose(op, F, F(truth))), x0=truth * [0.3, 3, 5], max_iterations=1000)
        assert result.solution == pytest.approx(truth, rel=1e-6)

    @pytest.mark.parametrize("n", [10, 40])
    @pytest.mark.parametrize(
        "terms",
        [
            lambda n: [P.L1(0.1)],
            lambda n: [P.Sparse(3)],
            lambda n: [P.Simplex()],
            lambda n: [P.SCAD(0.05)],
            lambda n: [P.TotalVariation(0.01, shape=n)],
            lambda n: [P.Affine(np.ones((1, n)), [1.0]), P.NonNegative()],
            lambda n: [P.L1(0.1), P.minus(P.L2Norm(0.1))],
        ],
    )
    def test_beside_other_terms(self, n, terms):
        A, truth = np.random.default_rng(0).standard_normal((4 * n, n)) / n**0.5, np.r_[0.5, 0.3, 0.2, np.zeros(n - 3)]
        F = nonlinear_map(lambda x: np.tanh(A @ x), lambda x, v: A.T @ (v / np.cosh(A @ x) ** 2), like=truth)
        b = F(truth) + (np.arange(4 * n) % 10 == 0)
        result = solve(Problem(P.compose(P.L1(), F, b), *terms(n)), x0=np.full(n, 1 / n), max_iterations=2000)
        assert result.solution == pytest.approx(truth, abs=1e-7)

    def test_an_operator_with_a_map_of_its_own_and_a_cone_of_matrices(self):
        squares = nonlinear_map(np.square, twice, like=np.zeros(2))
        matrix = nonlinear_map(
            lambda x: np.array([[1, x[0]], [x[0], 1 - x[1] ** 2]]),
            lambda x, v: np.array([v[0, 1] + v[1, 0], -2 * x[1] * v[1, 1]]),
            like=np.zeros(2),
        )
        for disc in (P.compose(P.Inequalities(np.ones((1, 2)), upper=1.0), squares), P.compose(P.PSDCone(), matrix)):
            assert solve(Problem(P.Linear([3.0, 4.0]), disc)).solution == pytest.approx(BEST, abs=1e-7)

    def test_a_map_of_a_named_unknown_or_of_another_map(self):
        u, w, circle = Variable("u", 2), Variable("w", 1), ON_CIRCLE.g
        terms = P.compose(ON_CIRCLE.f, u), P.compose(circle, 2 * u), P.compose(P.SquaredNorm(), w - 1)
        assert solve(Problem(*terms), x0={u: np.ones(2)})[u] == pytest.approx(BEST / 2, abs=1e-7)
        doubled = nonlinear_map(lambda x: 2 * x, lambda x, v: 2 * v, like=np.zeros(2))
        assert solve(Problem(ON_CIRCLE.f, 3 * P.compose(circle, doubled))).solution == pytest.approx(BEST / 2, abs=1e-7)

    @pytest.mark.parametrize("centre", [0.0, 1.0])
    def test_a_minimum_at_which_the_derivative_vanishes(self, centre):
        F = nonlinear_map(lambda x: 1 + squared_norm(x - centre), lambda x, v: twice(x - centre, v), like=np.zeros(3))
        problem = Problem(P.compose(P.L1(), F))
        assert solve(problem, x0=np.array([3.0, -2, 5])).solution == pytest.approx([centre] * 3, abs=1e-8)
        assert certify(problem, np.full(3, centre + 1e-4), [1.0]).optimality > 1e-6

    @pytest.mark.parametrize("raises", [False, True])
    def test_an_undefined_trial_point_shortens_the_step(self, raises):
        tried, truth = [], np.array([1e-4, 1, 50])

        def logarithm(x):
            tried.append(x.min())
            if raises and x.min() <= 0:
                raise ValueError("math domain error")
            return np.log(x)

        problem = Problem(P.compose(P.L1(), nonlinear_map(logarithm, lambda x, v: v / x, like=truth), np.log(truth)))
        tried.clear()
        assert solve(problem, x0=np.full(3, 10.0)).solution == pytest.approx(truth, rel=1e-7)
        assert min(tried) < 0
        assert solve(problem).solution == pytest.approx(truth, rel=1e-7)

    def test_a_start_outside_the_domain(self):
        problem = Problem(P.compose(P.L1(), nonlinear_map(np.log, lambda x, v: v / x, like=np.ones(2))))
        with pytest.raises(OpsplitError, match="NaN or infinite at the start"):
            solve(problem, x0=-np.ones(2))
        assert problem(-np.ones(2)) == np.inf
        assert certify(problem, -np.ones(2), [np.zeros(2)]).optimality == 1


@pytest.mark.parametrize("n", [6, 30])
@pytest.mark.parametrize(
    "op",
    [P.L1(), P.LInf(), P.L2Norm(), P.HingeLoss(1.0), P.Box(-1.0, 1.0), P.L2Ball(3.0), P.L1Ball(9.0), P.NonNegative()],
    ids=repr,
)
def test_a_linear_map_given_as_a_nonlinear_one_has_the_convex_answer(op, n):
    rng = np.random.default_rng(n)
    A, fit = rng.standard_normal((2 * n, n)), P.SquaredNorm(1.0, 3 * rng.standard_normal(n))
    F, b = nonlinear_map(lambda x: A @ x, lambda x, v: v @ A, like=np.zeros(n)), -0.1 * rng.random(2 * n)
    convex = solve(Problem(fit, P.compose(op, A, b), P.L1(0.3)))
    result = solve(Problem(fit, P.compose(op, F, b), P.L1(0.3)), max_iterations=2000)
    assert result.solution == pytest.approx(convex.solution, abs=1e-5)


def test_a_ball_around_unknowns_in_units_far_apart():
    rng = np.random.default_rng(0)
    units = 10 ** rng.uniform(-3, 3, 12)
    A, B = rng.standard_normal((2, 14, 12)) / units
    F = nonlinear_map(lambda x: A @ x, lambda x, v: v @ A, like=np.zeros(12))
    others = P.LeastSquares(B, 30 * rng.standard_normal(14)), P.L2Ball(0.1 * units.max())
    result = solve(Problem(P.compose(P.L1(), F), *others), max_iterations=1000)
    assert result.objective == pytest.approx(solve(Problem(P.compose(P.L1(), A), *others)).objective, rel=1e-6)


class TestUnmetConstraints:
    @pytest.mark.parametrize(
        ("terms", "nearest"),
        [
            ([P.compose(P.Point(-1.0), CIRCLE)], [0, 0]),
            ([P.L1(), P.compose(P.Point(-1.0), CIRCLE)], [0, 0]),
            ([P.Linear([1e6, -2e6]), P.compose(P.Box(-np.inf, 1.0), CIRCLE), P.Box(2.0, 3.0)], [2, 2]),
            ([P.compose(P.Box(-np.inf, 1.0), CIRCLE), P.Inequalities(np.ones((1, 2)), lower=4.0)], None),
        ],
    )
    def test_they_end_as_such_with_no_proof(self, terms, nearest):
        result = fails(Problem(*terms), x0=np.array([1.0, 2.0]))
        assert (result.status, result.farkas, result.gap) == (Status.CYCLING, None, None)
        assert "cannot be met locally" in result.message
        assert result.events[-1].kind == "feasibility"
        assert nearest is None or result.solution == pytest.approx(nearest, abs=1e-6)
        assert "cannot be met locally" in fails(Problem(*terms), x0=result).message

    def test_a_feasible_problem_may_end_so_from_one_start_and_not_from_another(self):
        F = nonlinear_map(lambda x: x**3 - 3 * x, lambda x, v: v * (3 * x * x - 3), like=np.zeros(1))
        problem = Problem(P.compose(P.Point(-18.0), F), P.Box(-5.0, 5.0))
        result = fails(problem, x0=[1.01])
        assert "violated by 16" in result.message
        assert result.farkas is None
        assert solve(problem, x0=[-2.0]).solution == pytest.approx([-3])

    def test_a_maximum_of_the_violation_is_left(self):
        result = solve(Problem(P.SquaredNorm(), ON_CIRCLE.g), x0=np.zeros(2))
        assert squared_norm(result.solution) == pytest.approx(1)

    def test_an_unbounded_problem_is_not_converged_and_has_no_ray(self):
        F = from_jacobian(lambda x: x[1:] - x[:1] ** 2, lambda x: np.array([[-2 * x[0], 1]]), np.zeros(2))
        problem = Problem(P.Linear([0.0, -1.0]), P.compose(P.Point(0.0), F))
        assert fails(problem, x0=np.ones(2), max_iterations=300).ray is None


class TestAsAnyRun:
    def test_the_duals_are_the_multipliers(self):
        result = solve(ON_CIRCLE)
        assert result.solution == pytest.approx(BEST, abs=1e-7)
        assert result.duals[1] == pytest.approx([2.5])
        assert result.objective == pytest.approx(-5)
        assert certify(ON_CIRCLE, result.solution, result.certificate.duals) == result.certificate

    @pytest.mark.parametrize(
        ("x", "y"), [(BEST, 2.4), (BEST, 0), ([-0.8, -0.6], 2.5), ([-0.8, -0.6], 1e18), (BEST / 2, 5), ([0, 0], 2.5)]
    )
    def test_a_wrong_point_or_multiplier_is_not_certified(self, x, y):
        assert certify(ON_CIRCLE, BEST, [None, 2.5]).optimality < 1e-12
        assert certify(ON_CIRCLE, np.array(x, float), [None, y]).optimality > 1e-3

    def test_a_constraint_with_no_slope_on_its_set_certifies_no_point_of_it(self):
        F = nonlinear_map(lambda x: (x @ x - 1) ** 2, lambda x, v: 4 * v * (x @ x - 1) * x, like=np.zeros(2))
        problem = Problem(ON_CIRCLE.f, P.compose(P.Point(0.0), F))
        for y in (1, 1e8, 1e16, 1e30):
            assert certify(problem, np.array([-1 - 1e-9, 0]), [None, y]).optimality > 1e-3

    def test_certify_needs_the_multipliers(self):
        with pytest.raises(OpsplitError, match="duals is needed"):
            certify(ON_CIRCLE, BEST)

    def test_the_plan_names_the_method(self):
        plan = explain(ON_CIRCLE)
        assert plan.methods == solve(ON_CIRCLE, Solver(methods=[METHOD])).methods == (METHOD,)
        assert "derivative" in plan.test
        assert "splitting takes over" not in str(plan)

    def test_a_warm_start(self):
        problem, start, error = phase_retrieval(100, 10)
        cold = solve(problem, x0=start)
        assert solve(problem, x0=cold).iterations <= 2
        cut = fails(problem, x0=start, max_iterations=cold.iterations - 4)
        resumed = solve(problem, x0=pickle.loads(pickle.dumps(cut)))
        assert resumed.iterations <= 8
        assert error(resumed.solution) < 1e-7
        nearby = Problem(P.Linear([3.0, 4.01]), ON_CIRCLE.g)
        assert solve(nearby, x0=solve(ON_CIRCLE)).iterations < solve(nearby).iterations

    def test_histories_callbacks_and_limits(self):
        names = ["objective", "optimality", "merit", "residual", "step", "method", "proxes", "products", "elapsed"]
        seen = []
        result = solve(ON_CIRCLE, record=names, callback=lambda state: seen.append(state.solution))
        assert {len(each) for each in (seen, *result.history.values())} == {result.iterations}
        assert result.history["objective"][-1] == pytest.approx(-5)
        assert result.history["optimality"][-1] == result.optimality
        assert (np.diff(result.history["products"]) > 0).all()
        assert fails(ON_CIRCLE, max_iterations=3).status is Status.MAX_ITERATIONS
        assert fails(ON_CIRCLE, time_limit=1e-9).status is Status.TIME_LIMIT
        assert solve(ON_CIRCLE, Solver(stop=MaxIterations(300))).solution == pytest.approx(BEST)
        assert solve(ON_CIRCLE, result.solver).iterations == result.iterations
        assert solve(ON_CIRCLE, tol=1e-3).iterations < result.iterations

    @pytest.mark.parametrize(
        "solver", [Solver(DouglasRachford()), Solver(step=Constant(1.0)), Solver(methods=["splitting"])], ids=repr
    )
    def test_no_scheme_takes_a_nonsmooth_operator(self, solver):
        with pytest.raises(OpsplitError, match=r"No splitting scheme can take compose\(Point.*augmented lagrangian"):
            solve(ON_CIRCLE, solver)

    @pytest.mark.parametrize("solver", [Solver(), Solver(ForwardBackward()), Solver(DouglasRachford())], ids=repr)
    def test_a_scheme_takes_a_smooth_one(self, solver):
        squares = nonlinear_map(np.square, twice, like=np.zeros(2))
        problem = Problem(P.compose(P.SquaredNorm(), squares, [4.0, 0.25]), P.Box(0.1, 1.0))
        assert solve(problem, solver, x0=np.full(2, 0.8)).solution == pytest.approx([1, 0.5], abs=1e-6)

    def test_a_denoiser_is_left_to_splitting(self):
        F, halve = nonlinear_map(lambda x: 2 * x, lambda x, v: 2 * v, like=[0, 0]), P.from_denoiser(lambda x: x / 2)
        result = solve(Problem(P.compose(P.SquaredNorm(), F, 4.0), halve), x0=np.ones(2))
        assert result.solution == pytest.approx([1.6, 1.6], abs=1e-4)  # x = (x − 2(2x − 4))/2
        with pytest.raises(OpsplitError, match="Take out the denoiser"):
            solve(Problem(P.compose(P.L1(), F, 4.0), halve))

    def test_the_noise_of_a_map_is_no_unmet_constraint(self):
        single = nonlinear_map(lambda x: float(np.float32(x @ x)), twice, like=np.zeros(2))
        assert solve(Problem(ON_CIRCLE.f, P.compose(P.Point(1.0), single))).solution == pytest.approx(BEST, abs=1e-4)
        cancelling = nonlinear_map(lambda x: (1e6 + x * x) - 1e6, twice, like=np.zeros(2))
        result = fails(Problem(P.compose(P.Point(0.3), cancelling)))
        assert "beyond the precision" in result.message
        assert result.solution**2 == pytest.approx([0.3, 0.3])
