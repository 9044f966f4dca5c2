"""Smooth terms by their gradients: backtracking, the quasi-Newton line search, PALM, and constants that are wrong."""

from functools import cache

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import minimize

from opsplit import OpsplitError, Problem, Properties, Solver, Variable, certify, prox, solve
from opsplit.accelerators import Anderson, LineSearch
from opsplit.accelerators.lbfgs import LBFGS
from opsplit.linalg.action import Space
from opsplit.prox import L1, Box, NonNegative, Smooth, SquaredNorm, TotalVariation, compose
from opsplit.schemes import FISTA, PALM, DavisYin, DouglasRachford, ForwardBackward, PrimalDual
from opsplit.steps import Backtracking
from opsplit.stopping import MaxIterations


def poisson(scale=1.0, **declared):
    """Return a log link in plain NumPy, the same from the catalogue, and the count of its gradients."""
    rng = np.random.default_rng(0)
    A = scale * (rng.standard_normal((120, 15)) + 0.5) / 4
    counts, calls = rng.poisson(np.exp(A @ rng.standard_normal(15) / scale)), []

    def gradient(x):
        calls.append(1)
        return A.T @ (np.exp(A @ x) - counts)

    own = Smooth(lambda x: np.sum(np.exp(A @ x) - counts * (A @ x)), gradient, shape=15, **declared)
    return own, compose(prox.LogPoissonLoss(counts), A), calls


@pytest.mark.parametrize("scale", [1e-5, 1.0, 1e5])
def test_a_loss_in_a_box_takes_about_the_gradients_of_l_bfgs_b(scale):
    loss, _, calls = poisson(scale)
    result = solve(Problem(loss, Box(-0.5 / scale, 1 / scale)))
    assert result.converged
    assert len(calls) < 150
    loss = poisson()[0]
    peer = minimize(loss, np.zeros(15), jac=loss.gradient, bounds=[(-0.5, 1)] * 15, tol=1e-15)
    assert_allclose(scale * result.solution, peer.x, atol=1e-6)
    assert "stationary" in result.guarantee


@pytest.mark.parametrize(
    "others",
    [
        (),
        (L1(8.0),),
        (L1(8.0), Box(0.1, 0.8)),
        (prox.ElasticNet(3.0, 5.0), NonNegative()),
        (prox.Simplex(2.0),),
        (prox.GroupL2(3, 30.0), SquaredNorm()),
        (prox.L2Ball(), L1(3.0)),
        (TotalVariation(5.0, shape=15),),
    ],
    ids=lambda terms: "+".join(type(term).__name__ for term in terms),
)
def test_it_ends_where_the_loss_of_the_catalogue_does(others):
    own, known, _ = poisson(convex=True)
    result, expected = solve(Problem(own, *others)), solve(Problem(known, *others), tol=1e-10)
    assert result.objective == pytest.approx(expected.objective, rel=1e-7)
    assert certify(Problem(own, *others), result.solution, result.certificate.duals) == result.certificate
    assert_array_equal(solve(Problem(own, *others), result.solver).solution, result.solution)


@cache
def minimiser_with(*others):
    return solve(Problem(poisson()[1], *others)).solution


@pytest.mark.parametrize("x0", [0.0, 8.0])
@pytest.mark.parametrize(
    ("solver", "theorem"),
    [
        (Solver(FISTA()), "Beck"),
        (Solver(FISTA(), Backtracking(1e6)), "Beck"),
        (Solver(ForwardBackward(), Backtracking(1e-12)), "backtracking"),
        (Solver(ForwardBackward(), accelerator=LineSearch()), "backtracking"),
        (Solver(DavisYin()), "Pedregosa"),
        (Solver(step=Backtracking()), "backtracking"),
        (Solver(PALM()), "Bolte"),
    ],
)
def test_the_forward_schemes_need_no_constant(solver, theorem, x0):
    own = poisson(convex=True)[0]
    others = (L1(8.0), prox.L2Ball(40.0)) if solver.scheme == DavisYin() else (L1(8.0),)
    result = solve(Problem(own, *others), solver, x0=np.full(15, x0))
    assert_allclose(result.solution, minimiser_with(*others), atol=1e-6)
    assert theorem in result.guarantee


def test_the_objective_never_rises_under_backtracking():
    problem = Problem(poisson()[0], L1(8.0))
    values = solve(problem, Solver(ForwardBackward(), Backtracking(100.0)), record="objective").history["objective"]
    assert np.diff(values, prepend=problem(np.zeros(15))).max() < 1e-10


