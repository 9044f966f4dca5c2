"""Arguments as users hold them: in their own terms, in expressions, sparse, broadcast, and without a gradient."""

from dataclasses import dataclass, field

import numpy as np
import pytest
from scipy import sparse

from opsplit import NoGradientError, Problem, Properties, Variable, nonlinear_map, sensitivity, solve
from opsplit import prox as P
from opsplit.assembly.sensitivity import Solved
from opsplit.differentiation.responses import Response
from opsplit.differentiation.tree import Node
from opsplit.prox import compose
from opsplit.prox.base import Operator

rng = np.random.default_rng(0)
normal = rng.standard_normal
TALL, SQUARE, OTHER, WIDE = normal((12, 6)), normal((6, 6)), normal((6, 6)), normal((3, 6))
DATA, POINT, PICTURE = 2 * normal(12), 2 * normal(6), 2 * normal((4, 6))
WEIGHTS = 0.3 + rng.random(6)
SPARSE = sparse.csr_array(TALL * (rng.random((12, 6)) < 0.5))
FIT = P.LeastSquares(TALL, DATA)
CONVEX = Properties(convex=True)


def shrink(x, threshold):
    return np.sign(x) * np.maximum(np.abs(x) - threshold, 0)


@dataclass(frozen=True)
class Shrinkage:
    """Σ weight^power·|x − center|."""

    weight: np.ndarray | float = 1
    center: np.ndarray | float = 0.0
    power: int = 2
    properties: Properties = field(default=CONVEX)

    def __call__(self, x):
        return float(np.sum(np.power(self.weight, self.power) * np.abs(x - self.center)))

    def prox(self, x, step):
        return self.center + shrink(x - self.center, step * np.power(self.weight, self.power))


class Cosh:
    """Σ cosh(Mx), with a gradient and no prox."""

    properties = Properties(convex=True, differentiable=True)

    def __init__(self, M):
        self.M = M

    def __call__(self, x):
        return float(np.cosh(self.M @ x).sum())

    def gradient(self, x):
        return self.M.T @ np.sinh(self.M @ x)

    def replace(self, M):
        return Cosh(M)


@dataclass
class Mapped:
    """first(Kx) + second(2Kx − b)."""

    first: object
    second: object
    K: np.ndarray
    b: np.ndarray
    properties = Properties(convex=True, mapped=True)

    def __call__(self, x):
        return self.first(self.K @ x) + self.second(2 * self.K @ x - self.b)

    def prox(self, x, step):
        raise NotImplementedError

    def as_blocks(self, shape):
        return [(self.first, self.K), (self.second, 2 * self.K, self.b)]


@dataclass
class Rescaled:
    """An inner norm, whose weight also serves as a shift."""

    norm: P.L1
    properties = Properties(convex=True, mapped=True)

    def __call__(self, x):
        return self.norm(SQUARE @ x - self.norm.weight)

    def prox(self, x, step):
        raise NotImplementedError

    def as_blocks(self, shape):
        return [(self.norm, SQUARE, self.norm.weight)]


class Twice(Operator):
    """|x| + |2x| with a weight on each, as a prox and as blocks whose rows are not independent."""

    def __init__(self, weights):
        self.weights = np.asarray(weights, float)

    def _declare(self):
        return Properties(convex=True, shape=(6,))

    def _value(self, x):
        return (self.weights[:6] + 2 * self.weights[6:]) @ np.abs(x)

    def _prox(self, x, step):
        return shrink(x, step * (self.weights[:6] + 2 * self.weights[6:]))

    def _summands(self, shape):
        return [(P.L1(self.weights), np.vstack([np.eye(6), 2 * np.eye(6)]))]


def pyproximal_fit(b):
    pyproximal = pytest.importorskip("pyproximal")
    return [P.LeastSquares(TALL, b), pyproximal.L1(sigma=2.0)]


def squares(w, b):
    F = nonlinear_map(lambda x: (TALL @ x) ** 2, lambda x, v: 2 * TALL.T @ (v * (TALL @ x)), like=np.ones(6))
    return [compose(P.L1(w), F, b), P.SquaredNorm(5, np.ones(6))]


u, w, z = Variable("u", 6), Variable("w", ()), Variable("z", 6, dtype=complex)
U, V = Variable("U", (4, 1)), Variable("V", (1, 6))
SHARED = P.L1(0.6)

