"""Gradients through `solve` in torch, against central differences of tight solves and closed forms."""

import copy
import dataclasses
import gc
import pickle
import tracemalloc
import weakref

import numpy as np
import pytest

from opsplit import (
    ConvergenceWarning,
    NoGradientError,
    OpsplitError,
    Problem,
    Properties,
    Solver,
    Variable,
    compare,
    linear_map,
    nonlinear_map,
    prox,
    solve,
)
from opsplit.assembly import backward
from opsplit.core import libraries
from opsplit.prox import L1, LeastSquares, SquaredNorm, compose
from opsplit.recipes import best_subset
from opsplit.schemes import DouglasRachford
from opsplit.testing import check_scheme

torch = pytest.importorskip("torch")


def normal(*shape, seed=0, dtype=torch.float64):
    return torch.randn(shape, dtype=dtype, generator=torch.Generator().manual_seed(seed + 7 * sum(shape)))


def positive(*shape):
    return 0.3 + 0.1 * torch.tanh(normal(*shape, seed=1))


def learnt(tensor):
    return tensor.clone().requires_grad_()


def outputs(*terms):
    result = solve(Problem(*terms), tol=1e-12)
    return result.solution, result.objective


def shrunk(x, by):
    return x.sign() * torch.relu(x.abs() - by)


A0, B0, LIKE = normal(8, 5), normal(8), torch.zeros(5, dtype=torch.float64)
FIT = LeastSquares(A0, B0)


@dataclasses.dataclass
class OwnL1:
    weight: torch.Tensor
    properties = Properties(convex=True, separable=True)

    def __call__(self, x):
        return (self.weight * x.abs()).sum()

    def prox(self, x, step):
        return shrunk(x, step * self.weight)


class DetachedProx(OwnL1):
    def prox(self, x, step):
        return shrunk(x, step * self.weight.detach())


class SubclassedL1(L1):
    def __init__(self, raw):
        super().__init__(1.0)
        self.raw = raw

    def __call__(self, x):
        return (self.raw * x.abs()).sum()

    def prox(self, x, step):
        return shrunk(x, step * self.raw)


class Physics:
    def __init__(self, matrix):
        self.matrix = matrix

    def A(self, x):
        return self.matrix @ x

    def A_adjoint(self, y):
        return self.matrix.T @ y


def own_l1(w):
    return prox.from_functions(lambda x: (w * x.abs()).sum(), lambda x, t: shrunk(x, t * w), convex=True)


def qp(root, q, G, h):
    hessian = root.T @ root + torch.eye(5)
    return outputs(prox.Quadratic(hessian, q), compose(prox.Box(-np.inf, h), G))


def named(A, b, divisor):
    u, offset = Variable("u", 5), Variable("offset", ())
    problem = Problem(compose(prox.Huber(), (A @ u + offset) / divisor - b), compose(L1(0.3), u))
    result = solve(problem, tol=1e-12)
    return result[u], result["offset"], problem.unpack(result.solution)["u"], result.objective


def smooth(c):
    term = prox.Smooth(lambda x: torch.cosh(x - c).sum(), lambda x: torch.sinh(x - c), convex=True)
    return outputs(FIT, term)


def projection(radius):
    return outputs(FIT, prox.from_projection(lambda x: torch.clamp(x, -radius / 2, radius / 2), convex=True))


def curved(W):
    return outputs(compose(prox.Huber(), nonlinear_map(lambda x: torch.tanh(W @ x), like=LIKE), B0 / 3), SquaredNorm(2))