@pytest.mark.parametrize("scheme", [None, FISTA(), ForwardBackward(), DavisYin(), PALM()], ids=repr)
@pytest.mark.parametrize("outside", [np.nan, np.inf])
def test_a_trial_outside_the_domain_shortens_the_step(scheme, outside):
    c = np.array([1.0, 30.0, 0.5, 8.0])
    barrier = Smooth(lambda x: c @ x - np.log(x).sum() if x.min() > 0 else outside, lambda x: c - 1 / x, convex=True)
    result = solve(Problem(barrier, Box(-5, 1.5)), Solver(scheme), x0=np.full(4, 1.4))
    assert_allclose(result.solution, np.minimum(1 / c, 1.5), rtol=1e-6)
    assert_allclose(
        solve(Problem(barrier, Box(0.1, 5)), Solver(scheme), x0=np.zeros(4)).solution, [1, 0.1, 2, 0.125], 1e-6
    )
    with pytest.raises(OpsplitError, match="x0 inside its domain"):
        solve(Problem(barrier), Solver(scheme), x0=np.zeros(4))


def test_functions_that_write_to_their_argument_and_reuse_their_result():
    target, buffer = np.arange(5.0), np.empty(5)

    def gradient(x):
        x -= target
        return np.sinh(x, out=buffer)

    result = solve(Problem(Smooth(lambda x: np.cosh(x - target).sum(), gradient), Box(0.5, 3)), x0=np.zeros(5, "f4"))
    assert_allclose(result.solution, target.clip(0.5, 3), atol=1e-4)
    assert result.solution.dtype == np.float32


def test_a_scheme_that_needs_a_constant_says_so():
    problem = Problem(poisson(convex=True)[0], L1(8.0))
    with pytest.raises(OpsplitError, match="PrimalDual needs a Lipschitz constant"):
        solve(problem, Solver(PrimalDual()))
    with pytest.raises(OpsplitError, match="Backtracking needs a scheme that takes a gradient step"):
        solve(problem, Solver(DouglasRachford(), Backtracking()))
    with pytest.raises(OpsplitError, match="PALM needs the prox of"):
        solve(Problem(*problem.terms, prox.L2Ball()), Solver(PALM()))
    fixed = solve(problem, Solver(FISTA(), 1e-3))
    assert fixed.guarantee is None
    assert "Backtracking()" in fixed.message


class Bowl:
    def __init__(self, weights, lipschitz):
        self.op, self.properties = SquaredNorm(weights, 1.0), Properties(convex=True, lipschitz=lipschitz, shape=6)
        self.prox, self.gradient = self.op.prox, self.op.gradient

    def __call__(self, x):
        return self.op(x)


@pytest.mark.parametrize("solver", [Solver(), Solver(FISTA(), 0.01), Solver(DouglasRachford(), 0.1)], ids=repr)
@pytest.mark.parametrize("lipschitz", [1.0, 40.0, 50.0])
def test_a_constant_that_the_gradients_contradict_gets_no_theorem(solver, lipschitz):
    bowl = Bowl(np.r_[np.ones(5), 50], lipschitz)
    for term in (bowl, 1.0 * Smooth(bowl, bowl.gradient, lipschitz, convex=True, shape=6)):
        result = solve(Problem(term, L1(0.1)), solver)
        assert (result.guarantee is None) == (lipschitz < 50) == ("its own gradients contradict" in result.message)


def test_the_model_is_that_of_the_bfgs_updates():
    rng, model = np.random.default_rng(0), LBFGS(3, Space((7,), is_complex=False))
    root = rng.standard_normal((7, 7))
    pairs = [(s, root @ root.T @ s) for s in rng.standard_normal((5, 7))]
    for pair in pairs:
        model.add(*pair)
    s, y = pairs[-1]
    B = y @ y / (s @ y) * np.eye(7)
    for s, y in pairs[-3:]:
        B += np.outer(y, y) / (s @ y) - np.outer(B @ s, B @ s) / (s @ B @ s)
    J, right = np.array([0, 1, 1, 0.3, 0, 1, 0.9]), rng.standard_normal(7)
    assert_allclose(model.solve(J, 0.2, right), np.linalg.solve(np.diag(1 - J) + 0.2 * J[:, None] * B, right))


