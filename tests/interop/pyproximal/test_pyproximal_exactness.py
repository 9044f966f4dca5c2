"""Each of pyproximal's operators has the exact prox of its value, or says that it has not."""

import math
from itertools import combinations

import numpy as np
import pylops
import pyproximal as pp
import pytest
from numpy.testing import assert_allclose
from scipy import sparse
from scipy.linalg import circulant
from scipy.optimize import minimize

from opsplit import ConvergenceWarning, OpsplitError, Problem, adapt, prox, solve
from opsplit.interop.pyproximal.factories import factories
from opsplit.testing import check_prox

rng = np.random.default_rng(0)
A, b, v, u = rng.normal(size=(4, 6)), rng.normal(size=4), rng.normal(size=6), rng.normal(size=6)
ROTATION = np.linalg.qr(rng.normal(size=(6, 6)))[0]
PICK = [pylops.Restriction(6, np.array(kept)) for kept in ([0, 2, 4], [1, 3, 5], [0, 1, 2])]


class Quartic(pp.Nonlinear):
    fun = grad = optimize = None


class Lent(pp.L2):
    def __call__(self, x):
        return 0.0


EXACT = {
    "AffineSet": pp.AffineSet(pylops.MatrixMult(A), b, 1),
    "Box": pp.Box(-np.abs(v), 0.5),
    "ETP": pp.ETP(0.7, 2.0),
    "Euclidean": pp.Euclidean(0.7),
    "Euclidean of no weight": pp.Euclidean(0.0),
    "EuclideanBall": pp.EuclideanBall(v, 0.7),
    "EuclideanBall of no radius": pp.EuclideanBall(0.0, 0.0),
    "Geman": pp.Geman(0.7),
    "HalfSpace": pp.HalfSpace(v, 0.7),
    "Hankel": pp.Hankel((2, 3)),
    "HuberCircular": pp.HuberCircular(0.7),
    "L0Ball": pp.L0Ball(2),
    "L0Ball of no entries": pp.L0Ball(0),
    "L10Ball": pp.L10Ball(2, 1),
    "L10Ball of no columns": pp.L10Ball(2, 0),
    "L1": pp.L1(np.abs(v), u),
    "L1Ball": pp.L1Ball(6, 0.7),
    "L1Ball smaller than its xtol": pp.L1Ball(6, 1e-7),
    "L2": pp.L2(b=v, q=u, sigma=np.abs(u), alpha=0.7),
    "L2 with complex data": pp.L2(b=v + 1j, q=1j * u),
    "L21": pp.L21(2, 0.7),
    "L21 of no weight": pp.L21(2, 0.0),
    "L21_plus_L1": pp.L21_plus_L1(0.7),
    "L21_plus_L1 without groups": pp.L21_plus_L1(0.7, 1.0),
    "L2Convolve": pp.L2Convolve(u[:3], v, nfft=16, sigma=0.7),
    "Log": pp.Log(0.7),
    "Nuclear": pp.Nuclear((2, 3), 0.7),
    "Nuclear with falling weights": pp.Nuclear((2, 3), np.array([2.0, 0.5, 0.1])),
    "Nuclear with rising weights": pp.Nuclear((3, 2), np.array([0.5, 2.0])),
    "NuclearBall": pp.NuclearBall((2, 3), 0.7),
    "Orthogonal": pp.Orthogonal(pp.QuadraticEnvelopeCard(0.7), pylops.MatrixMult(ROTATION), b=v),
    "Orthogonal in part": pp.Orthogonal(pp.L1(), pylops.MatrixMult(2 * ROTATION[:3]), partial=True, alpha=4.0),
    "Quadratic": pp.Quadratic(b=v + 1j * u, c=2.0),
    "QuadraticEnvelopeCard": pp.QuadraticEnvelopeCard(0.7),
    "QuadraticEnvelopeCardIndicator": pp.QuadraticEnvelopeCardIndicator(3),
    "QuadraticEnvelopeRankL2": pp.QuadraticEnvelopeRankL2((2, 3), 1, v.reshape(2, 3)),
    "SCAD": pp.SCAD(0.7),
    "Simplex": pp.Simplex(6, 0.7),
    "Simplex by columns": pp.Simplex(6, 0.7, dims=(2, 3), axis=0),
    "Simplex with numba": pp.Simplex(6, 0.7, dims=(2, 3), engine="numba"),
    "SingularValuePenalty": pp.SingularValuePenalty((2, 3), 2.0 * pp.SCAD(0.7)),
    "TV": pp.TV((6,), 0.7),
    "TV of a column": pp.TV((6, 1), 0.7),
    "VStack": pp.VStack([pp.L2(pylops.MatrixMult(A[:, :3]) @ pylops.Identity(3), b, niter=1), pp.TV((3,))], nn=[3, 3]),
    "VStack of restrictions": pp.VStack([pp.SCAD(0.7), pp.L1()], restr=PICK[:2]),
}
INEXACT = {
    "GenericIntersectionProx": pp.GenericIntersectionProx([pp.Box(0, 1).box, pp.EuclideanBall(0, 1).ball]),
    "Huber": pp.Huber(0.7),
    "Intersection": pp.Intersection(3, 2, 0.1),
    "L0": pp.L0(0.7),
    "L1 of negative weight": pp.L1(-1.0),
    "L1 on a schedule": pp.L1(lambda count: 1 / (1 + count)),
    "L2 in a subclass": Lent(pylops.Diagonal(v), u),
    "Log1": pp.Log1(0.7),
    "Nonlinear": Quartic(v),
    "Orthogonal": pp.Orthogonal(pp.L1(), pylops.MatrixMult(ROTATION[:, :3])),
    "RED": pp.RED(lambda x, sigma: x / 2, (6,)),
    "RelaxedMumfordShah": pp.RelaxedMumfordShah(),
    "SingularValuePenalty": pp.SingularValuePenalty((2, 3), pp.L1(np.array([2.0, 0.5]))),
    "Sum": pp.Sum([pp.L1(), pp.Euclidean()]),
    "TV": pp.TV((2, 3)),
    "TV in a stack": pp.VStack([pp.L1(), pp.TV((2, 2))], nn=[2, 4]),
    "TV precomposed": pp.TV((2, 3)).precomposition(2.0, 1.0),
    "TV scaled and tilted": 2.0 * pp.TV((2, 3)) + v,
    "VStack": pp.VStack([pp.L1(), pp.L1()], restr=PICK[1:]),
}


