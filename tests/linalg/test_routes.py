"""Every route to a prox, against a dense solve that shares no code with it."""

import pickle

import numpy as np
import pytest
from scipy import linalg, sparse
from scipy.sparse.linalg import aslinearoperator

from opsplit.core.errors import OpsplitValueError
from opsplit.prox import Affine, LeastSquares, Quadratic

STORAGE = {"dense": lambda A: A.toarray(), "sparse": lambda A: A, "operator": aslinearoperator}


def gaussian(rng, size, dtype=float):
    entries = rng.standard_normal(size)
    return (entries + 1j * rng.standard_normal(size) if np.dtype(dtype).kind == "c" else entries).astype(dtype)


def scattered(rows, columns, dtype=float):
    rng = np.random.default_rng(0)
    return sparse.csr_array(gaussian(rng, (rows, columns), dtype) * (rng.random((rows, columns)) < 0.2))


def banded(rows, columns, dtype=float):
    rng = np.random.default_rng(1)
    bands = gaussian(rng, (3, columns), dtype) * np.array([[0.2], [0.2], [0.3]]) + np.array([[1], [0], [0]])
    return sparse.dia_array((bands, [0, 1, 2]), shape=(rows, columns)).tocsr()


def repeated(A):
    return sparse.vstack([A, 2 * A[:20]]).tocsr()


# A sparse matrix is decomposed if a side is short, factored if it is banded, and iterated on if it is scattered.
MATRICES = {
    "short wide": lambda dtype: scattered(30, 80, dtype),
    "short tall": lambda dtype: scattered(80, 30, dtype),
    "short deficient wide": lambda dtype: repeated(scattered(30, 80, dtype)),
    "short deficient tall": lambda dtype: repeated(scattered(30, 80, dtype)).T,
    "banded wide": lambda dtype: banded(90, 100, dtype),
    "banded tall": lambda dtype: banded(90, 100, dtype).T,
    "banded deficient": lambda dtype: repeated(banded(90, 110, dtype)),
    "scattered wide": lambda dtype: scattered(90, 160, dtype),
    "scattered tall": lambda dtype: scattered(160, 90, dtype),
    "scattered deficient": lambda dtype: repeated(scattered(90, 160, dtype)),
}
every_matrix = pytest.mark.parametrize("matrix", MATRICES)
every_storage = pytest.mark.parametrize("storage", STORAGE)
real_and_complex = pytest.mark.parametrize("dtype", [float, complex])


@pytest.fixture(autouse=True)
def small_thresholds(monkeypatch):
    """Let small matrices take the routes of large ones."""
    for name, value in {"_SHORT": 60, "_LONGEST_SHORT": 60, "WIDEST": 20}.items():
        monkeypatch.setattr(f"opsplit.linalg.sparse.{name}", value)


@every_matrix
def test_these_matrices_cover_the_routes(matrix):
    A = MATRICES[matrix](float)
    fit, projector = LeastSquares(A, np.zeros(A.shape[0]))._system, Affine(A, np.zeros(A.shape[0]))._system
    factored = type(getattr(fit, "preconditioner", None)).__name__ == "Factors"
    assert (type(projector).__name__, factored) == {
        "short": ("DiagonalSystem", False),
        "banded": ("FactoredProjection", True),
        "scattered": ("IterativeProjection", False),
    }[matrix.split()[0]]


def least_squares_prox(A, b, x, step):
    stacked = np.vstack([np.sqrt(step) * A, np.eye(x.size)])
    return linalg.lstsq(stacked, np.r_[np.sqrt(step) * b, x], lapack_driver="gelsy")[0]


def projection(A, b, x):
    return x - linalg.lstsq(A, A @ x - b, cond=1e-12, lapack_driver="gelsy")[0]


def assert_near(actual, expected, tolerance):
    assert linalg.norm(actual - expected) <= tolerance * linalg.norm(expected)


def settled(term, x, step):
    """The prox of a run whose residual has reached zero, after one at another point and step."""
    workspace = term.workspace()
    workspace.prox(x[::-1].copy(), step / 3)
    if workspace.tighten:
        workspace.tighten(0.0)
    return workspace.prox(x, step)