COMPLEX = normal(6, 4, dtype=torch.complex128), normal(6, dtype=torch.complex128)
CASES = {
    "lasso": (lambda A, b, w: outputs(LeastSquares(A, b), L1(w)), normal(6, 9), normal(6), positive(9)),
    "qp": (qp, normal(5, 5), 3 * normal(5), normal(4, 5), positive(4)),
    "total variation": (lambda y, w: outputs(SquaredNorm(1, y), prox.TotalVariation(w)), normal(4, 4), positive(4, 4)),
    "complex": (lambda A, b: outputs(LeastSquares(A, b), L1(0.5)), *COMPLEX),
    "factor": (lambda factor: outputs(FIT, factor * L1()), positive()),
    "one tensor in three places": (lambda w: outputs(FIT, SquaredNorm(w, w), L1(w)), positive(5)),
    "named unknowns": (named, A0, B0, positive(8)),
    "closure": (lambda A: outputs(LeastSquares(linear_map(lambda x: A @ x, like=LIKE), B0), L1(0.5)), A0),
    "captured and given": (
        lambda A: outputs(LeastSquares(A, B0), compose(L1(0.1), linear_map(lambda x: A[:3] @ x, like=LIKE))),
        A0,
    ),
    "map in an expression": (
        lambda A: outputs(compose(prox.Huber(), Variable("u", 5).through(linear_map(lambda x: A @ x, like=LIKE)) - B0)),
        A0,
    ),
    "physics": (lambda A, b: outputs(LeastSquares(Physics(A), b), L1(0.5)), A0, B0),
    "nonlinear map": (curved, A0),
    "own class": (lambda w: outputs(FIT, OwnL1(w)), positive(5)),
    "own class whose prox detaches": (lambda w: outputs(FIT, DetachedProx(w)), positive(5)),
    "own class under an envelope": (lambda w: outputs(FIT, prox.envelope(OwnL1(w), 0.5)), positive(5)),
    "own subclass": (lambda w: outputs(FIT, SubclassedL1(w)), positive(5)),
    "own functions": (lambda w: outputs(FIT, 2 * prox.translate(own_l1(w), 0.1)), positive()),
    "smooth": (smooth, normal(5)),
    "projection": (projection, positive()),
    "denoiser": (lambda W: outputs(FIT, prox.from_denoiser(lambda x: 0.1 * torch.tanh(W @ x)))[0], normal(5, 5)),
    "red": (lambda W, w: outputs(FIT, prox.RED(lambda x: 0.2 * torch.tanh(W @ x), w))[0], normal(5, 5), positive()),
}


@pytest.mark.parametrize("name", CASES)
def test_gradcheck_passes(name):
    function, *arguments = CASES[name]
    torch.manual_seed(0)
    assert torch.autograd.gradcheck(function, [*map(learnt, arguments)], eps=1e-5, atol=1e-5, rtol=1e-4, fast_mode=True)


class LearntL1(torch.nn.Module):
    properties = Properties(convex=True, separable=True)

    def __init__(self):
        super().__init__()
        self.raw = torch.nn.Parameter(normal(5))

    def forward(self, x):
        return (self.raw.exp() * x.abs()).sum()

    def prox(self, x, step):
        return shrunk(x, step * self.raw.exp())


def convolution(bias):
    torch.manual_seed(0)
    return torch.nn.Conv2d(1, 1, 3, padding=1, bias=bias).double()


Y = normal(12, 12)
MODULES = {
    "map": (lambda: convolution(False), lambda m: (LeastSquares(linear_map(m, like=Y), Y), SquaredNorm(0.5), L1(0.05))),
    "denoiser": (lambda: convolution(True), lambda m: (SquaredNorm(1, Y), prox.from_denoiser(m))),
    "layer": (lambda: torch.nn.Linear(5, 8, bias=False).double(), lambda m: (LeastSquares(m, B0), L1(0.1))),
    "term": (LearntL1, lambda m: (FIT, m)),
}


@pytest.mark.parametrize("name", MODULES)
def test_the_parameters_of_a_module_get_gradients(name):
    torch.manual_seed(0)
    module, terms = MODULES[name][0](), MODULES[name][1]

    def loss():
        return (outputs(*terms(module))[0] ** 2).sum()

    loss().backward()
    for parameter in module.parameters():
        move = 1e-6 * normal(*parameter.shape)
        with torch.no_grad():
            parameter += move
            ahead = loss()
            parameter -= 2 * move
            behind = loss()
            parameter += move
        assert float((parameter.grad * move).sum()) == pytest.approx(float(ahead - behind) / 2, rel=1e-4)


