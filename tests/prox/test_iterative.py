"""The operators with an algorithm inside, against their optimality conditions."""

import tracemalloc

import numpy as np
import pytest
import scipy.sparse
from numpy.linalg import norm
from numpy.testing import assert_allclose, assert_array_equal
from scipy.sparse.linalg import aslinearoperator, svds
from scipy.special import expit

from opsplit import prox as P
from opsplit.core.errors import ProxError
from opsplit.prox import total_variation

rng = np.random.default_rng(0)
T = np.linspace(0, 1, 3000)
SIGNALS = {
    "noise": rng.normal(size=T.size),
    "steps": rng.normal(size=20).repeat(150) + 0.3 * rng.normal(size=T.size),
    "walk": rng.normal(size=T.size).cumsum(),
    "smooth": np.sin(20 * T),
    "ramp": T,
    "ties": rng.integers(0, 3, T.size).astype(float),
    "zigzag": (-1.0) ** np.arange(T.size) * (1 + T),
    "offset": 1e4 + rng.normal(size=T.size),
}


@pytest.mark.parametrize("rounds", [1, total_variation._ROUNDS], ids=["sweep", "knots"])
@pytest.mark.parametrize("name", SIGNALS)
def test_total_variation_meets_its_optimality_conditions(name, rounds, monkeypatch):
    monkeypatch.setattr(total_variation, "_ROUNDS", rounds)
    y = SIGNALS[name]
    for threshold in (1e-6, 0.01, 0.5, 1, 30, 1e6):
        point = P.TotalVariation1D().prox(y, threshold)
        dual, jumps, rounding = np.cumsum(point - y), np.diff(point), 1e-14 * np.abs(y).sum()
        assert abs(dual[-1]) <= rounding
        assert np.abs(dual).max() <= threshold + rounding
        real = np.abs(jumps) > rounding
        assert_allclose(dual[:-1][real], threshold * np.sign(jumps[real]), rtol=0, atol=rounding)


def test_total_variation_of_the_shortest_vectors():
    assert_array_equal(P.TotalVariation1D().prox([3], 1), [3])
    assert_array_equal(P.TotalVariation1D().prox([[0], [3]], 1), [[1], [2]])


def classification(kind):
    rng = np.random.default_rng(1)
    A = rng.normal(size=(30, 400) if kind in ("wide", "contradictory") else (200, 12))
    if kind == "contradictory":
        A[:5] = A[5:10]
    if kind == "uneven":
        A *= np.geomspace(1e-3, 1e3, 12)
    return A, np.sign(A @ rng.normal(size=A.shape[1]) if kind == "separable" else rng.normal(size=len(A)))


KINDS = ["wide", "contradictory", "tall", "separable", "uneven"]


@pytest.mark.parametrize("kind", KINDS)
def test_logistic_is_stationary_to_rounding(kind):
    A, labels = classification(kind)
    op, sizes = P.Logistic(A, labels), np.abs(A)
    for step in (1e-6, 1e-2, 1, 1e3, 1e9):
        for scale in (0, 1, 1e4):
            x = scale * np.random.default_rng(2).normal(size=A.shape[1])
            point = op.prox(x, step)
            misfit = expit(-labels * (A @ point))
            terms = misfit + misfit * (1 - misfit) * (sizes @ (np.abs(point) + np.abs(x)))
            rounding = norm(x) + norm(point) + step * norm(terms @ sizes)
            assert norm(point - x - step * (labels * misfit) @ A) <= 1e-14 * rounding


@pytest.mark.parametrize("c", [1e-6, 1e6])
def test_logistic_does_not_depend_on_the_unit_of_the_data(c):
    A, labels = classification("wide")
    x = A[0] - A[1]
    assert_allclose(P.Logistic(c * A, labels).prox(x / c, 5 / c**2) * c, P.Logistic(A, labels).prox(x, 5), atol=1e-12)


@pytest.mark.parametrize("shape", [(30, 400), (40, 15_000), (400, 80)])
def test_a_logistic_workspace_gives_the_plain_prox(shape):
    rng = np.random.default_rng(3)
    op = P.Logistic(rng.normal(size=shape), rng.choice([-1, 1], shape[0]))
    workspace, x = op.workspace(), rng.normal(size=shape[1])
    for move, step in [(1, 1.0), (1e-3, 1.0), (1e-7, 1.0), (0, 1e4), (100, 1e4), (1, 1e-5)]:
        x = x + move * rng.normal(size=x.size)
        point = workspace.tracked_prox(x, workspace.image(x), step)[0] if workspace.image else workspace.prox(x, step)
        assert norm(point - op.prox(x, step)) <= 1e-13 * norm(x)


@pytest.mark.parametrize("form", [scipy.sparse.csr_array, aslinearoperator])
@pytest.mark.parametrize("kind", ["wide", "tall"])
def test_logistic_takes_sparse_matrices_and_operators(form, kind):
    A, labels = classification(kind)
    op, dense = P.Logistic(form(A), labels), P.Logistic(A, labels)
    assert_allclose(op.prox(A[0], 2), dense.prox(A[0], 2), atol=1e-13)
    assert op.properties.lipschitz == pytest.approx(norm(A, 2) ** 2 / 4)


