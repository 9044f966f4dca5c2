"""Problems with named unknowns: the gallery's against CVXPY, and that they work wherever a problem does."""

import pickle
import re
from functools import cache
from pathlib import Path
from types import SimpleNamespace

import cvxpy as cp
import numpy as np
import pylops
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse

from opsplit import (
    Comparison,
    ConvergenceWarning,
    OpsplitError,
    Problem,
    Solver,
    Status,
    Variable,
    certify,
    compare,
    explain,
    prox,
    schemes,
    solve,
    stack,
)
from opsplit.prox import L1, Box, LeastSquares, NonNegative, SquaredNorm, TotalVariation, compose
from opsplit.stopping import MaxIterations, Residual

SIDE = 9


@cache
def page():
    """Run the gallery's data and those of its problems that are checked here, on a small picture."""
    blocks = re.findall(
        r"```python\n(.*?)```", (Path(__file__).parents[2] / "docs/gallery.md").read_text("utf-8"), re.S
    )
    wanted = ("import", "size =", "denoised =", "coupled", "margins", "Variable(")
    names = {}
    code = "".join(b for b in blocks if any(word in b for word in wanted) and "torch" not in b)
    exec(re.sub(r"^size = \d+$", f"size = {SIDE}", code, flags=re.M), names)
    return SimpleNamespace(**names)


def minimum(objective, *constraints):
    problem = cp.Problem(cp.Minimize(objective), constraints)
    problem.solve(cp.CLARABEL)
    assert problem.status == cp.OPTIMAL
    return problem.value


def differences(x):
    D = np.diff(np.eye(SIDE), axis=0, append=np.eye(SIDE)[-1:])
    return [D @ x, x @ D.T]


def norms(parts):
    return cp.sum(cp.norm(cp.vstack([cp.vec(part, order="C") for part in parts]), axis=0))


def colour(p):
    planes = [cp.Variable((SIDE, SIDE)) for _ in range(3)]
    fit = sum(cp.sum_squares(x - p.tinted[..., i]) / 2 for i, x in enumerate(planes))
    return minimum(fit + 0.25 * norms([each for x in planes for each in differences(x)]))


def multinomial(p):
    B, b = cp.Variable((12, 4)), cp.Variable((1, 4))
    scores = p.traits @ B + np.ones((150, 1)) @ b
    loss = cp.sum(cp.log_sum_exp(scores, axis=1)) - cp.sum(cp.multiply(np.eye(4)[p.classes], scores))
    return minimum(loss + 12 * cp.sum(cp.norm(B, axis=1)))


def entropic(p):
    x = cp.Variable((40, 40))  # in units of 1e-3
    margins = cp.sum(x, axis=1) == 1e3 * p.margins[:40], cp.sum(x, axis=0) == 1e3 * p.margins[40:]
    return minimum(cp.sum(cp.multiply(p.cost, x) - 0.05 * cp.entr(x)), *margins) / 1e3 + 0.05 * np.log(1e-3)


def robust(p):
    """The data were made so that the low-rank part is recovered, and a dual point proves the value."""
    y = p.robust.duals[1]
    return np.vdot(y, p.M) / max(np.linalg.norm(y, 2), np.abs(y).max() / 0.16)


def latent(p):
    S, L = cp.Variable((12, 12), symmetric=True), cp.Variable((12, 12), PSD=True)
    return minimum(cp.trace(p.observed @ (S - L)) - cp.log_det(S - L) + 0.1 * cp.sum(cp.abs(S)) + 0.2 * cp.trace(L))


def generalised(p):
    u, *w = (cp.Variable((SIDE, SIDE)) for _ in range(3))
    first = norms([d - own for d, own in zip(differences(u), w, strict=True)])
    return minimum(cp.sum_squares(u - p.noisy) / 2 + 0.15 * first + 0.3 * norms(differences(w[0]) + differences(w[1])))


def layers(p):
    u, c = cp.Variable((SIDE, SIDE)), cp.Variable(SIDE**2)
    misfit = cp.vec(u - p.woven, order="C") + p.dct.H.todense() @ c
    return minimum(cp.sum_squares(misfit) / 2 + 0.05 * norms(differences(u)) + 0.15 * cp.norm1(c))


@pytest.mark.parametrize("twin", [colour, multinomial, entropic, robust, latent, generalised, layers])
def test_the_convex_problems_of_the_gallery(twin):
    result = getattr(page(), twin.__name__)
    assert result.converged
    assert result.objective == pytest.approx(twin(page()), rel=1e-6)