@pytest.mark.parametrize("layout", [torch.sparse_coo, torch.sparse_csr])
@pytest.mark.filterwarnings("ignore:Sparse")
def test_a_sparse_matrix_has_the_gradient_of_the_entries_that_it_stores(layout):
    stored = A0.abs() > 0.4
    dense, sparse = learnt(A0 * stored), (A0 * stored).to_sparse(layout=layout).requires_grad_()
    for A in (dense, sparse):
        outputs(LeastSquares(A, B0), L1(0.2))[0].sum().backward()
    torch.testing.assert_close(sparse.grad.to_dense(), dense.grad * stored)


def test_a_loop_in_32_bits_learns_the_weight_that_made_the_answer():
    A, b = normal(30, 10).float(), normal(30).float()
    target = solve(Problem(LeastSquares(A, b), L1(2.0))).solution
    raw, result = torch.zeros((), requires_grad=True), None
    optimiser = torch.optim.Rprop([raw], lr=0.2)
    for _ in range(30):
        optimiser.zero_grad()
        result = solve(Problem(LeastSquares(A, b), L1(raw.exp())), x0=result)
        (result.solution - target).square().sum().backward()
        optimiser.step()
    assert result.solution.dtype == result.objective.dtype == torch.float32
    assert raw.exp().item() == pytest.approx(2.0, rel=1e-2)


# Where no gradient is wanted


@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode])
def test_a_mode_without_gradients_gives_a_plain_result(mode):
    A = learnt(A0)
    with mode():
        solution, objective = outputs(LeastSquares(linear_map(lambda x: A @ x, like=LIKE), B0), L1(learnt(positive())))
    assert not solution.requires_grad
    assert type(objective) is float


def test_nothing_is_prepared_if_nothing_needs_a_gradient(monkeypatch):
    monkeypatch.setattr(backward, "_Rule", None)
    solution, objective = outputs(LeastSquares(linear_map(lambda x: A0 @ x, like=LIKE), B0), OwnL1(positive(5)))
    assert not solution.requires_grad
    assert type(objective) is float


def test_a_declared_constant_is_no_argument():
    c, bound = learnt(normal(5)), learnt(torch.tensor(1.0))
    term = prox.from_functions(
        lambda x: ((x - c) ** 2).sum() / 2, lambda x, t: (x + t * c) / (1 + t), convex=True, lipschitz=bound
    )
    outputs(term, SquaredNorm(1, LIKE))[0].sum().backward()
    assert bound.grad is None
    torch.testing.assert_close(c.grad, torch.full_like(c, 0.5))


@pytest.mark.parametrize("copied", [copy.deepcopy, lambda result: pickle.loads(pickle.dumps(result))])
def test_a_copy_of_a_result_has_no_graph_and_serves_as_a_start(copied):
    problem = Problem(FIT, L1(learnt(positive())))
    result = solve(problem)
    other = copied(result)
    assert not other.solution.requires_grad
    assert other.objective == result.objective.item()
    torch.testing.assert_close(solve(problem, x0=other).solution, result.solution)


def test_studies_and_checks_take_tensors_that_need_gradients():
    problem = Problem(LeastSquares(learnt(A0), B0), L1(learnt(positive())))
    study = compare({"lasso": problem}, {"default": None, "DR": Solver(DouglasRachford())})
    assert [run["objective"] for run in study.rows()] == pytest.approx([solve(problem).objective.item()] * 2, rel=1e-6)
    check_scheme(DouglasRachford(), {"lasso": problem})
    assert best_subset(learnt(A0), learnt(B0), 2).objective == best_subset(A0, B0, 2).objective