def factorisation(loss=None, form=lambda W, H, M: W @ H - M):
    rng = np.random.default_rng(0)
    M, W, H = rng.random((12, 9)), Variable("W", (12, 2)), Variable("H", (2, 9))
    problem = Problem(compose(loss or SquaredNorm(3.0), form(W, H, M)), compose(NonNegative(), W), compose(L1(0.1), H))
    return problem, M, {W: rng.random((12, 2)), H: rng.random((2, 9))}


def test_palm_takes_each_unknown_in_turn():
    problem, M, start = factorisation()
    (W, H), z = start.values(), problem.unpack(next(Solver(PALM()).iterate(problem, start)).solution)
    gradient = 3 * (W @ H - M) @ H.T
    step = np.median((W - z["W"]) / gradient)
    assert_allclose(z["W"], np.maximum(W - step * gradient, 0))
    gradient = 3 * z["W"].T @ (z["W"] @ H - M)
    step = np.median((H - z["H"]) / (gradient + 0.1))
    assert_allclose(z["H"], L1(0.1).prox(H - step * gradient, step))


@pytest.mark.parametrize("form", [lambda W, H, M: M - W @ H, lambda W, H, M: H.T @ W.T - M.T / 2 - M.T / 2])
@pytest.mark.parametrize("inertia", [False, True])
def test_gram_matrices_give_the_iterates_of_the_plain_form_and_the_objective_falls(form, inertia):
    solver = Solver(PALM(inertia), stop=MaxIterations(10))  # later, rounding decides which steps are shortened
    (fast, _, start), (plain, _, _) = (factorisation(loss, form) for loss in (None, 3 * prox.Huber(1e3)))
    ours, theirs = (solve(p, solver, x0=start, record="objective").history["objective"] for p in (fast, plain))
    assert_allclose(ours, theirs, rtol=1e-7)
    assert np.diff(ours).max() < 0


@pytest.mark.parametrize("scale", [1e-4, 1e4])
def test_a_product_gets_a_seeded_start_at_the_size_of_its_data(scale):
    M = scale * np.random.default_rng(0).standard_normal((8, 6))
    U, V = Variable("U", (8, 2)), Variable("V", (6, 2))
    problem = Problem(
        compose(SquaredNorm(), U @ V.T - M), compose(SquaredNorm(scale), U), compose(SquaredNorm(scale), V)
    )
    result, (left, values, right) = solve(problem), np.linalg.svd(M)
    assert_allclose(result[U] @ result[V].T, left[:, :2] * (values[:2] - scale) @ right[:2], atol=1e-5 * scale)
    assert_array_equal(solve(problem).solution, result.solution)
    assert certify(problem, result.solution, result.certificate.duals) == result.certificate
    assert "Both factors of U @ V.T are zero, which may be a saddle" in solve(problem, x0={U: 0, V: 0}).message


def test_complex_factors_a_square_and_bounds_beside_a_penalty():
    a, b = np.array([1 + 1j, 2, -1j]), np.array([1j, 3, 1 - 1j, 2])
    u, v, x = Variable("u", (3, 1), complex), Variable("v", 4, complex), Variable("x", 3)
    result = solve(Problem(compose(SquaredNorm(), u * v - np.outer(a, b))))
    assert_allclose(result[u] * result[v], np.outer(a, b), atol=1e-6)
    roots = solve(Problem(compose(SquaredNorm(), x * x - [1, 4, 9]), compose(Box(0.5, 2.5), x), compose(L1(1e-9), x)))
    assert_allclose(roots[x], [1, 2, 2.5], atol=1e-6)


@pytest.mark.parametrize("solver", [Solver(accelerator=Anderson()), Solver(step=Backtracking()), None], ids=repr)
def test_products_under_other_methods(solver):
    M = np.random.default_rng(0).standard_normal((5, 4))
    U, V = Variable("U", (5, 1)), Variable("V", (1, 4))
    ridges = compose(SquaredNorm(0.5), U), compose(SquaredNorm(0.5), V)
    behind = [] if solver else [compose(Box(-9, 9), U[1:] - U[:-1])]  # no forward scheme takes this
    result, (left, values, right) = (
        solve(Problem(compose(SquaredNorm(), U @ V - M), *ridges, *behind), solver),
        np.linalg.svd(M),
    )
    assert_allclose(result[U] @ result[V], (values[0] - 0.5) * np.outer(left[:, 0], right[0]), atol=1e-5)
