import math
import pickle
import threading

import numpy as np
import pylops
import pyproximal as pp
import pytest
from scipy import sparse

from opsplit import OpsplitError, Problem, Solver, Status, adapt, prox, registry, solve
from opsplit.assembly.spec import build
from opsplit.core.probes import try_prox
from opsplit.schemes import DouglasRachford
from opsplit.stopping import MaxIterations
from opsplit.testing import check_prox

rng = np.random.default_rng(0)
A, b, v = rng.normal(size=(4, 6)), rng.normal(size=4), rng.normal(size=6)
ROTATION = pylops.MatrixMult(np.linalg.qr(rng.normal(size=(6, 6)))[0])
DR = Solver(DouglasRachford(), 1.0, MaxIterations(20))

SETS = {
    "Box": pp.Box(-0.5, 0.25),
    "EuclideanBall": pp.EuclideanBall(v, 0.3),
    "HalfSpace": pp.HalfSpace(v, -1.0),
    "Hankel": pp.Hankel((2, 3)),
    "AffineSet": pp.AffineSet(pylops.MatrixMult(A), b, 2),
    "Simplex": pp.Simplex(6, 1.0),
    "Simplex, by rows": pp.Simplex(6, 1.0, dims=(2, 3)),
    "Simplex, never called": pp.Simplex(6, 1.0, call=False),
    "L1Ball": pp.L1Ball(6, 0.5),
    "NuclearBall": pp.NuclearBall((2, 3), 0.5),
    "L0Ball": pp.L0Ball(2),
    "L10Ball": pp.L10Ball(2, 1),
    "Intersection": pp.Intersection(2, 3, 0.1),
    "GenericIntersection": pp.GenericIntersectionProx([pp.Box(0, 1).box, pp.EuclideanBall(0, 1).ball]),
    "scaled": 3.0 * pp.Box(0, 1),
    "stacked": pp.VStack([pp.Box(0, 1), 2.0 * pp.EuclideanBall(0, 0.7)], nn=[2, 4]),
    "precomposed": pp.Box(0, 0.7).precomposition(0.3, 0.1),
    "rotated": pp.Orthogonal(pp.Box(0, 1), ROTATION),
    "summed": pp.Sum([pp.Box(0, 1), pp.EuclideanBall(0, 1)]),
    "rank": pp.SingularValuePenalty((2, 3), pp.L0Ball(1)),
}
FUNCTIONS = {
    "L1": pp.L1(np.abs(v), g=v),
    "L2": pp.L2(b=v, q=v, sigma=2.0, qgrad=False),
    "L2 with q alone": pp.L2(q=v),
    "L2 with Op": pp.L2(pylops.MatrixMult(A), b, q=v, sigma=2.0, alpha=0.5),
    "L2Convolve": pp.L2Convolve(v[:3], v, nfft=6, dims=(6,)),
    "Quadratic": pp.Quadratic(pylops.MatrixMult(A.T @ A), v, c=2.0),
    "linear": pp.Quadratic(b=v),
    "Euclidean": pp.Euclidean(0.5),
    "L21": pp.L21(2, 0.5),
    "L21_plus_L1": pp.L21_plus_L1(),
    "HuberCircular": pp.HuberCircular(0.5),
    "scaled": 3.0 * pp.L1(),
    "tilted": pp.L1() + v,
    "precomposed": pp.L2(b=v).precomposition(3.0, 0.5),
    "stacked": pp.VStack([pp.L2(sigma=3.0), pp.L2()], nn=[2, 4]),
    "rotated": pp.Orthogonal(pp.L1(), ROTATION),
}


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("name", SETS)
def test_a_set_is_zero_at_its_projections_and_infinite_outside(name, dtype):
    op = adapt(SETS[name])
    assert op.properties.indicator
    for x in 5 * np.random.default_rng(1).normal(size=(10, 6)).astype(dtype):
        before, point = x.copy(), op.prox(x, 1.0)
        assert point.dtype == dtype
        assert op(point) == 0
        assert op(x) == math.inf or np.array_equal(point, x)
        np.testing.assert_array_equal(x, before)