# For each case, its terms as a function of some arguments; then each argument's value and the path to its gradient.
CASES = {
    "a dataclass": (
        lambda w, c: [FIT, Shrinkage(w, c)],
        [(WEIGHTS, 1, "weight"), (POINT / 9, 1, "center")],
    ),
    "a dataclass with lists": (lambda w: [FIT, Shrinkage(list(w))], [(WEIGHTS, 1, "weight")]),
    "a dataclass in rules": (
        lambda w, f: [FIT, f * compose(Shrinkage(w), WIDE)],
        [(WEIGHTS[:3], 1, "op", "op", "weight"), (1.3, 1, "factor")],
    ),
    "replace, and only a gradient": (lambda M: [FIT, Cosh(M)], [(WIDE, 1, "M")]),
    "blocks that share a map": (
        lambda a, c, K, b: [FIT, Mapped(P.L1(a), P.L1(c), K, b)],
        [(0.9, 1, "first", "weight"), (0.9, 1, "second", "weight"), (SQUARE, 1, "K"), (POINT, 1, "b")],
    ),
    "one object in two blocks": (
        lambda a: [FIT, Mapped(SHARED if a == 0.6 else P.L1(a), SHARED, SQUARE, POINT)],
        [(0.6, 1, "first", "weight")],
    ),
    "an inner argument used twice": (lambda a: [FIT, Rescaled(P.L1(a))], [(WEIGHTS, 1, "norm", "weight")]),
    "dependent rows behind a prox": (
        lambda a: [FIT, compose(Twice(a), SQUARE)],
        [(np.r_[WEIGHTS, WEIGHTS[::-1] / 9], 1, "op", "weights")],
    ),
    "one matrix twice": (
        lambda A, B: [FIT, compose(compose(P.L1(), A), B)],
        [(SQUARE, 1, "op", "K"), (SQUARE, 1, "K")],
    ),
    "equations behind a map": (
        lambda K, A, b: [FIT, compose(P.Affine(A, b), K)],
        [(SQUARE, 1, "K"), (WIDE, 1, "op", "A"), (POINT[:3], 1, "op", "b")],
    ),
    "a map inside a tilt": (
        lambda c, K, a: [FIT, P.tilt(compose(P.L1(a), K), c)],
        [(POINT, 1, "c"), (SQUARE, 1, "op", "K"), (0.7, 1, "op", "op", "weight")],
    ),
    "an infinite weight": (lambda a: [FIT, P.L1(np.r_[np.inf, a[1:]])], [(WEIGHTS, 1, "weight")]),
    "a sparse map": (
        lambda A, K: [P.LeastSquares(A, DATA), 2 * compose(P.L1(0.2), K)],
        [(SPARSE, 0, "A"), (sparse.csc_matrix(SPARSE[::-1]), 1, "op", "K")],
    ),
    "a sparse Hessian": (
        lambda Q: [P.Quadratic(Q, POINT), P.Box(-0.3, 0.4)],
        [(sparse.csr_array(SPARSE.T @ SPARSE + sparse.eye_array(6)), 0, "Q")],
    ),
    "a batch with broadcast weights": (
        lambda a, c: [P.SquaredNorm(a, PICTURE), P.L1(c)],
        [(WEIGHTS[:4, None], 0, "weight"), (WEIGHTS[None], 1, "weight")],
    ),
    "a matrix variable": (
        lambda A, B, a: [P.LeastSquares(A, B), P.L21(a, axis=1)],
        [(TALL, 0, "A"), (normal((12, 3)), 0, "b"), (2.5, 1, "weight")],
    ),
    "a weight for each group": (
        lambda a: [FIT, P.GroupL2([4, 4, 0, 2, 1, 3], a)],
        [(3 * WEIGHTS[:5], 1, "weight")],
    ),
    "a term of pyproximal": (pyproximal_fit, [(DATA, 0, "b")]),
    "a difference of norms": (
        lambda a, b: [P.LeastSquares(TALL, b), P.L1(2), P.minus(P.L2Norm(a))],
        [(1.0, 2, "op", "weight"), (DATA, 0, "b")],
    ),
    "a nonlinear map": (squares, [(0.3, 0, "op", "weight"), (DATA**2 / 4, 0, "b")]),
    "raw units": (
        lambda A, b, a: [P.LeastSquares(A, b), P.L1(a)],
        [(TALL * np.logspace(-2, 3, 6), 0, "A"), (1e5 * DATA, 0, "b"), (np.logspace(3, 8, 6), 1, "weight")],
    ),
    "an affine expression": (
        lambda A, b, a, c: [2 * compose(P.L1(), A @ u + w - b), compose(P.SquaredNorm(a), u, c)],
        [(TALL, 0, "op", "K", 0), (DATA, 0, "op", "K", 1), (3.0, 1, "op", "weight"), (POINT, 1, "b")],
    ),
    "square maps on one unknown": (
        lambda A, B, a: [compose(FIT, u), compose(P.L1(a), A @ u), compose(compose(P.L1(0.5), B), u)],
        [(SQUARE, 1, "K", 0), (OTHER, 2, "op", "K"), (WEIGHTS, 1, "op", "weight")],
    ),
    "a product of unknowns": (
        lambda M, a: [compose(P.SquaredNorm(), U @ V - M), compose(P.SquaredNorm(a, 1), U), compose(P.L1(0.1), V)],
        [(PICTURE + 3, 0, "K", 0), (0.5, 1, "op", "weight")],
    ),
    "entrywise functions": (
        lambda c, b, a: [compose(P.SquaredNorm(), np.exp(c * u) - b), compose(P.L1(a), u)],
        [(WEIGHTS, 0, "K", 0), (np.exp(POINT / 3), 0, "K", 1), (0.1, 1, "op", "weight")],
    ),
    "many small terms": (
        lambda a, c, b: [
            compose(FIT, u),
            *(compose(P.L1(a if i == 2 else 2.0), u[i] - u[i + 1]) for i in range(5)),
            *(compose(P.Box(-9, b if i == 4 else 9), u[i]) for i in range(6)),
            *(compose(P.Huber(5), u[i], c if i == 1 else 0.3) for i in range(6)),
        ],
        [(2.0, 3, "op", "weight"), (0.3, 13, "b"), (-2.0, 10, "op", "upper")],
    ),
    "an exponent and a map on the right": (
        lambda c, k, B: [compose(P.SquaredNorm(1, 2), (np.exp(u) + c) ** k), compose(P.SquaredNorm(3, 1), u @ B)],
        [(WEIGHTS, 0, "K", 0), (1.7, 0, "K", 1), (SQUARE, 1, "K", 0)],
    ),
    "constants that broadcast": (
        lambda c, b, a: [compose(P.Huber(), V - c, b), compose(P.SquaredNorm(), a * V + 1)],
        [(PICTURE[:, :1], 0, "K", 0), (POINT, 0, "b"), (0.7, 1, "K", 0)],
    ),
    "an offset that broadcasts the unknown": (
        lambda c, b: [compose(P.Huber(), c * w, b), compose(P.SquaredNorm(), w)],
        [(0.7, 0, "K", 0), (POINT, 0, "b")],
    ),
    "rows with infinite and equal bounds": (
        lambda A: [FIT, P.Inequalities(A, np.array([0.2, -np.inf, -9]), np.array([0.2, -1, np.inf]))],
        [(WIDE, 1, "A")],
    ),
    "a complex unknown": (
        lambda A, b, a: [compose(P.SquaredNorm(), A @ z - b), compose(P.L1(a), z)],
        [(TALL + 1j * TALL[::-1], 0, "K", 0), (DATA + 1j, 0, "K", 1), (4 * WEIGHTS, 1, "op", "weight")],
    ),
    "complex data on a real unknown": (
        lambda A, b: [compose(P.L1(), A @ u, b), compose(P.SquaredNorm(), u)],
        [(TALL + 1j * TALL[::-1], 0, "K", 0), (DATA + 1j, 0, "b")],
    ),
}


