"""On a device, each operator gives what it gives on NumPy, with no copy to the host and with few waits."""

import numpy as np
import pytest
from devices import fetched, guarded, sender
from prox.samples import LABELS, REAL_FUNCTIONS, REAL_ONLY, SAMPLES, V, W, instances

from opsplit import prox as P
from opsplit.core.device import DeviceArray, NotOnDevice
from opsplit.core.part import arguments
from opsplit.core.subgradients import subgradient_at
from opsplit.prox.base import Operator, grouping_of, takes_steps
from opsplit.prox.omega import wright_omega

RADII, STACK = np.array([0.5, 0.0, 30.0]), (3, 5)
MORE = {
    "l1": [P.L1([np.inf, 0, 1, 2, 3])],
    "l1-ball": [(P.L1Ball(RADII, axis=1), STACK), P.L1Ball(100)],
    "l2-ball": [(P.L2Ball(RADII, axis=1), STACK), (P.L2Ball(1, axis=0), STACK), P.L2Ball(100)],
    "simplex": [(P.Simplex(RADII, axis=1), STACK), P.Simplex(2, W), (P.Simplex(1, 0.4, axis=0), STACK)],
    "sphere": [(P.Sphere(RADII, axis=1), STACK)],
    "sparse": [(P.Sparse(1, axis=0), STACK), P.Sparse(0)],
    "second-order-cone": [(P.SecondOrderCone(axis=0), STACK), (P.SecondOrderCone(), (1,))],
    "l21": [(P.L21([0.0, np.inf, 0.7]), STACK), (P.L21(axis=(0, 2)), (2, 3, 2))],
    "group-l2": [(P.GroupL2(2, RADII), (6,))],
    "psd-cone": [(P.PSDCone(), (3, 2, 2)), (P.PSDCone(), (25, 25))],
    "mcp": [P.MCP([np.inf, 0, 1, 2, 3])],
    "log-sum": [P.LogSum(1.0, W + 0.1)],
    "finite-set": [P.FiniteSet([2]), P.FiniteSet([1, -1, 1, 0])],
    "logistic-loss": [P.LogisticLoss(LABELS[:5], W)],
    "poisson-loss": [P.PoissonLoss([3, 0, 1, 40, 0], W)],
    "log-poisson-loss": [P.LogPoissonLoss([3, 0, 1, 40, 0], W)],
    "softmax-loss": [(P.SoftmaxLoss([2, 0, 4], RADII), STACK)],
    "radial": [(P.radial(P.L1(RADII)), STACK)],
    "spectral": [(P.spectral(P.L1(np.ones(3))), STACK)],
    "tilt": [P.tilt(P.translate(P.L1(W), V), 2.0)],
}
# These hold a map or a function of the user's, and are left to the tests of those.
ELSEWHERE = {"compose", "inequalities", "total-variation", "smooth", "from-functions", "from-denoiser", "red"}
ELSEWHERE |= {"from-projection"}
# The most waits in a prox. These choose by a norm or iterate. All others have none.
WAITS = {"half-space": 3, "distance": 1, "l1-minus-l2": 5, "union": 4, "conjugate-1": 2, "conjugate-4": 2}
WAITS |= {"spectral": 1, "conjugate-2": 1, "softmax-loss": 40, "precompose": 2, "separable-0": 2}
STRUCTURE = {"groups", "blocks", "spacing"}  # arguments that are indices or sizes, and stay on the host


def _cases():
    for name in SAMPLES:
        more = [each if isinstance(each, tuple) else (each, (5,)) for each in MORE.get(name, [])]
        for i, (op, shape) in enumerate(instances(name) + more):
            if not {name, f"{name}-{i}"} & ELSEWHERE:
                yield f"{name}-{i}", (name, op, shape)