@pytest.mark.parametrize("name", FUNCTIONS)
def test_a_function_keeps_its_value_and_prox_and_has_what_it_declares(name):
    theirs = pickle.loads(pickle.dumps(FUNCTIONS[name]))
    op, x = pickle.loads(pickle.dumps(adapt(theirs))), 3 * v[::-1]
    assert op(x) == pytest.approx(theirs(x), rel=1e-12)
    np.testing.assert_allclose(op.prox(x, 0.7), theirs.prox(x.copy(), 0.7), atol=1e-12)
    assert op.properties.convex
    check_prox(op, (6,), steps=[0.7])


def test_a_stack_of_a_set_and_a_function():
    op = adapt(pp.VStack([pp.Box(0, 1), pp.L1(2.0)], nn=[1, 1]))
    assert (op([0.5, -3]), op([2, -3]), op.properties.indicator) == (6, math.inf, False)


def test_the_adjoint_has_the_value_of_the_conjugate():
    op = adapt(pp.L2(sigma=2.0).H)
    assert op(v) == pytest.approx(v @ v / 4)


def test_only_true_gradients_are_offered():
    for theirs in (pp.L1(), pp.TV((6,)), pp.Euclidean(), 2.0 * pp.L1(), pp.VStack([pp.L1(), pp.L2()], nn=[3, 3])):
        assert not hasattr(adapt(theirs), "gradient")
    np.testing.assert_allclose(adapt(FUNCTIONS["L2"]).gradient(2 * v), 3 * v)


def test_nothing_is_claimed_for_a_faulty_or_overridden_prox():
    class Changed(pp.L1):
        def prox(self, x, tau):
            return x

    for theirs in (pp.Huber(1.0), Changed(), pp.L1(-1.0), pp.Nuclear((2, 2), np.array([1.0, 2.0]))):
        assert not adapt(theirs).properties.convex
    assert adapt(Changed(), convex=True).properties.convex


def test_layouts_and_integers():
    M = v.reshape(2, 3)
    np.testing.assert_allclose(adapt(pp.Nuclear((2, 3), 0.3)).prox(M, 1.0), prox.Nuclear(0.3).prox(M, 1.0))
    np.testing.assert_allclose(adapt(pp.L21_plus_L1(0.01)).prox(M, 1.0), pp.L21_plus_L1(0.01).prox(M, 1.0))
    np.testing.assert_allclose(adapt(pp.L2(b=M)).prox(0 * M, 1.0), M / 2)
    np.testing.assert_allclose(adapt(pp.L21(2)).prox(M.T.copy().T, 1.0).ravel(), pp.L21(2).prox(v, 1.0))
    np.testing.assert_allclose(adapt(pp.SCAD(1.0)).prox(np.array([3, 1]), 0.5), pp.SCAD(1.0).prox(np.r_[3.0, 1], 0.5))


def test_a_subclass_that_shares_its_buffer_and_holds_a_lock():
    class Buffered(pp.ProxOperator):
        def __init__(self):
            super().__init__()
            self.buffer, self.lock = np.zeros(2), threading.Lock()

        def __call__(self, x):
            return bool(np.all(x >= 0))

        def prox(self, x, tau):
            return np.maximum(x, 0, out=self.buffer)

    theirs = Buffered()
    states = DR.iterate(Problem(prox.SquaredNorm(center=[4.0, -4.0]), theirs), x0=[9.0, 9.0])
    first, second = next(states), next(states)
    assert (first.z.tolist(), second.z.tolist(), theirs.buffer.tolist()) == ([4, 0], [4, 0], [0, 0])
    assert not np.shares_memory(first.z, second.z)
    assert (adapt(theirs)([1, 1]), adapt(theirs)([1, -1])) == (0, math.inf)


def test_a_schedule_starts_afresh_in_each_solve_and_the_original_is_unchanged():
    counts = []
    penalty = pp.L1(sigma=lambda count: counts.append(count) or 1 / (1 + count))
    operator = pylops.Diagonal(1 + v**2)
    fit, stack = pp.L2(operator, v), pp.VStack([penalty], nn=[6])
    problem, used = Problem(fit, stack), operator.matvec_count
    first = solve(problem, DR)
    problem.g.prox(v, 1e-100)
    np.testing.assert_array_equal(solve(problem, DR).solution, first.solution)
    assert max(counts) == 20
    assert (penalty.count, fit.count, fit.x0, operator.matvec_count) == (0, 0, None, used)