@real_and_complex
@every_matrix
def test_least_squares(matrix, dtype):
    rng, A = np.random.default_rng(2), MATRICES[matrix](dtype)
    dense, b, x = A.toarray(), gaussian(rng, A.shape[0], dtype), gaussian(rng, A.shape[1], dtype)
    expected = {step: least_squares_prox(dense, b, x, step) for step in (1e-3, 160.0)}
    squares = linalg.svdvals(dense) ** 2
    for store in STORAGE.values():
        term = LeastSquares(store(A), b)
        for step, point in expected.items():
            assert_near(term.prox(x, step), point, 1e-10)
            assert_near(settled(term, x, step), point, 1e-9)
        assert term(x) == pytest.approx(linalg.norm(dense @ x - b) ** 2 / 2)
        assert_near(term.gradient(x), dense.conj().T @ (dense @ x - b), 1e-12)
        assert (1 - 1e-12) * squares[0] <= term.properties.lipschitz <= 1.011 * squares[0]
        assert 0 <= term.properties.curvature <= (1 + 1e-9) * squares[-1] * (A.shape[0] >= A.shape[1])


@real_and_complex
@every_matrix
def test_affine(matrix, dtype):
    rng, A = np.random.default_rng(3), MATRICES[matrix](dtype)
    b, x = A @ gaussian(rng, A.shape[1], dtype), gaussian(rng, A.shape[1], dtype)
    expected = projection(A.toarray(), b, x)
    for store in STORAGE.values():
        term = Affine(store(A), b)
        assert_near(term.prox(x, 1.0), expected, 1e-10)
        assert_near(settled(term, x, 1.0), expected, 1e-10)
        assert (term(term.prox(x, 1.0)), term(x)) == (0, np.inf)


@every_storage
@pytest.mark.parametrize("matrix", [name for name in MATRICES if "tall" in name or "deficient" in name])
def test_inconsistent_equations_are_refused(matrix, storage):
    A = MATRICES[matrix](float)
    with pytest.raises(OpsplitValueError, match="inconsistent"):
        Affine(STORAGE[storage](A), gaussian(np.random.default_rng(4), A.shape[0]))


@real_and_complex
@pytest.mark.parametrize("kind", ["singular", "indefinite"])
@pytest.mark.parametrize("matrix", ["short wide", "banded wide", "scattered wide"])
def test_quadratic(matrix, kind, dtype):
    rng, A = np.random.default_rng(5), MATRICES[matrix](dtype)
    Q = A.conj().T @ A if kind == "singular" else A[:, : A.shape[0]] - sparse.eye_array(A.shape[0])
    H, q, x = (Q + Q.conj().T).toarray() / 2, gaussian(rng, Q.shape[0], dtype), gaussian(rng, Q.shape[0], dtype)
    low, *_, high = linalg.eigvalsh(H)
    step = 50.0 if kind == "singular" else -0.9 / low
    expected = linalg.solve(np.eye(x.size) + step * H, x - step * q)
    for store in STORAGE.values():
        term = Quadratic(store(Q), q)
        assert_near(term.prox(x, step), expected, 1e-11)
        assert_near(settled(term, x, step), expected, 1e-10)
        assert term(x) == pytest.approx(np.vdot(x, H @ x / 2 + q).real)
        assert_near(term.gradient(x), H @ x + q, 1e-12)
        assert term.properties.convex is (kind == "singular")
        assert term.properties.curvature <= low + 1e-12 * high
        assert (1 - 1e-12) * max(high, -low) <= term.properties.lipschitz <= 1.011 * max(high, -low)
        if kind == "indefinite":
            with pytest.raises(OpsplitValueError, match="too long"):
                term.prox(x, -1.1 / low)


@every_storage
@pytest.mark.parametrize("matrix", ["short wide", "banded deficient", "scattered deficient"])
@pytest.mark.parametrize(("data", "variable"), [("f4", "f4"), ("c8", "c8"), ("f8", "c16"), ("c16", "f8"), ("f8", "f4")])
def test_types(matrix, storage, data, variable):
    rng, A = np.random.default_rng(6), MATRICES[matrix](data).astype(data)
    b, x = A @ gaussian(rng, A.shape[1], data), gaussian(rng, A.shape[1], variable)
    exact, kind = A.toarray().astype(np.result_type(data, float)), variable if data != "c16" else data
    for term, expected in (
        (LeastSquares(STORAGE[storage](A), b), least_squares_prox(exact, b, x, 4.0)),
        (Affine(STORAGE[storage](A), b), projection(exact, b, x)),
    ):
        assert term.properties.dtype == data
        for point in (term.prox(x, 4.0), settled(term, x, 4.0)):
            assert point.dtype == kind
            assert_near(point, expected, 1e4 * np.finfo(kind).eps if kind == "c16" else 1e-5)