def test_the_products_of_the_gallery_end_at_stationary_points():
    p = page()
    W, H, D, X = p.factors["W"], p.factors["H"], p.dictionary["D"], p.dictionary["X"]
    assert p.factors.converged
    assert p.dictionary.converged
    for x, gradient in ((W, (W @ H - p.V) @ H.T), (H, W.T @ (W @ H - p.V))):
        assert_allclose(np.minimum(x, gradient), 0, atol=1e-5)
    assert p.factors.objective < 1.05 * np.sum(np.linalg.svd(p.V)[1][4:] ** 2) / 2
    misfit = D @ X - p.signals
    assert_allclose(L1(0.3).prox(X - D.T @ misfit, 1.0), X, atol=1e-6)
    assert_allclose(prox.L2Ball(axis=0).prox(D - 1e-2 * misfit @ X.T, 1.0), D, atol=1e-6)


def fit(dtype=float, m=30, n=8):
    """Return a lasso with an intercept and bounded offsets, its unknowns, and its twin on one array."""
    rng = np.random.default_rng(0)
    A, B, y = rng.standard_normal((m, n)), rng.standard_normal((m, 3)), 5 + 3 * rng.standard_normal(m)
    w, v, b = Variable("w", n, dtype), Variable("v", 3, dtype), Variable("b", (), dtype)
    problem = Problem(compose(SquaredNorm(), A @ w + B @ v + b - y), compose(L1(12), w), compose(Box(-0.1, 0.1), v))
    plain = prox.separable(L1(12), Box(-0.1, 0.1), prox.Zero(), blocks=[n, 3, 1])
    return problem, (w, v, b), Problem(LeastSquares(np.c_[A, B, np.ones(m)], y), plain)


@pytest.mark.parametrize("name", [None, *sorted(set(schemes.__all__) - {"Ergodic", "Inertial", "RAAR"})])
def test_each_scheme_that_can_take_the_problem(name):
    problem, (w, v, b), twin = fit()
    solver = Solver(name and getattr(schemes, name)(), stop=Residual(1e-7) | MaxIterations(20_000))
    if name in ("AlternatingProjections", "CyclicDouglasRachford", "Ryu", "MalitskyTam"):
        with pytest.raises(OpsplitError, match=r"compose\(SquaredNorm"):
            solve(problem, solver)
        return
    result, expected = solve(problem, solver), solve(twin).solution
    assert_allclose(np.r_[result[w], result[v], result[b]], expected, atol=1e-5)
    assert_array_equal(result[w] == 0, expected[:8] == 0)
    assert np.abs(result[v]).max() == 0.1
    assert certify(problem, result.solution, result.certificate.duals) == result.certificate


def test_values_and_duals_have_the_shapes_of_the_expressions():
    problem, (w, v, b), twin = fit()
    result, seen = solve(problem), []
    assert [dual.shape for dual in result.duals] == [(30,), (8,), (3,)]
    assert_allclose(twin.f.A.T @ result.duals[0] + np.r_[result.duals[1], result.duals[2], 0], 0, atol=1e-6)
    assert isinstance(result[b], float)
    assert_array_equal(result["w"], problem.unpack(result.solution)["w"])
    assert (
        problem({w: result[w], "v": result[v], b: result[b]})
        == problem(result.solution)
        == pytest.approx(result.objective)
    )
    assert certify(problem, problem.unpack(solve(problem, tol=1e-11).solution)).optimality < 1e-7
    assert certify(problem, np.zeros(12)).optimality > 0.1
    solve(problem, x0={b: 1e3}, callback=lambda state: seen.append(problem.unpack(state.solution)))
    assert seen[-1]["b"] == pytest.approx(result[b])


def test_32_bits():
    problem, (w, _, _), twin = fit(np.float32)
    result = solve(problem)
    assert result[w].dtype == np.float32
    assert_allclose(result.solution, solve(twin).solution, atol=1e-4)


def test_a_pickled_result_is_a_warm_start_and_names_carry_over_to_another_problem():
    problem, (w, _, b), _ = fit()
    result = pickle.loads(pickle.dumps(solve(problem)))
    assert pickle.loads(pickle.dumps(problem)) == problem
    assert solve(pickle.loads(pickle.dumps(problem)), x0=result).iterations <= 2
    other = Problem(compose(prox.Zero(), b), compose(prox.Zero(), Variable("new", 2)), compose(prox.Zero(), w))
    assert_array_equal(solve(other, x0=result).solution, np.r_[result[b], 0, 0, result[w]])