@pytest.mark.parametrize(
    "operator",
    [pylops.MatrixMult(A), pylops.MatrixMult(sparse.csr_array(A)), pylops.MatrixMult(A) @ pylops.Identity(6)],
    ids=["dense", "sparse", "matrix-free"],
)
def test_a_lasso_needs_no_start_and_no_solver(operator):
    result = solve(Problem(pp.L2(operator, b, niter=1, warm=False), pp.L1(0.3)))
    gradient, support = A.T @ (A @ result.solution - b), result.solution != 0
    assert result.converged
    assert result.guarantee
    np.testing.assert_allclose(gradient[support], -0.3 * np.sign(result.solution[support]), atol=1e-4)
    assert np.abs(gradient).max() < 0.3 + 1e-4


@pytest.mark.filterwarnings("ignore::opsplit.ConvergenceWarning")
def test_sets_that_do_not_meet_are_probed_without_an_error():
    assert solve(Problem(pp.Box(0, 1), pp.Box(2, 3)), x0=np.zeros(3)).status is Status.INFEASIBLE
    solver = Solver(DouglasRachford(), 1.0, MaxIterations(50))
    assert not solve(Problem(pp.Simplex(3, 1.0), pp.Box(2, 3)), solver, x0=np.zeros(3)).converged


def test_a_prox_that_gives_up_is_no_answer():
    class GivesUp(pp.ProxOperator):
        def prox(self, x, tau):
            raise RuntimeError("Failed to converge")

    assert try_prox(adapt(GivesUp()), v, 1.0) is None


def test_a_bisection_does_not_stall_the_run():
    ball = pp.L1Ball(6, 0.5)
    theirs, ours = (solve(Problem(prox.LeastSquares(A, b), g)) for g in (ball, prox.L1Ball(0.5)))
    assert theirs.converged
    assert theirs.objective == pytest.approx(ours.objective, rel=1e-9)
    assert ball.ball.simplex.simplex.xtol == 1e-5


def test_specs_reach_operators_with_plain_data():
    fit = build("prox", {"name": "pyproximal.L2", "Op": A.tolist(), "b": b.tolist(), "sigma": 2})
    assert fit(v) == pytest.approx(np.sum((A @ v - b) ** 2))
    members = [{"name": "pyproximal.Box", "lower": [0, 1], "upper": 2}, {"name": "l1", "weight": 3}]
    stack = build("prox", {"name": "pyproximal.VStack", "ops": members, "nn": [2, 1]})
    assert (stack([1, 1, -2]), stack([1, 0, -2]), stack.prox([5, 0, 4], 1.0).tolist()) == (6, math.inf, [2, 1, 1])
    moved = build("prox", {"name": "translate", "op": {"name": "pyproximal.Simplex", "n": 2, "radius": 1}, "b": 1})
    assert (moved([1.5, 1.5]), moved([0.5, 0.5])) == (0, math.inf)
    assert not any("pyproximal" in name for name in registry.names("prox"))


@pytest.mark.parametrize("name", ["ProxOperator", "Nonlinear", "optimization.primal.ADMM", "L1.__init__", "np", ""])
def test_specs_reach_nothing_else(name):
    with pytest.raises(OpsplitError, match="No prox is registered"):
        registry.create("prox", f"pyproximal.{name}")


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: registry.create("prox", "pyproximal.l1"), r"Did you mean 'pyproximal\.L1'"),
        (lambda: registry.create("prox", "pyproximal.TV", dims=[3], sgima=1), "Did you mean 'sigma'"),
        (lambda: registry.create("prox", "pyproximal.L1", sigma="1"), "number or an array"),
        (lambda: registry.create("prox", "pyproximal.SCAD", sigma=-1), "SCAD refused"),
        (lambda: registry.create("prox", "pyproximal.L2", Op=[1, 2]), "must be a matrix"),
        (lambda: adapt(pp.L1().chain(pp.L1())), "separate terms"),
        (lambda: adapt(pp.L1), "instance"),
        (lambda: adapt(pp.L2(b=np.array([1, np.nan]))), "NaN"),
        (lambda: adapt(pp.Nuclear((2, 2))).prox(v, 1.0), "4 entries"),
        (lambda: adapt(pp.L21(4)).prox(v, 1.0), r"shape \(6,\)"),
        (lambda: adapt(pp.Box(0, 1)).prox(1j * v, 1.0), "complex"),
        (lambda: adapt(pp.ProxOperator()).prox(v, 1.0), "lacks a method"),
    ],
)
def test_bad_input_says_what_to_do(call, words):
    with pytest.raises(OpsplitError, match=words):
        call()
