"""Linear and nonlinear maps and denoisers that are functions or modules of the user's library."""

import pickle

import numpy as np
import pytest
from devices import fetched, guarded, sender
from scipy import sparse

from opsplit import (
    ConvergenceWarning,
    OpsplitError,
    Problem,
    Properties,
    Variable,
    certify,
    linear_map,
    nonlinear_map,
    solve,
)
from opsplit.core.device import DeviceArray
from opsplit.core.libraries import inward
from opsplit.digests.digester import digest
from opsplit.linalg import as_map
from opsplit.prox import L1, LeastSquares, SquaredNorm, TotalVariation, compose, from_denoiser

RNG = np.random.default_rng(1)
A, B, X = (RNG.standard_normal(shape).astype(np.float32) for shape in [(7, 4), (7, 3), (4, 3)])
RIDGE = np.linalg.solve(A.T @ A + np.eye(4), A.T @ B)


def ridge(K, b):
    return solve(Problem(LeastSquares(K, b), SquaredNorm()))


def matrix_of(function, like):
    units = np.eye(like.size, dtype=like.dtype).reshape(-1, *like.shape)
    return np.stack([np.ravel(fetched(function(unit))) for unit in units], axis=1)


def test_numpy_functions_on_shaped_arrays():
    def forward(x):
        x *= 2  # it may write to its argument
        return np.cumsum(x, axis=0).ravel()

    K = linear_map(forward, lambda v: 2 * np.cumsum(v.reshape(4, 3)[::-1], axis=0)[::-1], like=np.zeros((4, 3)))
    M, b = np.kron(2 * np.tri(4), np.eye(3)), X.ravel().astype(float)
    wanted = np.linalg.solve(M.T @ M + np.eye(12), M.T @ b).reshape(4, 3)
    u = Variable("u", (4, 3))
    assert np.allclose(ridge(K, b).solution, wanted, atol=1e-6)
    assert np.allclose(solve(Problem(compose(SquaredNorm(), K, b), SquaredNorm())).solution, wanted, atol=1e-6)
    named = Problem(compose(SquaredNorm(), u.through(K) - b), compose(SquaredNorm(), u))
    assert np.allclose(solve(named)[u], wanted, atol=1e-6)


def test_functions_of_any_library(host):
    M = host.send(A)
    result = ridge(linear_map(lambda x: M @ x, lambda v: M.T @ v, like=host.send(X)), B)
    assert result.converged
    assert host.holds(result.solution)
    assert np.allclose(fetched(result.solution), RIDGE, atol=1e-3)


def test_an_array_passes_through_on_its_device():
    send = sender("strict")
    M, x, v = send(A), send(X), send(B)
    with guarded():
        K = linear_map(lambda x: M @ x, lambda v: M.T @ v, like=x)
        products = K.forward(inward(x)), as_map("K", K).adjoint(inward(v).astype(float).ravel()), K(x)
    assert [type(each) for each in products] == [DeviceArray, DeviceArray, type(x)]
    assert products[1].dtype == np.float64
    assert np.allclose(fetched(products[0]), A @ X, atol=1e-5)
    assert np.allclose(fetched(products[1]), (A.T @ B).ravel(), atol=1e-5)


@pytest.mark.parametrize("dtype", [np.float32, np.complex64])
def test_the_adjoint_comes_from_the_library(kind, dtype):
    def make():
        return linear_map(lambda x: M @ (x + 0j), like=kind.send(X.astype(dtype)))

    Z, V = (A + 1j * A[::-1]).astype(np.complex64), (B - 2j * B[::-1]).astype(np.complex64)
    M, wanted = kind.send(Z), Z.conj().T @ V
    if kind.library == "strict":
        with pytest.raises(OpsplitError, match=r"adjoint must be a function.*torch or JAX"):
            make()
    else:
        back = make().adjoint(kind.send(V))
        assert kind.holds(back)
        assert np.allclose(fetched(back), wanted if dtype is np.complex64 else wanted.real, atol=1e-5)