def test_a_study_resumes_from_its_file_with_unknowns_that_were_made_anew(tmp_path):
    def study(m):
        problem, (w, _, _), _ = fit(m=m)
        solvers = {"default": Solver(), "fista": Solver(schemes.FISTA())}
        return compare({"fit": (problem, {w: 1.0})}, solvers, x0={"b": 2}, results=tmp_path / "study.jsonl")

    first = study(30).rows()
    assert [row["success"] for row in first] == [True, True]
    assert study(30).rows() == first == Comparison.load(tmp_path / "study.jsonl").rows()
    with pytest.raises(OpsplitError, match="the problems differ"):
        study(31)


@pytest.mark.parametrize("store", [np.asarray, sparse.csr_array])
@pytest.mark.parametrize(
    ("penalty", "loss"),
    [
        (L1(4.0), "squares"),
        (L1(4.0), "logistic"),
        (prox.MCP(4.0, 3.0), "squares"),
        (prox.GroupL2(np.arange(600) // 4, 6.0), "squares"),
    ],
)
def test_an_intercept_keeps_a_sparse_fit_on_working_sets(penalty, loss, store):
    rng = np.random.default_rng(0)
    A = rng.standard_normal((80, 600))
    y = A[:, :4].sum(axis=1) + 1 + 0.1 * rng.standard_normal(80)
    op = SquaredNorm(1, y) if loss == "squares" else prox.LogisticLoss(np.sign(y))
    w, b = Variable("w", 600), Variable("b", ())
    result = solve(Problem(compose(op, store(A) @ w + b), compose(penalty, w)))
    assert result.methods == ("working sets",)
    gradient = op.gradient(A @ result[w] + result[b])
    assert abs(gradient.sum()) < 1e-6
    assert_allclose(penalty.prox(result[w] - 1e-3 * A.T @ gradient, 1e-3), result[w], atol=1e-8)


def test_complex_unknowns_beside_real_ones():
    c = np.array([3 + 4j, -1 + 2j, 0.1 + 0.2j])
    z, t, ours = Variable("z", 3, complex), Variable("t", 3), Variable("ours", 3, complex)
    result = solve(Problem(compose(L1(0.5), z), compose(SquaredNorm(), z + 1j * t - c), compose(SquaredNorm(), t)))
    x, s = cp.Variable(3, complex=True), cp.Variable(3)
    expected = minimum(0.5 * cp.norm1(x) + cp.sum_squares(x + 1j * s - c) / 2 + cp.sum_squares(s) / 2)
    assert result.objective == pytest.approx(expected, rel=1e-7)
    assert (result[z][2], result[t].dtype, result.duals[0].dtype) == (0, float, complex)
    both = solve(Problem(compose(L1(0.5), z), compose(SquaredNorm(), z + ours - c), compose(SquaredNorm(), ours)))
    assert_allclose(both[z], L1(1.0).prox(c, 1.0), atol=1e-7)


def test_one_unknown_runs_as_the_array_does():
    y = np.random.default_rng(0).random((48, 50))
    u, blur = Variable("u", y.shape), pylops.signalprocessing.Convolve2D(y.shape, np.ones((3, 3)) / 9, (1, 1))
    named = solve(Problem(compose(SquaredNorm(), u.through(blur) - y), compose(TotalVariation(0.1), u)), tol=1e-4)
    plain = solve(Problem(compose(SquaredNorm(), blur, y), TotalVariation(0.1)), tol=1e-4)
    assert_array_equal(named[u], plain.solution)
    assert named.solution.shape == named.state.solution.shape == (y.size,)


def test_a_shifted_or_transposed_unknown_keeps_its_set_and_a_factor_may_stand_outside():
    y = np.random.default_rng(0).standard_normal((3, 4))
    U, V = Variable("U", (3, 4)), Variable("V", (3, 4))
    fit = 2 * compose(SquaredNorm(0.5), stack(U, V) - y)
    result = solve(Problem(fit, compose(prox.Simplex(axis=1), U.T), compose(L1(0.7), V - 1), compose(NonNegative(), V)))
    assert_allclose(result[U], prox.Simplex(axis=0).prox(y, 1.0), atol=1e-7)
    assert prox.Simplex(axis=0)(result[U]) == 0
    assert_allclose(result[V], np.maximum(1 + L1(0.7).prox(y - 1, 1.0), 0), atol=1e-7)


@pytest.mark.filterwarnings("ignore::opsplit.ConvergenceWarning")
def test_no_solution_is_proven_in_the_shapes_of_the_expressions():
    u, v = Variable("u", 2), Variable("v", 2)
    result = solve(Problem(compose(Box(0, 1), u), compose(Box(0, 1), v), compose(prox.Point([3, 1]), u + v)))
    assert result.status is Status.INFEASIBLE
    of_u, of_v, of_sum = result.farkas
    assert_allclose([of_u + of_sum, of_v + of_sum], 0, atol=1e-9 * np.abs(of_sum).max())
    assert np.maximum(of_u, 0).sum() + np.maximum(of_v, 0).sum() + of_sum @ [3, 1] < 0
    problem = Problem(compose(prox.Linear(1.0), u), compose(prox.Point(0.0), u - v), compose(Box(upper=1.0), v))
    ray = problem.unpack(solve(problem).ray)
    assert_allclose(ray["u"], ray["v"], atol=1e-6)
    assert ray["u"].sum() < 0 >= ray["v"].max()


def test_a_large_problem_with_no_cheap_linear_system_takes_the_primal_dual_method():
    y = np.random.default_rng(0).random((40, 40))
    D = sparse.diags_array([-1.0, 1.0], offsets=[0, 1], shape=(1599, 1600))
    u, v = Variable("u", y.shape), Variable("v", y.shape)
    fit = compose(SquaredNorm(), u + v - y), compose(L1(0.1), v)
    banded, free = (solve(Problem(*fit, compose(L1(0.1), u.through(K))), tol=1e-4) for K in (D, pylops.MatrixMult(D)))
    assert (type(banded.solver.scheme), type(free.solver.scheme)) == (schemes.Relaxed, schemes.PrimalDual)
    assert free.objective == pytest.approx(banded.objective, rel=2e-4)
    again = solve(Problem(*fit, compose(L1(0.1), u.through(pylops.MatrixMult(D)))), free.solver)
    assert_array_equal(again.solution, free.solution)


@pytest.mark.parametrize(
    ("ask", "message"),
    [
        (lambda problem, result: result["x"], "'x', which is no unknown here"),
        (lambda problem, result: result[0], "takes a Variable or its name"),
        (lambda problem, result: result[Variable("w", 2)], "of shape (2,), but here it has shape (8,)"),
        (lambda problem, result: solve(problem, x0={"w": [1, 2]}), "x0[w] has shape (2,)"),
        (lambda problem, result: solve(problem, x0={"b": 1j}), "x0[b] must be real"),
        (lambda problem, result: solve(problem, x0=np.ones(8)), "w, v, b lie end to end"),
        (lambda problem, result: certify(problem, {"b": 1}), "x has no value for w, v"),
        (lambda problem, result: certify(problem, result.solution, [None, [1], np.ones(3)]), "duals[1]"),
        (lambda problem, result: solve(Problem(L1([1, 2])))["w"], "needs a problem with Variables"),
        (lambda problem, result: solve(Problem(L1([1, 2])), x0={"w": 1}), "the problem has no Variables"),
        (lambda problem, result: Problem(L1()).unpack([1]), "needs a problem with Variables"),
    ],
)
def test_bad_input(ask, message):
    problem = fit()[0]
    with pytest.raises(OpsplitError, match=re.escape(message)):
        ask(problem, solve(problem))


def test_a_quadratic_of_one_unknown_joins_the_linear_system():
    rng = np.random.default_rng(0)
    M, q, u, v = rng.standard_normal((5, 5)), rng.standard_normal(5), Variable("u", 5), Variable("v", 5)
    result = solve(
        Problem(compose(prox.Quadratic(M.T @ M, q), u), compose(SquaredNorm(), v), compose(prox.Point(1), u - v))
    )
    assert_allclose(result[u], np.linalg.solve(M.T @ M + np.eye(5), 1 - q), atol=1e-8)
    flat = prox.Quadratic(np.outer(M[0], M[0]), q)
    with pytest.warns(ConvergenceWarning, match="unbounded"):
        solve(Problem(compose(flat, u), compose(prox.Point(0), u - v)), max_iterations=500)


def test_a_set_behind_two_maps_has_a_value_outside():
    u = Variable("u", 3)
    term = compose(prox.Inequalities([[1, 2, 0], [1, 1, 1]], upper=1), 2 * u)
    assert Problem(term)(np.ones(3)) == np.inf
    assert Problem(term)(np.zeros(3)) == 0


def test_the_primal_dual_method_is_not_left_for_conjugate_gradients():
    picture, G = np.random.default_rng(0).random((32, 32)), pylops.Gradient((32, 32), kind="forward")
    u, w = Variable("u", picture.shape), Variable("w", (2, 32, 32))
    problem = Problem(
        compose(SquaredNorm(1, picture), u), compose(prox.L21(0.1, 0), u.through(G) - w), compose(L1(), w)
    )
    plan = explain(problem)
    assert isinstance(plan.decisions[0].part, schemes.PrimalDual)
    assert not any("graph form" in trigger for trigger in plan.triggers)