@pytest.mark.parametrize("form", [scipy.sparse.csr_array, aslinearoperator])
@pytest.mark.parametrize("kind", KINDS)
def test_logistic_by_products_agrees_with_the_dense_prox(form, kind):
    A, labels = classification(kind)
    op, dense = P.Logistic(form(A), labels), P.Logistic(A, labels)
    workspace = op.workspace()
    for step, scale in [(1e-6, 1), (1, 1e3), (1, 1), (1e3, 0)]:
        x = scale * np.random.default_rng(2).normal(size=A.shape[1])
        expected = dense.prox(x, step)
        for point in (op.prox(x, step), workspace.prox(x, step)):
            assert norm(point - expected) <= 1e-10 * (norm(x) + norm(expected))


def test_logistic_keeps_a_large_matrix_sparse_and_bounds_its_error():
    rng = np.random.default_rng(4)
    A = scipy.sparse.coo_array((rng.normal(size=40_000), rng.integers(10_000, size=(2, 40_000))), (10_000, 10_000))
    labels, x = rng.choice([-1, 1], 10_000), np.zeros(10_000)
    op = P.Logistic(A, labels)
    tracemalloc.start()
    workspace = op.workspace()
    for residual in (1, 1e-2, 1e-4, 1e-6):
        x = x + residual * rng.normal(size=x.size)
        workspace.tighten(residual)
        exact = op.prox(x, 3.0)
        assert norm(exact - x - 3 * (labels * expit(-labels * (A @ exact))) @ A) <= 1e-13 * norm(exact)
        assert norm(workspace.prox(x, 3.0) - exact) <= workspace.error() <= residual
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 2e7
    assert 1 <= op.properties.lipschitz / (svds(A, 1, return_singular_vectors=False)[0] ** 2 / 4) <= 1.011


@pytest.mark.parametrize("shape", [(30, 400), (300, 200)])
def test_the_properties_of_logistic_need_no_decomposition(shape, monkeypatch):
    A = np.random.default_rng(5).normal(size=shape)
    exact = norm(A, 2) ** 2 / 4
    monkeypatch.delattr(np.linalg, "svd")
    assert 1 - 1e-12 <= P.Logistic(A, np.ones(len(A))).properties.lipschitz / exact <= 1.011


@pytest.mark.parametrize("step", [1e-3, 1, 1e3, 1e9])
@pytest.mark.parametrize("exact", [P.Logistic(*classification("tall")), P.Huber(0.5)], ids=["logistic", "huber"])
def test_smooth_matches_an_exact_prox(exact, step):
    op, x = P.Smooth(exact, exact.gradient, exact.properties.lipschitz), SIGNALS["walk"][:12]
    assert norm(op.prox(x, step) - exact.prox(x, step)) <= 1e-13 * norm(x)


def cosine(**properties):
    return P.Smooth(lambda x: np.cos(x).sum(), lambda x: -np.sin(x), 1, **properties)


def test_smooth_solves_a_nonconvex_function_at_short_steps_only():
    x = np.array([0.0, 0.3, 2.0])
    point = cosine().prox(x, 0.99)
    assert_allclose(point - 0.99 * np.sin(point), x, atol=1e-14)
    with pytest.raises(ProxError, match="below 1"):
        cosine().prox(x, 3)
    with pytest.raises(ValueError, match="below 1"):
        cosine(convex=False).prox(x, 1)


@pytest.mark.parametrize("gradient", [np.sign, lambda x: -x, lambda x: np.nan * x], ids=["kink", "wrong", "nan"])
def test_smooth_says_when_it_cannot_solve(gradient):
    with pytest.raises(ProxError, match="gradient"):
        P.Smooth(lambda x: np.abs(x).sum(), gradient, 1, convex=True).prox([0.3, 2], 0.5)


def test_a_convex_smooth_term_takes_a_step_for_each_entry():
    Q, x, steps = np.array([[2.0, 1], [1, 3]]), np.array([1.0, -2]), np.array([1e-4, 1e3])
    op = P.Smooth(lambda u: u @ Q @ u / 2, Q.dot, 4, convex=True)
    np.testing.assert_allclose(op.prox(x, steps), np.linalg.solve(np.eye(2) + steps[:, None] * Q, x), rtol=1e-10)


def test_a_large_entry_of_a_smooth_term_is_not_lost_in_the_rounding_of_a_stiff_one():
    weights, x, step = np.array([1e-10, 1e6]), np.array([1e9, 1e-3]), 3e7
    op = P.Smooth(lambda u: weights @ u**2 / 2, lambda u: weights * u, 1e6, convex=True)
    assert op.prox(x, step)[0] == pytest.approx(x[0] / (1 + step * weights[0]), rel=1e-9)


@pytest.mark.parametrize("step", [1e3, 1e10, 1e17])
def test_the_conjugate_of_a_smooth_term_keeps_its_digits_at_long_steps(step):
    x = step * np.array([0.14, -1.28])
    assert_allclose(P.conjugate(P.SquaredNorm(0.18)).prox(x, step), x / (1 + step / 0.18), rtol=1e-13)


@pytest.mark.parametrize("step", [1e8, 1e14, 1e17, 1e20])
def test_a_smooth_prox_at_a_very_long_step_is_right_or_refused(step):
    centre, width = np.array([[-0.071, 0.224], [2.3, 9.3]]), np.array([[0.1, 0.1], [10, 10]])
    term = P.Smooth(
        lambda x: np.logaddexp((x - centre) / width, (centre - x) / width).sum(),
        lambda x: np.tanh((x - centre) / width) / width,
        lipschitz=100,
    )
    x = step * term.gradient(np.zeros((2, 2)))
    try:
        u = term.prox(x, step)
    except ProxError:
        assert step > 1e8
    else:
        assert_allclose(u, 0, atol=1e-9)