@every_storage
@pytest.mark.parametrize("matrix", ["short wide", "short tall", "banded wide", "scattered wide", "scattered tall"])
@pytest.mark.parametrize("scale", [1e-130, 1e130])
def test_the_scale_of_the_data_does_not_matter(matrix, storage, scale):
    rng, A = np.random.default_rng(7), MATRICES[matrix](float)
    b, x = A @ gaussian(rng, A.shape[1]), gaussian(rng, A.shape[1])
    for kind in (LeastSquares, Affine):
        expected, term = kind(A, b).prox(x, 5.0), kind(STORAGE[storage](scale * A), scale * b)
        assert_near(term.prox(x, 5 / scale**2), expected, 1e-10)
        assert_near(settled(term, x, 5 / scale**2), expected, 1e-10)


@every_storage
@pytest.mark.parametrize("shape", [(12, 40), (40, 12)])
def test_bad_conditioning_is_not_squared(storage, shape):
    rng = np.random.default_rng(8)
    U, V = (linalg.qr(gaussian(rng, (size, 12)), mode="economic")[0] for size in shape)
    s, truth, x = np.logspace(0, -7, 12), V @ gaussian(rng, 12), gaussian(rng, shape[1])
    A = sparse.csr_array(U * s @ V.T)
    assert_near(Affine(STORAGE[storage](A), A @ truth).prox(x, 1.0), x + V @ V.T @ (truth - x), 1e-7)
    expected = x + V @ (1e10 * s**2 / (1 + 1e10 * s**2) * (V.T @ (truth - x)))
    assert_near(LeastSquares(STORAGE[storage](A), A @ truth).prox(x, 1e10), expected, 1e-9)


@every_storage
def test_a_small_equation_counts(storage):
    term = Affine(STORAGE[storage](sparse.diags_array([1, 1e-6])), [1, 1e-6])
    assert_near(term.prox([0, 0], 1.0), np.ones(2), 1e-9)


@pytest.mark.parametrize("side", ["rows", "columns"])
def test_badly_scaled_sparse_data(side):
    rng = np.random.default_rng(9)
    A = sparse.diags_array(np.logspace(-3, 3, 90)) @ scattered(90, 160)
    A = A if side == "rows" else A.T
    b, x = gaussian(rng, A.shape[0]), gaussian(rng, A.shape[1])
    assert_near(LeastSquares(A, b).prox(x, 10.0), least_squares_prox(A.toarray(), b, x, 10.0), 1e-9)


@every_storage
@pytest.mark.parametrize("size", [3, 90])
def test_the_zero_matrix(storage, size):
    A, x = STORAGE[storage](sparse.csr_array((size, size))), np.arange(size) + 1.0
    for term in (LeastSquares(A, x), Affine(A, 0 * x), Quadratic(A)):
        assert_near(term.prox(x, 2.0), x, 1e-15)
        assert_near(settled(term, x, 2.0), x, 1e-15)
    with pytest.raises(OpsplitValueError, match="inconsistent"):
        Affine(A, x)


@every_storage
@pytest.mark.parametrize("matrix", ["short wide", "banded wide", "scattered wide"])
def test_a_direct_prox_remembers_nothing(matrix, storage):
    rng, A = np.random.default_rng(10), MATRICES[matrix](float)
    b, x, store = gaussian(rng, A.shape[0]), gaussian(rng, A.shape[1]), STORAGE[storage]
    for term in (LeastSquares(store(A), b), Affine(store(A), b), Quadratic(store(A.T @ A), x)):
        size, first = len(pickle.dumps(term)), term.prox(x, 3.0)
        assert np.isnan(term.prox(x * np.nan, 3.0)).all()
        term.prox(-x, 90.0)
        settled(term, 2 * x, 3.0)
        assert np.array_equal(term.prox(x, 3.0), first)
        assert np.array_equal(pickle.loads(pickle.dumps(term)).prox(x, 3.0), first)
        assert storage == "operator" or len(pickle.dumps(term)) == size  # SciPy's operators cache their own adjoint


@every_storage
@pytest.mark.parametrize("entry", [np.nan, np.inf])
def test_entries_must_be_finite(storage, entry):
    with np.errstate(invalid="ignore"), pytest.raises(OpsplitValueError, match="A must be finite"):
        LeastSquares(STORAGE[storage](sparse.csr_array([[1, 0], [entry, 2]])), [1, 2])


@every_storage
@pytest.mark.parametrize("size", [3, 90])
def test_a_norm_whose_square_overflows_is_refused(storage, size):
    with pytest.raises(OpsplitValueError, match="Scale the data down"):
        LeastSquares(STORAGE[storage](1e200 * sparse.eye_array(size)), np.ones(size)).prox(np.ones(size), 1.0)
