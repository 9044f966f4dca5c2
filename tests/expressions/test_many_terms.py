"""Problems of many small terms: against the same problem in one array, term by term, and in the calls they take."""

import tracemalloc

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.sparse.linalg import aslinearoperator
from support import calls_of

from opsplit import Problem, Variable, certify, solve
from opsplit import prox as P
from opsplit.prox import compose
from opsplit.prox.merging import merged

N = 40
Y = np.random.default_rng(0).standard_normal((2000, 3))
F, B = 0.4 * Y[:3], Y[3:5].T


def unknowns(count, shape=3, name="x", dtype=float):
    return [Variable(f"{name}{k}", shape, dtype) for k in range(count)]


def chain(count, link=lambda k: P.L1(0.5)):
    x = unknowns(count)
    fits = [compose(P.SquaredNorm(), u - y) for u, y in zip(x, Y, strict=False)]
    return Problem(*fits, *(compose(link(k), x[k + 1] - x[k]) for k in range(count - 1)))


def control(count):
    x, u = unknowns(count + 1), unknowns(count, 2, "u")
    terms = [compose(P.Point([3, 2, 1]), x[0])]
    for k in range(count):
        terms += [compose(P.Point(0), x[k + 1] - F @ x[k] - B @ u[k]), compose(P.Box(-1, 1), u[k])]
        terms += [compose(P.Quadratic(np.eye(3) + 0.2, Y[k]), x[k + 1]), compose(2 * P.LeastSquares(B, Y[k]), u[k])]
        terms += [compose(P.Inequalities(np.ones((1, 2)), upper=0.1), u[k])]
    return Problem(*terms)


def long_sum(count):
    x = unknowns(count, ())
    fits = [compose(P.SquaredNorm(1, y), u) for u, y in zip(x, Y[:, 0], strict=False)]
    return Problem(compose(P.Point(1), sum(x)), *fits, *(compose(P.NonNegative(), u) for u in x))


def tracking(count):
    s, terms = Variable("s", 3), []
    for k in range(count):
        s = s + 0.01 * (F @ s)
        terms.append(compose(P.Huber(), s - Y[k]))
    return Problem(*terms)


def star(count):
    centre, x = Variable("centre", 3), unknowns(count)
    pulls = [compose(P.L1(), centre - y) for y in Y[:count]]
    return Problem(*pulls, *(compose(P.SquaredNorm(), u - centre - y) for u, y in zip(x, Y, strict=False)))


def products(count):
    x = unknowns(count)
    links = [compose(P.SquaredNorm(), x[k] * x[k + 1] - 1) for k in range(count - 1)]
    return Problem(*links, *(compose(P.Box(0.5, 2), u) for u in x))


def stacked(result, count=N):
    return np.array([result[f"x{k}"] for k in range(count)])


WEIGHTS = np.linspace(0.1, 1, N - 1)[:, None]
LINKS = [
    (lambda k: P.SquaredNorm(5), P.SquaredNorm(5)),
    (lambda k: P.L1(WEIGHTS[k, 0]), P.L1(WEIGHTS * np.ones(3))),
    (lambda k: WEIGHTS[k, 0] * P.L1(), P.L1(WEIGHTS * np.ones(3))),
    (lambda k: P.Box(-WEIGHTS[k] * np.ones(3), 0.2), P.Box(-WEIGHTS * np.ones(3), 0.2)),
    (lambda k: P.L2Norm(0.5), P.L21(0.5, axis=1)),
    (lambda k: P.L2Ball(0.3), P.L2Ball(0.3, axis=1)),
]


@pytest.mark.parametrize(("link", "whole"), LINKS)
def test_a_chain_has_the_answer_of_the_problem_in_one_array(link, whole):
    X = Variable("X", (N, 3))
    expected = solve(Problem(compose(P.SquaredNorm(), X - Y[:N]), compose(whole, X[1:] - X[:-1])), tol=1e-9)
    result = solve(chain(N, link), tol=1e-9)
    assert result.converged
    assert_allclose(stacked(result), expected[X], atol=1e-6)
    assert_allclose(result.duals[N:], expected.duals[1], atol=1e-5)


@pytest.mark.parametrize("build", [control, long_sum, tracking, star])
def test_joined_terms_have_the_values_and_duals_of_separate_ones(build, monkeypatch):
    problem = build(80 if build is star else N)
    result = solve(problem, tol=1e-9)
    assert result.converged
    assert certify(problem, result.solution, result.certificate.duals).optimality < 1e-8
    assert solve(problem, x0=result).iterations <= 1
    monkeypatch.setattr("opsplit.model.joining.MANY", 10_000)
    monkeypatch.setattr("opsplit.model.by_unknown.MANY", 10_000)
    apart = Problem(*problem.terms)
    assert result.objective == pytest.approx(apart(result.solution))
    assert certify(apart, result.solution, result.certificate.duals).optimality < 1e-7
    if build is control:
        expected = solve(apart, x0=result, tol=1e-9)
        for ours, theirs in zip(result.duals, expected.duals, strict=True):
            assert ours.shape == theirs.shape
            assert_allclose(ours, theirs, atol=1e-5)