def test_every_class_is_here():
    classes = {name.removeprefix("pyproximal.") for name in factories()} - {"L01Ball"}  # an old name of L10Ball
    assert classes <= {*EXACT, *INEXACT}


@pytest.mark.parametrize("name", EXACT)
def test_the_prox_minimises_the_value(name):
    op = adapt(EXACT[name])
    assert op.properties.inexact is None
    check_prox(op, (6,), steps=[0.4, 30.0])
    if op.properties.real:
        with pytest.raises(OpsplitError, match="real variables only"):
            op.prox(1j * v, 1.0)
    else:  # against its neighbours, and the proxes at other steps
        x = 2 * v + 1j * u
        points = [op.prox(x + 1e-3 * move, step) for step in (0.4, 0.3, 0.5) for move in (0, u, 1j * v, -u, -1j * v)]
        objectives = [op(point) + np.linalg.norm(point - x) ** 2 / 0.8 for point in points]
        assert objectives[0] <= min(objectives) + 1e-9 < math.inf


@pytest.mark.parametrize("name", INEXACT)
def test_a_prox_that_is_not_exact_says_so(name):
    assert f"pyproximal's {name.split()[0]} " in adapt(INEXACT[name]).properties.inexact
    assert adapt(INEXACT[name], inexact=None).properties.inexact is None


@pytest.mark.parametrize("name", ["Geman", "L21_plus_L1", "Nuclear", "QuadraticEnvelopeCard", "SCAD", "TV"])
def test_a_repair_keeps_the_function(name):
    assert adapt(EXACT[name])(2 * v) == pytest.approx(EXACT[name](2 * v), rel=1e-7)


@pytest.mark.parametrize("theirs", [pp.Box(-0.5, 0.5), pp.L1(0.7, 0.1), pp.L2(), pp.Quadratic()])
def test_a_separable_operator_takes_a_step_for_each_entry(theirs):
    op, x, steps = adapt(theirs), v.reshape(2, 3), np.exp(u).reshape(2, 3)
    assert op.properties.separable
    expected = [op.prox([entry], step)[0] for entry, step in zip(x.flat, steps.flat, strict=True)]
    assert_allclose(op.prox(x, steps), np.reshape(expected, (2, 3)))