def read(gradients, path):
    for key in path:
        gradients = gradients[key]
    return gradients


def dense(value):
    return value.toarray() if sparse.issparse(value) else np.asarray(value)


def move_of(value, rng):
    """Return a random move of each entry in proportion to its size."""
    shares = rng.normal(size=np.shape(value)) + (1j * rng.normal(size=np.shape(value)) if np.iscomplexobj(value) else 0)
    return type(value)(value.multiply(shares)) if sparse.issparse(value) else value * shares


def gradients_of(v, *terms):
    problem = Problem(*terms)
    return sensitivity(problem, solve(problem, tol=1e-10), v)


@pytest.mark.parametrize("name", CASES)
def test_gradients_agree_with_differences_of_solves(name):
    terms, arguments = CASES[name]
    values, rng = [value for value, *_ in arguments], np.random.default_rng(1)
    problem = Problem(*terms(*values))
    result = solve(problem, tol=1e-11)
    v = rng.normal(size=result.solution.shape)
    with np.errstate(all="ignore"):
        of_objective = [term.mapping() for term in Solved(problem, result).gradients(None)]
    mappings = sensitivity(problem, result, v), of_objective
    for index, (value, *path) in enumerate(arguments):
        move = move_of(value, rng)
        nearby = (terms(*values[:index], value + t * move, *values[index + 1 :]) for t in (1e-5, -1e-5))
        ahead, behind = (solve(Problem(*each), tol=1e-12) for each in nearby)
        changes = np.vdot(v, ahead.solution - behind.solution).real, ahead.objective - behind.objective
        for gradients, change in zip(mappings, changes, strict=True):
            gradient = read(gradients, path)
            assert (np.shape(gradient), sparse.issparse(gradient)) == (np.shape(value), sparse.issparse(value))
            assert abs(change) > 1e-10, path
            assert np.vdot(dense(gradient), dense(move)).real == pytest.approx(change / 2e-5, rel=1e-4), path


