"""`jax.grad` through `solve`, against central differences of tight solves."""

import dataclasses

import numpy as np
import pytest

from opsplit import NoGradientError, OpsplitError, Problem, Properties, Variable, linear_map, nonlinear_map, prox, solve
from opsplit.prox import L1, LeastSquares, SquaredNorm, compose

jax = pytest.importorskip("jax")
jnp = jax.numpy

rng = np.random.default_rng(0)
A0, B0, W0, WEIGHTS = rng.normal(size=(8, 5)), rng.normal(size=8), rng.normal(size=(5, 5)), rng.uniform(0.2, 0.5, 5)
Z0 = A0 + 1j * rng.normal(size=(8, 5))


def shrunk(x, by):
    return jnp.sign(x) * jnp.maximum(jnp.abs(x) - by, 0)


@dataclasses.dataclass
class OwnL1:
    weight: jax.Array
    properties = Properties(convex=True, separable=True)

    def __call__(self, x):
        return (self.weight * jnp.abs(x)).sum()

    def prox(self, x, step):
        return shrunk(x, step * self.weight)


@dataclasses.dataclass
class OwnRidge:
    weight: jax.Array
    properties = Properties(convex=True, separable=True, differentiable=True)

    def __call__(self, x):
        return (self.weight * x**2).sum() / 2

    def prox(self, x, step):
        return x / (1 + step * self.weight)

    def gradient(self, x):
        return self.weight * x

    def second_derivative(self, x):
        return self.weight * jnp.ones_like(x)


def fit():
    return LeastSquares(A0, jnp.asarray(B0))


def mapped(A, adjoint=None):
    return linear_map(lambda x: A @ x, adjoint, like=jnp.zeros(5, A.dtype))


def curved(A):
    return compose(prox.Huber(), nonlinear_map(lambda x: jnp.tanh(A @ x), like=jnp.zeros(5)), B0 / 3), SquaredNorm(2)


def own_l1(w):
    return prox.from_functions(lambda x: (w * jnp.abs(x)).sum(), lambda x, t: shrunk(x, t * w), convex=True)


def named(A):
    u = Variable("u", 5)
    return compose(SquaredNorm(), A @ u - A[:, 0] ** 2), compose(L1(0.3), u)


CASES = {
    "weights": (lambda w: (fit(), L1(w)), WEIGHTS),
    "factor": (lambda w: (fit(), w * L1()), np.array(0.4)),
    "matrix": (lambda A: (LeastSquares(A, B0), L1(0.3)), A0),
    "complex matrix": (lambda A: (LeastSquares(A, B0), L1(0.3)), Z0),
    "constants": (named, A0),
    "closure": (lambda A: (LeastSquares(mapped(A), B0), L1(0.3)), A0),
    "complex closure": (lambda A: (LeastSquares(mapped(A), B0), L1(0.3)), Z0),
    "closure with an adjoint": (lambda A: (LeastSquares(mapped(A, lambda v: A.T @ v), B0), L1(0.3)), A0),
    "nonlinear map": (curved, A0),
    "own class": (lambda w: (fit(), OwnL1(w)), WEIGHTS),
    "own smooth class": (lambda w: (fit(), OwnRidge(w), L1(0.1)), WEIGHTS),
    "own functions": (lambda w: (fit(), own_l1(w)), WEIGHTS),
    "projection": (lambda w: (fit(), prox.from_projection(lambda x: jnp.clip(x, -w / 2, w / 2), convex=True)), WEIGHTS),
    "denoiser": (lambda W: (fit(), prox.from_denoiser(lambda x: 0.2 * jnp.tanh(W @ x))), W0),
    "red": (lambda W: (fit(), prox.RED(lambda x: 0.2 * jnp.tanh(W @ x))), W0),
}


def loss_of(name, tol):
    def loss(argument):
        result = solve(Problem(*CASES[name][0](argument)), tol=tol)
        return (jnp.abs(result.solution - 0.3) ** 2).sum() + (0 if name in ("denoiser", "red") else result.objective)

    return loss


@pytest.mark.parametrize(
    ("name", "bits"), [*((name, 64) for name in CASES), ("weights", 32), ("constants", 32), ("complex closure", 32)]
)
def test_the_gradient_is_that_of_differences(name, bits):
    at = CASES[name][1]
    move = 1e-5 * np.random.default_rng(1).normal(size=at.shape) * (1 + 0.5j if np.iscomplexobj(at) else 1)
    with jax.enable_x64(True):
        ahead, behind = (float(loss_of(name, 1e-12)(jnp.asarray(at + sign * move))) for sign in (1, -1))
    with jax.enable_x64(bits == 64):
        value, gradient = jax.value_and_grad(loss_of(name, 1e-12 if bits == 64 else None))(jnp.asarray(at))
    assert float(value) == pytest.approx(ahead, rel=1e-3)
    slope = (np.asarray(gradient) * move).sum().real
    assert slope == pytest.approx((ahead - behind) / 2, rel=1e-4 if bits == 64 else 5e-3)


@pytest.mark.parametrize(
    ("transform", "message"),
    [
        (jax.jit, "no values yet"),
        (lambda loss: lambda w: jax.vmap(loss)(w[None]), "no values yet"),
        (lambda loss: jax.jit(jax.grad(loss)), "no values yet"),
        (jax.jacrev, "first derivatives only"),
        (jax.jacfwd, "first derivatives only"),
        (lambda loss: lambda w: jax.jvp(loss, (w,), (w,)), "first derivatives only"),
        (lambda loss: jax.grad(lambda w: jax.grad(loss)(w).sum()), "first derivatives only"),
    ],
    ids=["jit", "vmap", "jit of grad", "jacrev", "jacfwd", "jvp", "second derivative"],
)
@pytest.mark.parametrize("name", ["weights", "own functions"])
def test_other_transforms_are_refused(transform, message, name):
    with pytest.raises(OpsplitError, match=message):
        transform(loss_of(name, None))(jnp.asarray(WEIGHTS))


def test_a_function_that_cannot_be_recorded_is_refused():
    def loss(radius):
        ball = prox.from_projection(lambda x: x * radius / size if (size := jnp.linalg.norm(x)) > radius else x)
        return solve(Problem(fit(), ball)).solution.sum()

    with pytest.raises(NoGradientError, match=r"jnp\.where"):
        jax.grad(loss)(0.1)


def test_a_closure_out_of_reach_is_refused():
    with pytest.raises(NoGradientError, match="No gradient can reach"):
        jax.grad(lambda w: solve(Problem(fit(), prox.envelope(own_l1(w), 0.5))).solution.sum())(0.3)