def test_a_padded_convolution_has_its_minimum():
    fit = pp.L2Convolve(np.array([1.0, 2, 1]), np.array([1.0, 2, 3]))
    result = solve(Problem(fit, prox.L1(0.1)), x0=np.zeros(3))
    assert result.converged
    assert result.objective == pytest.approx(0.6145, abs=1e-4)


@pytest.mark.parametrize("phase", [1, 1 + 2j])
@pytest.mark.parametrize("step", [1e-3, 1.0, 1e6])
def test_a_convolution_along_an_axis_is_its_dense_matrix(phase, step):
    h, seen, x = phase * np.array([1.0, 2, 1]), v.reshape(3, 2), u.reshape(3, 2)
    op = adapt(pp.L2Convolve(h, seen, nfft=8, sigma=2.0, dims=(3, 2), dir=0))
    C = circulant(np.pad(h, (0, 5)))[:, :3]
    expected = np.linalg.solve(np.eye(3) + 2 * step * C.conj().T @ C, x + 2 * step * C[:3].conj().T @ seen)
    assert_allclose(op.prox(x, step), expected, atol=1e-12)
    with pytest.raises(OpsplitError, match="Raise nfft"):
        adapt(pp.L2Convolve(h, v, nfft=4)).prox(v, step)


@pytest.mark.parametrize("theirs", [pp.Nuclear((2, 2)), pp.SingularValuePenalty((2, 2), pp.L1())])
def test_the_singular_values_of_a_complex_matrix(theirs):
    assert adapt(theirs)(1j * np.eye(2)) == pytest.approx(2)


@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array, None])
def test_an_array_sigma_weights_the_rows(form):
    operator = pylops.MatrixMult(form(A)) if form else pylops.MatrixMult(A) @ pylops.Identity(6)
    sigma = np.array([0.5, 0.0, 2.0, 3.0])
    op = adapt(pp.L2(operator, b, sigma=sigma))
    assert op(v) == pytest.approx(sigma @ (A @ v - b) ** 2 / 2)
    assert_allclose(op.prox(v, 1.0), np.linalg.solve(np.eye(6) + A.T * sigma @ A, v + A.T @ (sigma * b)), atol=1e-9)
    with pytest.raises(OpsplitError, match="each of the 4 rows"):
        adapt(pp.L2(operator, sigma=np.ones(6)))


def test_an_array_sigma_weights_the_entries():
    result = solve(Problem(pp.L2(b=np.array([3.0, 3.0]), sigma=np.array([1.0, 4.0])), pp.L1()))
    assert_allclose(result.solution, [2, 2.75], atol=1e-5)
    assert result.objective == pytest.approx(5.375)


def test_columns_are_kept_by_their_length():
    assert adapt(pp.L10Ball(2, 1)).prox([3.0, 2.0, 0.0, 2.0], 1.0).tolist() == [3, 0, 0, 0]


@pytest.mark.parametrize("engine", ["numpy", "numba"])
@pytest.mark.parametrize("radius", [1e-12, 1.0, 1e12])
def test_a_simplex_is_exact_at_any_size(engine, radius):
    point = adapt(pp.Simplex(6, radius, engine=engine)).prox(radius * v, 1.0)
    assert_allclose(point / radius, prox.Simplex().prox(v, 1.0), atol=1e-14)


@pytest.mark.parametrize("k", [1, 2, 4])
def test_the_envelope_of_the_sparse_vectors_is_the_biconjugate(k):
    """With ½‖x‖² added, it is the conjugate of half the sum of the k largest squares."""
    subsets = np.array(list(combinations(range(6), k)))
    above = {"type": "ineq", "fun": lambda y: y[6] - (y[subsets] ** 2).sum(axis=1) / 2}
    best = minimize(lambda y: y[6] - v @ y[:6], np.append(v, 9), constraints=above, tol=1e-10)
    assert adapt(pp.QuadraticEnvelopeCardIndicator(k))(v) + v @ v / 2 == pytest.approx(-best.fun, rel=1e-6)


@pytest.mark.parametrize("name", ["Huber", "RelaxedMumfordShah", "TV", "TV in a stack", "TV scaled and tilted"])
def test_a_run_with_an_inexact_prox_earns_no_theorem_and_says_why(name):
    term = adapt(INEXACT[name])
    with pytest.warns(ConvergenceWarning, match="not exact"):
        result = solve(Problem(prox.SquaredNorm(1, 3 * v), term))
    assert result.guarantee is None
    assert term.properties.inexact in result.message