def test_a_convolution_gets_its_axes_and_follows_its_weights(torch):
    torch.manual_seed(0)
    blur, y = torch.nn.Conv2d(1, 1, 3, padding=1, bias=False), torch.rand(6, 5)
    with torch.inference_mode():
        K = linear_map(blur, like=y)
    with torch.no_grad():
        blur.weight += 0.2
        M = matrix_of(lambda x: blur(torch.tensor(x)[None, None]), y.numpy())
        result = solve(Problem(LeastSquares(K, y), SquaredNorm(), TotalVariation(0.05)))
    wanted = solve(
        Problem(LeastSquares(M.astype(float), y.ravel().numpy()), SquaredNorm(), TotalVariation(0.05, shape=(6, 5)))
    )
    assert result.converged
    assert result.solution.shape == y.shape
    assert np.allclose(result.solution.ravel(), wanted.solution.ravel(), atol=2e-3)
    assert blur.weight.grad is None
    assert torch.equal(pickle.loads(pickle.dumps(K)).adjoint(y), K.adjoint(y))
    before = digest(K)
    assert before == digest(pickle.loads(pickle.dumps(K)))
    blur.weight.data *= 2
    assert before != digest(K)


def test_a_module_serves_as_it_is_where_it_says_its_shape(torch):
    layer = torch.nn.Linear(4, 7, bias=False).requires_grad_(False)
    layer.weight.data = torch.tensor(A)
    assert np.allclose(ridge(torch.nn.Sequential(layer), torch.tensor(B[:, 0])).solution, RIDGE[:, 0], atol=1e-3)
    assert type(ridge(linear_map(layer, like=X[:, 0]), B[:, 0]).solution) is np.ndarray
    with pytest.raises(OpsplitError, match=r"does not say what shape it takes\. Pass linear_map\(A, like=x\)"):
        LeastSquares(torch.nn.Conv1d(1, 1, 3, bias=False), torch.ones(5))
    with pytest.raises(OpsplitError, match=r"A is Linear.*affine.*bias=False"):
        LeastSquares(torch.nn.Linear(4, 7), torch.ones(7))


def test_physics_give_both_functions(torch):
    class Physics(torch.nn.Module):
        def A(self, x):
            return torch.tensor(A) @ x

        def A_adjoint(self, y):
            return torch.tensor(A).T @ y

        def forward(self, x):
            return self.A(x) + torch.randn(7, 3)

    y = torch.tensor(B)
    assert np.allclose(ridge(linear_map(Physics(), like=torch.tensor(X)), y).solution, RIDGE, atol=1e-3)
    assert np.allclose(ridge(Physics(), y).solution, RIDGE, atol=1e-3)


@pytest.mark.parametrize(
    ("forward", "adjoint", "message"),
    [
        (lambda x: x + 1e-3, lambda v: v, "forward is affine"),
        (lambda x: np.maximum(x, 0), lambda v: v, "forward is not linear.*nonlinear_map"),
        (lambda x: np.clip(x, -50, 50), lambda v: v, "forward is not linear"),
        (lambda x: x, np.tanh, "adjoint is not linear"),
        (lambda x: 2 * x, lambda v: v, "adjoint is not that of forward.*matched=False"),
        (lambda x: x, lambda v: v[1:], r"adjoint returned shape \(3, 3\)"),
        (lambda x: x @ A, lambda v: v, r"forward failed on an array of shape \(4, 3\)"),
        (lambda x: x * np.nan, lambda v: v, "forward must return finite"),
        (A, None, "forward must be a function"),
    ],
)
def test_what_is_no_linear_map_is_refused(forward, adjoint, message):
    with pytest.raises(OpsplitError, match=message):
        linear_map(forward, adjoint, like=X)


def test_a_bare_function_is_told_what_to_write():
    with pytest.raises(OpsplitError, match=r"A is a function\. Pass linear_map"):
        LeastSquares(np.cumsum, B)


def test_a_step_outside_torch_is_reported(torch):
    with pytest.raises(OpsplitError, match="torch cannot differentiate forward"):
        linear_map(lambda x: x.detach(), like=torch.ones(3))