HOLDING_MAPS = {
    "variation": P.TotalVariation(0.3),
    "operator": P.LeastSquares(aslinearoperator(F), Y[0]),
    "complex map": compose(P.L1(), F + 1j * F.T, Y[0]),
    "complex data": P.SquaredNorm(1, Y[0] + 1j),
    "equations": P.Affine(F[:1], [0.1]),
}


@pytest.mark.parametrize("name", HOLDING_MAPS)
def test_a_chain_of_operators_that_hold_maps_or_complex_data(name, monkeypatch):
    problem = chain(N, lambda k: HOLDING_MAPS[name])
    result = solve(problem)
    assert result.converged
    assert len(problem._flattening.terms) == 2
    monkeypatch.setattr("opsplit.model.joining.MANY", 10_000)
    expected = solve(Problem(*problem.terms), x0=result)
    assert expected.converged
    assert_allclose(result.solution, expected.solution, atol=1e-4)
    assert_allclose(result.duals, expected.duals, atol=1e-4)


def test_a_long_sum_is_a_projection_onto_the_simplex():
    assert_allclose(stacked(solve(long_sum(300)), 300), P.Simplex().prox(Y[:300, 0], 1.0), atol=1e-6)


def test_a_chain_of_complex_unknowns_behind_operators():
    x, data, turn = unknowns(N, dtype=complex), Y[:N] + 1j * Y[N : 2 * N], aslinearoperator(1j * F)
    links = [compose(P.SquaredNorm(), x[k + 1] - x[k].through(turn)) for k in range(N - 1)]
    result = solve(Problem(*(compose(P.SquaredNorm(1, y), u) for u, y in zip(x, data, strict=True)), *links))
    D = np.kron(np.eye(N - 1, N, 1), np.eye(3)) - np.kron(np.eye(N - 1, N), 1j * F)
    assert_allclose(stacked(result).ravel(), np.linalg.solve(np.eye(3 * N) + D.conj().T @ D, data.ravel()), atol=1e-5)


def test_a_chain_of_products():
    x = stacked(solve(products(N), x0={f"x{k}": 1 + 0.1 * (-1) ** k for k in range(N)}, tol=1e-3))
    assert_allclose(x[1:] * x[:-1], 1, atol=1e-3)


def test_a_chain_with_no_solution_has_a_proof_for_each_term():
    x = unknowns(N, ())
    rises = [compose(P.Box(lower=1), x[k + 1] - x[k]) for k in range(N - 1)]
    with pytest.warns(UserWarning, match="(?i)infeasible"):
        farkas = np.array(solve(Problem(compose(P.Point(0), x[0]), compose(P.Point(0), x[-1]), *rises)).farkas)
    assert_allclose(farkas / farkas[1], [-1, 1, *[-1] * (N - 1)], atol=1e-3)


@pytest.mark.parametrize("build", [chain, control, long_sum, tracking, star, products])
def test_the_calls_are_linear_in_the_terms(build):
    def run(count):
        return solve(build(count), max_iterations=2).duals

    with pytest.warns(UserWarning, match="iteration"):
        _, few, many = (calls_of(run, count) for count in (N, N, 5 * N))
    assert many < 6 * few


@pytest.mark.parametrize("build", [chain, long_sum])
def test_the_memory_is_linear_in_the_terms(build):
    def peak(count):
        tracemalloc.start()
        with pytest.warns(UserWarning, match="iteration"):
            solve(build(count), max_iterations=1)
        size = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return size

    _, few, many = map(peak, (N, 100, 500))
    assert many < 6 * few


class Offset(P.L1):
    def __call__(self, x):
        return super().__call__(x) + 1


class Drawn(P.L1):
    def __init__(self):
        super().__init__(np.abs(Y[0]))


FAMILIES = [
    lambda k: P.L1(1 + k),
    lambda k: P.SquaredNorm(2, Y[k]),
    lambda k: P.Huber(1 + k, weights=np.abs(Y[k])),
    lambda k: P.translate(2 * P.ElasticNet(1, 2), Y[k]),
    lambda k: P.tilt(P.L1(), k),
    lambda k: P.LogisticLoss(np.sign(Y[k])),
    lambda k: P.QuantileLoss(0.2 + k / 10),
    lambda k: P.MCP(1 + k),
    lambda k: P.FiniteSet(Y[k]),
    lambda k: P.FiniteSet(Y[0]),
    lambda k: P.FiniteSet(k),
    lambda k: P.Point(k),
    lambda k: P.L2Norm(),
    lambda k: Offset(),
    lambda k: Drawn(),
]


def test_a_merged_operator_is_the_sum_of_its_parts():
    count = 0
    for family in FAMILIES:
        ops = [family(k) for k in range(3)]
        if (whole := merged(ops, [(3,)] * 3)) is not None:
            count += 1
            points = [op.prox(x, 0.7) for op, x in zip(ops, Y[5:], strict=False)]
            assert_allclose(whole.prox(Y[5:8].ravel(), 0.7), np.ravel(points))
            assert whole(np.ravel(points)) == pytest.approx(sum(op(x) for op, x in zip(ops, points, strict=True)))
    assert count >= 6