def test_memory_does_not_grow_with_the_iterations():
    A, b = learnt(normal(40, 30)), normal(40)

    def kept(step):
        problem = Problem(LeastSquares(linear_map(lambda x: A @ x, like=A[0].detach()), b), L1(0.5))
        solver, saved = Solver(DouglasRachford(), step=step), []
        gc.collect()
        tracemalloc.start()
        with torch.autograd.graph.saved_tensors_hooks(
            lambda x: saved.append(weakref.ref(x := x.detach())) or x, lambda x: x
        ):
            result = solve(problem, solver)
        gc.collect()
        alive = sum(each() is not None for each in saved)
        saved.clear()
        size = tracemalloc.get_traced_memory()[0]
        tracemalloc.stop()
        return result.iterations, alive, size

    short, long = kept(0.05), kept(0.005)
    assert long[0] > 5 * short[0]
    assert long[1] == short[1]
    assert long[2] < 2 * short[2]


# No gradient is silently wrong


def chained(w):
    inner, outer = (nonlinear_map(f, like=LIKE) for f in (lambda x: x + w * torch.tanh(x), torch.sinh))
    return compose(compose(SquaredNorm(), outer), inner)


def in_own_prox(w):
    return prox.from_functions(lambda x: L1(w)(x), lambda x, t: L1(w).prox(x, t), convex=True)


def behind_own_prox(w):
    op = L1(w)
    return prox.from_functions(lambda x: op(x), lambda x, t: op.prox(x, t), convex=True)


def detaching(w):
    return prox.from_functions(lambda x: w * x.abs().sum(), lambda x, t: shrunk(x, t * w.detach()), convex=True)


def weighted(w):
    return linear_map(lambda x: (w + A0[:2]) @ x, like=LIKE)


HIDDEN = {
    "envelope": lambda w: prox.envelope(own_l1(w), 0.5),
    "conjugate": lambda w: prox.conjugate(own_l1(w)),
    "separable": lambda w: prox.separable(own_l1(w), L1(0.1), blocks=[[0, 1], [2, 3, 4]]),
    "chain": chained,
    "operator in a prox": in_own_prox,
    "operator behind a prox": behind_own_prox,
    "prox that detaches": detaching,
    "map of a set": lambda w: prox.Affine(weighted(w), B0[:2]),
    "map under an envelope": lambda w: prox.envelope(LeastSquares(weighted(w), B0[:2]), 0.5),
    "adjoint that detaches": lambda w: compose(
        prox.Huber(), linear_map(lambda x: w * x, lambda v: w.detach() * v, like=LIKE)
    ),
    "concave": lambda w: prox.minus(own_l1(w / 10)),
    "hessian": lambda w: prox.Quadratic(linear_map(lambda x: w * x, like=LIKE)),
    "attribute and closure": lambda w: prox.envelope(
        prox.separable(OwnL1(2 * w), own_l1(w), blocks=[[0], [1, 2, 3, 4]]), 1
    ),
    "denoiser with a step": lambda w: prox.from_denoiser(lambda x, step: x / (1 + w * step**2)),
}


@pytest.mark.parametrize("name", HIDDEN)
def test_a_captured_tensor_gets_its_gradient_or_an_error(name):
    def loss(w, b):
        return (outputs(LeastSquares(A0 * (1 + w), b), HIDDEN[name](w))[0] ** 2).sum()

    w = learnt(positive())
    value = loss(w, learnt(B0))
    try:
        value.backward()
    except NoGradientError:
        return
    with torch.no_grad():
        assert w.grad.item() == pytest.approx(float(loss(w + 1e-5, B0) - loss(w - 1e-5, B0)) / 2e-5, rel=1e-4)


def test_a_denoiser_that_takes_the_step_has_a_gradient_once_that_is_given():
    def solution(A, w):
        problem = Problem(LeastSquares(A, B0), prox.from_denoiser(lambda x, step: x / (1 + w * step**2)))
        return solve(problem, Solver(step=0.3), tol=1e-12).solution

    assert torch.autograd.gradcheck(solution, (learnt(A0), learnt(positive())), eps=1e-5, rtol=1e-4, fast_mode=True)