CASES = dict(_cases())
HOST_ONLY = [key for key, (_, op, _) in CASES.items() if op.properties.host_only]
PORTABLE = [key for key in CASES if key not in HOST_ONLY]
ON_JAX = ["l1-1", "box-0", "squared-norm-1", "l21-0", "simplex-0", "sparse-1", "nuclear-0", "entropy-0"]


def moved(value, send):
    """Return an operator, or an argument of one, with its data on the device."""
    if isinstance(value, Operator):
        given = {name: moved(each, send) for name, each in arguments(value).items() if name not in STRUCTURE}
        return value.replace(**given)
    if isinstance(value, tuple):
        return tuple(moved(each, send) for each in value)
    return send(value) if isinstance(value, np.ndarray) else value


def wrapping(library):
    send = sender(library)
    return lambda a: DeviceArray(send(a))


def points(name, shape):
    rng = np.random.default_rng(1)
    x = 2 * rng.normal(size=shape)
    yield from (x, x.astype(np.float32), np.zeros(shape))
    if name not in REAL_ONLY | REAL_FUNCTIONS:
        yield x + 1j * rng.normal(size=shape)


def steps(op, shape):
    yield 0.3
    if takes_steps(op):
        sizes, grouping = np.geomspace(0.1, 4, np.prod(shape)), grouping_of(op)
        yield (sizes if grouping is None else sizes[grouping(shape).ravel()]).reshape(shape)


def assert_same(ours, expected):
    assert isinstance(ours, DeviceArray)
    assert (ours.shape, ours.dtype) == (expected.shape, expected.dtype)
    tolerance = 1e-5 if expected.real.dtype == np.float32 else 1e-11
    np.testing.assert_allclose(fetched(ours), expected, tolerance, tolerance)


def compare(key, send, *, with_data=True, count=None):
    name, op, shape = CASES[key]
    ours = moved(op, send) if with_data else op
    constants = {
        "lipschitz": None,
        "curvature": None,
        "smooth": False,
        "convex": None,
    }  # computed ones differ by rounding
    assert ours.properties.replace(**constants) == op.properties.replace(**constants)
    for fact in constants:
        found, expected = getattr(ours.properties, fact), getattr(op.properties, fact)
        assert found == expected or found == pytest.approx(expected, 1e-12)
    for x in list(points(name, shape))[:count]:
        if x.dtype.kind == "c" and op.properties.real:
            continue
        given, rtol = send(x), 1e-5 if x.dtype == np.float32 else 1e-9
        for step in steps(op, shape):
            expected, point = op.prox(x, step), ours.prox(given, send(step) if np.ndim(step) else step)
            if x.any() or name != "orthonormal":  # any such matrix is nearest to 0
                assert_same(point, expected)
            assert ours(point) == pytest.approx(op(expected), rtol, rtol)
            point[...] = 9
        assert ours(given) == pytest.approx(op(x), rtol, rtol)
        if hasattr(op, "gradient"):
            assert_same(ours.gradient(given), op.gradient(x))
        if hasattr(op, "second_derivative") and x.dtype.kind != "c":
            assert_same(ours.second_derivative(given), op.second_derivative(x))
        assert np.array_equal(fetched(given), x)


@pytest.mark.parametrize("key", PORTABLE)
def test_an_operator_stays_on_its_device(key):
    with guarded():
        compare(key, wrapping("strict"))
        compare(key, wrapping("strict"), with_data=False, count=1)


@pytest.mark.parametrize(("library", "key"), [*(("torch", key) for key in PORTABLE), *(("jax", key) for key in ON_JAX)])
def test_other_libraries(library, key):
    compare(key, wrapping(library), count=1 if library == "jax" else None)


@pytest.mark.parametrize("key", PORTABLE)
def test_the_waits_in_a_prox(key):
    (name, op, shape), send = CASES[key], wrapping("strict")
    ours, x = moved(op, send), send(next(points(name, shape)))
    for step in steps(op, shape):
        step = send(step) if np.ndim(step) else step
        ours.prox(x, step)  # what is computed once may wait
        with guarded() as waits:
            ours.prox(x, step)
        assert waits.count <= WAITS.get(key, WAITS.get(name, 0))