@pytest.mark.parametrize(
    ("make", "name"),
    [
        (lambda a: P.L1(a), "weight"),
        (lambda a: P.L2Norm(a), "weight"),
        (lambda a: P.SquaredNorm(a, 1.0), "weight"),
        (lambda a: P.ElasticNet(a, 1.0), "l1"),
        (lambda a: P.ElasticNet(1.0, a), "l2"),
        (lambda a: P.TotalVariation(a, shape=6), "weight"),
        (lambda a: P.Huber(0.5, a + np.zeros(6)), "weights"),
        (lambda a: P.L2Ball(a), "radius"),
        (lambda a: P.L1Ball(a), "radius"),
        (lambda a: P.add_quadratic(P.L1(), a), "a"),
    ],
)
def test_a_zero_at_the_edge_of_its_range_has_the_one_sided_gradient(make, name):
    x = [solve(Problem(FIT, make(a)), tol=1e-12).solution for a in (0.0, 1e-4, 2e-4)]
    expected = POINT @ (4 * x[1] - 3 * x[0] - x[2]) / 2e-4
    assert gradients_of(POINT, FIT, make(0.0))[1][name].sum() == pytest.approx(expected, rel=1e-4)


def test_a_whole_number_counts_if_its_field_is_declared_a_float():
    whole, real = (gradients_of(POINT, FIT, Shrinkage(weight))[1] for weight in (1, 1.0))
    assert list(whole) == ["weight", "center"]
    assert whole["weight"] == pytest.approx(real["weight"])


@pytest.mark.parametrize(
    ("op", "name", "reason"),
    [
        (P.Sparse(2), "k", "smoothly"),
        (P.GroupL2([0, 0, 1, 1, 2, 2]), "groups", "smoothly"),
        (P.HingeLoss(np.sign(POINT)), "labels", "smoothly"),
        (P.L1Ball(1, axis=0), "axis", "smoothly"),
        (Shrinkage(), "power", "give it as floats"),
        (P.Huber(), "weights", "left out"),
        (P.L1(), "wieght", "weight"),
    ],
)
def test_an_argument_without_a_gradient_is_refused_by_name(op, name, reason):
    gradients = gradients_of(POINT, FIT, op)[1]
    assert name not in gradients
    with pytest.raises(NoGradientError, match=f"'{name}'.*{reason}"):
        gradients[name]


def test_a_term_declares_its_own_discrete_arguments():
    class Centred(Shrinkage):
        discrete_arguments = ("center",)

    assert list(gradients_of(POINT, FIT, Centred())[1]) == ["weight"]