def test_a_denoiser_that_calls_an_operator_is_refused():
    term = prox.from_denoiser(lambda x: (x + L1(0.5).prox(x, 1.0)) / 3)
    with pytest.raises(OpsplitError, match="no step through NumPy or opsplit"):
        outputs(LeastSquares(A0, learnt(B0)), term)[0].sum().backward()


def test_a_map_whose_weights_are_being_learnt_may_be_kept_from_one_step_to_the_next():
    A = learnt(A0)
    problem = Problem(LeastSquares(linear_map(lambda x: A @ x, like=LIKE), B0), L1(0.3))
    result = solve(problem, tol=1e-12)
    with torch.no_grad():
        A += 0.3 * normal(8, 5, seed=5)
    (gradient,) = torch.autograd.grad(solve(problem, x0=result, tol=1e-12).solution.sum(), A)
    torch.testing.assert_close(gradient, torch.autograd.grad(outputs(LeastSquares(A, B0), L1(0.3))[0].sum(), A)[0])


def test_a_run_that_did_not_converge_raises_in_the_backward_pass():
    with pytest.warns(ConvergenceWarning):
        result = solve(Problem(FIT, L1(learnt(positive()))), Solver(DouglasRachford(), step=1), max_iterations=2)
    with pytest.raises(NoGradientError, match="did not converge"):
        result.solution.sum().backward()


def test_a_device_raises_in_the_backward_pass(monkeypatch):
    monkeypatch.setattr(libraries, "in_host_memory", lambda _: False)
    result = solve(Problem(SquaredNorm(1, learnt(B0)), L1(0.3)))
    with pytest.raises(NoGradientError, match="host memory"):
        result.solution.sum().backward()


def test_a_count_is_refused_by_name():
    solution, _ = outputs(SquaredNorm(1, B0), prox.Sparse(learnt(torch.tensor(2.0))))
    with pytest.raises(OpsplitError, match="'k'"):
        solution.sum().backward()


@pytest.mark.parametrize("term", [L1, lambda w: compose(L1(), w * Variable("u", 8))], ids=["argument", "constant"])
def test_a_term_from_before_the_optimisers_step_is_refused(term):
    w = learnt(positive())
    problem = Problem(term(w))
    with torch.no_grad():
        w += 0.1
    with pytest.raises(NoGradientError, match="Build the term again"):
        solve(problem, x0=B0).solution.sum().backward()


def test_a_change_between_the_two_passes_is_refused():
    b = learnt(B0)
    solution, _ = outputs(LeastSquares(A0, b), L1(0.1))
    with torch.no_grad():
        b += 1
    with pytest.raises(RuntimeError, match="inplace"):
        solution.sum().backward()


def test_the_objective_of_a_run_with_a_denoiser_has_no_gradient():
    _, objective = outputs(LeastSquares(A0, learnt(B0)), prox.from_denoiser(lambda x: x / 2))
    with pytest.raises(NoGradientError, match="no objective"):
        objective.backward()


def forward_mode(loss, w):
    with torch.autograd.forward_ad.dual_level():
        return loss(torch.autograd.forward_ad.make_dual(w, torch.ones_like(w)))


@pytest.mark.parametrize(
    "transform",
    [
        lambda loss, w: torch.autograd.grad(loss(w := learnt(w)), w, create_graph=True),
        lambda loss, w: torch.func.grad(loss)(w),
        lambda loss, w: torch.func.vmap(loss)(w[None]),
        lambda loss, w: torch.autograd.functional.jacobian(loss, w, vectorize=True),
        forward_mode,
    ],
    ids=["second derivative", "torch.func", "vmap", "batched", "forward mode"],
)
@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_other_transforms_are_refused(transform):
    with pytest.raises(NoGradientError, match="first derivatives only"):
        transform(lambda w: outputs(FIT, L1(w))[0].sum(), positive(5))