@pytest.mark.parametrize("key", PORTABLE)
@pytest.mark.parametrize("scale", [1e-170, 1e170])
def test_squares_out_of_range(key, scale):
    (name, op, shape), send = CASES[key], wrapping("strict")
    x = scale * next(points(name, shape))
    with np.errstate(all="ignore"):
        expected = op.prox(x, 0.3)
        np.testing.assert_allclose(fetched(op.prox(send(x), 0.3)), expected, 1e-9, 1e-12 * np.abs(expected).max())


@pytest.mark.parametrize("key", HOST_ONLY)
def test_an_operator_for_the_host_is_refused_by_name(key):
    _, op, shape = CASES[key]
    x = sender("strict")(np.ones(shape))
    for term in (op, P.translate(2 * op, 1.0), P.conjugate(op)):
        assert term.properties.host_only
        for call in (term, lambda x, term=term: term.prox(x, 1.0)):
            with pytest.raises(NotOnDevice, match=rf"{type(op).__name__}\(.* runs in host memory only"):
                call(x)


def test_indices_are_read_on_the_host():
    with pytest.raises(NotOnDevice, match=r"groups is an array of .* Pass a list"):
        P.GroupL2(sender("strict")(np.array([0, 0, 1])))


@pytest.mark.parametrize("weight", [0.5, RADII.reshape(3, 1, 1), np.arange(20.0).reshape(4, 5)])
def test_the_norm_in_the_total_variation_of_a_batch(weight):
    op, send = P.TotalVariation(weight, axes=(1, 2)), wrapping("strict")
    differences = np.random.default_rng(0).normal(size=(2, 3, 4, 5))
    (ours,), (expected,) = (each.as_blocks((3, 4, 5)) for each in (moved(op, send), op))
    with guarded() as waits:
        assert_same(ours.op.prox(send(differences), 0.3), expected.op.prox(differences, 0.3))
    assert waits.count == 0


def test_a_term_of_the_user_may_be_for_the_host():
    term = P.from_projection(np.abs, host_only=True)
    assert P.radial(term).properties.host_only
    with pytest.raises(NotOnDevice, match="host memory only"):
        term.prox(sender("strict")(V), 1.0)


@pytest.mark.parametrize("key", ["l1-1", "poisson-loss-0", "softmax-loss-0"])
def test_an_array_of_the_library_comes_back_as_one(key):
    (name, op, shape), send = CASES[key], sender("strict")
    x = next(points(name, shape))
    with guarded():
        point = moved(op, send).prox(send(x), 0.3)
    assert point.device == send(x).device
    np.testing.assert_allclose(fetched(point), op.prox(x, 0.3), 1e-11)


@pytest.mark.parametrize("op", [P.L2Norm(), P.Huber(), P.ElasticNet(W)])
def test_subgradients(op):
    send = wrapping("strict")
    with guarded():
        found = subgradient_at(moved(op, send), send(V))
    np.testing.assert_allclose(fetched(found), subgradient_at(op, V), 1e-8)


@pytest.mark.parametrize("op", [P.Nuclear(), P.PSDCone(), P.NegLogDet(), P.Rank(1)])
def test_a_matrix_that_is_not_finite_gives_nan(op):
    assert np.isnan(fetched(op.prox(wrapping("strict")(np.diag([1, np.inf, 2])), 1.0))).all()


def test_wright_omega_is_scipys():
    sizes = np.geomspace(1e-10, 1e300, 2000)
    levels = np.concatenate([-sizes, np.linspace(-50, 50, 2001), sizes, [np.inf, -np.inf, np.nan]])
    np.testing.assert_allclose(fetched(wright_omega(wrapping("strict")(levels))), wright_omega(levels), 2e-14)