def test_an_argument_that_the_term_rounds_is_refused():
    class Rounded(Shrinkage):
        def prox(self, x, step):
            return shrink(x, step * int(self.weight))

    with pytest.raises(NoGradientError, match=r"'weight'.*jumps"):
        gradients_of(POINT, FIT, Rounded(1.0))[1]["weight"]


def test_an_argument_that_the_term_stores_in_another_form_is_refused():
    class Halved(Twice):
        def __init__(self, weights):
            self.weights = np.asarray(weights) / 2

    with pytest.raises(NoGradientError, match=r"'weights'.*does not return the same function"):
        gradients_of(POINT, FIT, Halved(np.ones(12)))[1]["weights"]


def test_a_term_that_cannot_be_changed_is_told_how():
    class Fixed(Cosh):
        replace = property()

    with pytest.raises(NoGradientError, match="Make the term a dataclass"):
        gradients_of(POINT, FIT, Fixed(WIDE))[1]["M"]


def test_a_term_of_pyproximal_has_no_gradients_of_its_own():
    with pytest.raises(NoGradientError, match="'sigma'"):
        gradients_of(POINT, *pyproximal_fit(DATA))[1]["sigma"]


def test_data_in_32_bits_have_the_gradients_of_their_values():
    A, b, weights = (each.astype(np.float32) for each in (TALL, DATA, 4 * WEIGHTS * (np.arange(6) > 0)))
    problem = Problem(P.LeastSquares(A, b), P.L1(weights))
    single = sensitivity(problem, solve(problem), POINT)
    double = gradients_of(POINT, P.LeastSquares(A.astype(float), b.astype(float)), P.L1(weights.astype(float)))
    for path in (0, "A"), (0, "b"), (1, "weight"):
        assert read(single, path) == pytest.approx(read(double, path), abs=1e-4)


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_a_dataclass_of_tensors(dtype):
    torch = pytest.importorskip("torch")

    @dataclass
    class Soft:
        weight: torch.Tensor
        properties = CONVEX

        def __call__(self, x):
            return (self.weight * x.abs()).sum()

        def prox(self, x, step):
            return x.sign() * (x.abs() - step * self.weight).clamp(min=0)

    point, weight = (torch.tensor(each.astype(dtype)) for each in (POINT, WEIGHTS))
    problem = Problem(P.SquaredNorm(1, point), Soft(weight))
    gradient = sensitivity(problem, solve(problem), torch.ones_like(point))[1]["weight"]
    assert gradient.numpy() == pytest.approx(-np.sign(shrink(POINT, WEIGHTS)), abs=2e-3 if dtype == "float32" else 1e-5)


@pytest.fixture
def responses(monkeypatch):
    """The operators at which a difference has been taken."""
    calls, original = [], Response.__call__
    monkeypatch.setattr(Response, "__call__", lambda self, op: calls.append(op) or original(self, op))
    return calls


@pytest.mark.parametrize("penalty", [P.L1, P.TotalVariation, P.Huber, P.MCP, P.ElasticNet, P.PoissonLoss])
@pytest.mark.parametrize("of_objective", [False, True])
def test_a_weight_for_each_pixel_takes_a_few_differences(responses, penalty, of_objective):
    rng = np.random.default_rng(2)
    problem = Problem(P.SquaredNorm(1, rng.normal(size=(32, 32))), penalty(0.1 + 0.2 * rng.random((32, 32))))
    solved = Solved(problem, solve(problem, tol=1e-8))
    with np.errstate(all="ignore"):
        gradients = solved.gradients(None if of_objective else rng.normal(size=(32, 32)))
    assert next(iter(gradients[1].mapping().values())).any()
    assert 0 < len(responses) <= 20


def test_reading_one_gradient_computes_no_other(responses, monkeypatch):
    built, original = [], Node.__init__
    monkeypatch.setattr(Node, "__init__", lambda self, op, *a, **k: built.append(op) or original(self, op, *a, **k))
    gradients = gradients_of(POINT, FIT, P.L1(), P.Box(-9, 9))
    assert [list(each) for each in gradients] == [["A", "b"], ["weight"], ["lower", "upper"]]
    assert not built
    first, count = gradients[1]["weight"], len(responses)
    assert {type(op) for op in built} == {P.L1}
    assert (gradients[1]["weight"], len(responses)) == (first, count)