def test_an_unmatched_adjoint_gives_a_fixed_point_and_no_certificate():
    M, b = A.astype(float), B[:, 0].astype(float)
    back = M.T + 0.02 * np.random.default_rng(2).standard_normal((4, 7))
    K = linear_map(lambda x: M @ x, lambda v: back @ v, like=np.zeros(4), matched=False)
    for term in (LeastSquares(K, b), 2 * compose(SquaredNorm(0.5), K, b)):
        problem = Problem(term, SquaredNorm())
        with pytest.warns(ConvergenceWarning, match="not matched"):
            result = solve(problem, max_iterations=300)
        assert result.converged
        assert np.allclose(result.solution, np.linalg.solve(back @ M + np.eye(4), back @ b), atol=1e-5)
        assert result.certificate is result.guarantee is None
        assert np.isnan(result.optimality)
        with pytest.raises(OpsplitError, match="needs the true adjoint"):
            certify(problem, result.solution)

    class Own:
        properties = Properties(mapped=True, convex=True, shape=4)
        __call__ = staticmethod(lambda x: 0.0)
        as_blocks = staticmethod(lambda shape: [(L1(), K, b)])

    with pytest.raises(OpsplitError, match="inexact="):
        solve(Problem(Own()))
    with pytest.raises(OpsplitError, match="no place in an expression"):
        Variable("u", 4).through(K)


@pytest.mark.parametrize("library", ["torch", "jax"])
def test_a_nonlinear_map_needs_no_vjp(library):
    xp = pytest.importorskip(library)
    xp = getattr(xp, "numpy", xp)
    M, truth = xp.asarray(A), 0.3 * X[:, 0]
    F = nonlinear_map(lambda x: xp.exp(M @ x), like=xp.zeros(4))
    result = solve(Problem(compose(SquaredNorm(), F, F(xp.asarray(truth)))))
    assert type(result.solution) is type(M)
    assert np.allclose(result.solution, truth, atol=1e-3)


def test_a_nonlinear_map_is_refused_on_a_device(device):
    with pytest.raises(OpsplitError, match="nonlinear_map runs in host memory only"):
        nonlinear_map(lambda x: x, lambda x, v: v, like=device.send(X))


@pytest.mark.parametrize(
    ("channels", "shape", "seen"),
    [
        (1, (6, 5), (1, 1, 6, 5)),
        (1, (4, 6, 5), (4, 1, 6, 5)),
        (3, (3, 6, 5), (1, 3, 6, 5)),
        (3, (6, 5, 3), (1, 3, 6, 5)),
        (3, (2, 3, 6, 5), (2, 3, 6, 5)),
    ],
)
def test_a_network_denoises_with_the_axes_that_it_needs(torch, channels, shape, seen):
    class Net(torch.nn.Module):
        def __init__(self):
            super().__init__()
            self.layer = torch.nn.Conv2d(channels, channels, 1, bias=False)
            self.layer.weight.data = torch.eye(channels)[..., None, None]

        def forward(self, x, sigma):
            assert x.shape == seen
            with_graph.append(torch.is_grad_enabled())
            return self.layer(x) / (1 + sigma)

    y = np.random.default_rng(3).random(shape)
    for data in (y, torch.tensor(y, dtype=torch.float32)):
        with_graph = []
        result = solve(Problem(SquaredNorm(1.0, data), from_denoiser(Net(), sigma=0.5)), tol=1e-5)
        assert type(result.solution) is type(data)
        assert sum(with_graph) == (data is not y)  # once, at the solution
        assert np.allclose(result.solution.tolist(), y / 1.5, atol=1e-3)
    with pytest.raises(OpsplitError, match="needs a value for 'sigma'"):
        from_denoiser(Net())


def test_a_run_that_rests_on_the_rounding_of_its_map_ends_and_says_so():
    rng = np.random.default_rng(0)
    matrix = (rng.random((144, 576)) * (rng.random((144, 576)) < 1 / 24)).astype(np.float32)
    b = matrix @ rng.random(576).astype(np.float32)
    K = linear_map(lambda x: matrix @ x, lambda v: matrix.T @ v, like=np.zeros(576, np.float32))
    with pytest.warns(ConvergenceWarning, match="rounding error of a map in 32 bits"):
        result = solve(Problem(LeastSquares(K, b), L1(1e-3)))
    exact = solve(Problem(LeastSquares(matrix.astype(float), b.astype(float)), L1(1e-3)))
    assert result.iterations < 10_000
    assert result.objective == pytest.approx(exact.objective, 1e-5)


def test_a_sparse_matrix_is_not_made_dense_to_see_whether_it_is_a_physics():
    class AsInOldSciPy(sparse.csr_matrix):
        @property
        def A(self):
            pytest.fail("a dense copy was made")

    result = solve(Problem(LeastSquares(AsInOldSciPy(A.astype(float)), B[:, 0]), SquaredNorm(1)))
    np.testing.assert_allclose(result.solution, RIDGE[:, 0], atol=1e-5)
