"""A term knows the very arrays and modules that it was given."""

import inspect
import pickle

import numpy as np
import pytest

from opsplit import Problem, Variable, linear_map, stack
from opsplit.core.sources import sources_of
from opsplit.prox import L1, Box, LeastSquares, SquaredNorm, Zero, compose, from_denoiser, separable, translate


def assert_sources(value, wanted):
    found = sources_of(value)
    assert found.keys() == wanted.keys()
    assert all(found[path] is wanted[path] for path in wanted)


def test_numpy_data_are_no_sources_and_leave_no_trace():
    term = compose(2 * L1([1.0, 2.0]), np.eye(2), np.ones(2))
    assert sources_of(Problem(term)) == {}
    assert b"originals" not in pickle.dumps((term, np.eye(2) @ Variable("u", 2)))


def test_an_operator_keeps_the_signature_of_its_init():
    assert list(inspect.signature(LeastSquares).parameters) == ["A", "b"]
    assert list(inspect.signature(L1()).parameters) == ["x"]
    with pytest.raises(TypeError, match="takes no arguments"):
        Zero(1.0)


def test_by_name_through_nested_operators(host):
    A, b, w, c = host.send(np.eye(2)), host.send([1.0, 2.0]), host.send(0.5), host.send([3.0])
    problem = Problem(LeastSquares(A, b=b), separable(2 * L1(w), translate(Box(0, 1), c), blocks=[1, 1]))
    assert_sources(problem, {(0, "A"): A, (0, "b"): b, (1, "ops", 0, "op", "weight"): w, (1, "ops", 1, "b"): c})


def test_through_replace(host):
    A, b, other = host.send(np.eye(2)), host.send([1.0, 2.0]), host.send([3.0, 4.0])
    term = LeastSquares(A, b)
    assert_sources(term.replace(b=other), {("A",): A, ("b",): other})
    assert_sources(term.replace(b=np.ones(2)), {("A",): A})
    assert_sources(term.replace(A=np.eye(2)).replace(), {("b",): b})
    assert_sources(compose(L1(), A, b).replace(op=Zero()), {("K",): A, ("b",): b})


@pytest.mark.parametrize("library", ["torch", "jax"])
def test_through_expressions_with_tensors_on_either_side(library):
    xp = pytest.importorskip(library)
    xp, u = getattr(xp, "numpy", xp), Variable("u", 2)
    t, M = xp.asarray([1.0, 2.0]), xp.asarray([[1.0, 2.0], [3.0, 4.0]])
    forms = ["t + u", "u + t", "t - u", "u - t", "t * u", "u * t", "t / u", "u / t", "u**t", "t**u", "stack(u, t)"]
    for form in [*forms, "M @ u", "u @ M", "u.through(M)"]:
        made, plain = (eval(form, {"u": u, "stack": stack, "t": to(t), "M": to(M)}) for to in (lambda a: a, np.asarray))
        assert made == plain
        ((_, source),) = sources_of(compose(L1(), 2 * made)).items()
        assert source is (M if "M" in form else t)
    term = compose(SquaredNorm(), M @ u - t)
    assert_sources(term, {("K", (1, 0)): M, ("K", (2, 1)): t})
    assert sources_of(pickle.loads(pickle.dumps(term))).keys() == sources_of(term).keys()


@pytest.mark.filterwarnings("ignore:Sparse")
def test_a_sparse_tensor_in_an_expression(torch):
    S, u = torch.eye(2).to_sparse(), Variable("u", 2)
    assert_sources(S @ u, {((1, "K"),): S})
    assert_sources(u @ S, {((1, "K.T"),): S})


def test_modules_and_the_attributes_of_a_users_term(torch):
    class Own:
        def __call__(self, x):
            return 0.0

        def prox(self, x, step):
            return x

    own, net, like, sigma = Own(), torch.nn.Linear(2, 2, bias=False), torch.zeros(2), torch.tensor(0.1)
    own.weights, own.me = {"first": like}, own
    assert_sources(2 * compose(own, np.eye(2)), {("op", "op", "weights", "first"): like})
    assert_sources(compose(L1(), linear_map(net, like=like)), {("K", "forward"): net, ("K", "like"): like})
    assert_sources(compose(L1(), net), {("K",): net})
    assert_sources(from_denoiser(net), {("denoise",): net})
    assert_sources(from_denoiser(lambda x, sigma: x, sigma=sigma), {("sigma",): sigma})


def test_jax_tracers(jax):
    def objective(w):
        assert_sources(2 * L1(w), {("op", "weight"): w})
        return w.sum()

    jax.grad(objective)(jax.numpy.ones(2))
